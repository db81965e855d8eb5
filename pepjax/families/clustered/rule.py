"""The Bayes factor with a random intercept, as the `Scorer` that every search takes.

Its factors are the whitened data at each of a grid's points, so the subset tree and the sweeps
fit a model at all of them on one batch axis. Chains move on the models alone, with τ integrated
out.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.errors import AccuracyError
from pepjax.execution import memory
from pepjax.execution.backend import Array, xp
from pepjax.execution.costs import PROJECTION, Cost
from pepjax.execution.pytrees import static
from pepjax.families.clustered.grid import RatioGrid
from pepjax.families.clustered.sums import ClusterSums
from pepjax.fast.table import TableRule
from pepjax.integration.scorer import (
    CeilingByModel,
    Rule,
    Scorer,
    Summariser,
    Summary,
    exact_at_null,
    score,
    score_in_batches,
)
from pepjax.numerics.arrays import Estimate
from pepjax.numerics.projection import Factors, Projection, project_models
from pepjax.numerics.refit import refit

_MOST_EFFORT = 6
"""Each step at least doubles the interval, and the first adds 1: so these reach any place."""
_NODES_A_POINT = 16
"""Summing so many nodes takes about as long as fitting and scoring at one point."""
_CEILING_SLACK = 1e-3
"""A bound is raised by this, and is given up if its own error is larger."""

_AtPoints = Float[Array, "points models"]


class PointFits(NamedTuple):
    """The `detail` of a `Summary`."""

    rss: _AtPoints
    mask: Bool[Array, "p models"] | None
    """By which a finer rule fits the model again."""


class PointSummariser(Summariser):
    """The first factor is that of the statistics, and the others those of the points."""

    def summarise(self, models: Projection) -> Summary:
        summary = self.for_steering(models)
        return summary._replace(detail=PointFits(summary.detail.rss, models.mask))

    def for_steering(self, models: Projection) -> Summary:
        rss = models.residual[:, 0, 0]
        return Summary(models.size, rss[0], PointFits(rss[1:], None))


class ClusterRule(Rule):
    """BF = ∫ π₀(x)·BF(k, RSS(x)/S₀(x)) dx, for models of up to `largest` columns."""

    ordinary: Rule
    """The ordinary Bayes factor, which does not otherwise depend on x."""
    sums: ClusterSums
    grid: RatioGrid
    factors: Factors
    """At the grid's points."""
    largest: int = static()
    effort: int = static(default=0)
    refits: bool = static(default=False)
    """Whether its summaries come from another grid, so that it must fit the models itself."""

    def __call__(self, models: Summary) -> Estimate:
        rss = models.detail.rss
        if self.refits:
            rss = project_models(self.factors, models.detail.mask, self.largest).residual[:, 0, 0]
        at_points = self.at_points(models.size, rss)
        value, error = self.grid.integral(at_points.value)
        # Each of the two errors may be as large as the tolerance, which leaves room for both.
        return exact_at_null(models, value, xp.maximum(error, at_points.error.max(0)))

    def at_points(self, size: Int[Array, " models"], rss: _AtPoints) -> Estimate:
        """The ordinary log Bayes factors."""
        found = score(self.ordinary, Summary(xp.tile(size, len(rss)), rss.ravel()))
        return Estimate(*(each.reshape(rss.shape) for each in found))

    def point_weights(self, models: Summary) -> _AtPoints:
        """As `RatioGrid.point_weights`."""
        return self.grid.point_weights(self.at_points(models.size, models.detail.rss).value)

    @property
    def batch(self) -> int:
        numbers = self.factors.size if self.refits else self.grid.nodes.size
        return 2 ** (memory.how_many(memory.NUMBER * numbers, memory.CACHE).bit_length() - 1)

    @property
    def cost(self) -> Cost:
        fitting = PROJECTION * (self.refits * self.factors.size * self.largest)
        return self.ordinary.cost * self._multiple + fitting

    @property
    def work(self) -> float:
        return self.ordinary.work * self._multiple

    @property
    def _multiple(self) -> float:
        return 1 + self.grid.points.size + self.grid.nodes.size / _NODES_A_POINT

    def finer(self) -> "ClusterRule | None":
        finer = self.regridded(self.ordinary.finer() or self.ordinary)
        return None if finer is None else dataclasses.replace(finer, refits=True)

    def regridded(self, ordinary: Rule) -> "ClusterRule | None":
        """On a finer grid, unless this is the finest."""
        if self.effort >= _MOST_EFFORT:
            return None
        grid = self.grid.finer(self.sums)
        factors = self.sums.factors(grid.points)
        return ClusterRule(ordinary, self.sums, grid, factors, self.largest, self.effort + 1)

    def restricted(self, columns: Int[np.ndarray, " kept"]) -> "ClusterRule":
        """For some of the p columns."""
        return dataclasses.replace(
            self,
            sums=self.sums.restricted(columns),
            factors=self.factors[..., np.append(columns, -1)],
            largest=min(self.largest, columns.size),
        )

    def refuse(self, model: Summary) -> None:
        raise AccuracyError(
            f"The integral over the clusters' variance could not be computed to 1e-6 for a model "
            f"of {model.size} columns. Within the clusters it may fit y almost exactly, or have "
            "nearly collinear columns. Drop some of them."
        )

    def ceiling_by_model(self) -> CeilingByModel | None:
        """At every x, no model has a smaller RSS than one that contains it."""
        is_narrow = self.sums.p < self.sums.freedom  # or the largest models fit exactly
        return self._ceiling if is_narrow and self.ordinary.ceiling_by_rss() else None

    def _ceiling(
        self, masks: Bool[np.ndarray, "p models"], least: Int[np.ndarray, "sizes models"]
    ) -> Float[np.ndarray, "sizes models"]:
        rss = refit(self.factors, masks.T).residual[:, 0, 0]
        size = np.repeat(np.arange(self.largest + 1, dtype=np.int32), masks.shape[1])
        tiled = np.tile(rss, self.largest + 1)
        value, error = score_in_batches(self, Summary(size, tiled[0], PointFits(tiled, None)))
        bound = np.where(error < _CEILING_SLACK, value + _CEILING_SLACK, np.inf)
        bound = np.maximum.accumulate(bound.reshape(self.largest + 1, -1)[::-1])[::-1]
        return bound[np.minimum(least, self.largest), np.arange(masks.shape[1])]


class ClusterScorer(Scorer):
    rule: ClusterRule

    @classmethod
    def of(cls, data: Float[Array, "rows p+1"], rule: ClusterRule) -> "ClusterScorer":
        factors = np.concatenate([data[None], rule.factors])
        return cls(factors, PointSummariser(), rule, rule.sums.p)

    def finer(self) -> Scorer | None:
        """Chains cannot afford to refit each neighbour, so they get the finer grid's factors."""
        ordinary = self.rule.ordinary
        if isinstance(ordinary, TableRule):
            ordinary = ordinary.deeper() or ordinary
        rule = self.rule.regridded(ordinary)
        return None if rule is None else self.of(self.factors[0], rule)
