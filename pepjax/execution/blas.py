"""Holding BLAS to one thread for a while."""

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

_holder = threading.Lock()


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
                stack.enter_context(_pools().limit(limits=1))
        yield


@functools.cache
def _pools() -> Any:
    return ThreadpoolController().select(user_api="blas")
