"""The choice of rule for a mixture: nodes for each model, shared nodes, or a table.

`mixture_scorer` gives the first, which is plain and right everywhere. `for_many` turns it into a
quicker one, whose set-up a search repays.
"""

import dataclasses

from pepjax.execution import costs, work
from pepjax.execution.backend import Scalar, is_known
from pepjax.execution.costs import Cost
from pepjax.integration.adaptive import AdaptiveRule
from pepjax.integration.grid import COARSE, FINE, MEDIUM, shared_grid
from pepjax.integration.mixture import Mixture, MixtureRule, NarrowMixture
from pepjax.integration.ridge_path import InterpolatedPath, ProportionalPath, RidgePath
from pepjax.integration.scorer import Rule, Scorer
from pepjax.integration.shared_nodes import SharedRule
from pepjax.integration.table_rule import TableRule
from pepjax.numerics.statistics import Statistics

_NARROW = 16
"""Shared nodes are tried while the prior weighs at most this many rows, on the scale of X*."""


def mixture_scorer(mixture: Mixture, statistics: Statistics, effort: int) -> Scorer:
    path: RidgePath = ProportionalPath(statistics.reference)
    if statistics.training is not None:
        assert isinstance(mixture, NarrowMixture), "only PEP priors have an imaginary X*"
        path = InterpolatedPath.up_to(statistics, mixture.largest_ridge(), effort)
    return Scorer(path.factors(statistics), path, AdaptiveRule(mixture, path, effort), statistics.p)


def for_many(scorer: Scorer, statistics: Statistics, largest: int, final: bool = False) -> Scorer:
    """A quicker scorer of models of up to `largest` columns, if there is one.

    final: its errors will not be refined, so it shares nodes only where nothing else is affordable.
    """
    if not isinstance(plain := scorer.rule, AdaptiveRule):
        return scorer
    rule: Rule = plain
    if statistics.training is None:
        source = plain if final else sharing_nodes(plain, largest, MEDIUM)
        rule = TableRule.build(source, statistics, largest, plain.effort)
    elif not final or plain.mixture.has_contour:
        rule = sharing_nodes(plain, largest, FINE if final else COARSE)
    return dataclasses.replace(scorer, rule=rule)


def is_tabulated(rule: Rule, statistics: Statistics) -> bool:
    """Whether `for_many` makes a table of this rule."""
    return isinstance(rule, AdaptiveRule) and statistics.training is None


def cost_for_many(rule: Rule, statistics: Statistics) -> Cost:
    """What a model will cost after `for_many`, told without its set-up."""
    if is_tabulated(rule, statistics):
        return costs.TABLE
    return costs.SHARED_NODES if isinstance(rule, AdaptiveRule) and _is_narrow(rule) else rule.cost


def work_for_many(rule: Rule, statistics: Statistics) -> float:
    """The same, as a count of work."""
    if is_tabulated(rule, statistics):
        return work.TABLE
    return work.SHARED_NODES if isinstance(rule, AdaptiveRule) and _is_narrow(rule) else rule.work


def sharing_nodes(rule: AdaptiveRule, largest: int, order: tuple[int, int]) -> MixtureRule:
    """The rule on a grid of this order, if the mixture is narrow enough for one."""
    if not (isinstance(rule.mixture, NarrowMixture) and _is_narrow(rule)):
        return rule
    grid = shared_grid(rule.mixture, largest, order, rule.effort)
    return SharedRule(rule.mixture, rule.path, grid)


def _is_narrow(rule: AdaptiveRule) -> bool:
    return isinstance(rule.mixture, NarrowMixture) and is_narrow(
        rule.mixture, rule.path.reference.n
    )


def is_narrow(mixture: NarrowMixture, n: Scalar) -> bool:
    """Whether shared nodes are worth a try on n rows."""
    rows = n * mixture.largest_ridge()
    return not is_known(rows) or bool(rows <= _NARROW)
