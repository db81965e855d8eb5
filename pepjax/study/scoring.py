"""How a batch scores its models: by one of the `ways_to_score`, or by simulation."""

import dataclasses
from typing import Any

from pepjax.execution.backend import Array, xp
from pepjax.execution.costs import Cost
from pepjax.execution.pytrees import static
from pepjax.fast.choice import CASES_EFFORT
from pepjax.fast.ways import Plain, Way
from pepjax.integration.monte_carlo import MonteCarloRule
from pepjax.integration.scorer import Rule, Scorer, Summary
from pepjax.numerics.arrays import Estimate
from pepjax.numerics.statistics import Statistics
from pepjax.priors.base import Prior
from pepjax.problem.methods import MonteCarlo
from pepjax.search.enumeration.plan import Plan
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
        return dataclasses.replace(scorer, rule=_Marking(scorer.rule, prior, self.scheme))

    def judge(self, mean_error: Array, worst_error: Array) -> tuple[Array, Array]:
        return xp.where(worst_error <= 1, 0.0, xp.inf), mean_error


class _Marking(Rule):
    """In place of an error it gives 1 for an estimate that cannot be trusted, and else 0."""

    rule: MonteCarloRule
    prior: Prior
    scheme: MonteCarlo = static()

    def __call__(self, models: Summary) -> Estimate:
        found: Any = self.rule.estimate(models)
        size: Any = models.size
        marks = self.scheme.untrusted(self.rule.statistics, self.prior, size, found.ess)
        return Estimate(found.value, marks.astype(float))

    @property
    def batch(self) -> int:
        return self.rule.batch

    @property
    def cost(self) -> Cost:
        return self.rule.cost

    @property
    def work(self) -> float:
        return self.rule.work
