"""Small tools for kernels: estimates with their errors, and models as masks or lists of columns."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution.backend import Array, is_tracing, unfused, xp

EPSILON = float(np.finfo(np.float64).eps)
LOG_TINY = -700.0
"""Its exp is as good as 0, and is still a normal number, with which arithmetic is quick."""

_SLICES = 16
_SHORTEST_SLICE = 512


class Estimate(NamedTuple):
    """A logarithm, and an estimate of its absolute numerical error (inf or NaN on failure)."""

    value: Float[Array, "*models"]
    error: Float[Array, "*models"]


def running_sum(values: Float[Array, "*batch count"]) -> Float[Array, "*batch count"]:
    """`cumsum` along the last axis. Compiled, triangular products are several times as quick."""
    *batch, count = values.shape
    if not is_tracing():
        return values.cumsum(-1)
    if count <= 64:
        return values @ np.triu(np.ones((count, count)))
    same = [(0, 0)] * len(batch)
    within = running_sum(xp.pad(values, [*same, (0, -count % 32)]).reshape(*batch, -1, 32))
    before = running_sum(xp.pad(within[..., :-1, -1], [*same, (1, 0)]))
    return (within + before[..., None]).reshape(*batch, -1)[..., :count]


def largest(values: Float[Array, "*shape"]) -> Float[Array, ""]:
    return _by_slices(xp.maximum, values).max()


def total(values: Float[Array, "*shape"]) -> Float[Array, ""]:
    return _by_slices(xp.add, values).sum()


def _by_slices(combine: Callable[[Array, Array], Array], values: Array) -> Array:
    """Fewer values. Compiled, combining long slices is several times as quick as a reduction."""
    while is_tracing() and values.size and values.size % (_SLICES * _SHORTEST_SLICE) == 0:
        values = unfused(lambda rows: functools.reduce(combine, rows), values.reshape(_SLICES, -1))
    return values


def all_masks(terms: int) -> Bool[np.ndarray, "2**terms terms"]:
    """Every subset of the terms. Row i holds term j if bit j of i is set."""
    return (np.arange(2**terms)[:, None] >> np.arange(terms)) & 1 == 1


def read_bits(bits: Any, places: Int[np.ndarray, " some"]) -> Bool[np.ndarray, "*models some"]:
    """Some entries of masks that `numpy.packbits` has packed. The place −1 reads False."""
    bit = np.where(places < 0, 0, 128 >> places % 8).astype(np.uint8)
    return np.asarray(bits).take(places // 8, -1) & bit > 0


def slots(
    mask: Bool[Array, "*models p"], count: int
) -> tuple[Int[Array, "*models count"], Bool[Array, "*models count"]]:
    """Each model's columns, padded with p to `count` slots, and which slots they fill."""
    p = mask.shape[-1]
    if is_tracing():
        index = (running_sum(mask.astype(float))[..., None, :] <= xp.arange(count)[:, None]).sum(-1)
        return index, index < p
    used = np.arange(count) < mask.sum(-1)[..., None]
    index = np.full((*mask.shape[:-1], count), p)
    index[used] = np.nonzero(mask)[-1]
    return index, used


def block_diagonal(
    first: Float[Array, "*#batch a a"], second: Float[Array, "*batch b b"]
) -> Float[Array, "*batch a+b a+b"]:
    *batch, b, _ = second.shape
    a = first.shape[-1]
    top = xp.concatenate([xp.broadcast_to(first, (*batch, a, a)), xp.zeros((*batch, a, b))], -1)
    return xp.concatenate([top, xp.concatenate([xp.zeros((*batch, b, a)), second], -1)], -2)


def diagonal_matrix(values: Float[Array, "*batch a"]) -> Float[Array, "*batch a a"]:
    return values[..., None] * xp.eye(values.shape[-1])
