"""The posteriors that `using=` picks from, for a Gaussian response."""

import functools
from collections.abc import Callable
from contextlib import closing

import numpy as np
from jaxtyping import Float

from pepjax.errors import InputError
from pepjax.execution.runtime import computing
from pepjax.posterior import batches
from pepjax.posterior.coefficients import Coefficients, MeanAndCovariance
from pepjax.posterior.conditional import conditional_summary
from pepjax.posterior.coverage import coverage_cautions
from pepjax.posterior.errors import mean_gaps, standard_error
from pepjax.posterior.predictive import log_predictive
from pepjax.posterior.predictive_models import AllModels, Observations, OneModel
from pepjax.posterior.using import Posteriors, Using, is_average
from pepjax.problem.problem import Mask
from pepjax.progress import ProgressBar
from pepjax.search.enumeration.averaging import exact_moments
from pepjax.search.models import Weighted
from pepjax.within.base import by_column


class GaussianPosteriors(Posteriors[Coefficients]):
    def summary(
        self, using: Using, level: float, conditional: bool
    ) -> tuple[Float[np.ndarray, "6 coefficients"], list[str]]:
        law, cautions = self(using), self.coverage_cautions(using)
        if conditional and is_average(using):
            table = conditional_summary(self._space, law, self._findings.covered, level)
        else:
            table = law.summary(level)
        if self._lacks_variance(using):
            table[1, table[1] > 0] = np.inf
            cautions.append(
                "With so few spare rows the posterior variance is infinite. Use the intervals."
            )
        return table, cautions

    def errors(self, using: Using) -> Float[np.ndarray, " coefficients"]:
        return standard_error(self(using).users(self.gaps(using)))

    def log_predictive(self, using: Using, new: Observations) -> tuple[np.ndarray, list[str]]:
        """Each row's log density, and any warnings."""
        if is_average(using):
            return log_predictive(self._all_models, new)
        return log_predictive(OneModel(self._problem, self(using)), new)

    @functools.cached_property
    def _all_models(self) -> AllModels:
        return AllModels(self._problem, self._average, self._space, self._findings)

    def _law(
        self, inclusion: np.ndarray, kept: Mask, models: Callable[[], Weighted], is_average: bool
    ) -> Coefficients:
        exact = self._exact if is_average else lambda: None
        return Coefficients(self._problem, inclusion, kept, models, exact)

    def gaps(self, using: Using) -> Float[np.ndarray, "batches d"]:
        """Independent shares of the Monte-Carlo error in the mean of θ: zeros, if it is exact."""
        law, findings = self(using), self._findings
        if is_average(using) and findings.chains is not None:
            return self._gaps
        if is_average(using) and findings.correction is not None:
            raise InputError(
                "errors=True tells the error of the chains, but this fit has none: its error "
                "is that of importance sampling. Read inclusion_error, or compare seeds."
            )
        return np.zeros((1, law.moments[0].size))

    def coverage_cautions(self, using: Using) -> list[str]:
        """A warning if the models leave so few spare rows that the intervals are too narrow."""
        problem, probability = self._problem, self._findings.size
        if not is_average(using):
            size = problem.columns(self.mask(using)).sum(dtype=float, keepdims=True)
            return coverage_cautions(problem, size, np.ones(1))
        terms = np.arange(probability.size)
        columns = self._average.inclusion.sum() - 1 - problem.always
        width = max(columns / (terms @ probability), 1.0) if probability[1:].any() else 1.0
        return coverage_cautions(problem, np.minimum(terms * width, problem.room), probability)

    def _lacks_variance(self, using: Using) -> bool:
        """Whether some model that counts has too few spare rows for a finite variance."""
        problem = self._problem
        if is_average(using):
            largest = np.flatnonzero(self._findings.size > 0).max()
            size = sum(sorted(problem.widths, reverse=True)[:largest])
        else:
            size = problem.columns(self.mask(using)).sum()
        with computing():
            return bool(problem.prior.posterior(problem.statistics).shape(size) <= 1)

    @functools.cached_property
    def _gaps(self) -> Float[np.ndarray, "batches d"]:
        assert self._findings.chains is not None
        return mean_gaps(self._average.problem, self._findings.chains, self._average.kept)

    def _exact(self) -> MeanAndCovariance | None:
        problem, findings = self._problem, self._findings
        if findings.chains or findings.correction or not findings.covered.any():
            return None
        task = self.task.restricted(findings.covered)
        with computing(), closing(ProgressBar(None)) as bar:
            shrinkage = problem.prior.posterior(task.statistics).shrinkage(task.space.slots)
            found = shrinkage and exact_moments(task, shrinkage, findings.log_evidence, bar)
        if not found:
            return None
        covered = self._average.problem.columns(findings.covered[self._average.kept])
        is_in = np.append(np.ones(1 + problem.always, bool), covered)
        mean, covariance = np.zeros(is_in.size), np.zeros((is_in.size, is_in.size))
        mean[is_in], covariance[np.ix_(is_in, is_in)] = found
        return mean, covariance

    @functools.cached_property
    @computing()
    def _closest(self) -> Mask:
        average, best = self._average, self._findings.best.mask
        kept = average.kept | best.any(1)
        problem = self._problem.within(kept)
        statistics, d0 = problem.statistics, problem.always + 1
        p, reference = statistics.p, statistics.reference
        means = np.empty((best.shape[1], d0 + p))
        for places, columns, found in batches.moments(problem, best[kept]):
            means[places] = by_column(columns, found.mean, p)
        means[:, np.append([True] * d0, problem.columns(average.kept[kept]))] -= average.moments[0]
        fixed, slopes = np.split(means, [d0], 1)
        distance = (fixed @ np.linalg.inv(reference.variance) * fixed).sum(1)
        return best[:, (distance + ((slopes @ statistics.data[:, :p].T) ** 2).sum(1)).argmin()]
