"""What pepjax raises and warns with, and the checks of single arguments."""

import importlib
import math
import numbers
import os
import re
import sys
import warnings
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from pepjax.messages import message_of


class InputError(ValueError):
    """The data or a setting cannot be used. The message names the cause and the way out."""

    @property
    def options(self) -> tuple[str, ...]:
        """The keywords that the message offers as a way out."""
        return tuple(dict.fromkeys(option.name for option in message_of(self).options))


class ExactFit(InputError):
    """The response is a linear function of the columns, so no Bayes factor is defined."""


class AccuracyError(ValueError):
    """A value could not be computed to the promised accuracy."""


class PepjaxWarning(UserWarning):
    """A result that was computed as asked, but should be read with care."""


def warn(cautions: Iterable[str]) -> None:
    """Issue warnings on behalf of the public function that calls this."""
    for caution in cautions:
        warnings.warn(caution, PepjaxWarning, stacklevel=3)


@contextmanager
def refusing_tracers() -> Iterator[None]:
    """Explain what JAX raises when Python asks for a value that the caller is tracing."""
    try:
        yield
    except Exception as fault:
        is_of_jax = type(fault).__module__ == "jax.errors"
        if not (is_of_jax and re.search("Tracer|Concretization", type(fault).__name__)):
            raise
        raise InputError(
            "This needs the values of its data and settings, but one is traced by jit, grad or "
            "vmap. Use the functions of pepjax.core there, or pass concrete arrays."
        ) from fault


def whole_number(name: str, value: Any, least: int, most: float = sys.float_info.max) -> int:
    """`value` as an int, if it is a whole number from `least` to `most`."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and least <= value < math.inf and value == int(value)):
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > most:
        raise InputError(f"{name} must be at most {most:,}.")
    return int(value)


def require_memory(name: str, count: int, bytes_each: float) -> None:
    """Refuse at once a `count` of things that would, slowly, use up this machine's memory.

    `bytes_each` should err on the low side, so that nothing is refused that could be done.
    """
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows does not say
        memory = 2**40
    if count > memory / bytes_each:
        raise InputError(
            f"{name}={count:,} needs at least {count / 1e9 * bytes_each:.3g} GB, and this machine "
            f"has {memory / 1e9:.3g} GB. Use a smaller number."
        )


def positive_number(name: str, value: Any) -> Any:
    """`value` as a float, if it is positive and finite. A traced scalar passes unseen."""
    is_scalar = getattr(value, "shape", None) == () or isinstance(value, numbers.Real)
    if is_scalar and not isinstance(value, bool):
        try:
            number = float(value)
        except TypeError:  # JAX refuses to give the value of a tracer
            return value
        except OverflowError:
            number = math.inf
        if 0 < number < math.inf:
            return number
    raise InputError(f"{name} must be a positive, finite number, not {value!r}.")


def flag(name: str, value: Any) -> bool:
    """`value`, if it is Python's or NumPy's True or False."""
    if not (
        isinstance(value, bool) or (getattr(value, "dtype", None) == "bool" and not value.shape)
    ):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def one_of(name: str, value: Any, choices: tuple[Any, ...]) -> Any:
    """`value`, if it is among the choices."""
    if isinstance(value, bool) or not isinstance(value, Hashable) or value not in choices:
        raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")
    return value


def probability(name: str, value: Any) -> float:
    """`value` as a float, if it lies strictly between 0 and 1."""
    if not (isinstance(value, numbers.Real) and 0 < float(value) < 1):
        raise InputError(f"{name} must lie strictly between 0 and 1, not {value!r}.")
    return float(value)


def instance_of(name: str, value: Any, kind: type, example: str) -> None:
    """Refuse a setting of the wrong kind, such as a class that was not called."""
    if not isinstance(value, kind):
        raise InputError(f"{name} must be an object such as {example}, not {value!r}.")


def require_extra(module: str, extra: str) -> Any:
    """Import a module that comes with one of pepjax's extras."""
    try:
        return importlib.import_module(module)
    except ImportError as fault:
        raise ImportError(f'This needs {module}: pip install "pepjax[{extra}]".') from fault
