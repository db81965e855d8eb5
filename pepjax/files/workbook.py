"""The sheet of data in an Excel or OpenDocument workbook."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any
from xml.parsers import expat

from pepjax.data.names import listing
from pepjax.errors import InputError, warn
from pepjax.files.cells import is_number
from pepjax.files.header import Row, first_rows
from pepjax.files.limits import require_sheet_size
from pepjax.files.workbook_size import require_small
from pepjax.messages import Option

_DAMAGE = zipfile.BadZipFile, zlib.error, expat.ExpatError, OSError, EOFError, ValueError


def workbook_rows(content: bytes, wanted: str | None) -> Iterator[Row]:
    """Those of the sheet that is wanted, or of the only one that holds a table of numbers."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if content.startswith(b"PK"):
            require_small(zipfile.ZipFile(io.BytesIO(content)))
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if wanted is not None and wanted not in book.sheet_names:
            raise InputError(f"There is no sheet {wanted!r}, only {listing(book.sheet_names, 30)}.")
        if wanted is None and len(book.sheet_names) > 1:
            wanted = _choose(book)
        sheet = book.get_sheet_by_name(wanted) if wanted else book.get_sheet_by_index(0)
    except InputError:
        raise
    except (CalamineError, *_DAMAGE) as fault:
        raise InputError(f"The file is not a workbook, or is damaged: {fault}") from None
    require_sheet_size(sheet.height, sheet.width)
    return _rows(sheet) if sheet.height > 1 else iter(())


def _choose(book: Any) -> str | None:
    """Among the sheets in use. They are decoded one at a time, since each may be large."""
    holds_data = {}
    for name in book.sheet_names:
        sheet = book.get_sheet_by_name(name)
        if sheet.height > 1:
            holds_data[name] = _holds_data(sheet)
        del sheet
    if len(holds_data) < 2:
        return next(iter(holds_data), None)
    names = listing(holds_data, 30)
    tables = [name for name in holds_data if holds_data[name]]
    if len(tables) != 1:
        raise InputError(
            f"The workbook has the sheets {names}. Choose one with " + Option("sheet", ...) + "."
        )
    warn(
        [
            f"Read the sheet {tables[0]!r}, of {names}. Choose another with "
            + Option("sheet", ...)
            + "."
        ]
    )
    return tables[0]


def _rows(sheet: Any, most: int | None = None) -> Iterator[Row]:
    for number, values in enumerate(sheet.to_python(nrows=most), 1 + (sheet.start or (0, 0))[0]):
        row = [_cell_text(value) for value in values]
        if any(map(str.strip, row)):
            yield number, row


def _holds_data(sheet: Any) -> bool:
    """Whether some column is mostly numbers that do more than count the rows, as notes' may."""
    rows = [cells for _, cells in first_rows(_rows(sheet, 1000))]
    for column in zip(*rows, strict=True) if sheet.width > 1 else ():
        numbers = list(filter(is_number, column))
        counts_up = numbers == [str(j + 1) for j in range(len(numbers))]
        if len(numbers) >= max(2, len(rows) / 2) and not counts_up:
            return True
    return False


def _cell_text(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    text = repr(value).removesuffix(".0")
    return text + "0" if re.fullmatch(r"-?\d{1,3}\.\d{3}", text) else text  # never thousands
