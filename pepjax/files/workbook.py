"""The sheet of data in an Excel or OpenDocument workbook."""

import io
import itertools
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

from pepjax.data.names import listing
from pepjax.errors import InputError, warn
from pepjax.files.cells import is_number
from pepjax.files.header import Row, first_rows
from pepjax.files.limits import require_bytes, require_sheet_size


def workbook_rows(content: bytes, wanted: str | None) -> Iterator[Row]:
    """Those of the sheet that is wanted, or of the only one that holds a table of numbers."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if content.startswith(b"PK"):
            _require_small(zipfile.ZipFile(io.BytesIO(content)))
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if wanted is not None and wanted not in book.sheet_names:
            raise InputError(f"There is no sheet {wanted!r}, only {listing(book.sheet_names, 30)}.")
        sheets = map(book.get_sheet_by_name, book.sheet_names if wanted is None else [wanted])
        used = [sheet for sheet in sheets if sheet.height > 1]
    except (CalamineError, zipfile.BadZipFile, zlib.error, OSError, EOFError) as fault:
        raise InputError(f"The file is not a workbook, or is damaged: {fault}") from None
    for sheet in used:
        require_sheet_size(sheet.height, sheet.width)
    if len(used) > 1:
        names = listing((sheet.name for sheet in used), 30)
        if len(used := [sheet for sheet in used if _holds_data(sheet)]) != 1:
            raise InputError(f"The workbook has the sheets {names}. Choose one with --sheet.")
        warn([f"Read the sheet {used[0].name!r}, of {names}. Choose another with --sheet."])
    return itertools.chain.from_iterable(map(_rows, used))


def _rows(sheet: Any, most: int | None = None) -> Iterator[Row]:
    for number, values in enumerate(sheet.to_python(nrows=most), 1 + (sheet.start or (0, 0))[0]):
        if any(map(str.strip, row := [_cell_text(value) for value in values])):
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


def _require_small(archive: zipfile.ZipFile) -> None:
    """A sheet is read as a full rectangle, so even one stray cell far away can fill the memory."""
    for name in archive.namelist():
        if "worksheets/" in name and name.endswith(".xml"):
            rows = columns = size = 0
            with archive.open(name) as member:
                tail = b""
                while piece := member.read(2**22):
                    require_bytes(size := size + len(piece))
                    cells = re.findall(rb'<c r="([A-Z]{1,3})(\d+)"[^>/]*>', tail + piece)
                    rows = max([rows, *map(int, {row for _, row in cells})])
                    columns = max([columns, *map(_column_number, {name for name, _ in cells})])
                    require_sheet_size(rows, columns)
                    tail = piece[-200:]
    require_bytes(sum(member.file_size for member in archive.infolist()))


def _column_number(letters: bytes) -> int:
    return sum(26**j * (letter - 64) for j, letter in enumerate(letters[::-1]))


def _cell_text(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    text = repr(value).removesuffix(".0")
    return text + "0" if re.fullmatch(r"-?\d{1,3}\.\d{3}", text) else text  # never thousands
