"""The hardware that compiled work is sized for."""

import contextvars
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np

from pepjax.execution.forks import running_jax
from pepjax.execution.loading import imported_jax
from pepjax.execution.presence import why_no_gpu

_ALIGNMENT = 64
_MOST_THREADS = 32  # beyond this they queue for Python's lock

_LOG2_CPU_MEMORY = 28
"""Batches that suit a CPU's cache would fill about 1/32 of a device of this many bytes."""

_FAST_FLOAT64 = re.compile(
    r"\b(K[48]0|G?[PV]100|TITAN V|A30|A[18]00|G?H[128]00|G?B[12]00|MI\d+X?A?)S?\b", re.IGNORECASE
)
"""The GPUs that do float64 at half their rate in float32. The others have 1/32 or 1/64 of it."""


class Device(NamedTuple):
    """The profile of some equal devices."""

    kind: str = "cpu"
    memory: int = 0
    """Each one's bytes, if they are accelerators."""
    number: int = 1
    slow_float64: bool = False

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
CONSUMER_GPU = Device("gpu", 12 * 10**9, slow_float64=True)
DATA_CENTRE_GPU = Device("gpu", 80 * 10**9)

_ASSUMED = contextvars.ContextVar[Device | None]("device", default=None)


def jax_devices(profile: Device | None = None) -> list[Any]:
    """The devices to work on: the one set by `jax.default_device`, or else all local ones.

    For the profile of a CPU they are the host's, unless JAX was told to do without it.
    """
    jax = running_jax()
    chosen = jax.default_device.value
    is_one = not (chosen is None or isinstance(chosen, str))
    devices = [chosen] if is_one else jax.local_devices(backend=chosen)
    if profile is not None and profile.kind == "cpu" and devices[0].platform != "cpu":
        with suppress(RuntimeError):
            return jax.local_devices(backend="cpu")
    return devices


def current_device() -> Device:
    """The profile of `jax_devices`, unless another is assumed."""
    if (assumed := _ASSUMED.get()) is not None:
        return assumed
    devices = jax_devices()
    first = devices[0]
    if first.platform == "cpu":
        return Device(number=len(devices))
    memory = (first.memory_stats() or {}).get("bytes_limit", 2**32)
    slow_float64 = not _FAST_FLOAT64.search(first.device_kind)
    return Device(first.platform, memory, len(devices), slow_float64)


def why_no_accelerator() -> str | None:
    """None if `current_device` is an accelerator. JAX is imported only if there may be one."""
    is_settled = _ASSUMED.get() is not None or imported_jax() is not None
    reason = why_no_gpu()
    if (is_settled or reason is None) and current_device().kind != "cpu":
        return None
    return reason or "JAX offers no GPU"


def wants_accelerator() -> bool:
    """Whether the caller has asked for one, by `jax.default_device`. It imports nothing."""
    jax = imported_jax()
    is_chosen = jax is not None and jax.default_device.value is not None
    return is_chosen and current_device().kind != "cpu"


def aligned_empty(shape: tuple[int, ...]) -> np.ndarray:
    """`numpy.empty`, at an address from which JAX on a CPU can read it without a copy."""
    spare = np.empty(math.prod(shape) + _ALIGNMENT // 8)
    start = -spare.ctypes.data % _ALIGNMENT // 8
    return spare[start : start + math.prod(shape)].reshape(shape)


@contextmanager
def assuming(device: Device) -> Iterator[None]:
    """Choose engines and size work as if the machine had these devices, whatever runs it."""
    token = _ASSUMED.set(device)
    try:
        yield
    finally:
        _ASSUMED.reset(token)
