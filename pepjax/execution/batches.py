"""Many models, a batch at a time, so that memory stays bounded. The model axis is the last."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from pepjax.execution.backend import is_tracing, scan, xp
from pepjax.execution.costs import Cost
from pepjax.execution.device import assuming, current_device
from pepjax.execution.dispatch import call
from pepjax.execution.engine import Engine
from pepjax.execution.pytrees import leaves, tree_map

Tree = TypeVar("Tree")
Result = TypeVar("Result")


def blocks(count: int, size: int) -> Iterator[slice]:
    """Slices of `size` things, or of 1 if that is 0. Even no things make one slice."""
    size = max(size, 1)
    return (slice(start, start + size) for start in range(0, max(count, 1), size))


def pieces(values: np.ndarray, size: int) -> list[np.ndarray]:
    """An array in `blocks`, along its first axis."""
    return [values[block] for block in blocks(len(values), size)]


def take_models(batch: Tree, index: Any) -> Tree:
    """Index the last axis of every leaf."""
    return tree_map(lambda leaf: leaf[..., index], batch)


def map_batches(function: Callable[[Tree], Result], models: Tree, size: int) -> Result:
    """Inside a kernel: `function` on `size` models at a time, or more on an accelerator."""
    count = next(leaves(models)).shape[-1]
    size = current_device().widen(size) if is_tracing() else size
    if count <= size:
        return function(models)
    if not is_tracing():
        return _joined([function(take_models(models, block)) for block in blocks(count, size)])
    from jax.lax import dynamic_slice_in_dim

    turns = -(-count // size)

    def piece(_: None, index: Any) -> tuple[None, Result]:
        start = xp.minimum(index * size, count - size)  # the last piece overlaps its neighbour
        return None, function(tree_map(lambda x: dynamic_slice_in_dim(x, start, size, -1), models))

    def join(leaf: Any) -> Any:
        flat = xp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)
        if not (overlap := turns * size - count):
            return flat
        return xp.concatenate([flat[..., :-size], flat[..., overlap - size :]], -1)

    return tree_map(join, scan(piece, None, xp.arange(turns))[1])


def map_problems(function: Callable[[Tree], Result], problems: Tree, together: int) -> Result:
    """Inside a kernel: `function` on whole problems, along the first axis, `together` at once."""
    if not is_tracing() or together == 1:
        return scan(lambda _, one: (None, function(one)), None, problems)[1]
    import jax

    with assuming(current_device().shared_by(together)):
        return jax.lax.map(function, problems, batch_size=together)


def run_batches(
    kernel: Callable[[Any, Tree], Result], shared: Any, models: Tree, size: int, each: Cost
) -> Result:
    """`kernel(shared, models)`, by the engine that suits models that cost `each`.

    Within a trace it is `map_batches`.
    """
    if is_tracing():
        return map_batches(functools.partial(kernel, shared), models, size)
    count = next(leaves(models)).shape[-1]
    engine = Engine.choose(kernel, (shared, take_models(models, slice(1))), each * count)
    size = padded_size(engine, count, size)
    groups: Iterator[Any] = blocks(count, size)
    if engine.compiles:
        groups = (np.arange(group.start, group.stop) % count for group in groups)
    jobs = (call(take_models(models, group)) for group in groups)
    return take_models(_joined(list(engine.run(kernel, shared, jobs))), slice(count))


def padded_size(engine: Engine, count: int, size: int) -> int:
    """The one shape that is compiled for `count` models: `size`, or more if they can fill it."""
    return min(engine.device.widen(size), max(size, 2 ** (count - 1).bit_length()))


def _joined(parts: list[Result]) -> Result:
    return tree_map(lambda *each: np.concatenate(each, -1), *parts)


def in_jax(kernel: Callable[[Any, Any], Result], shared: Any, own: Any) -> Result:
    """One call of a kernel that NumPy cannot run."""
    if is_tracing():
        return kernel(shared, own)
    return next(Engine.jax().run(kernel, shared, [call(own)]))
