"""Compiled work dispatched from several threads, since one small call keeps one core busy."""

import collections
import os
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

Result = TypeVar("Result")

_MOST_THREADS = 32  # beyond this they queue for Python's lock


def one_core(function: Callable[..., Result], **options: Any) -> Callable[..., Result]:
    """`jax.jit` for work that `in_order` spreads: on the CPU, XLA does not split its loops too.

    The result cannot be called inside another jit.
    """
    whole_loops = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    return jax.jit(function, compiler_options=whole_loops, **options)


def thread_count() -> int:
    """The cores that this process may use, or two to overlap an accelerator with the host."""
    if jax.default_backend() != "cpu":
        return 2
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def in_order(work: Callable[[int], Result], count: int) -> Generator[Result, None, None]:
    """work(0) to work(count − 1), in float64. Only a few run ahead, so stopping is prompt."""
    device = jax.config.jax_default_device

    def run(index: int) -> Result:
        with jax.enable_x64(), jax.default_device(device):  # both settings are per thread
            return work(index)

    if count == 1:
        yield run(0)
        return
    pool = ThreadPoolExecutor(thread_count())
    pending: collections.deque[Future[Result]] = collections.deque()
    try:
        for index in range(count):
            pending.append(pool.submit(run, index))
            if len(pending) > 2 * thread_count():
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
