"""The posterior of a logistic or Poisson model's coefficients, in one model or averaged.

It is a set of weighted draws, which is made once from the fit's seed. Models have their own
probabilities, and only the draws within each are random.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri

from pepjax.execution.batches import blocks
from pepjax.execution.runtime import computing
from pepjax.glm.family import FAMILIES
from pepjax.glm.rule import Drawn
from pepjax.numerics.streams import stream
from pepjax.problem.glm import GLMProblem
from pepjax.search.models import Weighted

_MOST_MODELS, _FEWEST_DRAWS = 2048, 8
_DRAWS, _FEWER_DRAWS, _MANY_ROWS = 2**15, 2**13, 5000
_POOL = 8
"""An independent draw is picked from so many weighted ones."""

_MOST_NUMBERS = 2**21
_TRIMMED = 5e-4
_HEAVY, _MOST_HEAVY = 1e-3, 32
"""So many models are tested for separation, if they have at least this probability."""
_FOR_RARE_TERMS = 0.25
"""This share of the draws is spread evenly over the terms, and not by the models' probabilities."""
_SLAB_POINTS, _SLAB_BLUR = 512, 0.25

_Rows = Float[np.ndarray, " rows"]


class Marginals(NamedTuple):
    """Of the intercept and each column, given that its term is in the model."""

    values: list[np.ndarray]
    """Sorted."""
    weights: list[np.ndarray]


class GLMCoefficients:
    """kept: the terms that the masks of `models`, and those for `sample`, are over."""

    def __init__(
        self,
        problem: GLMProblem,
        inclusion: Float[np.ndarray, " p"],
        kept: Bool[np.ndarray, " p"],
        models: Callable[[], Weighted],
    ) -> None:
        self._problem, self.kept, self.models = problem, kept, functools.cache(models)
        self.family = FAMILIES[problem.outcome.family]
        self._place = np.append(0, 1 + np.argsort(problem.order))
        fixed = np.ones(1 + problem.always)
        self.inclusion = np.append(fixed, problem.columns(inclusion))[self._place]

    @functools.cached_property
    def marginals(self) -> Marginals:
        parts = [[np.zeros((2, 0))] for _ in self._place]
        for drawn in self._draws:
            for columns, values, weight in zip(*self._in_units(drawn), drawn.weight, strict=True):
                for column, own in zip(columns, values.T, strict=True):
                    parts[column].append(np.stack([own, weight]))
        laws = [(both := np.hstack(each))[:, both[0].argsort()] for each in parts]
        values, weights = [each[0] for each in laws], [each[1] / each[1].sum() for each in laws]
        return Marginals(values, weights)

    def mass(self) -> Float[np.ndarray, " 1+columns"]:
        """The probability of not being 0."""
        return self.summary(0.5, False)[4:].sum(0)

    def summary(self, level: float, conditional: bool) -> Float[np.ndarray, "6 1+columns"]:
        """The rows mean, sd, lower, upper, positive and negative."""
        table = np.full((6, self._place.size), np.nan if conditional else 0.0)
        for j, (values, weight) in enumerate(zip(*self.marginals, strict=True)):
            if not values.size:
                continue
            counted = _trimmed(values, weight) if self.is_separated else values
            share, zero = 1.0 if conditional else self.inclusion[j], values.searchsorted(0)
            weight = np.insert(share * weight, zero, 1 - share)
            values, counted = np.insert(values, zero, 0), np.insert(counted, zero, 0)
            mean, unit = weight @ counted, abs(values).max() or 1.0  # a square might overflow
            table[:2, j] = mean, unit * np.sqrt(weight @ ((counted - mean) / unit) ** 2)
            table[2:4, j] = quantiles(values, weight, [(1 - level) / 2, (1 + level) / 2])
            table[4:, j] = weight[values > 0].sum(), weight[values < 0].sum()
        return table

    def mean(self) -> Float[np.ndarray, " 1+columns"]:
        return self.summary(0.5, False)[0]

    def slab(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        """The means and sds of normal laws that smooth a coefficient's, given that it is not 0."""
        values, weight = self.marginals.values[place], self.marginals.weights[place]
        if not (is_off := values != 0).any():
            return np.zeros(0), np.zeros(0)
        levels = (np.arange(_SLAB_POINTS) + 0.5) / _SLAB_POINTS
        points = quantiles(values[is_off], weight[is_off], levels)
        spread = np.ptp(np.quantile(points, [0.25, 0.75])) / (2 * ndtri(0.75))
        return points, np.full(_SLAB_POINTS, _SLAB_BLUR * spread)

    @functools.cached_property
    def is_separated(self) -> bool:
        """Whether one of the heaviest models is."""
        masks, weight = self.models()
        order = np.argsort(-weight)[:_MOST_HEAVY]
        heavy = self._whole(masks[:, order[weight[order] >= min(_HEAVY, weight.max())]])
        separates = self._problem.is_separated
        return separates(heavy.max(1)) and any(map(separates, heavy.T))

    @computing()
    def sample(
        self, masks: Bool[np.ndarray, "p draws"], random: np.random.Generator
    ) -> Float[np.ndarray, "draws 1+columns"]:
        """The coefficients, drawn given each of these models."""
        values = np.zeros((masks.shape[1], self._place.size))
        own, within = random.spawn(2)  # batches are made ahead of their turn
        for start in range(0, len(values), _DRAWS):
            distinct, which, counts = np.unique(
                masks[:, start : start + _DRAWS], axis=1, return_inverse=True, return_counts=True
            )
            rows = np.split(start + np.argsort(which.ravel(), kind="stable"), counts.cumsum())
            for drawn in self._drawn(distinct, np.maximum(_POOL * counts, 8 * _POOL), within):
                each = zip(drawn.places, *self._in_units(drawn), drawn.weight, strict=True)
                for model, columns, pool, weight in each:
                    # Picks spread evenly over the shuffled pool are seldom the same.
                    even = (own.permutation(counts[model]) + own.random()) / counts[model]
                    order = own.permutation(weight.size)
                    values[np.ix_(rows[model], columns)] = pool[
                        quantiles(order, weight[order], even)
                    ]
        return values

    @functools.cached_property
    def weight(self) -> Float[np.ndarray, " draws"]:
        """They add up to 1."""
        return np.concatenate([drawn.weight.ravel() for drawn in self._draws])

    def linear_predictors(
        self, X: np.ndarray, offset: _Rows
    ) -> Iterator[tuple[slice, Float[np.ndarray, "rows draws"]]]:
        """Blocks of rows, with their η in every draw."""
        for block in blocks(len(X), _MOST_NUMBERS // self.weight.size):
            Z = self._problem.standardised(X[block])
            parts = ((Z[each.ids].mT @ each.beta.mT).swapaxes(0, 1) for each in self._draws)
            eta = np.hstack([part.reshape(len(part), np.prod(part.shape[1:])) for part in parts])
            yield block, eta + (offset[block, None] - self._problem.offset_level)

    def fitted_coefficients(self) -> Float[np.ndarray, " columns+2"]:
        """The mean of the coefficients of `Observations.Z`."""
        mean = np.zeros(self._place.size + 1)
        for drawn in self._draws:
            np.add.at(mean, drawn.ids, np.einsum("md,mds->ms", drawn.weight, drawn.beta))
        return mean

    @functools.cached_property
    @computing()
    def _draws(self) -> list[Drawn]:
        """Of very many models, the light ones are sampled. Rare terms get more than their share."""
        (masks, weight), random = self.models(), stream(self._problem.seed, "coefficients")
        given = np.nan_to_num(1 / (masks @ weight), posinf=0) @ masks * weight
        effort = (1 - _FOR_RARE_TERMS) * weight + _FOR_RARE_TERMS * given / (given.sum() or 1.0)
        chance = np.ones(weight.size)
        if weight.size > _MOST_MODELS:
            chance = np.minimum(effort * _MOST_MODELS, 1.0)
        order = np.argsort(-effort, kind="stable")
        kept = order[np.diff(np.floor(chance[order].cumsum() + random.random()), prepend=0) > 0]
        weight, effort = (weight / chance)[kept], (effort / chance)[kept]
        total = _DRAWS if self._problem.design.y.size <= _MANY_ROWS else _FEWER_DRAWS
        counts = np.maximum(total * effort / effort.sum(), _FEWEST_DRAWS).astype(int)
        return [
            drawn._replace(weight=drawn.weight * (weight[drawn.places, None] / weight.sum()))
            for drawn in self._drawn(masks[:, kept], counts, random)
        ]

    def _drawn(
        self, masks: np.ndarray, counts: np.ndarray, random: np.random.Generator
    ) -> list[Drawn]:
        problem = self._problem
        with problem.explaining():
            return list(problem.rule().draws(problem.columns(self._whole(masks)), counts, random))

    def _whole(self, masks: Bool[np.ndarray, "kept models"]) -> Bool[np.ndarray, "p models"]:
        whole = np.zeros((self.kept.size, masks.shape[1]), bool)
        whole[self.kept] = masks
        return whole

    def _in_units(self, drawn: Drawn) -> tuple[np.ndarray, np.ndarray]:
        """Each slot's place among the user's coefficients, and the draws on the user's scale."""
        problem = self._problem
        columns = problem.order[drawn.ids[:, 1:] - 1]
        unit, mean, sd = problem.standardisation[:, columns][:, :, None]
        slopes = drawn.beta[..., 1:] / sd
        intercept = (
            drawn.beta[..., :1] - (slopes * mean).sum(2, keepdims=True) - problem.offset_level
        )
        return np.pad(1 + columns, ((0, 0), (1, 0))), np.concatenate([intercept, slopes / unit], 2)


def _trimmed(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Values that are in order, with the outer 0.05% of each tail moved to where it starts."""
    return np.clip(values, *quantiles(values, weight, [_TRIMMED, 1 - _TRIMMED]))


def quantiles(
    values: np.ndarray, weight: np.ndarray, levels: np.ndarray | list[float]
) -> np.ndarray:
    """Of values that are in order."""
    ladder = weight.cumsum()
    return values[np.minimum(ladder.searchsorted(np.multiply(levels, ladder[-1])), values.size - 1)]
