"""What a Gaussian fit says of its coefficients and of new rows."""

import functools
from contextlib import closing
from typing import TYPE_CHECKING, cast

import numpy as np
from jaxtyping import Bool, Float

from pepjax.data.new_data import NewData
from pepjax.data.response import Column
from pepjax.errors import InputError
from pepjax.execution.runtime import computing
from pepjax.families.gaussian import batches
from pepjax.families.gaussian.conditional import conditional_summary
from pepjax.families.gaussian.coverage import coverage_cautions
from pepjax.families.gaussian.law import CoefficientLaw, MeanAndCovariance
from pepjax.families.gaussian.leave_one_out import leave_one_out
from pepjax.families.gaussian.predictive import log_predictive
from pepjax.families.gaussian.predictive_models import (
    AllModels,
    ObservedRows,
    OneModel,
    PredictiveModels,
)
from pepjax.fast.choice import quickest_shrinkage
from pepjax.problem.family import Cautioned, Coefficients, Mask, ModelAverage
from pepjax.problem.problem import Problem
from pepjax.progress import ProgressBar
from pepjax.search.enumeration.averaging import exact_moments
from pepjax.search.mc3.batch_means import standard_error
from pepjax.within.base import by_column

if TYPE_CHECKING:
    from pepjax.families.gaussian.regression import GaussianRegression


class GaussianCoefficients(Coefficients):
    """Means and variances are sums over the models, with no draws."""

    def __init__(self, problem: Problem, average: ModelAverage) -> None:
        super().__init__(problem, average)
        self._findings = average.findings
        self._law = CoefficientLaw(
            problem, average.inclusion, average.kept, self.average.models, self._exact_moments
        )

    def summary(self, level: float, conditional: bool) -> Cautioned:
        cautions = self._coverage_cautions()
        if conditional and self._findings is not None:
            space = self.average.task.space
            table = conditional_summary(space, self._law, self._findings.covered, level)
        else:
            table = self._law.summary(level)
        if self._lacks_variance():
            table[1, table[1] > 0] = np.inf
            cautions.append(
                "With so few spare rows the posterior variance is infinite. Use the intervals."
            )
        return table, cautions

    def mean(self) -> Float[np.ndarray, " coefficients"]:
        return self._law.mean()

    def mass(self) -> Float[np.ndarray, " coefficients"]:
        return self._law.mass()

    def slab(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        return self._law.slab(place)

    def sample(
        self, masks: Bool[np.ndarray, "kept draws"], random: np.random.Generator
    ) -> Float[np.ndarray, "draws values"]:
        return self._law.sample(masks, random)

    @computing()
    def closest(self, masks: Bool[np.ndarray, "p models"]) -> int:
        kept = self._law.kept | masks.any(1)
        problem = self.problem.within(kept)
        statistics = problem.statistics
        d0 = problem.always + 1
        gaps = np.empty((masks.shape[1], d0 + statistics.p))
        for places, columns, found in batches.moments(problem, masks[kept]):
            gaps[places] = by_column(columns, found.mean, statistics.p)
        is_averaged = np.append([True] * d0, problem.by_column(self._law.kept[kept]))
        gaps[:, is_averaged] -= self._law.moments[0]
        fixed, slopes = np.split(gaps, [d0], 1)
        distance = (fixed @ np.linalg.inv(statistics.reference.variance) * fixed).sum(1)
        distance += ((slopes @ statistics.data[:, : statistics.p].T) ** 2).sum(1)
        return int(distance.argmin())

    def predict(self, new: NewData) -> Cautioned:
        return self._law.predict(new.X), []

    def interval(self, new: NewData, level: float, is_observation: bool) -> Cautioned:
        noise = is_observation / new.beside["weights"]
        centre, _ = self.predict(new)
        bounds = self._law.predict_interval(new, self._regression.row_means, centre, noise, level)
        return np.vstack([centre, bounds]), self._coverage_cautions()

    def log_predictive(self, new: NewData, y: Column) -> Cautioned:
        return log_predictive(
            self._predictive_models, ObservedRows(new.X, y, new.beside["weights"])
        )

    def leave_one_out(self, own: NewData) -> Cautioned:
        if not self._regression.can_leave_out:
            raise InputError(
                f"A row cannot be taken out of a {type(self.problem.prior).__name__} posterior in "
                "closed form. Use JPEP(), or score held-out rows by log_predictive."
            )
        return leave_one_out(self._predictive_models, own)

    def standard_errors(self, new: NewData | None = None) -> np.ndarray:
        if new is None:
            return standard_error(self._law.users(self._batch_errors))
        return standard_error(self._law.predict(new.X, self._batch_errors.T).T)

    @property
    def _regression(self) -> "GaussianRegression":
        """Within the terms that θ is over."""
        return cast("GaussianRegression", self._law.problem.regression)

    @functools.cached_property
    def _predictive_models(self) -> PredictiveModels:
        if self._findings is None:
            return OneModel(self.problem, self._law)
        return AllModels(self.problem, self._law, self.average.task.space, self._findings)

    @functools.cached_property
    @computing()
    def _batch_errors(self) -> Float[np.ndarray, "batches d"]:
        """Independent shares of the Monte-Carlo error in the mean of θ: zeros, if it is exact."""
        findings = self._findings
        if findings is None or findings.chains is None:
            if findings is not None and findings.correction is not None:
                raise InputError(
                    "errors=True tells the error of the chains, but this fit has none: its error "
                    "is that of importance sampling. Read inclusion_error, or compare seeds."
                )
            return np.zeros((1, self._law.moments[0].size))
        chains = findings.chains
        problem = self._law.problem
        distinct, which = chains.draws().distinct()
        weight = distinct.weight
        shares = chains.batch_shares(which, weight.size)
        counted = np.flatnonzero(weight > 0)
        masks = chains.unpack(distinct.bits[counted], self._law.kept)
        p = problem.statistics.p
        sums = np.zeros((shares.shape[0], problem.always + 1 + p))
        for places, columns, found in batches.moments(
            problem, masks, weight[counted] / weight.sum()
        ):
            sums += shares[:, counted[places]] @ by_column(columns, found.mean, p)
        return sums - shares.sum(1)[:, None] * sums.sum(0)

    def _mean_size(self) -> float:
        """The posterior mean of the rank."""
        law = self._law
        inclusion = law.problem.by_column(self.average.inclusion[law.kept])
        return float(inclusion @ law.problem.unaliased(law.models))

    def _coverage_cautions(self) -> list[str]:
        """A warning if the models leave so few spare rows that the intervals are too narrow."""
        problem = self.problem
        columns = np.array([self._mean_size()])
        if self._findings is None:
            return coverage_cautions(problem, columns, np.ones(1))
        probability = self._findings.size
        terms = np.arange(probability.size)
        width = max(columns[0] / (terms @ probability), 1.0) if probability[1:].any() else 1.0
        return coverage_cautions(problem, np.minimum(terms * width, problem.room), probability)

    @computing()
    def _lacks_variance(self) -> bool:
        """Whether some model that counts has too few spare rows for a finite variance."""
        problem = self.problem
        size = self._mean_size()
        if self._findings is not None:
            largest = np.flatnonzero(self._findings.size > 0).max()
            size = min(sum(sorted(problem.widths, reverse=True)[:largest]), problem.most_columns)
        return bool(problem.prior.posterior(problem.statistics).shape(size) <= 1)

    def _exact_moments(self) -> MeanAndCovariance | None:
        """The sums over all models, if they were enumerated and one more pass can give them."""
        findings = self._findings
        if findings is None or not findings.is_exact or not findings.covered.any():
            return None
        task = self.average.task.restricted(findings.covered)
        with computing(), closing(ProgressBar(None)) as bar:
            posterior = self.problem.prior.posterior(task.statistics)
            shrinkage = quickest_shrinkage(posterior, task.most_scored)
            found = shrinkage and exact_moments(task, shrinkage, findings.log_evidence, bar)
        if not found:
            return None
        is_in = self._in_theta(findings.covered)
        mean = np.zeros(is_in.size)
        covariance = np.zeros((is_in.size, is_in.size))
        mean[is_in], covariance[np.ix_(is_in, is_in)] = found
        return mean, covariance

    def _in_theta(self, terms: Mask) -> Bool[np.ndarray, " d"]:
        """The entries of θ that are the reference model's, or belong to these terms."""
        columns = self._law.problem.by_column(terms[self._law.kept])
        return np.append(np.ones(1 + self.problem.always, bool), columns)
