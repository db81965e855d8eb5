"""The one choice among the speed-ups, and the switch that turns them all off.

`ways_to_score` decides. The functions after it only apply its answer.
"""

import contextvars
import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

from pepjax.execution.backend import Scalar, is_known
from pepjax.fast.grid import COARSE, FINE, MEDIUM
from pepjax.fast.measures import measure_of
from pepjax.fast.shrinkage import ShrinkageTable
from pepjax.fast.ways import Plain, PowerSeries, SharedNodes, Tabulated, Way
from pepjax.integration.mixture import AdaptiveRule, Mixture, MixtureRule
from pepjax.integration.scorer import Rule, Scorer
from pepjax.numerics.statistics import Reference, Statistics
from pepjax.within.base import Posterior, Predictive
from pepjax.within.mixture import MixturePosterior
from pepjax.within.mixture_predictive import MixturePredictive
from pepjax.within.shrinkage import Shrinkage

Use = Literal["search", "trace", "cases", "posterior", "average"]

CASES_EFFORT = 1
"""A kernel cannot redo what is inaccurate, so it starts one step finer than a search."""

_SHARED_WEIGHT = 16
_SERIES_WEIGHT = 4
"""The most that a prior may weigh, in rows, for each to be worth a try. Both take the likelihood
to be nearly a polynomial in ε, and its logarithm varies by about n·ε. Neither sets an accuracy."""

_IS_ON = contextvars.ContextVar("speed_ups", default=True)


@contextmanager
def without_speed_ups() -> Iterator[None]:
    """Score every model by its prior's plain rule. It is for tests, and may take 100 times as long.

    Code that JAX has already traced keeps the choice that it was traced with.
    """
    token = _IS_ON.set(False)
    try:
        yield
    finally:
        _IS_ON.reset(token)


def ways_to_score(
    use: Use, mixture: Mixture | None, reference: Reference, has_rows: bool, effort: int = 0
) -> list[Way]:
    """The ways to score models, the quickest first. This table is the whole decision.

        use         X* = X                               X* ≠ X
        ─────────   ──────────────────────────────────   ─────────────────────────────────────
        search      table of medium nodes*, or of plain  coarse nodes*, or plain
        trace       table of plain                       fine nodes* for Z-PEP, or plain
        cases       table of the series† at 2 efforts;   the series† at 2 efforts;
                    table of medium nodes*, or of plain‡ fine nodes*, or plain‡
        posterior   coarse nodes*, or plain              coarse nodes*, or plain
        average     table of fine nodes*, or of plain    plain

        *  Shared nodes: J-PEP and Z-PEP, if n·(the largest ridge) ≤ 16 or cannot be seen.
        †  J-PEP and Z-PEP, if n*·(the largest ridge) ≤ 4 and the moments exist.
        ‡  Not for Z-PEP, whose double integral needs all the refining of a single fit.

    A prior that is no mixture has only the plain way, as has any under `without_speed_ups`.

    The uses differ in what becomes of an inaccurate value:

        search      `select`, and the Bayes factors of many chosen models. It is redone by
                    `Rule.finer`: a table by its source, nodes by fine ones, and those by plain.
        trace       `core` and `empirical_bayes`. It is only reported, so nodes are shared only
                    where the plain rule is out of reach.
        cases       `select_many` and `sensitivity`. Its whole case goes to the next way in the
                    list, and after the last to `select`. So only here may the list be longer
                    than one, or empty.
        posterior   moments and predictive densities, model by model. It is redone as in a search.
        average     the moments of all models at once. Without an accurate table, they are summed
                    model by model.

    mixture: that of the plain rule, or None if the rule is of another kind.
    has_rows: whether X* ≠ X.
    effort: of the plain rule.
    """
    if mixture is None:
        return [Plain()]
    is_on = _IS_ON.get()
    measure = measure_of(mixture) if is_on else None
    ridge = mixture.largest_ridge()
    can_share = measure is not None and _is_within(reference.n * ridge, _SHARED_WEIGHT)
    can_tabulate = is_on and not has_rows

    def nodes(order: tuple[int, int]) -> Way:
        return SharedNodes(order) if can_share else Plain()

    match use:
        case "search":
            return [Tabulated(nodes(MEDIUM), effort) if can_tabulate else nodes(COARSE)]
        case "trace" if can_tabulate:
            return [Tabulated(Plain(), effort)]
        case "trace":
            return [nodes(FINE) if mixture.has_contour else Plain()]
        case "posterior":
            return [nodes(COARSE)]
        case "average":
            return [Tabulated(nodes(FINE), effort) if can_tabulate else Plain()]
        case "cases":
            ways: list[Way] = []
            if measure and measure.has_moments and reference.n_star * ridge <= _SERIES_WEIGHT:
                series = [PowerSeries(0), PowerSeries(1)]
                ways += [Tabulated(each, 0) for each in series] if can_tabulate else series
            if can_share or not mixture.has_contour:
                ways.append(Tabulated(nodes(MEDIUM), CASES_EFFORT) if can_tabulate else nodes(FINE))
            return ways


def _is_within(weight: Scalar, most: float) -> bool:
    return not is_known(weight) or bool(weight <= most)


def quickest_way(use: Use, plain: Rule, statistics: Statistics) -> Way:
    """The first of the `ways_to_score` by this rule."""
    has_rows = statistics.training is not None
    if not isinstance(plain, AdaptiveRule):
        return ways_to_score(use, None, statistics.reference, has_rows)[0]
    return ways_to_score(use, plain.mixture, statistics.reference, has_rows, plain.effort)[0]


def quickest_scorer(use: Use, plain: Scorer, statistics: Statistics, largest: int) -> Scorer:
    """That way, set up for models of up to `largest` columns."""
    return quickest_way(use, plain.rule, statistics).scorer(plain, statistics, largest)


def quickest_posterior(plain: Posterior, largest: int) -> Posterior:
    """The same posterior, for the moments of many models of up to `largest` columns."""
    if not isinstance(plain, MixturePosterior):
        return plain
    assert isinstance(plain.rule, AdaptiveRule)
    way = quickest_way("posterior", plain.rule, plain.statistics)
    return dataclasses.replace(plain, rule=_rule(way, plain.rule, largest))


def quickest_predictive(plain: Posterior) -> Predictive | None:
    """The same as `plain.predictive()`."""
    predictive = plain.predictive()
    if not isinstance(predictive, MixturePredictive):
        return predictive

    def quicken(rule: AdaptiveRule, largest: int) -> MixtureRule:
        return _rule(quickest_way("posterior", rule, plain.statistics), rule, largest)

    return dataclasses.replace(predictive, quicken=quicken)


def quickest_shrinkage(plain: Posterior, largest: int, effort: int = 0) -> Shrinkage | None:
    """All models' moments as functions of size and RSS: tabulated, in closed form, or None."""
    if isinstance(plain, MixturePosterior):
        rule = AdaptiveRule(plain.rule.mixture, plain.rule.path, effort)
        way = quickest_way("average", rule, plain.statistics)
        if way.is_table:
            source = _rule(way.innermost, rule, largest)
            return ShrinkageTable.build(source, plain.statistics, largest, effort)
    return plain.shrinkage(largest, effort)


def _rule(way: Way, plain: AdaptiveRule, largest: int) -> MixtureRule:
    """A posterior needs weights, which only these two ways have."""
    assert isinstance(way, Plain | SharedNodes)
    return way.rule(plain, largest)
