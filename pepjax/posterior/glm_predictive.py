"""Predictions for new rows of a logistic or Poisson fit, from its weighted draws."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtr

from pepjax.execution.runtime import computing
from pepjax.glm.family import Family
from pepjax.posterior.glm_draws import GLMCoefficients, quantiles

_NOISY = 0.05
"""A mean rate with a larger relative standard error rests on a few draws from its far tail."""
_FEWEST_EFFECTIVE = 5
"""Of the draws that make up a predictive probability."""
_EDGES = ndtr(np.linspace(-4, 4, 127))
"""They cut a row's posterior into bins, for the law of a new count."""
_LARGEST_COUNT = 2.0**52
_ALL_BUT_ROUNDING = 1 - 1e-13
"""Rounding must not take a probability past 1."""

_Rows = Float[np.ndarray, " rows"]


class NewRows(NamedTuple):
    X: Float[np.ndarray, "rows columns"]
    offset: _Rows
    trials: _Rows


@computing()
def predict(law: GLMCoefficients, new: NewRows) -> tuple[_Rows, list[str]]:
    """The mean of each probability or rate, and any warning.

    Far from the data, the mean of a rate e^η may be infinite, or be made by draws too rare to tell.
    """
    found, is_noisy = np.empty(len(new.X)), np.zeros(len(new.X), bool)
    for block, eta in law.linear_predictors(new.X, new.offset):
        values = np.asarray(law.family.mean(eta))
        found[block] = mean = values @ law.weight * _ALL_BUT_ROUNDING
        if law.family.is_unbounded:
            is_noisy[block] = (values / mean[:, None] - 1) ** 2 @ law.weight**2 > _NOISY**2
    if is_noisy.any():
        found[is_noisy] = mean_interval(law, NewRows(*(each[is_noisy] for each in new)), 0.0)[0]
    return found, _caution(
        is_noisy,
        "the mean rate rests on the far tail of the posterior and may be infinite, as happens away "
        "from the data. The posterior median is given in its place.",
    )


@computing()
def mean_interval(law: GLMCoefficients, new: NewRows, level: float) -> Float[np.ndarray, "2 rows"]:
    """Of each probability or rate."""
    bounds = np.empty((2, len(new.X)))
    for block, eta in law.linear_predictors(new.X, new.offset):
        for row, own in enumerate(eta, block.start):
            order = own.argsort()
            bounds[:, row] = quantiles(own[order], law.weight[order], _tails(level))
    return np.asarray(law.family.mean(bounds))


@computing()
def count_interval(law: GLMCoefficients, new: NewRows, level: float) -> Float[np.ndarray, "2 rows"]:
    """Of each new count."""
    mass, total = np.zeros((2, len(new.X), _EDGES.size + 1))
    for block, eta in law.linear_predictors(new.X, new.offset):
        for row, mean in enumerate(law.family.mean(eta), block.start):
            mean, weight = mean[order := mean.argsort()], law.weight[order]
            which = _EDGES.searchsorted(weight.cumsum() - weight / 2)
            mass[row] = np.bincount(which, weight, _EDGES.size + 1)
            total[row] = np.bincount(which, weight * mean, _EDGES.size + 1)
    means = total / np.maximum(mass, np.finfo(float).tiny)
    return _count_quantiles(law.family, new.trials, means, mass, _tails(level))


@computing()
def log_predictive(law: GLMCoefficients, new: NewRows, y: _Rows) -> tuple[_Rows, list[str]]:
    """The log probability of each count, and any warning."""
    found, effective = np.empty((2, len(y)))
    for block, eta in law.linear_predictors(new.X, new.offset):
        logs = y[block, None] * eta - new.trials[block, None] * law.family.cumulant(eta)
        logs += np.log(law.weight)
        terms = np.exp(logs - (shift := logs.max(1))[:, None])
        found[block] = shift + np.log(total := terms.sum(1))
        effective[block] = total**2 / (terms**2).sum(1)
    return np.minimum(found + law.family.log_constant(y, new.trials), 0.0), _caution(
        effective < _FEWEST_EFFECTIVE,
        "y is so improbable that hardly any draw of the coefficients accounts for it. Its log "
        "probability is then rough, and is likely to be too low.",
    )


def _count_quantiles(
    family: Family,
    trials: _Rows,
    means: Float[np.ndarray, "rows bins"],
    mass: Float[np.ndarray, "rows bins"],
    levels: np.ndarray,
) -> Float[np.ndarray, "levels rows"]:
    """The least counts at which mixtures reach these levels, by doubling and then bisection."""

    def reaches(count: np.ndarray) -> np.ndarray:
        below = (family.cdf(count[..., None], trials[:, None], means) * mass).sum(-1)
        return np.asarray(below >= levels[:, None]) | (count >= _LARGEST_COUNT)

    high = np.zeros((levels.size, trials.size))
    low = high - 1
    while (is_short := ~reaches(high)).any():
        low, high = np.where(is_short, high, low), np.where(is_short, 2 * high + 1, high)
    while (high - low > 1).any():
        is_enough = reaches(middle := np.ceil((low + high) / 2))
        low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
    return np.where(high < _LARGEST_COUNT, abs(high), np.inf)


def _tails(level: float) -> np.ndarray:
    return np.array([(1 - level) / 2, (1 + level) / 2])


def _caution(is_met: Bool[np.ndarray, " rows"], what: str) -> list[str]:
    if not is_met.any():
        return []
    return [
        f"In {is_met.sum()} of {is_met.size} rows (first at position {is_met.argmax()}), {what}"
    ]
