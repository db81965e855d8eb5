"""With X* = X a model is just its size and RSS, so one table serves a whole search."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pepjax.numerics.arrays import Estimate, Scalar, namespace
from pepjax.numerics.statistics import RANK_TOLERANCE, Statistics
from pepjax.numerics.table import Table, sample_points, tabulate
from pepjax.priors.scorer import TOLERANCE, Rule, Summary, refine, score, score_in_batches

_MOST_PIECES = 256
_NODE_TOLERANCE = TOLERANCE / 4


class TableRule(Rule):
    """Log Bayes factors looked up by size and log RSS, in a table made with `source`."""

    table: Table
    source: Rule

    @classmethod
    def traced(cls, source: Rule, statistics: Statistics, largest: int, pieces: int) -> "TableRule":
        """A table of a set size, which reports whatever error it has."""
        lower = jax.lax.stop_gradient(_lowest_log_rss(statistics))
        return cls(_tabulate(lambda models: score(source, models), lower, largest, pieces), source)

    @classmethod
    def accurate(cls, source: Rule, statistics: Statistics, largest: int) -> "TableRule":
        """A table with as many pieces as the tolerance needs. Not traceable."""

        def evaluate(models: Summary) -> Estimate:
            first = score_in_batches(source, models)
            value = refine(source, models, first, tolerance=_NODE_TOLERANCE)
            return Estimate(value, np.full_like(value, _NODE_TOLERANCE))

        lower = _lowest_log_rss(statistics)
        pieces = 2 ** max(int(np.log2(-lower / 2)), 0)
        while True:
            table = _tabulate(evaluate, lower, largest, pieces)
            if table.error <= TOLERANCE or pieces >= _MOST_PIECES:
                return cls(table, source)
            pieces *= 2

    def __call__(self, models: Summary) -> Estimate:
        error = jnp.where(models.log_rss >= self.table.lower, self.table.error, jnp.inf)
        return Estimate(self.table(models.size, models.log_rss), error)

    @property
    def batch(self) -> int:
        return 2**24

    def finer(self) -> Rule:
        return self.source


def _lowest_log_rss(statistics: Statistics) -> Array:
    """Just below the full model's log RSS, which no other model can beat."""
    xp = namespace(statistics)
    columns = statistics.data[:, : statistics.p + 1]
    length = 0.0
    if columns.shape[0] >= columns.shape[1]:
        length = abs(xp.linalg.qr(columns, mode="r")[-1, -1])
    return 2 * xp.log(xp.maximum(length, RANK_TOLERANCE)) - 0.01


def _tabulate(
    evaluate: Callable[[Summary], Estimate], lower: Scalar, largest: int, pieces: int
) -> Table:
    xp = namespace(lower)
    points = sample_points(lower, pieces)
    sizes = np.repeat(np.arange(largest + 1, dtype=np.int32), points.size)
    estimate = evaluate(Summary(sizes, xp.tile(points.ravel(), largest + 1)))
    table = tabulate(lower, estimate.value.reshape(-1, *points.shape))
    return Table(lower, table.coefficients, table.error + estimate.error.max())
