"""Where the models' posteriors of the variance ratio lie. This is set-up, so it is NumPy's work.

A model that explains the clusters' means wants a smaller τ than the reference model, and one that
explains the deviations a larger. The interval is made to hold both extremes, so that one grid
serves every model. No answer rests on that: a model that it misses is redone on a wider one.
"""

import numpy as np
from jaxtyping import Bool, Float

from pepjax.errors import InputError
from pepjax.families.clustered.grid import FARTHEST
from pepjax.families.clustered.sums import ClusterSums
from pepjax.integration.scorer import Rule, Summary, score_in_batches
from pepjax.numerics.forward import forward_selection
from pepjax.numerics.neighbourhood import Flipped, Terms
from pepjax.numerics.refit import refit
from pepjax.numerics.statistics import RANK_TOLERANCE, Statistics
from pepjax.numerics.sweeps import QRSolver

_DROP = 19.5
"""The interval covers each posterior down to e^−DROP of its peak, which leaves out under 1e-8."""
_ZOOM_POINTS = 33
_MOST_ZOOMS = 6
"""Each can narrow the interval 16 times, so these find a peak of width 1e-6."""
_SETTLED = 0.8
"""A zoom that keeps more than this share of the interval is the last."""

_MOST_COLUMNS = 100
_SPARE_COLUMNS = 10
"""Extremes are sought among the most promising columns. If the rows cannot carry them all, it is
among models of a few more than forward selection keeps, since chains do not go much farther."""
_LEAST_PIVOT = 1e-12

_Masks = Bool[np.ndarray, "models p"]


def likely_place(sums: ClusterSums, statistics: Statistics, ordinary: Rule) -> float:
    """The posterior mode of x under a good model, which is found at the reference model's mode.

    ordinary: the ordinary Bayes factor.
    """
    _, _, place = _support(sums.restricted(np.zeros(0, int)), np.zeros((1, 0), bool), ordinary)
    ranking, useful = forward_selection(sums.whitened(statistics, place)[0])
    good = ranking[:useful]
    return _support(sums.restricted(good), np.ones((1, good.size), bool), ordinary)[2]


def likely_interval(
    sums: ClusterSums, statistics: Statistics, ordinary: Rule, place: float, room: int
) -> tuple[float, float]:
    """The ends of x, for models of up to `room` columns. The statistics are those at `place`."""
    ranking, useful = forward_selection(statistics)
    pool = ranking[: max(_MOST_COLUMNS, useful)]
    largest = pool.size if sums.p <= room else min(useful + _SPARE_COLUMNS, room, pool.size)
    starts = np.arange(pool.size) < np.array([[0], [min(useful, largest)], [largest]])
    sums = sums.restricted(pool)
    masks = np.vstack([starts, _extremes(sums, starts, place, largest)]) if largest else starts
    return _support(sums, np.unique(masks, axis=0), ordinary)[:2]


def _extremes(sums: ClusterSums, starts: _Masks, place: float, largest: int) -> _Masks:
    """From each start, greedy flips to the model that wants the least τ, and to that of the most.

    The more a model wants, the faster its RSS falls as τ grows.
    """
    factors = sums.factors(max(place - 0.5, 0.0) + np.array([0.0, 1.0]))
    terms = Terms.of((1,) * sums.p)
    solver = QRSolver(terms, largest, factors)
    masks = np.vstack([starts, starts])
    direction = np.repeat([-1.0, 1.0], len(starts))[:, None]
    for _ in range(2 * largest):
        flipped = Flipped(solver.init(masks), terms, None)
        before, after = np.log(flipped.residual[:, 0, 0]).reshape(2, len(masks), -1)
        aim = direction * (before - after)
        gain = aim[:, :-1] - aim[:, -1:]
        is_allowed = (flipped.pivot > _LEAST_PIVOT).all(1) & (flipped.sizes[:, :-1] <= largest)
        gain = np.where(is_allowed & (gain > _LEAST_PIVOT), gain, 0.0)
        if not gain.any():
            break
        masks[np.arange(len(masks)), gain.argmax(1)] ^= gain.any(1)
    return masks


def _support(sums: ClusterSums, masks: _Masks, ordinary: Rule) -> tuple[float, float, float]:
    """The interval that holds these models' posteriors of x, and the first one's mode."""
    lower = 0.0
    upper = FARTHEST
    for _ in range(_MOST_ZOOMS):
        places = np.linspace(lower, upper, _ZOOM_POINTS)
        heights = _log_heights(sums, masks, ordinary, places)
        held = np.flatnonzero(~(heights < heights.max(0) - _DROP).all(1))
        if places[held[-1]] == FARTHEST:
            raise InputError(
                "Within each cluster, y is constant or an exact linear function of the columns. "
                "Nothing is left to tell the rows' own variance. Select on one row for each "
                "cluster, or drop the columns that determine y."
            )
        before = upper - lower
        lower = places[max(held[0] - 1, 0)]
        upper = places[min(held[-1] + 1, places.size - 1)]
        if upper - lower > _SETTLED * before:
            break
    return float(lower), float(upper), float(places[heights[:, 0].argmax()])


def _log_heights(
    sums: ClusterSums, masks: _Masks, ordinary: Rule, places: np.ndarray
) -> Float[np.ndarray, "places models"]:
    rss = np.maximum(refit(sums.factors(places), masks).residual[:, 0, 0], RANK_TOLERANCE**2)
    models = Summary(np.tile(masks.sum(1, dtype=np.int32), places.size), rss.ravel())
    log_bf = np.reshape(score_in_batches(ordinary, models).value, rss.shape)
    return log_bf + sums.log_reference(places)[:, None]
