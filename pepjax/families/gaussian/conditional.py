"""Each coefficient's posterior given that its term is in the model.

For a probable term that is the average without its mass at zero. An improbable one has too few of
the average's normal laws, and gets its own. A rare one has too few of the listed models as well,
and gets their neighbours.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import expit, gammaincinv

from pepjax.execution.batches import pieces
from pepjax.execution.memory import how_many
from pepjax.execution.runtime import computing
from pepjax.families.gaussian import batches
from pepjax.families.gaussian.intervals import NormalMixtures
from pepjax.families.gaussian.law import CoefficientLaw, lattice
from pepjax.numerics.streams import stream
from pepjax.problem.problem import Problem
from pepjax.problem.scores import score_models
from pepjax.search.models import ModelSample
from pepjax.search.space import ModelSpace

_PROBABLE = 0.25
"""A less probable term is in too few of the average's components, and gets some of its own."""
_FREQUENT = 0.01
_RARE = 1e-4
_FEWEST_MODELS = 100
"""A term between `_RARE` and `_FREQUENT` is rare if fewer of the listed models hold it."""

_ALL_TERMS = 2**16
_LEAST_EACH = 32
_MOST_EACH = 2048
"""Improbable terms share so many components, or neighbours, within these limits for each."""


@computing()
def conditional_summary(
    space: ModelSpace, law: CoefficientLaw, covered: np.ndarray, level: float
) -> Float[np.ndarray, "6 1+columns"]:
    """The mean, the sd and `NormalMixtures.summary`. A term that is in no model has NaN.

    covered: the terms that the search let in.
    """
    problem = law.problem
    models = law.models()
    absence = law.absence()
    space = space.restricted(law.kept)
    covered = covered[law.kept]
    share = models.masks @ models.weight
    is_rare = (share < _RARE) | ((share < _FREQUENT) & (models.masks.sum(1) < _FEWEST_MODELS))
    with np.errstate(all="ignore"):
        mean = law.mean()[law.rows] / (1 - absence)
        sd = np.sqrt(np.maximum(law.sd()[law.rows] ** 2 / (1 - absence) - mean**2 * absence, 0))
    table = np.vstack([mean, sd, law.marginals.given(law.inclusion[law.rows]).summary(level)])

    owners = space.owners()
    rows = np.searchsorted(law.rows, 1 + problem.order[problem.always :])
    table[:, rows[is_rare[owners]]] = np.nan
    terms = np.flatnonzero((share < _PROBABLE) & covered)
    count = int(np.clip(_ALL_TERMS >> terms.size.bit_length(), _LEAST_EACH, _MOST_EACH))
    for group in pieces(terms, how_many(count * owners.size)):
        given = _with_neighbours(problem, space, models, group[is_rare[group]], count)
        for columns, (mean, sd) in _moments(problem, owners, given):
            table[:2, rows[columns]] = law.slope_units[columns] * np.stack([mean, sd])
        given |= {term: _holding(models, term) for term in group[~is_rare[group]]}
        for columns, marginals in _marginals(problem, owners, given, count):
            table[2:, rows[columns]] = marginals.scaled(law.slope_units[columns]).summary(level)
    return law.spread(table, np.nan)


def _holding(models: ModelSample, term: int) -> ModelSample:
    return models.among(models.masks[term])


def _with_neighbours(
    problem: Problem, space: ModelSpace, models: ModelSample, terms: np.ndarray, count: int
) -> dict[int, ModelSample]:
    """Each model with the term put in, weighted by the term's probability given all the others."""
    if not terms.size:
        return {}
    if models.weight.size > count:
        models = models.thinned(lattice(count)[0])
    is_term = (np.arange(space.p)[:, None] == terms)[..., None]
    flipped = models.masks[:, None] ^ is_term
    masks = np.hstack([models.masks, flipped.reshape(space.p, -1)])
    log_weight = np.array(space.log_prior(masks.T))
    allowed = log_weight > -np.inf
    log_weight[allowed] += score_models(problem, masks[:, allowed], roughly=True).estimate.value
    own, *others = log_weight.reshape(1 + terms.size, -1)
    given = {}
    for term, other in zip(terms, others, strict=True):
        weight = models.weight * expit(np.where(models.masks[term], own - other, other - own))
        if (kept := weight > 0).any():
            grown = models.masks[:, kept] | (np.arange(space.p) == term)[:, None]
            given[term] = ModelSample.of(grown, weight[kept] / weight.sum())
    return given


def _moments(
    problem: Problem, owners: np.ndarray, given: dict[int, ModelSample]
) -> Iterator[tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]]:
    """Each term's columns, with their means and sds in θ."""
    if not given:
        return
    masks = np.hstack([each.masks for each in given.values()])
    weight = np.concatenate([each.weight for each in given.values()])
    whose = np.repeat(list(given), [each.weight.size for each in given.values()])
    own = _OwnSlopes(problem, owners, whose)
    for which, columns, found in batches.moments(problem, masks, weight / len(given)):
        own.take(which, columns, found.mean, np.linalg.diagonal(found.covariance))
    for term, models in given.items():
        columns, means, variances = own.of(term)
        mean = means @ models.weight
        yield columns, (mean, np.sqrt((variances + (means - mean[:, None]) ** 2) @ models.weight))


def _marginals(
    problem: Problem, owners: np.ndarray, given: dict[int, ModelSample], count: int
) -> Iterator[tuple[np.ndarray, NormalMixtures]]:
    """Each term's columns, with `count` normal laws for each in θ."""
    if not given:
        return
    model, ridge, noise = np.tile(lattice(count), len(given))
    masks = np.hstack([each.pick(model[:count]) for each in given.values()])
    own = _OwnSlopes(problem, owners, np.repeat(list(given), count))
    random = stream(problem.seed, "slopes", min(given))
    for which, columns, law in batches.components(problem, masks, ridge, random):
        variance = law.scale / gammaincinv(law.shape, noise[which])
        own.take(which, columns, law.mean, variance[:, None] * (law.root**2).sum(2))
    for term in given:
        columns, means, variances = own.of(term)
        yield columns, NormalMixtures(means, np.sqrt(variances), (variances > 0).mean(1))


class _OwnSlopes:
    """Gathers, from each model, the means and variances of the term that it was listed for."""

    def __init__(
        self, problem: Problem, owners: np.ndarray, whose: Int[np.ndarray, " models"]
    ) -> None:
        self._owners = owners
        self._whose = whose
        self._d0 = problem.always + 1
        self._values = np.zeros((2, max(problem.widths), whose.size))

    def take(
        self, which: np.ndarray, columns: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> None:
        is_own: Bool[np.ndarray, "models slots"]
        is_own = np.append(self._owners, -1)[columns] == self._whose[which, None]
        models = which[is_own.nonzero()[0]]
        within = columns[is_own] - self._owners.searchsorted(self._whose[models])
        self._values[:, within, models] = np.stack([mean, variance])[..., self._d0 :][:, is_own]

    def of(self, term: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        columns = np.flatnonzero(self._owners == term)
        means, variances = self._values[:, : columns.size, self._whose == term]
        return columns, means, variances
