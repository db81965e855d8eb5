"""Picks the posterior, averaged or of one model, that `using=` asks for."""

import functools
import numbers
from collections.abc import Iterable
from contextlib import closing
from typing import Any

import numpy as np
from jaxtyping import Float

from pepjax.data.names import listing
from pepjax.errors import InputError
from pepjax.execution.runtime import computing
from pepjax.posterior import batches
from pepjax.posterior.coefficients import Coefficients, MeanAndCovariance
from pepjax.posterior.conditional import conditional_summary
from pepjax.posterior.coverage import coverage_cautions
from pepjax.posterior.errors import mean_gaps
from pepjax.posterior.models import Weighted, held_terms, whole_posterior
from pepjax.problem.problem import Mask, Problem
from pepjax.problem.task import make_task
from pepjax.progress import ProgressBar
from pepjax.search.base import Findings
from pepjax.search.enumeration.averaging import exact_moments
from pepjax.search.space import ModelSpace
from pepjax.within.base import by_column

Using = str | int | Iterable[str]
"""One of "average", "map", "median" and "best"; a row of `Fit.top`; or a list of terms."""

_MOST_WHOLE = 256


def is_average(using: Using) -> bool:
    return isinstance(using, str) and using == "average"


class Posteriors:
    """Keeps the average, and the last few single models that were asked for."""

    def __init__(self, problem: Problem, space: ModelSpace, findings: Findings) -> None:
        self._problem, self._space, self._findings = problem, space, findings
        self.task = make_task(problem, space)
        self._single = functools.lru_cache(8)(self._of_model)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self._problem, self._space, self._findings)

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
            return conditional_summary(self._space, law, covered, level)
        return law.summary(level)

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
        kept = _worked_within(mask)
        return self._law(mask.astype(float), kept, lambda: Weighted.single(mask[kept]))

    def _law(self, *arguments: Any) -> Coefficients:
        return Coefficients(self._problem, *arguments)

    @functools.cached_property
    def _gaps(self) -> Float[np.ndarray, "batches d"]:
        assert self._findings.chains is not None
        return mean_gaps(self._average.problem, self._findings.chains, self._average.kept)

    @functools.cached_property
    def _average(self) -> Coefficients:
        task, findings = self.task, self._findings
        kept = _worked_within(held_terms(findings))
        models = functools.partial(whole_posterior, task, findings, kept)
        return self._law(findings.inclusion, kept, models, self._exact)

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


def _worked_within(held: Mask) -> Mask:
    """All terms if they are few, so that posteriors share their compiled code; else those held."""
    if held.size <= _MOST_WHOLE:
        return np.ones_like(held)
    return held | (np.arange(held.size) == held.argmax())  # at least one
