"""One table from a file of any supported kind, which its content tells, not its name."""

import contextlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from pepjax.data.names import listing
from pepjax.errors import InputError, warn
from pepjax.files import cells
from pepjax.files.advice import Use, checked_frame
from pepjax.files.binary import read_binary
from pepjax.files.columns import Column, Labelled, Marks, as_labels, from_labelled, from_text
from pepjax.files.delimited import read_delimited
from pepjax.files.encoding import as_utf8
from pepjax.files.header import FileColumns, read_columns
from pepjax.files.limits import within_memory
from pepjax.files.units import without_units
from pepjax.files.unpacking import unpack
from pepjax.files.workbook import workbook_rows


class Hints(NamedTuple):
    """What settles an ambiguous file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    missing_values: Sequence[str] | None = None


class Sheet(NamedTuple):
    """Columns that are not yet typed, so that a fault in one that is not used does no harm."""

    columns: dict[str, Any]
    rows: np.ndarray
    """Their numbers in the file."""
    row_names: Any
    index_names: tuple[str, ...]
    """The columns that are row names too."""
    hints: Hints
    usual_decimal: str | None = "."

    def require(self, names: Collection[str]) -> None:
        absent = [name for name in dict.fromkeys(names) if name not in self.columns]
        if absent:
            raise InputError(
                f"The file has no column {listing(absent)}. It has {listing(self.columns, 30)}."
            )

    def frame(
        self, wanted: Collection[str], factors: Collection[str] = (), use: Use | None = None
    ) -> pd.DataFrame:
        """These columns, indexed by row number.

        `factors` stay labels. They may map to known levels, which are then never missing values.
        """
        self.require([*wanted, *factors])
        levels = factors if isinstance(factors, dict) else dict.fromkeys(factors, ())
        use = use or Use()
        with within_memory():
            return checked_frame(self._typed(set(wanted), levels, use.numbers), self.rows, use)

    def _typed(
        self, wanted: set[str], factors: Mapping[str, Sequence[str]], numbers: Collection[str]
    ) -> dict[str, Column]:
        missing = self.hints.missing_values
        gaps = _codes(missing)
        texts = {n: each for n, each in self.columns.items() if isinstance(each, pa.ChunkedArray)}
        marks = Marks(
            self.hints.decimal, cells.decimal_marks([*texts.values()]), self.usual_decimal
        )
        texts = {
            name: each for name, each in texts.items() if name in wanted and name not in factors
        }
        mark = marks.certain()
        plain = cells.plain_numbers(texts, mark) if mark else {}
        found = {name: Column() for name in self.columns if name in wanted}
        rest = []
        for name in found:
            column = self.columns[name]
            if isinstance(column, Labelled):
                known = [*gaps, *(missing or ())]
                found[name] = from_labelled(name, column, known, name in factors, name in numbers)
            elif isinstance(column, pd.Series):
                column = column.mask(column.astype(object).isin(missing)) if missing else column
                found[name] = Column(column.array)
            elif name in plain:
                found[name] = Column(plain[name])
            else:
                rest.append(name)
        batches = cells.encoded([self.columns[name] for name in rest], missing)
        for name, (words, codes) in zip(rest, batches, strict=True):
            if name in factors:
                found[name] = as_labels(words, codes, gaps, factors[name])
            else:
                found[name] = from_text(words, codes, self.rows, marks)
        for name, column in found.items():
            if gaps and column.values is not None and column.values.dtype.kind in "iuf":
                values = pd.Series(column.values, dtype=float).to_numpy()
                found[name] = column._replace(
                    values=np.where(np.isin(values, gaps), np.nan, values)
                )
            if name in factors:
                found[name] = column._replace(values=pd.Categorical(found[name].values))
        return found


def read_sheet(path: Path, hints: Hints, labels: Collection[str] = ()) -> Sheet:
    """The columns named in `labels` are not wanted as numbers, so they may hold any word."""
    with within_memory():
        table, usual_decimal = _read(path, hints, labels)
    warn(table.cautions)
    return Sheet(
        table.by_name, table.rows, table.row_names, table.index_names, hints, usual_decimal
    )


def _read(path: Path, hints: Hints, labels: Collection[str]) -> tuple[FileColumns, str | None]:
    """The columns, and the decimal mark that is usual in such a file."""
    file = unpack(path, hints.sheet)
    table = read_binary(file, hints.encoding)
    if table is not None:
        return table, "."
    if file.content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        table = read_columns(workbook_rows(file.content, file.sheet), hints.header_row)
        usual_decimal: str | None = "."
    else:
        text = as_utf8(file.content, hints.encoding)
        table, delimiter = read_delimited(text, hints.delimiter, hints.header_row, labels)
        usual_decimal = None if delimiter == ";" else "."
    gap_words = {*filter(None, hints.missing_values or ())}
    return without_units(table, gap_words, labels), usual_decimal


def spellings(given: Any) -> tuple[str, ...] | None:
    """Of a missing value, from one or several. Commas part them within one text."""
    if given is None:
        return None
    return tuple(word.strip() for text in as_texts(given) for word in text.split(","))


def as_texts(given: Any) -> list[str]:
    """From none, one or several."""
    is_several = isinstance(given, Iterable) and not isinstance(given, str)
    return list(map(str, given if is_several else [] if given is None else [given]))


def _codes(missing: Sequence[str] | None) -> list[float]:
    """The spellings that are numbers, which match by value: -99 is -99.0 too."""
    codes = []
    for text in missing or ():
        with contextlib.suppress(ValueError):
            codes.append(float(text))
    return codes
