"""Sharing an accelerator's memory among the problems of a caller's `vmap`.

A kernel sizes its batches for the whole device, and a `vmap` would multiply them by its own size,
which the kernel cannot see. So `vmap` is given a rule that can.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax

from pepjax.execution.backend import tracing
from pepjax.execution.batches import map_problems
from pepjax.execution.device import Device, assuming, current_device

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_SHARERS_OF_A_DERIVATIVE = 256
"""JAX cannot reverse a rule for `vmap`, so a derivative is sized as if it were one of so many."""


def sharing_memory(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The same pure function, whose batches shrink as a `vmap` around it grows."""

    @functools.wraps(function)
    def shared(*arguments: Any, **keywords: Any) -> Result:
        traced, known = eqx.partition((arguments, keywords), _is_tracer)
        if not jax.tree.leaves(traced) or (device := current_device()).kind == "cpu":
            return function(*arguments, **keywords)  # a CPU's batches are small anyway

        def of_traced(traced: Any) -> Result:
            arguments, keywords = eqx.combine(traced, known)
            return function(*arguments, **keywords)

        @eqx.filter_custom_jvp
        def whole(traced: Any) -> Result:
            return _with_vmap_rule(of_traced, device)(traced)

        @whole.def_jvp
        def derivative(primals: Any, tangents: Any) -> tuple[Result, Result]:
            with tracing(), assuming(device.shared_by(_SHARERS_OF_A_DERIVATIVE)):
                return eqx.filter_jvp(of_traced, primals, tangents)

        return whole(traced)

    return shared


def _with_vmap_rule(function: Callable[[Any], Result], device: Device) -> Callable[[Any], Result]:
    """JAX may call the rule long after this returns, so it sets the language and device itself."""

    @jax.custom_batching.custom_vmap
    def one(problem: Any) -> Result:
        with tracing(), assuming(device):
            return function(problem)

    @one.def_vmap
    def rule(count: int, is_batched: Any, problems: Any) -> tuple[Result, Any]:
        def many(problems: Any) -> Result:
            own, common = eqx.partition(problems, is_batched[0])
            # No problem gets less than a CPU's batches, so a larger vmap is taken in turns.
            together = min(count, current_device().widen(1))
            return map_problems(lambda each: function(eqx.combine(each, common)), own, together)

        results = _with_vmap_rule(many, device)(problems)  # for any vmap further out
        return results, jax.tree.map(lambda _: True, results)

    return one


def _is_tracer(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer)
