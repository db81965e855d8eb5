"""The posterior within each model: a mixture of conjugate laws, over the ridge ε and over τ.

Given τ, let R be the triangular factor of the whitened [Z₀, X], and (a, c) the coordinates of y
along its axes. With s = 1/(1 + ε), and D = diag(1, …, 1, s, …, s) for the two parts,

    θ | σ² ~ N( R⁻¹·(a, s·c), σ²·R⁻¹·D·R⁻ᵀ ),    σ² ~ IG( freedom/2, S₀·S(ε)/2 ).
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pepjax.execution import costs, memory
from pepjax.execution.backend import Array, Scalar, once_each, scan, xp
from pepjax.execution.batches import map_batches
from pepjax.execution.costs import Cost
from pepjax.families.clustered.grid import MOST_CANCELLATION, RatioGrid
from pepjax.families.clustered.rule import ClusterRule
from pepjax.integration.mixture import AdaptiveRule, MixtureRule
from pepjax.integration.scorer import Summary
from pepjax.numerics import linalg
from pepjax.numerics.arrays import diagonal_matrix
from pepjax.numerics.spectrum import Columns, triangle
from pepjax.numerics.statistics import Statistics
from pepjax.within.base import Conjugate, Moments, Posterior

_DRAWING_DENSITY = 4
"""τ is drawn evenly within the cells of a grid of so many times the nodes. They are then under a
fifth of its sd wide, which adds under 0.3% to that sd."""

_SURE_EFFORT = 3
"""Of the integral over the ridge. Its 513 nodes follow even the plateau of a nearly exact fit."""


class _Whitened(NamedTuple):
    """Models that are fitted at one τ each."""

    inverse: Float[Array, "*models d d"]
    """R⁻¹, with zeros for the empty slots."""
    along: Float[Array, "*models d"]
    """(a, c)."""
    total: Float[Array, "*models"]
    """S₀."""
    rss: Float[Array, "*models"]
    """As a share of S₀."""

    @classmethod
    def of(cls, upper: Float[Array, "models d+1 d+1"], is_used: Array, d0: int) -> "_Whitened":
        inverse = linalg.invert_upper(upper[:, :-1, :-1]) * is_used[:, None]
        total = (upper[:, d0:, -1] ** 2).sum(1)
        return cls(inverse, upper[:, :-1, -1], total, upper[:, -1, -1] ** 2 / total)


class PointMoments(NamedTuple):
    """Given x at each of the grid's points, with the weights by which to average them."""

    weight: Float[Array, "points models"]
    mean: Float[Array, "points models d"]
    covariance: Float[Array, "points models d d"]
    error: Float[Array, " models"]


class ClusterPosterior(Posterior):
    """θ is that of `statistics`, at every τ."""

    rule: ClusterRule
    ridge_rule: MixtureRule
    grid: RatioGrid
    """For moments. At first it is the rule's."""
    triangles: Float[Array, "points side d0+p+1"]
    cells: RatioGrid
    """For drawing τ."""

    @classmethod
    def of(
        cls, statistics: Statistics, rule: ClusterRule, ridge_rule: MixtureRule
    ) -> "ClusterPosterior":
        grid = rule.grid
        ends = float(grid.lower), float(grid.upper)
        cells = RatioGrid.between(rule.sums, *ends, grid.points.size, _DRAWING_DENSITY)
        return cls(statistics, rule, ridge_rule, grid, rule.sums.triangles(grid.points), cells)

    def shape(self, size: Scalar) -> Scalar:
        return self.ridge_rule.mixture.variance_shape(size)

    @property
    def batch(self) -> int:
        return 128

    @property
    def moments_cost(self) -> Cost:
        return (costs.MOMENTS + self.ridge_rule.cost) * len(self.triangles)

    @property
    def component_cost(self) -> Cost:
        return costs.COMPONENT * (1 + len(self.triangles))

    def finer(self) -> "ClusterPosterior | None":
        """What fails most often comes first: the ridge, the interpolation, the interval."""
        if self._ridge_effort < _SURE_EFFORT:
            return dataclasses.replace(self, ridge_rule=self._own_nodes(_SURE_EFFORT))
        if self.grid.points is not self.grid.nodes:
            return self._without_interpolation()
        rule = self.rule.finer()
        if rule is None:
            return None
        return self.of(self.statistics, rule, self.ridge_rule)._without_interpolation()

    def _without_interpolation(self) -> "ClusterPosterior":
        grid = self.grid.without_interpolation()
        return dataclasses.replace(self, grid=grid, triangles=self.rule.sums.triangles(grid.points))

    def noise(self, random: Any, models: int, largest: int) -> Float[np.ndarray, " models"]:
        """The uniforms of the ridge. `uniform` goes to τ, which matters more."""
        return random.random(models)

    def moments(self, columns: Columns) -> Moments:
        weight, means, covariances, error = self.point_moments(columns)
        mean = (weight[..., None] * means).sum(0)
        gap = means - mean
        spread = covariances + gap[..., None] * gap[..., None, :]
        return Moments(mean, (weight[..., None, None] * spread).sum(0), error)

    def point_moments(self, columns: Columns) -> PointMoments:
        entries = self._entries(columns)
        size = self._size(columns)
        d0 = self.rule.sums.d0

        def at_point(_: None, factor: Array) -> tuple[None, tuple[Array, ...]]:
            fit = _Whitened.of(triangle(factor, entries, self._end), entries < self._end, d0)
            models = Summary(size, fit.rss)
            weights = self.ridge_rule.weights(models)
            noise = fit.total * self.ridge_rule.mean_variance(models, weights)
            s = 1 / (1 + weights.ridge[:, None])
            mean_s = weights.mean(s)
            variances = self._by_part(weights.mean(noise), weights.mean(noise * s), entries)
            slopes = fit.inverse[..., d0:] @ fit.along[:, d0:, None]
            covariance = (fit.inverse * variances[:, None]) @ fit.inverse.mT
            covariance += weights.mean((s - mean_s) ** 2)[:, None, None] * slopes * slopes.mT
            error = xp.where(size > 0, weights.error, 0.0)
            return None, (fit.rss, self._mean(fit, mean_s), covariance, error)

        _, (rss, means, covariances, errors) = scan(at_point, None, self.triangles)
        log_bf, error = self._log_bayes_factors(self.grid, size, rss)
        weight = self.grid.point_weights(log_bf)
        terms = weight[..., None] * xp.linalg.diagonal(covariances)
        cancels = (xp.abs(terms).sum(0) > MOST_CANCELLATION * terms.sum(0)).any(1)
        error = xp.where(cancels, np.inf, xp.maximum(error, errors.max(0)))
        return PointMoments(weight, means, covariances, error)

    def place_probabilities(
        self, columns: Columns
    ) -> tuple[Float[Array, "models cells"], Float[Array, " models"]]:
        """Each model's posterior of x, on the nodes of `cells`; and its error."""
        p = self.statistics.p

        def at_point(_: None, factor: Array) -> tuple[None, Array]:
            return None, triangle(factor, columns, p)[:, -1, -1] ** 2

        _, rss = scan(at_point, None, self.rule.factors)
        log_bf, error = self._log_bayes_factors(self.rule.grid, self._size(columns), rss)
        return self.cells.posterior(log_bf).T, error

    def place_at(
        self, probability: Float[Array, "models cells"], level: Float[Array, " models"]
    ) -> Float[Array, " models"]:
        """The quantiles of x, with each node's probability spread evenly over its cell."""
        cells = self.cells
        middles = (cells.nodes[1:] + cells.nodes[:-1]) / 2
        edges = xp.concatenate([xp.reshape(cells.lower, 1), middles, xp.reshape(cells.upper, 1)])
        below = xp.cumsum(probability, 1) - probability
        cell = (below[:, 1:] < level[:, None]).sum(1)
        model = xp.arange(len(level))
        share = xp.clip((level - below[model, cell]) / probability[model, cell], 0, 1)
        return edges[cell] + share * (edges[cell + 1] - edges[cell])

    def components(
        self, columns: Columns, uniform: Float[Array, " models"], noise: Any
    ) -> Conjugate:
        probability, error = once_each(self.place_probabilities, columns)
        place = self.place_at(probability, uniform)
        entries = self._entries(columns)
        fit = self._fitted_at(entries, place)
        size = self._size(columns)
        models = Summary(size, fit.rss)

        # Shared nodes can have negative weights, so a ridge is drawn from the model's own.
        weights = self._own_nodes(max(self._ridge_effort, 1)).weights(models)
        ladder = xp.cumsum(weights.weight[:, 0], 0)
        rung = (ladder < noise * ladder[-1]).sum(0)
        ridge = weights.ridge[rung, xp.arange(len(columns))]
        s = 1 / (1 + ridge)
        return Conjugate(
            mean=self._mean(fit, s),
            root=fit.inverse * xp.sqrt(self._by_part(xp.ones_like(s), s, entries))[:, None],
            shape=xp.asarray(self.shape(size.astype(float))),
            scale=fit.total * (fit.rss + ridge) * s / 2,
            error=xp.maximum(error, weights.error),
            ratio=self.rule.sums.ratio(place),
        )

    @property
    def _ridge_effort(self) -> int:
        return self.ridge_rule.effort if isinstance(self.ridge_rule, AdaptiveRule) else 0

    def _own_nodes(self, effort: int) -> MixtureRule:
        return AdaptiveRule(self.ridge_rule.mixture, self.ridge_rule.path, effort)

    def _fitted_at(self, entries: Columns, place: Float[Array, " models"]) -> _Whitened:
        sums = self.rule.sums
        padded = xp.concatenate([sums.rows[:, :-1], xp.zeros((len(sums.rows), 1))], 1).T

        def upper(batch: tuple[Array, Array]) -> Array:
            taken, place = batch[0].T, batch[1]
            y = xp.broadcast_to(sums.rows[:, -1:], (len(taken), len(sums.rows), 1))
            table = sums.whitening(place) * xp.concatenate([padded[taken].mT, y], 2)
            is_empty = xp.pad(taken == self._end, ((0, 0), (0, 1)))
            return linalg.r_factor(xp.concatenate([table, diagonal_matrix(is_empty)], 1)).T

        bytes_each = memory.NUMBER * len(sums.rows) * (entries.shape[1] + 1)
        found = map_batches(upper, (entries.T, place), bytes_each=bytes_each).T
        return _Whitened.of(found, entries < self._end, sums.d0)

    def _log_bayes_factors(self, grid: RatioGrid, size: Array, rss: Array) -> tuple[Array, Array]:
        """At the points; and the error of their integral."""
        value, error = self.rule.at_points(size, rss)
        return value, xp.maximum(grid.integral(value).error, error.max(0))

    def _mean(self, fit: _Whitened, s: Float[Array, " models"]) -> Float[Array, "models d"]:
        along = fit.along * self._by_part(xp.ones_like(s), s, fit.along)
        fitted = self.statistics.reference.mean  # which the sums have taken out of y
        return (fit.inverse @ along[..., None])[..., 0] + xp.pad(
            fitted, (0, along.shape[1] - fitted.size)
        )

    def _by_part(self, first: Array, slopes: Array, like: Array) -> Float[Array, "models d"]:
        """One value for each entry of the reference model, and another for each slope."""
        is_first = xp.arange(like.shape[1]) < self.rule.sums.d0
        return xp.where(is_first, first[:, None], slopes[:, None])

    def _size(self, columns: Columns) -> Int[Array, " models"]:
        return (columns < self.statistics.p).sum(1, dtype=np.int32)

    @property
    def _end(self) -> int:
        """The place in θ that stands for an empty slot."""
        return self.rule.sums.d0 + self.statistics.p

    def _entries(self, columns: Columns) -> Columns:
        """The places in θ."""
        d0 = self.rule.sums.d0
        first = xp.broadcast_to(xp.arange(d0), (len(columns), d0))
        return xp.concatenate([first, d0 + columns], 1)
