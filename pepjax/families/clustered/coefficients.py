"""What a fit with a random intercept says of new rows, in clusters that it knows or not.

Given θ, σ² and τ, and with λⱼ = nⱼτ/(1 + nⱼτ), the intercept of cluster j is

    uⱼ ~ N( λⱼ·(ȳⱼ − x̄ⱼ·θ), σ²·τ·(1 − λⱼ) ).

A new cluster is one of size nⱼ = 0.
"""

import functools
from contextlib import closing
from typing import TYPE_CHECKING, cast

import numpy as np
from jaxtyping import Float

from pepjax.data.new_data import NewData
from pepjax.data.response import Column
from pepjax.errors import InputError
from pepjax.execution.backend import logsumexp
from pepjax.execution.batches import pieces
from pepjax.execution.memory import NUMBER, how_many
from pepjax.execution.runtime import computing
from pepjax.families.clustered.averaging import PointMeans, enumerated_means, listed_means
from pepjax.families.gaussian import batches
from pepjax.families.gaussian.coefficients import GaussianCoefficients
from pepjax.families.gaussian.law import MeanAndCovariance, lattice
from pepjax.numerics.streams import stream
from pepjax.problem.family import Cautioned
from pepjax.progress import ProgressBar
from pepjax.within.base import log_student

if TYPE_CHECKING:
    from pepjax.families.clustered.regression import ClusteredRegression

_FEW_MODELS = 64
"""So few are sooner fitted one by one than a table of shrinkages is made."""

_SUMMARY_MODELS = 256
"""Models differ little in τ, so this many of them give its quantiles to about 0.001."""

_COMPONENTS = 4096
_WORST_ERROR = 0.05
"""The Student laws of a predictive density, and the largest standard error of its logarithm."""


class ClusteredCoefficients(GaussianCoefficients):
    """The coefficients are those of `ClusterPosterior`. A row's mean includes its cluster's."""

    def predict(self, new: NewData) -> Cautioned:
        codes = new.beside["cluster"].astype(int)
        intercepts = self._intercepts[codes] if (codes >= 0).any() else 0.0
        return self._law.predict(new.X) + intercepts, []

    @computing()
    def log_predictive(self, new: NewData, y: Column) -> Cautioned:
        problem = self._law.problem
        scale = float(problem.statistics.reference.scale)
        model, place, _ = lattice(_COMPONENTS)
        random = stream(problem.seed, "predictive density")
        log_sum, log_squares = np.full((2, y.size), -np.inf)
        for batch in batches.components(problem, self._law.models().pick(model), place, random):
            law = batch.found
            for rows in pieces(np.arange(y.size), how_many(NUMBER * law.mean.size)):
                mean, variance = self._regression.row_means(batch.unit_normals(), new.take(rows))
                variance += 1 / new.beside["weights"][rows, None]
                terms = log_student(y[rows, None] / scale - mean, variance, law.shape, law.scale)
                log_sum[rows] = np.logaddexp(log_sum[rows], logsumexp(terms, 1))
                log_squares[rows] = np.logaddexp(log_squares[rows], logsumexp(2 * terms, 1))
        doubtful = np.exp(log_squares - 2 * log_sum) - 1 / _COMPONENTS > _WORST_ERROR**2
        caution = (
            f"The log predictive density of {doubtful.sum():,} far-out rows rests on a few "
            "improbable models or variances, and may be too low. Check those rows for errors."
        )
        return log_sum - np.log(_COMPONENTS * scale), [caution] if doubtful.any() else []

    def standard_errors(self, new: NewData | None = None) -> np.ndarray:
        is_sampled = self._findings is not None and self._findings.chains is not None
        if is_sampled and new is not None and (new.beside["cluster"] >= 0).any():
            raise InputError(
                "errors=True tells the chains' error in the coefficients, and not that in the "
                "intercepts of known clusters. Compare seeds."
            )
        return super().standard_errors(new)

    @computing()
    def intraclass_correlation(self, levels: Float[np.ndarray, " levels"]) -> np.ndarray:
        """The posterior quantiles of τ/(1 + τ)."""
        models = self._law.models()
        if models.weight.size > _SUMMARY_MODELS:
            models = models.thinned(lattice(_SUMMARY_MODELS)[0])
        posterior = self._regression.posterior()
        columns = batches.columns_of(self._law.problem, models.masks)
        probability = models.weight @ posterior.place_probabilities(columns)[0]
        places = posterior.place_at(np.tile(probability, (levels.size, 1)), levels)
        ratio = np.asarray(posterior.rule.sums.ratio(places))
        return ratio / (1 + ratio)

    @property
    def _regression(self) -> "ClusteredRegression":
        return cast("ClusteredRegression", super()._regression)

    @functools.cached_property
    @computing()
    def _intercepts(self) -> Float[np.ndarray, " clusters+1"]:
        """Their posterior means, in the units of y. The last is that of a new cluster, 0."""
        problem = self._law.problem
        if self._enumerated is None:
            models = self._law.models().that_matter()
            columns = batches.columns_of(problem, models.masks)
            found = listed_means(self._regression.posterior(), columns, models.weight)
        else:
            found, _ = self._enumerated
        sizes, x, y = self._regression.cluster_means
        shrinkage = 1 - 1 / (1 + sizes[:, None] * found.ratio)
        residuals = y[:, None] * found.weight - x @ found.theta.T
        return float(problem.statistics.reference.scale) * (shrinkage * residuals).sum(1)

    def _exact_moments(self) -> MeanAndCovariance | None:
        if self._enumerated is None:
            return None
        means, covariance = self._enumerated
        return means.theta.sum(0), covariance

    @functools.cached_property
    @computing()
    def _enumerated(self) -> tuple[PointMeans, Float[np.ndarray, "d d"]] | None:
        """The sums over all models, if they were enumerated and one more pass can give them."""
        findings = self._findings
        if findings is None or not findings.is_exact:
            return None
        task = self.average.task.restricted(findings.covered)
        if task.space.count() <= _FEW_MODELS:
            return None
        regression = cast("ClusteredRegression", self.problem.within(findings.covered).regression)
        shrinkage = regression.shrinkage(task.most_scored)
        with closing(ProgressBar(None)) as bar:
            found = shrinkage and enumerated_means(
                task, regression.posterior(), shrinkage, findings.log_evidence, bar
            )
        if not found:
            return None
        means, covariance = found
        is_in = self._in_theta(findings.covered)
        spread = np.eye(is_in.size)[:, is_in]
        return means._replace(theta=means.theta @ spread.T), spread @ covariance @ spread.T
