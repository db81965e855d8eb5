"""Delimited text as columns: by Arrow if its rows are even, and else one row at a time."""

import contextlib
import re
import warnings
from collections.abc import Collection, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.csv

from pepjax.errors import InputError, warn
from pepjax.files.cells import is_blank
from pepjax.files.dialect import SIGNS, find_delimiter, told_delimiter
from pepjax.files.header import (
    FileColumns,
    Misshapen,
    find_header,
    first_rows,
    named_columns,
    read_columns,
    rows_named,
)
from pepjax.files.limits import require_size
from pepjax.files.lines import BLANKS, double_quotes, rows_of, single_blanks
from pepjax.files.regular import is_regular, standard_text
from pepjax.messages import Option

_BLOCK_BYTES = 2**22
"""What one of Arrow's threads parses at a time: enough to outweigh the cost of a block."""
_BYTES_A_COLUMN = 2**15
"""Arrow makes an array of each column in each block, so wide files need large blocks."""
_DELIMITER_WORDS = {"\t": "tab", BLANKS: "space", ",": ",", ";": ";", "|": "|", ":": ":"}
_MOST_TRIED_BYTES = 2**20
"""Other options are tried on this much first, so that a refusal of a large file is quick."""
_MOST_TITLE_ROWS = 30
"""A title is seldom longer than half a page, and each row tried costs one reading."""


def read_delimited(
    content: bytes, told: str | None, header_row: int | None, labels: Collection[str]
) -> tuple[FileColumns, str]:
    """The columns of UTF-8 text, and its delimiter. Those named in `labels` may hold any word."""
    declared = re.match(rb'"?sep=(.)"?\n', content, re.IGNORECASE)
    if declared:
        content = content[declared.end() - 1 :]
        told = told or declared[1].decode()
    unescaped = double_quotes(content)
    if unescaped != content and not any(is_regular(content, sign) for sign in SIGNS):
        content = unescaped
    delimiter = find_delimiter(content, header_row) if told is None else told_delimiter(told)
    try:
        columns = _columns(content, delimiter, header_row, labels)
    except Misshapen as fault:
        spaced = _with_empty_cells(content, header_row) if delimiter == BLANKS else None
        if spaced:
            return spaced, delimiter
        if delimiter == "\t" and told is None and _is_spaced_further_down(content, header_row):
            with contextlib.suppress(InputError):
                return _columns(content, BLANKS, header_row, labels), BLANKS
        mend = None if fault.options else next(_mends(content, delimiter, header_row), None)
        if mend:
            raise InputError(
                f"{fault} Or set `" + mend + "`, with which the rows make a table."
            ) from None
        raise
    if len(columns.by_name) == 1:
        mend = next(_mends(content, delimiter, header_row), None)
        if mend and mend.name == "delimiter":
            warn(["The file was read as a single column. With `" + mend + "` it has several."])
    return columns, delimiter


def _columns(
    content: bytes, delimiter: str, header_row: int | None, labels: Collection[str] = ()
) -> FileColumns:
    content, cautions = standard_text(content, delimiter, header_row, labels)
    columns = even_columns(content, delimiter, header_row) or read_columns(
        rows_of(content, delimiter), header_row
    )
    if empty := _empty_rows(content, delimiter, columns.rows):
        cautions += (f"Every cell is empty in {rows_named(empty)}. Such rows were skipped.",)
    return columns.cautioned(*cautions)


def _empty_rows(content: bytes, delimiter: str, kept: np.ndarray) -> list[int]:
    """The numbers of the rows of empty cells. A line with nothing on it is no row."""
    sign = delimiter.encode()
    has_holes = kept[-1] - kept[0] >= len(kept) or kept[0] > 2
    if not (has_holes or content[-100:].rstrip(b'\n"').endswith((sign, b"\n"))):
        return []
    places = [
        each.end() for each in re.finditer(rb'\n(?:""|%s)+(?=\n|\Z)' % re.escape(sign), content)
    ]
    return (1 + np.searchsorted(_line_ends(content), places)).tolist() if places else []


def even_columns(content: bytes, delimiter: str, header_row: int | None) -> FileColumns | None:
    """What `read_columns` would give, if each row is one line with a cell for each name."""
    start = first_rows(rows_of(content, delimiter), header_row)
    number, names, cautions = find_header(start, header_row is not None)
    has_quotes = b'"' in content
    if not delimiter.isascii() or (
        has_quotes and delimiter != BLANKS and _has_padded_quotes(content, delimiter)
    ):
        return None
    first = next(row[0] for row in start if row[0] > number)
    ends = _line_ends(content)
    rows = first + np.flatnonzero(np.diff(ends[first - 2 :]) > 1)
    require_size(len(rows), len(names))
    keys = list(map(str, range(len(names))))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(content)[int(ends[first - 2]) + 1 :]),
            pyarrow.csv.ReadOptions(
                column_names=keys,
                block_size=min(max(_BLOCK_BYTES, _BYTES_A_COLUMN * len(keys)), 2**30),
            ),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=has_quotes),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(keys, pa.string()), check_utf8=False
            ),
        )
    except pa.ArrowException:
        return None
    if len(table) != len(rows):
        return None
    is_empty = np.ones(len(rows), bool)
    for column in table.itercolumns():
        is_empty = is_empty & is_blank(column)
        if not is_empty.any():
            break
    else:
        table = table.filter(~is_empty)
        rows = rows[~is_empty]
    return named_columns(names, table.columns, rows).cautioned(*cautions)


def _line_ends(content: bytes) -> np.ndarray:
    codes = np.frombuffer(content, np.uint8)
    step = 2**20
    parts = [at + np.flatnonzero(codes[at : at + step] == 10) for at in range(0, len(codes), step)]
    return np.concatenate([*parts, [len(codes)]])


def _has_padded_quotes(content: bytes, delimiter: str) -> bool:
    """Arrow would take a quote after a space for part of the cell."""
    return b' "' in content and bool(
        re.search(rb'[\n%s] +"' % re.escape(delimiter.encode()), content)
    )


def _with_empty_cells(content: bytes, header_row: int | None) -> FileColumns | None:
    """With exactly one space between cells, two in a row mean a missing value, as pandas writes."""
    with contextlib.suppress(InputError):
        widths = {len(cells) for _, cells in rows_of(content, BLANKS, padded=False)}
        if len(widths) == 1 and b"\t" not in content:
            return read_columns(rows_of(content, BLANKS, padded=False), header_row)
    return None


def _is_spaced_further_down(content: bytes, header_row: int | None) -> bool:
    """Whether blanks give the same names as tabs did, so that only some gaps are spaces."""
    with contextlib.suppress(InputError):
        headers = [
            find_header(first_rows(rows_of(text, sign), header_row), header_row is not None)
            for text, sign in ((content, "\t"), (single_blanks(content, BLANKS), BLANKS))
        ]
        return headers[0] == headers[1]
    return False


def _mends(content: bytes, delimiter: str, header_row: int | None) -> Iterator[Option]:
    """The options that have been tried, and that make a table of several columns."""
    tries = [
        (Option("delimiter", word), sign, header_row) for sign, word in _DELIMITER_WORDS.items()
    ]
    start = content[:_MOST_TRIED_BYTES].rpartition(b"\n")[0] or content
    with contextlib.suppress(InputError):
        lines = start.split(b"\n", _MOST_TITLE_ROWS)[:-1]
        tries += [
            (Option("header_row", number), delimiter, number)
            for number, line in enumerate(lines, 1)
            if line.strip()
        ]
    for mend, sign, row in tries:
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
            if sign.encode() in start and _has_names(_columns(start, sign, row), sign, delimiter):
                _columns(content, sign, row)
                yield mend


def _has_names(columns: FileColumns, sign: str, delimiter: str) -> bool:
    """Not numbers, and not cells that another delimiter would have parted."""
    names = list(columns.by_name)
    is_fused = sign != delimiter != BLANKS and any(delimiter in name for name in names)
    is_most = 2 * len(columns.rows) >= columns.rows[0]  # a header far down would lose the data
    has_numbers = any(re.match(r"[-+.]?\d", name) for name in names)
    return len(names) > 1 and is_most and not (is_fused or has_numbers)
