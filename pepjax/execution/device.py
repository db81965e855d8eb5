"""The hardware that compiled work is sized for."""

import contextvars
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from pepjax.execution.backend import outside_any_trace
from pepjax.execution.forks import running_jax
from pepjax.execution.loading import imported_jax

_ALIGNMENT = 64
_MOST_THREADS = 32  # beyond this they queue for Python's lock

_LOG2_CPU_MEMORY = 28
"""Batches that suit a CPU's cache would fill about 1/32 of a device of this many bytes."""


class Device(NamedTuple):
    """The profile of some equal devices."""

    kind: str = "cpu"
    memory: int = 0
    """Each one's bytes, if they are accelerators."""
    number: int = 1

    def widen(self, count: int) -> int:
        """A batch size that suits a CPU's cache, scaled to an accelerator's memory."""
        return count << max(self.memory.bit_length() - _LOG2_CPU_MEMORY, 0)

    def side_by_side(self, count: int, bytes_each: int) -> int:
        """How many of `count` problems each device takes at once: a power of two.

        A CPU takes one, since more would overflow its cache. Accelerators share them out evenly,
        and fill up to half their memory.
        """
        fitting = max(self.memory // 2 // bytes_each, 1)
        share = -(-count // self.number)
        return min(2 ** (fitting.bit_length() - 1), 2 ** (share - 1).bit_length())

    def shared_by(self, problems: int) -> "Device":
        """What each of these problems has of one device."""
        return self._replace(memory=self.memory // problems, number=1)

    @property
    def lanes(self) -> int:
        """How many jobs it takes to keep the machine busy."""
        if self.number > 1 or self.kind != "cpu":
            return self.number
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return min(cores or 1, _MOST_THREADS)


CPU = Device()

_ASSUMED = contextvars.ContextVar[Device | None]("device", default=None)


def jax_devices() -> list[Any]:
    """The devices to work on: the one set by `jax.default_device`, or else all local ones."""
    jax = running_jax()
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def current_device() -> Device:
    """The profile of `jax_devices`, unless another is assumed."""
    if (assumed := _ASSUMED.get()) is not None:
        return assumed
    first, *others = jax_devices()
    is_cpu = first.platform == "cpu"
    memory = 0 if is_cpu else (first.memory_stats() or {}).get("bytes_limit", 2**32)
    return Device(first.platform, memory, 1 + len(others))


def wants_accelerator() -> bool:
    """Whether the caller has asked for one, by `jax.default_device`. It imports nothing."""
    jax = imported_jax()
    is_chosen = jax is not None and jax.default_device.value is not None
    return (is_chosen or _ASSUMED.get() is not None) and current_device().kind != "cpu"


def aligned_empty(shape: tuple[int, ...]) -> np.ndarray:
    """`numpy.empty`, at an address from which JAX on a CPU can read it without a copy."""
    spare = np.empty(math.prod(shape) + _ALIGNMENT // 8)
    start = -spare.ctypes.data % _ALIGNMENT // 8
    return spare[start : start + math.prod(shape)].reshape(shape)


def resident(tree: Any) -> Any:
    """A copy on the device, for what many calls share."""
    jax = running_jax()
    with jax.enable_x64(), outside_any_trace():
        return jax.device_put(tree)


@contextmanager
def on_cpu() -> Iterator[None]:
    """Run compiled work on the CPU, unless JAX was told to do without it."""
    jax = running_jax()
    try:
        place = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        place = jax_devices()[0]
    with jax.default_device(place):
        yield


@contextmanager
def assuming(device: Device) -> Iterator[None]:
    """Size work for this profile, whatever hardware runs it."""
    token = _ASSUMED.set(device)
    try:
        yield
    finally:
        _ASSUMED.reset(token)
