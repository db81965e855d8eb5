"""Frames and arrays of any kind, as named columns of numbers or of labels."""

import itertools
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from pepjax.data.names import listing, require_distinct
from pepjax.errors import InputError, refusing_tracers
from pepjax.messages import Either, Option

_CELLS_AT_ONCE = 2**19
"""4 MiB of floats, so that checking a wide table needs no second copy of it."""
_MOST_CODES = 12
"""Whole numbers in text may be the codes of a factor, if there are no more than the months."""
_NUMERIC = ("integer", "floating", "mixed-integer-float", "boolean", "decimal", "empty")


class Labels(NamedTuple):
    """The values of a factor."""

    codes: Int[np.ndarray, " n"]
    levels: list[str]
    """Only those that occur."""


class DataTable(Mapping[str, Any]):
    """Columns by name, as one-dimensional NumPy arrays or pandas Series.

    It is a view of a frame or a matrix. Numeric columns can be read many at a time, which is what
    keeps a very wide table cheap.
    """

    def __init__(self, names: Sequence[str], data: Any) -> None:
        self._data = data
        self._place = dict(zip(names, itertools.count()))
        self._cells = data.iloc if isinstance(data, pd.DataFrame) else data
        self.rows: int = len(data)
        if isinstance(data, pd.DataFrame):
            self._is_number = np.array([each.kind in "biuf" for each in data.dtypes.tolist()], bool)
        else:
            self._is_number = np.full(len(names), data.dtype.kind in "biuf")

    def __getitem__(self, name: str) -> Any:
        return self._cells[:, self._place[name]]

    def __contains__(self, name: object) -> bool:
        return name in self._place

    def __iter__(self) -> Iterator[str]:
        return iter(self._place)

    def __len__(self) -> int:
        return len(self._place)

    def take(self, names: Sequence[str], rows: Bool[np.ndarray, " n"]) -> "DataTable":
        """A copy of some columns and rows."""
        return DataTable(names, self._cells[:, self._places(names)][rows])

    def has_numbers(self, names: Sequence[str]) -> Bool[np.ndarray, " names"]:
        """Whether each column's type is numeric or Boolean."""
        return self._is_number[self._places(names)]

    def blocks(self, names: Sequence[str]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The columns of numeric type, a few at a time: their places in `names`, and as floats."""
        places = self._places(names)
        step = max(1, _CELLS_AT_ONCE // max(1, self.rows))
        numeric = np.flatnonzero(self._is_number[places])
        for start in range(0, len(numeric), step):
            some = numeric[start : start + step]
            block = self._cells[:, places[some]]
            if isinstance(block, pd.DataFrame):
                block = block.to_numpy(float, na_value=np.nan)
            yield some, np.asarray(block, float)

    def gaps(self, names: Sequence[str]) -> tuple[dict[str, int], Bool[np.ndarray, " n"]]:
        """How many values each incomplete column lacks, and which rows lack any."""
        counts = np.zeros(len(names), int)
        is_lost = np.zeros(self.rows, bool)
        for some, block in self.blocks(names):
            is_gap = np.isnan(block)
            if is_gap.any():
                counts[some] = is_gap.sum(0)
                is_lost |= is_gap.any(1)
        for place in np.flatnonzero(~self.has_numbers(names)).tolist():
            is_gap = is_missing(self[names[place]])
            counts[place] = is_gap.sum()
            is_lost |= is_gap
        return {names[j]: int(counts[j]) for j in np.flatnonzero(counts).tolist()}, is_lost

    def _places(self, names: Sequence[str]) -> Int[np.ndarray, " names"]:
        return np.fromiter(map(self._place.__getitem__, names), int, len(names))


def is_frame(data: Any) -> bool:
    """Whether the columns have names: a pandas or polars frame, or a mapping."""
    return isinstance(data, pd.DataFrame | Mapping) or hasattr(data, "get_columns")


@refusing_tracers()
def read_table(data: Any, label: str) -> DataTable:
    """The columns by name. Those of an array are X1, X2, ..."""
    if isinstance(data, pd.Series):
        data = data.to_frame("X1" if data.name is None else data.name)
    if hasattr(data, "get_columns"):  # polars
        data = data.to_pandas()
    if isinstance(data, Mapping):
        try:
            is_row = all(np.ndim(value) == 0 for value in data.values())
            data = pd.DataFrame([data] if is_row else dict(data))
        except ValueError:
            raise InputError(f"The columns of {label} must all have one length.") from None
    if isinstance(data, pd.DataFrame):
        names = list(map(str, data.columns.tolist()))
        table = DataTable(names, data)
        if len(table) < len(names):
            require_distinct(
                names,
                lambda twice: (
                    f"{label} has more than one column named {twice}. Rename or drop one."
                ),
            )
        return table
    matrix = as_array(data, label)
    if matrix.ndim not in (1, 2):
        raise InputError(
            f"{label} must be a frame or an array of shape (rows, columns), but this "
            f"{type(data).__name__} has shape {matrix.shape}."
        )
    matrix = matrix if matrix.ndim == 2 else matrix[:, None]
    return DataTable([f"X{place}" for place in range(1, matrix.shape[1] + 1)], matrix)


def read_vector(values: Any, label: str, beside: Any, rows: int) -> Any:
    """One value for each row of the table `beside`."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Categorical):  # an array would lose the order of its levels
        values = pd.Series(values)
        beside = None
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


@refusing_tracers()
def as_array(values: Any, label: str) -> np.ndarray:
    """A NumPy array, in which masked entries are NaN."""
    if np.ma.isMaskedArray(values):
        values = np.where(np.ma.getmaskarray(values), np.nan, np.ma.getdata(values))
    try:
        return np.asarray(values)
    except InputError:
        raise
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


def is_logical(column: Any) -> bool:
    if column.dtype != object:
        return column.dtype.kind == "b"
    return pd.api.types.infer_dtype(column) == "boolean"


def finite(values: Any, label: str) -> np.ndarray:
    """A column or a matrix, as finite floats."""
    floats = values if values.ndim > 1 else as_numbers(values, label)
    if not np.isfinite(floats).all():
        is_bad = ~np.isfinite(floats).reshape(len(floats), -1).all(1)
        kind = "undefined (NaN)" if np.isnan(floats).any() else "infinite"
        raise InputError(
            f"{label} is {kind} in {is_bad.sum()} of {is_bad.size} rows (first at position "
            f"{is_bad.argmax()}). The data must be finite: correct or drop those rows."
        )
    return floats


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
    merged, levels = pd.factorize(np.array([label(each) for each in values.categories], object))
    return Labels(merged[values.codes], levels.tolist())


def is_text(column: Any) -> bool:
    """Whether a column that is not numeric can be a factor."""
    kind = pd.api.types.infer_dtype(column)
    return kind in ("string", "categorical") or (
        kind.startswith("mixed") and all(np.isscalar(value) for value in column)
    )


def words_among_codes(column: Any) -> list[str]:
    """The words of text that is mostly a few whole numbers, as grades with an "other" are.

    Such a column can be a factor. It has none if a word stands only once, as a slip would.
    """
    if isinstance(column.dtype, pd.CategoricalDtype) or not is_text(column):
        return []
    codes, levels, parsed = _parsed_levels(column)
    is_word = np.isnan(parsed)
    counts = np.bincount(codes)[is_word]
    are_codes = len(levels) <= _MOST_CODES and not (parsed[~is_word] % 1).any()
    if not are_codes or (counts == 1).any() or counts.sum() >= codes.size / 2:
        return []
    return list(levels[is_word])


def refuse_numbers_in_text(column: Any, label: str) -> None:
    """Refuse text that is mostly numbers, which would make a factor by accident."""
    if isinstance(column.dtype, pd.CategoricalDtype) or not is_text(column):
        return
    series = pd.Series(column)
    codes, levels, parsed = _parsed_levels(column)
    is_word = np.isnan(parsed)[codes]
    way = Either("astype('category'), or with C(...) in a formula", Option("factor"))
    advice = "If it is a factor, say so with " + way + "."
    if 0 < is_word.mean() < 0.5:
        row = int(is_word.argmax())
        raise InputError(
            f"{label} holds numbers, but row {series.index[row]} holds "
            f"{listing([series.iloc[row]])}. Correct it. " + advice
        )
    if not is_word.any() and ((parsed % 1).any() or len(levels) > _MOST_CODES):
        raise InputError(f"{label} holds numbers as text. Use pandas.to_numeric. " + advice)


def _parsed_levels(column: Any) -> tuple[np.ndarray, Any, np.ndarray]:
    """Each row's code; the distinct texts; and those as numbers, with NaN for a word."""
    codes, levels = pd.factorize(pd.Series(column))
    parsed = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").to_numpy(float)
    return codes, levels, parsed


def label(value: Any) -> str:
    """The name of a factor's level."""
    is_whole = isinstance(value, float | np.floating) and value.is_integer()
    return str(int(value) if is_whole else value)


def is_constant(values: Float[np.ndarray, "n *columns"]) -> Bool[np.ndarray, "*columns"]:
    """Whether each column varies by no more than rounding. Halving keeps the range finite."""
    low = values.min(0) / 2
    high = values.max(0) / 2
    return high - low <= 4 * np.finfo(np.float64).eps * np.maximum(abs(low), abs(high))
