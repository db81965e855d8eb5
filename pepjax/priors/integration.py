"""The choice of how a PEP prior's integral is done, and the scorer that follows from it."""

import abc
import dataclasses

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from pepjax.errors import InputError, whole_number
from pepjax.numerics.arrays import namespace
from pepjax.numerics.statistics import Statistics
from pepjax.priors.fixed_rule import FixedRule
from pepjax.priors.grid import COARSE, FINE, shared_grid, traced_grid
from pepjax.priors.mixture import AdaptiveRule, Mixture
from pepjax.priors.monte_carlo import MaskReader, MonteCarloRule
from pepjax.priors.path import InterpolatedPath, Path, ProportionalPath
from pepjax.priors.pep import PEP
from pepjax.priors.scorer import Reader, Rule, Scorer
from pepjax.priors.table_rule import TableRule

_FEWEST_EFFECTIVE = 50
_LEAST_EFFECTIVE_SHARE = 0.1


class Integration(abc.ABC):
    """A way to compute Bayes factors."""

    @abc.abstractmethod
    def scorer(
        self, statistics: Statistics, prior: PEP, largest: int, seed: int, many: bool
    ) -> Scorer:
        """A scorer of models of up to `largest` terms; `many` makes set-up worth its time."""

    @abc.abstractmethod
    def seconds(self, statistics: Statistics) -> float:
        """Roughly what a model costs in an enumeration on two cores."""

    @abc.abstractmethod
    def describe(self) -> str:
        """A few words for a summary."""


@dataclasses.dataclass(frozen=True)
class Quadrature(Integration):
    """Deterministic integration, with every log Bayes factor controlled to 1e-6."""

    def scorer(
        self, statistics: Statistics, prior: PEP, largest: int, seed: int, many: bool
    ) -> Scorer:
        mixture, path = _integrand(statistics, prior, None)
        rule: Rule = AdaptiveRule(mixture, path)
        if many and statistics.training is not None:
            rule = FixedRule(mixture, path, shared_grid(mixture, largest, COARSE))
        elif many:
            rule = FixedRule(mixture, path, shared_grid(mixture, largest, FINE))
            rule = TableRule.accurate(rule, statistics, largest)
        return Scorer(path.factors(statistics), path, rule, statistics.p)

    def seconds(self, statistics: Statistics) -> float:
        return 1e-8 if statistics.training is None else 5e-7

    def describe(self) -> str:
        return "quadrature"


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
        if isinstance(self.scheme, bool) or self.scheme not in (1, 2, 3, 4):
            raise InputError(f"scheme must be 1, 2, 3 or 4, not {self.scheme!r}.")
        object.__setattr__(self, "draws", whole_number("draws", self.draws, 2))

    def scorer(
        self, statistics: Statistics, prior: PEP, largest: int, seed: int, many: bool
    ) -> Scorer:
        return self.traced_scorer(random_key(seed, 0), statistics, prior, largest)

    def traced_scorer(
        self, key: PRNGKeyArray, statistics: Statistics, prior: PEP, largest: int
    ) -> Scorer:
        """The scorer as a pure function of a key."""
        rule = MonteCarloRule.draw(key, statistics, prior, largest, self.scheme, self.draws)
        if statistics.training is None:
            return Scorer(statistics.data[None], Reader(), rule, statistics.p)
        xp = namespace(statistics)
        factors = xp.stack([statistics.data, statistics.padded_training()])
        return Scorer(factors, MaskReader(), rule, statistics.p)

    def untrusted(
        self, statistics: Statistics, prior: PEP, sizes: np.ndarray, ess: np.ndarray
    ) -> np.ndarray:
        """Which estimates rest on weights too uneven for their standard errors to hold."""
        reference = statistics.reference
        untrusted = ~(ess >= max(_FEWEST_EFFECTIVE, _LEAST_EFFECTIVE_SHARE * self.draws))
        if prior.conjugate(reference) is None:  # infinite variance, however even the draws look
            untrusted |= sizes >= (reference.n_star - reference.dimension) / 2
        return untrusted & (sizes > 0)

    def seconds(self, statistics: Statistics) -> float:
        return self.draws * (2e-8 if statistics.training is None else 8e-8)

    def describe(self) -> str:
        return f"Monte-Carlo scheme ({self.scheme}) with {self.draws:,} draws"


def random_key(seed: int, stream: int) -> PRNGKeyArray:
    """One of a seed's independent keys. Any whole number is a seed, however large."""
    return jax.random.wrap_key_data(
        np.random.SeedSequence([stream, seed]).generate_state(2), impl="threefry2x32"
    )


def traced_quadrature(
    statistics: Statistics, prior: PEP, largest: int, effort: int, many: bool
) -> Scorer:
    """`Quadrature().scorer` as a pure function: a set effort, and whatever error comes of it."""
    mixture, path = _integrand(statistics, prior, 4 + 4 * 2**effort)
    rule: Rule = AdaptiveRule(mixture, path, effort)
    if many and statistics.training is not None:
        rule = FixedRule(mixture, path, traced_grid(mixture, largest, effort))
    elif many:
        rule = TableRule.traced(rule, statistics, largest, pieces=2**effort)
    return Scorer(path.factors(statistics), path, rule, statistics.p)


def _integrand(statistics: Statistics, prior: PEP, ridges: int | None) -> tuple[Mixture, Path]:
    mixture = prior.mixture(statistics.reference)
    if statistics.training is None:
        return mixture, ProportionalPath(statistics.reference)
    return mixture, InterpolatedPath.up_to(statistics, mixture.ridge(1.0), ridges)
