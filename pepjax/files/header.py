"""From rows of cells to named columns: past any title, and without row names."""

import collections
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pepjax.data.names import require_distinct
from pepjax.data.recipe import MOST_CELLS, MOST_COLUMNS
from pepjax.errors import InputError
from pepjax.files.cells import number_pattern
from pepjax.files.text import Row

_LOOK_AHEAD = 200
_NUMBER = re.compile(f"{number_pattern('.')}|{number_pattern(',')}")
_ROW_NAMES = "", "Unnamed: 0", "__index_level_0__"
_PADDING = " \t\r\n\u00a0\u200b\ufeff"


def read_columns(rows: Iterator[Row], header_row: int | None) -> tuple[dict[str, Any], np.ndarray]:
    """The columns of text by name, and their rows' numbers in the file."""
    if header_row is not None:
        rows = itertools.dropwhile(lambda row: row[0] < header_row, rows)
    start = list(itertools.islice(rows, _LOOK_AHEAD))
    if len(start) < 2:
        raise InputError("The file has no data: it needs a row of names, and rows below that.")
    place = _header_place(start) if header_row is None else 0
    (number, names), body = start[place], start[place + 1 :]
    names = [name.strip(_PADDING) for name in names]
    require_size(0, len(names))
    if header_row is None and all(_NUMBER.match(name) for name in names if name):
        raise InputError(
            f"Row {number} holds numbers, not names. Add a header, or set --header-row."
        )
    if (
        body
        and all(len(cells) == len(names) + 1 for _, cells in body)
        and any(c[-1] for _, c in body)
    ):
        if len({cells[0] for _, cells in body}) < len(body):
            raise _ragged(body[0], len(names))
        names.insert(0, "")  # R's write.table gives its row names no heading

    numbers, pieces = [], []
    rest = itertools.chain(body, rows)
    while block := list(itertools.islice(rest, 1 + 2**18 // len(names))):
        numbers += [number for number, _ in block]
        require_size(len(numbers), len(names))
        cells = zip(*(_fitted(row, names) for row in block), strict=True)
        pieces.append([pc.utf8_trim(pa.array(column, pa.string()), _PADDING) for column in cells])
    if not pieces:
        raise InputError(f"The file has no data below its header, in row {number}.")
    columns = [pa.chunked_array(parts) for parts in zip(*pieces, strict=True)]
    kept = [
        (n, c)
        for n, c in zip(names, columns, strict=True)
        if n or pc.any(pc.not_equal(c, "")).as_py()
    ]
    return named_columns(kept), np.array(numbers)


def named_columns(columns: list[tuple[str, Any]]) -> dict[str, Any]:
    """The columns by their trimmed names, without a first one of row names."""
    names = [name.strip(_PADDING) for name, _ in columns]
    first = int(bool(names) and names[0] in _ROW_NAMES)
    if "" in names[first:]:
        raise InputError(
            f"Column {names.index('', first) + 1} has no name. Name it, or set --header-row."
        )
    require_distinct(names, "The file has more than one column named {}. Rename or drop one.")
    return dict(zip(names[first:], (column for _, column in columns[first:]), strict=True))


def require_size(rows: int, columns: int) -> None:
    if columns > MOST_COLUMNS or rows * columns > MOST_CELLS // 4:
        raise InputError(
            f"The table is past the limit of {MOST_COLUMNS:,} columns or {MOST_CELLS // 4:,} "
            "cells. Cut it down, or pass arrays to pepjax.select in Python."
        )


def _header_place(rows: list[Row]) -> int:
    """The first row as wide as the data, unless it is a title over a fuller row of names."""
    filled = [[j for j, cell in enumerate(cells) if cell.strip()] for _, cells in rows]
    spans = collections.Counter(each[-1] - each[0] + 1 for each in filled[len(filled) // 2 :])
    width = max(spans, key=lambda span: (spans[span], span))
    has_numbers = [any(_NUMBER.match(cell.strip()) for cell in cells) for _, cells in rows]
    for place, (_, cells) in enumerate(rows[:-1]):
        is_wide = len(filled[place]) >= max(width - 1, min(width, 2)) or (
            width == 2 and not cells[0].strip()
        )
        is_title = len(filled[place]) < len(filled[place + 1]) or cells[0].startswith("#")
        if is_wide and not (
            is_title and not has_numbers[place + 1] and any(has_numbers[place + 2 :])
        ):
            return place
        if (
            has_numbers[place + 1]
            and len(filled[place + 1]) >= max(width, 3)
            and len(filled[place]) > 1
        ):
            return place
    return 0


def _fitted(row: Row, names: list[str]) -> list[str]:
    cells, width = row[1], len(names)
    if len(cells) != width and (any(map(str.strip, cells[width:])) or any(names[len(cells) :])):
        raise _ragged(row, width)
    return cells[:width] + [""] * (width - len(cells))


def _ragged(row: Row, width: int) -> InputError:
    return InputError(
        f"Row {row[0]} has {len(row[1])} cells, but the header has {width}. Correct or delete that "
        "row, or set --delimiter or --header-row."
    )
