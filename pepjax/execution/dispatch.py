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

from pepjax.execution.backend import eagerly, only_if, outside_any_trace, scan, tracing
from pepjax.execution.device import Device, assuming, jax_devices
from pepjax.execution.forks import running_jax
from pepjax.execution.pytrees import tree_map
from pepjax.execution.runtime import make_room

Result = TypeVar("Result")
Job = Generator[Any, Any, Result]
Kernel = Callable[[Any, Any], Any]
"""A pure function of what all jobs share, and of what one job yielded."""

_CPU_OPTIONS = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
}
"""The jobs already fill the cores, so XLA must not split their loops as well. A long chain of
arithmetic waits on each step, and so gains from the widest vectors that the processor has."""

_OLDER_GENERATOR = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 4,
}
"""jaxlib 0.10 still has its older code generator for a CPU. That compiles a very long loop in half
the time, and it runs as quickly. But its logarithms are slower."""

_long_looped: set[Kernel] = set()


def long_looped(kernel: Kernel) -> Kernel:
    """Marks a kernel whose work is mostly one loop of hundreds of operations."""
    _long_looped.add(kernel)
    return kernel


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
    import jaxlib

    has_older = device.kind == "cpu" and jaxlib.__version__.startswith("0.10.")
    older = _OLDER_GENERATOR if has_older and kernel in _long_looped else {}
    return jax.jit(_traced(kernel, device), compiler_options=_CPU_OPTIONS | older)


def on_devices(kernel: Kernel, shared: Any, jobs: Iterable[Job[Any]], device: Device) -> Job[Any]:
    """The jobs' results, from the compiled kernel in float64."""
    jax = running_jax()
    make_room()
    if device.number > 1:
        return _in_step(kernel, shared, jobs, device)
    place = _place(device)
    shared = resident(shared, device)
    function = compiled(kernel, device)  # once, or each thread might compile its own

    def call(own: Any) -> Any:
        # These settings are per thread.
        with jax.enable_x64(), jax.default_device(place), outside_any_trace():
            return function(shared, own)

    return in_threads(call, jobs, max(device.lanes, 2))


def resident(tree: Any, device: Device) -> Any:
    """A copy on each device of this profile, for what many calls share."""
    jax = running_jax()
    with jax.enable_x64(), outside_any_trace():
        if device.number > 1:
            return jax.device_put(tree, jax.NamedSharding(_mesh(device), jax.P()))
        with jax.default_device(_place(device)):
            return jax.device_put(tree)


def _place(device: Device) -> Any:
    """The `jax.default_device` for one device of this profile. JAX compiles anew for each value."""
    wanted = jax_devices(device)[0]
    return running_jax().default_device.value if wanted == jax_devices()[0] else wanted


def _mesh(device: Device) -> Any:
    """As many real devices as can share the profile's lanes evenly."""
    real = jax_devices(device)
    used = max(count for count in range(1, len(real) + 1) if device.number % count == 0)
    return running_jax().sharding.Mesh(np.array(real[:used]), ("lane",))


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
    """One lane for each device of the profile. If there are fewer, each takes several in turn."""
    import jax

    lanes = device.number
    call = functools.partial(sharded(kernel, _mesh(device), device), resident(shared, device))
    jobs = iter(jobs)
    while group := list(itertools.islice(jobs, lanes)):
        results: dict[int, Any] = {}
        outputs: dict[int, Any] = dict.fromkeys(range(len(group)))
        with jax.enable_x64(), outside_any_trace():
            while outputs:
                inputs = {}
                for lane, output in outputs.items():
                    try:
                        inputs[lane] = group[lane].send(output)
                    except StopIteration as end:
                        results[lane] = end.value
                outputs = _call_together(call, inputs, lanes) if inputs else {}
        yield from (results[lane] for lane in sorted(results))


def _call_together(
    call: Callable[[Any], Any], inputs: dict[int, Any], lanes: int
) -> dict[int, Any]:
    unread = tree_map(np.zeros_like, next(iter(inputs.values())))
    own = [(lane in inputs, inputs.get(lane, unread)) for lane in range(lanes)]
    output = call(tree_map(lambda *row: np.stack(row), *own))

    def of_lane(lane: int, leaf: Any) -> Any:
        shard = next(s for s in leaf.addressable_shards if lane in range(lanes)[s.index[0]])
        return shard.data[lane - (shard.index[0].start or 0)]

    return {lane: tree_map(functools.partial(of_lane, lane), output) for lane in inputs}


@functools.cache
def sharded(kernel: Kernel, mesh: Any, device: Device) -> Kernel:
    """The kernel for several lanes, each told whether it has a job. An idle one does nothing."""
    import jax

    def on_lanes(shared: Any, lanes: Any) -> Any:
        def on_lane(_: None, lane: tuple[Any, Any]) -> tuple[None, Any]:
            return None, only_if(lane[0], functools.partial(kernel, shared), lane[1])

        return scan(on_lane, None, lanes)[1]

    whole = jax.P()
    split = jax.P("lane")
    traced = _traced(on_lanes, device)
    mapped = jax.shard_map(
        traced, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    return jax.jit(mapped, compiler_options=_CPU_OPTIONS)
