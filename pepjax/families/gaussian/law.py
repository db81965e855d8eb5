"""The posterior of the coefficients and σ², in one model or averaged, in the user's units."""

import functools
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import gammaincinv

from pepjax.data.new_data import NewData
from pepjax.execution.batches import blocks, pieces
from pepjax.execution.memory import BUDGET, NUMBER, how_many
from pepjax.execution.runtime import computing
from pepjax.families.gaussian import batches
from pepjax.families.gaussian.intervals import NormalMixtures, mixture_quantile
from pepjax.families.gaussian.normals import Normals, RowMeans
from pepjax.numerics.streams import stream
from pepjax.problem.problem import Problem
from pepjax.progress import ProgressBar
from pepjax.search.models import ModelSample
from pepjax.within.base import by_column

_COMPONENTS = 4096
"""The normal laws that stand for a posterior in its intervals. Their probabilities then err by
about the inverse of this, since they come from a lattice."""
_FEWEST_COMPONENTS = 256
"""A law of k entries takes k² numbers and about k³ operations. Models of over 90 columns get as
many as fit in memory, and at least these, which are made again for each use if they do not fit."""

MeanAndCovariance = tuple[Float[np.ndarray, " d"], Float[np.ndarray, "d d"]]
_Moments = tuple[Float[np.ndarray, " d"], Float[np.ndarray, " d"]]
"""The mean of θ; and the variances of `Units.head` times θ, and then of θ's slopes."""


class CoefficientLaw:
    """One posterior. Each part is computed when it is first needed, and kept.

    Means and variances are sums over the models. Intervals come from a mixture of normal laws,
    which are spread evenly over the models, the ridge and σ².

    On wide data it works within the few terms that its models hold: `problem`, `models`,
    `marginals` and θ are over those. The methods that say so answer for all columns.

    kept: those terms.
    """

    def __init__(
        self,
        problem: Problem,
        inclusion: Float[np.ndarray, " p"],
        kept: Bool[np.ndarray, " p"],
        models: Callable[[], ModelSample],
        exact: Callable[[], MeanAndCovariance | None] = lambda: None,
    ) -> None:
        self.kept = kept
        self.problem = problem.within(kept)
        self._exact = functools.cache(exact)
        self.models = functools.cache(models)
        self.rows = np.append(0, 1 + np.sort(self.problem.order))
        """The places of its coefficients among all."""
        self.inclusion = problem.by_coefficient(problem.by_column(inclusion), 1.0)
        """Of the intercept and all columns."""
        units = self.problem.statistics.units
        self._scale = float(problem.statistics.reference.scale)
        self._place = np.append(0, 1 + np.argsort(self.problem.order))
        self._head = np.asarray(units.head())
        self._length = np.asarray(units.length)
        self._unit = (self._scale / np.append(1.0, units.unit))[self._place]
        self.slope_units = self._scale / np.asarray(units.unit)[problem.always :] / self._length
        """Takes the slopes in θ to the user's."""
        self._kept_normals: list[Normals] = []

    @functools.cached_property
    def moments(self) -> _Moments:
        if (exact := self._exact()) is None:
            return _listed_moments(self.problem, self.models(), self._head)
        mean, covariance = exact
        head = self._head
        return mean, np.append((head @ covariance * head).sum(1), np.diag(covariance)[len(head) :])

    def mean(self) -> Float[np.ndarray, " 1+columns"]:
        """For all columns."""
        return self.users(self.moments[0])

    def sd(self) -> Float[np.ndarray, " 1+columns"]:
        """For all columns."""
        return self.spread(self._unit * self._arranged(np.sqrt(np.maximum(self.moments[1], 0))))

    def summary(self, level: float) -> Float[np.ndarray, "6 1+columns"]:
        """The mean, the sd and `NormalMixtures.summary`, for all columns."""
        table = self.spread(self.marginals.summary(level))
        table[2:, ~np.isin(np.arange(self.inclusion.size), self.rows)] = (
            np.delete(self.inclusion, self.rows) / 2
        )
        return np.vstack([self.mean(), self.sd(), table])

    def users(self, theta: Float[np.ndarray, "*many d"]) -> Float[np.ndarray, "*many 1+columns"]:
        """θ as the coefficients of all the user's columns."""
        values = np.concatenate([theta @ self._head.T, theta[..., len(self._head) :]], -1)
        return self.spread(self._unit * self._arranged(values))

    def spread(self, values: np.ndarray, fill: float | np.ndarray = 0.0) -> np.ndarray:
        """Values for its own coefficients, among `fill` for all the others."""
        whole = np.full((*values.shape[:-1], self.inclusion.size), fill)
        whole[..., self.rows] = values
        return whole

    def absence(self) -> Float[np.ndarray, " rows"]:
        """1 − inclusion, among the models that `moments` sums over."""
        if self._exact():
            return 1 - self.inclusion[self.rows]
        sample = self.models().that_matter()
        masks = sample.masks
        weight = sample.weight
        absent = self.problem.by_column(np.einsum("pm,m->p", ~masks, weight))
        return self.problem.by_coefficient(absent, 0.0)[self.rows]

    @functools.cached_property
    @computing()
    def marginals(self) -> NormalMixtures:
        d0, d = self._head.shape
        mean, variance = np.zeros((2, self._component_models.shape[1], d + 1))
        held = np.zeros(d + 1, int)
        for normals in self._normals():
            at = normals.places[:, None], normals.columns
            mean[at] = normals.mean
            variance[at] = np.einsum("cer,cer->ce", normals.root, normals.root)
            at_head = normals.places, slice(d0)
            mean[at_head], variance[at_head] = (each.T for each in normals.along(self._head))
            held += np.bincount(normals.columns.ravel(), minlength=d + 1)
        mean, sd = (self._arranged(each[:, :d]).T for each in (mean, np.sqrt(variance)))
        # Under `LocalEB` a slope may be exactly 0 in a model that holds it.
        held = held[self._place]
        share = np.where(held > 0, (sd > 0).sum(1) / np.maximum(held, 1), 1.0)
        share *= self.problem.by_coefficient(self.problem.unaliased(self.models), 1.0)[self.rows]
        return NormalMixtures(mean, sd, self.inclusion[self.rows] * share, self._unit)

    def mass(self) -> Float[np.ndarray, " 1+columns"]:
        """The probability of not being 0, for all columns."""
        return self.spread(self.marginals.mass, self.inclusion)

    def slab(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """The means and sds of the normal laws of any coefficient, given that it is not 0."""
        own = self.rows == row
        laws = self.marginals
        mean, sd = (self._unit[own, None] * each[own] for each in (laws.mean, laws.sd))
        return mean[sd > 0], sd[sd > 0]

    def predict(
        self, X: Float[np.ndarray, "rows columns"], theta: np.ndarray | None = None
    ) -> Float[np.ndarray, "rows *many"]:
        """At the mean of θ, or at each column of `theta`."""
        theta = self.moments[0] if theta is None else theta
        parts = self._blocks(X, how_many(NUMBER * len(theta)))
        return self._scale * np.concatenate([rows @ theta for _, rows in parts])

    @computing()
    def predict_interval(
        self,
        new: NewData,
        means: RowMeans,
        centre: Float[np.ndarray, " rows"],
        noise: Float[np.ndarray, " rows"],
        level: float,
    ) -> Float[np.ndarray, "2 rows"]:
        """The interval of each row's mean plus noise of variance σ²·noise.

        centre: the exact posterior mean, on which the mixture is centred.
        """
        count = self._component_models.shape[1]
        bounds = np.empty((2, centre.size))
        for rows in pieces(np.arange(centre.size), how_many(NUMBER * max(count, self.rows.size))):
            some = new.take(rows)
            mean, variance = np.empty((2, rows.size, count))
            for normals in self._normals():
                mean[:, normals.places], of_mean = means(normals, some)
                variance[:, normals.places] = of_mean + noise[rows, None] * normals.sigma**2
            mean += (centre[rows] / self._scale - mean.mean(1))[:, None]
            sd = np.sqrt(variance)
            weight = np.full(mean.shape, 1 / count)
            for bound, tail in zip(bounds, ((1 - level) / 2, (1 + level) / 2), strict=True):
                bound[rows] = mixture_quantile(mean, sd, weight, np.full(rows.size, tail))
        return self._scale * bounds

    @computing()
    def sample(
        self, masks: Bool[np.ndarray, "p draws"], random: np.random.Generator
    ) -> Float[np.ndarray, "draws values"]:
        """The coefficients of all columns, σ² and any intraclass correlation, given each model."""
        problem = self.problem
        count = masks.shape[1]
        end = self.inclusion.size
        values = np.empty((count, end + len(problem.regression.parameters)))
        own, within = random.spawn(2)  # batches are made ahead of their turn
        for places, columns, law in batches.components(
            problem, masks, own.random((count,)), within
        ):
            theta, variance = law.draw(own)
            theta = by_column(columns, theta, problem.statistics.p)
            values[places, :end] = self.users(np.asarray(theta))
            values[places, end] = (self._scale * np.sqrt(variance)) ** 2
            if law.ratio is not None:
                values[places, -1] = law.ratio / (1 + law.ratio)
        return values

    def _blocks(self, X: np.ndarray, step: int) -> Iterator[tuple[slice, np.ndarray]]:
        units = self.problem.statistics.units
        order = self.problem.order
        return (
            (block, np.asarray(units.rows(X[block][:, order]))) for block in blocks(len(X), step)
        )

    def _arranged(self, values: np.ndarray) -> np.ndarray:
        """From θ's order, with the head already applied, to the user's."""
        return (values / np.append(np.ones(len(self._head)), self._length))[..., self._place]

    @functools.cached_property
    def _component_models(self) -> Bool[np.ndarray, "p components"]:
        """The model of each normal law."""
        count = _COMPONENTS
        while True:
            masks = self.models().pick(lattice(count)[0])
            if count == _FEWEST_COMPONENTS or self._roots_fit(masks):
                return masks
            count //= 2

    def _roots_fit(self, masks: Bool[np.ndarray, "p components"]) -> bool:
        entries = len(self._head) + self.problem.columns(masks).sum(0)
        return bool(NUMBER * (entries @ entries) <= BUDGET)

    def _normals(self) -> Iterable[Normals]:
        """The same laws each time."""
        if not self._roots_fit(self._component_models):
            return self._made_normals()
        self._kept_normals = self._kept_normals or list(self._made_normals())
        return self._kept_normals

    def _made_normals(self) -> Iterator[Normals]:
        masks = self._component_models
        count = masks.shape[1]
        _, ridge, noise = lattice(count)
        random = stream(self.problem.seed, "coefficients")
        done = 0
        with closing(ProgressBar(None)) as bar:
            for batch in batches.components(self.problem, masks, ridge, random):
                which, _, law = batch
                sigma = np.sqrt(law.scale / gammaincinv(law.shape, noise[which]))
                root = law.root * sigma[:, None, None]
                yield batch.unit_normals()._replace(root=root, sigma=sigma)
                done += which.size
                bar(done, count, "models")


def lattice(count: int) -> Float[np.ndarray, "3 count"]:
    """Three uniforms, for a power of two. Each is evenly spread, and so are their pairs."""
    steps = np.arange(count) * (np.array([[0], [1487], [1779]]) * count // 4096 | 1)
    return (steps % count + 0.5) / count


@computing()
def _listed_moments(problem: Problem, models: ModelSample, head: np.ndarray) -> _Moments:
    """Sums are taken about the heaviest model's mean, so that a small variance keeps its digits."""
    d0 = problem.always + 1
    p = problem.statistics.p
    sample = models.that_matter()
    masks = sample.masks
    weights = sample.weight
    ((_, columns, found),) = batches.moments(problem, masks[:, weights.argmax(), None])
    centre = np.asarray(by_column(columns, found.mean, p))[0]
    first = np.zeros(d0 + p)
    second = np.zeros(d0 + p)
    padded = np.pad(head, ((0, 0), (0, 1)))
    each = batches.moments(problem, masks, weights) if weights.size > 1 else [(0, columns, found)]
    done = 0
    with closing(ProgressBar(None)) as bar:
        for which, columns, found in each:
            weight = np.atleast_1d(weights[which])
            rows = padded.T[batches.places_in_theta(columns, d0)]
            gaps = by_column(columns, found.mean, p) - centre
            first += weight @ gaps
            squares = by_column(columns, np.linalg.diagonal(found.covariance), p) + gaps**2
            squares[:, :d0] = (found.covariance @ rows * rows).sum(1) + (gaps @ head.T) ** 2
            second += weight @ squares
            done += weight.size
            bar(done, weights.size, "models")
    return centre + first, second - np.append(head @ first, first[d0:]) ** 2
