"""Picks the posterior, averaged or of one model, that `using=` asks for."""

import functools
import numbers
from collections.abc import Iterable
from contextlib import closing

import numpy as np

from pepjax.data.names import listing
from pepjax.errors import InputError
from pepjax.problem.family import Coefficients, Mask, ModelAverage
from pepjax.problem.problem import Problem
from pepjax.problem.task import make_task
from pepjax.progress import ProgressBar
from pepjax.search.findings import Findings
from pepjax.search.models import ModelSample
from pepjax.search.space import ModelSpace

Using = str | int | Iterable[str]
"""One of "average", "map", "median" and "best"; a row of `Fit.top`; or a list of terms."""

_MOST_WHOLE = 256
"""Up to so many terms, carrying the unused ones costs less than compiling for other shapes."""

_SINGLE_MODELS = 8
"""So many are remembered, which covers going back and forth between the named ones."""


class Posteriors:
    """Keeps the average, and the last few single models that were asked for."""

    def __init__(self, problem: Problem, space: ModelSpace, findings: Findings) -> None:
        self._problem = problem
        self._findings = findings
        self.task = make_task(problem, space)
        self._single = functools.lru_cache(_SINGLE_MODELS)(self._of_model)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self._problem, self.task.space, self._findings)

    def __call__(self, using: Using) -> Coefficients:
        if isinstance(using, str) and using == "average":
            return self._average
        return self._single(self._mask(using).tobytes())

    def _mask(self, using: Using) -> Mask:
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
            return kept[:, self._closest]
        raise InputError(
            "using must be 'average', 'map', 'median', 'best', a row number of top or a list of "
            f"terms, not {listing([using])}."
        )

    @functools.cached_property
    def _closest(self) -> int:
        return self._average.closest(self._findings.best.mask)

    def _models(self, kept: Mask) -> ModelSample:
        with closing(ProgressBar(None)) as bar:
            return self._findings.models(self.task, kept, bar)

    def _of_model(self, key: bytes) -> Coefficients:
        problem = self._problem
        mask = problem.without_redundant(np.frombuffer(key, bool))
        problem.require_rows(problem.columns(mask).sum())
        fault = problem.collinearity(mask)
        if fault:
            raise InputError(f"X is rank-deficient: {fault}. Use a model without one of them.")
        problem.regression.require_answer(mask)
        kept = _worked_within(mask)
        models = functools.partial(ModelSample.single, mask[kept])
        average = ModelAverage(mask.astype(float), kept, models, self.task, None)
        return problem.regression.coefficients(average)

    @functools.cached_property
    def _average(self) -> Coefficients:
        findings = self._findings
        kept = _worked_within(findings.held)
        models = functools.partial(self._models, kept)
        average = ModelAverage(findings.inclusion, kept, models, self.task, findings)
        return self._problem.regression.coefficients(average)


def _worked_within(held: Mask) -> Mask:
    """All terms if they are few, so that posteriors share their compiled code; else those held."""
    if held.size <= _MOST_WHOLE:
        return np.ones_like(held)
    return held | (np.arange(held.size) == held.argmax())  # at least one
