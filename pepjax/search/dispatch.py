"""Jobs that call one compiled kernel, spread over the cores of a device or over several devices.

A job is a generator: it yields the kernel's input, is sent the output, and returns its result.
On one device jobs run in threads, since one small call keeps only one core busy. On several,
they advance in step, and each call is sharded so that every device works for one job.
"""

import collections
import functools
import itertools
import os
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

Result = TypeVar("Result")
Job = Generator[Any, Any, Result]
Kernel = Callable[[Any, Any], Any]
"""A pure function of what all jobs share, and of what one job yielded."""

_MOST_THREADS = 32  # beyond this they queue for Python's lock

_WHOLE_LOOPS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
"""The jobs already fill the cores, so XLA must not split their loops as well."""


def devices() -> list[Any]:
    """The devices to work on: the one set by `jax.default_device`, or else all local ones."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def lanes() -> int:
    """How many jobs it takes to keep the machine busy."""
    first, *others = devices()
    if others or first.platform != "cpu":
        return 1 + len(others)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


@functools.cache
def compiled(kernel: Kernel) -> Kernel:
    """The kernel for one device. It cannot be called inside another jit."""
    return jax.jit(kernel, compiler_options=_WHOLE_LOOPS)


def in_order(kernel: Kernel, shared: Any, jobs: Iterable[Job[Result]]) -> Job[Any]:
    """Yield the jobs' results, in float64. Only a few run ahead, so stopping is prompt."""
    if len(chosen := devices()) > 1:
        return _in_step(kernel, shared, jobs, Mesh(np.array(chosen), ("lane",)))
    return _in_threads(kernel, shared, jobs)


def _in_threads(kernel: Kernel, shared: Any, jobs: Iterable[Job[Any]]) -> Job[None]:
    device, threads = jax.default_device.value, max(lanes(), 2)
    with jax.enable_x64():
        shared = jax.device_put(shared)

    def run(job: Job[Result]) -> Result:
        with jax.enable_x64(), jax.default_device(device):  # both settings are per thread
            output = None
            try:
                while True:
                    output = compiled(kernel)(shared, job.send(output))
            except StopIteration as end:
                return end.value

    pool = ThreadPoolExecutor(threads)
    pending: collections.deque[Future[Any]] = collections.deque()
    try:
        for job in jobs:
            pending.append(pool.submit(run, job))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _in_step(kernel: Kernel, shared: Any, jobs: Iterable[Job[Any]], mesh: Mesh) -> Job[None]:
    with jax.enable_x64():
        shared = jax.device_put(shared, NamedSharding(mesh, PartitionSpec()))
    jobs = iter(jobs)
    while group := list(itertools.islice(jobs, mesh.size)):
        results: dict[int, Any] = {}
        outputs: dict[int, Any] = dict.fromkeys(range(len(group)))
        with jax.enable_x64():
            while outputs:
                inputs = {}
                for lane, output in outputs.items():
                    try:
                        inputs[lane] = group[lane].send(output)
                    except StopIteration as end:
                        results[lane] = end.value
                outputs = _call_together(kernel, shared, inputs, mesh) if inputs else {}
        yield from (results[lane] for lane in sorted(results))


def _call_together(
    kernel: Kernel, shared: Any, inputs: dict[int, Any], mesh: Mesh
) -> dict[int, Any]:
    spare = next(iter(inputs.values()))  # an idle device repeats another's work
    rows = [inputs.get(lane, spare) for lane in range(mesh.size)]
    output = _sharded(kernel, mesh)(shared, jax.tree.map(lambda *row: np.stack(row), *rows))

    def of_lane(lane: int, leaf: jax.Array) -> jax.Array:
        return next(s.data for s in leaf.addressable_shards if s.index[0].start == lane)[0]

    return {lane: jax.tree.map(functools.partial(of_lane, lane), output) for lane in inputs}


@functools.cache
def _sharded(kernel: Kernel, mesh: Mesh) -> Kernel:
    def on_lane(shared: Any, own: Any) -> Any:
        output = kernel(shared, jax.tree.map(lambda leaf: leaf[0], own))
        return jax.tree.map(lambda leaf: jax.numpy.asarray(leaf)[None], output)

    whole, split = PartitionSpec(), PartitionSpec("lane")
    mapped = jax.shard_map(
        on_lane, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    return jax.jit(mapped, compiler_options=_WHOLE_LOOPS)


def call(own: Any) -> Job[Any]:
    """The job of one call, whose result is the kernel's output as NumPy arrays."""
    return jax.device_get((yield own))
