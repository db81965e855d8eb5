"""Comments in a text file. A # is data where it makes sense as data, as in #N/A or a label."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Collection
from typing import NamedTuple

from pepjax.files.cells import NEVER_NUMBERS, is_number, is_word
from pepjax.files.header import first_rows, is_data, number_columns, rows_named
from pepjax.files.lines import BLANKS, Mended, rows_of

_SIGN = re.compile(rb"#(?<![^\n \t]#)")
_REMARK = re.compile(rb"[ \t]#[ \t]")
_SPREADSHEET_ERROR = re.compile(r"#(N/?A|NV|[A-Z/0]+[!?])$", re.IGNORECASE)
_SAVETXT = re.compile(rb"# .*\n(-?\d\.\d{18}e[-+]\d+[,;|\t]?)+\n")
"""numpy.savetxt puts the names in a comment, and nothing else writes numbers to 19 digits."""
_SAMPLE_ROWS = 200
"""As many as are searched for the header."""
_MOST_SIGNS = 100
"""In one line, so that a line of nothing else takes no time."""


class _Shape(NamedTuple):
    """What the lines that are not comments show of the table."""

    delimiter: str
    width: int
    numbers: list[int]
    """The places of the columns of numbers."""
    lacks_header: bool
    is_all_marked: bool
    """Whether every row starts with #, so that it must be part of the first cell."""
    has_comments: bool
    """Whether some are beyond doubt."""


def needs_comments(content: bytes, delimiter: str, labels: Collection[str]) -> bool:
    """Whether a regular table fails as it stands, since comments put words among its numbers.

    The columns named in `labels` may hold any word. Between blanks, a comment's words may be as
    many as the columns by chance, so there a # that stands alone is enough.
    """
    if _SAVETXT.match(content) or (delimiter == BLANKS and re.search(rb"(?m)^#+ ", content)):
        return True
    try:
        header, *body = (cells for _, cells in rows_of(content, delimiter))
    except ValueError:  # no rows, or none that can be read
        return False
    marked: list[list[str]] = []
    plain: list[list[str]] = []
    for cells in body:
        starts_marked = cells[0].startswith("#") and not _SPREADSHEET_ERROR.match(cells[0])
        is_marked = starts_marked or " # " in delimiter.join(cells)
        (marked if is_marked else plain).append(cells)
    if header[0].startswith("#") and plain and body[0] is plain[0]:  # these may be the names
        marked.append(plain.pop(0))
    sample = plain[:_SAMPLE_ROWS]
    names = [""] * (len(body[0]) - len(header)) + header if body else []
    numbers = [
        place
        for place in number_columns(sample)
        if names[place].strip() not in labels and not any(is_word(row[place]) for row in sample)
    ]
    misfits = [sum(_has_words(cells, [place]) for cells in marked) for place in numbers]
    return any(0 < count <= len(body) / 2 for count in misfits)  # more would be labels


def _line_at(content: bytes, place: int) -> tuple[int, int]:
    end = content.find(b"\n", place)
    return content.rfind(b"\n", 0, place) + 1, len(content) if end < 0 else end


def _has_words(cells: list[str], places: list[int]) -> bool:
    return any(is_word(cells[j]) and not _SPREADSHEET_ERROR.match(cells[j]) for j in places)


def uncomment(content: bytes, delimiter: str, header_row: int | None) -> Mended:
    """Without comments, but with every line still at its number.

    The cautions leave out only the comments above the header that could not be rows.
    """
    shape = _shape(content, delimiter) if b"#" in content else None
    if shape is None:
        return Mended(content)
    first = re.search(rb"(?m)^[ \t]*[^#\s]", content)
    top = first.start() if first else 0
    pieces = []
    skipped: list[int] = []
    shortened: list[int] = []
    copied = seen = quotes = 0
    number = 1
    for found in _SIGN.finditer(content):
        if found.start() < seen:
            continue
        begin, end = _line_at(content, found.start())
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
            kept = b""
        quotes += kept.count(b'"')
        seen = end
        if kept != line:
            pieces += [content[copied:begin], kept]
            copied = end
            could_be_row = delimiter != BLANKS and len(_cells(line, delimiter)) == shape.width
            if (begin >= top or could_be_row) and number >= (header_row or 0):
                (shortened if kept else skipped).append(number)
    cautions = [
        f"In {rows_named(rows)}, # was taken for the start of a comment, and {result}. If it is "
        "data, put its cell in double quotes."
        for rows, result in ((skipped, "the row was skipped"), (shortened, "a cell may be cut"))
        if rows
    ]
    return Mended(b"".join([*pieces, content[copied:]]), tuple(cautions))


def _before_remark(line: bytes) -> bytes:
    """Up to a # between blanks, if no quote follows it."""
    remark = _REMARK.search(line, line.rfind(b'"') + 1)
    return line[: remark.start()] if remark else line


def _shape(content: bytes, delimiter: str) -> _Shape | None:
    for skipped, is_all_marked in (rb"[ \t]*#", False), (rb"[ \t]*#[ #]", True):
        lines = (line for line in io.BytesIO(content) if not re.match(skipped, line))
        cut = (_cells(_before_remark(line), delimiter) for line in lines)
        rows = [cells for _, cells in first_rows((0, cells) for cells in cut if any(cells))]
        if len(rows) > 1:
            widths = collections.Counter(map(len, rows[len(rows) // 2 :]))
            width = max(widths, key=lambda each: (widths[each], each == len(rows[0])))
            marked = re.finditer(rb"#(?<![^\n]#).*", content)
            return _Shape(
                delimiter,
                width,
                number_columns([cells for cells in rows[1:] if len(cells) == width]),
                len(rows[0]) == len(rows[1]) and is_data(*rows[:2]),
                is_all_marked,
                any(len(_cells(found[0], delimiter)) != width for found in marked),
            )
    return None


def _is_row(line: bytes, shape: _Shape, is_on_top: bool) -> bool:
    """Whether a line that starts with # is a row all the same."""
    cells = _cells(line, shape.delimiter)
    if len(cells) != shape.width:
        return False
    is_spaced = re.match(rb" *#[ #]", line) is not None
    if _SPREADSHEET_ERROR.match(cells[0].strip()) or (shape.is_all_marked and not is_spaced):
        return True
    if shape.delimiter == BLANKS or is_on_top or _has_words(cells, shape.numbers):
        return False
    return bool(shape.numbers) or not is_spaced


def _as_header(line: bytes, shape: _Shape) -> bytes:
    """Names in a comment, as numpy.savetxt writes them; or a first column whose name is #."""
    cells = _cells(line, shape.delimiter)
    if cells[0].strip() == "#" and len(cells) == shape.width and shape.delimiter != BLANKS:
        return line
    bare = line.lstrip(b" #").lstrip(b"\t")
    return bare if len(_cells(bare, shape.delimiter)) == shape.width else b""


def _before_comment(line: bytes, shape: _Shape, is_header: bool) -> bytes:
    """A comment may follow a whole row. In CSV, a bare label may hold a # too."""
    width = len(_cells(line, shape.delimiter))
    for found in itertools.islice(_SIGN.finditer(line), _MOST_SIGNS):
        head = line[: found.start()].rstrip(b" \t")
        rest = line[found.end() :]
        is_spaced = rest.startswith(b" ")
        if not head and (is_spaced or width != shape.width):
            return b""
        cells = _cells(head, shape.delimiter)
        is_whole = len(cells) == shape.width or (
            is_header and len(cells) + 1 == shape.width != width
        )
        if not is_whole or head.count(b'"') % 2:
            continue
        ends_number = shape.width - 1 in shape.numbers and (
            is_number(cells[-1]) or cells[-1] in NEVER_NUMBERS[1:]
        )
        is_remark = ends_number or head.endswith(b'"') or (is_spaced and shape.has_comments)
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
