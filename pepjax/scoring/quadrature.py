"""The choice of rule for a mixture: a table, shared nodes, or nodes for each model."""

import equinox as eqx

from pepjax.numerics.arrays import Scalar
from pepjax.numerics.statistics import Statistics
from pepjax.scoring.fixed_rule import FixedRule
from pepjax.scoring.grid import COARSE, FINE, MEDIUM, Grid, shared_grid, traced_grid
from pepjax.scoring.mixture import AdaptiveRule, Mixture, MixtureRule, NarrowMixture
from pepjax.scoring.path import InterpolatedPath, Path, ProportionalPath
from pepjax.scoring.posterior import MixturePosterior, SpectralPath
from pepjax.scoring.scorer import Rule, Scorer
from pepjax.scoring.shrinkage import Shrinkage
from pepjax.scoring.table_rule import TableRule

_NARROW = 16
"""Shared nodes are tried while the prior weighs at most this many rows, on the scale of X*."""


class Effort(eqx.Module):
    """How hard a traced scorer works. It reports whatever error comes of that."""

    level: int = eqx.field(static=True)
    pieces: int = eqx.field(static=True)
    ridges: int = eqx.field(static=True)
    grid: Grid | None = None

    @classmethod
    def at(cls, level: int) -> "Effort":
        """Each level doubles the nodes of every rule."""
        return cls(level, 2**level, 4 + 4 * 2**level)

    @classmethod
    def like(cls, scorer: Scorer) -> "Effort":
        """What an accurate scorer needed, for data sets of the same kind."""
        rule = scorer.rule.source if isinstance(scorer.rule, TableRule) else scorer.rule
        ridges = scorer.reader.count if isinstance(scorer.reader, InterpolatedPath) else 0
        return cls(1, 2, ridges, rule.grid if isinstance(rule, FixedRule) else None)


def accurate_scorer(mixture: Mixture, statistics: Statistics, largest: int, many: bool) -> Scorer:
    """A scorer whose rule, with its finer ones, meets the tolerance. Not traceable."""
    path = _path(mixture, statistics, None)
    rule: Rule = AdaptiveRule(mixture, path)
    if many and statistics.training is not None:
        rule = _shared_rule(mixture, path, largest, COARSE)
    elif many:
        rule = TableRule.accurate(_shared_rule(mixture, path, largest, MEDIUM), statistics, largest)
    return Scorer(path.factors(statistics), path, rule, statistics.p)


def traced_scorer(
    mixture: Mixture, statistics: Statistics, largest: int, many: bool, effort: Effort
) -> Scorer:
    """A scorer that is a pure function of its arguments."""
    path, grid = _path(mixture, statistics, effort.ridges), effort.grid
    is_dear = many and mixture.has_contour and statistics.training is not None
    if grid is None and is_dear and isinstance(mixture, NarrowMixture):
        grid = traced_grid(mixture, largest, effort.level)
    rule = _traced_rule(mixture, path, grid, effort.level)
    is_table = many and statistics.training is None
    final = TableRule.traced(rule, statistics, largest, effort.pieces) if is_table else rule
    return Scorer(path.factors(statistics), path, final, statistics.p)


def posterior(mixture: Mixture, statistics: Statistics, slots: int, many: bool) -> MixturePosterior:
    """The posteriors of single models."""
    path = SpectralPath(statistics.reference)
    if many and mixture.has_contour:
        reference = statistics.reference
        largest = min(slots, int(reference.n_star) - reference.dimension - 1)
        return MixturePosterior(statistics, slots, _shared_rule(mixture, path, largest, FINE))
    return MixturePosterior(statistics, slots, AdaptiveRule(mixture, path, 1))


def shrinkage(
    mixture: Mixture, statistics: Statistics, largest: int, effort: Effort | None
) -> Shrinkage:
    """The table of all models' posteriors, when X* = X. With an `effort` it can be traced."""
    path = ProportionalPath(statistics.reference)
    if effort is None:
        return Shrinkage.accurate(_shared_rule(mixture, path, largest, FINE), statistics, largest)
    rule = _traced_rule(mixture, path, effort.grid, effort.level)
    return Shrinkage.traced(rule, statistics, largest, effort.pieces)


def seconds(mixture: Mixture, statistics: Statistics) -> float:
    """Roughly what a model costs in an enumeration on two cores."""
    if statistics.training is None:
        return 1e-8
    if _is_narrow(mixture, statistics.reference.n):
        return 5e-7
    return 5e-4 if mixture.has_contour else 1e-5


def _is_narrow(mixture: Mixture, n: Scalar) -> bool:
    return isinstance(mixture, NarrowMixture) and bool(n * mixture.largest_ridge() <= _NARROW)


def _shared_rule(mixture: Mixture, path: Path, largest: int, order: tuple[int, int]) -> MixtureRule:
    if isinstance(mixture, NarrowMixture) and _is_narrow(mixture, path.reference.n):
        return FixedRule(mixture, path, shared_grid(mixture, largest, order))
    return AdaptiveRule(mixture, path)


def _traced_rule(mixture: Mixture, path: Path, grid: Grid | None, level: int) -> MixtureRule:
    if grid is None or not isinstance(mixture, NarrowMixture):
        return AdaptiveRule(mixture, path, level)
    return FixedRule(mixture, path, grid)


def _path(mixture: Mixture, statistics: Statistics, ridges: int | None) -> Path:
    if statistics.training is None:
        return ProportionalPath(statistics.reference)
    assert isinstance(mixture, NarrowMixture), "only PEP priors have an imaginary X*"
    return InterpolatedPath.up_to(statistics, mixture.largest_ridge(), ridges)
