"""Picks the posterior, averaged or of one model, that `using=` asks for."""

import abc
import functools
import numbers
from collections.abc import Callable, Iterable
from typing import Generic, Protocol, TypeVar

import numpy as np
from jaxtyping import Bool, Float

from pepjax.data.names import listing
from pepjax.errors import InputError
from pepjax.problem.problem import Mask, Problem
from pepjax.problem.task import make_task
from pepjax.search.base import Findings
from pepjax.search.models import Weighted, held_terms, whole_posterior
from pepjax.search.space import ModelSpace

Using = str | int | Iterable[str]
"""One of "average", "map", "median" and "best"; a row of `Fit.top`; or a list of terms."""

_MOST_WHOLE = 256


def is_average(using: Using) -> bool:
    return isinstance(using, str) and using == "average"


class AnyCoefficients(Protocol):
    """What one posterior tells in every family. The intercept is the first coefficient."""

    kept: Mask
    """The terms that its models' masks are over."""

    @property
    def models(self) -> Callable[[], Weighted]: ...

    def mean(self) -> Float[np.ndarray, " coefficients"]: ...

    def mass(self) -> Float[np.ndarray, " coefficients"]:
        """The probability of not being 0."""

    def slab(self, place: int, /) -> tuple[np.ndarray, np.ndarray]:
        """The means and sds of normal laws that make up one coefficient's, if it is not 0."""

    def sample(
        self, masks: Bool[np.ndarray, "kept draws"], random: np.random.Generator
    ) -> Float[np.ndarray, "draws parameters"]:
        """One draw from each of these models: the coefficients, and then any σ²."""


Law = TypeVar("Law", bound=AnyCoefficients, covariant=True)


class Posteriors(abc.ABC, Generic[Law]):
    """Keeps the average, and the last few single models that were asked for."""

    def __init__(self, problem: Problem, space: ModelSpace, findings: Findings) -> None:
        self._problem, self._space, self._findings = problem, space, findings
        self.task = make_task(problem, space)
        self._single = functools.lru_cache(8)(self._of_model)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self._problem, self._space, self._findings)

    def __call__(self, using: Using) -> Law:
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

    @abc.abstractmethod
    def summary(
        self, using: Using, level: float, conditional: bool
    ) -> tuple[Float[np.ndarray, "6 coefficients"], list[str]]:
        """The rows mean, sd, lower, upper, positive and negative; and any warnings."""

    @abc.abstractmethod
    def errors(self, using: Using) -> Float[np.ndarray, " coefficients"]:
        """The Monte-Carlo standard errors of the means."""

    @abc.abstractmethod
    def _law(
        self, inclusion: np.ndarray, kept: Mask, models: Callable[[], Weighted], is_average: bool
    ) -> Law:
        """The posterior over these models, whose masks are over the terms `kept`."""

    @property
    @abc.abstractmethod
    def _closest(self) -> Mask:
        """The kept model whose fitted values are closest to the average's."""

    def _of_model(self, key: bytes) -> Law:
        problem, mask = self._problem, np.frombuffer(key, bool)
        problem.require_rows(problem.columns(mask).sum(), "use a model of at most {most} terms")
        problem.require_rank(mask, "Use a model without one of them.")
        problem.closeness(mask)
        kept = _worked_within(mask)
        return self._law(mask.astype(float), kept, lambda: Weighted.single(mask[kept]), False)

    @functools.cached_property
    def _average(self) -> Law:
        task, findings = self.task, self._findings
        kept = _worked_within(held_terms(findings))
        models = functools.partial(whole_posterior, task, findings, kept)
        return self._law(findings.inclusion, kept, models, True)


def _worked_within(held: Mask) -> Mask:
    """All terms if they are few, so that posteriors share their compiled code; else those held."""
    if held.size <= _MOST_WHOLE:
        return np.ones_like(held)
    return held | (np.arange(held.size) == held.argmax())  # at least one
