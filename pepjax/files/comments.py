"""Comments in a text file. A # is data where it makes sense as data, as in #N/A or a label."""

import collections
import csv
import io
import itertools
import re
from typing import NamedTuple

from pepjax.errors import warn
from pepjax.files.cells import NEVER_NUMBERS, is_number
from pepjax.files.header import first_rows, is_data
from pepjax.files.lines import BLANKS

_SIGN = re.compile(rb"#(?<![^\n \t]#)")
_SPREADSHEET_ERROR = re.compile(r"#(N/?A|NV|[A-Z/0]+[!?])$", re.IGNORECASE)
_MOST_SIGNS = 100


class _Shape(NamedTuple):
    """What the lines that are not comments show of the table."""

    delimiter: str
    width: int
    starts_with_labels: bool
    lacks_header: bool
    is_all_marked: bool
    """Whether every row starts with #, so that it must be part of the first cell."""
    has_comments: bool
    """Whether some are beyond doubt."""


def uncomment(content: bytes, delimiter: str, header_row: int | None, *, tell: bool) -> bytes:
    """Without comments, but with every line still at its number."""
    if b"#" not in content or (shape := _shape(content, delimiter)) is None:
        return content
    first = re.search(rb"(?m)^[ \t]*[^#\s]", content)
    top = first.start() if first else 0
    pieces, doubtful, done, seen, number, quotes = [], [], 0, 0, 1, 0
    for found in _SIGN.finditer(content):
        if found.start() < seen:
            continue
        begin = content.rfind(b"\n", 0, found.start()) + 1
        end = content.find(b"\n", found.start()) % (len(content) + 1)
        number += content.count(b"\n", seen, begin)
        quotes += content.count(b'"', seen, begin)
        kept = line = content[begin:end]
        if quotes % 2 and _is_inside_cell(content, begin, delimiter):
            pass
        elif not line.lstrip(b" ").startswith(b"#"):
            kept = _before_comment(line, shape, is_header=begin == top)
        elif number == header_row or (
            shape.lacks_header and begin < top and not content[end:top].strip()
        ):
            kept = _as_header(line, shape)
        elif not _is_row(line, shape, is_on_top=begin < top):
            kept, cells = b"", _cells(line, delimiter)
            if begin > top and len(cells) == shape.width and re.match(rb" *#[^ #]", line):
                doubtful += [number] * any(map(is_number, cells))
        quotes, seen = quotes + kept.count(b'"'), end
        if kept != line:
            pieces += [content[done:begin], kept]
            done = end
    if doubtful and tell:
        warn(
            [
                f"Rows that start with # were skipped as comments ({len(doubtful):,}, from row "
                f"{doubtful[0]}). If they are data, put their first cells in quotes."
            ]
        )
    return b"".join([*pieces, content[done:]])


def _shape(content: bytes, delimiter: str) -> _Shape | None:
    for skipped, is_all_marked in (rb"[ \t]*#", False), (rb"[ \t]*#[ #]", True):
        lines = (line for line in io.BytesIO(content) if not re.match(skipped, line))
        cut = (_cells(re.sub(rb'[ \t]#[ \t][^"]*$', b"", line), delimiter) for line in lines)
        rows = [cells for _, cells in first_rows((0, cells) for cells in cut if any(cells))]
        if len(rows) > 1:
            widths = collections.Counter(map(len, rows[len(rows) // 2 :]))
            return _Shape(
                delimiter,
                widths.most_common()[0][0],
                2 * sum(is_number(cells[0]) for cells in rows[1:]) < len(rows) - 1,
                len(rows[0]) == len(rows[1]) and is_data(*rows[:2]),
                is_all_marked,
                re.search(rb'#(?<![^\n]#)\s|#(?<=[\d"] #) \D', content) is not None,
            )
    return None


def _is_row(line: bytes, shape: _Shape, is_on_top: bool) -> bool:
    """Whether a line that starts with # is a row all the same."""
    cells = _cells(line, shape.delimiter)
    if len(cells) != shape.width or re.match(rb" *#[ #]", line):
        return False
    if shape.is_all_marked or _SPREADSHEET_ERROR.match(cells[0].strip()):
        return True
    return shape.starts_with_labels and shape.delimiter != BLANKS and not is_on_top


def _as_header(line: bytes, shape: _Shape) -> bytes:
    """Names in a comment, as numpy.savetxt writes them; or a first column whose name is #."""
    bare, cells = line.lstrip(b" #"), _cells(line, shape.delimiter)
    if cells[0].strip() == "#" and len(cells) == shape.width and shape.delimiter != BLANKS:
        return line
    if len(_cells(bare.lstrip(b"\t"), shape.delimiter)) == shape.width:
        return bare.lstrip(b"\t")
    return b""


def _before_comment(line: bytes, shape: _Shape, is_header: bool) -> bytes:
    """A comment may follow a whole row. In CSV, a bare label may hold a # too."""
    for found in itertools.islice(_SIGN.finditer(line), _MOST_SIGNS):
        head, rest = line[: found.start()].rstrip(b" \t"), line[found.end() :]
        cells, is_spaced = _cells(head, shape.delimiter), rest.startswith(b" ")
        if not head and (is_spaced or len(_cells(line, shape.delimiter)) != shape.width):
            return b""
        is_whole = len(cells) == shape.width or (
            is_header and len(cells) + 1 == shape.width != len(_cells(line, shape.delimiter))
        )
        if not is_whole or head.count(b'"') % 2:
            continue
        is_closed = is_number(cells[-1]) or cells[-1] in NEVER_NUMBERS[1:] or head.endswith(b'"')
        is_remark = is_closed or (is_spaced and shape.has_comments)
        if shape.delimiter == BLANKS or (is_remark and not rest.lstrip()[:1].isdigit()):
            return head
    return line


def _cells(line: bytes, delimiter: str) -> list[str]:
    try:
        text = line.decode().rstrip("\n")
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True)) or [""]
    except csv.Error:
        return [""]


def _is_inside_cell(content: bytes, place: int, delimiter: str) -> bool:
    """After an odd number of quotes: whether the last may open a cell, as an inch mark cannot."""
    last = content.rfind(b'"', 0, place)
    return content[max(last - 1, 0) : last] in (b"", b"\n", b" ", b'"', delimiter.encode())
