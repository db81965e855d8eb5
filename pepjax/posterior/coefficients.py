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
from pepjax.posterior.intervals import Marginals, mixture_quantile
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
        self._problem, self._exact = problem, functools.cache(exact)
        self.models = functools.cache(models)
        self._scale = float(problem.statistics.reference.scale)
        self._place = place = np.append(0, 1 + np.argsort(problem.order))
        change, unit = problem.statistics.units.coefficients()
        self._change, self._unit = np.asarray(change)[place], self._scale / np.asarray(unit)[place]
        self.inclusion = self._by_column(inclusion, 1.0)
        """Of the intercept and each column."""
        self.slope_units = (np.diag(change) * self._scale / unit)[1 + problem.always :]
        """Takes the slopes in θ to the user's."""

    @functools.cached_property
    def moments(self) -> MeanAndCovariance:
        """Of θ, the coefficients of `Units`."""
        return self._exact() or _listed_moments(self._problem, self.models())

    def mean(self) -> Float[np.ndarray, " 1+columns"]:
        return self._unit * (self._change @ self.moments[0])

    def sd(self) -> Float[np.ndarray, " 1+columns"]:
        variance = ((self._change @ self.moments[1]) * self._change).sum(1)
        return self._unit * np.sqrt(np.maximum(variance, 0))

    def absence(self) -> Float[np.ndarray, " 1+columns"]:
        """1 − inclusion, among the models that `moments` sums over."""
        if self._exact():
            return 1 - self.inclusion
        masks, weight = self.models().that_matter()
        return self._by_column(~masks @ weight, 0.0)

    @functools.cached_property
    @computing()
    def marginals(self) -> Marginals:
        """Of the intercept and each column."""
        normals = self._normals
        step = max(_MOST_NUMBERS // normals.mean.size, 1)
        blocks = np.split(self._change, range(step, len(self._change), step))
        mean, variance = map(np.concatenate, zip(*map(normals.along, blocks), strict=True))
        # Under `LocalEB` a slope may be exactly 0 in a model that holds it.
        held = np.bincount(normals.columns.ravel(), minlength=self._place.size)[self._place]
        share = np.where(held > 0, (variance > 0).sum(1) / np.maximum(held, 1), 1.0)
        return Marginals(mean, np.sqrt(variance), self.inclusion * share, self._unit)

    def slab(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        """The means and sds of the normal laws of one coefficient, given that it is not 0."""
        mean, sd = (
            self._unit[place] * each[place] for each in (self.marginals.mean, self.marginals.sd)
        )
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

    def _by_column(self, by_term: np.ndarray, always: float) -> Float[np.ndarray, " 1+columns"]:
        fixed = np.full(1 + self._problem.always, always)
        return np.append(fixed, self._problem.columns(by_term))[self._place]

    @functools.cached_property
    @computing()
    def _normals(self) -> Normals:
        model, ridge, noise = lattice(_COMPONENTS)
        random = np.random.default_rng([self._problem.seed, 2])
        problem, masks = self._problem, self.models().pick(model)
        d0, p = problem.always + 1, problem.statistics.p
        width = d0 + problem.columns(masks).sum(0).max()
        places, mean = np.full((_COMPONENTS, width), d0 + p), np.zeros((_COMPONENTS, width))
        root, sigma = np.zeros((_COMPONENTS, width, width)), np.empty(_COMPONENTS)
        for which, columns, law in batches.components(problem, masks, ridge, random):
            d = law.mean.shape[1]
            sigma[which] = np.sqrt(law.scale / gammaincinv(law.shape, noise[which]))
            places[which, :d], mean[which, :d] = batches.places_in_theta(columns, d0), law.mean
            root[which, :d, :d] = law.root * sigma[which, None, None]
        return Normals(places, mean, root, sigma)


def lattice(count: int) -> Float[np.ndarray, "3 count"]:
    """Three uniforms, for a power of two. Each is evenly spread, and so are their pairs."""
    steps = np.arange(count) * (np.array([[0], [1487], [1779]]) * count // 4096 | 1)
    return (steps % count + 0.5) / count


@computing()
def _listed_moments(problem: Problem, models: Weighted) -> MeanAndCovariance:
    """Sums are taken about the heaviest model's mean, so that a small variance keeps its digits."""
    d0, p, (masks, weights) = problem.always + 1, problem.statistics.p, models.that_matter()
    ((_, columns, found),) = batches.moments(problem, masks[:, weights.argmax(), None])
    centre = np.asarray(by_column(columns, found.mean, p))[0]
    first, second = np.zeros(d0 + p), np.zeros((d0 + p, d0 + p))
    each = batches.moments(problem, masks, weights) if weights.size > 1 else [(0, columns, found)]
    for which, columns, found in each:
        weight, places = np.atleast_1d(weights[which]), batches.places_in_theta(columns, d0)
        gaps = by_column(columns, found.mean, p) - centre
        first += weight @ gaps
        second += gaps.T * weight @ gaps
        cells = places[:, :, None], places[:, None]
        second += add_at(second.shape, cells, weight[:, None, None] * found.covariance)
    return centre + first, second - np.outer(first, first)
