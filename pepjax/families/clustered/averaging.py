"""Posterior means over all models, split by the points of the grid.

With each model's `RatioGrid.point_weights` cₖ, E[f(x)·θ] = Σₖ f(xₖ)·E[cₖ·θ(xₖ)] for any smooth f.
f = 1 gives the coefficients, and the shrinkage nⱼτ/(1 + nⱼτ) the intercept of cluster j.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pepjax.errors import AccuracyError
from pepjax.execution import memory
from pepjax.execution.backend import Array, Scalar, scan, xp
from pepjax.execution.batches import call_batches
from pepjax.execution.engine import Engine
from pepjax.families.clustered.grid import MOST_CANCELLATION
from pepjax.families.clustered.posterior import ClusterPosterior
from pepjax.families.clustered.rule import ClusterScorer
from pepjax.families.clustered.sums import lengths
from pepjax.integration.scorer import TOLERANCE, Summary
from pepjax.numerics.spectrum import Columns
from pepjax.search.base import Progress, Task
from pepjax.search.enumeration.averaging import (
    Totals,
    exact_totals,
    keeps_digits,
    over_chunks,
    weighted_totals,
)
from pepjax.search.enumeration.folding import score_chunk
from pepjax.search.enumeration.plan import Chunk, Plan
from pepjax.within.base import by_column
from pepjax.within.shrinkage import Shrinkage


class PointMeans(NamedTuple):
    ratio: Float[np.ndarray, " points"]
    """τ."""
    weight: Float[np.ndarray, " points"]
    """E[cₖ]."""
    theta: Float[np.ndarray, "points d"]
    """E[cₖ·θ(xₖ)]."""


def add_chunks_by_point(
    shared: tuple[Plan, ClusterScorer, Shrinkage, Scalar], run: tuple[Int[Array, " most"], Chunk]
) -> Totals:
    """As `add_chunks`, for each point along a first axis."""
    plan, scorer, shrinkage, log_evidence = shared
    rule = scorer.rule

    def of_chunk(chunk: Array) -> Totals:
        seen = score_chunk(plan, scorer, chunk, TOLERANCE)
        models = seen.fitted.summary
        weight = xp.exp(seen.log_weight - log_evidence)
        shares = rule.point_weights(models)

        def at_point(_: None, point: tuple[Array, Array, Array]) -> tuple[None, Totals]:
            data, rss, share = point
            own = xp.where(weight > 0, weight * share, 0.0)
            fits = Summary(models.size, rss)
            return None, weighted_totals(plan, data, chunk, shrinkage, fits, own)

        return scan(at_point, None, (rule.factors, models.detail.rss, shares))[1]

    return over_chunks(of_chunk, *run)


def enumerated_means(
    task: Task,
    posterior: ClusterPosterior,
    shrinkage: Shrinkage,
    log_evidence: float,
    progress: Progress,
) -> tuple[PointMeans, Float[np.ndarray, "d d"]] | None:
    """With the covariance of θ; or None, if sums over the subset tree cannot be accurate."""
    totals = exact_totals(task, add_chunks_by_point, shrinkage, log_evidence, progress)
    if totals is None:
        return None
    scale = totals.scalars[:, 0].sum()
    weight, _, _, noise = totals.scalars.T / scale

    # At each point, θ = (fitted, 0) + to_theta·(the slopes of its unit columns) + noise.
    d0 = posterior.rule.sums.d0
    upper = np.asarray(posterior.triangles)
    basis = np.linalg.inv(upper[:, :d0, :d0])
    loadings = basis @ upper[:, :d0, d0:]
    length = lengths(upper[:, d0:, d0:])
    p = length.shape[1] - 1
    to_theta = np.concatenate([-loadings[..., :p], np.tile(np.eye(p), (len(upper), 1, 1))], 1)
    to_theta *= (length[:, p:] / length[:, :p])[:, None]
    fitted = np.pad(loadings[..., p:], ((0, 0), (0, p), (0, 0)))

    slopes = to_theta @ totals.slopes.first.mT / scale
    first = weight[:, None, None] * fitted + slopes
    second = to_theta @ totals.slopes.second @ to_theta.mT / scale
    second += first * fitted.mT + fitted * slopes.mT
    second[:, :d0, :d0] += (noise * length[:, p] ** 2)[:, None, None] * basis @ basis.mT
    mean = first.sum(0)[:, 0]
    covariance = second.sum(0) - np.outer(mean, mean)
    terms = np.linalg.diagonal(second) - 2 * mean * first[..., 0] + weight[:, None] * mean**2
    cancels = (abs(terms).sum(0) > MOST_CANCELLATION * terms.sum(0)).any()
    if cancels or not keeps_digits(mean, covariance):
        return None
    theta = first[..., 0] + weight[:, None] * np.pad(posterior.statistics.reference.mean, (0, p))
    return PointMeans(_ratios(posterior), weight, theta), covariance


def listed_means(
    posterior: ClusterPosterior, columns: Columns, weight: Float[np.ndarray, " models"]
) -> PointMeans:
    """Over a list of models, each fitted on its own."""
    p = posterior.statistics.p
    points = len(posterior.triangles)
    shares = np.zeros(points)
    theta = np.zeros((points, posterior.rule.sums.d0 + p))
    error = 0.0
    cost = posterior.moments_cost * weight.size
    for some, (share, means, errors) in call_batches(
        _point_means,
        posterior,
        columns.__getitem__,
        np.arange(weight.size),
        engine=Engine.choose(_point_means, (posterior, columns[0]), cost, "coefficients"),
        bytes_each=memory.CACHE / posterior.batch,
    ):
        share = share[:, : some.size] * weight[some]
        shares += share.sum(1)
        for point in range(points):
            theta[point] += share[point] @ by_column(columns[some], means[point, : some.size], p)
        error += weight[some] @ errors[: some.size]
    if error <= 2 * TOLERANCE:  # which is what `Posterior.slack` allows an average
        return PointMeans(_ratios(posterior), shares, theta)
    finer = posterior.finer()
    if finer is None:
        raise AccuracyError(
            "The clusters' intercepts could not be computed accurately. Drop nearly collinear "
            "columns."
        )
    return listed_means(finer, columns, weight)


def _point_means(posterior: ClusterPosterior, columns: Columns) -> tuple[Array, Array, Array]:
    found = posterior.point_moments(columns)
    return found.weight, found.mean, found.error


def _ratios(posterior: ClusterPosterior) -> Float[np.ndarray, " points"]:
    return np.asarray(posterior.rule.sums.ratio(posterior.grid.points))
