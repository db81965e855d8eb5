"""A formula's response and terms, parsed by formulaic."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pepjax.data.expressions import Expression
from pepjax.data.names import listing
from pepjax.errors import InputError

MOST_TERMS = 10_000
_MOST_PRODUCTS = 100_000
_LONGEST = 100_000


class Source(NamedTuple):
    """A column's name, or an expression."""

    text: str
    is_expression: bool = False

    def columns(self, available: Any) -> list[str]:
        return Expression(self.text).columns(available) if self.is_expression else [self.text]


class Formula(NamedTuple):
    """Each term is a product of sources. Lower orders come first."""

    response: Source
    terms: list[tuple[Source, ...]]

    def columns(self, available: Any) -> list[str]:
        """Those that it reads."""
        sources = [self.response, *(source for term in self.terms for source in term)]
        return [name for source in dict.fromkeys(sources) for name in source.columns(available)]


def parse_formula(formula: str, columns: Sequence[str]) -> Formula:
    """Expand a formula, in which `.` stands for the columns that the response does not use."""
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    if len(formula) > _LONGEST:
        raise InputError(f"The formula is longer than {_LONGEST:,} characters. Use 'y ~ .'.")
    parser = DefaultFormulaParser(feature_flags={"twosided"})
    try:
        _check_tree(parser.get_ast(formula, context={}), columns)
        sides: Any = parser.get_terms(
            formula, context={"__formulaic_variables_available__": list(columns)}
        )
    except InputError:
        raise
    except (FormulaicError, SyntaxError, ValueError, RecursionError, StopIteration) as fault:
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(fault)).strip().partition("\n")[0]
        raise InputError(f"Cannot read the formula {listing([formula])}: {reason}") from None
    if not hasattr(sides, "lhs") or [len(term.factors) for term in sides.lhs] != [1]:
        raise InputError("A formula needs one response before a ~, as in 'y ~ a + b' or 'y ~ .'.")
    terms = [term for term in sides.rhs if str(term) != "1"]
    if len(terms) == len(sides.rhs):
        raise InputError(
            "Every model has an intercept. Take the '- 1' or '0 +' out of the formula."
        )
    (response,) = _sources(next(iter(sides.lhs)))
    products = sorted(map(_sources, terms), key=len)
    used = {Source(name) for name in response.columns(columns)}
    if response.is_expression and re.search(r"[~+(\s]\.([\s)+*^:-]|$)", formula):
        products = [product for product in products if used.isdisjoint(product)]
    if any(response in product for product in products):
        raise InputError(f"The response {listing([response.text])} is also among the terms.")
    if len(products) > MOST_TERMS:
        raise _too_many()
    return Formula(response, products)


def contrasts(terms: Sequence[Sequence[int]], factors: set[int]) -> list[list[list[list[int]]]]:
    """Each term's blocks, as lists of [variable, whether its first level is left out].

    A factor keeps its first level where no earlier term stands in for it, as in x:g without x.
    """
    if all(len(term) == 1 or factors.isdisjoint(term) for term in terms):
        return [[[[variable, variable in factors] for variable in term]] for term in terms]
    from formulaic import Formula as Specification

    used = sorted({variable for term in terms for variable in term})
    frame = pd.DataFrame(
        {f"v{each}": pd.Categorical([0, 1]) if each in factors else np.ones(2) for each in used}
    )
    products = [":".join(f"v{variable}" for variable in term) for term in terms]
    matrix: Any = Specification(["1", *products], _ordering="none").get_model_matrix(frame)
    return [
        [
            [[int(each.factor.expr[1:]), bool(each.reduced)] for each in block.factors]
            for block in term.scoped_terms
        ]
        for term in matrix.model_spec.structure[1:]
    ]


def _sources(term: Any) -> tuple[Source, ...]:
    kinds = [factor.eval_method.value for factor in term.factors]
    if "literal" in kinds:
        raise InputError(f"The term {listing([term])} holds a number. Put arithmetic in I(...).")
    return tuple(
        Source(factor.expr, kind == "python")
        for factor, kind in zip(term.factors, kinds, strict=True)
    )


def _check_tree(root: Any, columns: Sequence[str]) -> None:
    """Refuse unknown names, even subtracted ones, and a formula whose expansion would not end."""
    nodes, counts, known = [] if root is None else [root], {}, set(columns)
    for node in nodes:
        nodes += getattr(node, "args", ())
    for node in reversed(nodes):
        if not hasattr(node, "operator"):
            if node.kind.value == "name" and node.token not in known:
                raise InputError(
                    f"The data have no column {listing([node.token])}. They have "
                    f"{listing(columns, 30)}. Put `backticks` around a name with spaces or signs."
                )
            counts[id(node)] = 1
            continue
        parts, symbol = [counts[id(part)] for part in node.args], node.operator.symbol
        count = len(columns) if symbol == "." else sum(parts)
        if symbol in ("*", ":"):
            count += parts[0] * parts[1]
        elif symbol in ("^", "**"):
            power = getattr(node.args[1], "token", "")
            if not (power.isascii() and power.isdigit() and 0 < int(power) <= 20):
                raise InputError(
                    "In a formula, ^ makes interactions, of an order from 1 to 20. "
                    "For a power of a column, write I(x^2)."
                )
            if getattr(node.args[0], "token", None) in known:
                name = node.args[0].token
                raise InputError(
                    f"In a formula, {name}^{power} is just {name}. Use I({name}^{power})."
                )
            count = parts[0] ** int(power)
        if count > _MOST_PRODUCTS:
            raise _too_many()
        counts[id(node)] = count


def _too_many() -> InputError:
    return InputError(
        f"The formula expands past the limit of {MOST_TERMS:,} terms, or of {_MOST_PRODUCTS:,} "
        "products on the way there. Use fewer interactions."
    )
