"""One array language, run by NumPy or traced by JAX.

A kernel is a pure function, written once with `xp` and the functions here, and with its batch axes
spelt out. `xp` is NumPy, except inside `tracing()`, where it is `jax.numpy`.
"""

import contextvars
import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np
import scipy.special
from jaxtyping import Float, Int

from pepjax.errors import InputError
from pepjax.execution.forks import require_jax
from pepjax.execution.loading import imported_jax
from pepjax.execution.pytrees import leaves, tree_map

State = TypeVar("State")
Result = TypeVar("Result")

_TRACING = contextvars.ContextVar("tracing", default=False)


class _Namespace:
    def __getattribute__(self, name: str) -> Any:  # `__getattr__` would follow a failed search
        return getattr(sys.modules["jax.numpy"] if _TRACING.get() else np, name)


if TYPE_CHECKING:
    import jax
    import jax.numpy as xp

    Array: TypeAlias = jax.Array | np.ndarray
else:
    xp = _Namespace()
    Array = np.ndarray

Scalar: TypeAlias = Float[Array, ""] | float
Key: TypeAlias = Any
"""A JAX random key."""

__all__ = ["Array", "Scalar", "xp"]


def is_tracing() -> bool:
    """Whether values are out of sight, so that no `if` or loop may depend on them."""
    return _TRACING.get()


def is_known(*trees: Any) -> bool:
    """Whether these hold no JAX array, and so can be looked at even while tracing."""
    jax = imported_jax()
    return not (jax and any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)))


def is_traced(tree: Any) -> bool:
    """Whether it holds a tracer of `jit`, `grad` or `vmap`, and so cannot be checked."""
    jax = imported_jax()
    return bool(jax) and any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@contextmanager
def tracing() -> Iterator[None]:
    """Let `xp` be `jax.numpy`. It refuses float32, to which a jit would silently round."""
    require_jax()
    import jax
    import jax.scipy.special

    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise InputError(
            "pepjax.core needs float64. Call it, and any jit around it, inside "
            "`with jax.enable_x64():`, or set jax.config.update('jax_enable_x64', True)."
        )
    with _language(True):
        yield


@contextmanager
def eagerly() -> Iterator[None]:
    """Let `xp` be NumPy, which is then as silent as JAX: kernels report failure as data."""
    with _language(False), np.errstate(all="ignore"):
        yield


@contextmanager
def outside_any_trace() -> Iterator[None]:
    """Within a caller's own `jit`, let JAX compute at once, since Python needs the values."""
    jax = imported_jax()
    with jax.core.eval_context() if jax else nullcontext():
        yield


@contextmanager
def _language(is_jax: bool) -> Iterator[None]:
    token = _TRACING.set(is_jax)
    try:
        yield
    finally:
        _TRACING.reset(token)


def _lax() -> Any:
    return sys.modules["jax"].lax


def _special() -> Any:
    return sys.modules["jax.scipy.special"] if is_tracing() else scipy.special


def gammaln(x: Any) -> Any:
    return _special().gammaln(x)


def digamma(x: Any) -> Any:
    return _special().digamma(x)


def ndtri(x: Any) -> Any:
    return _special().ndtri(x)


def erfcx(x: Any) -> Any:
    """exp(x²)·erfc(x), for x ≥ 0. Past 25, where erfc nearly underflows, JAX takes its series."""
    if not is_tracing():
        return scipy.special.erfcx(x)
    near = xp.minimum(x, 25.0)
    far = xp.maximum(x, 25.0)
    series = xp.polyval(np.array([-945.0, 105, -15, 3, -1, 1]), 0.5 / far**2)
    return xp.where(x < 25, xp.exp(near**2) * _special().erfc(near), series / far / np.sqrt(np.pi))


def sigmoid(x: Any) -> Any:
    return 1 / (1 + xp.exp(-x))


def log_sigmoid(x: Any) -> Any:
    if is_tracing():
        return sys.modules["jax"].nn.log_sigmoid(x)
    return np.minimum(x, 0) - np.log1p(np.exp(-abs(x)))


def log_or_minus_infinity(x: Any) -> Any:
    """log x. At 0 it gives no warning, and its derivative no NaN."""
    return xp.where(x == 0, -np.inf, xp.log(xp.where(x == 0, 1.0, x)))


def logsumexp(x: Any, axis: int | tuple[int, ...] = 0) -> Any:
    shift = stop_gradient(x.max(axis, keepdims=True))
    return xp.log(xp.exp(x - shift).sum(axis)) + shift.squeeze(axis)


def stop_gradient(tree: State) -> State:
    return _lax().stop_gradient(tree) if is_tracing() else tree


def look_up(values: Float[Array, " entries"], index: Int[Array, "*shape"]) -> Any:
    """`values[index]`, for an index that is known to be in range."""
    if not is_tracing():
        return np.take(values, index, mode="clip")
    return xp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def look_up_rows(table: Float[Array, "rows width"], index: Int[Array, "*shape"]) -> list[Any]:
    """The columns of `table[index]`, for a 32-bit index that is known to be in range."""
    rows, width = table.shape
    if not is_tracing():
        first = index * width
        return [look_up(table.ravel(), first + column) for column in range(width)]
    # XLA clamps each look-up's index, unless it can see that this one clamp has done so.
    index = xp.minimum(index.astype(np.uint32), rows - 1).astype(np.int32)
    places = [xp.asarray(table).at[index, column] for column in range(width)]
    return [each.get(mode="promise_in_bounds", wrap_negative_indices=False) for each in places]


def add_at(shape: tuple[int, ...], index: tuple[Any, ...], values: Any) -> Any:
    """The sums of `values` at their places in an array of zeros. Places past the end are lost."""
    if is_tracing():
        return xp.zeros(shape).at[index].add(values, mode="drop")
    *index_by_axis, values = map(np.ravel, np.broadcast_arrays(*index, values))
    padded = np.add(shape, 1)
    places = np.ravel_multi_index(index_by_axis, padded, mode="clip")
    return np.bincount(places, values, padded.prod()).reshape(padded)[(slice(-1),) * len(shape)]


def raised_at(array: Any, index: Any, values: Any) -> Any:
    """A copy of the array, raised to the largest of `values` at each place of `index`."""
    if is_tracing():
        return xp.asarray(array).at[index].max(values)
    raised = array.copy()
    np.maximum.at(raised, index, values)
    return raised


def set_at(array: Any, index: Any, values: Any) -> Any:
    """The array with `values` at `index`, which is in range. NumPy writes into it."""
    if is_tracing() and not isinstance(index, tuple) and xp.ndim(index) == 0:
        update = _lax().dynamic_update_index_in_dim
        return update(array, xp.asarray(values), index, 0, allow_negative_indices=False)
    if is_tracing():
        places = xp.asarray(array).at[index]
        return places.set(values, mode="promise_in_bounds", wrap_negative_indices=False)
    array[index] = values
    return array


def while_loop(
    goes_on: Callable[[State], Any], step: Callable[[State], State], state: Any
) -> State:
    if is_tracing():
        return _lax().while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def while_each(
    goes_on: Callable[[State], Any],
    step: Callable[[Any, State], State],
    given: Any,
    state: State,
    most: int,
) -> State:
    """A loop of at most `most` steps for each item, along the first axis of `given` and `state`.

    NumPy, whose shapes may vary, spends no more time on the items that have stopped.
    """

    def advance(carry: tuple[Any, State]) -> tuple[Any, State]:
        count, now = carry
        is_active = goes_on(now)
        if is_tracing():
            return count + 1, select_items(is_active, step(given, now), now)
        if is_active.all():
            return count + 1, step(given, now)
        moved = step(*tree_map(lambda leaf: leaf[is_active], (given, now)))
        return count + 1, tree_map(lambda old, new: set_at(old.copy(), is_active, new), now, moved)

    def any_goes_on(carry: tuple[Any, State]) -> Any:
        return (carry[0] < most) & goes_on(carry[1]).any()

    return while_loop(any_goes_on, advance, (0, state))[1]


def select_items(is_first: Any, first: State, second: State) -> State:
    """`where`, along the first axis of two trees."""
    return tree_map(
        lambda a, b: xp.where(is_first.reshape(-1, *[1] * (a.ndim - 1)), a, b), first, second
    )


def fori_loop(start: Any, stop: Any, step: Callable[[Any, State], State], state: Any) -> State:
    if is_tracing():
        return _lax().fori_loop(start, stop, step, state)
    return functools.reduce(lambda now, index: step(index, now), range(start, stop), state)


def scan(
    step: Callable[[State, Any], tuple[State, Any]], state: Any, items: Any
) -> tuple[State, Any]:
    """`jax.lax.scan`, over at least one item."""
    if is_tracing():
        return _lax().scan(step, state, items)
    outputs = []
    for index in range(len(next(leaves(items)))):
        state, output = step(state, tree_map(lambda leaf, index=index: leaf[index], items))
        outputs.append(output)
    return state, tree_map(lambda *parts: np.stack(parts), *outputs)


def placeholder(function: Callable[..., Result], *arguments: Any) -> Result:
    """What a loop carries until `function` has run: zeros of its shapes, or None for NumPy."""
    if not is_tracing():
        return None  # type: ignore[return-value]
    shapes = sys.modules["jax"].eval_shape(lambda: function(*arguments))
    return tree_map(lambda leaf: xp.zeros(leaf.shape, leaf.dtype), shapes)


def unfused(function: Callable[[State], Result], argument: State) -> Result:
    """`function(argument)`, compiled apart from its neighbours on the CPU.

    XLA stops vectorising a loop once it fuses a reshape or a gather into it, and on the CPU it
    fuses across `optimization_barrier`. It does not fuse across a conditional.
    """
    if not is_tracing():
        return function(argument)

    plain = traced_once(function)

    def apart(argument: State) -> Result:
        return only_if(_lax().optimization_barrier(True), plain, argument)

    return _lax().platform_dependent(argument, cpu=apart, default=plain)


def only_if(is_wanted: Any, function: Callable[[State], Result], argument: State) -> Result:
    """While tracing: `function(argument)`, or else zeros of its shapes, at no cost."""
    plain = traced_once(function)
    return _lax().cond(is_wanted, plain, functools.partial(placeholder, plain), argument)


def traced_once(function: Callable[[State], Result]) -> Callable[[State], Result]:
    """The same function, which JAX will not trace again for arguments of the same shapes."""
    if not is_tracing():
        return function
    # JAX hashes the function, which a module of tracers cannot be.
    return sys.modules["jax"].jit(lambda argument: function(argument))


def in_one_loop(first: Array, second: Array) -> tuple[Array, Array]:
    """Two results of one long calculation. XLA gives a CPU's loop one output, so they share it."""
    if not is_tracing():
        return first, second
    both = unfused(lambda same: same, _lax().complex(first, second))
    return both.real, both.imag


def once_each(function: Callable[[Any], Result], rows: Int[Array, "rows width"]) -> Result:
    """`function(rows)`. NumPy, whose shapes may vary, does a run of equal rows only once."""
    if is_tracing():
        return function(rows)
    is_new = np.append(True, (rows[1:] != rows[:-1]).any(1))
    place = is_new.cumsum() - 1
    return tree_map(lambda leaf: leaf[place], function(rows[is_new]))
