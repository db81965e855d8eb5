"""Where a job runs: on NumPy, compiled for the CPU, or on a GPU, whichever would finish first."""

import collections
import contextvars
import functools
import math
import os
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

from pepjax.errors import one_of
from pepjax.execution import costs, dispatch, log
from pepjax.execution.costs import Cost
from pepjax.execution.device import (
    CPU,
    Device,
    current_device,
    wants_accelerator,
    why_no_accelerator,
)
from pepjax.execution.dispatch import Job, Kernel
from pepjax.execution.forks import can_run_jax
from pepjax.execution.pytrees import signature

Item = TypeVar("Item")
Result = TypeVar("Result")

_CHOICES = "auto", "always", "never"
_FORCED = contextvars.ContextVar[str | None]("compilation", default=None)

_lost: dict[Hashable, float] = collections.defaultdict(float)
"""By kernel and shape, the seconds that compiling would have saved so far, for the CPU and for a
GPU. Infinite once that is done."""

_BEST_GPUS = Device("gpu", number=16)
"""No machine's would be quicker. A job that these would not gain on needs no look for a GPU."""


@contextmanager
def compilation(when: str) -> Iterator[None]:
    """Within this block, compile "always", "never", or when it pays for itself ("auto").

    The environment variable PEPJAX_COMPILATION sets the same for a whole process. Results agree to
    rounding. Work that exists only in JAX, such as `MonteCarlo` and `core`, is always compiled.
    Under "always" the work goes to a GPU if there is one, except chains too small to fill it.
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
    def choose(
        cls, kernel: Kernel, shapes: Any, cost: Cost, job: str = "", steps: float = 0
    ) -> "Engine":
        """The engine for work of this `cost`, on arguments that have the shapes of `shapes`.

        job: its name in the log, such as "enumeration".
        steps: how many parts of it must each wait for the last, as the iterations of chains do.

        The first of these that applies decides:

        1. Under `compilation("never")`, or after a fork, NumPy does whatever it can.
        2. Under "always", or in `jax.default_device` of a GPU, it goes to JAX's default device.
           But it stays on the CPU if its steps alone would take a GPU longer.
        3. It goes where it would finish first, compilation included.
        """
        forecast = _Forecast((kernel, signature(shapes)), cost, steps)
        engine, reason = forecast.decide()
        log.placed(job or getattr(kernel, "__name__", "a job"), str(engine), reason)
        return engine

    def __str__(self) -> str:
        if not self.compiles:
            return "NumPy"
        kind = self.device.kind.upper()
        return f"the {kind}" if self.device.number == 1 else f"{self.device.number} {kind}s"

    def resident(self, tree: Any) -> Any:
        """A copy where the kernels run, so that what many runs share is sent there only once."""
        return dispatch.resident(tree, self.device) if self.compiles else tree

    def run(self, kernel: Kernel, shared: Any, jobs: Iterable[Job[Any]]) -> Job[Any]:
        """Yield the jobs' results in order. Only a few run ahead, so stopping is prompt."""
        if self.compiles:
            return dispatch.on_devices(kernel, shared, jobs, self.device)
        call = functools.partial(dispatch.on_numpy, kernel, shared)
        return dispatch.in_threads(call, jobs, self.device.lanes)


NUMPY = Engine(False)


class _Forecast(NamedTuple):
    """What one job would take on each engine."""

    key: Hashable
    """Jobs with the same one share their compiled code."""
    cost: Cost
    steps: float

    def decide(self) -> tuple[Engine, str]:
        """The engine, and why."""
        when = _FORCED.get() or os.environ.get("PEPJAX_COMPILATION") or "auto"
        when = one_of("PEPJAX_COMPILATION", when, _CHOICES)
        if self.cost.numpy < math.inf and not can_run_jax():
            return NUMPY, "the process was forked after JAX had started"
        if self.cost.numpy < math.inf and when == "never":
            return NUMPY, 'compilation is "never"'
        if when == "always":
            return self._on_request('compilation is "always"')
        if wants_accelerator():
            return self._on_request("jax.default_device asks for an accelerator")
        return self._soonest()

    def _on_request(self, reason: str) -> tuple[Engine, str]:
        engine = Engine.jax()
        if engine.device.kind != "cpu" and self.steps * costs.GPU_STEP > self.cost.compiled:
            return Engine(True, CPU), reason + ", but its steps are too small for a GPU"
        return engine, reason

    def _soonest(self) -> tuple[Engine, str]:
        rivals = [Engine(True, CPU), NUMPY]  # the first wins a tie
        gpu = Engine(True, _BEST_GPUS)
        if self._in_all(gpu) >= min(map(self._in_all, rivals)):
            obstacle: str | None = "no GPU would be sooner"
        elif (obstacle := why_no_accelerator()) is None:
            gpu = Engine.jax()
            rivals.append(gpu)
        engine = min(rivals, key=self._in_all)
        times = ", ".join(
            f"{self._in_all(each):.2g} s on {each}"
            for each in sorted(rivals, key=self._in_all)
            if self._in_all(each) < math.inf
        )

        for other in Engine(True, CPU), gpu:
            saving = max(self._running(engine) - self._running(other), 0.0)
            _lost[self.key, other.device.kind == "cpu"] += math.inf if other == engine else saving
        if engine == Engine(True, CPU) and current_device().kind == "cpu":
            engine = Engine.jax()  # which may be several devices
        return engine, f"predicted {times}" + (f"; {obstacle}" if obstacle else "")

    def _running(self, engine: Engine) -> float:
        """The seconds, once it is compiled."""
        device = engine.device
        if not engine.compiles:
            return self.cost.numpy
        if device.kind == "cpu":
            return self.cost.compiled
        speed = costs.SLOW_FLOAT64_SPEED if device.slow_float64 else costs.GPU_SPEED
        return (1 + self.steps) * costs.GPU_STEP + self.cost.compiled / (speed * device.number)

    def _in_all(self, engine: Engine) -> float:
        """The seconds, with as much of the compilation as earlier jobs have not justified.

        A shape that has been used so often is expected to be used as often again. So what has been
        lost on it counts twice, against the cost of compiling.
        """
        if not engine.compiles:
            return self.cost.numpy
        is_cpu = engine.device.kind == "cpu"
        compiling = self.cost.compiling * (1 if is_cpu else costs.GPU_COMPILING_FACTOR)
        credit = 2 * _lost[self.key, is_cpu]
        return self._running(engine) + (compiling - credit if credit < compiling else 0.0)


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map`, for NumPy's work, on all cores."""

    def job(item: Item) -> Job[Result]:
        return (yield item)

    return NUMPY.run(lambda _, item: function(item), None, map(job, items))
