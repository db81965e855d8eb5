"""The settings that the front computes under. They end when it returns."""

import functools
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
from threadpoolctl import ThreadpoolController

_FULLEST = 0.6
"""The share of a process's memory mappings that compiled code may take."""

_lock = threading.Lock()
_limits: list[Any] = []


@contextmanager
def computing() -> Iterator[None]:
    """Float64, with BLAS on one thread.

    Our matrices are small, and idle BLAS threads spin on the cores that the kernels need. That
    halved the speed of MC³.
    """
    with _lock:
        _make_room(int(time.monotonic() / 5))
        _limits.append(None if _limits else _pools().limit(limits=1))
    try:
        with jax.enable_x64():
            yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


@functools.cache
def _pools() -> Any:
    return ThreadpoolController().select(user_api="blas")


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
