"""The exact model-averaged mean and covariance of the coefficients, when X* = X."""

from contextlib import closing
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pepjax.execution import costs
from pepjax.execution.backend import Array, Scalar, fori_loop, placeholder, unfused, xp
from pepjax.execution.dispatch import Job, call
from pepjax.execution.pytrees import tree_map
from pepjax.integration.scorer import TOLERANCE, Scorer
from pepjax.numerics.slopes import SlopeSums, SlopeWeights
from pepjax.numerics.statistics import Reference
from pepjax.search.base import Progress, Task
from pepjax.search.enumeration.folding import score_chunk
from pepjax.search.enumeration.plan import Chunk, Plan
from pepjax.search.enumeration.pruning import live_chunks
from pepjax.search.enumeration.schedule import ChunkRun, Schedule
from pepjax.within.shrinkage import Shrinkage

_FEWEST_DIGITS = 1e-8
"""A variance is a difference of second moments. Below this share of them, it has too few digits."""


class Totals(NamedTuple):
    """Sums over models, weighted by their probabilities."""

    slopes: SlopeSums
    scalars: Float[Array, "4"]
    """Of 1, z, z² and σ²(1 − z)."""

    def moments(self, reference: Reference) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        """The mean and covariance of θ."""
        (first, second), (_, z, z_square, noise) = tree_map(lambda x: x / self.scalars[0], self)
        fit = reference.mean
        across = fit[:, None] * (z * first[0] - first[-1]) * (len(first) > 1)
        corner = noise * reference.variance + (z_square - z**2) * fit[:, None] * fit
        covariance = xp.block([[corner, across], [across.T, second - xp.outer(first[0], first[0])]])
        return xp.concatenate([(1 - z) * fit, first[0]]), covariance


def add_chunks(
    shared: tuple[Plan, Scorer, Shrinkage, Scalar], run: tuple[Int[Array, " most"], Chunk]
) -> Totals:
    """The totals over the first `count` of these chunks, given the log evidence."""
    plan, scorer, shrinkage, log_evidence = shared
    chunks, count = run

    def of_chunk(place: Array) -> Totals:
        chunk = xp.asarray(chunks)[place]
        seen = score_chunk(plan, scorer, chunk, TOLERANCE)
        weight = xp.exp(seen.log_weight - log_evidence)
        each = unfused(shrinkage, seen.fitted.summary)
        each = tree_map(lambda field: xp.where(weight > 0, weight * field, 0.0), each)
        first = xp.stack([each.s, each.sz] if shrinkage.has_z else [each.s])
        weights = SlopeWeights(first, each.s_square, each.noise_s)
        scalars = [weight, each.z, each.z_square, each.noise_t]
        slopes = plan.add_slopes(scorer.factors[0], chunk, weights)
        return Totals(slopes, xp.stack([field.sum() for field in scalars]))

    def add(place: Array, totals: Totals | None) -> Totals:
        return of_chunk(place) if totals is None else tree_map(xp.add, totals, of_chunk(place))

    return fori_loop(0, count, add, placeholder(of_chunk, 0))


def exact_moments(
    task: Task, shrinkage: Shrinkage, log_evidence: float, progress: Progress
) -> tuple[np.ndarray, np.ndarray] | None:
    """The mean and covariance of θ, or None if sums of this kind cannot give them accurately."""
    if not shrinkage.error <= TOLERANCE:
        return None
    schedule = Schedule.to_run(task, add_chunks, costs.AVERAGING_FACTOR)
    count = task.space.count()
    plan = schedule.plan
    scorer = task.scorer
    totals = None

    def job(run: ChunkRun) -> Job[tuple[int, Totals]]:
        return run.done, (yield from call((run.chunks, run.length)))

    jobs = map(job, schedule.runs(live_chunks(plan, scorer, 0, log_evidence)))
    shared = plan, scorer, shrinkage, log_evidence
    with closing(schedule.engine.run(add_chunks, shared, jobs)) as results:
        for done, result in results:
            totals = result if totals is None else tree_map(np.add, totals, result)
            progress(done * count // plan.chunks, count, "models")
    progress(count, count, "models")
    if totals is None or not np.isfinite(totals.scalars).all():  # a score was unusable
        return None
    mean, covariance = map(np.asarray, totals.moments(task.statistics.reference))
    d0 = task.statistics.reference.dimension
    is_accurate = np.diag(covariance)[d0:] >= _FEWEST_DIGITS * mean[d0:] ** 2
    return (mean, covariance) if is_accurate.all() else None
