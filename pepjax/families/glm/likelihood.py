"""The log likelihoods of many models, with their derivatives, as sums over blocks of rows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

from pepjax.execution import costs
from pepjax.execution.backend import Array, add_at, fori_loop, is_tracing, placeholder, xp
from pepjax.execution.batches import blocks, map_items
from pepjax.execution.device import current_device
from pepjax.execution.memory import CACHE, NUMBER, how_many
from pepjax.execution.pytrees import tree_map
from pepjax.families.glm.observations import Beta, Columns, Local, Observations, Rows
from pepjax.numerics.arrays import diagonal_matrix

Result = TypeVar("Result")

_FEWEST_ROWS = 64
"""In a block. With fewer, the matrix products are too thin to be quick."""


def local(data: Observations, columns: Columns, beta: Beta) -> Local:
    """Each model's log likelihood at β, with its gradient and its information."""
    return in_parts(functools.partial(_local, data), data, 1, columns, beta)


def _local(data: Observations, columns: Columns, beta: Beta) -> Local:
    is_shared = shares_products(data, columns)
    sums = (_shared if is_shared else _apart)(data, columns, beta)
    totals = _totals(data, columns)
    found = Local(
        value=(totals * beta).sum(1) - sums.cumulant + data.beyond_rows(beta),
        gradient=data.whole_gradient(beta, totals - sums.fitted, sums.further),
        information=sums.information + diagonal_matrix(~columns.is_used),
    )
    information = data.whole_information(columns, beta, found, sums.mixed, sums.further)
    return found._replace(information=information)


def shares_products(data: Observations, columns: Columns) -> bool:
    models, slots = columns.ids.shape
    return columns.basis is None and costs.shares_products(models, slots, len(data.Z))


def gradient(data: Observations, columns: Columns, beta: Beta) -> Beta:
    """The gradient alone, which takes a fifth of the time, for models that `shares_products`."""
    return in_parts(functools.partial(_gradient, data), data, 2, columns, beta)


def _gradient(data: Observations, columns: Columns, beta: Beta) -> Beta:
    each = xp.arange(len(beta))[:, None]
    whole = add_at((len(beta), len(data.Z)), (each, columns.ids), beta)

    def of_rows(rows: Rows) -> Array:
        return data.slope(rows, rows.shifted(whole @ rows.Z)) @ (rows.Z * rows.size).T

    fitted = sum_rows(of_rows, data, 2 * NUMBER * len(beta))
    return data.whole_gradient(beta, _totals(data, columns) - fitted[each, columns.ids], None)


def at_draws(
    data: Observations, columns: Columns, beta: Float[Array, "models draws slots"]
) -> Float[Array, "models draws"]:
    """The log likelihood at many points of each model."""
    plain = columns.plain(beta)

    def of_rows(rows: Rows) -> Array:
        def of_models(ids: Array, plain: Array) -> Array:
            own = rows.Z[ids]

            def of_draws(by_draw: Float[Array, "draws models slots"]) -> Array:
                some = by_draw.swapaxes(0, 1)
                return data.cumulant(rows, rows.shifted(some @ own), some).T

            return in_parts(of_draws, data, 2 * len(ids), plain.swapaxes(0, 1)).T

        return in_parts(of_models, data, max(beta.shape[1:]), columns.ids, plain)

    cumulant = sum_rows(of_rows, data, NUMBER * len(beta) * max(beta.shape[1:]))
    return (beta @ _totals(data, columns)[..., None])[..., 0] - cumulant + data.beyond_rows(plain)


def merged(data: Observations, ids: Int[Array, "*columns"]) -> Observations:
    """The same likelihood for models of these columns, with one row for all that are equal in them.

    The number of rows then depends on the values, so only NumPy can gain by it.
    """
    if is_tracing() or not data.are_independent:
        return data
    seen = np.asarray(data.Z)[np.unique(ids)]
    seen = seen if data.offset is None else np.vstack([seen, data.offset])
    key = (np.cos(np.arange(len(seen)))[:, None] * seen).sum(0)  # any unrelated multipliers do
    _, first, which = np.unique(key, return_index=True, return_inverse=True)
    if first.size == key.size or (seen[:, first[which]] != seen).any():
        return data
    return dataclasses.replace(
        data,
        Z=data.Z[:, first],
        y=np.bincount(which, data.y),
        size=np.bincount(which, data.size),
        offset=None if data.offset is None else data.offset[first],
    )


def curvature_change(
    data: Observations, columns: Columns, beta: Beta, spread: Array
) -> Float[Array, "models slots slots"]:
    """K = Σ N·b″(η)·var(η)·u·uᵀ, where β has the covariance spread·spreadᵀ, and u = spreadᵀx.

    It measures how far a posterior is from normal, in each direction of spread⁻¹·β. Laplace's
    method errs by about an eighth of its trace, κ = Σ N·b″(η)·var(η)².
    """

    def of_models(rows: Rows, columns: Columns, beta: Beta, spread: Array) -> Array:
        own = rows.design(columns)
        information = data.expansion(rows, rows.shifted((beta[:, None] @ own)[:, 0]), beta).variance
        u = spread.mT @ own
        return (u * (information * rows.size * (u**2).sum(1))[:, None]) @ u.mT

    def of_rows(rows: Rows) -> Array:
        function = functools.partial(of_models, rows)
        return in_parts(function, data, beta.shape[1], columns, beta, spread)

    return sum_rows(of_rows, data, NUMBER * beta.size) + data.further_change(beta, spread)


def in_parts(
    function: Callable[..., Result], data: Observations, width: int, *items: Any
) -> Result:
    """`function(*items)`. Rows that depend on each other come in one block, so the items must not.

    width: how many numbers an item takes for each row.
    """
    if data.are_independent:
        return function(*items)
    return map_items(function, NUMBER * width * data.y.shape[0], *items)


def sum_rows(function: Callable[[Rows], Result], data: Observations, bytes_each: float) -> Result:
    """The sum of `function` over blocks of rows that fit the cache, at so many bytes a row."""
    n = data.y.shape[0]
    rows = data.rows
    step = how_many(bytes_each, CACHE)
    step = max(current_device().widen(step) if is_tracing() else step, _FEWEST_ROWS)
    if n <= step or not data.are_independent:
        return function(rows)
    count = -(-n // step)
    step = -(-n // count)

    def block(number: Array) -> Result:
        if not is_tracing():
            return function(tree_map(lambda x: x[..., number * step : (number + 1) * step], rows))
        from jax.lax import dynamic_slice_in_dim

        start = xp.minimum(number * step, n - step)  # the last block overlaps its neighbour
        some = tree_map(lambda x: dynamic_slice_in_dim(x, start, step, -1), rows)
        return function(some._replace(size=some.size * (start + xp.arange(step) >= number * step)))

    def add(number: Array, total: Result | None) -> Result:
        return block(number) if total is None else tree_map(xp.add, total, block(number))

    return fori_loop(0, count, add, placeholder(block, 0))


class _RowSums(NamedTuple):
    """Of an `Expansion`, with the weights N, and with each model's columns x."""

    cumulant: Float[Array, " models"]
    fitted: Beta
    """Σ N·b′·x."""
    information: Float[Array, "models slots slots"]
    mixed: Beta | None
    further: Float[Array, "models 2"] | None


def _shared(data: Observations, columns: Columns, beta: Beta) -> _RowSums:
    """Three matrix products serve all models: the Hessians are weights times column products."""
    held = np.arange(len(data.Z) - 1)
    each = xp.arange(len(beta))[:, None]
    if is_tracing():
        ids = columns.ids
    else:  # shapes may vary, so leave out the columns that no model has
        held = np.flatnonzero(np.bincount(columns.ids[columns.is_used]))
        ids = held.searchsorted(np.asarray(columns.ids))
    count = held.size
    whole = add_at((len(beta), count), (each, ids), beta)
    first, second = np.tril_indices(count)

    def of_rows(rows: Rows) -> _RowSums:
        Z = rows.Z[held]
        weighted = Z * rows.size
        found = data.expansion(rows, rows.shifted(whole @ Z), beta)
        fitted, mixed = tree_map(lambda part: part @ weighted.T, (found.mean, found.mixed))
        products = found.variance @ (Z[first] * weighted[second]).T
        return _RowSums(found.cumulant, fitted, products, mixed, found.further)

    def padded(part: Array) -> Array:
        return xp.pad(part, ((0, 0), (0, 1)))

    sums = sum_rows(of_rows, data, NUMBER * max(len(beta), count**2 // 2))
    pair = np.full((count + 1, count + 1), first.size)
    pair[first, second] = pair[second, first] = np.arange(first.size)
    pairs = xp.asarray(pair)[ids[:, :, None], ids[:, None]]
    fitted, mixed = tree_map(lambda part: padded(part)[each, ids], (sums.fitted, sums.mixed))
    information = padded(sums.information)[each[..., None], pairs]
    return sums._replace(fitted=fitted, information=information, mixed=mixed)


def _apart(data: Observations, columns: Columns, beta: Beta) -> _RowSums:
    """Each model has its own small products, which suits a few columns out of many."""

    def of_models(rows: Rows, some: slice) -> _RowSums:
        own = rows.design(columns, some)
        found = data.expansion(rows, rows.shifted((beta[some, None] @ own)[:, 0]), beta[some])
        fitted, mixed = tree_map(
            lambda part: ((part * rows.size)[:, None] @ own.mT)[:, 0], (found.mean, found.mixed)
        )
        weighted = own * (found.variance * rows.size)[:, None]
        return _RowSums(found.cumulant, fitted, weighted @ own.mT, mixed, found.further)

    def of_rows(rows: Rows) -> _RowSums:
        if is_tracing():
            return of_models(rows, slice(None))
        step = how_many(2 * NUMBER * rows.size.size * beta.shape[1], CACHE)
        parts = [of_models(rows, some) for some in blocks(len(beta), step)]
        return tree_map(lambda *each: np.concatenate(each), *parts)

    # NumPy takes a few models at a time, and compiled code all of them.
    return sum_rows(of_rows, data, NUMBER * (1024 if is_tracing() else 128))


def _totals(data: Observations, columns: Columns) -> Beta:
    totals = xp.asarray(data.totals)[columns.ids]
    return totals if columns.basis is None else (totals[:, None] @ columns.basis)[:, 0]
