"""New rows for a design, to predict from. One with a gap gets NaN, and holds up no other."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from pepjax.data import tables
from pepjax.data.design import Design, find_gaps, read_column, require_columns
from pepjax.data.names import listing
from pepjax.data.response import Column, ResponseReader
from pepjax.data.tables import DataTable
from pepjax.errors import InputError
from pepjax.messages import Option


class NewData(NamedTuple):
    """The complete rows, and where they stood."""

    X: Float[np.ndarray, "complete columns"]
    beside: Mapping[str, Column]
    """Every role of the family."""
    is_complete: Bool[np.ndarray, " rows"]
    cautions: list[str]

    def take(self, index: np.ndarray) -> "NewData":
        """Some of the complete rows."""
        X = self.X[index]
        beside = {role: values[index] for role, values in self.beside.items()}
        return NewData(X, beside, np.ones(len(X), bool), [])

    def spread(
        self, values: Float[np.ndarray, "*many complete"]
    ) -> Float[np.ndarray, "*many rows"]:
        """Results for the complete rows, among NaN for the others."""
        whole = np.full((*values.shape[:-1], self.is_complete.size), np.nan)
        whole[..., self.is_complete] = values
        return whole


def read_new_data(
    design: Design,
    family: ResponseReader,
    new: Any,
    terms: Bool[np.ndarray, " terms"],
    given: Mapping[str, Any],
) -> NewData:
    """The rows of a frame or an array; or for None, the design's own.

    terms: those that the prediction uses. A gap in any other does no harm.
    given: the roles that the prediction uses, each with the user's argument or None.
    """
    family.require_roles([role for role in given if given[role] is not None])
    if family.has_frequencies and given.get("weights") is not None:
        raise InputError("New rows are predicted one at a time, so they take no frequencies.")
    if new is None:
        design.require_rows("Predicting the data's own rows", " Give new ones.")
    if design.stand_ins is not None and not design.stand_ins.has_means:
        raise InputError(
            "To predict from Summaries, give them means and sds: new rows cannot be standardised "
            "without. If yours already are, give means of 0 and sds of 1."
        )
    for role in family.label_roles:
        if given.get(role) is not None and design.beside(role) is None:
            raise InputError("The fit has no " + Option(role) + ", so new rows can have none.")
    recipe = design.recipe.only(terms)
    table = DataTable([], np.empty((design.n, 0))) if new is None else _as_table(design, new)
    if new is not None:
        require_columns(design.recipe.inputs(table), table, "The new data")
    used = [] if new is None else recipe.inputs(table)

    roles = [role for role in given if role in family.roles]
    found = {role: _beside(design, role, given[role], new, table) for role in roles}
    found = {role: values for role, values in found.items() if values is not None}
    has_gap, where = find_gaps(table, used, found)
    cautions = []
    if has_gap.any() and has_gap.all():
        raise InputError(f"Every new row has missing values ({where}), so none can be predicted.")
    if has_gap.any():
        cautions.append(
            f"{has_gap.sum()} of {has_gap.size} new rows have missing values ({where}), so their "
            "predictions are NaN."
        )

    is_complete = ~has_gap
    beside = {}
    for role in family.roles:
        if role in found:
            values = found[role][is_complete]
            is_own = new is None and given[role] is None
            if role in family.label_roles and not is_own:
                values = _codes(values, design.response.levels.get(role, []))
            beside[role] = family.read_beside(role, values, design.beside(role))
            continue
        value, meaning = family.stand_in(role)
        beside[role] = np.full(is_complete.sum(), value)
        if meaning and role in roles and design.beside(role) is not None:
            cautions.append(_lacking(design, role, meaning))
    if new is None:
        return NewData(
            design.X[is_complete] if has_gap.any() else design.X, beside, is_complete, cautions
        )
    complete = table.take(used, is_complete) if has_gap.any() else table
    return NewData(_columns(design, terms, complete), beside, is_complete, cautions)


def _codes(labels: Any, levels: list[str]) -> np.ndarray:
    """Each label's place among the fit's levels, or −1."""
    found = tables.as_labels(labels)
    return pd.Index(levels).get_indexer(pd.Index(found.levels))[found.codes]


def _columns(design: Design, terms: np.ndarray, table: DataTable) -> Float[np.ndarray, "n columns"]:
    """The columns of the other terms have no coefficient, and are filled from a row of the data."""
    if terms.all() and table.rows:
        return design.recipe.apply(table)
    is_used = np.repeat(terms, design.recipe.widths())
    X = np.empty((table.rows, is_used.size))
    X[:] = design.any_rows[0][0] if design.has_data else 0.0
    if table.rows and terms.any():
        X[:, is_used] = design.recipe.only(terms).apply(table)
    return X


def _beside(design: Design, role: str, given: Any, new: Any, table: DataTable) -> Any:
    """One role's values for new rows, or None if they are nowhere to be had.

    They are those given; or else they come from the columns that the fit's came from; or else they
    are the fit's, if that was one number.
    """
    own = design.beside(role)
    computed = design.computed.get(role)
    if given is not None:
        return read_column(given, role, table, new, table.rows)
    if new is None:
        return own
    if computed is not None and computed.is_in(table):
        has_gap = table.gaps(computed.source.columns(table))[1]
        if not has_gap.any():
            return computed.values(table)
        values = np.full(table.rows, np.nan, object)
        values[~has_gap] = computed.values(table.take(computed.source.columns(table), ~has_gap))
        return values
    if own is None or np.ptp(own) or role in design.response.levels:
        return None
    return np.full(table.rows, own[0])


def _lacking(design: Design, role: str, meaning: str) -> str:
    computed = design.computed.get(role)
    columns = "" if computed is None else f", or by {listing(computed.source.columns(()))}"
    return f"The fit has {role}= and the new rows have none, so {meaning}. Give {role}={columns}."


def _as_table(design: Design, new: Any) -> DataTable:
    inputs = design.recipe.inputs(())
    if isinstance(new, pd.Series) and set(map(str, new.index)).intersection(inputs):
        new = new.to_dict()  # one row of a frame
    if tables.is_frame(new):
        return tables.read_table(new, "The new data")
    if any(variable.source.steps for variable in design.recipe.variables):
        raise InputError(f"The new data must be a frame, with the columns {listing(inputs)}.")
    matrix = tables.as_array(new, "The new data")
    is_narrow = matrix.shape[-1:] == (len(inputs),) or (matrix.ndim < 2 and len(inputs) == 1)
    whole = design.recipe.given_inputs or (design.given_names if inputs == [*design.names] else ())
    if matrix.shape[-1:] == (len(whole),) and whole and (matrix.ndim > 1 or not is_narrow):
        inputs = list(whole)  # it has the columns that were left out too
    if matrix.ndim < 2:
        matrix = matrix.reshape((-1, 1) if len(inputs) == 1 else (1, -1))
    if matrix.shape[1:] != (len(inputs),):
        raise InputError(
            f"The new data have shape {matrix.shape}, but need {len(inputs)} columns: "
            f"{listing(inputs)}."
        )
    return DataTable(inputs, matrix)
