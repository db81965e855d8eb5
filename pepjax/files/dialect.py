"""Which delimiter a text file has, from its first lines."""

import collections
import contextlib
import io
import re
from typing import NamedTuple

from pepjax.data.names import listing
from pepjax.errors import InputError, warn
from pepjax.files.cells import is_number
from pepjax.files.header import Header, find_header, first_rows, fitted
from pepjax.files.lines import BLANKS, rows_of, single_blanks
from pepjax.files.regular import is_regular, standard_text
from pepjax.messages import Option

SIGNS = "\t;|,"
"""The delimiters that need no flag, beside blanks. The rarest inside a cell comes first."""
_SAMPLE_BYTES = 2**16
_SAMPLE_LINES = 400
"""Every delimiter is tried on these, or on _SAMPLE_BYTES: twice the rows searched for a header."""
_FEWEST_LINES = 4
"""However long they are: a header, and enough rows to tell whether they agree."""
_QUOTED = re.compile(rb"""(?<![^\s,;|])(?:(?:"[^"]*")+|'[^'\n]*')(?![^\s,;|])""")


class _Split(NamedTuple):
    """The first rows under one delimiter."""

    body: list[list[str]]
    header: Header | None
    """If they make a table of several columns."""


def told_delimiter(word: str) -> str:
    delimiter = {"tab": "\t", "\\t": "\t", "space": BLANKS}.get(word, word)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(
            Option("delimiter") + f" must be one character, 'tab' or 'space', not {word!r}."
        )
    return delimiter


def find_delimiter(content: bytes, header_row: int | None) -> str:
    """The sign that makes a regular table, or else that splits the rows most evenly.

    Blanks are taken if they make better sense of the rows than a tab, or than an uneven split.
    """
    sample = _sample(content, header_row)
    regular = _regular_sign(sample)
    if regular not in (None, "\t"):
        return regular
    unquoted = _QUOTED.sub(b"x", sample)
    lines = [line for line in unquoted.split(b"\n")[(header_row or 1) - 1 :] if line.strip()]
    plain = [line for line in lines if not line.lstrip().startswith(b"#")]
    lines = [re.sub(rb" # .*", b"", line) for line in plain] if len(plain) > 1 else lines
    scores = {each: _regularity(lines, each.encode()) for each in SIGNS}
    sign = regular or max(scores, key=scores.__getitem__)
    if not (regular or scores[sign]):
        return BLANKS if _has_several_columns(lines, _split(sample, BLANKS, header_row)) else "\t"
    if b" " not in unquoted and not (sign == "\t" and re.search(rb"[\t\n]\t", unquoted)):
        return sign
    if regular and standard_text(sample, BLANKS, header_row).content != single_blanks(
        sample, BLANKS
    ):
        return regular  # blanks would need a guess, and tabs do not
    by_blanks = _split(sample, BLANKS, header_row)
    if by_blanks.header is None or any(sign in name for name in by_blanks.header.names):
        return sign
    by_sign = _split(sample, sign, header_row)
    if by_sign.header is None:
        return BLANKS
    choice, is_doubtful = _decide(sign, by_sign.header, by_sign.body, by_blanks.header)
    if is_doubtful and sign == "\t":
        kinds = {
            sign: ("tabs", "tab", by_sign.header),
            BLANKS: ("any blanks", "space", by_blanks.header),
        }
        taken, _, header = kinds.pop(choice)
        _, word, other = kinds.popitem()[1]
        warn(
            [
                f"Read the columns {listing(filter(None, header.names))}, between {taken}. With `"
                + Option("delimiter", word)
                + f"` the file splits otherwise, into {listing(filter(None, other.names))}."
            ]
        )
    return choice


def _regular_sign(sample: bytes) -> str | None:
    """Of the signs that make a regular table of several columns, the one that finds most numbers.

    None is taken if the text is regular between blanks too, with more numbers.
    """
    counts = {}
    for sign in filter(lambda sign: sign.encode() in sample, ["\t", ";", ",", "|", BLANKS]):
        if is_regular(sample, sign):
            with contextlib.suppress(InputError):
                body = [cells for _, cells in first_rows(rows_of(sample, sign))[1:]]
                if body and len(body[0]) > 1:
                    counts[sign] = sum(is_number(cell) for cells in body for cell in cells)
    best = max(counts, key=counts.__getitem__, default=None)
    return None if best == BLANKS else best


def _has_several_columns(lines: list[bytes], by_blanks: _Split) -> bool:
    """Whether blanks part columns, and not the words of a single one."""
    rows = [line.decode(errors="replace").split() for line in lines]
    if len(rows) < 2 or (len(rows[0]) == 1 and all(is_number(" ".join(row)) for row in rows[1:])):
        return False
    if by_blanks.header is None:  # then the rows' fault is to be reported
        is_even = len(set(map(len, rows))) == 1 and len(rows[0]) > 1
        return is_even or 2 * sum(sum(map(is_number, row)) > 1 for row in rows) >= len(rows)
    if len(list(filter(None, by_blanks.header.names))) == 1:  # over row names, if they are quoted
        return all(row[0] in ("x", str(j)) for j, row in enumerate(rows[1:], 1))
    return len(set(map(len, rows))) == 1 or any(
        map(is_number, by_blanks.body[-1] + by_blanks.body[0])
    )


def _decide(
    sign: str, header: Header, body: list[list[str]], by_blanks: Header
) -> tuple[str, bool]:
    """The better of two readings that both make a table, and whether the other may be right."""
    firsts = [cells[0].strip() for cells in body]
    counts_up = firsts == [str(j + 1) for j in range(len(body))]
    if list(filter(None, header.names)) == list(filter(None, by_blanks.names)):
        if not _has_empty_column(header.names, body):
            return sign, False
        # Either tabs line the columns up, or there are row names and a column without values.
        return sign if counts_up else BLANKS, not any("." in cell for cell in firsts)
    header_is_data = by_blanks.number < header.number and (
        any(is_number(word) for name in header.names for word in name.split())
        or not any(map(is_number, body[0]))
    )
    if header_is_data or 2 * sum(any(map(_is_fused, cells)) for cells in body) > len(body):
        return BLANKS, False
    if len(by_blanks.names) == len(header.names):
        is_shifted = by_blanks.number == header.number  # the names may stand over row names
        return BLANKS if is_shifted and not counts_up else sign, is_shifted and not is_number(
            firsts[0]
        )
    return sign, any(is_number(w) for cell in body[0] if not is_number(cell) for w in cell.split())


def _sample(content: bytes, header_row: int | None) -> bytes:
    """The first lines. They end outside quotes, unless a quote seems to be left open."""
    lines = []
    size = counted = beyond = quotes = 0
    for number, line in enumerate(io.BytesIO(content), 1):
        lines.append(line)
        quotes += line.count(b'"')
        if number >= (header_row or 0) and line.strip() and not line.startswith(b"#"):
            size += len(line)
            counted += 1
            beyond += size > _SAMPLE_BYTES
        is_enough = counted >= _SAMPLE_LINES or beyond >= _FEWEST_LINES
        if (is_enough and quotes % 2 == 0) or beyond > _SAMPLE_LINES:
            break
        if number > 100 * _SAMPLE_LINES + (header_row or 0):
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
    sample = standard_text(sample, delimiter, header_row).content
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
