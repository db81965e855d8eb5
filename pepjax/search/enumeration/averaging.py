"""The exact model-averaged mean and covariance of the coefficients, when X* = X."""

from collections.abc import Callable
from contextlib import closing
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pepjax.execution import costs
from pepjax.execution.backend import Array, Scalar, fori_loop, placeholder, unfused, xp
from pepjax.execution.dispatch import Job, Kernel, call
from pepjax.execution.pytrees import tree_map
from pepjax.integration.scorer import TOLERANCE, Scorer, Summary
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


def weighted_totals(
    plan: Plan,
    data: Float[Array, "rows columns"],
    chunk: Chunk,
    shrinkage: Shrinkage,
    models: Summary,
    weight: Float[Array, " width"],
) -> Totals:
    """Of one chunk's models, as fitted to these data."""
    each = unfused(shrinkage, models)
    each = tree_map(lambda field: xp.where(weight != 0, weight * field, 0.0), each)
    first = xp.stack([each.s, each.sz] if shrinkage.has_z else [each.s])
    weights = SlopeWeights(first, each.s_square, each.noise_s)
    scalars = [weight, each.z, each.z_square, each.noise_t]
    slopes = plan.add_slopes(data, chunk, weights)
    return Totals(slopes, xp.stack([field.sum() for field in scalars]))


def over_chunks(
    of_chunk: Callable[[Array], Totals], chunks: Int[Array, " most"], count: Chunk
) -> Totals:
    """The sum over the first `count` of these chunks."""

    def at(place: Array) -> Totals:
        return of_chunk(xp.asarray(chunks)[place])

    def add(place: Array, totals: Totals | None) -> Totals:
        return at(place) if totals is None else tree_map(xp.add, totals, at(place))

    return fori_loop(0, count, add, placeholder(at, 0))


def add_chunks(
    shared: tuple[Plan, Scorer, Shrinkage, Scalar], run: tuple[Int[Array, " most"], Chunk]
) -> Totals:
    """The totals over a run of chunks, given the log evidence."""
    plan, scorer, shrinkage, log_evidence = shared

    def of_chunk(chunk: Array) -> Totals:
        seen = score_chunk(plan, scorer, chunk, TOLERANCE)
        weight = xp.exp(seen.log_weight - log_evidence)
        models = seen.fitted.summary
        return weighted_totals(plan, scorer.factors[0], chunk, shrinkage, models, weight)

    return over_chunks(of_chunk, *run)


def exact_moments(
    task: Task, shrinkage: Shrinkage, log_evidence: float, progress: Progress
) -> tuple[np.ndarray, np.ndarray] | None:
    """The mean and covariance of θ, or None if sums of this kind cannot give them accurately."""
    totals = exact_totals(task, add_chunks, shrinkage, log_evidence, progress)
    if totals is None:
        return None
    mean, covariance = map(np.asarray, totals.moments(task.statistics.reference))
    d0 = task.statistics.reference.dimension
    return (mean, covariance) if keeps_digits(mean[d0:], covariance[d0:, d0:]) else None


def keeps_digits(mean: Float[np.ndarray, " d"], covariance: Float[np.ndarray, "d d"]) -> bool:
    """Whether variances that were found as differences of second moments are accurate."""
    return bool((np.diag(covariance) >= _FEWEST_DIGITS * mean**2).all())


def exact_totals(
    task: Task, kernel: Kernel, shrinkage: Shrinkage, log_evidence: float, progress: Progress
) -> Totals | None:
    """The sums of a kernel like `add_chunks` over all models; None if they are not accurate."""
    if not shrinkage.error <= TOLERANCE:
        return None
    schedule = Schedule.to_run(task, kernel, costs.AVERAGING_FACTOR)
    count = task.space.count()
    plan = schedule.plan
    scorer = task.scorer
    totals = None

    def job(run: ChunkRun) -> Job[tuple[int, Totals]]:
        return run.done, (yield from call((run.chunks, run.length)))

    jobs = map(job, schedule.runs(live_chunks(plan, scorer, 0, log_evidence)))
    shared = plan, scorer, shrinkage, log_evidence
    with closing(schedule.engine.run(kernel, shared, jobs)) as results:
        for done, result in results:
            totals = result if totals is None else tree_map(np.add, totals, result)
            progress(done * count // plan.chunks, count, "models")
    progress(count, count, "models")
    if totals is None or not np.isfinite(totals.scalars).all():  # a score was unusable
        return None
    return totals
