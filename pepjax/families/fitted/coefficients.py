"""A posterior of the coefficients that is a set of weighted draws, in one model or averaged.

The draws are made once, from the fit's seed. Models have their own probabilities, and only the
draws within each are random.
"""

import functools
from collections.abc import Iterator
from contextlib import closing
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import ndtri

from pepjax.data.new_data import NewData
from pepjax.data.response import Column
from pepjax.execution import work
from pepjax.execution.backend import Array
from pepjax.execution.batches import blocks
from pepjax.execution.memory import NUMBER, how_many
from pepjax.execution.runtime import computing
from pepjax.numerics import linalg
from pepjax.numerics.streams import stream
from pepjax.problem.family import Cautioned, Coefficients, ModelAverage
from pepjax.progress import ProgressBar
from pepjax.search.models import ModelSample

if TYPE_CHECKING:
    from pepjax.families.fitted.regression import FittedRegression

_DRAWS = 2**15
"""In all. A mean is then good to about 0.6% of its sd."""
_FEWER_DRAWS = 2**12
_WORK_OF_DRAWS = work.SECOND / 4
"""Where they would take more work, there are fewer, down to this number. That is with many rows,
where posteriors are near to normal, and antithetic pairs make the means far better than this."""
_FEWEST_DRAWS = 8
"""For any model: four antithetic pairs."""
_MOST_MODELS = 2048
_FEWEST_MODELS = 128
_WORK_OF_MODELS = work.SECOND / 4
"""Each needs a fit of its own. Past as many as this work allows, the light ones are sampled."""
_USUAL_DRAWS = 64
"""Of a light model, in counting that work."""
_LIGHT = 1e-5
"""A model with a smaller share is sampled in any case. Even with 30 times the others' sd, as
collinear terms can give, it would add only 1% to a variance."""
_FOR_RARE_TERMS = 0.25
"""This share of the draws is spread evenly over the terms, and not by the models' probabilities."""
_POOL = 8
"""An independent draw is picked from so many weighted ones, so that few are picked twice."""
_CANDIDATES = 256
_DRAWS_EACH = 128
"""The "best" model is sought among so many of the most probable, by so many draws each."""

_TRIMMED = 5e-4
"""Of each tail under separation. `_DRAWS` still hold about 16 beyond it."""
_MOST_HEAVY = 32
_HEAVY = 1e-3
"""So many models are tested for separation, if they have at least this probability."""
_NOISY = 0.05
"""A mean with a larger relative standard error rests on a few draws from its far tail."""
_SLAB_POINTS = 512
_SLAB_BLUR = 0.25
"""A picture's density is so many quantiles, each blurred by about Silverman's share of the sd."""
_ALL_BUT_ROUNDING = 1 - 1e-13
"""Rounding in a weighted mean must not take a probability past 1."""


class Drawn(NamedTuple):
    """Weighted draws from the posteriors within some models of one size."""

    places: Int[np.ndarray, " models"]
    """Among the models that were asked for."""
    ids: Int[Array, "models slots"]
    """Rows of `FittedRegression.standardised`, in rising order. Row 0 is any intercept."""
    beta: Float[np.ndarray, "models draws slots"]
    weight: Float[np.ndarray, "models draws"]
    """Each model's add up to 1."""
    parameters: Float[np.ndarray, "models draws parameters"] | None = None
    """`Family.parameters`, if there are any."""


class _Marginal(NamedTuple):
    """The draws of one coefficient, given that its column is in the model's basis."""

    values: Float[np.ndarray, " draws"]
    """Sorted."""
    weight: Float[np.ndarray, " draws"]


class DrawnCoefficients(Coefficients):
    def __init__(self, regression: "FittedRegression", average: ModelAverage) -> None:
        problem = regression.problem
        super().__init__(problem, average)
        self._regression = regression
        self._first_slope = int(problem.family.has_intercept)
        self._count = self._first_slope + problem.is_aliased.size
        self._inclusion = self._by_coefficient(problem.by_column(average.inclusion))

    def summary(self, level: float, conditional: bool) -> Cautioned:
        conditional &= self.average.findings is not None
        table = np.full((6, self._count), np.nan if conditional else 0.0)
        unaliased = self._by_coefficient(self.problem.unaliased(self._whole_models))
        for place, (values, weight) in enumerate(self._marginals):
            if not values.size:
                table[:, place] = 0.0 if unaliased[place] < 1 else table[:, place]
                continue
            counted = _trimmed(values, weight) if self._is_separated else values
            share = unaliased[place] * (1.0 if conditional else self._inclusion[place])
            zero = values.searchsorted(0)
            weight = np.insert(share * weight, zero, 1 - share)
            values = np.insert(values, zero, 0)
            counted = np.insert(counted, zero, 0)
            mean = weight @ counted
            unit = abs(values).max() or 1.0  # a square might overflow
            table[:2, place] = mean, unit * np.sqrt(weight @ ((counted - mean) / unit) ** 2)
            table[2:4, place] = quantiles(values, weight, tails(level))
            table[4:, place] = weight[values > 0].sum(), weight[values < 0].sum()
        if not self._is_separated:
            return table, []
        return table, [
            "The response is separated, so only the prior bounds some coefficients, and their "
            "means and variances may be infinite. Those shown count the outer 0.05% of each "
            "tail as if it lay at its start. Use the intervals."
        ]

    def parameter_summary(self, level: float) -> Float[np.ndarray, "6 reported"]:
        family = self.problem.family
        table = np.zeros((6, len(family.reported)))
        for place, name in enumerate(family.reported):
            values = self.parameters[:, family.parameters.index(name)]
            order = values.argsort()
            mean = self.weight @ values
            table[:2, place] = mean, np.sqrt(self.weight @ (values - mean) ** 2)
            table[2:4, place] = quantiles(values[order], self.weight[order], tails(level))
            table[4:, place] = self.weight @ (values > 0), self.weight @ (values < 0)
        return table

    def mean(self) -> Float[np.ndarray, " coefficients"]:
        return self._plain_summary[0].copy()

    def mass(self) -> Float[np.ndarray, " coefficients"]:
        return self._plain_summary[4:].sum(0)

    def slab(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        values, weight = self._marginals[place]
        is_off = values != 0
        if not is_off.any():
            return np.zeros(0), np.zeros(0)
        levels = (np.arange(_SLAB_POINTS) + 0.5) / _SLAB_POINTS
        points = quantiles(values[is_off], weight[is_off], levels)
        spread = np.ptp(np.quantile(points, [0.25, 0.75])) / (2 * ndtri(0.75))
        return points, np.full(_SLAB_POINTS, _SLAB_BLUR * spread)

    @computing()
    def sample(
        self, masks: Bool[np.ndarray, "kept draws"], random: np.random.Generator
    ) -> Float[np.ndarray, "draws values"]:
        further = self._count + np.arange(len(self.problem.family.parameters))
        values = np.zeros((masks.shape[1], self._count + further.size))
        own, within = random.spawn(2)  # batches are made ahead of their turn
        for start in range(0, len(values), _DRAWS):
            distinct, which, counts = np.unique(
                masks[:, start : start + _DRAWS], axis=1, return_inverse=True, return_counts=True
            )
            rows = np.split(start + np.argsort(which.ravel(), kind="stable"), counts.cumsum())
            pools = _POOL * np.maximum(counts, _FEWEST_DRAWS)
            for drawn in self._drawn(self._whole(distinct), pools, within):
                places, pool = self._in_units(drawn)
                if drawn.parameters is not None:
                    pool = np.dstack([pool, drawn.parameters])
                for j, model in enumerate(drawn.places):
                    # Picks spread evenly over the shuffled pool are seldom the same.
                    even = (own.permutation(counts[model]) + own.random()) / counts[model]
                    order = own.permutation(drawn.weight.shape[1])
                    picks = quantiles(order, drawn.weight[j, order], even)
                    values[np.ix_(rows[model], np.append(places[j], further))] = pool[j, picks]
        return values

    @computing()
    def closest(self, masks: Bool[np.ndarray, "p models"]) -> int:
        regression = self._regression
        masks = masks[:, :_CANDIDATES]
        factor = inner_product_factor(
            regression.standardised(self.problem.design.X), regression.row_weights
        )
        average = np.zeros(len(factor))
        for drawn in self._draws:
            np.add.at(average, drawn.ids, np.einsum("md,mds->ms", drawn.weight, drawn.beta))
        distance = np.empty(masks.shape[1])
        random = stream(self.problem.seed, "nearest model")
        for drawn in self._drawn(masks, np.full(distance.size, _DRAWS_EACH), random):
            fitted = (drawn.weight[:, None] @ drawn.beta @ factor[drawn.ids])[:, 0]
            distance[drawn.places] = ((fitted - average @ factor) ** 2).sum(1)
        return int(distance.argmin())

    @computing()
    def predict(self, new: NewData) -> Cautioned:
        """Far from the data, the mean of a rate e^η may be infinite, or rest on very few draws."""
        found = np.empty(len(new.X))
        is_noisy = np.zeros(len(new.X), bool)
        for block, eta in self.linear_predictors(new):
            values = np.asarray(self._regression.mean(eta))
            found[block] = values @ self.weight * _ALL_BUT_ROUNDING
            if self._regression.has_log_link:
                variance = (values / found[block, None] - 1) ** 2 @ self.weight**2
                is_noisy[block] = variance > _NOISY**2
        if is_noisy.any():
            found[is_noisy] = self._mean_quantiles(new.take(is_noisy), np.array([0.5]))[0]
        return found, row_caution(
            is_noisy,
            "the mean rate rests on the far tail of the posterior and may be infinite, as happens "
            "away from the data. The posterior median is given in its place.",
        )

    @computing()
    def interval(self, new: NewData, level: float, is_observation: bool) -> Cautioned:
        if is_observation:
            return self._regression.observation_interval(self, new, level)
        mean, cautions = self.predict(new)
        return np.vstack([mean, self._mean_quantiles(new, tails(level))]), cautions

    @computing()
    def log_predictive(self, new: NewData, y: Column) -> Cautioned:
        return self._regression.log_predictive(self, new, y)

    @functools.cached_property
    def weight(self) -> Float[np.ndarray, " draws"]:
        """They add up to 1."""
        return np.concatenate([drawn.weight.ravel() for drawn in self._draws])

    @functools.cached_property
    def parameters(self) -> Float[np.ndarray, "draws parameters"]:
        """The draws of `Family.parameters`."""
        if not self.problem.family.parameters:
            return np.zeros((self.weight.size, 0))
        return np.vstack([np.vstack(list(np.asarray(each.parameters))) for each in self._draws])

    def linear_predictors(
        self, new: NewData
    ) -> Iterator[tuple[slice, Float[np.ndarray, "rows draws"]]]:
        """Blocks of rows, with their η in every draw."""
        offset = new.beside.get("offset", np.zeros(len(new.X))) - self._regression.offset_level
        for block in blocks(len(new.X), how_many(NUMBER * self.weight.size)):
            Z = self._regression.standardised(new.X[block])
            parts = ((Z[each.ids].mT @ each.beta.mT).swapaxes(0, 1) for each in self._draws)
            eta = np.hstack([part.reshape(len(part), np.prod(part.shape[1:])) for part in parts])
            yield block, eta + offset[block, None]

    def listed_models(self) -> tuple[Bool[np.ndarray, "columns models"], np.ndarray]:
        """The models that the draws come from, and their weights."""
        masks, weight, _ = self._thinned
        return self.problem.columns(masks), weight

    def _mean_quantiles(self, new: NewData, levels: np.ndarray) -> Float[np.ndarray, "levels rows"]:
        found = np.empty((levels.size, len(new.X)))
        for block, eta in self.linear_predictors(new):
            for row, own in enumerate(eta, block.start):
                order = own.argsort()
                found[:, row] = quantiles(own[order], self.weight[order], levels)
        return np.asarray(self._regression.mean(found))

    @functools.cached_property
    def _plain_summary(self) -> Float[np.ndarray, "6 coefficients"]:
        return self.summary(0.5, False)[0]

    @functools.cached_property
    def _marginals(self) -> list[_Marginal]:
        parts = [[(np.zeros(0), np.zeros(0))] for _ in range(self._count)]
        for drawn in self._draws:
            for places, values, weight in zip(*self._in_units(drawn), drawn.weight, strict=True):
                for place, own in zip(places, values.T, strict=True):
                    parts[place].append((own, weight))
        found = []
        for part in parts:
            values, weight = map(np.concatenate, zip(*part, strict=True))
            order = values.argsort()
            found.append(_Marginal(values[order], weight[order] / (weight.sum() or 1.0)))
        return found

    @functools.cached_property
    def _heavy(self) -> Bool[np.ndarray, "p models"]:
        weight = self._models.weight
        order = np.argsort(-weight)[:_MOST_HEAVY]
        order = order[weight[order] >= min(_HEAVY, weight.max())]
        return self._whole(self._models.masks_at(order))

    @functools.cached_property
    def _is_separated(self) -> bool:
        """Whether one of the heaviest models is."""
        separates = self._regression.is_separated
        return separates(self._heavy.max(1)) and any(map(separates, self._heavy.T))

    @functools.cached_property
    def _thinned(self) -> tuple[Bool[np.ndarray, "p models"], np.ndarray, np.ndarray]:
        """A systematic sample of the models, with their weights and their shares of the draws."""
        masks = self._models.masks
        weight = self._models.weight
        # Unlike a matrix product, einsum makes no copy of millions of masks as floats.
        inclusion = np.einsum("pm,m->p", masks, weight)
        with np.errstate(divide="ignore"):
            given_a_term = np.einsum("p,pm->m", np.nan_to_num(1 / inclusion, posinf=0), masks)
        given_a_term *= weight
        given_a_term /= given_a_term.sum() or 1.0
        share = (1 - _FOR_RARE_TERMS) * weight + _FOR_RARE_TERMS * given_a_term
        order = np.argsort(-share, kind="stable")
        each = self._work.of(round(_USUAL_DRAWS / self._work.effective))
        models = np.clip(_WORK_OF_MODELS / each, _FEWEST_MODELS, _MOST_MODELS)
        chance = np.minimum(share / max(_certain_share(share[order], int(models)), _LIGHT), 1.0)
        start = stream(self.problem.seed, "thinning").random()
        kept = order[np.diff(np.floor(chance[order].cumsum() + start), prepend=0) > 0]
        weight = (weight / chance)[kept]
        share = (share / chance)[kept]
        return self._whole(masks[:, kept]), weight / weight.sum(), share / share.sum()

    @functools.cached_property
    @computing()
    def _draws(self) -> list[Drawn]:
        masks, weight, share = self._thinned
        affordable = self._work.affordable(_WORK_OF_DRAWS) * self._work.effective
        total = np.clip(affordable, _FEWER_DRAWS, _DRAWS)
        counts = np.maximum(total * share, _FEWEST_DRAWS).astype(int)
        random = stream(self.problem.seed, "coefficients")
        return [
            drawn._replace(weight=drawn.weight * weight[drawn.places, None])
            for drawn in self._drawn(masks, counts, random)
        ]

    def _drawn(
        self, masks: Bool[np.ndarray, "p models"], counts: np.ndarray, random: np.random.Generator
    ) -> list[Drawn]:
        columns = self.problem.columns(masks)
        found: list[Drawn] = []
        done = 0
        with self._regression.explaining(), closing(ProgressBar(None)) as bar:
            for some in self._work.stretches(counts, columns.sum(0)):
                bar(done, int(counts.sum()), "draws")
                for drawn in self._regression.draws(columns[:, some], counts[some], random):
                    found.append(drawn._replace(places=some[drawn.places]))
                done += int(counts[some].sum())
            bar(done, done, "draws")
        return found

    @functools.cached_property
    @computing()
    def _work(self) -> work.Sampling:
        """In the largest of the heaviest models."""
        columns = self.problem.columns(self._heavy)
        return self._regression.sampling_work(columns[:, columns.sum(0).argmax()])

    @functools.cached_property
    def _models(self) -> ModelSample:
        return self.average.models()

    def _by_coefficient(self, free: np.ndarray) -> Float[np.ndarray, " coefficients"]:
        return self.problem.by_coefficient(free, 1.0)[1 - self._first_slope :]

    def _whole_models(self) -> ModelSample:
        return ModelSample.of(self._whole(self._models.masks), self._models.weight)

    def _whole(self, masks: Bool[np.ndarray, "kept models"]) -> Bool[np.ndarray, "p models"]:
        kept = self.average.kept
        whole = np.zeros((kept.size, masks.shape[1]), bool)
        whole[kept] = masks
        return whole

    def _in_units(self, drawn: Drawn) -> tuple[np.ndarray, np.ndarray]:
        """Each slot's place among the user's coefficients, and the draws on the user's scale."""
        first = self._first_slope
        columns = self.problem.order[drawn.ids[:, first:] - 1]
        unit, centre, sd = (each[columns][:, None] for each in self._regression.scales)
        slopes = drawn.beta[..., first:] / sd
        shift = (slopes * centre).sum(2, keepdims=True) + self._regression.offset_level
        values = np.concatenate([drawn.beta[..., :first] - shift, slopes / unit], 2)
        return np.pad(first + columns, ((0, 0), (first, 0))), values


def inner_product_factor(
    Z: Float[Array, "columns n"], weights: Float[Array, " n"]
) -> Float[Array, "columns rows"]:
    """Rows with the weighted mean products of Z's, and no longer than need be."""
    factor = Z * (weights / weights.sum()) ** 0.5
    return linalg.r_factor(factor.T).T if len(Z) < len(weights) else factor


def tails(level: float) -> np.ndarray:
    return np.array([(1 - level) / 2, (1 + level) / 2])


def quantiles(values: np.ndarray, weight: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Of values that are in order."""
    ladder = weight.cumsum()
    return values[np.minimum(ladder.searchsorted(levels * ladder[-1]), values.size - 1)]


def row_caution(is_met: Bool[np.ndarray, " rows"], what: str) -> list[str]:
    if not is_met.any():
        return []
    return [
        f"In {is_met.sum()} of {is_met.size} rows (first at position {is_met.argmax()}), {what}"
    ]


def _certain_share(shares: Float[np.ndarray, " models"], count: int) -> float:
    """The τ at which Σ min(share/τ, 1) is `count`, for falling shares; or 0 if they are fewer."""
    if shares.size <= count:
        return 0.0
    from_here_on = shares[::-1].cumsum()[::-1][:count]
    return float((from_here_on / (count - np.arange(count))).min())


def _trimmed(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Values that are in order, with the outer part of each tail moved to where it starts."""
    return np.clip(values, *quantiles(values, weight, np.array([_TRIMMED, 1 - _TRIMMED])))
