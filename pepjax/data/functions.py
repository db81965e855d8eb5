"""The operators and functions that a formula may use, on columns.

Each takes and gives `Value`s. One that learns from the data, as `scale` learns a mean, takes a
`state` too. It fills that in when fitting, and reads it for new rows.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pepjax.data import bases, tables
from pepjax.data.bases import State
from pepjax.data.names import listing
from pepjax.errors import InputError


class Value(NamedTuple):
    """A column, a basis, a constant or a list of constants."""

    data: Any
    is_logical: bool = False
    """If so the data are 0, 1, or NaN where undefined."""
    levels: list[str] | None = None
    """Those of a declared factor, the reference first."""
    name: str = "a part of it"

    def numbers(self) -> np.ndarray:
        if isinstance(self.data, str | list | None):
            raise InputError(f"It needs a column or a number in place of {listing([self.data])}.")
        if np.ndim(self.data) == 1:
            return tables.as_numbers(self.data, self.name)
        return np.asarray(self.data, float)

    def is_text(self) -> bool:
        is_column = getattr(self.data, "ndim", 0) == 1
        return isinstance(self.data, str) or (is_column and not tables.is_numeric(self.data))

    def labels(self) -> tables.Labels:
        if np.ndim(self.data) > 1 or isinstance(self.data, list | None):
            raise InputError("It needs a single column in place of a basis or a list.")
        data = self.data if np.ndim(self.data) else np.array([self.data])
        gaps = tables.is_missing(data)
        if gaps.any():
            raise InputError(f"A part of it is undefined (NaN) in {gaps.sum()} rows.")
        return tables.as_labels(np.asarray(data, bool) if self.is_logical else data)

    def setting(self) -> Any:
        """The constant, where a column has no place."""
        if isinstance(self.data, str | list | None):
            return self.data
        if np.ndim(self.data):
            raise InputError("Only its first argument may be a column.")
        number = float(self.data)
        return bool(number) if self.is_logical else int(number) if number.is_integer() else number


def _aligned(*values: Value) -> list[np.ndarray]:
    """Numbers, in which a column goes with every column of a basis."""
    parts = [value.numbers() for value in values]
    has_basis = any(part.ndim == 2 for part in parts)
    return [part[:, None] if has_basis and part.ndim == 1 else part for part in parts]


def _unary(function: Callable[..., Any]) -> Callable[..., Value]:
    return lambda x: Value(function(x.numbers()))


def _binary(function: Callable[..., Any]) -> Callable[..., Value]:
    return lambda x, y: Value(function(*_aligned(x, y)))


def _parallel(function: Callable[..., Any]) -> Callable[..., Value]:
    return lambda x, y, *others: Value(functools.reduce(function, _aligned(x, y, *others)))


def _summary(function: Callable[..., Any]) -> Callable[..., Value]:
    def summary(x: Value, *, state: State) -> Value:
        if "value" not in state:
            state["value"] = float(function(x.numbers()))
        return Value(state["value"])

    return summary


def _logical(truth: Any, is_undefined: Any = False) -> Value:
    return Value(np.where(is_undefined, np.nan, truth), is_logical=True)


def _comparison(function: np.ufunc) -> Callable[..., Value]:
    def compare(x: Value, y: Value) -> Value:
        if function in (np.equal, np.not_equal) and (x.is_text() or y.is_text()):
            return _logical(_same_label(x, y) == (function is np.equal))
        left, right = _aligned(x, y)
        return _logical(function(left, right), np.isnan(left) | np.isnan(right))

    return compare


def _same_label(x: Value, y: Value) -> np.ndarray:
    if np.ndim(x.data) == 0:
        x, y = y, x
    if hasattr(x.data, "dtype") and x.data.dtype.kind in "mM":
        raise InputError(f"{x.name} holds dates or times. Compare them in a column of the frame.")
    left = x.labels()
    right = y.labels()
    place = {level: index for index, level in enumerate(left.levels)}
    as_left = np.array([place.get(_spelt_as(level, place), -1) for level in right.levels], int)
    same = left.codes == as_left[right.codes]
    return same if np.ndim(x.data) else same[0]


def _spelt_as(level: str, levels: Any) -> str:
    """The level that a label names: "TRUE" and "2.0" also name the levels True and 2."""
    other = {"TRUE": "True", "FALSE": "False", "True": "TRUE", "False": "FALSE"}.get(level, level)
    if other.endswith(".0") and other[:-2].lstrip("-").isdigit():
        other = other[:-2]
    return other if level not in levels and other in levels else level


def _and(x: Value, y: Value) -> Value:
    """False if either is false, even where the other is undefined."""
    left, right = _aligned(x, y)
    truth = (left != 0) & (right != 0)
    return _logical(truth, truth & (np.isnan(left) | np.isnan(right)))


def _not(x: Value) -> Value:
    return _logical(x.numbers() == 0, np.isnan(x.numbers()))


def _or(x: Value, y: Value) -> Value:
    return _not(_and(_not(x), _not(y)))


def _among(x: Value, choices: Value) -> Value:
    equal = _comparison(np.equal)
    matches = (equal(x, Value(each, isinstance(each, bool))) for each in _listed(choices))
    return functools.reduce(_or, matches, _logical(False))


def _listed(value: Value) -> list[Any]:
    return value.data if isinstance(value.data, list) else [value.setting()]


def _sequence(first: Value, last: Value) -> Value:
    if np.ndim(first.data) or np.ndim(last.data):
        raise InputError("Within a function, : makes a range such as 1:3. Write * for a product.")
    start = float(first.numbers())
    stop = float(last.numbers())
    if not abs(stop - start) < 1000:
        raise InputError("A range may hold at most 1,000 numbers.")
    return Value((start + np.sign(stop - start) * np.arange(int(abs(stop - start)) + 1)).tolist())


def _ifelse(test: Value, yes: Value, no: Value) -> Value:
    if yes.is_text() or no.is_text():
        first, second = (np.array(x.levels, object)[x.codes] for x in (yes.labels(), no.labels()))
        truth = tables.finite(np.atleast_1d(test.numbers()), "Its condition")
        return Value(np.where(truth != 0, first, second))
    truth, first, second = _aligned(test, yes, no)
    chosen = np.where(np.isnan(truth), np.nan, np.where(truth != 0, first, second))
    return Value(chosen, yes.is_logical and no.is_logical)


def _log(x: Value, base: Value | None = None) -> Value:
    if base is None:
        return Value(np.log(x.numbers()))
    return Value(np.divide(*map(np.log, _aligned(x, base))))


def _round(x: Value, digits: Value | None = None) -> Value:
    places = 0 if digits is None else bases.whole("digits", digits.setting(), -300, 300)
    return Value(np.round(x.numbers(), places))


def _as_numeric(x: Value) -> Value:
    if x.levels is not None:
        raise InputError("A factor has no numbers. Use the column itself.")
    return Value(x.numbers())


def _factor(x: Value, levels: Value | None = None, *, state: State) -> Value:
    if "levels" not in state:
        found = x.levels or x.labels().levels
        if levels is not None:
            given = [_spelt_as(tables.label(each), found) for each in _listed(levels)]
            left_out = [level for level in found if level not in given]
            if left_out:
                raise InputError(f"Its levels lack {listing(left_out)}. List them all.")
            found = [level for level in dict.fromkeys(given) if level in found]
        state["levels"] = found
    return x._replace(levels=state["levels"])


def _relevel(x: Value, ref: Value, *, state: State) -> Value:
    """As in R, a text names the reference level and a number counts to it."""
    if "levels" not in state:
        levels = x.levels or x.labels().levels
        first = ref.setting()
        if type(first) is int and 1 <= first <= len(levels):
            first = levels[first - 1]
        if isinstance(first, str):
            first = _spelt_as(first, levels)
        if not isinstance(first, str) or first not in levels:
            raise InputError(f"Its ref must be one of {listing(levels)}, in quotes.")
        state["levels"] = [first, *(level for level in levels if level != first)]
    return x._replace(levels=state["levels"])


def _combinations(first: Value, second: Value) -> Value:
    one, other = (np.array(x.levels, object)[x.codes] for x in (first.labels(), second.labels()))
    return Value(one + " / " + other)


def _basis(function: Callable[..., np.ndarray]) -> Callable[..., Value]:
    @functools.wraps(function)
    def basis(x: Value, *settings: Value, state: State, **named: Value) -> Value:
        constants = {name: value.setting() for name, value in named.items()}
        column = tables.finite(np.atleast_1d(x.numbers()), "Its first argument")
        return Value(function(column, *map(Value.setting, settings), state=state, **constants))

    return basis


_NUMPY = (
    "abs arccos arcsin arcsinh arctan ceil cos cosh exp expm1 floor log10 log1p log2 sign sin sinh "
    "sqrt square tan tanh trunc"
)
BASES = {name: _basis(function) for name, function in bases.BASES.items()}
FUNCTIONS: dict[str, Callable[..., Value]] = {
    "I": lambda x: x,
    "factor": _factor,
    "relevel": _relevel,
    **BASES,
    **{name: _unary(getattr(np, name)) for name in _NUMPY.split()},
    "log": _log,
    "round": _round,
    "power": _binary(np.power),
    "pmin": _parallel(np.minimum),
    "pmax": _parallel(np.maximum),
    "ifelse": _ifelse,
    "as.numeric": _as_numeric,
    "as.integer": lambda x: Value(np.trunc(_as_numeric(x).data)),
    **{name: _summary(getattr(np, name)) for name in ("mean", "median", "min", "max")},
    "sd": _summary(functools.partial(np.std, ddof=1)),
    "c": lambda *items: Value([each for item in items for each in _listed(item)]),
}
OPERATORS: dict[str, Callable[..., Value]] = {
    "+": _binary(np.add),
    "-": _binary(np.subtract),
    "*": _binary(np.multiply),
    "/": _binary(np.divide),
    "%%": _binary(np.mod),
    "%/%": _binary(np.floor_divide),
    "^": _binary(np.power),
    "prefix -": _unary(np.negative),
    "prefix +": _unary(np.positive),
    "prefix !": _not,
    "&": _and,
    "|": _or,
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    ">": _comparison(np.greater),
    ">=": _comparison(np.greater_equal),
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
    "%in%": _among,
    ":": _sequence,
    "within each": _combinations,  # of strata(a, b)
    # No formula can spell these two. They give the logic of fits saved in version 1.
    "if undefined": lambda x, y: _logical(
        np.where(np.isnan(x.numbers()), y.data, x.numbers() != 0)
    ),
    "prints as": lambda x, y: _logical(
        np.asarray(np.asarray(x.data, bool) if x.is_logical else x.data, str) == y.data
    ),
}
SYNONYMS = {
    **{"C": "factor", "as.factor": "factor", "where": "ifelse", "ceiling": "ceil"},
    **{"minimum": "pmin", "maximum": "pmax"},
    **{"acos": "arccos", "asin": "arcsin", "asinh": "arcsinh", "atan": "arctan"},
    **{"**": "^", "%": "%%", "//": "%/%", "prefix ~": "prefix !"},
}
