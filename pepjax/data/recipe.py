"""How a table becomes the columns of a design: learnt from the data, and applied to new rows.

A recipe is plain data, so a saved fit can hold it.
"""

import copy
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pepjax.data import tables
from pepjax.data.expressions import Expression, States
from pepjax.data.formula import Source, contrasts
from pepjax.data.names import listing, require_distinct
from pepjax.data.tables import Labels, Table
from pepjax.errors import InputError

MOST_COLUMNS = 20_000
MOST_CELLS = 2**30


class Variable(NamedTuple):
    """A source, and what the data showed it to be."""

    source: Source
    levels: list[str] | None
    """Those of a factor."""
    width: int
    """A factor's number of levels, or a basis's number of columns."""
    states: States

    @classmethod
    def learn(cls, source: Source, table: Table) -> "Variable":
        states: States = {}
        values, label = _evaluate(source, table, states), _label(source)
        is_marked = source.is_expression and Expression(source.text).is_factor
        if values.ndim == 2 or (tables.is_numeric(values) and not is_marked):
            return cls(source, None, math.prod(values.shape[1:]), states)
        if not is_marked and not tables.is_text(values):
            tables.as_numbers(values, label)
        if not is_marked:
            tables.refuse_numbers_in_text(values, label)
        levels = tables.as_labels(values).levels
        if len(levels) == 1:
            raise InputError(f"{label} is constant. Drop it: every model has an intercept.")
        if len(levels) == len(values):
            raise InputError(
                f"{label} has a different value in every row, like a name or an identifier, so it "
                "cannot be a factor. Drop it."
            )
        return cls(source, levels, len(levels), states)

    def names(self, reduced: bool) -> list[str]:
        text = self.source.text
        if self.levels is not None:
            return [f"{text}[{'T.' * reduced}{level}]" for level in self.levels[reduced:]]
        return [text] if self.width == 1 else [f"{text}[{j + 1}]" for j in range(self.width)]

    def values(self, table: Table) -> Float[np.ndarray, "n width"] | Labels:
        values = _evaluate(self.source, table, copy.deepcopy(self.states))
        label = _label(self.source)
        if self.levels is None:
            return finite(values, label).reshape(len(values), self.width)
        found, place = tables.as_labels(values), {level: j for j, level in enumerate(self.levels)}
        if unseen := [level for level in found.levels if level not in place]:
            raise InputError(
                f"{label} holds the level {listing(unseen)}, which the fit never saw. "
                f"It knows {listing(self.levels)}."
            )
        return Labels(
            np.array([place[each] for each in found.levels], int)[found.codes], self.levels
        )


class Term(NamedTuple):
    """Columns that enter and leave a model together."""

    name: str
    blocks: list[list[list[int]]]
    """Each is a product of [variable, whether its first level is left out]."""


class Recipe(NamedTuple):
    """The variables, and the terms that are made of them."""

    variables: list[Variable]
    terms: list[Term]
    parts: list[list[str]]
    """By term, the names of what it is a product of."""

    @classmethod
    def learn(cls, products: Sequence[tuple[Source, ...]], table: Table) -> "Recipe":
        sources = dict.fromkeys(itertools.chain(*products))
        place = {source: index for index, source in enumerate(sources)}
        variables = [Variable.learn(source, table) for source in sources]
        factors = {index for index, each in enumerate(variables) if each.levels is not None}
        blocks = contrasts([[place[source] for source in each] for each in products], factors)
        names = [":".join(source.text for source in product) for product in products]
        # A ready-made column "a:b" counts as an interaction, if "a" and "b" are terms too.
        parts, known = [[source.text for source in product] for product in products], set(names)
        for index, name in enumerate(names):
            if len(parts[index]) == 1 and known.issuperset(name.split(":")):
                parts[index] = name.split(":")
        recipe = cls(variables, list(map(Term, names, blocks)), parts)
        recipe._require_room(len(next(iter(table.values()))))
        require_distinct(names, "Two terms are named {}. Rename a column.")
        require_distinct(recipe.columns(), "Two columns of the design are named {}. Rename one.")
        return recipe

    def widths(self) -> list[int]:
        """Each term's number of columns."""
        return [
            sum(math.prod(self.variables[v].width - cut for v, cut in block) for block in blocks)
            for _, blocks in self.terms
        ]

    def columns(self) -> list[str]:
        """The names of the design's columns."""
        return [
            ":".join(names[::-1])
            for _, blocks in self.terms
            for block in blocks
            for names in itertools.product(
                *(self.variables[v].names(bool(cut)) for v, cut in block[::-1])
            )
        ]

    def needs(self) -> Bool[np.ndarray, "terms terms"]:
        """Whether the column's term is a lower-order part of the row's."""
        sets = [frozenset(part) for part in self.parts]
        needs = np.zeros((len(sets), len(sets)), bool)
        for row, whole in enumerate(sets):
            if len(whole) > 1:
                needs[row] = [part < whole for part in sets]
        return needs

    def inputs(self, available: Any) -> list[str]:
        """The table's columns that it reads."""
        used = (name for variable in self.variables for name in variable.source.columns(available))
        return list(dict.fromkeys(used))

    def apply(self, table: Table) -> Float[np.ndarray, "n columns"]:
        """The design's columns, from a table without missing values."""
        rows = len(next(iter(table.values())))
        self._require_room(rows)
        values = functools.lru_cache(32)(lambda index: self.variables[index].values(table))
        matrix, place = np.empty((rows, sum(self.widths())), order="F"), itertools.count()
        for name, blocks in self.terms:
            for block in blocks:
                choices = (range(cut, self.variables[v].width) for v, cut in block[::-1])
                for choice in itertools.product(*choices):
                    parts = [
                        _column(values(v), j) for (v, _), j in zip(block[::-1], choice, strict=True)
                    ]
                    with np.errstate(over="ignore", invalid="ignore"):
                        product = functools.reduce(np.multiply, parts)
                    if len(parts) > 1:
                        finite(product, f"The term {listing([name])}")
                    matrix[:, next(place)] = product
        return matrix

    def _require_room(self, rows: int) -> None:
        widths = self.widths()
        if sum(widths) > MOST_COLUMNS or sum(widths) * rows > MOST_CELLS:
            widest = self.terms[widths.index(max(widths))].name
            raise InputError(
                f"The design would have {rows:,} rows and {sum(widths):,} columns, {max(widths):,} "
                f"of them for {listing([widest])}. The limits are {MOST_COLUMNS:,} columns and "
                f"{MOST_CELLS:,} cells. Use fewer terms, levels or rows."
            )


def read_response(source: Source, table: Table) -> Float[np.ndarray, " n"]:
    """The values of a formula's left side."""
    values, label = _evaluate(source, table, {}), f"The response {listing([source.text])}"
    if values.ndim > 1:
        raise InputError(f"{label} must be a single column.")
    return finite(values, label)


def finite(values: Any, label: str) -> np.ndarray:
    """The values as finite floats."""
    numbers = values if values.ndim > 1 else tables.as_numbers(values, label)
    if not np.isfinite(numbers).all():
        is_bad = ~np.isfinite(numbers).reshape(len(numbers), -1).all(1)
        kind = "undefined (NaN)" if np.isnan(numbers).any() else "infinite"
        raise InputError(
            f"{label} is {kind} in {is_bad.sum()} of {is_bad.size} rows (first at position "
            f"{is_bad.argmax()}). The data must be finite: correct or drop those rows."
        )
    return numbers


def _evaluate(source: Source, table: Table, states: States) -> Any:
    if not source.is_expression:
        return table[source.text]
    values = Expression(source.text).evaluate(table, states)
    if np.ndim(values) not in (1, 2):
        raise InputError(f"{_label(source)} is constant. Drop it: every model has an intercept.")
    return values


def _label(source: Source) -> str:
    return f"Column {listing([source.text])}"


def _column(values: np.ndarray | Labels, index: int) -> np.ndarray:
    return values.codes == index if isinstance(values, Labels) else values[:, index]
