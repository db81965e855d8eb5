"""`read_table`: the command line's reader, for Python."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pepjax.errors import InputError, instance_of, one_of, whole_number
from pepjax.files.cells import PADDING
from pepjax.files.sheet import Hints, as_texts, read_sheet, spellings


def read_table(
    path: str | os.PathLike[str],
    *,
    drop: str | Iterable[str] = (),
    factor: str | Iterable[str] = (),
    missing_values: str | float | Iterable[str | float] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """The table in a data file, with any row names as its index.

    path: text, a workbook, Parquet, or a file of R, Stata, SPSS or SAS; packed or not.
    drop: columns to leave out, whatever they hold.
    factor: columns to read as labels, even if they look like numbers.
    missing_values: the spellings of a missing value, in place of the usual ones.
    delimiter: one character, "tab", or "space" for any run of spaces and tabs.
    decimal: "." or ",".
    encoding: such as "cp1250".
    header_row: the line that holds the names, counted from 1.
    sheet: which sheet of a workbook, file of an archive or object of an R workspace.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not a {type(path).__name__}.")
    for name, text in ("delimiter", delimiter), ("encoding", encoding), ("sheet", sheet):
        instance_of(name, "" if text is None else text, str, "a string")
    hints = Hints(
        encoding,
        delimiter,
        one_of("decimal", decimal, (None, ".", ",")),
        None if header_row is None else whole_number("header_row", header_row, 1),
        sheet,
        spellings(missing_values),
    )
    dropped = as_texts(drop)
    factors = as_texts(factor)
    found = read_sheet(Path(path).expanduser(), hints, [*dropped, *factors])
    found.require(dropped)
    aside = {*dropped, *found.index_names}
    frame = found.frame([name for name in found.columns if name not in aside], factors)
    frame.index = _index(found.row_names, len(found.rows))
    return frame


def _index(row_names: Any, rows: int) -> pd.Index:
    """Row names that only count the rows say nothing."""
    if isinstance(row_names, pa.ChunkedArray):
        row_names = pc.utf8_trim(row_names, PADDING).to_pandas()
    if row_names is None:
        return pd.RangeIndex(rows)
    index = row_names if isinstance(row_names, pd.Index) else pd.Index(row_names)
    if index.nlevels > 1 or not str(index.name or "__index").startswith("__index"):
        return index
    first = str(index[0])
    if first in ("0", "1"):
        counting = pa.array(range(int(first), int(first) + rows)).cast(pa.string())
        if pa.array(index.astype(str)).cast(pa.string()).equals(counting):
            return pd.RangeIndex(rows)
    return index.rename(None)
