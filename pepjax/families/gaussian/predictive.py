"""The posterior predictive density of new observations: Σ w(γ)·m(y, y_new | γ)/m(y | γ).

For most rows, a mixture of Student t laws is near enough and far quicker. docs/mathematics.md
tabulates which rows get what.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pepjax.errors import InputError
from pepjax.execution.backend import logsumexp
from pepjax.execution.batches import blocks, take_models
from pepjax.execution.memory import NUMBER, how_many
from pepjax.execution.runtime import computing
from pepjax.families.gaussian import batches
from pepjax.families.gaussian.predictive_models import ListedModels, ObservedRows, PredictiveModels
from pepjax.fast.choice import quickest_predictive
from pepjax.numerics.streams import stream
from pepjax.problem.problem import Problem
from pepjax.within.base import NewRows, Predictive, log_student

_Rows = Float[np.ndarray, " rows"]

_COMPONENTS = 4096
"""The Student laws that the models share, by their probabilities. Each model gets at least one."""
_GOLDEN = (5**0.5 - 1) / 2
"""Multiples of this spread most evenly over (0, 1), so the models' nodes do not line up."""

_LEADERS = 16
"""So many of the best models get the ratio for every row. It costs about as much as the mixture."""
_FEW = 4 * _LEADERS
"""So few all get it. That spares the mixture and its error, and takes at most twice as long."""

_TOLERANCE = 0.01
"""The largest standard error of a log density that is accepted from the mixture."""

_FAR = 8.0
"""A row is far out if its log density is this much below the peak, as 4σ is on a normal curve. A
list of models misses about 2^−15 of the posterior, which can hold a tenth of such a density."""

_WORST_ERROR = 0.05
"""A far row is warned of if the choice of models leaves it a larger standard error."""

_LARGEST = 1e100
"""The farthest row, in units of the data's spread, whose squares and their products stay finite."""


class _Sum(NamedTuple):
    """The logs of each row's density, and of that density's standard error."""

    density: _Rows
    error: _Rows


class _Part(NamedTuple):
    """Some terms of the sum, for some rows."""

    model: Int[np.ndarray, " terms"]
    log_share: Float[np.ndarray, " terms"]
    rows: slice
    log_density: Float[np.ndarray, "terms some"]


@computing()
def log_predictive(models: PredictiveModels, new: ObservedRows) -> tuple[_Rows, list[str]]:
    """Each row's log density, for noise of variance σ²/weight; and any warnings."""
    if not new.y.size:
        return np.empty(0), []
    problem = models.law.problem
    sample = models.law.models()
    masks = sample.masks
    weight = sample.weight
    listed = _heaviest_first(ListedModels(problem, masks, np.log(weight)))
    found, log_error = _quickly(listed, new)
    is_far = found < _log_peak(listed, new) - _FAR
    is_unsure = (log_error > found + np.log(_TOLERANCE)) & ~is_far
    if is_unsure.any() and _ratio(problem) is not None:
        found[is_unsure] = _accurately(models.usual, new.take(is_unsure)).density

    far = np.flatnonzero(is_far)
    doubtful = 0
    if far.size and models.complete is not None:
        found[far] = _accurately(models.complete, new.take(far)).density
    else:
        for place in far[:, None]:
            row = new.take(place)
            found[place], log_error = _accurately(models.for_row(row), row)
            doubtful += int(log_error[0] > found[place[0]] + np.log(_WORST_ERROR))
    return found - np.log(problem.statistics.reference.scale), _cautions(doubtful)


def _cautions(doubtful: int) -> list[str]:
    if not doubtful:
        return []
    return [
        f"The log predictive density of {doubtful:,} far-out rows rests on a few improbable "
        "models, and may be too low. Check those rows for errors, or select among fewer terms."
    ]


def _ratio(problem: Problem) -> Predictive | None:
    return quickest_predictive(problem.prior.posterior(problem.statistics))


def _heaviest_first(listed: ListedModels) -> ListedModels:
    order = np.argsort(-listed.log_weight, kind="stable")
    return _some(listed, order[listed.log_weight[order] > -np.inf])


def _some(listed: ListedModels, index: slice | np.ndarray) -> ListedModels:
    return ListedModels(listed.problem, listed.masks[:, index], listed.log_weight[index])


def _standardised(problem: Problem, new: ObservedRows) -> NewRows:
    statistics = problem.statistics
    x = np.asarray(statistics.units.rows(new.X[:, problem.order])).T
    return NewRows(x, new.y / float(statistics.reference.scale), 1 / new.weights)


def _quickly(listed: ListedModels, new: ObservedRows) -> _Sum:
    """The ratio for the best models, if it is exact, and the mixture for the rest."""
    ratio = _ratio(listed.problem)
    if ratio is None or ratio.is_rough:
        return _by_mixture(listed, new)
    if listed.log_weight.size <= _FEW:
        return _accurately(listed, new)
    leaders = _accurately(_some(listed, slice(_LEADERS)), new)
    rest = _by_mixture(_some(listed, slice(_LEADERS, None)), new)
    return _Sum(np.logaddexp(leaders.density, rest.density), rest.error)


def _accurately(listed: ListedModels, new: ObservedRows) -> _Sum:
    """Its error is that of the models that are in the list by chance."""
    ratio = _ratio(listed.problem)
    parts = _students(listed, new) if ratio is None else _ratios(ratio, listed, new)
    is_by_chance = np.broadcast_to(listed.is_by_chance, listed.log_weight.shape)
    log_sum, log_squares = np.full((2, new.y.size), -np.inf)
    for part in parts:
        terms = part.log_share[:, None] + part.log_density
        _add(log_sum, part.rows, terms)
        _add(log_squares, part.rows, 2 * terms[is_by_chance[part.model]])
    return _Sum(log_sum, log_squares / 2)


def _by_mixture(listed: ListedModels, new: ObservedRows) -> _Sum:
    """Its error is that of independent components: Σ share²·(density − their mean)²."""
    log_sum, log_squares, log_products = np.full((3, new.y.size), -np.inf)
    share_squares = np.zeros(new.y.size)
    for part in _students(listed, new):
        terms = part.log_share[:, None] + part.log_density
        _add(log_sum, part.rows, terms)
        _add(log_squares, part.rows, 2 * terms)
        _add(log_products, part.rows, terms + part.log_share[:, None])
        share_squares[part.rows] += np.exp(2 * part.log_share).sum()
    log_mean = log_sum - logsumexp(listed.log_weight)
    relative = np.exp(log_squares - 2 * log_mean) - 2 * np.exp(log_products - log_mean)
    return _Sum(log_sum, log_mean + np.log(np.maximum(relative + share_squares, 0)) / 2)


def _add(log_sums: _Rows, rows: slice, log_terms: Float[np.ndarray, "terms some"]) -> None:
    if len(log_terms):
        log_sums[rows] = np.logaddexp(log_sums[rows], logsumexp(log_terms))


def _ratios(ratio: Predictive, listed: ListedModels, new: ObservedRows) -> Iterator[_Part]:
    """One term for each model."""
    rows = _standardised(listed.problem, new)
    if max(abs(rows.y).max(), abs(rows.x).max()) > _LARGEST:
        raise InputError(
            f"A new row lies more than {_LARGEST:g} times as far out as the data do, so its "
            "density cannot be computed. Is it a code for a missing value?"
        )
    masks = listed.problem.columns(listed.masks)
    weight = np.exp(listed.log_weight)
    # Each block of rows decomposes the models anew, so blocks are large.
    for block in blocks(new.y.size, how_many(NUMBER * weight.size)):
        log_density = ratio(masks, weight, take_models(rows, block))
        yield _Part(np.arange(weight.size), listed.log_weight, block, log_density)


def stratified(
    listed: ListedModels, count: int
) -> tuple[Int[np.ndarray, " components"], np.ndarray, np.random.Generator]:
    """What `batches.components` needs, to share about `count` by weight, and one to each model."""
    counts = np.maximum(np.ceil(np.exp(listed.log_weight) * count), 1).astype(int)
    model = np.repeat(np.arange(counts.size), counts)
    rank = np.arange(model.size) - (counts.cumsum() - counts)[model]
    uniform = (rank + (0.5 + model * _GOLDEN) % 1) / counts[model]
    return model, uniform, stream(listed.problem.seed, "predictive density")


def _students(listed: ListedModels, new: ObservedRows) -> Iterator[_Part]:
    """One term for each component. Every model has at least one, and they share its weight."""
    problem = listed.problem
    model, uniform, random = stratified(listed, _COMPONENTS)
    log_share = (listed.log_weight - np.log(np.bincount(model)))[model]
    rows = _standardised(problem, new)
    x = np.pad(rows.x, ((0, 1), (0, 0)))  # the last is for empty slots
    for which, columns, law in batches.components(problem, listed.masks[:, model], uniform, random):
        places = batches.places_in_theta(columns, problem.always + 1)
        shape = law.shape[:, None]
        for block in blocks(new.y.size, how_many(NUMBER * law.mean.size)):
            taken = x[:, block][places]
            residual = rows.y[block] - (law.mean[:, None] @ taken)[:, 0]
            leverage = ((law.root.mT @ taken) ** 2).sum(1)
            variance = rows.noise[block] + leverage
            log_density = log_student(residual, variance, shape, law.scale[:, None])
            yield _Part(model[which], log_share[which], block, log_density)


def _log_peak(listed: ListedModels, new: ObservedRows) -> _Rows:
    """About the most that a good model can give a row: no residual, and no leverage."""
    random = stream(listed.problem.seed, "predictive density")
    ((_, _, law),) = batches.components(
        listed.problem, listed.masks[:, :1], np.full(1, 0.5), random
    )
    return log_student(0.0, 1 / new.weights, law.shape, law.scale)
