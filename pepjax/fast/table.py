"""With X* = X a model is just its size and RSS, so one table serves a whole search.

`TableRule` must equal the rule that fills it, and so `AdaptiveRule`.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from pepjax.execution import costs, work
from pepjax.execution.backend import Array, Scalar, is_tracing, stop_gradient, unfused, xp
from pepjax.execution.costs import Cost
from pepjax.execution.pytrees import Module
from pepjax.fast.measures import measure_of
from pepjax.integration.mixture import GMixture, Mixture
from pepjax.integration.scorer import (
    ALL_AT_ONCE,
    TOLERANCE,
    CeilingByRSS,
    Rule,
    Summary,
    refine,
    score,
    score_in_batches,
)
from pepjax.numerics import linalg
from pepjax.numerics.arrays import Estimate
from pepjax.numerics.logarithm import fast_log
from pepjax.numerics.statistics import RANK_TOLERANCE, Statistics
from pepjax.numerics.table import Sampler, Table, tabulate

NODE_TOLERANCE = TOLERANCE / 4
"""For the values that fill a table. Interpolation gets the rest."""

_BEND_ROWS = 16
"""Under the null R² is about k/n, so c = 16/n lies among the sizes that most models have."""

_MARGIN = 0.01
"""A table reaches this far beyond the full model's x, since a search rounds its RSS otherwise."""

_Evaluate = Callable[[Summary], Estimate]


class ModelTable(Module):
    """Functions of a model's size and RSS, along x = log RSS or x = log(c·RSS/(1 + c − RSS)).

    The second serves priors that let g be small: their functions bend where R² is about c.
    """

    table: Table
    bend: Scalar | None

    @classmethod
    def build(
        cls,
        evaluate: _Evaluate,
        mixture: Mixture,
        statistics: Statistics,
        largest: int,
        effort: int,
        least_rss: float = 0.0,
    ) -> "ModelTable":
        """The table for every model of up to `largest` columns that the data allow.

        least_rss: for wide data, where it stops short of an exact fit.
        """
        bend = _bend(mixture, statistics.reference.n)
        lower = _lowest(stop_gradient(statistics), bend, least_rss)
        return cls(tabulate(_sampler(evaluate, bend), lower, largest + 1, TOLERANCE, effort), bend)

    @property
    def error(self) -> Scalar:
        return self.table.error

    def __call__(self, models: Summary) -> Estimate:
        x = self._place(models)
        return Estimate(
            self.table(models.size, x), xp.where(x >= self.table.lower, self.error, xp.inf)
        )

    def outputs(self, models: Summary) -> list[Float[Array, " models"]]:
        """The values of a table of several functions."""
        x = self._place(models)
        return [table(models.size, x) for table in self.table.outputs()]

    def ceiling(self, size: np.ndarray, rss: np.ndarray) -> np.ndarray:
        """A bound on falling functions, for models of at least this size and RSS."""
        edges = np.asarray(self.table.coefficients[..., -1])
        lower = float(self.table.lower)
        edges = np.maximum.accumulate(edges[::-1])[::-1] + self.error
        place = (1 - np.log(_bent(rss, self.bend)) / lower) * edges.shape[1]
        cell = np.clip(place.astype(int) - 1, 0, edges.shape[1] - 1)  # one lower, against rounding
        return edges[np.minimum(size, len(edges) - 1), cell]

    def _place(self, models: Summary) -> Array:
        return unfused(lambda rss: fast_log(_bent(rss, self.bend)), models.rss)


class TableRule(Rule):
    """Log Bayes factors looked up in a table made with `source`."""

    table: ModelTable
    source: Rule

    @classmethod
    def build(
        cls,
        source: Rule,
        mixture: Mixture,
        statistics: Statistics,
        largest: int,
        effort: int,
        refines: bool,
        least_rss: float = 0.0,
    ) -> "TableRule":
        """refines: whether to redo inaccurate values of `source`. A trace cannot."""
        evaluate = _evaluator(source, refines)
        return cls(
            ModelTable.build(evaluate, mixture, statistics, largest, effort, least_rss), source
        )

    def deeper(self) -> "TableRule | None":
        """A table that reaches twice as far in x, or None if it reaches an exact fit already."""
        table = self.table.table
        bend = self.table.bend
        bottom = np.log(_bent(np.array(RANK_TOLERANCE**2), bend))
        if table.lower <= bottom:
            return None
        sampler = _sampler(_evaluator(self.source, refines=True), bend)
        lower = max(2 * table.lower, bottom - _MARGIN)
        table = tabulate(sampler, lower, len(table.coefficients), TOLERANCE, 0)
        return dataclasses.replace(self, table=ModelTable(table, bend))

    def __call__(self, models: Summary) -> Estimate:
        return self.table(models)

    @property
    def batch(self) -> int:
        return ALL_AT_ONCE

    @property
    def cost(self) -> Cost:
        return costs.TABLE

    @property
    def work(self) -> float:
        return work.TABLE

    def ceiling_by_rss(self) -> CeilingByRSS:
        return self.table.ceiling

    def finer(self) -> Rule:
        return self.source


def _evaluator(source: Rule, refines: bool) -> _Evaluate:
    def evaluate(models: Summary) -> Estimate:
        if is_tracing() or not refines:
            return score(source, models)
        value = refine(source, models, score_in_batches(source, models), True, NODE_TOLERANCE)
        return Estimate(value, np.full_like(value, NODE_TOLERANCE))

    return evaluate


def _bend(mixture: Mixture, n: Scalar) -> Scalar | None:
    """c, if the prior lets g be small."""
    is_unbounded = isinstance(mixture, GMixture) and measure_of(mixture) is None
    return _BEND_ROWS / n if is_unbounded else None


def _bent(rss: Array, bend: Scalar | None) -> Array:
    return rss if bend is None else bend * rss / (1 - rss + bend)


def _sampler(evaluate: _Evaluate, bend: Scalar | None) -> Sampler:
    def sample(size: Array, x: Array) -> Estimate:
        bent = xp.exp(x)
        return evaluate(Summary(size, bent if bend is None else (1 + bend) * bent / (bend + bent)))

    return sample


def _lowest(statistics: Statistics, bend: Scalar | None, least_rss: float) -> Scalar:
    """Just below the full model's x, which no other model can beat."""
    columns = statistics.data[:, : statistics.p + 1]
    length = 0.0
    if columns.shape[0] >= columns.shape[1]:
        length = abs(linalg.r_factor(columns)[-1, -1])
    return (
        xp.log(_bent(xp.maximum(length**2, xp.maximum(least_rss, RANK_TOLERANCE**2)), bend))
        - _MARGIN
    )
