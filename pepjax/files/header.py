"""From rows of cells to named columns: past any title, and with row names apart."""

import collections
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from pepjax.data.names import listing, require_distinct
from pepjax.errors import InputError
from pepjax.files.cells import PADDING, is_blank, is_number, is_word
from pepjax.files.limits import require_size
from pepjax.messages import Option

Row = tuple[int, list[str]]
"""Its number in the file, and its cells."""

_LOOK_AHEAD = 200
"""Rows searched for the header: enough that the later half are data, under any likely title."""
_LOOK_AHEAD_CELLS = 4000
"""As many as _LOOK_AHEAD rows of 20 columns. A wider file stops at _FEWEST_ROWS full rows more."""
_FEWEST_ROWS = 4
_ROW_NAMES = "", "Unnamed: 0", "__index_level_0__"


class Misshapen(InputError):
    """The rows do not make a table, which may be because they were split in the wrong way."""


class Header(NamedTuple):
    """Where the names are, and what they are."""

    number: int
    """Its row in the file."""
    names: list[str]
    cautions: tuple[str, ...] = ()


class FileColumns(NamedTuple):
    """Text in Arrow arrays, or pandas Series where the file has types."""

    by_name: dict[str, Any]
    rows: np.ndarray
    """Their numbers in the file."""
    row_names: Any = None
    index_names: tuple[str, ...] = ()
    """The columns that are row names too, and are used only when asked for by name."""
    cautions: tuple[str, ...] = ()
    """Of the guesses that left out a row or changed a cell."""

    def cautioned(self, *cautions: str) -> "FileColumns":
        return self._replace(cautions=(*self.cautions, *cautions))


def rows_named(numbers: list[int]) -> str:
    """As in "row 3", or "row 3 and 12 more"."""
    more = len(numbers) - 1
    return f"row {numbers[0]}" + (f" and {more:,} more" if more else "")


def number_columns(rows: Sequence[Sequence[str]]) -> list[int]:
    """The places of the columns that hold more numbers than words."""
    return [
        place
        for place, cells in enumerate(zip(*rows, strict=False))
        if sum(map(is_number, cells)) > sum(map(is_word, cells))
    ]


def first_rows(rows: Iterable[Row], header_row: int | None = None) -> list[Row]:
    """Enough to find the header by, which is fewer if they are long."""
    start = []
    cells = full = 0
    for row in itertools.dropwhile(lambda row: row[0] < (header_row or 0), rows):
        start.append(row)
        cells += len(row[1])
        full += cells > _LOOK_AHEAD_CELLS and 2 * row[1].count("") <= len(row[1])
        if len(start) == _LOOK_AHEAD or full == _FEWEST_ROWS:
            break
    return start


def find_header(start: list[Row], is_told: bool) -> Header:
    """The header among the first rows. If it `is_told`, it is the first."""
    if len(start) < 2:
        raise InputError("The file has no data: it needs a row of names, and rows below that.")
    place = 0 if is_told else _header_place(start)
    number, cells = start[place]
    body = start[place + 1 :]
    names = [name.strip(PADDING) for name in cells]
    require_size(0, len(names))
    longer = [cells for _, cells in body if len(cells) == len(names) + 1]
    if 2 * len(longer) > len(body) and any(cells[-1].strip() for cells in longer):
        if not _are_row_names([cells[0].strip() for cells in longer]):
            raise ragged(next(row for row in body if row[1] is longer[0]), len(names))
        names.insert(0, "")  # R's write.table gives its row names no heading
    elif not is_told and is_data(names, body[0][1]):
        raise Misshapen(
            f"Row {number} holds numbers, not names. Add a header, or if those are the names, "
            "set `" + Option("header_row", number) + "`."
        )
    if not place:
        return Header(number, names)
    caution = (
        f"The names were read from row {number}, and what stands above was skipped as a title. "
        "Confirm with `" + Option("header_row", number) + "`, or name another row."
    )
    return Header(number, names, (caution,))


def read_columns(rows: Iterator[Row], header_row: int | None) -> FileColumns:
    """The columns of text, row by row: slowly, but for rows of any length."""
    start = first_rows(rows, header_row)
    number, names, cautions = find_header(start, header_row is not None)
    rest = itertools.chain((row for row in start if row[0] > number), rows)
    numbers: list[int] = []
    pieces = []
    while block := list(itertools.islice(rest, 64 + 2**18 // len(names))):
        numbers += [number for number, _ in block]
        require_size(len(numbers), len(names))
        cells = zip(*(fitted(row, names) for row in block), strict=True)
        pieces.append([pa.array(column, pa.string()) for column in cells])
    columns = [pa.chunked_array(parts) for parts in zip(*pieces, strict=True)]
    return named_columns(names, columns, np.array(numbers)).cautioned(*cautions)


def named_columns(names: list[str], columns: list[Any], rows: np.ndarray) -> FileColumns:
    """By their trimmed names, without those that have neither a name nor a value."""
    kept = [
        (place, name.strip(PADDING), column)
        for place, (name, column) in enumerate(zip(names, columns, strict=True), 1)
        if name.strip(PADDING)
        or not isinstance(column, pa.ChunkedArray)
        or not is_blank(column).all()
    ]
    row_names = kept.pop(0)[2] if kept and kept[0][1] in _ROW_NAMES else None
    unnamed = [str(place) for place, name, _ in kept if not name]
    if unnamed:
        places = listing(unnamed, 30, quote=str)
        which = f"Column {places} has" if len(unnamed) == 1 else f"Columns {places} have"
        raise Misshapen(f"{which} no name. Give every column one.")
    require_distinct(
        (name for _, name, _ in kept),
        lambda names: f"The file has more than one column named {names}. Rename or delete one.",
    )
    by_name = {name: column for _, name, column in kept}
    if row_names is None and kept and kept[0][1] == "rownames":
        return FileColumns(by_name, rows, by_name["rownames"], ("rownames",))
    return FileColumns(by_name, rows, row_names)


def fitted(row: Row, names: list[str]) -> list[str]:
    """One cell for each name. Only empty cells may be cut off, and only nameless ones added."""
    cells = row[1]
    width = len(names)
    if len(cells) != width and (any(map(str.strip, cells[width:])) or any(names[len(cells) :])):
        raise ragged(row, width)
    return cells[:width] + [""] * (width - len(cells))


def ragged(row: Row, width: int) -> Misshapen:
    count = f"{len(row[1])} cell{'s' * (len(row[1]) != 1)}"
    return Misshapen(
        f"Row {row[0]} has {count}, but the header has {width}. Correct or delete that row."
    )


def _header_place(rows: list[Row]) -> int:
    """The first row as wide as the data, unless it is a title over a fuller row of names."""
    filled = [[j for j, cell in enumerate(cells) if cell.strip()] for _, cells in rows]
    spans = collections.Counter(each[-1] - each[0] + 1 for each in filled[len(filled) // 2 :])
    width = max(spans, key=lambda span: (spans[span], span))
    has_numbers = [any(map(is_number, cells[:50] + cells[-50:])) for _, cells in rows]
    for place, (_, cells) in enumerate(rows[:-1]):
        is_wide = len(filled[place]) >= max(width - 1, min(width, 2)) or (
            width == 2 and (not cells[0].strip() or rows[place + 1][1][0] == "1")  # row names
        )
        is_title = len(filled[place]) <= len(filled[place + 1]) and (
            len(filled[place]) < len(filled[place + 1])
            or cells[0].startswith("#")
            or re.search(r"[.:]$", cells[-1]) is not None
        )
        if is_wide and not (
            is_title and not has_numbers[place + 1] and _heads_numbers(rows[place + 1 :])
        ):
            return place
        if (
            has_numbers[place + 1]
            and len(filled[place + 1]) >= max(width, 3)
            and len(filled[place]) > 1
        ):
            return place
    return 0


def _heads_numbers(rows: list[Row]) -> bool:
    """Whether the first row has a word above a column of numbers, and so cannot be data."""
    first, *below = (cells for _, cells in rows)
    numbers = number_columns([cells for cells in below if len(cells) >= len(first)])
    return any(is_word(first[place]) for place in numbers if place < len(first))


def _are_row_names(cells: list[str]) -> bool:
    """Distinct, and not measurements: or else the header has merely lost a name."""
    measured = sum(re.fullmatch(r"-[\d.,]+|\d*[.,]\d\d+", cell) is not None for cell in cells)
    return len(set(cells)) == len(cells) and (2 * measured <= len(cells) or _is_scale(cells))


def is_data(names: list[str], below: list[str]) -> bool:
    """Whether there are numbers above all the columns of numbers, and not as in 2019, 2020."""
    if not names[0] and re.fullmatch(r"1|[^\d.+-].*", below[0].strip()):
        return False  # the corner over row names
    if all(is_number(name) for name in names if name):
        return True
    above = []
    for name, cell in zip(names, below, strict=False):
        if name and is_number(cell):
            if not is_number(name):
                return False
            above.append(name)
    are_whole = all(name.strip().isdigit() for name in above)
    return bool(above) and not ((are_whole or len(above) > 5) and _is_scale(above))


def _is_scale(cells: list[str]) -> bool:
    """Whether they are numbers that only rise or only fall, as years or wavelengths do."""
    try:
        steps = np.diff([float(cell.replace(",", ".")) for cell in cells])
    except ValueError:
        return False
    return bool((steps > 0).all() or (steps < 0).all())
