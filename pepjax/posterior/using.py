"""Picks the posterior, averaged or of one model, that `using=` asks for."""

import functools
import numbers
from collections.abc import Iterable
from contextlib import closing

import numpy as np

from pepjax.data.names import listing
from pepjax.errors import InputError
from pepjax.execution.runtime import computing
from pepjax.posterior import batches
from pepjax.posterior.coefficients import Coefficients, MeanAndCovariance
from pepjax.posterior.conditional import conditional_summary
from pepjax.posterior.coverage import coverage_cautions
from pepjax.posterior.models import Weighted, whole_posterior
from pepjax.problem.problem import Mask, Problem
from pepjax.problem.task import make_task
from pepjax.progress import ProgressBar
from pepjax.search.base import Findings
from pepjax.search.enumeration.averaging import exact_moments
from pepjax.search.space import ModelSpace
from pepjax.within.base import by_column

Using = str | int | Iterable[str]
"""One of "average", "map", "median" and "best"; a row of `Fit.top`; or a list of terms."""


def is_average(using: Using) -> bool:
    return isinstance(using, str) and using == "average"


class Posteriors:
    """Keeps the average, and the last few single models that were asked for."""

    def __init__(self, problem: Problem, space: ModelSpace, findings: Findings) -> None:
        self._problem, self._space, self._findings = problem, space, findings
        self._task = make_task(problem, space)
        self._single = functools.lru_cache(8)(self._of_model)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Posteriors, (self._problem, self._space, self._findings)

    def __call__(self, using: Using) -> Coefficients:
        if is_average(using):
            return self._average
        return self._single(self.mask(using).tobytes())

    def mask(self, using: Using) -> Mask:
        """The one model that `using` picks."""
        kept = self._findings.best.mask
        if isinstance(using, numbers.Integral) and not isinstance(using, bool):
            if not 0 <= int(using) < kept.shape[1]:
                raise InputError(
                    f"using is {using}, but the rows of top are 0 to {kept.shape[1] - 1}."
                )
            return kept[:, int(using)]
        if not isinstance(using, str) and isinstance(using, Iterable):
            return self._problem.mask(using)
        if using == "map":
            return kept[:, 0]
        if using == "median":
            return self._findings.inclusion >= 0.5
        if using == "best":
            return self._closest
        raise InputError(
            "using must be 'average', 'map', 'median', 'best', a row number of top or a list of "
            f"terms, not {listing([using])}."
        )

    def summary(self, using: Using, level: float, conditional: bool) -> np.ndarray:
        """The rows mean, sd, lower, upper, positive and negative, by coefficient."""
        law = self(using)
        if conditional and is_average(using):
            covered = self._findings.covered
            return conditional_summary(self._problem, self._space, law, covered, level)
        return np.vstack([law.mean(), law.sd(), law.marginals.summary(level)])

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

    def lacks_variance(self, using: Using) -> bool:
        """Whether some model that counts has too few spare rows for a finite variance."""
        problem = self._problem
        if is_average(using):
            largest = np.flatnonzero(self._findings.size > 0).max()
            size = sum(sorted(problem.widths, reverse=True)[:largest])
        else:
            size = problem.columns(self.mask(using)).sum()
        with computing():
            return bool(problem.prior.posterior(problem.statistics).shape(size) <= 1)

    def _of_model(self, key: bytes) -> Coefficients:
        problem, mask = self._problem, np.frombuffer(key, bool)
        problem.require_rows(problem.columns(mask).sum(), "use a model of at most {most} terms")
        problem.require_rank(mask, "Use a model without one of them.")
        problem.closeness(mask)
        return Coefficients(problem, mask.astype(float), lambda: Weighted.single(mask))

    @functools.cached_property
    def _average(self) -> Coefficients:
        task, findings = self._task, self._findings
        inclusion = findings.inclusion
        return Coefficients(
            self._problem, inclusion, lambda: whole_posterior(task, findings), self._exact
        )

    def _exact(self) -> MeanAndCovariance | None:
        problem, findings = self._problem, self._findings
        if findings.chains or findings.correction or not findings.covered.any():
            return None
        task = self._task.restricted(findings.covered)
        with computing(), closing(ProgressBar(None)) as bar:
            shrinkage = problem.prior.posterior(task.statistics).shrinkage(task.space.slots)
            found = shrinkage and exact_moments(task, shrinkage, findings.log_evidence, bar)
        if not found:
            return None
        is_in = np.append(np.ones(1 + problem.always, bool), problem.columns(findings.covered))
        mean, covariance = np.zeros(is_in.size), np.zeros((is_in.size, is_in.size))
        mean[is_in], covariance[np.ix_(is_in, is_in)] = found
        return mean, covariance

    @functools.cached_property
    @computing()
    def _closest(self) -> Mask:
        statistics, kept = self._problem.statistics, self._findings.best.mask
        p, reference = statistics.p, statistics.reference
        means = np.empty((kept.shape[1], reference.dimension + p))
        for places, columns, found in batches.moments(self._problem, kept):
            means[places] = by_column(columns, found.mean, p)
        fixed, slopes = np.split(means - self._average.moments[0], [reference.dimension], 1)
        distance = (fixed @ np.linalg.inv(reference.variance) * fixed).sum(1)
        return kept[:, (distance + ((slopes @ statistics.data[:, :p].T) ** 2).sum(1)).argmin()]
