"""The user's data, checked and turned into one design; and new rows for it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from pepjax.data import cautions, tables
from pepjax.data.expressions import Source
from pepjax.data.formula import Formula, columns_of, parse_formula
from pepjax.data.names import listing
from pepjax.data.recipe import Recipe, read_response
from pepjax.data.tables import Table, finite
from pepjax.errors import InputError, one_of

_ROUNDING = 4 * np.finfo(np.float64).eps


class Design(NamedTuple):
    """Finite data, in which no column is constant."""

    X: Float[np.ndarray, "n columns"]
    y: Float[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"] | None
    """On the user's scale."""
    recipe: Recipe
    response: str
    dropped: int
    """How many rows had missing values."""
    leaked: Sequence[str] = ()
    """The columns of a formula's response, if its terms read them all too."""

    @property
    def names(self) -> tuple[str, ...]:
        """Of the terms."""
        return tuple(self.recipe.names)

    def cautions(self, is_free: Bool[np.ndarray, " terms"], has_heredity: bool) -> list[str]:
        """What a user should know of it, given the terms that models may lack."""
        found = cautions.alike_levels(self.recipe)
        if self.leaked:
            found.append(
                f"The terms are computed from {listing(self.leaked)}, and so is the response "
                f"{listing([self.response])}, which is thus a predictor of itself."
            )
        return found + cautions.reference_levels(self.recipe, is_free, has_heredity)

    def relative(self, weights: Any) -> Any:
        """Weights on the scale on which the data's have a mean of 1."""
        if self.weights is None:
            return weights
        return weights / self.weights.max() / (self.weights / self.weights.max()).mean()

    def new_rows(self, new: Any, weights: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The design's columns for new data, or for None its own, and their relative weights."""
        table: Mapping[str, Any] = {}
        if new is None:
            X, weights = self.X, self.weights if weights is None else weights
        else:
            table = self._new_table(new)
            _require_columns(used := self.recipe.inputs(table), table, "The new data")
            _complete_rows(table, used, {}, "Fill them in, or drop those rows.")
            X = self.recipe.apply(table)
        if weights is None:
            return X, np.ones(len(X))
        if not isinstance(weights, str) and np.ndim(weights) == 0:
            weights = np.full(len(X), weights)
        return X, self.relative(_positive(_weight_column(weights, table, new, len(X))))

    def _new_table(self, new: Any) -> Table:
        inputs = self.recipe.inputs(())
        if isinstance(new, pd.Series) and set(map(str, new.index)).intersection(inputs):
            new = new.to_dict()  # one row of a frame
        if tables.is_frame(new):
            return tables.read_table(new, "The new data")
        if any(variable.source.steps for variable in self.recipe.variables):
            raise InputError(f"The new data must be a frame, with the columns {listing(inputs)}.")
        matrix = tables.as_array(new, "The new data")
        if matrix.ndim < 2:
            matrix = matrix.reshape((-1, 1) if len(inputs) == 1 else (1, -1))
        if matrix.shape[1:] != (len(inputs),):
            raise InputError(
                f"The new data have shape {matrix.shape}, but need {len(inputs)} columns: "
                f"{listing(inputs)}."
            )
        return Table(inputs, matrix)


def read_design(X: Any, y: Any, weights: Any = None, missing: str = "raise") -> Design:
    """From predictors and a response, or from a formula and a frame."""
    one_of("missing", missing, ("raise", "drop"))
    data = y if isinstance(X, str) else X
    if isinstance(X, str) and not tables.is_frame(y):
        raise InputError(f"A formula must be followed by a frame, not by a {type(y).__name__}.")
    table = tables.read_table(data, "X")
    if not table:
        raise InputError("X has no columns. Give at least one candidate predictor.")
    rows, extra, leaked = table.rows, {}, []
    if isinstance(X, str):
        formula = parse_formula(X, table)
        used = formula.columns(table)
        own = list(dict.fromkeys(formula.response.columns(table)))
        if set(columns_of(formula.terms, table)).issuperset(own):
            leaked = own
    else:
        formula = Formula(Source(str(getattr(y, "name", None) or "y")), list(table))
        used, extra["the response y"] = list(table), tables.read_vector(y, "y", data, rows)
    if not formula.terms:
        raise InputError("The formula has no terms. Give at least one candidate predictor.")
    if weights is not None:
        extra["the weights"] = _weight_column(weights, table, data, rows)

    advice = 'Fill them in, or drop those rows with missing="drop".'
    kept = _complete_rows(table, used, extra, advice if missing == "raise" else None)
    if not kept.all():
        table, extra = table.take(used, kept), {key: extra[key][kept] for key in extra}
    if kept.sum() < 3:
        raise InputError(
            f"Too few rows: the data have {kept.sum()}, and one term needs at least 3."
        )
    if isinstance(X, str):
        response = read_response(formula.response, table)
    else:
        response = finite(extra["the response y"], "The response y")
    recipe = Recipe.learn(formula.terms, table)
    design = Design(
        X=recipe.apply(table),
        y=response.copy(),
        weights=None if weights is None else _positive(extra["the weights"]),
        recipe=recipe,
        response=formula.response.text,
        dropped=int(rows - kept.sum()),
        leaked=leaked,
    )
    _require_varying(design)
    return design


def is_constant(values: Float[np.ndarray, "n *columns"]) -> Bool[np.ndarray, "*columns"]:
    """Whether each column varies by no more than rounding."""
    low, high = values.min(0) / 2, values.max(0) / 2
    return high - low <= _ROUNDING * np.maximum(abs(low), abs(high))


def _require_columns(names: list[str], table: Mapping[str, Any], label: str) -> None:
    if absent := [name for name in names if name not in table]:
        raise InputError(
            f"{label} have no column {listing(absent)}. They have {listing(table, 30)}."
        )


def _complete_rows(
    table: Table, names: list[str], extra: dict[str, Any], refusal: str | None
) -> Bool[np.ndarray, " n"]:
    """The rows without a missing value. Given a `refusal`, any other row is an error."""
    counts, is_lost = table.gaps(names)
    faults = [(count, f"column {name!r}") for name, count in counts.items()]
    for label, column in extra.items():
        if (gaps := tables.is_missing(column)).any():
            faults.append((int(gaps.sum()), label))
            is_lost |= gaps
    if not faults or (refusal is None and (~is_lost).sum() >= 3):
        return ~is_lost
    faults.sort(key=lambda fault: -fault[0])
    where = ", ".join(f"{count} in {label}" for count, label in faults[:8])
    where += f", and in {len(faults) - 8} more columns" if len(faults) > 8 else ""
    left = "No rows" if is_lost.all() else "Too few rows"
    raise InputError(
        f"{is_lost.sum()} of {is_lost.size} rows have missing (NaN) values: {where}. "
        + (refusal or f"{left} are left without them. Drop the emptiest columns.")
    )


def _weight_column(weights: Any, table: Mapping[str, Any], data: Any, rows: int) -> Any:
    if isinstance(weights, str):
        _require_columns([weights], table, "The data")
        return table[weights]
    return tables.read_vector(weights, "weights", data, rows)


def _positive(weights: Any) -> Float[np.ndarray, " n"]:
    values = finite(weights, "The column of weights")
    if (is_bad := values <= 0).any():
        raise InputError(
            f"The weights must be positive, but {is_bad.sum()} are zero or negative (first at "
            f"position {is_bad.argmax()}). Drop the rows that should not count."
        )
    return values.copy()


def _require_varying(design: Design) -> None:
    if is_constant(design.y):
        raise InputError(
            f"The response {listing([design.response])} is constant: there is nothing to explain."
        )
    if (constant := is_constant(design.X)).any():
        names = listing(np.array(design.recipe.columns(), object)[constant])
        cause = " Does some combination of levels never occur?" if "]:" in names else ""
        raise InputError(
            f"Column {names} is constant.{cause} Drop it: every model has an intercept."
        )
