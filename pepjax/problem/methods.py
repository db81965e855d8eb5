"""The choice of how a PEP prior's integral is done, and the scorer that follows from it."""

import abc
import dataclasses

import numpy as np

from pepjax.errors import InputError, one_of, whole_number
from pepjax.execution.backend import Key, xp
from pepjax.integration.monte_carlo import MonteCarloRule
from pepjax.integration.scorer import MaskSummariser, Scorer, Summariser
from pepjax.numerics.statistics import Statistics
from pepjax.numerics.streams import monte_carlo_key
from pepjax.priors.base import Prior
from pepjax.priors.pep import PEP

_FEWEST_EFFECTIVE = 50
_LEAST_EFFECTIVE_SHARE = 0.1
"""With fewer effective draws than either allows, a standard error cannot be trusted."""


class Integration(abc.ABC):
    """A way to compute Bayes factors."""

    @abc.abstractmethod
    def scorer(self, statistics: Statistics, prior: Prior, largest: int, seed: int) -> Scorer:
        """A scorer of models of up to `largest` columns."""

    @abc.abstractmethod
    def describe(self) -> str:
        """What a summary adds to the prior's name."""

    @abc.abstractmethod
    def require(self, statistics: Statistics, prior: Prior) -> None:
        """Refuse a prior that cannot be integrated this way."""


@dataclasses.dataclass(frozen=True)
class Quadrature(Integration):
    """Deterministic integration: every log Bayes factor is controlled to 1e-6.

    The exception is the non-local priors, which importance sampling takes to within 0.02.
    """

    def scorer(self, statistics: Statistics, prior: Prior, largest: int, seed: int) -> Scorer:
        return prior.scorer(statistics, largest)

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

    def scorer(self, statistics: Statistics, prior: Prior, largest: int, seed: int) -> Scorer:
        return self.with_key(self.key(seed), statistics, prior, largest)

    @staticmethod
    def key(seed: int) -> np.ndarray:
        """A Threefry key's two words, for any whole number."""
        return monte_carlo_key(seed)

    def with_key(self, key: Key, statistics: Statistics, prior: Prior, largest: int) -> Scorer:
        """The scorer as a pure function of a key, or of a Threefry key's two words."""
        self.require(statistics, prior)
        pep = _simulated(prior)
        reference = statistics.reference
        settings = pep.power(reference), pep.simulated_baseline(reference)
        rule = MonteCarloRule.draw(key, statistics, *settings, largest, self.scheme, self.draws)
        if statistics.training is None:
            return Scorer(statistics.data[None], Summariser(), rule, statistics.p)
        factors = xp.stack([statistics.data, statistics.padded_training()])
        return Scorer(factors, MaskSummariser(), rule, statistics.p)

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

    def describe(self) -> str:
        return f", by Monte-Carlo scheme ({self.scheme}) with {self.draws:,} draws"


def _simulated(prior: Prior) -> PEP:
    if not isinstance(prior, PEP):
        raise InputError(
            f"The Monte-Carlo schemes simulate a PEP prior's imaginary data, and "
            f"{type(prior).__name__} has none. Leave integration at its default."
        )
    return prior
