"""Gaussian models with a random intercept, on one data set."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pepjax.data.new_data import NewData
from pepjax.errors import InputError
from pepjax.execution.batches import blocks
from pepjax.execution.memory import NUMBER, how_many
from pepjax.execution.runtime import computing
from pepjax.families.clustered.coefficients import ClusteredCoefficients
from pepjax.families.clustered.grid import RatioGrid
from pepjax.families.clustered.placing import likely_interval, likely_place
from pepjax.families.clustered.posterior import ClusterPosterior
from pepjax.families.clustered.rule import ClusterRule, ClusterScorer
from pepjax.families.clustered.sums import ClusterMeans, ClusterSums
from pepjax.families.gaussian.normals import Normals
from pepjax.families.gaussian.regression import GaussianRegression
from pepjax.families.gaussian.weights import precisions
from pepjax.fast.choice import quickest_posterior, quickest_shrinkage, quickest_way
from pepjax.fast.ways import Tabulated
from pepjax.integration.scorer import Rule
from pepjax.messages import Call, Option
from pepjax.numerics import linalg
from pepjax.numerics.forward import forward_selection
from pepjax.numerics.refit import refit
from pepjax.numerics.statistics import RANK_TOLERANCE, Statistics
from pepjax.priors.base import GMixturePrior, Prior
from pepjax.priors.closed_form import GPrior
from pepjax.priors.jpep import JPEP
from pepjax.problem.family import Coefficients, Mask, ModelAverage
from pepjax.problem.methods import Quadrature
from pepjax.problem.problem import Problem
from pepjax.within.mixture import MixturePosterior
from pepjax.within.shrinkage import Shrinkage

_TABLE_REACH = 50
"""On wide data the table first covers an RSS this many times less than forward selection's."""


class ClusterStatistics(Statistics):
    """Those of the whitened data at a likely τ, which know what they have been restricted to."""

    columns: Int[np.ndarray, " p"]

    def restricted(self, columns: Int[np.ndarray, " kept"]) -> "ClusterStatistics":
        return self.of(super().restricted(columns), self.columns[columns])

    @classmethod
    def of(cls, plain: Statistics, columns: Int[np.ndarray, " p"]) -> "ClusterStatistics":
        return cls(plain.reference, plain.units, plain.data, None, None, columns)


class _Reduced(NamedTuple):
    """The data of the whole problem."""

    statistics: ClusterStatistics
    sums: ClusterSums
    place: float
    """That of the statistics."""


class ClusteredRegression(GaussianRegression):
    """The statistics give ranks, an order of the terms, R² and the coordinates θ. No Bayes factor
    and no posterior depends on the τ at which they are taken.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._rules: dict[int, ClusterRule] = {}

    @property
    def parameters(self) -> tuple[str, ...]:
        return (*super().parameters, "intraclass_correlation")

    def statistics(self) -> Statistics:
        return self._reduced.statistics

    def scorer(self, statistics: Statistics, slots: int) -> ClusterScorer:
        assert isinstance(statistics, ClusterStatistics)
        rule = self._whole._rule(slots)
        if statistics.p < rule.sums.p:
            rule = rule.restricted(statistics.columns)
        return ClusterScorer.of(statistics.data, rule)

    def posterior(self) -> ClusterPosterior:
        return self._posterior

    def shrinkage(self, largest: int) -> Shrinkage | None:
        """The moments of the ordinary posterior, for a model's size and its RSS at any point."""
        return quickest_shrinkage(self.problem.prior.posterior(self._whole._closest), largest)

    def coefficients(self, average: ModelAverage) -> ClusteredCoefficients:
        return ClusteredCoefficients(self.problem, average)

    def row_means(self, normals: Normals, new: NewData) -> tuple[np.ndarray, np.ndarray]:
        """(x − λ·x̄)·θ + λ·ȳ, plus the noise of the cluster's intercept."""
        assert normals.ratio is not None
        sizes, x, y = (each[new.beside["cluster"].astype(int)] for each in self.cluster_means)
        shrinkage = 1 - 1 / (1 + sizes[:, None] * normals.ratio)
        mean, variance = normals.along(self._rows(new.X), x, shrinkage)
        variance += normals.sigma**2 * normals.ratio * (1 - shrinkage)
        return mean + shrinkage * y[:, None], variance

    def takes(self, prior: Prior) -> bool:
        """It must be a law of g alone, and so mean the same at every τ."""
        return isinstance(prior, JPEP | GPrior | GMixturePrior)

    def require_reference(self) -> None:
        problem = self.problem
        if not self.takes(problem.prior) or problem.rows is not None:
            raise InputError(
                "A random intercept takes J-PEP with X* = X and the g-priors, whose meaning is the "
                "same at every variance of the clusters. That of this "
                f"{type(problem.prior).__name__} is not. Use "
                + Option("prior", Call("JPEP"))
                + ", or GPrior() or HyperG()."
            )
        if not isinstance(problem.integration, Quadrature):
            raise InputError(
                "The Monte-Carlo schemes simulate independent rows. With a random intercept use "
                + Option("integration", Call("Quadrature"))
                + ", which is exact."
            )
        super().require_reference()
        self._require_two_variances()

    def facts(self) -> dict[str, str]:
        counts = np.bincount(self._codes)
        sizes = " to ".join(f"{size:,}" for size in sorted({counts.min(), counts.max()}))
        return {"Clusters": f"{counts.size:,} of {sizes} rows, each with a random intercept"}

    def posterior_facts(self, average: Callable[[], Coefficients]) -> dict[str, str]:
        posterior = average()
        assert isinstance(posterior, ClusteredCoefficients)
        median, lower, upper = posterior.intraclass_correlation(np.array([0.5, 0.025, 0.975]))
        interval = f"95% interval {lower:.3f} to {upper:.3f}"
        return {"Within them": f"intraclass correlation {median:.3f} ({interval})"}

    @functools.cached_property
    def cluster_means(self) -> ClusterMeans:
        """With a last one of size 0, for the code −1 of a new cluster."""
        design = self.problem.design
        y = design.y / self.problem.statistics.reference.scale
        found = ClusterMeans.of(
            np.column_stack([self._rows(design.X), y]), self._codes, self._weights
        )
        return ClusterMeans(*(np.concatenate([each, 0 * each[:1]]) for each in found))

    @property
    def _whole(self) -> "ClusteredRegression":
        return (self.problem.whole or self.problem).regression  # type: ignore[return-value]

    @functools.cached_property
    def _codes(self) -> Int[np.ndarray, " n"]:
        return self.problem.design.response.beside["cluster"].astype(int)

    @functools.cached_property
    def _weights(self) -> Float[np.ndarray, " n"]:
        weights = precisions(self.problem.design)
        return np.ones(self._codes.size) if weights is None else weights

    @functools.cached_property
    @computing()
    def _pooled(self) -> tuple[Statistics, ClusterSums]:
        """The statistics at τ = 0, and the sums in their θ."""
        problem = self.problem
        design = problem.design
        pooled = super().statistics()
        reference = pooled.reference
        d0 = reference.dimension
        table = np.empty((design.n, d0 + pooled.p + 1), order="F")
        for block in blocks(design.n, how_many(NUMBER * table.shape[1])):
            table[block, :-1] = pooled.units.rows(design.X[block][:, problem.order])
        table[:, -1] = design.y / reference.scale - table[:, :d0] @ reference.mean
        # A column that the reference model explains must not be scaled up from its rounding.
        is_explained = np.linalg.norm(pooled.data[:, :-1], axis=0) <= RANK_TOLERANCE
        table[:, d0 + np.flatnonzero(is_explained)] = 0.0
        freedom = problem.prior.mixture(reference).freedom  # type: ignore[attr-defined]
        return pooled, ClusterSums.of(table, self._codes, self._weights, freedom, d0)

    @functools.cached_property
    @computing()
    def _reduced(self) -> _Reduced:
        pooled, sums = self._pooled
        place = likely_place(sums, pooled, self._plain_rule)
        statistics, sums = sums.whitened(pooled, place)
        return _Reduced(ClusterStatistics.of(statistics, np.arange(statistics.p)), sums, place)

    @functools.cached_property
    def _plain_rule(self) -> Rule:
        """The ordinary Bayes factor, of a model's size and RSS."""
        return self.problem.prior.scorer(self._pooled[0], self.problem.room).rule

    @functools.cached_property
    @computing()
    def _gridded(self) -> ClusterRule:
        statistics, sums, place = self._reduced
        room = self.problem.room
        ends = likely_interval(sums, statistics, self._plain_rule, place, room)
        grid = RatioGrid.between(sums, *ends)
        return ClusterRule(self._plain_rule, sums, grid, sums.factors(grid.points), room)

    @functools.cached_property
    def _closest(self) -> Statistics:
        """Those at the point where the full model leaves least, which set a table's range."""
        factors = np.asarray(self._gridded.factors)
        rss = abs(linalg.r_factor(factors)[:, -1, -1])
        return dataclasses.replace(self._reduced.statistics, data=factors[rss.argmin()])

    @computing()
    def _rule(self, slots: int) -> ClusterRule:
        """With the ordinary Bayes factors in a table, which every later request may share."""
        slots = min(slots, self.problem.most_columns)
        if slots > max(self._rules, default=-1):
            statistics = self._closest
            plain = self.problem.prior.scorer(statistics, slots)
            way = quickest_way("search", plain.rule, statistics)
            if isinstance(way, Tabulated) and self.problem.is_wide:
                way = dataclasses.replace(way, least_rss=self._forward_rss() / _TABLE_REACH)
            ordinary = way.scorer(plain, statistics, slots).rule
            self._rules = {slots: dataclasses.replace(self._gridded, ordinary=ordinary)}
        return dataclasses.replace(self._rules[max(self._rules)], largest=slots)

    def _forward_rss(self) -> float:
        ranking, useful = forward_selection(self._reduced.statistics)
        is_useful = np.isin(np.arange(ranking.size), ranking[:useful])
        return float(refit(self._gridded.factors, is_useful[None]).residual.min())

    @functools.cached_property
    @computing()
    def _posterior(self) -> ClusterPosterior:
        problem = self.problem
        statistics = problem.statistics
        rule = self.scorer(statistics, problem.room).rule
        ordinary = quickest_posterior(problem.prior.posterior(statistics), rule.largest)
        assert isinstance(ordinary, MixturePosterior)
        return ClusterPosterior.of(statistics, rule, ordinary.rule)

    @functools.cached_property
    def _reference_rss(self) -> float:
        """At the statistics' τ."""
        problem = self.problem
        if not problem.always:
            return 1.0
        statistics, sums, place = self._reduced
        rows = np.asarray(sums.rows)
        one = rows[:, : sums.d0] @ np.linalg.inv(statistics.units.reference)[:, 0]
        y = rows[:, -1] + rows[:, : sums.d0] @ statistics.reference.mean
        whitened = np.asarray(sums.whitening(np.array([place])))[0] * np.column_stack([one, y])
        return float(linalg.r_factor(whitened)[-1, -1] ** -2)

    def _require_two_variances(self) -> None:
        """Refuse clusters that leave no spread between them, or none within."""
        _, sums = self._pooled
        clusters = int(sums.counts.sum())
        deviations = sums.rows[np.asarray(sums.row_sizes) == 0, : sums.d0]
        varying = np.linalg.matrix_rank(deviations, RANK_TOLERANCE)
        if clusters == 1:
            raise InputError("All rows are in one cluster, whose intercept is the model's own.")
        if clusters + varying >= sums.n:
            raise InputError(
                f"With {clusters:,} clusters of {sums.n:,.0f} rows, too few rows share a cluster "
                "to tell its variance from their own. Leave out the random intercept."
            )
        if clusters <= sums.d0 - varying:
            raise InputError(
                "The terms in always already give each cluster an intercept of its own. Leave out "
                "those terms, or the random intercept."
            )

    def _why_singular(self, mask: Mask) -> InputError:
        return InputError(
            "Some columns are collinear within the clusters, and so nearly between them that the "
            "clusters' variance decides their rank. Drop one of them."
        )
