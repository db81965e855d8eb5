"""The choice of how a PEP prior's integral is done, and the scorer that follows from it."""

import abc
import dataclasses

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from pepjax.errors import InputError, one_of, whole_number
from pepjax.numerics.arrays import namespace
from pepjax.numerics.statistics import Statistics
from pepjax.priors.base import Prior
from pepjax.priors.monte_carlo import MonteCarloRule
from pepjax.priors.pep import PEP
from pepjax.scoring.scorer import MaskReader, Reader, Scorer

_FEWEST_EFFECTIVE = 50
_LEAST_EFFECTIVE_SHARE = 0.1


class Integration(abc.ABC):
    """A way to compute Bayes factors."""

    @abc.abstractmethod
    def scorer(
        self, statistics: Statistics, prior: Prior, largest: int, seed: int, many: bool
    ) -> Scorer:
        """A scorer of models of up to `largest` terms; `many` makes set-up worth its time."""

    @abc.abstractmethod
    def seconds(self, statistics: Statistics, prior: Prior) -> float:
        """Roughly what a model costs in an enumeration on two cores."""

    @abc.abstractmethod
    def describe(self) -> str:
        """What a summary adds to the prior's name."""

    @abc.abstractmethod
    def require(self, statistics: Statistics, prior: Prior) -> None:
        """Refuse a prior that cannot be integrated this way."""


@dataclasses.dataclass(frozen=True)
class Quadrature(Integration):
    """Deterministic integration: every log Bayes factor is controlled to 1e-6.

    The exception is the non-local priors, which have a corrected Laplace approximation.
    """

    def scorer(
        self, statistics: Statistics, prior: Prior, largest: int, seed: int, many: bool
    ) -> Scorer:
        return prior.scorer(statistics, largest, many)

    def seconds(self, statistics: Statistics, prior: Prior) -> float:
        return prior.seconds(statistics)

    def describe(self) -> str:
        return ""

    def require(self, statistics: Statistics, prior: Prior) -> None:
        """Every prior has its own quadrature."""


@dataclasses.dataclass(frozen=True)
class MonteCarlo(Integration):
    """The paper's simulation of the imaginary data.

    scheme: 1 or 2 (y* from the model's posterior; they agree draw by draw), 3 (from the
        reference model's prior; Z-PEP only) or 4 (from the reference model's posterior).
    draws: the number of imaginary samples.
    """

    scheme: int = 1
    draws: int = 1000

    def __post_init__(self) -> None:
        object.__setattr__(self, "scheme", int(one_of("scheme", self.scheme, (1, 2, 3, 4))))
        object.__setattr__(self, "draws", whole_number("draws", self.draws, 2, 10**9))

    def scorer(
        self, statistics: Statistics, prior: Prior, largest: int, seed: int, many: bool
    ) -> Scorer:
        return self.traced_scorer(random_key(seed, 0), statistics, prior, largest)

    def traced_scorer(
        self, key: PRNGKeyArray, statistics: Statistics, prior: Prior, largest: int
    ) -> Scorer:
        """The scorer as a pure function of a key."""
        self.require(statistics, prior)
        rule = MonteCarloRule.draw(
            key, statistics, _simulated(prior), largest, self.scheme, self.draws
        )
        if statistics.training is None:
            return Scorer(statistics.data[None], Reader(), rule, statistics.p)
        xp = namespace(statistics)
        factors = xp.stack([statistics.data, statistics.padded_training()])
        return Scorer(factors, MaskReader(), rule, statistics.p)

    def require(self, statistics: Statistics, prior: Prior) -> None:
        if _simulated(prior).simulated_baseline(statistics.reference) is None and self.scheme == 3:
            raise InputError(
                "Scheme 3 draws y* from the baseline prior, and J-PEP's is improper. "
                "Use scheme 1, 2 or 4, or ZPEP()."
            )

    def untrusted(
        self, statistics: Statistics, prior: Prior, sizes: np.ndarray, ess: np.ndarray
    ) -> np.ndarray:
        """Which estimates rest on weights too uneven for their standard errors to hold."""
        reference = statistics.reference
        untrusted = ~(ess >= max(_FEWEST_EFFECTIVE, _LEAST_EFFECTIVE_SHARE * self.draws))
        if _simulated(prior).simulated_baseline(reference) is None:
            # Under the Jeffreys baseline the variance is infinite, however even the draws look.
            untrusted |= sizes >= (reference.n_star - reference.dimension) / 2
        return untrusted & (sizes > 0)

    def seconds(self, statistics: Statistics, prior: Prior) -> float:
        return self.draws * (2e-8 if statistics.training is None else 8e-8)

    def describe(self) -> str:
        return f", by Monte-Carlo scheme ({self.scheme}) with {self.draws:,} draws"


def random_key(seed: int, stream: int) -> PRNGKeyArray:
    """One of a seed's independent keys. Any whole number is a seed, however large."""
    return jax.random.wrap_key_data(
        jax.numpy.asarray(np.random.SeedSequence([stream, seed]).generate_state(2)),
        impl="threefry2x32",
    )


def _simulated(prior: Prior) -> PEP:
    if not isinstance(prior, PEP):
        raise InputError(
            f"The Monte-Carlo schemes simulate a PEP prior's imaginary data, and "
            f"{type(prior).__name__} has none. Leave integration at its default."
        )
    return prior
