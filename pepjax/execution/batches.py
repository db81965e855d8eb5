"""The two loops that take many items a batch at a time, so that memory stays bounded.

`map_batches` loops within a kernel, and `call_batches` over calls of one. Each is told the bytes
that an item takes in the largest array of the work, and finds its batch from `memory`. An
accelerator's batches are wider, in proportion to its own memory.

Plain NumPy code needs neither: it takes `blocks` or `pieces` of `memory.how_many` items.
"""

import functools
import sys
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Int

from pepjax.execution.backend import is_tracing, scan, xp
from pepjax.execution.costs import Cost
from pepjax.execution.device import assuming, current_device
from pepjax.execution.dispatch import Job, Kernel, call
from pepjax.execution.engine import Engine
from pepjax.execution.memory import CACHE, how_many
from pepjax.execution.pytrees import leaves, tree_map

Tree = TypeVar("Tree")
Result = TypeVar("Result")

_Items = Int[np.ndarray, " items"]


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


def map_batches(function: Callable[[Tree], Result], models: Tree, *, bytes_each: float) -> Result:
    """Inside a kernel: `function` on as many models at a time as fit the cache.

    The models lie along the last axis of every leaf, and so do the results.
    """
    count = next(leaves(models)).shape[-1]
    size = how_many(bytes_each, CACHE)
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
        overlap = turns * size - count
        if not overlap:
            return flat
        return xp.concatenate([flat[..., :-size], flat[..., overlap - size :]], -1)

    return tree_map(join, scan(piece, None, xp.arange(turns))[1])


def map_items(function: Callable[..., Result], bytes_each: float, *items: Any) -> Result:
    """`map_batches`, for arguments and results whose items lie along the first axis."""

    def last(tree: Any) -> Any:
        return tree_map(lambda leaf: xp.moveaxis(leaf, 0, -1), tree)

    def first(tree: Any) -> Any:
        return tree_map(lambda leaf: xp.moveaxis(leaf, -1, 0), tree)

    def of_batch(batch: Any) -> Any:
        return last(function(*first(batch)))

    return first(map_batches(of_batch, last(items), bytes_each=bytes_each))


def call_batches(
    kernel: Kernel,
    shared: Any,
    inputs: Callable[[_Items], Any],
    items: _Items,
    *,
    engine: Engine,
    bytes_each: float,
    share: float = CACHE,
    most: int = sys.maxsize,
) -> Generator[tuple[_Items, Any], None, None]:
    """Yield each batch of `items` in order, with `kernel(shared, inputs(batch))` as NumPy arrays.

    The calls are spread over the engine's cores or devices, and `inputs` runs in their threads.
    Compiled code takes one shape, so it is given a short batch with its items repeated. The first
    `batch.size` results are then the ones to keep. Close the generator to stop early.

    share: of the budget, for one batch.
    most: a cap for another reason than memory, such as to leave work for every core.
    """
    size = how_many(bytes_each, share)
    if engine.compiles:  # an accelerator's batch is widened only as far as the items can fill it
        size = min(engine.device.widen(size), max(size, 2 ** (items.size - 1).bit_length()))
    size = min(size, most)

    def job(batch: _Items) -> Job[tuple[_Items, Any]]:
        padded = np.resize(batch, size) if engine.compiles else batch
        return batch, (yield from call(inputs(padded)))

    with closing(engine.run(kernel, shared, map(job, pieces(items, size)))) as results:
        yield from results


def run_batches(
    kernel: Callable[[Any, Tree], Result],
    shared: Any,
    models: Tree,
    *,
    bytes_each: float,
    cost_each: Cost,
    job: str = "scores",
) -> Result:
    """`kernel(shared, models)` for models along the last axis, by whichever loop applies.

    That is `map_batches` within a trace, and else `call_batches` on the engine that the cost suits.
    """
    if is_tracing():
        return map_batches(functools.partial(kernel, shared), models, bytes_each=bytes_each)
    count = next(leaves(models)).shape[-1]
    shapes = shared, take_models(models, slice(1))
    engine = Engine.choose(kernel, shapes, cost_each * count, job)

    def inputs(batch: _Items) -> Tree:
        return tree_map(lambda leaf: np.take(leaf, batch, -1), models)

    batches = call_batches(
        kernel, shared, inputs, np.arange(count), engine=engine, bytes_each=bytes_each
    )
    return take_models(_joined([result for _, result in batches]), slice(count))


def map_problems(function: Callable[[Tree], Result], problems: Tree, together: int) -> Result:
    """Inside a kernel: give a batch axis, the first, to a function of one whole problem.

    It sizes nothing. A CPU takes the problems in turn, and an accelerator `together` by `vmap`.
    """
    if not is_tracing() or together == 1:
        return scan(lambda _, one: (None, function(one)), None, problems)[1]
    import jax

    with assuming(current_device().shared_by(together)):
        return jax.lax.map(function, problems, batch_size=together)


def _joined(parts: list[Result]) -> Result:
    return tree_map(lambda *each: np.concatenate(each, -1), *parts)


def in_jax(kernel: Callable[[Any, Any], Result], shared: Any, own: Any) -> Result:
    """One call of a kernel that NumPy cannot run."""
    if is_tracing():
        return kernel(shared, own)
    return next(Engine.jax().run(kernel, shared, [call(own)]))
