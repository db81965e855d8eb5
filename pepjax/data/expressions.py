"""The variables of a formula: columns, and expressions such as log(x) or poly(x, 2).

An expression is turned once into steps for a stack. Those are what a saved fit holds, so its
meaning never again depends on a parser. They can call only what `functions` lists, so a formula
from a file or a stranger can do nothing else.
"""

import functools
import inspect
import math
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pepjax.data import tables
from pepjax.data.bases import State
from pepjax.data.functions import BASES, FUNCTIONS, OPERATORS, SYNONYMS, Value
from pepjax.data.names import listing
from pepjax.data.syntax import Node, spell, unescape
from pepjax.errors import InputError

States = dict[int, State]
"""What each step has learnt, by its position."""

_LONGEST_RESPELT = 1000
"""Unicode's normal form takes quadratic time on a run of accents."""

_CALLS = FUNCTIONS | OPERATORS
_PREFIXES = ("np.", "numpy.", "base::", "stats::", "splines::", "survival::")
_CONSTANTS = {
    **dict.fromkeys(["TRUE", "True", "T"], True),
    **dict.fromkeys(["FALSE", "False", "F"], False),
    **dict.fromkeys(["NULL", "None"]),
    **dict.fromkeys(["pi", "np.pi"], math.pi),
    **dict.fromkeys(["Inf", "np.inf"], math.inf),
}
_INSTEAD = {
    "offset": "An offset is a term of its own, as in y ~ x + offset(log(t)).",
    "ns": "Natural cubic splines are cr(x, df=...).",
    "ordered": "Use factor(...).",
    "interaction": "Write g:h.",
    "cbind": "Terms are joined by +. Only a binomial response is cbind(successes, failures).",
    "Surv": "Surv(time, event) is the whole response, before the ~.",
    "strata": "strata(g) is added on its own, as in Surv(time, event) ~ x + strata(g).",
    "tt": "Effects that change with time need entry times, which pepjax does not take.",
    **dict.fromkeys(
        ["frailty", "cluster"],
        "Cox's model takes rows as independent here. To compare rows only within groups, use "
        "strata(g). A Gaussian response has random intercepts, as (1 | g).",
    ),
    "Q": 'Q takes one name in quotes, as in Q("a b").',
    **dict.fromkeys(["Treatment", "contr.treatment"], 'Write relevel(g, ref="b").'),
}
_IF_MISCALLED = {
    "I": " To compare, write ==.",
    **dict.fromkeys(["min", "max"], " For the larger or smaller of two, use pmax or pmin."),
}


class Step(NamedTuple):
    """Put a column or a constant on the stack, or call a function on the top of it."""

    kind: str
    """column, constant, logical or call."""
    value: Any
    keywords: Sequence[str] = ()
    """One for each argument of a call; empty for one that is given by position."""

    @classmethod
    def constant(cls, value: Any) -> "Step":
        return cls("logical" if isinstance(value, bool) else "constant", value)

    @classmethod
    def call(cls, name: str, count: int) -> "Step":
        return cls("call", SYNONYMS.get(name, name), ("",) * count)


class Source(NamedTuple):
    """A column, or an expression."""

    text: str
    steps: Sequence[Step] = ()
    """A column has none."""

    def columns(self, available: Collection[str]) -> list[str]:
        """The columns that it reads, whether or not they are available."""
        if not self.steps:
            return [self.text]
        return [_find(step.value, available) for step in self.steps if step.kind == "column"]

    def reads_labels(self) -> bool:
        """Whether it is a column as it stands, or one that is only declared to be a factor."""
        calls = {step.value for step in self.steps if step.kind == "call"}
        return calls <= {"factor", "relevel", "c", "I"}

    def evaluate(self, table: Mapping[str, Any], states: States) -> Value:
        """A column, or a matrix for a basis. What a function learns is added to `states`."""
        if not self.steps:
            return _column(self.text, table)
        value = self._computed(table, states)
        if getattr(value.data, "ndim", 0) == 0 or not self.columns(table):
            raise InputError(
                f"{listing([self.text])} is constant. Drop it: every model has an intercept. "
                "If it should read a column, put `backticks` around the name."
            )
        return value

    def constant(self) -> Any:
        """The number that it stands for, if it reads no column."""
        return self._computed({}, {}).numbers()

    def _computed(self, table: Mapping[str, Any], states: States) -> Value:
        stack: list[Value] = []
        try:
            with np.errstate(all="ignore"):  # the caller reports values that are not finite
                for position, step in enumerate(self.steps):
                    stack.append(_run(step, stack, table, states.setdefault(position, {})))
        except InputError as fault:
            raise InputError(f"Cannot compute {listing([self.text])}. {fault}") from None
        except (ArithmeticError, LookupError, TypeError, ValueError) as fault:
            reason = "Its arguments do not fit together. Add it to the frame as a column."
            raise InputError(f"Cannot compute {listing([self.text])}. {reason}") from fault
        return stack[0]

    def check(self) -> None:
        """Refuse steps, from a file, that no formula could have given."""
        depth = 0
        for kind, value, keywords in self.steps:
            is_known = value in _CALLS if kind == "call" else not keywords
            if not is_known or len(keywords) > depth:
                raise ValueError(f"{listing([self.text])} holds an unknown step")
            depth += 1 - len(keywords)
        if self.steps and depth != 1:
            raise ValueError(f"{listing([self.text])} is incomplete")


def read_source(node: Node, columns: Collection[str]) -> Source:
    """The variable that a piece of a formula stands for."""
    node = node.bare()
    if node.kind in ("name", "quoted"):
        return Source(column_name(node, columns))
    try:
        return Source(spell(node), tuple(_steps(node, columns, is_setting=False)))
    except InputError as fault:
        raise InputError(f"Cannot compute {listing([spell(node)])}. {fault}") from None


def column_name(node: Node, columns: Collection[str]) -> str:
    for name in node.text, unescape(node.text):
        found = _find(name, columns)
        if found in columns:
            return found
    raise InputError(
        f"The data have no column {listing([node.text])}. They have {listing(columns, 30)}. "
        "Put `backticks` around a name with spaces or signs."
    )


def function_name(name: str) -> str:
    """The name under which `FUNCTIONS` lists it."""
    short = next((name.removeprefix(each) for each in _PREFIXES if name.startswith(each)), name)
    known = SYNONYMS.get(short, short)
    if known in FUNCTIONS:
        return known
    raise InputError(
        _INSTEAD.get(short)
        or f"{listing([name])} is not among the functions that a formula may use: "
        f"{', '.join(sorted(FUNCTIONS, key=str.lower))}. Add a column to the frame instead."
    )


def _steps(node: Node, columns: Collection[str], is_setting: bool) -> Iterator[Step]:
    """In the order of evaluation. In a setting, such as raw=T, a constant goes before a column."""
    match node:
        case Node("number" | "text"):
            yield Step.constant(node.literal())
        case Node("name", name) if name in _CONSTANTS and (
            is_setting or name in ("TRUE", "FALSE") or name not in columns
        ):
            yield Step.constant(_CONSTANTS[name])
        case Node("name", "."):
            raise InputError("A dot stands for terms, not within a function. Name each column.")
        case Node("name" | "quoted"):
            yield Step("column", column_name(node, columns))
        case Node("call", "Q", (Node("text") as name,)):
            yield Step("column", column_name(name, columns))
        case Node("keyword", _, (inner,)) | Node("brackets", "(" | "{", (inner,)):
            yield from _steps(inner, columns, is_setting)
        case Node("call", name, parts):
            name = function_name(name)
            for place, part in enumerate(parts):
                keyword = part.text if part.kind == "keyword" else ""
                is_data = keyword == "x" if keyword else place == 0
                yield from _steps(part, columns, name in BASES and not is_data)
            keywords = tuple(part.text if part.kind == "keyword" else "" for part in parts)
            _require_arguments(name, keywords)
            yield Step("call", name, keywords)
        case Node("operator", _, (_, _)):
            first, links = node.chain()
            yield from _steps(first, columns, is_setting)
            for sign, operand in links:
                yield from _steps(operand, columns, is_setting)
                yield Step.call(sign, 2)
        case Node(kind, sign, parts):
            for part in parts:
                yield from _steps(part, columns, is_setting)
            yield Step.call("c" if kind == "brackets" else sign, len(parts))


def _require_arguments(name: str, keywords: tuple[str, ...]) -> None:
    named = [keyword for keyword in keywords if keyword]
    try:
        _signature(name).bind(*[None] * keywords.count(""), **dict.fromkeys(named))
    except TypeError:
        pass
    else:
        if len(set(named)) == len(named):
            return
    taken = ", ".join(_signature(name).parameters)
    raise InputError(f"Write it as {name}({taken}).{_IF_MISCALLED.get(name, '')}")


@functools.cache
def _signature(name: str) -> inspect.Signature:
    """As a formula sees it."""
    parameters = inspect.signature(_CALLS[name]).parameters.values()
    return inspect.Signature([each for each in parameters if each.name != "state"])


@functools.cache
def _learns(name: str) -> bool:
    return "state" in inspect.signature(_CALLS[name]).parameters


def _run(step: Step, stack: list[Value], table: Mapping[str, Any], state: State) -> Value:
    if step.kind == "column":
        return _column(_find(step.value, table), table)
    if step.kind != "call":
        return Value(step.value, step.kind == "logical")
    arguments = list(zip(step.keywords, [stack.pop() for _ in step.keywords][::-1], strict=True))
    named: dict[str, Any] = {keyword: value for keyword, value in arguments if keyword}
    if _learns(step.value):
        named["state"] = state
    return _CALLS[step.value](*(value for keyword, value in arguments if not keyword), **named)


def _column(name: str, table: Mapping[str, Any]) -> Value:
    column = table[name]
    return Value(column, tables.is_logical(column), name=f"Column {listing([name])}")


def _find(name: str, available: Collection[str]) -> str:
    """Unicode has two spellings of some letters, such as µ and é."""
    if name in available or not available or len(name) > _LONGEST_RESPELT:
        return name
    plain = unicodedata.normalize("NFKC", name)
    return next((each for each in available if unicodedata.normalize("NFKC", each) == plain), name)
