"""Jobs that call one kernel, spread over the cores of a device or over several devices.

A job is a generator: it yields the kernel's input, is sent the output, and returns its result.
On one device jobs run in threads, since one small call keeps only one core busy. On several,
they advance in step, and each call is sharded so that every device works for one job.
"""

import collections
import contextvars
import functools
import itertools
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from pepjax.execution.backend import eagerly, tracing
from pepjax.execution.device import Device, assuming, jax_devices
from pepjax.execution.pytrees import register_modules, tree_map
from pepjax.execution.runtime import make_room

Result = TypeVar("Result")
Job = Generator[Any, Any, Result]
Kernel = Callable[[Any, Any], Any]
"""A pure function of what all jobs share, and of what one job yielded."""

_WHOLE_LOOPS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
"""The jobs already fill the cores, so XLA must not split their loops as well."""


def call(own: Any) -> Job[Any]:
    """The job of one call, whose result is the kernel's output as NumPy arrays."""
    return tree_map(np.asarray, (yield own))


def on_numpy(kernel: Kernel, shared: Any, own: Any) -> Any:
    with eagerly():
        return kernel(shared, own)


@functools.cache
def compiled(kernel: Kernel, device: Device) -> Kernel:
    """The kernel for one device of this profile. It cannot be called inside another jit."""
    import jax

    return jax.jit(_traced(kernel, device), compiler_options=_WHOLE_LOOPS)


def on_devices(kernel: Kernel, shared: Any, jobs: Iterable[Job[Any]], device: Device) -> Job[Any]:
    """The jobs' results, from the compiled kernel in float64."""
    import jax

    register_modules()
    make_room()
    if len(jax_devices()) > 1:
        return _in_step(kernel, shared, jobs, device)
    place = jax.default_device.value
    with jax.enable_x64():
        shared = jax.device_put(shared)

    def call(own: Any) -> Any:
        with jax.enable_x64(), jax.default_device(place):  # both settings are per thread
            return compiled(kernel, device)(shared, own)

    return in_threads(call, jobs, max(device.lanes, 2))


def in_threads(call: Callable[[Any], Any], jobs: Iterable[Job[Any]], threads: int) -> Job[None]:
    def run(job: Job[Result]) -> Result:
        output = None
        try:
            while True:
                output = call(job.send(output))
        except StopIteration as end:
            return end.value

    jobs = iter(jobs)
    if len(first := list(itertools.islice(jobs, 2))) < 2:
        yield from map(run, first)
        return
    pool = ThreadPoolExecutor(threads)
    pending: collections.deque[Future[Any]] = collections.deque()
    try:
        for job in itertools.chain(first, jobs):
            pending.append(pool.submit(contextvars.copy_context().run, run, job))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _traced(kernel: Kernel, device: Device) -> Kernel:
    @functools.wraps(kernel)
    def traced(shared: Any, own: Any) -> Any:
        with tracing(), assuming(device):
            return kernel(shared, own)

    return traced


def _in_step(kernel: Kernel, shared: Any, jobs: Iterable[Job[Any]], device: Device) -> Job[None]:
    import jax

    mesh = jax.sharding.Mesh(np.array(jax_devices()), ("lane",))
    with jax.enable_x64():
        shared = jax.device_put(shared, jax.NamedSharding(mesh, jax.P()))
    call, jobs = functools.partial(_sharded(kernel, mesh, device), shared), iter(jobs)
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
                outputs = _call_together(call, inputs, mesh.size) if inputs else {}
        yield from (results[lane] for lane in sorted(results))


def _call_together(
    call: Callable[[Any], Any], inputs: dict[int, Any], lanes: int
) -> dict[int, Any]:
    spare = next(iter(inputs.values()))  # an idle device repeats another's work
    output = call(
        tree_map(lambda *row: np.stack(row), *(inputs.get(j, spare) for j in range(lanes)))
    )

    def of_lane(lane: int, leaf: Any) -> Any:
        return next(s.data for s in leaf.addressable_shards if s.index[0].start == lane)[0]

    return {lane: tree_map(functools.partial(of_lane, lane), output) for lane in inputs}


@functools.cache
def _sharded(kernel: Kernel, mesh: Any, device: Device) -> Kernel:
    import jax

    def on_lane(shared: Any, own: Any) -> Any:
        output = _traced(kernel, device)(shared, tree_map(lambda leaf: leaf[0], own))
        return tree_map(lambda leaf: jax.numpy.asarray(leaf)[None], output)

    whole, split = jax.P(), jax.P("lane")
    mapped = jax.shard_map(
        on_lane, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    return jax.jit(mapped, compiler_options=_WHOLE_LOOPS)
