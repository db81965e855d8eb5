"""How much a file may hold, once it is unpacked."""

import contextlib
from collections.abc import Iterator

from pepjax.data.recipe import MOST_CELLS, MOST_COLUMNS
from pepjax.errors import InputError

MOST_BYTES = 2**31
"""Arrow counts the text of an array with 32-bit offsets."""
MOST_FILE_CELLS = MOST_CELLS // 4
"""A cell is held as text and as a number before it enters a design, so fewer fit than there."""
MOST_WORKBOOK_CELLS = 2**25
"""A sheet is decoded whole, at tens of bytes a cell: this is about a gigabyte."""

_ADVICE = "Cut it down, or pass arrays to pepjax.select in Python."


@contextlib.contextmanager
def within_memory() -> Iterator[None]:
    """A file within the limits may still be too much for a small machine."""
    try:
        yield
    except MemoryError:
        raise InputError(
            f"The file is past the limit of this process's memory. {_ADVICE}"
        ) from None


def require_bytes(size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"The file, unpacked, is past the limit of {MOST_BYTES / 2**30:g} GiB. {_ADVICE}"
        )


def require_size(rows: int, columns: int) -> None:
    if columns > MOST_COLUMNS or rows * columns > MOST_FILE_CELLS:
        raise InputError(
            f"The table is past the limit of {MOST_COLUMNS:,} columns or {MOST_FILE_CELLS:,} "
            f"cells. {_ADVICE}"
        )


def require_sheet_size(rows: int, columns: int, other_cells: int = 0) -> None:
    if rows * columns + other_cells > MOST_WORKBOOK_CELLS:
        raise InputError(
            f"A sheet spans {rows:,} rows and {columns:,} columns, past the limit of "
            f"{MOST_WORKBOOK_CELLS:,} cells in a workbook. Clear any stray cells far from the "
            "table, or save it as CSV."
        )
