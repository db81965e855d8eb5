"""Which delimiter a text file has, from its first lines."""

import collections
import io
import re
from typing import NamedTuple

from pepjax.errors import InputError, warn
from pepjax.files.cells import is_number
from pepjax.files.comments import uncomment
from pepjax.files.header import Header, find_header, first_rows, fitted
from pepjax.files.lines import BLANKS, in_standard_form, rows_of

_SAMPLE_BYTES, _SAMPLE_LINES, _FEWEST_LINES = 2**16, 400, 4
_QUOTED = re.compile(rb"""(?<![^\s,;|])(?:(?:"[^"]*")+|'[^'\n]*')(?![^\s,;|])""")


class _Split(NamedTuple):
    """The first rows under one delimiter."""

    body: list[list[str]]
    header: Header | None
    """If they make a table of several columns."""


def told_delimiter(word: str) -> str:
    delimiter = {"tab": "\t", "\\t": "\t", "space": BLANKS}.get(word, word)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"--delimiter must be one character, 'tab' or 'space', not {word!r}.")
    return delimiter


def find_delimiter(content: bytes, header_row: int | None) -> str:
    """The sign that splits the rows most evenly, unless blanks make better sense of them."""
    sample = _sample(content, header_row)
    unquoted = _QUOTED.sub(b"x", sample)
    lines = [line for line in unquoted.split(b"\n")[(header_row or 1) - 1 :] if line.strip()]
    plain = [line for line in lines if not line.lstrip().startswith(b"#")]
    lines = [re.sub(rb" # .*", b"", line) for line in plain] if len(plain) > 1 else lines
    scores = {each: _regularity(lines, each.encode()) for each in "\t;|,"}
    sign = max(scores, key=scores.__getitem__)
    if not scores[sign]:
        words = [b" ".join(line.split()) for line in lines]
        return BLANKS if _regularity(words, b" ") > 0.5 else "\t"
    if b" " not in unquoted and not (sign == "\t" and re.search(rb"[\t\n]\t", unquoted)):
        return sign
    by_blanks = _split(sample, BLANKS, header_row)
    if by_blanks.header is None or any(sign in name for name in by_blanks.header.names):
        return sign
    by_sign = _split(sample, sign, header_row)
    if by_sign.header is None:
        return BLANKS
    if list(filter(None, by_sign.header.names)) == list(filter(None, by_blanks.header.names)):
        return BLANKS if _has_empty_column(by_sign.header.names, by_sign.body) else sign
    body = by_sign.body
    header_is_data = by_blanks.header.number < by_sign.header.number and any(
        is_number(word) for name in by_sign.header.names for word in name.split()
    )
    if header_is_data or 2 * sum(any(map(_is_fused, cells)) for cells in body) > len(body):
        return BLANKS
    if len(by_blanks.header.names) == len(by_sign.header.names):
        is_shifted = by_blanks.header.number == by_sign.header.number
        return BLANKS if is_shifted and not _counts_up([cells[0] for cells in body]) else sign
    if any(is_number(word) for cell in body[0] if " " in cell.strip() for word in cell.split()):
        warn(
            [
                f"Read {len(by_sign.header.names)} columns between tabs. If spaces part columns "
                f"too, set --delimiter space, which gives {len(by_blanks.header.names)}."
            ]
        )
    return sign


def _sample(content: bytes, header_row: int | None) -> bytes:
    lines, size, counted, beyond = [], 0, 0, 0
    for number, line in enumerate(io.BytesIO(content), 1):
        lines.append(line)
        if number >= (header_row or 0) and line.strip() and not line.startswith(b"#"):
            size, counted = size + len(line), counted + 1
            beyond += size > _SAMPLE_BYTES
        if (
            counted == _SAMPLE_LINES
            or beyond == _FEWEST_LINES
            or number > 100 * _SAMPLE_LINES + (header_row or 0)
        ):
            break
    return b"".join(lines)


def _regularity(lines: list[bytes], sign: bytes) -> float:
    """The share of lines that split into the commonest number of cells, if that is more than 1."""
    counts = collections.Counter(filter(None, (line.count(sign) for line in lines)))
    if not counts:
        return 0.0
    ((usual, count),) = counts.most_common(1)
    share = (count + (0 < lines[0].count(sign) == usual - 1)) / len(lines)  # as over row names
    # Decimal commas alone split every row but the header.
    has_header = any(
        re.search(rb"[A-Za-z_\x80-\xff]", line[:1000].rpartition(sign)[0]) for line in lines[:50]
    )
    return share if (has_header and share >= 0.25) or share == 1 else 0.0


def _split(sample: bytes, delimiter: str, header_row: int | None) -> _Split:
    sample = uncomment(in_standard_form(sample, delimiter), delimiter, header_row, tell=False)
    try:
        rows = first_rows(rows_of(sample, delimiter), header_row)
        header = find_header(rows, header_row is not None)
        body = [fitted(row, header.names) for row in rows if row[0] > header.number]
    except InputError:
        return _Split([], None)
    filled = {
        j: {bool(cells[j].strip()) for cells in body} for j, n in enumerate(header.names) if not n
    }
    is_named = all(each == {False} or (j == 0 and each == {True}) for j, each in filled.items())
    return _Split(body, header if is_named and len(header.names) > 1 else None)


def _has_empty_column(names: list[str], body: list[list[str]]) -> bool:
    """Whether tabs line the columns up, so that the header has fewer of them than the rows."""
    return any(name and not any(cells[j].strip() for cells in body) for j, name in enumerate(names))


def _is_fused(cell: str) -> bool:
    """Whether a cell between tabs is plainly several: two numbers, or one beside a gap or quote."""
    words = cell.split()
    if len(words) < 2 or re.fullmatch(r"-?[1-9]\d{0,2}( \d{3})+([.,]\d+)?", cell.strip()):
        return False
    numbers = sum(map(is_number, words))
    return numbers > 1 or (numbers == 1 and ("  " in cell.strip() or ' "' in cell))


def _counts_up(cells: list[str]) -> bool:
    return [cell.strip() for cell in cells] == [str(j + 1) for j in range(len(cells))]
