"""The ways in which a batch scores its models, from the quickest to the most general."""

import dataclasses
import functools
from typing import Any

from pepjax.execution.backend import Array, xp
from pepjax.execution.costs import Cost
from pepjax.execution.pytrees import static
from pepjax.integration.adaptive import AdaptiveRule
from pepjax.integration.monte_carlo import MonteCarloRule
from pepjax.integration.quadrature import for_many
from pepjax.integration.scorer import Rule, Scorer, Summary, score
from pepjax.integration.series import SeriesMixture, moment_table, series_scorer
from pepjax.integration.shared_nodes import SharedRule
from pepjax.integration.table_rule import ModelTable, TableRule
from pepjax.numerics.arrays import Estimate
from pepjax.numerics.statistics import Reference, Statistics
from pepjax.priors.base import Prior
from pepjax.priors.pep import PEP
from pepjax.problem.methods import MonteCarlo
from pepjax.search.enumeration.plan import Plan
from pepjax.study.batch import Scoring

EFFORT = 1


def pep_mixture(prior: Prior, reference: Reference) -> SeriesMixture:
    assert isinstance(prior, PEP)
    mixture = prior.mixture(reference)
    assert isinstance(mixture, SeriesMixture)
    return mixture


class BySeries(Scoring):
    """A PEP prior's series, with the moments of each case's own n*."""

    effort: int = static()

    def scorer(self, prior: Prior, statistics: Statistics, plan: Plan, given: Any) -> Scorer:
        mixture = pep_mixture(prior, statistics.reference)
        table = moment_table(mixture, plan.space.slots, plan.size_pattern(), self.effort)
        return series_scorer(mixture, statistics, table, self.effort)


class BySeriesTable(Scoring):
    """With X* = X all cases have the same moments, and the series only fills a table."""

    moments: Array
    effort: int = static()

    def scorer(self, prior: Prior, statistics: Statistics, plan: Plan, given: Any) -> Scorer:
        mixture = pep_mixture(prior, statistics.reference)
        scorer = series_scorer(mixture, statistics, self.moments, self.effort)
        evaluate = functools.partial(score, scorer.rule)
        table = ModelTable.build(evaluate, mixture, statistics, plan.space.slots, 0)
        return dataclasses.replace(scorer, rule=TableRule(table, scorer.rule))


class BySharedNodes(Scoring):
    """A PEP prior on the `Grid` that each case is given."""

    def scorer(self, prior: Prior, statistics: Statistics, plan: Plan, given: Any) -> Scorer:
        scorer = prior.scorer(statistics, plan.space.slots)
        assert isinstance(scorer.rule, AdaptiveRule)
        rule = SharedRule(pep_mixture(prior, statistics.reference), scorer.rule.path, given)
        if statistics.training is not None:
            return dataclasses.replace(scorer, rule=rule)
        table = TableRule.build(rule, statistics, plan.space.slots, EFFORT)
        return dataclasses.replace(scorer, rule=table)


class ByOwnRule(Scoring):
    """Any prior's own scorer."""

    def scorer(self, prior: Prior, statistics: Statistics, plan: Plan, given: Any) -> Scorer:
        largest = plan.space.slots
        return for_many(prior.scorer(statistics, largest, EFFORT), statistics, largest, final=True)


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
