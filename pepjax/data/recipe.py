"""How a table becomes the columns of a design: learnt from the data, and applied to new rows.

A recipe is plain data, so a saved fit can hold it.
"""

import copy
import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from pepjax.data import tables
from pepjax.data.contrasts import Block, contrasts
from pepjax.data.expressions import Source, States
from pepjax.data.formula import Product, columns_of
from pepjax.data.groups import Groups
from pepjax.data.names import DROP_IT, listing, require_distinct
from pepjax.data.tables import DataTable, Labels, finite
from pepjax.errors import InputError

MOST_COLUMNS = 1_000_000
MOST_TERM_COLUMNS = 20_000
MOST_CELLS = 2**30

_RESERVED = ("Intercept", "sigma2")
"""Results use these labels for parameters, so a column of such a name is shown in backticks."""


class Variable(NamedTuple):
    """A source, and what the data showed it to be."""

    source: Source
    levels: list[str] | None
    """Those of a factor."""
    width: int
    """A factor's number of levels, or a basis's number of columns."""
    states: States
    is_logical: bool = False
    """If so it is a factor, as in R, whose two columns are 1 − x and x."""

    @classmethod
    def learn(cls, source: Source, table: DataTable, may_name_rows: bool = False) -> "Variable":
        states: States = {}
        value = source.evaluate(table, states)
        label = _label(source.text)
        values = value.data
        levels = value.levels
        states = {position: state for position, state in states.items() if state}
        if levels is None:
            if value.is_logical and values.ndim == 1:
                return cls(source, None, 2, states, is_logical=True)
            if values.ndim == 2 or tables.is_numeric(values):
                return cls(source, None, math.prod(values.shape[1:]), states)
            if not tables.is_text(values):
                tables.as_numbers(values, label)
            if source.steps or not tables.words_among_codes(values):
                tables.refuse_numbers_in_text(values, label)
            levels = value.labels().levels
        if len(levels) == len(values) and not may_name_rows:
            raise InputError(
                f"{label} has a different value in every row, like a name or an identifier, so it "
                "cannot be a factor. " + DROP_IT + "."
            )
        return cls(source, levels, len(levels), states)

    @property
    def is_factor(self) -> bool:
        return self.is_logical or self.levels is not None

    def names(self, reduced: bool) -> list[str]:
        text = self.source.text
        if self.is_logical:
            return [text] if reduced else [f"{text}[False]", f"{text}[True]"]
        if self.levels is not None:
            return [f"{text}[{'T.' * reduced}{level}]" for level in self.levels[reduced:]]
        return [text] if self.width == 1 else [f"{text}[{j + 1}]" for j in range(self.width)]

    def values(self, table: DataTable) -> Float[np.ndarray, "n width"] | Labels:
        value = self.source.evaluate(table, copy.deepcopy(self.states))
        label = _label(self.source.text)
        if self.levels is None:
            numbers = finite(value.data, label)
            if self.is_logical:
                return np.column_stack([1 - numbers, numbers])
            return numbers.reshape(len(numbers), self.width)
        found = value.labels()
        place = {level: j for j, level in enumerate(self.levels)}
        if unseen := [level for level in found.levels if level not in place]:
            raise InputError(
                f"{label} holds the level {listing(unseen)}, which the fit never saw. "
                f"It knows {listing(self.levels)}."
            )
        return Labels(
            np.array([place[each] for each in found.levels], int)[found.codes], self.levels
        )


class Recipe(NamedTuple):
    """The terms, which are the sets of columns that enter and leave a model together."""

    names: Sequence[str]
    blocks: dict[int, list[Block]]
    """What each term is made of, by its position. Any other is the numeric column of its name."""
    variables: list[Variable]
    """Those of the blocks."""
    members: Mapping[int, list[list[int]]] = {}
    """For each term that is a group, by its position: the variables of each of its members."""
    given_inputs: Sequence[str] = ()
    """`inputs` as they were before any terms were grouped, which is their order in an array."""

    @classmethod
    def learn(
        cls, terms: Sequence[Product], table: DataTable, may_name_rows: bool = False
    ) -> "Recipe":
        """may_name_rows: whether a factor may have a level for each row."""
        products = {j: term for j, term in enumerate(terms) if not isinstance(term, str)}
        crossed = {source.text for term in products.values() for source in term}
        alone = [term for term in terms if isinstance(term, str)]
        made = crossed.union(itertools.compress(alone, ~table.has_numbers(alone)))
        names = tuple(map(_name, terms))
        products = {
            j: products.get(j) or (Source(name),)
            for j, name in enumerate(names if made else ())
            if j in products or name in made
        }
        sources = dict.fromkeys(itertools.chain.from_iterable(products.values()))
        place = {source: index for index, source in enumerate(sources)}
        variables = [Variable.learn(source, table, may_name_rows) for source in sources]
        factors = {index for index, each in enumerate(variables) if each.is_factor}
        blocks = contrasts([[place[each] for each in term] for term in products.values()], factors)
        recipe = cls(names, dict(zip(products, blocks, strict=True)), variables)
        recipe._require_room(table.rows)
        if products or any(name in table for name in _RESERVED):
            require_distinct(names, lambda twice: f"Two terms are named {twice}. Rename a column.")
            require_distinct(
                recipe.columns(),
                lambda twice: f"Two columns of the design are named {twice}. Rename one.",
            )
        return recipe

    def grouped(self, groups: Groups, available: Collection[str]) -> "Recipe":
        """The recipe in which each group is one term, at the place of its first member."""
        if not groups:
            return self
        leading = {min(places): (name, sorted(places)) for name, places in groups.items()}
        following = set(itertools.chain(*groups.values())) - set(leading)
        variables = list(self.variables)

        def blocks_of(term: int) -> list[Block]:
            if term in self.blocks:
                return self.blocks[term]
            variables.append(Variable(Source(self.names[term]), None, 1, {}))
            return [[[len(variables) - 1, False]]]

        names: list[str] = []
        blocks = {}
        members = {}
        for term, name in enumerate(self.names):
            if term in following:
                continue
            place = len(names)
            if term in leading:
                name, terms = leading[term]
                parts = list(map(blocks_of, terms))
                blocks[place] = list(itertools.chain(*parts))
                members[place] = list(map(_crossed, parts))
            elif term in self.blocks:
                blocks[place] = self.blocks[term]
            names.append(name)
        return Recipe(tuple(names), blocks, variables, members, self.inputs(available))

    def widths(self) -> list[int]:
        """Each term's number of columns."""
        widths = [1] * len(self.names)
        for place, blocks in self.blocks.items():
            widths[place] = sum(
                math.prod(self.variables[v].width - cut for v, cut in block) for block in blocks
            )
        return widths

    def owners(self) -> Int[np.ndarray, " columns"]:
        """Each column's term."""
        return np.repeat(np.arange(len(self.names)), self.widths())

    def columns(self) -> list[str]:
        """The labels of the design's columns."""
        labels: list[str] = []
        for place, name in enumerate(self.names):
            if place not in self.blocks:
                labels.append(name)
                continue
            for block in self.blocks[place]:
                choices = (self.variables[v].names(bool(cut)) for v, cut in block[::-1])
                labels += (":".join(choice[::-1]) for choice in itertools.product(*choices))
        return [f"`{label}`" if label in _RESERVED else label for label in labels]

    def links(self) -> Int[np.ndarray, "2 links"]:
        """The places of each interaction, above those of its lower-order terms.

        A ready-made column "a:b" counts as an interaction, if "a" and "b" are terms too. A group
        needs all that its members need, and so two groups may need each other.
        """
        owners, products = self._products()
        names = list(map(_name, products))
        known = set(names)
        parts = []
        for name, term in zip(names, products, strict=True):
            if not isinstance(term, str) and len(term) > 1:
                parts.append({source.text for source in term})
            else:
                parts.append(set(name.split(":")) if known.issuperset(name.split(":")) else {name})
        starting = defaultdict(list)
        for place, part in enumerate(parts):
            starting[min(part)].append(place)
        crossed = ((row, whole) for row, whole in enumerate(parts) if len(whole) > 1)
        links = {
            (owners[row], owners[j])
            for row, whole in crossed
            for each in whole
            for j in starting[each]
            if parts[j] < whole and owners[row] != owners[j]
        }
        if self.members:
            links = _transitive(links)
        return np.array(sorted(links), int).reshape(-1, 2).T

    def inputs(self, available: Collection[str]) -> list[str]:
        """The table's columns that it reads."""
        inputs = columns_of(self._products()[1], available)
        place = {name: j for j, name in enumerate(self.given_inputs)}
        return sorted(inputs, key=lambda name: place.get(name, 0)) if place else inputs

    def numeric_inputs(self) -> list[str]:
        """The table's columns that it takes as they stand, as numbers."""
        plain = [name for place, name in enumerate(self.names) if place not in self.blocks]
        sources = (each.source for each in self.variables if each.levels is None)
        return plain + [source.text for source in sources if not source.steps]

    def apply(self, table: DataTable) -> Float[np.ndarray, "n columns"]:
        """The design's columns, from a table without missing values."""
        self._require_room(table.rows)
        starts = np.cumsum([0, *self.widths()])
        matrix = np.empty((table.rows, starts[-1]), order="F")
        is_plain = np.ones(len(self.names), bool)
        is_plain[list(self.blocks)] = False
        _copy(table, list(itertools.compress(self.names, is_plain)), matrix, starts[:-1][is_plain])
        values = functools.lru_cache(32)(lambda index: self.variables[index].values(table))
        for term, blocks in self.blocks.items():
            place = itertools.count(starts[term])
            for block in blocks:
                choices = (range(cut, self.variables[v].width) for v, cut in block[::-1])
                for choice in itertools.product(*choices):
                    parts = [
                        _column(values(v), j) for (v, _), j in zip(block[::-1], choice, strict=True)
                    ]
                    with np.errstate(over="ignore", invalid="ignore"):
                        product = functools.reduce(np.multiply, parts)
                    if len(parts) > 1:
                        finite(product, f"The term {listing([self.names[term]])}")
                    matrix[:, next(place)] = product
        return matrix

    def only(self, terms: Bool[np.ndarray, " terms"]) -> "Recipe":
        """The recipe of some of the terms."""
        kept = np.flatnonzero(terms).tolist()
        blocks = {new: self.blocks[old] for new, old in enumerate(kept) if old in self.blocks}
        used = sorted({v for each in blocks.values() for block in each for v, _ in block})
        renumbered = {old: new for new, old in enumerate(used)}
        blocks = {
            place: [[[renumbered[v], cut] for v, cut in block] for block in each]
            for place, each in blocks.items()
        }
        variables = [self.variables[v] for v in used]
        members = {
            new: [[renumbered[v] for v in member] for member in self.members[old]]
            for new, old in enumerate(kept)
            if old in self.members
        }
        names = [self.names[place] for place in kept]
        return Recipe(names, blocks, variables, members, self.given_inputs)

    def _products(self) -> tuple[list[int], list[Product]]:
        """The terms as they were before any were grouped, after the place that each now has."""
        owners = list(range(len(self.names)))
        products: list[Product] = list(self.names)
        for place, blocks in self.blocks.items():
            first, *others = (
                tuple(self.variables[v].source for v in member)
                for member in self.members.get(place) or [_crossed(blocks)]
            )
            products[place] = first
            products += others
            owners += [place] * len(others)
        return owners, products

    def _require_room(self, rows: int) -> None:
        widths = self.widths()
        is_wide = sum(widths) > MOST_COLUMNS or max(widths, default=0) > MOST_TERM_COLUMNS
        if is_wide or sum(widths) * rows > MOST_CELLS:
            widest = self.names[widths.index(max(widths))]
            raise InputError(
                f"The design would have {rows:,} rows and {sum(widths):,} columns, {max(widths):,} "
                f"of them for {listing([widest])}. The limits are {MOST_COLUMNS:,} columns, "
                f"{MOST_TERM_COLUMNS:,} in a term, and {MOST_CELLS:,} cells. Use fewer terms, "
                "levels or rows."
            )


def read_response(source: Source, table: DataTable) -> Any:
    """The values of a formula's left side."""
    value = source.evaluate(table, {})
    if value.data.ndim > 1:
        raise InputError(f"The response {listing([source.text])} must be a single column.")
    if value.levels is None:
        return value.data
    return pd.Series(pd.Categorical.from_codes(*value.labels())).cat.set_categories(value.levels)


def _name(term: Product) -> str:
    return term if isinstance(term, str) else ":".join(source.text for source in term)


def _crossed(blocks: list[Block]) -> list[int]:
    """The variables of a term that is no group."""
    return [v for v, _ in max(blocks, key=len)]


def _transitive(links: set[tuple[int, int]]) -> set[tuple[int, int]]:
    """With a link from a to c wherever there are links from a to b and from b to c."""
    needs = defaultdict(set)
    for higher, lower in links:
        needs[higher].add(lower)
    for between, further in needs.items():  # Warshall's algorithm
        for needed in needs.values():
            if between in needed:
                needed |= further
    return {(higher, lower) for higher in needs for lower in needs[higher] if lower != higher}


def _copy(table: DataTable, names: list[str], matrix: np.ndarray, places: np.ndarray) -> None:
    """Put columns of the table, which must be finite numbers, in their places in the matrix."""
    is_done = np.zeros(len(names), bool)
    for some, block in table.blocks(names):
        matrix[:, places[some]] = block
        is_done[some] = np.isfinite(block).all(0)
    for index in np.flatnonzero(~is_done):
        matrix[:, places[index]] = finite(table[names[index]], _label(names[index]))


def _label(name: str) -> str:
    return f"Column {listing([name])}"


def _column(values: np.ndarray | Labels, index: int) -> np.ndarray:
    return values.codes == index if isinstance(values, Labels) else values[:, index]
