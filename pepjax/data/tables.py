"""Frames and arrays of any kind, as named columns of numbers or of labels."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from pepjax.data.names import listing, require_distinct
from pepjax.errors import InputError

Table = dict[str, Any]
"""One-dimensional NumPy arrays or pandas Series, all of one length."""

_NUMERIC = ("integer", "floating", "mixed-integer-float", "boolean", "decimal", "empty")


class Labels(NamedTuple):
    """The values of a factor."""

    codes: Int[np.ndarray, " n"]
    levels: list[str]
    """Only those that occur."""


def is_frame(data: Any) -> bool:
    """Whether the columns have names: a pandas or polars frame, or a mapping."""
    return isinstance(data, pd.DataFrame | Mapping) or hasattr(data, "get_columns")


def read_table(data: Any, label: str) -> Table:
    """The columns by name. Those of an array are X1, X2, ..."""
    if isinstance(data, pd.Series):
        data = data.to_frame("X1" if data.name is None else data.name)
    if hasattr(data, "get_columns"):  # polars
        return {column.name: column.to_pandas() for column in data.get_columns()}
    if isinstance(data, Mapping):
        try:
            is_row = all(np.ndim(value) == 0 for value in data.values())
            data = pd.DataFrame([data] if is_row else dict(data))
        except ValueError:
            raise InputError(f"The columns of {label} must all have one length.") from None
    if isinstance(data, pd.DataFrame):
        names = [str(name) for name in data.columns]
        require_distinct(names, label + " has more than one column named {}. Rename or drop one.")
        return dict(zip(names, (column for _, column in data.items()), strict=True))
    matrix = as_array(data, label)
    if matrix.ndim not in (1, 2):
        raise InputError(
            f"{label} must be a frame or an array of shape (rows, columns), but this "
            f"{type(data).__name__} has shape {matrix.shape}."
        )
    columns = matrix.T if matrix.ndim == 2 else [matrix]
    return {f"X{place}": column for place, column in enumerate(columns, 1)}


def read_vector(values: Any, label: str, beside: Any, rows: int) -> Any:
    """One value for each row of the table `beside`."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if not isinstance(values, pd.Series):
        values = as_array(values, label)
        if values.ndim == 0 or values.shape[1:] not in ((), (1,)):
            raise InputError(f"{label} must hold one number a row, but has shape {values.shape}.")
        values = values.ravel()
    if len(values) != rows:
        raise InputError(f"X has {rows} rows but {label} has {len(values)}. They must match.")
    is_labelled = isinstance(values, pd.Series) and isinstance(beside, pd.DataFrame | pd.Series)
    if is_labelled and not values.index.equals(beside.index):
        named = "" if values.name in (None, label) else f" (column {listing([values.name])})"
        raise InputError(
            f"The index of {label}{named} does not match that of X, so their rows may not "
            f"correspond. Pass {label}.loc[X.index] to match them by label, or "
            f"{label}.to_numpy() by position."
        )
    return values


def as_array(values: Any, label: str) -> np.ndarray:
    """A NumPy array, in which masked entries are NaN."""
    if np.ma.isMaskedArray(values):
        values = np.where(np.ma.getmaskarray(values), np.nan, np.ma.getdata(values))
    try:
        return np.asarray(values)
    except ValueError:
        raise InputError(f"{label} has rows of different lengths.") from None


def is_missing(column: Any) -> Bool[np.ndarray, " n"]:
    return np.asarray(pd.isna(column))


def is_numeric(column: Any) -> bool:
    """Booleans count, as 0 and 1."""
    if column.dtype != object:
        return column.dtype.kind in "biuf"
    values = np.asarray(column)[~is_missing(column)]
    is_plain = pd.api.types.infer_dtype(values) in _NUMERIC
    return is_plain or all(isinstance(value, numbers.Real | np.bool_) for value in values)


def as_numbers(column: Any, label: str) -> Float[np.ndarray, " n"]:
    """A column without missing values, as floats."""
    if not is_numeric(column):
        refuse_numbers_in_text(column, label)
        raise InputError(
            f"{label} must be real numbers, but holds values of type {column.dtype}, such as "
            f"{listing(np.asarray(column)[:1])}."
        )
    return np.asarray(column, float)


def as_labels(column: Any) -> Labels:
    """A column without missing values, as a factor. Levels are sorted, unless already ordered."""
    values = pd.Categorical(column).remove_unused_categories()
    # 1, 1.0 and "1" are one level, since a file or a missing value can turn one into another.
    merged, levels = pd.factorize(np.array([_label(each) for each in values.categories], object))
    return Labels(merged[values.codes], levels.tolist())


def is_text(column: Any) -> bool:
    """Whether a column that is not numeric can be a factor."""
    kind = pd.api.types.infer_dtype(column)
    return kind in ("string", "categorical") or (
        kind.startswith("mixed") and all(np.isscalar(value) for value in column)
    )


def refuse_numbers_in_text(column: Any, label: str) -> None:
    """Refuse text that is mostly numbers, which would make a factor by accident."""
    if isinstance(column.dtype, pd.CategoricalDtype) or not is_text(column):
        return
    series = pd.Series(column)
    codes, levels = pd.factorize(series)
    parsed = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").to_numpy(float)
    is_word = np.isnan(parsed)[codes]
    advice = "If it is a factor, say so with astype('category'), or with C(...) in a formula."
    if 0 < is_word.mean() < 0.5:
        row = int(is_word.argmax())
        raise InputError(
            f"{label} holds numbers, but row {series.index[row]} holds "
            f"{listing([series.iloc[row]])}. Correct it. {advice}"
        )
    if not is_word.any() and ((parsed % 1).any() or len(levels) > 12):
        raise InputError(f"{label} holds numbers as text. Use pandas.to_numeric. {advice}")


def _label(value: Any) -> str:
    is_whole = isinstance(value, float | np.floating) and value.is_integer()
    return str(int(value) if is_whole else value)
