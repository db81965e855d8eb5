"""The contract between priors and searches.

A search fits each model by least squares to a scorer's `factors`. The `summariser` keeps what the
prior needs of those fits, and the `rule` turns that into a log Bayes factor. No search knows more
of a prior.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray

from pepjax.errors import AccuracyError
from pepjax.execution import memory, work
from pepjax.execution.backend import Array, xp
from pepjax.execution.batches import map_batches, run_batches, take_models
from pepjax.execution.costs import Cost
from pepjax.execution.pytrees import Module, static
from pepjax.numerics.arrays import Estimate
from pepjax.numerics.projection import Factors, Projection

if TYPE_CHECKING:
    from pepjax.integration.rough import RoughRule

TOLERANCE = 2e-7
"""The largest error estimate that is accepted. The promise is 1e-6; rounding gets the rest."""

ALL_AT_ONCE = 2**24
"""The `batch` of a rule that is a few operations a model, and so gains nothing from the cache."""

_MOST_AT_ONCE = 1024
"""Caps a compiled batch, which is padded, so that a request for a few models stays small."""


class Summary(NamedTuple):
    """What a prior needs to know of each model."""

    size: Int[Array, " models"]
    """The number of columns outside the reference model."""
    rss: Float[Array, " models"]
    """RSS/S₀, where S₀ is the reference model's RSS."""
    detail: Any = None
    """Whatever else the prior needs: arrays with the model axis last."""

    @classmethod
    def of_masks(cls, masks: Bool[Array, "p models"]) -> "Summary":
        """For a rule that reads each model's columns and not its RSS."""
        return cls(masks.sum(0), np.ones(masks.shape[1]), masks)


class Summariser(Module):
    """Keeps each model's size and RSS, which is all that there is to know when X* = X."""

    def summarise(self, models: Projection) -> Summary:
        return Summary(models.size, models.residual[0, 0, 0])

    def for_steering(self, models: Projection) -> Summary:
        """For a chain's neighbours. It may leave out what only `Rule.finer` would need."""
        return self.summarise(models)


class MaskSummariser(Summariser):
    """Also keeps each model's columns."""

    def summarise(self, models: Projection) -> Summary:
        return super().summarise(models)._replace(detail=models.mask)


CeilingByRSS = Callable[[Int[np.ndarray, "*shape"], Float[np.ndarray, "*shape"]], np.ndarray]
"""An upper bound on the log Bayes factors of the models of at least this size and RSS."""

CeilingByModel = Callable[
    [Bool[np.ndarray, "p models"], Int[np.ndarray, "sizes models"]],
    Float[np.ndarray, "sizes models"],
]
"""The same for the models of at least these sizes, within each of these larger models."""


class Rule(Module):
    """A way to compute log Bayes factors, with an estimate of its own error."""

    @abc.abstractmethod
    def __call__(self, models: Summary) -> Estimate:
        """Log Bayes factors against the reference model."""

    @property
    @abc.abstractmethod
    def batch(self) -> int:
        """How many models a CPU's cache can score at once, a power of two."""

    @property
    def bytes_each(self) -> float:
        """What `batch` implies that a model takes, for the loops of `execution.batches`."""
        return memory.CACHE / self.batch

    @property
    @abc.abstractmethod
    def cost(self) -> Cost:
        """The timings of one model. They choose the engine, and change no answer."""

    @property
    def work(self) -> float:
        """The count of work for one model, by which searches plan. A shipped rule has its own."""
        return work.declared(self.cost)

    def finer(self) -> "Rule | None":
        """A slower rule, for the models that this one cannot do accurately."""
        return None

    def refuse(self, model: Summary) -> None:
        """Raise an error of the rule's own, if it has one, for a model that no rule could do."""

    def rough(self) -> "RoughRule | None":
        """Itself, if its values only approximate the log Bayes factors and must be corrected."""
        return None

    def ceiling_by_rss(self) -> CeilingByRSS | None:
        """Its bound, if it has one and the Bayes factor falls as the RSS rises."""
        return None

    def ceiling_by_model(self) -> CeilingByModel | None:
        """Its bound, if it has one that comes from fitting a larger model."""
        return None

    def within(self, largest: int) -> "Rule":
        """The same rule for models of up to so many columns, which may be quicker compiled."""
        return self

    def fitted(
        self, masks: Bool[Array, "p models"]
    ) -> tuple[Estimate, Float[Array, "models slots"]]:
        """The log Bayes factors, and any coefficients that `preview` needs, padded with zeros."""
        return self(Summary.of_masks(masks)), np.zeros((masks.shape[1], 1))

    def preview(
        self,
        masks: Bool[Array, "p models"],
        coefficients: Float[Array, "models slots"],
        columns: Int[Array, " columns"],
        widths: tuple[int, ...],
    ) -> "Preview":
        """What adding each of the terms that these columns make up would do. By default, unknown.

        Each value depends on its model and its term alone, and means nothing if the model holds
        the term.
        """
        nothing = np.zeros((masks.shape[1], len(widths)))
        return Preview(nothing, nothing + np.inf)


class Preview(NamedTuple):
    """What adding each of some terms would do to each of some models."""

    log_gain: Float[Array, "models terms"]
    """An approximation to the change in the log Bayes factor."""
    surprise: Float[Array, "models terms"]
    """For an idle term, about χ² on its columns. The larger it is, the worse is the approximation.
    It is inf where there is none."""


class Scorer(Module):
    """One prior on one data set."""

    factors: Factors
    """The data first. A model is singular in the others only if it is so in some X*."""
    summariser: Summariser
    rule: Rule
    p: int = static()
    """The number of candidate columns."""

    def finer(self) -> "Scorer | None":
        """A slower scorer, for a chain to go on with."""
        rule = self.rule.finer()
        return None if rule is None else dataclasses.replace(self, rule=rule)


def score(rule: Rule, models: Summary) -> Estimate:
    """Inside a kernel: apply a rule to any number of models, in bounded memory."""
    return map_batches(rule, models, bytes_each=rule.bytes_each)


def score_in_batches(rule: Rule, models: Summary) -> Estimate:
    """`score` as a job of its own."""
    bytes_each = max(rule.bytes_each, memory.CACHE / _MOST_AT_ONCE)
    return run_batches(score, rule, models, bytes_each=bytes_each, cost_each=rule.cost)


def refine(
    rule: Rule,
    models: Summary,
    estimate: Estimate,
    wanted: Bool[Array, " models"] | bool = True,
    tolerance: Float[np.ndarray, " models"] | float = TOLERANCE,
) -> NDArray[np.float64]:
    """The values of `refined`, or an error with advice if a wanted one is still inaccurate."""
    (value, error), failed, finest = refined(rule, models, estimate, wanted, tolerance)
    if failed.size:
        finest.refuse(take_models(models, failed[0]))
        raise AccuracyError(
            f"The log Bayes factor of a model with {models.size[failed[0]]} terms and "
            f"1 − R² = {models.rss[failed[0]]:.3g} could not be computed to 1e-6 "
            f"(its error estimate is {error[failed[0]]:.1e}). Standardise y, and use "
            "hyper-parameters nearer to their defaults."
        )
    return np.asarray(value)


def refined(
    rule: Rule,
    models: Summary,
    estimate: Estimate,
    wanted: Bool[Array, " models"] | bool = True,
    tolerance: Float[np.ndarray, " models"] | float = TOLERANCE,
) -> tuple[Estimate, Int[np.ndarray, " failed"], Rule]:
    """`rule`'s estimate, with the inaccurate values redone by finer and finer rules; the places of
    those that even the finest could not do; and the last rule that was used.

    This is the loop that raises the effort. It looks at the errors, so it cannot be traced.
    A model may have several values, along leading axes.
    """
    value = np.array(estimate.value)
    error = np.array(estimate.error)
    while True:
        is_finite = np.isfinite(value).all(tuple(range(value.ndim - 1)))
        pending = np.flatnonzero(wanted & ~((error <= tolerance) & is_finite))
        finer = rule.finer() if pending.size else None
        if finer is None:
            return Estimate(value, error), pending, rule
        rule = finer
        value[..., pending], error[pending] = score_in_batches(rule, take_models(models, pending))


def exact_at_null(models: Summary, value: Array, error: Array) -> Estimate:
    """The estimate, with the reference model's log Bayes factor set to exactly 0."""
    is_null = models.size == 0
    return Estimate(xp.where(is_null, 0.0, value), xp.where(is_null, 0.0, error))
