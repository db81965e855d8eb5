"""The posterior of the coefficients and σ², in one model or averaged, in the user's units."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import gammaincinv

from pepjax.execution.backend import add_at
from pepjax.execution.runtime import computing
from pepjax.posterior import batches
from pepjax.posterior.intervals import mixture_quantile, spiked_quantile
from pepjax.posterior.models import Weighted
from pepjax.problem.problem import Problem
from pepjax.within.base import by_column

_COMPONENTS = 4096
_MOST_NUMBERS = 2**21

MeanAndCovariance = tuple[Float[np.ndarray, " d"], Float[np.ndarray, "d d"]]


class Normals(NamedTuple):
    """Equally likely normal laws of θ, by slot, each with its σ."""

    columns: np.ndarray
    """Each entry's place in θ. One past the end stands for none."""
    mean: Float[np.ndarray, "components entries"]
    root: Float[np.ndarray, "components entries entries"]
    sigma: Float[np.ndarray, " components"]

    def along(self, rows: Float[np.ndarray, "rows d"]) -> tuple[np.ndarray, np.ndarray]:
        """The means and variances of rows·θ, by row and component."""
        taken = np.pad(rows, ((0, 0), (0, 1))).T[self.columns]
        spread = self.root.mT @ taken
        return (self.mean[:, None] @ taken)[:, 0].T, np.einsum("cer,cer->rc", spread, spread)


class Coefficients:
    """One posterior. Each part is computed when it is first needed, and kept.

    Means and variances are sums over the models. Intervals come from a mixture of normal laws,
    which are spread evenly over the models, the ridge and σ².
    """

    def __init__(
        self,
        problem: Problem,
        inclusion: Float[np.ndarray, " p"],
        models: Callable[[], Weighted],
        exact: Callable[[], MeanAndCovariance | None] = lambda: None,
    ) -> None:
        self._problem, self._exact = problem, exact
        self.models = functools.cache(models)
        self._scale = float(problem.statistics.reference.scale)
        place = np.append(0, 1 + np.argsort(problem.order))
        change, unit = problem.statistics.units.coefficients()
        self._change, self._unit = np.asarray(change)[place], self._scale / np.asarray(unit)[place]
        self.inclusion = np.append(np.ones(1 + problem.always), problem.columns(inclusion))[place]
        """Of the intercept and each column."""

    @functools.cached_property
    def moments(self) -> MeanAndCovariance:
        """Of θ, the coefficients of `Units`."""
        return self._exact() or _listed_moments(self._problem, self.models())

    def mean(self) -> Float[np.ndarray, " 1+columns"]:
        return self._unit * (self._change @ self.moments[0])

    def sd(self) -> Float[np.ndarray, " 1+columns"]:
        variance = ((self._change @ self.moments[1]) * self._change).sum(1)
        return self._unit * np.sqrt(np.maximum(variance, 0))

    def interval(self, level: float) -> list[Float[np.ndarray, " 1+columns"]]:
        """The equal-tailed interval of each coefficient, with its mass at zero."""
        mean, sd = self._marginals
        tails = (1 - level) / 2, (1 + level) / 2
        return [self._unit * spiked_quantile(mean, sd, self.inclusion, tail) for tail in tails]

    def slab(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        """The means and sds of the normal laws of one coefficient, given that it is in."""
        mean, sd = (self._unit[place] * each[place] for each in self._marginals)
        return mean[sd > 0], sd[sd > 0]

    def predict(self, X: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, " rows"]:
        blocks = self._blocks(X, _MOST_NUMBERS // X.shape[1])
        return self._scale * np.concatenate([rows @ self.moments[0] for _, rows in blocks])

    @computing()
    def predict_interval(
        self, X: Float[np.ndarray, "rows columns"], noise: Float[np.ndarray, " rows"], level: float
    ) -> Float[np.ndarray, "2 rows"]:
        """The interval of each row's mean plus noise of variance σ²·noise."""
        normals, bounds = self._normals, np.empty((2, len(X)))
        for block, rows in self._blocks(X, _MOST_NUMBERS // normals.mean.size):
            mean, variance = normals.along(rows)
            mean += (rows @ self.moments[0] - mean.mean(1))[:, None]  # the exact mean is known
            sd = np.sqrt(variance + noise[block, None] * normals.sigma**2)
            weight = np.full(mean.shape, 1 / _COMPONENTS)
            for bound, tail in zip(bounds, ((1 - level) / 2, (1 + level) / 2), strict=True):
                bound[block] = mixture_quantile(mean, sd, weight, np.full(len(rows), tail))
        return self._scale * bounds

    @computing()
    def sample(
        self, masks: Bool[np.ndarray, "p draws"], random: np.random.Generator
    ) -> Float[np.ndarray, "draws 2+columns"]:
        """The coefficients and σ², drawn independently, given each of these models."""
        problem, count = self._problem, masks.shape[1]
        values = np.empty((count, len(self._change) + 1))
        own, within = random.spawn(2)  # batches are made ahead of their turn
        for places, columns, law in batches.components(
            problem, masks, own.random((count,)), within
        ):
            theta, variance = law.draw(own)
            theta = by_column(columns, theta, problem.statistics.p)
            values[places, :-1] = self._unit * (theta @ self._change.T)
            values[places, -1] = (self._scale * np.sqrt(variance)) ** 2
        return values

    def _blocks(self, X: np.ndarray, step: int) -> Iterator[tuple[slice, np.ndarray]]:
        units, order, step = self._problem.statistics.units, self._problem.order, max(step, 1)
        blocks = (slice(start, start + step) for start in range(0, max(len(X), 1), step))
        return ((block, np.asarray(units.rows(X[block][:, order]))) for block in blocks)

    @functools.cached_property
    @computing()
    def _marginals(self) -> tuple[np.ndarray, np.ndarray]:
        step = max(_MOST_NUMBERS // self._normals.mean.size, 1)
        blocks = np.split(self._change, range(step, len(self._change), step))
        mean, variance = map(np.concatenate, zip(*map(self._normals.along, blocks), strict=True))
        return mean, np.sqrt(variance)

    @functools.cached_property
    @computing()
    def _normals(self) -> Normals:
        # A lattice: each of the three uniforms is evenly spread, and so are their pairs.
        steps = np.arange(_COMPONENTS) * np.array([[1], [1487], [1779]])
        model, ridge, noise = (steps % _COMPONENTS + 0.5) / _COMPONENTS
        random = np.random.default_rng([self._problem.seed, 2])
        problem, masks = self._problem, self.models().pick(model)
        d0, p = problem.always + 1, problem.statistics.p
        width = d0 + problem.columns(masks).sum(0).max()
        places, mean = np.full((_COMPONENTS, width), d0 + p), np.zeros((_COMPONENTS, width))
        root, sigma = np.zeros((_COMPONENTS, width, width)), np.empty(_COMPONENTS)
        for which, columns, law in batches.components(problem, masks, ridge, random):
            d = law.mean.shape[1]
            sigma[which] = np.sqrt(law.scale / gammaincinv(law.shape, noise[which]))
            places[which, :d], mean[which, :d] = _places(columns, d0), law.mean
            root[which, :d, :d] = law.root * sigma[which, None, None]
        return Normals(places, mean, root, sigma)


def _places(columns: np.ndarray, d0: int) -> np.ndarray:
    """Each entry's place in θ."""
    return np.hstack([np.broadcast_to(np.arange(d0), (len(columns), d0)), d0 + columns])


@computing()
def _listed_moments(problem: Problem, models: Weighted) -> MeanAndCovariance:
    """Sums are taken about the heaviest model's mean, so that a small variance keeps its digits."""
    d0, p, (masks, weights) = problem.always + 1, problem.statistics.p, models.that_matter()
    ((_, columns, found),) = batches.moments(problem, masks[:, weights.argmax(), None])
    centre = np.asarray(by_column(columns, found.mean, p))[0]
    first, second = np.zeros(d0 + p), np.zeros((d0 + p, d0 + p))
    each = batches.moments(problem, masks, weights) if weights.size > 1 else [(0, columns, found)]
    for which, columns, found in each:
        weight, places = np.atleast_1d(weights[which]), _places(columns, d0)
        gaps = by_column(columns, found.mean, p) - centre
        first += weight @ gaps
        second += gaps.T * weight @ gaps
        cells = places[:, :, None], places[:, None]
        second += add_at(second.shape, cells, weight[:, None, None] * found.covariance)
    return centre + first, second - np.outer(first, first)
