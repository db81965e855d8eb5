"""Conventions for arrays: float64, NumPy or JAX, and batches with the model axis last."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.errors import InputError

EPSILON = float(np.finfo(np.float64).eps)

Array: TypeAlias = jax.Array | np.ndarray
"""Kernels take either, so that the front can prepare their input without compiling anything."""

Scalar: TypeAlias = Float[Array, ""] | float
Tree = TypeVar("Tree")
Result = TypeVar("Result")


class Estimate(NamedTuple):
    """A logarithm, and an estimate of its absolute numerical error (inf or NaN on failure)."""

    value: Float[Array, "*models"]
    error: Float[Array, "*models"]


def require_float64() -> None:
    """Refuse to trace in float32, where a jit would silently round its input."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise InputError(
            "pepjax.core needs float64. Call it, and any jit around it, inside "
            "`with jax.enable_x64():`, or set jax.config.update('jax_enable_x64', True)."
        )


def namespace(*trees: Any) -> Any:
    """jax.numpy if any leaf is a JAX array, else NumPy, which has nothing to compile."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def widen(count: int) -> int:
    """A batch size that suits a CPU core's cache, scaled to the memory of an accelerator.

    A kernel's working set is then a few MB on a CPU, and about 1/32 of an accelerator's memory.
    """
    if jax.default_backend() == "cpu":
        return count
    memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 2**32)
    return count << max(memory.bit_length() - 28, 0)


def unfused(function: Callable[[Tree], Result], argument: Tree) -> Result:
    """`function(argument)`, compiled apart from its neighbours on the CPU.

    XLA stops vectorising a loop once it fuses a reshape or a gather into it, and on the CPU it
    fuses across `optimization_barrier`. It does not fuse across a conditional.
    """

    def plain(argument: Tree) -> Result:  # JAX hashes it, which a module of tracers cannot be
        return function(argument)

    def never(argument: Tree) -> Result:
        shapes = jax.eval_shape(plain, argument)
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    def apart(argument: Tree) -> Result:
        return jax.lax.cond(jax.lax.optimization_barrier(True), plain, never, argument)

    return jax.lax.platform_dependent(argument, cpu=apart, default=plain)


def running_sum(values: Float[Array, " count"]) -> Float[Array, " count"]:
    """`jnp.cumsum` by triangular matrix products, which is several times faster on the CPU."""
    count = values.shape[0]
    if count <= 64:
        return values @ np.triu(np.ones((count, count)))
    within = jax.vmap(running_sum)(jnp.pad(values, (0, -count % 32)).reshape(-1, 32))
    before = running_sum(jnp.pad(within[:-1, -1], (1, 0)))
    return (within + before[:, None]).ravel()[:count]


def all_masks(terms: int) -> Bool[np.ndarray, "2**terms terms"]:
    """Every subset of the terms. Row i holds term j if bit j of i is set."""
    return (np.arange(2**terms)[:, None] >> np.arange(terms)) & 1 == 1


def slots(
    mask: Bool[Array, " p"], count: int
) -> tuple[Int[Array, " count"], Bool[Array, " count"]]:
    """A model's columns, padded with p to `count` slots, and which slots they fill."""
    index = (running_sum(mask.astype(float)) <= jnp.arange(count)[:, None]).sum(1)
    return index, index < mask.shape[0]


def take_models(batch: Tree, index: Any) -> Tree:
    """Index the last axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[..., index], batch)


def map_batches(function: Callable[[Tree], Result], batch: Tree, size: int) -> Result:
    """`function` over the last axis, `size` models at a time, in a loop that can be traced."""
    count = jax.tree.leaves(batch)[0].shape[-1]
    if count <= size:
        return function(batch)
    pieces = -(-count // size)

    def piece(index: Array) -> Result:
        start = jnp.minimum(index * size, count - size)  # the last piece overlaps its neighbour
        return function(
            jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, start, size, -1), batch)
        )

    def join(leaf: Array) -> Array:
        flat = jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)
        overlap = pieces * size - count
        if not overlap:
            return flat
        return jnp.concatenate([flat[..., :-size], flat[..., overlap - size :]], -1)

    return jax.tree.map(join, jax.lax.map(piece, jnp.arange(pieces)))


def call_in_batches(function: Callable[[Tree], Result], batch: Tree, size: int) -> Result:
    """`map_batches` from Python. Every call has one shape, so there is one compilation."""
    batch = jax.device_get(batch)
    count = jax.tree.leaves(batch)[0].shape[-1]
    pieces = [
        jax.device_get(function(take_models(batch, np.arange(start, start + size) % count)))
        for start in range(0, count, size)
    ]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, -1)[..., :count], *pieces)
