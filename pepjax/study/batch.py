"""The compiled work of `select_many`: one data set after another, in a loop on the device."""

from collections.abc import Callable
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution.backend import Array, xp
from pepjax.execution.device import current_device
from pepjax.execution.dispatch import Kernel, call
from pepjax.execution.engine import Engine
from pepjax.execution.pytrees import Module, static, tree_map
from pepjax.integration.quadrature import for_many
from pepjax.integration.scorer import Scorer
from pepjax.numerics import linalg
from pepjax.numerics.arrays import slots
from pepjax.numerics.statistics import Reference, Statistics, sufficient_statistics
from pepjax.numerics.tree import gram_error
from pepjax.priors.base import Prior
from pepjax.search.enumeration.averaging import add_chunks
from pepjax.search.enumeration.plan import CHUNK_SECONDS, Plan
from pepjax.search.enumeration.traced import enumerate_all
from pepjax.within.base import by_column

_MOST_NUMBERS = 2**18
_EFFORT = 1


class Shared(Module):
    """What all the data sets have in common."""

    plan: Plan
    rows: Int[Array, "*samples n_star"] | None
    order: Int[Array, " columns"]
    prior: Prior = static()
    """Known while tracing, so that its shared nodes are worked out once."""
    always: int = static()
    together: int = static()
    """How many data sets are vmapped: one on a CPU, whose cache they would overflow."""

    def statistics(self, X: Array, y: Array) -> Statistics:
        return sufficient_statistics(X[:, self.order], y, self.rows, self.always)

    def scorer(self, statistics: Statistics) -> Scorer:
        largest = self.plan.space.slots
        return for_many(self.prior.scorer(statistics, largest, _EFFORT), statistics, largest)

    def each(self, function: Callable[..., Any], batch: tuple[Array, ...]) -> Any:
        import jax

        size = None if self.together == 1 else self.together
        return jax.lax.map(lambda one: function(*one), batch, batch_size=size)


class Selected(NamedTuple):
    """By data set, over the free terms."""

    inclusion: Float[Array, "sets p"]
    map_model: Bool[Array, "sets p"]
    rss: Float[Array, " sets"]
    """1 − adjusted R², of the MAP model or of the full one, whichever is less."""
    log_evidence: Float[Array, " sets"]
    reference: Reference
    error: Float[Array, " sets"]


class Means(NamedTuple):
    """Posterior means, the intercept first and the columns in `Shared.order`."""

    coefficients: Float[Array, "sets 1+columns"]
    error: Float[Array, " sets"]


def select_kernel(shared: Shared, batch: tuple[Array, Array]) -> Selected:
    def of_data(X: Array, y: Array) -> Selected:
        statistics = shared.statistics(X, y)
        found = enumerate_all(shared.plan, shared.scorer(statistics))
        reference, p = statistics.reference, statistics.p
        rss = reference.adjusted(found.map_rss, found.map_model.sum())
        if p < len(y) - reference.dimension:
            full = linalg.r_factor(statistics.data[:, : p + 1])[-1, -1] ** 2
            rss = xp.minimum(rss, reference.adjusted(full, p))
        summary = found.inclusion, found.map_model, rss, found.log_evidence
        return Selected(*summary, statistics.reference, found.error + _rounding(statistics))

    return shared.each(of_data, batch)


def average_kernel(shared: Shared, batch: tuple[Array, Array, Array]) -> Means:
    """Given each data set's log evidence. The prior must have a `shrinkage`."""

    def of_data(X: Array, y: Array, log_evidence: Array) -> Means:
        statistics, plan = shared.statistics(X, y), shared.plan
        table = shared.prior.posterior(statistics).shrinkage(plan.space.slots, _EFFORT)
        assert table is not None
        totals = add_chunks(
            (plan, shared.scorer(statistics), table, log_evidence), (0, plan.chunks)
        )
        return _in_user_units(statistics, totals.moments(statistics.reference)[0], table.error)

    return shared.each(of_data, batch)


def model_kernel(shared: Shared, batch: tuple[Array, Array, Array]) -> Means:
    """Given one model for each data set."""

    def of_data(X: Array, y: Array, mask: Array) -> Means:
        statistics = shared.statistics(X, y)
        columns, _ = slots(mask[None], statistics.p)
        found = shared.prior.posterior(statistics).moments(columns)
        theta = by_column(columns, found.mean, statistics.p)[0]
        return _in_user_units(statistics, theta, found.error[0])

    return shared.each(of_data, batch)


def over_data_sets(
    kernel: Kernel,
    shared: Shared,
    seconds: float,
    data: tuple[np.ndarray, ...],
    progress: Callable[[int, int, str], None],
) -> Any:
    """The kernel over all data sets, which cost about `seconds` each, in calls of one shape."""
    count = len(data[0])
    most = min(CHUNK_SECONDS / 4 / seconds, _MOST_NUMBERS / data[0][0].size)
    size = shared.together * 2 ** int(np.clip(np.log2(most), 0, 4))
    groups = (np.arange(start, start + size).clip(max=count - 1) for start in range(0, count, size))
    jobs, parts = (call(tuple(each[group] for each in data)) for group in groups), []
    with closing(Engine.jax().run(kernel, shared, jobs)) as results:
        for part in results:
            parts.append(part)
            progress(min(len(parts) * size, count), count, "data sets")
    return tree_map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def together(seconds: float) -> int:
    """As many data sets of this cost as an accelerator's memory holds side by side."""
    return max(current_device().widen(1) >> max(int(np.log2(seconds / 5e-4)), 0), 1)


def _rounding(statistics: Statistics) -> Array:
    return xp.nan_to_num(gram_error(statistics), nan=xp.inf)


def _in_user_units(statistics: Statistics, theta: Array, error: Any) -> Means:
    change, unit = statistics.units.coefficients()
    coefficients = change @ theta * statistics.reference.scale / unit
    return Means(coefficients, xp.where(xp.isfinite(coefficients).all(), error, xp.inf))
