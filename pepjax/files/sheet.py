"""One table from a file of any supported kind, which its content tells, not its name."""

import io
import re
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from pepjax.data.names import listing
from pepjax.errors import InputError
from pepjax.files import cells
from pepjax.files.header import named_columns, read_columns, require_size
from pepjax.files.text import Row, decode, delimited_rows

MOST_BYTES = 2**31


class Hints(NamedTuple):
    """What settles an ambiguous file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    sheet: str | None = None


class Sheet(NamedTuple):
    """Columns that are not yet typed, so that a fault in one that is not used does no harm."""

    columns: dict[str, Any]
    rows: np.ndarray
    """Their numbers in the file."""
    decimal: str | None = None
    usual_decimal: str | None = "."

    def require(self, names: Collection[str]) -> None:
        if absent := [name for name in names if name not in self.columns]:
            raise InputError(
                f"The file has no column {listing(absent)}. It has {listing(self.columns, 30)}."
            )

    def frame(self, wanted: Collection[str], factors: Collection[str] = ()) -> pd.DataFrame:
        """These columns, indexed by row number. Those in `factors` stay labels."""
        self.require([*wanted, *factors])
        texts = [each for each in self.columns.values() if not isinstance(each, pd.Series)]
        marks = cells.decimal_marks(texts)

        def typed(name: str) -> Any:
            column = self.columns[name]
            if isinstance(column, pd.Series):
                return pd.Categorical(column) if name in factors else column.array
            if name in factors:
                return cells.as_factor(column)
            return cells.as_column(column, name, self.rows, marks, self.decimal, self.usual_decimal)

        return pd.DataFrame(
            {name: typed(name) for name in self.columns if name in wanted}, self.rows
        )


def read_sheet(path: Path, hints: Hints) -> Sheet:
    _require_bytes(path.stat().st_size)
    with path.open("rb") as file:
        content = file.read(MOST_BYTES + 1)
    _require_bytes(len(content))  # a pipe has no size to check first
    if content.startswith(b"PAR1"):
        return _parquet(content)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return Sheet(
            *read_columns(_workbook_rows(content, hints.sheet), hints.header_row), hints.decimal
        )
    rows, delimiter = delimited_rows(decode(content, hints.encoding), hints.delimiter)
    return Sheet(
        *read_columns(rows, hints.header_row), hints.decimal, None if delimiter == ";" else "."
    )


def _require_bytes(size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"The data are past the limit of {MOST_BYTES // 2**30} GiB. Cut them down, or pass "
            "arrays to pepjax.select in Python."
        )


def _parquet(content: bytes) -> Sheet:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        require_size(file.metadata.num_rows, file.metadata.num_columns)
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        _require_bytes(sum(group.total_byte_size for group in groups))
        table = file.read()
    except (pa.ArrowException, OSError) as fault:
        raise InputError(f"The Parquet file is damaged: {fault}") from None
    columns = [
        (name, _parquet_column(column))
        for name, column in zip(table.column_names, table.columns, strict=True)
        if not name.startswith("__index_level_")
    ]
    return Sheet(named_columns(columns), np.arange(1, len(table) + 1))


def _parquet_column(column: Any) -> Any:
    is_text = pa.types.is_string(column.type) or pa.types.is_large_string(column.type)
    return column.fill_null("") if is_text else column.to_pandas()


def _workbook_rows(content: bytes, wanted: str | None) -> Iterator[Row]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if content.startswith(b"PK"):
            _require_small_workbook(zipfile.ZipFile(io.BytesIO(content)))
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if wanted is not None and wanted not in book.sheet_names:
            raise InputError(f"There is no sheet {wanted!r}, only {listing(book.sheet_names)}.")
        sheets = map(book.get_sheet_by_name, book.sheet_names if wanted is None else [wanted])
        used = [sheet for sheet in sheets if sheet.height > 1]
    except (CalamineError, zipfile.BadZipFile, OSError, EOFError) as fault:
        raise InputError(f"The file is not a workbook, or is damaged: {fault}") from None
    if len(used) > 1:
        names = listing(sheet.name for sheet in used)
        raise InputError(f"The workbook has the sheets {names}. Choose one with --sheet.")
    for sheet in used:
        for number, values in enumerate(sheet.to_python(), 1 + (sheet.start or (0, 0))[0]):
            if any(map(str.strip, row := [_cell_text(value) for value in values])):
                yield number, row


def _require_small_workbook(archive: zipfile.ZipFile) -> None:
    """A sheet is read as a full rectangle, so even one stray cell far away can fill the memory."""
    _require_bytes(sum(member.file_size for member in archive.infolist()))
    for name in archive.namelist():
        if "worksheets/" in name and name.endswith(".xml"):
            rows = columns = 0
            for found in re.finditer(rb'<c r="([A-Z]{1,3})(\d+)"[^>/]*>', archive.read(name)):
                rows = max(rows, int(found[2]))
                columns = max(columns, sum(26**j * (c - 64) for j, c in enumerate(found[1][::-1])))
            require_size(8 * rows, columns)


def _cell_text(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    text = repr(value).removesuffix(".0")
    return text + "0" if re.fullmatch(r"-?\d{1,3}\.\d{3}", text) else text  # never thousands
