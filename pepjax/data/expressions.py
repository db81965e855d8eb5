"""The expressions within a formula, such as log(x) or poly(x, 2).

They are never given to `eval`. A small interpreter knows arithmetic, comparisons and the
functions below, so a formula from a file or a stranger can do nothing else.
"""

import ast
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from pepjax.data.names import listing
from pepjax.data.tables import Table, as_numbers, is_numeric
from pepjax.errors import InputError

_LONGEST = 1000
_MOST_BASIS = 100

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_ELEMENTWISE: dict[str, np.ufunc] = {
    name: getattr(np, name)
    for name in [
        "abs",
        "arcsin",
        "arcsinh",
        "arctan",
        "ceil",
        "cos",
        "exp",
        "expm1",
        "floor",
        "log",
        "log10",
        "log1p",
        "log2",
        "maximum",
        "minimum",
        "power",
        "sign",
        "sin",
        "sqrt",
        "square",
        "tan",
        "tanh",
    ]
}
_STATEFUL = ("bs", "center", "cr", "poly", "scale", "standardize")
"""formulaic's transforms, which learn from the data what they need for new rows."""

States = dict[str, dict[Any, Any]]


class Expression:
    """A variable of a formula. C(x) marks a factor, and `Q("x y")` or backticks quote a name."""

    def __init__(self, text: str) -> None:
        self.text, self._quoted = text, re.findall("`([^`]*)`", text)
        numbers = iter(range(len(self._quoted)))
        code = re.sub("`[^`]*`", lambda _: f"_quoted_{next(numbers)}", text)
        code = re.sub(r"""("[^"]*"|'[^']*')|\^""", lambda found: found[1] or "**", code)
        if len(code) > _LONGEST:
            raise self._fault(f"it is longer than {_LONGEST} characters")
        try:
            self._tree = ast.parse(code.strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._fault("it is not an expression") from None
        self.is_factor = isinstance(self._tree, ast.Call) and self._path(self._tree.func) == "C"

    def columns(self, available: Collection[str]) -> list[str]:
        """The columns that it reads, whether or not they are available."""

        def within(node: ast.AST) -> list[str]:
            if (name := self._column(node, available)) is not None:
                return [name]
            if isinstance(node, ast.Call):
                self._function(node)
                parts = node.args[:1] if node is self._tree and self.is_factor else node.args
                return [name for part in parts for name in within(part)]
            return [name for part in ast.iter_child_nodes(node) for name in within(part)]

        return within(self._tree)

    def evaluate(self, table: Table, states: States) -> Any:
        """A column, or a matrix for a basis. What a transform learns is added to `states`."""
        self._table, self._states = table, states
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the caller reports values that are not finite
                return self._value(self._tree)
        except InputError:
            raise
        except (ArithmeticError, LookupError, RuntimeError, TypeError, ValueError) as fault:
            raise self._fault(" ".join(str(fault).split()).rstrip(".")) from None

    def _value(self, node: ast.AST) -> Any:
        if (name := self._column(node, self._table)) is not None:
            return self._table[name]
        match node:
            case ast.Constant(bool() | int() | float() | str() as constant):
                return constant
            case ast.UnaryOp(op, only) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self._number(only))
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self._number(left), self._number(right))
            case ast.Compare(left, [ast.Eq() | ast.NotEq() as op], [ast.Constant(str() as level)]):
                return _OPERATORS[type(op)](np.asarray(self._value(left), str), level)
            case ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self._number(left), self._number(right))
            case ast.Call():
                return self._call(node)
        raise self._fault("only arithmetic, comparisons and functions are allowed")

    def _number(self, node: ast.AST) -> Any:
        value = self._value(node)
        if np.ndim(value) == 1 and not is_numeric(value):
            as_numbers(value, f"In {listing([self.text])}, {listing([ast.unparse(node)])}")
        return np.asarray(value, float)

    def _call(self, node: ast.Call) -> Any:
        name, count = self._function(node), len(node.args)
        if name in _STATEFUL and count:
            return self._transform(name, node)
        wanted = _ELEMENTWISE[name].nin if name in _ELEMENTWISE else 1
        if node.keywords or count != wanted:
            advice = ". To choose a baseline, order a pandas Categorical" if name == "C" else ""
            raise self._fault(f"{name} takes {wanted} argument{'s' * (wanted > 1)}{advice}")
        if name in _ELEMENTWISE:
            return _ELEMENTWISE[name](*map(self._number, node.args))
        return self._value(node.args[0])

    def _transform(self, name: str, node: ast.Call) -> Any:
        from formulaic.transforms import TRANSFORMS

        settings = [ast.literal_eval(each) for each in node.args[1:]]
        named = {str(each.arg): ast.literal_eval(each.value) for each in node.keywords}
        sizes = [*settings[:1], *(named.get(key) for key in ("degree", "df"))]
        if any(isinstance(size, int | float) and size > _MOST_BASIS for size in sizes):
            raise self._fault(f"a basis may have at most {_MOST_BASIS} columns")
        if name == "cr":  # without it, the basis spans the intercept
            named.setdefault("constraints", "center")
        state = self._states.setdefault(ast.unparse(node), {})
        value = TRANSFORMS[name](self._number(node.args[0]), *settings, **named, _state=state)
        value = getattr(value, "__wrapped__", value)
        if isinstance(value, dict):
            return np.column_stack([part for key, part in value.items() if isinstance(key, int)])
        return np.asarray(value)

    def _function(self, node: ast.Call) -> str:
        name = re.sub(r"^(np|numpy)\.", "", self._path(node.func) or "")
        known = ["C", "I", "Q", *_STATEFUL, *_ELEMENTWISE]
        if name not in known:
            raise self._fault(f"the functions that a formula may use are {', '.join(known)}")
        return name

    def _column(self, node: ast.AST, available: Collection[str]) -> str | None:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str() as quoted)], []):
                return quoted
        name = self._path(node)
        if name is None or name in available:
            return name
        # Python rewrites some letters in a name, such as µ.
        alike = (each for each in available if unicodedata.normalize("NFKC", each) == name)
        return next(alike, name)

    def _path(self, node: ast.AST) -> str | None:
        """A name, which may hold dots."""
        if isinstance(node, ast.Attribute) and (start := self._path(node.value)) is not None:
            return f"{start}.{node.attr}"
        if not isinstance(node, ast.Name):
            return None
        quoted = {f"_quoted_{place}": name for place, name in enumerate(self._quoted)}
        return quoted.get(node.id, node.id)

    def _fault(self, reason: str) -> InputError:
        return InputError(f"Cannot compute {listing([self.text])}: {reason}.")
