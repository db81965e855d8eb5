"""The ways to score a model, as small records that cost nothing until they are set up.

Each turns a prior's plain `Scorer` into one that must equal it. `choice.py` picks among them.
"""

import abc
import dataclasses
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Int

from pepjax.execution import costs, work
from pepjax.execution.costs import Cost
from pepjax.execution.pytrees import Module, static
from pepjax.fast.grid import Grid, shared_grid
from pepjax.fast.measures import Measure, measure_of
from pepjax.fast.series import moment_table, series_cost, series_scorer, series_work
from pepjax.fast.shared_nodes import SharedRule
from pepjax.fast.table import TableRule
from pepjax.integration.mixture import AdaptiveRule, Mixture, MixtureRule
from pepjax.integration.scorer import Rule, Scorer
from pepjax.numerics.statistics import Statistics

_ANY_ORDER = np.zeros(1, int)
"""The `pattern` of `moment_table` for models whose sizes follow none."""


class Way(Module):
    """A way to score models of up to `largest` columns."""

    is_table: ClassVar[bool] = False

    @property
    def innermost(self) -> "Way":
        """The way that does the integrals: itself, unless it is a table."""
        return self

    def prepare(self, mixture: Mixture, has_rows: bool, largest: int) -> Any:
        """The set-up that needs no data, if there is any to do outside a kernel.

        has_rows: whether X* ≠ X.
        """
        return None

    @abc.abstractmethod
    def scorer(
        self,
        plain: Scorer,
        statistics: Statistics,
        largest: int,
        prepared: Any = None,
        pattern: Int[np.ndarray, " run"] = _ANY_ORDER,
    ) -> Scorer:
        """The quicker scorer.

        prepared: what `prepare` gave, or None to do that here.
        pattern: of the sizes of the models that will come, as for `moment_table`.
        """

    @abc.abstractmethod
    def cost(self, plain: Rule) -> Cost:
        """The `Rule.cost` of that scorer, told without its set-up."""

    @abc.abstractmethod
    def work(self, plain: Rule) -> float:
        """The same for its `Rule.work`."""


class Plain(Way):
    """The prior's own rule."""

    def rule(self, plain: AdaptiveRule, largest: int) -> MixtureRule:
        return plain

    def scorer(
        self,
        plain: Scorer,
        statistics: Statistics,
        largest: int,
        prepared: Any = None,
        pattern: Int[np.ndarray, " run"] = _ANY_ORDER,
    ) -> Scorer:
        return plain

    def cost(self, plain: Rule) -> Cost:
        return plain.cost

    def work(self, plain: Rule) -> float:
        return plain.work


class SharedNodes(Way):
    """`SharedRule`, on a grid of this order."""

    order: tuple[int, int] = static()

    def prepare(self, mixture: Mixture, has_rows: bool, largest: int) -> Grid:
        return shared_grid(_measure(mixture), largest, self.order)

    def rule(self, plain: AdaptiveRule, largest: int, grid: Grid | None = None) -> MixtureRule:
        measure = _measure(plain.mixture)
        if grid is None:
            grid = shared_grid(measure, largest, self.order, plain.effort)
        return SharedRule(measure.mixture, plain.path, grid)

    def scorer(
        self,
        plain: Scorer,
        statistics: Statistics,
        largest: int,
        prepared: Any = None,
        pattern: Int[np.ndarray, " run"] = _ANY_ORDER,
    ) -> Scorer:
        return dataclasses.replace(plain, rule=self.rule(_adaptive(plain.rule), largest, prepared))

    def cost(self, plain: Rule) -> Cost:
        return costs.SHARED_NODES

    def work(self, plain: Rule) -> float:
        return work.SHARED_NODES


class PowerSeries(Way):
    """`SeriesRule`, with the powers of this effort."""

    effort: int = static()

    def prepare(self, mixture: Mixture, has_rows: bool, largest: int) -> Any:
        """Cases with X* ≠ X differ in n*, so a kernel finds each one's moments itself."""
        if has_rows:
            return None
        return moment_table(_measure(mixture), largest, _ANY_ORDER, self.effort)

    def scorer(
        self,
        plain: Scorer,
        statistics: Statistics,
        largest: int,
        prepared: Any = None,
        pattern: Int[np.ndarray, " run"] = _ANY_ORDER,
    ) -> Scorer:
        measure = _measure(_adaptive(plain.rule).mixture)
        if prepared is None:
            prepared = moment_table(measure, largest, pattern, self.effort)
        return series_scorer(measure, statistics, prepared, self.effort)

    def cost(self, plain: Rule) -> Cost:
        return series_cost(_adaptive(plain).mixture, self.effort)

    def work(self, plain: Rule) -> float:
        return series_work(_adaptive(plain).mixture, self.effort)


class Tabulated(Way):
    """`TableRule`, filled by another way."""

    is_table: ClassVar[bool] = True

    source: Way
    effort: int = static()
    """The table starts with 2^effort pieces."""
    least_rss: float = 0.0
    """As for `ModelTable.build`. Such a table gives no bounds by which to skip models."""

    @property
    def innermost(self) -> Way:
        return self.source

    def prepare(self, mixture: Mixture, has_rows: bool, largest: int) -> Any:
        return self.source.prepare(mixture, has_rows, largest)

    def scorer(
        self,
        plain: Scorer,
        statistics: Statistics,
        largest: int,
        prepared: Any = None,
        pattern: Int[np.ndarray, " run"] = _ANY_ORDER,
    ) -> Scorer:
        source = self.source.scorer(plain, statistics, largest, prepared)
        mixture = _adaptive(plain.rule).mixture
        refines = not isinstance(self.source, PowerSeries)  # which has no finer rule
        rule = TableRule.build(
            source.rule, mixture, statistics, largest, self.effort, refines, self.least_rss
        )
        return dataclasses.replace(source, rule=rule)

    def cost(self, plain: Rule) -> Cost:
        return costs.SERIES_TABLE if isinstance(self.source, PowerSeries) else costs.TABLE

    def work(self, plain: Rule) -> float:
        return work.TABLE


def _adaptive(rule: Rule) -> AdaptiveRule:
    assert isinstance(rule, AdaptiveRule), "only a mixture has speed-ups"
    return rule


def _measure(mixture: Mixture) -> Measure:
    measure = measure_of(mixture)
    assert measure is not None, "only a PEP prior has shared nodes and a series"
    return measure
