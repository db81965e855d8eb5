"""Holding BLAS to one thread for a while."""

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

from pepjax.execution.forks import after_fork

_holder = threading.Lock()
_limits: dict[int, Any] = {}
"""The limit that is in force, if any, by the thread that set it."""


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our matrices are small, and idle BLAS threads spin on the cores that the kernels need.

    That halved the speed of MC³. Only the thread that set a limit can lift it: threadpoolctl
    ignores the others, and some libraries keep a limit for each thread. So one caller at a time
    holds the limit, and lifts it on leaving even if others are still at work.
    """
    with ExitStack() as stack:
        if _holder.acquire(blocking=False):
            stack.callback(_holder.release)
            # A limit of one may be another library's, and we must not put it back after theirs.
            if any(pool.num_threads != 1 for pool in _pools().lib_controllers):
                thread = threading.get_ident()
                _limits[thread] = stack.enter_context(_pools().limit(limits=1))
                stack.callback(_limits.pop, thread)
        yield


@after_fork
def _lift_orphaned_limit() -> None:
    """The thread that would have lifted it is not in this process."""
    global _holder
    if threading.get_ident() not in _limits:
        _holder = threading.Lock()
        while _limits:
            _limits.popitem()[1].restore_original_limits()


@functools.cache
def _pools() -> Any:
    return ThreadpoolController().select(user_api="blas")
