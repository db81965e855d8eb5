"""The settings that the front computes under. They end when it returns."""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limits: list[Any] = []


@contextmanager
def computing() -> Iterator[None]:
    """Float64, with BLAS on one thread.

    Our matrices are small, and idle BLAS threads spin on the cores that the kernels need. That
    halved the speed of MC³.
    """
    with _lock:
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
