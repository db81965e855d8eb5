"""The law of a new count, from a posterior's weighted draws."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp, ndtr

from pepjax.data.new_data import NewData
from pepjax.data.response import Column
from pepjax.families.fitted.coefficients import DrawnCoefficients, quantiles, tails
from pepjax.families.glm.family import GLM
from pepjax.families.glm.observations import NewRow
from pepjax.messages import Option
from pepjax.problem.family import Cautioned

if TYPE_CHECKING:
    from pepjax.families.glm.regression import GLMRegression

_FEWEST_EFFECTIVE = 400
"""Of the draws that make up a predictive probability. Its log is then good to about 0.05."""
_EDGES = ndtr(np.linspace(-4, 4, 127))
"""They cut a row's posterior into bins, each a sixteenth of a normal law's sd wide."""
_PARAMETER_EDGES = ndtr(np.arange(-2.25, 2.3, 0.75))
"""The same for a dispersion. It matters less, and a third of the bins then do for the mean."""
_LARGEST_COUNT = 2.0**52
"""Past this, bisection could not tell neighbouring counts apart."""


def count_interval(family: GLM, law: DrawnCoefficients, new: NewData, level: float) -> Cautioned:
    """The mean of each new count, and the quantiles of its mixture over the posterior."""
    trials = _trials(new)
    group, parameters = _parameter_groups(law)
    groups = len(parameters)
    edges = _EDGES if groups == 1 else _EDGES[::3]
    bins = (edges.size + 1) * groups
    mass, total = np.zeros((2, len(new.X), bins))
    for block, eta in law.linear_predictors(new):
        for row, means in enumerate(family.mean(eta), block.start):
            order = means.argsort()
            weight = law.weight[order]
            which = edges.searchsorted(weight.cumsum() - weight / 2) * groups + group[order]
            mass[row] = np.bincount(which, weight, bins)
            total[row] = np.bincount(which, weight * means[order], bins)
    means = total / np.maximum(mass, np.finfo(float).tiny)
    by_bin = family.given(np.tile(parameters, (edges.size + 1, 1)))
    lower, upper = _count_quantiles(by_bin, trials, means, mass, tails(level))
    mean, cautions = law.predict(new)
    if trials.size and (trials * family.largest_mean == 1).all() and (lower < upper).any():
        cautions.append(
            "A new binary response is 0 or 1, so its interval says little. For the interval of "
            "its probability, use " + Option("kind", "mean") + "."
        )
    return np.stack([trials * mean, lower, upper]), cautions


def log_predictive(
    regression: "GLMRegression", law: DrawnCoefficients, new: NewData, y: Column
) -> Cautioned:
    """log Σ weight·p(y | draw). Where few draws account for y, it is integrated afresh."""
    family = regression.family.given(law.parameters)
    trials = _trials(new)
    found, effective = np.empty((2, len(y)))
    for block, eta in law.linear_predictors(new):
        size = trials[block, None]
        logs = size * family.log_likelihood(y[block, None] / size, eta) + np.log(law.weight)
        found[block] = logsumexp(logs, 1)
        effective[block] = np.exp(2 * found[block] - logsumexp(2 * logs, 1))

    masks, weight = law.listed_models()
    for row in np.flatnonzero(~(effective >= _FEWEST_EFFECTIVE)):
        z = regression.standardised(new.X[[row]])[:, 0]
        offset = new.beside["offset"][row] - regression.offset_level
        z = np.insert(z, 1, np.zeros(regression.observations.further))
        one = NewRow(z, y[row], trials[row], offset)
        found[row] = regression.whole_rule.log_predictive(masks, weight, one, law.problem.seed)
    return np.minimum(found + family.log_constant(y, trials), 0.0), []


def _parameter_groups(
    law: DrawnCoefficients,
) -> tuple[Int[np.ndarray, " draws"], Float[np.ndarray, "groups parameters"]]:
    """The draws in groups, by any further parameter; and its mean in each."""
    if not law.parameters.size:
        return np.zeros(law.weight.size, int), np.zeros((1, 0))
    (values,) = law.parameters.T
    order = values.argsort()
    cuts = quantiles(values[order], law.weight[order], _PARAMETER_EDGES)
    group = np.unique(cuts.searchsorted(values), return_inverse=True)[1]
    mass = np.bincount(group, law.weight)
    mean = np.bincount(group, law.weight * values) / np.maximum(mass, np.finfo(float).tiny)
    return group, np.where(mass > 0, mean, cuts[0])[:, None]


def _trials(new: NewData) -> Column:
    return new.beside.get("trials", np.ones(len(new.X)))


def _count_quantiles(
    family: GLM,
    trials: Column,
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
        low = np.where(is_short, high, low)
        high = np.where(is_short, 2 * high + 1, high)
    while (high - low > 1).any():
        middle = np.ceil((low + high) / 2)
        is_enough = reaches(middle)
        low = np.where(is_enough, low, middle)
        high = np.where(is_enough, middle, high)
    return np.where(high < _LARGEST_COUNT, abs(high), np.inf)
