"""Each row's predictive law given all the others, from the one fit and with its prior held fixed.

A posterior is a mixture of conjugate laws, and a row can be taken out of each in closed form. Let
its residual be e, its precision w and its leverage h = w·Var(its mean)/σ², and let σ² ~ IG(a, b).
Without the row,

    e ← e/(1 − h), of variance σ²/(w·(1 − h)),    a ← a − 1/2,    b ← b − w·e²/(2·(1 − h)),

which gives yᵢ a Student density t. The law's share π of the posterior becomes π/t, normalised, so

    1/p(yᵢ | y₋ᵢ) = Σ π/t,    P(Y ≤ yᵢ | y₋ᵢ) = p(yᵢ | y₋ᵢ) · Σ (π/t)·T,

with T the distribution function of t. Over all models that is exact. Over a sample of them it is
importance sampling, which fails for a row that decides the choice of model.
"""

from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri, stdtr

from pepjax.data.new_data import NewData
from pepjax.execution.batches import pieces
from pepjax.execution.memory import BUDGET, NUMBER, how_many
from pepjax.execution.runtime import computing
from pepjax.families.gaussian import batches
from pepjax.families.gaussian.normals import Normals
from pepjax.families.gaussian.predictive import stratified
from pepjax.families.gaussian.predictive_models import ListedModels, PredictiveModels
from pepjax.problem.family import Cautioned
from pepjax.search.models import places
from pepjax.within.base import NewRows, log_student
from pepjax.within.mixture_predictive import MixturePredictive

if TYPE_CHECKING:
    from pepjax.families.gaussian.regression import GaussianRegression

_PAIRS = 2**20
_FEWEST_MODELS = 32
_MOST_MODELS = 2048
"""At first, models times rows are about so many, within these limits. Many rows need few models,
since one row then moves the posterior little."""

_EXACT_PAIRS = 2**12
_EXACT_FOR_A_ROW = 64
"""If every model is listed, so many pairs of a model and a row get a quadrature over the ridge in
place of components. So many models do for a row that is done again."""

_TOLERANCE = 0.01
_MOST_REDONE = 64
"""The rows of a larger standard error in the log, up to so many, are done again on more models."""
_WORST_ERROR = 0.05
"""A row that is left with a larger one is warned of."""

_LIGHT = 1e-3
"""In a list of only some models, a lighter one may be there by chance."""
_ROUNDING = 1e-11
"""If a row leaves a smaller share of its variance or of the sum of squares, it leaves nothing."""

_ByModel = Float[np.ndarray, "rows models"]


class _Laws(NamedTuple):
    """Conjugate components, which stand for the posteriors of some models."""

    listed: ListedModels
    model: Int[np.ndarray, " components"]
    """In rising order."""
    parts: list[tuple[Normals, np.ndarray, np.ndarray]]
    """Each with the shapes and the scales of σ²."""

    @classmethod
    def of(cls, listed: ListedModels, count: int) -> "_Laws":
        model, uniform, random = stratified(listed, count)
        found = batches.components(listed.problem, listed.masks[:, model], uniform, random)
        parts = [(each.unit_normals(), each.found.shape, each.found.scale) for each in found]
        return cls(listed, model, parts)


class _LeftOut(NamedTuple):
    """Within each model, or each component."""

    log_inverse: _ByModel
    """−log p(yᵢ | y₋ᵢ)."""
    below: _ByModel
    above: _ByModel
    """The two tails, each of which keeps its own digits."""


@computing()
def leave_one_out(models: PredictiveModels, own: NewData) -> Cautioned:
    """The rows log density, distribution function, normal score and error. own: the data's rows."""
    n = len(own.X)
    listed = models.complete
    if listed is None:
        listed = models.usual._replace(is_by_chance=models.usual.log_weight < np.log(_LIGHT))
    largest = int(listed.problem.columns(listed.masks).sum(0).max()) + listed.problem.always + 1
    fitting = how_many(NUMBER * largest**2, BUDGET // 2)

    count = min(int(np.clip(_PAIRS // n, _FEWEST_MODELS, _MOST_MODELS)), fitting)
    laws = _Laws.of(_at_most(count, listed, models), count)
    blocks = pieces(np.arange(n), how_many(8 * NUMBER * laws.model.size))
    exact = _EXACT_PAIRS // n if laws.listed is models.complete else 0
    found = np.hstack([_averaged(laws, own, rows, exact) for rows in blocks])

    worst = np.argsort(-found[-1])[:_MOST_REDONE]
    worst = worst[found[-1, worst] > _TOLERANCE]
    if worst.size:
        laws = _Laws.of(_at_most(fitting, listed, models), min(_MOST_MODELS, fitting))
        for row in worst[:, None]:
            found[:, row] = _averaged(laws, own, row, _EXACT_FOR_A_ROW)
    return found, _cautions(found[-1])


def _at_most(count: int, listed: ListedModels, models: PredictiveModels) -> ListedModels:
    """The heavy models, and a systematic sample of the light ones. Unless those are all models,
    the best one's smaller neighbours join them: a term may be in for the sake of one row.
    """
    weight = np.exp(listed.log_weight)
    is_by_chance = np.broadcast_to(listed.is_by_chance, weight.shape)
    if weight.size > count:
        is_light = weight < 1 / count
        draws = max(round(count * weight[is_light].sum()), _FEWEST_MODELS)
        drawn = np.flatnonzero(is_light)[places(weight[is_light], (np.arange(draws) + 0.5) / draws)]
        share = np.bincount(drawn, minlength=weight.size) * (weight[is_light].sum() / draws)
        weight = np.where(is_light, share, weight)
        is_by_chance = is_by_chance | is_light
    elif listed is models.complete:
        return listed
    masks, log_weight = models.smaller(listed)
    is_unseen = log_weight < np.log(_TOLERANCE / count)  # so that counting it twice does no harm
    is_kept = weight > 0
    return ListedModels(
        listed.problem,
        np.hstack([listed.masks[:, is_kept], masks[:, is_unseen]]),
        np.append(np.log(weight[is_kept]), log_weight[is_unseen]),
        np.append(is_by_chance[is_kept], is_unseen[is_unseen]),
    )


def _averaged(
    laws: _Laws, own: NewData, rows: Int[np.ndarray, " rows"], exact: int
) -> Float[np.ndarray, "4 rows"]:
    """Over the models, of which the `exact` that matter most get a quadrature if they have one."""
    listed = laws.listed
    problem = listed.problem
    scale = float(problem.statistics.reference.scale)
    new = own.take(rows)
    y = problem.design.y[rows] / scale
    within, variance = _by_model(laws, _by_component(laws, new, y))

    def shares() -> tuple[np.ndarray, _ByModel]:
        """log Σ π/t, and each model's posterior without the row."""
        terms = listed.log_weight - np.logaddexp.reduce(listed.log_weight) + within.log_inverse
        shift = terms.max(1, keepdims=True)
        total = np.exp(terms - shift).sum(1, keepdims=True)
        return (shift + np.log(total))[:, 0], np.exp(terms - shift) / total

    log_inverse, share = shares()
    ratio = problem.regression.posterior().predictive()
    defined = np.flatnonzero(np.isfinite(log_inverse))
    if isinstance(ratio, MixturePredictive) and ratio.can_leave_out and exact and defined.size:
        chosen = np.argsort(-share[defined].max(0))[:exact]
        x = np.asarray(problem.statistics.units.rows(new.X[:, problem.order])).T
        taken = NewRows(x[:, defined], y[defined], 1 / new.beside["weights"][defined])
        redone = ratio.left_out(problem.columns(listed.masks[:, chosen]), taken)
        for field, values in zip((*within, variance), (*redone, np.zeros((1, 1))), strict=True):
            field[np.ix_(defined, chosen)] = values.T
        log_inverse, share = shares()

    below = (share * within.below).sum(1)
    above = (share * within.above).sum(1)
    tail = np.maximum(np.minimum(below, above), np.finfo(float).tiny)
    score = np.sign(above - below) * ndtri(tail)
    moved = (share - np.exp(listed.log_weight)) * listed.is_by_chance
    error = np.sqrt((moved**2 + share**2 * variance).sum(1))
    return np.stack([-log_inverse - np.log(scale), below, score, error])


def _by_component(laws: _Laws, new: NewData, y: Float[np.ndarray, " rows"]) -> _LeftOut:
    """NaN where nothing is left without the row."""
    means = cast("GaussianRegression", laws.listed.problem.regression).row_means
    precision = new.beside["weights"][:, None]
    found = np.empty((3, y.size, laws.model.size))
    for normals, shape, scale in laws.parts:
        mean, variance = means(normals, new)
        spare = 1 - precision * variance
        residual = (y[:, None] - mean) / spare
        left = scale - precision * spare * residual**2 / 2
        left[(spare < _ROUNDING) | (left < _ROUNDING * scale) | (shape <= 0.5)] = np.nan
        noise = 1 / (precision * spare)
        t = residual / np.sqrt(noise * left / (shape - 0.5))
        tail = stdtr(2 * shape - 1, -abs(t))
        found[..., normals.places] = (
            -log_student(residual, noise, shape - 0.5, left),
            np.where(t < 0, tail, 1 - tail),
            np.where(t < 0, 1 - tail, tail),
        )
    return _LeftOut(*found)


def _by_model(laws: _Laws, each: _LeftOut) -> tuple[_LeftOut, _ByModel]:
    """With the variance that a model's components, were they independent, leave in its log."""
    counts = np.bincount(laws.model)
    starts = counts.cumsum() - counts

    def summed(values: np.ndarray) -> _ByModel:
        return np.add.reduceat(values, starts, 1)

    shift = np.maximum.reduceat(each.log_inverse, starts, 1)
    inverse = np.exp(each.log_inverse - shift[:, laws.model])
    total = summed(inverse)
    share = inverse / total[:, laws.model]
    log_inverse = shift + np.log(total / counts)
    found = _LeftOut(log_inverse, summed(share * each.below), summed(share * each.above))
    return found, summed((share - 1 / counts[laws.model]) ** 2)


def _cautions(error: Float[np.ndarray, " n"]) -> list[str]:
    def rows(is_chosen: np.ndarray) -> str:
        first = ", ".join(map(str, np.flatnonzero(is_chosen)[:8]))
        return f"{is_chosen.sum():,} of {error.size:,} rows (at position {first})"

    cautions = []
    if (error > _WORST_ERROR).any():
        cautions.append(
            f"The leave-one-out values of {rows(error > _WORST_ERROR)} rest on too few models, "
            "since without such a row others would be chosen. Its log score may be far too high. "
            "Fit again without it, and use log_predictive."
        )
    if np.isnan(error).any():
        cautions.append(
            f"The leave-one-out values of {rows(np.isnan(error))} are NaN. Such a row alone "
            "determines a coefficient that has a flat prior, or holds all of y's spread."
        )
    return cautions
