"""The contract between priors and searches.

A search fits models to a scorer's `factors`. The `reader` keeps what the prior needs of those
fits, and the `rule` turns that into log Bayes factors. No search knows more of a prior.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped
from numpy.typing import NDArray

from pepjax.errors import AccuracyError
from pepjax.numerics.arrays import (
    Array,
    Estimate,
    call_in_batches,
    map_batches,
    take_models,
)
from pepjax.numerics.projection import Factors, Projection

TOLERANCE = 2e-7
"""The largest error estimate that is accepted. The promise is 1e-6; rounding gets the rest."""


class Summary(NamedTuple):
    """What a prior needs to know of each model."""

    size: Int[Array, " models"]
    """The number of columns outside the reference model."""
    rss: Float[Array, " models"]
    """RSS/S₀, where S₀ is the reference model's RSS."""
    detail: Shaped[Array, "... models"] | None = None


class Reader(eqx.Module):
    """Keeps each model's size and RSS, which is all that there is to know when X* = X."""

    def read(self, models: Projection) -> Summary:
        return Summary(models.size, models.residual[0, 0, 0])


class MaskReader(Reader):
    """Also keeps each model's columns."""

    def read(self, models: Projection) -> Summary:
        return super().read(models)._replace(detail=models.mask)


class Rule(eqx.Module):
    """A way to compute log Bayes factors, with an estimate of its own error."""

    @abc.abstractmethod
    def __call__(self, models: Summary) -> Estimate:
        """Log Bayes factors against the reference model."""

    @property
    @abc.abstractmethod
    def batch(self) -> int:
        """How many models to score at once, a power of two: the working set should stay small."""

    def finer(self) -> "Rule | None":
        """A dearer rule, for the models that this one cannot do accurately. Not traceable."""
        return None


class Scorer(eqx.Module):
    """One prior on one data set."""

    factors: Factors
    """The data first. A model is singular in the others only if it is so in some X*."""
    reader: Reader
    rule: Rule
    p: int = eqx.field(static=True)
    """The number of candidate columns."""


@jax.jit
def score(rule: Rule, models: Summary) -> Estimate:
    """Apply a rule to any number of models, in bounded memory."""
    return map_batches(rule, models, rule.batch)


def score_in_batches(rule: Rule, models: Summary) -> Estimate:
    """`score` from Python, compiled once whatever the number of models."""
    return call_in_batches(lambda batch: score(rule, batch), models, min(rule.batch, 1024))


def refine(
    rule: Rule,
    models: Summary,
    estimate: Estimate,
    wanted: Bool[Array, " models"] | bool = True,
    tolerance: float = TOLERANCE,
) -> NDArray[np.float64]:
    """The values of `rule`'s estimate, the inaccurate ones redone by finer and finer rules."""
    value, error = np.array(estimate.value), np.array(estimate.error)
    while (pending := np.flatnonzero(wanted & ~((error <= tolerance) & np.isfinite(value)))).size:
        models = jax.device_get(models)
        finer = rule.finer()
        if finer is None:
            raise AccuracyError(
                f"The log Bayes factor of a model with {models.size[pending[0]]} terms and "
                f"1 − R² = {models.rss[pending[0]]:.3g} could not be computed to 1e-6 "
                f"(its error estimate is {error[pending[0]]:.1e}). Standardise y, and use "
                "hyper-parameters nearer to their defaults."
            )
        rule = finer
        value[pending], error[pending] = score_in_batches(rule, take_models(models, pending))
    return value
