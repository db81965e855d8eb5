"""The user's data, checked and turned into one design; and new rows for it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from pepjax.data import cautions, tables
from pepjax.data.beside import Computed, are_empty, read_frequencies, read_request, require_suited
from pepjax.data.expressions import Source
from pepjax.data.formula import Formula, Product, columns_of, parse_formula
from pepjax.data.names import listing
from pepjax.data.outcome import Outcome, two_values
from pepjax.data.recipe import Recipe, read_response
from pepjax.data.tables import Table, finite
from pepjax.errors import InputError, one_of

_ROUNDING = 4 * np.finfo(np.float64).eps


class Design(NamedTuple):
    """Finite data, in which no column is constant."""

    X: Float[np.ndarray, "n columns"]
    y: Float[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"] | None
    """Precisions, on the user's scale; or with an `outcome`, frequencies."""
    recipe: Recipe
    response: str
    dropped: int
    """How many rows had missing values."""
    leaked: Sequence[str] = ()
    """The columns of a formula's response, if its terms read them all too."""
    outcome: Outcome | None = None
    """None for a Gaussian response."""
    formula_cautions: Sequence[str] = ()
    empty: int = 0
    """How many rows had no trials or no exposure."""

    @property
    def names(self) -> tuple[str, ...]:
        """Of the terms."""
        return tuple(self.recipe.names)

    def cautions(self, is_free: Bool[np.ndarray, " terms"], has_heredity: bool) -> list[str]:
        """What a user should know of it, given the terms that models may lack."""
        found = [*self.formula_cautions, *cautions.alike_levels(self.recipe)]
        if self.outcome is None:
            found += two_values(self.y, self.response)
        else:
            found += self.outcome.cautions(self.y, self.response)
        if self.empty:
            found.append(
                f"Dropped {self.empty:,} rows with no trials or no exposure, which say nothing."
            )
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
        return X, self.relative(_positive(_column(weights, "weights", table, new, len(X))))

    def beside(self, new: Any, role: str, given: Any, rows: int) -> Any:
        """The "trials" or the "offset" of new rows, or None if they are nowhere to be had.

        They are those given; or else they come from the columns that the fit's came from; or else
        they are the fit's, if that was one number.
        """
        assert self.outcome is not None
        own, computed = getattr(self.outcome, role), self.outcome.computed.get(role)
        if given is None and new is None:
            return own
        table = None if new is None else self._new_table(new)
        if given is not None:
            return _column(given, role, table or {}, new, rows, repeats=True)
        if computed is not None and table is not None and computed.is_in(table):
            return computed.values(table)
        return None if own is None or np.ptp(own) else np.full(rows, own[0])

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


def read_design(
    X: Any,
    y: Any,
    weights: Any = None,
    missing: str = "raise",
    family: str = "gaussian",
    trials: Any = None,
    offset: Any = None,
) -> Design:
    """From predictors and a response, or from a formula and a frame.

    A column that `trials` or `offset` names is no candidate, unless a formula spells it out.
    """
    given = read_request(family, trials, offset)
    one_of("missing", missing, ("raise", "drop"))
    data = y if isinstance(X, str) else X
    if isinstance(X, str) and not tables.is_frame(y):
        raise InputError(f"A formula must be followed by a frame, not by a {type(y).__name__}.")
    table = tables.read_table(data, "X")
    has_variance = family == "gaussian"
    aside = [weights] if isinstance(weights, str) and not has_variance else []
    formula = _read_formula(X, y, table, given, family, aside)
    rows, extra = table.rows, {}
    if isinstance(X, str):
        used = formula.columns(table)
    else:
        used = list(table)
        extra["the response y"] = tables.read_vector(y, "y", data, rows)
    if weights is not None:
        extra["the weights"] = _column(weights, "weights", table, data, rows)
    listed = [role for role in given if role not in formula.beside]
    for role in listed:
        extra[f"the {role}"] = _column(given[role], role, table, data, rows, repeats=True)

    advice = 'Fill them in, or drop those rows with missing="drop".'
    kept = _complete_rows(table, used, extra, advice if missing == "raise" else None)
    if not kept.all():
        table, extra = table.take(used, kept), {key: extra[key][kept] for key in extra}
    fewest = 3 if has_variance else 2
    _require_rows(table.rows, fewest)

    name = formula.response.text
    values = (
        read_response(formula.response, table) if isinstance(X, str) else extra["the response y"]
    )
    if has_variance:
        outcome, response = None, _numbers(values, listing([name]) if isinstance(X, str) else "y")
        weights = None if weights is None else _positive(extra["the weights"])
        empty = 0
    else:
        computed = {role: Computed(source, {}) for role, source in formula.beside.items()}
        beside = {role: each.values(table) for role, each in computed.items()}
        beside |= {role: extra[f"the {role}"] for role in listed}
        weights = None if weights is None else read_frequencies(extra["the weights"])
        counts = ~are_empty(values, beside, weights)
        empty = int((~counts & (True if weights is None else weights > 0)).sum())
        if not counts.all():
            _require_rows(counts.sum(), fewest)
            table, values = table.take(used, counts), values[counts]
            beside = {role: each[counts] for role, each in beside.items()}
            weights = None if weights is None else weights[counts]
        outcome, response = Outcome.read(family, values, name, beside, computed)
    # A one-way table has a row for each level.
    is_grouped = outcome is not None and (weights is not None or response.max() > 1)
    recipe = Recipe.learn(formula.terms, table, is_grouped and len(formula.terms) == 1)
    design = Design(
        X=recipe.apply(table),
        y=response.copy(),
        weights=weights,
        recipe=recipe,
        response=name,
        dropped=int(rows - kept.sum()),
        leaked=_leaked(formula, table) if isinstance(X, str) else [],
        outcome=outcome,
        formula_cautions=formula.cautions,
        empty=empty,
    )
    _require_varying(design)
    return design


def _require_rows(rows: int, fewest: int) -> None:
    if rows < fewest:
        raise InputError(
            f"Too few rows: the data have {rows}, and one term needs at least {fewest}."
        )


def is_constant(values: Float[np.ndarray, "n *columns"]) -> Bool[np.ndarray, "*columns"]:
    """Whether each column varies by no more than rounding."""
    low, high = values.min(0) / 2, values.max(0) / 2
    return high - low <= _ROUNDING * np.maximum(abs(low), abs(high))


def _read_formula(
    X: Any, y: Any, table: Table, given: dict[str, Any], family: str, aside: list[str]
) -> Formula:
    """The one that was written, or else y on every column; with any columns that `given` names."""
    if not table:
        raise InputError("X has no columns. Give at least one candidate predictor.")
    named = {role: Source(name) for role, name in given.items() if isinstance(name, str)}
    aside = [*aside, *(source.text for source in named.values())]
    _require_columns(aside, table, "The data")
    if isinstance(X, str):
        formula = parse_formula(X, table, aside)
        require_suited(formula.beside, given, family)
    else:
        terms: list[Product] = [name for name in table if name not in aside]
        formula = Formula(Source(str(getattr(y, "name", None) or "y")), terms, {})
    if not formula.terms:
        raise InputError("The formula has no terms. Give at least one candidate predictor.")
    return formula._replace(beside={**formula.beside, **named})


def _leaked(formula: Formula, table: Table) -> list[str]:
    own = list(dict.fromkeys(formula.response.columns(table)))
    return own if set(columns_of(formula.terms, table)).issuperset(own) else []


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


def _column(
    given: Any, role: str, table: Mapping[str, Any], data: Any, rows: int, repeats: bool = False
) -> Any:
    """A column by its name, or its values; or if it `repeats`, one value for all rows."""
    if isinstance(given, str):
        _require_columns([given], table, "The data")
        return table[given]
    if repeats and np.isscalar(given):
        return np.full(rows, given)
    return tables.read_vector(given, role, data, rows)


def _numbers(values: Any, name: str) -> Float[np.ndarray, " n"]:
    """A Gaussian response."""
    is_text = not tables.is_numeric(values) and tables.is_text(values)
    if is_text and len(levels := tables.as_labels(values).levels) == 2:
        raise InputError(
            f"The response {name} must be real numbers, but holds the labels {listing(levels)}. "
            'For a logistic regression, set family="binomial".'
        )
    return finite(values, f"The response {name}")


def _positive(weights: Any) -> Float[np.ndarray, " n"]:
    values = finite(weights, "The column of weights")
    if (is_bad := values <= 0).any():
        raise InputError(
            f"The weights must be positive, but {is_bad.sum()} are zero or negative (first at "
            f"position {is_bad.argmax()}). Drop the rows that should not count."
        )
    return values.copy()


def _require_varying(design: Design) -> None:
    if design.outcome is None and is_constant(design.y):
        raise InputError(
            f"The response {listing([design.response])} is constant: there is nothing to explain."
        )
    if (constant := is_constant(design.X)).any():
        names = listing(np.array(design.recipe.columns(), object)[constant])
        cause = " Does some combination of levels never occur?" if "]:" in names else ""
        raise InputError(
            f"Column {names} is constant.{cause} Drop it: every model has an intercept."
        )
