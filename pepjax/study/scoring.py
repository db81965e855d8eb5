"""How a batch scores its models: by one of the `ways_to_score`, or by simulation."""

import dataclasses
from operator import attrgetter
from typing import Any, NamedTuple

from jaxtyping import Float

from pepjax.execution.backend import Array, xp
from pepjax.execution.costs import Cost
from pepjax.execution.pytrees import static
from pepjax.fast.choice import CASES_EFFORT
from pepjax.fast.ways import Plain, Way
from pepjax.integration.monte_carlo import MonteCarloRule
from pepjax.integration.scorer import Rule, Scorer, Summary
from pepjax.numerics.statistics import Statistics
from pepjax.priors.base import Prior
from pepjax.problem.methods import MonteCarlo
from pepjax.search.enumeration.plan import Plan
from pepjax.search.enumeration.traced import Enumeration, enumerate_weighing_errors
from pepjax.study.batch import Scoring


class ByIntegration(Scoring):
    """Each case is given what `way.prepare` made for it."""

    way: Way

    def scorer(self, prior: Prior, statistics: Statistics, plan: Plan, given: Any) -> Scorer:
        largest = plan.space.slots
        effort = CASES_EFFORT if isinstance(self.way.innermost, Plain) else 0
        plain = prior.scorer(statistics, largest, effort)
        return self.way.scorer(plain, statistics, largest, given, plan.size_pattern())


class BySimulation(Scoring):
    """One of the paper's schemes, from the key that each case is given."""

    scheme: MonteCarlo = static()

    def scorer(self, prior: Prior, statistics: Statistics, plan: Plan, given: Any) -> Scorer:
        scorer = self.scheme.with_key(given, statistics, prior, plan.space.slots)
        assert isinstance(scorer.rule, MonteCarloRule)
        return dataclasses.replace(scorer, rule=_Flagging(scorer.rule, prior, self.scheme))

    def judge(self, plan: Plan, scorer: Scorer) -> tuple[Enumeration, Array, Array]:
        found, uneven = enumerate_weighing_errors(plan, scorer, averaged=attrgetter("is_untrusted"))
        return found, found.error, uneven


class _FlaggedEstimate(NamedTuple):
    """An `Estimate`, with a flag beside it."""

    value: Float[Array, " models"]
    error: Float[Array, " models"]
    """0, since a simulation has no numerical error."""
    is_untrusted: Float[Array, " models"]
    """1 where the importance weights are too uneven, and else 0."""


class _Flagging(Rule):
    """A scheme's estimates, flagged as `MonteCarlo.untrusted` says."""

    rule: MonteCarloRule
    prior: Prior
    scheme: MonteCarlo = static()

    def __call__(self, models: Summary) -> _FlaggedEstimate:  # type: ignore[override]
        found: Any = self.rule.estimate(models)
        size: Any = models.size
        flags = self.scheme.untrusted(self.rule.statistics, self.prior, size, found.ess)
        return _FlaggedEstimate(found.value, xp.zeros_like(found.value), flags.astype(float))

    @property
    def batch(self) -> int:
        return self.rule.batch

    @property
    def cost(self) -> Cost:
        return self.rule.cost

    @property
    def work(self) -> float:
        return self.rule.work
