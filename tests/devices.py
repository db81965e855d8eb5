"""What a job asks of a device: its calls, its transfers, and the time that it leaves it idle."""

import contextlib
import dataclasses
import functools
import re
import time
import weakref
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import pepjax as pj
from pepjax.execution import costs, dispatch
from pepjax.execution.backend import tracing
from pepjax.execution.device import DATA_CENTRE_GPU, Device, assuming

FOUR_GPUS = Device("gpu", 2**29, 4)
"""Small ones, so that a CPU can run their batches."""


@contextlib.contextmanager
def forced_onto(device):
    """Every job, however small, takes the path of this device."""
    with assuming(device), pj.compilation("always"), mock.patch.object(costs, "GPU_STEP", 0.0):
        yield


class Call(NamedTuple):
    kernel: Any
    device: Device
    function: Any
    """The compiled one, for all of the devices."""
    arguments: tuple[Any, Any]
    start: float
    end: float

    @property
    def of_one_device(self):
        """The kernel's own arguments, which for several devices are the first lane's."""
        shared, own = self.arguments
        if self.device.number > 1:
            own = jax.tree.map(lambda leaf: np.asarray(leaf)[0], own[1])
        return shared, own


@dataclasses.dataclass
class Traffic:
    calls: list[Call] = dataclasses.field(default_factory=list)
    uploaded: int = 0
    """Bytes."""
    downloaded: int = 0
    """The bytes of all results that no later call takes. Some may never be read."""
    seconds: float = 0.0

    @property
    def host_share(self):
        """The share of the time in which no kernel runs. Compiling counts as a kernel's time."""
        if not self.calls:
            return 1.0
        starts, ends = np.array(sorted((call.start, call.end) for call in self.calls)).T
        ends = np.maximum.accumulate(ends)
        busy = (ends - np.maximum(starts, np.append(0, ends[:-1]))).sum()
        return 1 - busy / self.seconds

    def of(self, kernel):
        return [call for call in self.calls if call.kernel is kernel]

    def assert_lowers_for_cuda(self):
        """Each kernel that was called, once for each kind of argument."""
        distinct = {
            (call.kernel, jax.tree.structure(call.arguments)): call.of_one_device
            for call in self.calls
        }
        assert distinct
        for (kernel, _), arguments in distinct.items():
            assert_lowers_for_cuda(kernel, *arguments)


@contextlib.contextmanager
def watching(run=True):
    """The `Traffic` of a block. Unless calls are to `run`, the first raises InterruptedError."""
    traffic = Traffic()
    results = weakref.WeakValueDictionary()
    resident = dispatch.resident

    def count_inputs(tree):
        for leaf in jax.tree.leaves(tree):
            if not isinstance(leaf, jax.Array):
                traffic.uploaded += np.asarray(leaf).nbytes
            elif results.pop(id(leaf), None) is not None:
                traffic.downloaded -= leaf.nbytes

    def spy(make, kernel, *key):
        function = make(kernel, *key)

        def call(*arguments):
            count_inputs(arguments)
            start = time.perf_counter()
            output = jax.block_until_ready(function(*arguments)) if run else None
            end = time.perf_counter()
            traffic.calls.append(Call(kernel, key[-1], function, arguments, start, end))
            if not run:
                raise InterruptedError
            for leaf in jax.tree.leaves(output):
                results[id(leaf)] = leaf
                traffic.downloaded += leaf.nbytes
            return output

        return call

    def spy_on_resident(tree, device):
        count_inputs(tree)
        return resident(tree, device)

    with mock.patch.multiple(
        dispatch,
        compiled=functools.partial(spy, dispatch.compiled),
        sharded=functools.partial(spy, dispatch.sharded),
        resident=spy_on_resident,
    ):
        start = time.perf_counter()
        try:
            yield traffic
        finally:
            traffic.seconds = time.perf_counter() - start


def assert_lowers_for_cuda(kernel, *arguments):
    """It may call CUDA's own libraries, and nothing on the host."""
    leaves, structure = jax.tree.flatten(jax.device_get(arguments))

    def flat(*leaves):
        with tracing(), assuming(DATA_CENTRE_GPU):
            return jax.tree.leaves(kernel(*jax.tree.unflatten(structure, leaves)))

    with jax.enable_x64():
        module = jax.export.export(jax.jit(flat), platforms=["cuda"])(*leaves)
    targets = re.findall(r"custom_call @(\w+)", module.mlir_module())
    assert all(target.startswith(("cu", "lu_")) for target in targets), targets
