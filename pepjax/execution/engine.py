"""The choice between NumPy and compiled JAX: work is compiled only when that pays for itself."""

import collections
import contextvars
import functools
import math
import os
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

from pepjax.errors import one_of
from pepjax.execution import dispatch
from pepjax.execution.costs import Cost
from pepjax.execution.device import CPU, Device, current_device, wants_accelerator
from pepjax.execution.dispatch import Job, Kernel
from pepjax.execution.forks import can_run_jax
from pepjax.execution.pytrees import signature

Item = TypeVar("Item")
Result = TypeVar("Result")

_CHOICES = "auto", "always", "never"
_FORCED = contextvars.ContextVar[str | None]("compilation", default=None)

_lost: dict[Hashable, float] = collections.defaultdict(float)
"""By kernel and shape, the seconds that NumPy has cost so far; infinite once it is compiled."""


@contextmanager
def compilation(when: str) -> Iterator[None]:
    """Within this block, compile "always", "never", or when it pays for itself ("auto").

    The environment variable PEPJAX_COMPILATION sets the same for a whole process. Results agree to
    rounding. Work that exists only in JAX, such as `MonteCarlo` and `core`, is always compiled.
    A process that was forked after JAX had started cannot compile, and runs on NumPy.
    """
    token = _FORCED.set(one_of("when", when, _CHOICES))
    try:
        yield
    finally:
        _FORCED.reset(token)


class Engine(NamedTuple):
    """What runs a kernel: NumPy, or JAX on some devices."""

    compiles: bool
    device: Device = CPU

    @classmethod
    def jax(cls) -> "Engine":
        return cls(True, current_device())

    @classmethod
    def choose(cls, kernel: Kernel, shapes: Any, cost: Cost) -> "Engine":
        """The engine for work of this `cost`, on arguments that have the shapes of `shapes`.

        A shape that has been used so often is expected to be used as often again. So what NumPy
        has lost on it counts twice, against the cost of compiling.
        """
        key = kernel, signature(shapes)
        when = _FORCED.get() or os.environ.get("PEPJAX_COMPILATION") or "auto"
        when = one_of("PEPJAX_COMPILATION", when, _CHOICES)
        loss = max(cost.numpy - cost.compiled, 0.0)
        if loss < math.inf and not can_run_jax():
            return cls(False)
        pays = 2 * _lost[key] + loss >= cost.compiling or wants_accelerator()
        if loss == math.inf or when == "always" or (when == "auto" and pays):
            _lost[key] = math.inf if when == "auto" else _lost[key]
            return cls.jax()
        _lost[key] += loss
        return cls(False)

    def run(self, kernel: Kernel, shared: Any, jobs: Iterable[Job[Any]]) -> Job[Any]:
        """Yield the jobs' results in order. Only a few run ahead, so stopping is prompt."""
        if self.compiles:
            return dispatch.on_devices(kernel, shared, jobs, self.device)
        call = functools.partial(dispatch.on_numpy, kernel, shared)
        return dispatch.in_threads(call, jobs, self.device.lanes)


NUMPY = Engine(False)


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map`, for NumPy's work, on all cores."""

    def job(item: Item) -> Job[Result]:
        return (yield item)

    return NUMPY.run(lambda _, item: function(item), None, map(job, items))
