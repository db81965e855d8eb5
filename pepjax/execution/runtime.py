"""The state of the process while pepjax computes."""

import ctypes
import functools
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from pepjax.errors import refusing_tracers
from pepjax.execution import log
from pepjax.execution.backend import eagerly, outside_any_trace
from pepjax.execution.blas import one_blas_thread

_FULLEST = 0.6
"""The share of a process's memory mappings that compiled code may take."""

_SECONDS_BETWEEN_LOOKS = 5


@contextmanager
def computing() -> Iterator[None]:
    """What the public functions work under: NumPy as `eagerly` sets it, on one BLAS thread."""
    _keep_freed_memory()
    with one_blas_thread(), eagerly(), outside_any_trace(), refusing_tracers(), log.afresh():
        yield


@functools.cache
def _keep_freed_memory() -> None:
    """Spare each kernel the page faults of fresh memory, which took a quarter of its time.

    glibc hands a freed block back to the system if it is the largest yet, up to 32 MB. So one such
    block is freed at the start. It is never touched, and costs nothing.
    """
    np.empty(31 * 2**20, np.uint8)


def release_freed_memory() -> None:
    """After work on very large arrays. glibc would keep some for every thread that took part."""
    if sys.platform == "linux":
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)


def make_room() -> None:
    """Drop JAX's compiled code before it uses up Linux's mappings, which would end the process.

    Each kernel takes hundreds, so a long session can get there.
    """
    _look_once(int(time.monotonic() / _SECONDS_BETWEEN_LOOKS))


@functools.lru_cache(1)
def _look_once(period: int) -> None:
    try:
        most = int(Path("/proc/sys/vm/max_map_count").read_text())
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return
    if used > _FULLEST * most:
        sys.modules["jax"].clear_caches()
