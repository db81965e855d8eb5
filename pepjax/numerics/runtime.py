"""The settings that the front computes under. They end when it returns."""

import functools
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax

from pepjax.blas import one_blas_thread

_FULLEST = 0.6
"""The share of a process's memory mappings that compiled code may take."""


@contextmanager
def computing() -> Iterator[None]:
    """Float64, with BLAS on one thread."""
    _make_room(int(time.monotonic() / 5))
    with one_blas_thread(), jax.enable_x64():
        yield


@functools.lru_cache(1)
def _make_room(period: int) -> None:
    """Drop JAX's compiled code before it uses up Linux's mappings, which would end the process.

    Each kernel takes hundreds, so a long session can get there. This looks once a `period`.
    """
    try:
        most = int(Path("/proc/sys/vm/max_map_count").read_text())
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return
    if used > _FULLEST * most:
        jax.clear_caches()
