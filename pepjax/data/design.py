"""The user's data, checked and turned into one design."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pepjax.data import tables
from pepjax.data.cautions import coded_factors
from pepjax.data.expressions import Source
from pepjax.data.formula import Formula, Product, columns_of, parse_formula
from pepjax.data.groups import read_groups
from pepjax.data.names import listing, term_mask
from pepjax.data.recipe import Recipe, read_response
from pepjax.data.response import Column, Computed, Response, ResponseReader
from pepjax.data.tables import DataTable
from pepjax.errors import InputError, one_of
from pepjax.messages import Option

_NUMBERS = ResponseReader()
_RESPONSE = "response y"
"""Its key among the columns that are given apart from the table."""

_MANY_LOST = 0.1
"""A smaller share of the rows changes the standard errors by under 5%."""
_FEW_COLUMNS = 5
_MOST_REGAINED = 0.75
"""A few columns are blamed if this share of the lost rows would be complete without them."""


class StandIns(NamedTuple):
    """A few made-up rows that have the means, sds and correlations of summary statistics."""

    X: Float[np.ndarray, "m columns"]
    y: Float[np.ndarray, " m"]
    has_means: bool
    has_sds: bool
    """Whether those were given. If not, they are 0 and 1."""
    weights: Float[np.ndarray, " m"] | None = None


@dataclasses.dataclass(frozen=True)
class Design:
    """Terms and a response on n rows. The rows themselves may be absent, if statistics will do."""

    recipe: Recipe
    response_name: str
    n: int
    rows: tuple[Float[np.ndarray, "n columns"], Response] | None = None
    """Finite data, in which no term is constant."""
    computed: Mapping[str, Computed] = dataclasses.field(default_factory=dict)
    """By role, what stands beside the response, where it came from a table's columns."""
    notes: tuple[str, ...] = ()
    """Warnings from reading the data."""
    left_out: Mapping[str, int] = dataclasses.field(default_factory=dict)
    """The terms that no model can use, and that the recipe lacks, with their places as given."""
    stand_ins: StandIns | None = None
    """In place of `rows`, if only summary statistics were given."""

    @property
    def names(self) -> tuple[str, ...]:
        """Of the terms."""
        return tuple(self.recipe.names)

    @property
    def is_kept(self) -> Bool[np.ndarray, " given"]:
        """Which of the terms that were given are in the recipe."""
        is_kept = np.ones(len(self.recipe.names) + len(self.left_out), bool)
        is_kept[list(self.left_out.values())] = False
        return is_kept

    @property
    def given_names(self) -> tuple[str, ...]:
        """Of the terms that were given, with those that were left out."""
        if not self.left_out:
            return self.names
        names = np.empty(self.is_kept.size, object)
        names[self.is_kept] = self.recipe.names
        names[list(self.left_out.values())] = list(self.left_out)
        return tuple(names)

    @property
    def X(self) -> Float[np.ndarray, "n columns"]:
        return self._required_rows()[0]

    @property
    def response(self) -> Response:
        return self._required_rows()[1]

    @property
    def y(self) -> Column:
        return self.response.y

    @property
    def has_data(self) -> bool:
        """Whether it has `any_rows`, and is more than a shape to check settings on."""
        return self.rows is not None or self.stand_ins is not None

    @property
    def any_rows(self) -> tuple[Float[np.ndarray, "m columns"], Float[np.ndarray, " m"]]:
        """X and y, or their stand-ins: for what depends only on means, sds and correlations."""
        return (self.X, self.y) if self.stand_ins is None else self.stand_ins[:2]

    def require_rows(self, what: str, advice: str = "") -> None:
        """Refuse summary statistics, for something that they cannot give."""
        if self.stand_ins is not None:
            raise InputError(what + " needs the rows of the data, which Summaries lack." + advice)

    def term_mask(self, terms: str | Iterable[str]) -> Bool[np.ndarray, " terms"]:
        """Which terms are named. To name one that was left out changes nothing."""
        return term_mask(self.given_names, terms)[self.is_kept]

    def only(self, is_kept: Bool[np.ndarray, " terms"], reason: str) -> "Design":
        """The design without the other terms, and with a warning that they are `reason`."""
        if is_kept.all():
            return self
        places = np.flatnonzero(self.is_kept)[~is_kept].tolist()
        gone = dict(zip(itertools.compress(self.names, ~is_kept), places, strict=True))
        verb = "is" if len(gone) == 1 else "are"
        X = self.any_rows[0][:, is_kept[self.recipe.owners()]]
        return dataclasses.replace(
            self,
            recipe=self.recipe.only(is_kept),
            rows=self.rows and (X, self.response),
            stand_ins=self.stand_ins and self.stand_ins._replace(X=X),
            notes=(*self.notes, f"{listing(gone)} {verb} {reason}, and so left out."),
            left_out={**self.left_out, **gone},
        )

    def beside(self, role: str) -> Column | None:
        """The "weights", "trials" or "offset", if there are any."""
        if self.stand_ins is not None and role == "weights":
            return self.stand_ins.weights
        return None if self.rows is None else self.response.beside.get(role)

    def _required_rows(self) -> tuple[np.ndarray, Response]:
        if self.rows is None:
            raise InputError("This needs the rows of the data, and the fit has only their sums.")
        return self.rows


def read_design(
    X: Any,
    y: Any,
    family: ResponseReader = _NUMBERS,
    missing: str = "raise",
    groups: Any = None,
    **beside: Any,
) -> Design:
    """From predictors and a response, or from a formula and a frame.

    beside: by role, a column's name, its values, or None. A column that is named so is no
        candidate, unless a formula spells it out or it holds precisions.
    """
    if y is None:
        raise InputError("Give the response after X, or the frame after a formula.")
    given = {role: value for role, value in beside.items() if value is not None}
    family.require_roles(given)
    one_of("missing", missing, ("raise", "drop"))
    has_formula = isinstance(X, str)
    if has_formula and not tables.is_frame(y):
        raise InputError(f"A formula must be followed by a frame, not by a {type(y).__name__}.")
    data = y if has_formula else X
    table = tables.read_table(data, "X")
    formula = _read_formula(X, y, table, given, family)
    used = formula.columns(table) if has_formula else list(table)

    apart = {} if has_formula else {_RESPONSE: tables.read_vector(y, "y", data, table.rows)}
    for role, value in given.items():
        if role not in formula.beside:
            apart[role] = read_column(value, role, table, data, table.rows)
    is_complete = _complete_rows(table, used, apart, missing)
    notes = list(formula.cautions)
    if not is_complete.all():
        lost = (~is_complete).sum()
        dropped = f"Dropped {lost:,} of {table.rows:,} rows, which had missing values."
        notes.insert(0, dropped + _costliest_columns(formula, table, used, apart, lost))
        table, apart = _take(table, used, apart, is_complete)
    _require_rows(table.rows, family)

    computed = {role: Computed(source, {}) for role, source in formula.beside.items()}
    apart |= {role: each.values(table) for role, each in computed.items()}
    if has_formula:
        apart[_RESPONSE] = read_response(formula.response, table)
        notes += _leaks(formula, table)
    is_empty = family.are_empty(apart[_RESPONSE], apart)
    if is_empty.any():
        notes += _empty_rows(is_empty, apart)
        table, apart = _take(table, used, apart, ~is_empty)
        _require_rows(table.rows, family)

    name = formula.response.text
    values = apart.pop(_RESPONSE)
    labels = {role: tables.as_labels(apart[role]) for role in family.label_roles if role in apart}
    apart |= {role: each.codes for role, each in labels.items()}
    checked = {role: family.read_beside(role, each) for role, each in apart.items()}
    label = f"The response {listing([name])}"
    response = family.read(values, label, checked)
    response = response._replace(levels={role: each.levels for role, each in labels.items()})
    is_one_way_table = len(formula.terms) == 1 and family.is_tabulated(response)
    recipe = Recipe.learn(formula.terms, table, is_one_way_table)
    notes += coded_factors(recipe, table)
    recipe = recipe.grouped(read_groups(groups, formula.groups, recipe.names), table)
    matrix = recipe.apply(table)
    computed.pop("event", None)  # it is part of the response, which new rows need not have
    design = Design(recipe, name, table.rows, (matrix, response), computed, tuple(notes))
    return _without_constant_terms(design, family, was_cut=table.rows < is_complete.size)


def read_column(given: Any, role: str, table: Mapping[str, Any], data: Any, rows: int) -> Any:
    """A column by its name, or its values, or one value for all rows."""
    if isinstance(given, str):
        require_columns([given], table, "The data")
        return table[given]
    if np.isscalar(given) or getattr(given, "shape", None) == ():
        return np.full(rows, given)
    return tables.read_vector(given, role, data, rows)


def require_columns(names: list[str], table: Mapping[str, Any], label: str) -> None:
    absent = [name for name in names if name not in table]
    if absent:
        raise InputError(
            f"{label} have no column {listing(absent)}. They have {listing(table, 30)}."
        )


def find_gaps(
    table: DataTable, names: list[str], apart: Mapping[str, Any]
) -> tuple[Bool[np.ndarray, " n"], str]:
    """The rows with a missing value in these columns, and a list of where those values are."""
    counts, has_gap = table.gaps(names)
    faults = [(count, f"column {name!r}") for name, count in counts.items()]
    for role, column in apart.items():
        gaps = tables.is_missing(column)
        if gaps.any():
            faults.append((int(gaps.sum()), f"the {role}"))
            has_gap |= gaps
    faults.sort(key=lambda fault: -fault[0])
    where = ", ".join(f"{count} in {label}" for count, label in faults[:8])
    return has_gap, where + (f", and in {len(faults) - 8} more columns" if faults[8:] else "")


def _read_formula(
    X: Any, y: Any, table: DataTable, given: Mapping[str, Any], family: ResponseReader
) -> Formula:
    """The one that was written, or else y on every column; with any columns that `given` names."""
    if not table:
        raise InputError("X has no columns. Give at least one candidate predictor.")
    named = {role: name for role, name in given.items() if isinstance(name, str)}
    require_columns(list(named.values()), table, "The data")
    aside = [name for role, name in named.items() if role != "weights" or family.has_frequencies]
    if isinstance(X, str):
        formula = parse_formula(X, table, aside)
        for role in formula.beside:
            if role in given:
                raise InputError(f"The formula already gives the {role}. Leave out {role}=.")
        family.require_roles(formula.beside)
    else:
        terms: list[Product] = [name for name in table if name not in aside]
        formula = Formula(Source(str(getattr(y, "name", None) or "y")), terms, {})
    if not formula.terms:
        raise InputError("The formula has no terms. Give at least one candidate predictor.")
    # New rows never take their weights from a column unasked.
    sources = {role: Source(name) for role, name in named.items() if role != "weights"}
    return formula._replace(beside={**formula.beside, **sources})


def _complete_rows(
    table: DataTable, names: list[str], apart: Mapping[str, Any], missing: str
) -> Bool[np.ndarray, " n"]:
    """The rows without a missing value. Unless `missing` is "drop", any other is an error."""
    has_gap, where = find_gaps(table, names, apart)
    if not has_gap.any() or (missing == "drop" and (~has_gap).sum() >= 3):
        return ~has_gap
    advice = "Fill them in, or drop those rows with " + Option("missing", "drop") + "."
    if missing == "drop":
        left = "No rows" if has_gap.all() else "Too few rows"
        advice = f"{left} are left without them. Drop the emptiest columns."
    raise InputError(
        f"{has_gap.sum()} of {has_gap.size} rows have missing (NaN) values: {where}. " + advice
    )


def _costliest_columns(
    formula: Formula, table: DataTable, used: list[str], apart: Mapping[str, Any], lost: int
) -> str:
    """If many rows were lost, a sentence on which of the terms' columns cost them."""
    if lost < _MANY_LOST * table.rows:
        return ""
    counts, _ = table.gaps(columns_of(formula.terms, table))
    emptiest = sorted(counts, key=lambda name: -counts[name])[:_FEW_COLUMNS]
    for count in range(1, len(emptiest) + 1):
        rest = [name for name in used if name not in emptiest[:count]]
        still_lost = find_gaps(table, rest, apart)[0].sum()
        if lost - still_lost >= _MOST_REGAINED * lost:
            return (
                f" Without {listing(emptiest[:count])}, {table.rows - still_lost:,} rows would be "
                f"left, and not {table.rows - lost:,}."
            )
    return f" They are spread out: {find_gaps(table, used, apart)[1]}."


def _take(
    table: DataTable, names: list[str], apart: dict[str, Any], rows: Bool[np.ndarray, " n"]
) -> tuple[DataTable, dict[str, Any]]:
    return table.take(names, rows), {role: each[rows] for role, each in apart.items()}


def _require_rows(rows: int, family: ResponseReader) -> None:
    fewest = 2 + family.spare_rows
    if rows < fewest:
        raise InputError(
            f"Too few rows: the data have {rows}, and one term needs at least {fewest}."
        )


def _empty_rows(is_empty: Bool[np.ndarray, " n"], apart: Mapping[str, Any]) -> list[str]:
    """A frequency of 0 is usual in a table, and needs no warning."""
    count = (is_empty & (np.asarray(apart.get("weights", 1)) != 0)).sum()
    if not count:
        return []
    return [f"Dropped {count:,} rows with no trials or no exposure, which say nothing."]


def _leaks(formula: Formula, table: DataTable) -> list[str]:
    """A warning if the terms read every column that the response does."""
    own = list(dict.fromkeys(formula.response.columns(table)))
    if not own or not set(columns_of(formula.terms, table)).issuperset(own):
        return []
    return [
        f"The terms are computed from {listing(own)}, and so is the response "
        f"{listing([formula.response.text])}, which is thus a predictor of itself."
    ]


def _without_constant_terms(design: Design, family: ResponseReader, was_cut: bool) -> Design:
    """The intercept stands for them. was_cut: whether rows were dropped."""
    is_varying = ~tables.is_constant(family.compared(design.X, design.response))
    is_kept = np.bincount(design.recipe.owners()[is_varying], minlength=len(design.names)) > 0
    constant = family.constancy + " in the rows that are left" * was_cut
    if not is_kept.any():
        raise InputError(
            f"Every term is {constant}: {listing(design.names)}. Give a predictor that varies."
        )
    return design.only(is_kept, constant)
