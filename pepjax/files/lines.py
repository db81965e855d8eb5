"""Lines of text: their cells, their quotes, and the blanks that line them up."""

import csv
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pepjax.files.header import Misshapen, Row

BLANKS = " "
"""As a delimiter: any run of spaces and tabs, which `single_blanks` makes one space."""

_WORD = re.compile(rb"""(?:"[^"]*")+(?!\S)|'[^']*'(?!\S)|\S+""")
_QUOTED = re.compile(rb'(?<![^\s,;|])(?:"((?:[^"]|(?<=\\)")*)"|(?:"[^"]*")++)(?![^\s,;|])')
"""A cell in quotes. The group is its text, unless it writes a quote inside as two."""
_SAMPLE_BYTES = 2**18
"""A file that quotes its cells does so from the start, so the rest need not be searched."""


class Mended(NamedTuple):
    """Text that was mended to make a table, and what the user must know of that."""

    content: bytes
    cautions: tuple[str, ...] = ()


def rows_of(content: bytes, delimiter: str, *, padded: bool = True) -> Iterator[Row]:
    """The rows that are not blank. If cells are `padded`, spaces may precede a quote."""
    record: list[str] = []

    def lines() -> Iterator[str]:
        for line in io.BytesIO(content):
            record.append(line.decode())
            yield record[-1]

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=padded)
    number = 1
    try:
        for cells in reader:
            if len(record) > 1:  # a stray quote would swallow rows, so these must be well formed
                list(csv.reader(record, delimiter=delimiter, skipinitialspace=padded, strict=True))
            if any(map(str.strip, cells)):
                yield number, cells
            number += len(record)
            record.clear()
    except csv.Error as fault:
        raise Misshapen(f"Cannot read row {number}: {fault}. Is a quote left open?") from None


def single_blanks(content: bytes, delimiter: str) -> bytes:
    """For BLANKS, with one space between cells."""
    if delimiter != BLANKS:
        return content
    is_blank = np.frombuffer(content, np.uint8) <= ord(" ")
    if not (b"\t" in content or is_blank[:1].any() or (is_blank[1:] & is_blank[:-1]).any()):
        return content
    return b"\n".join(
        b" ".join(_WORD.findall(line) if b'"' in line or b"'" in line else line.split())
        for line in content.split(b"\n")
    )


def without_single_quotes(content: bytes, delimiter: str) -> Mended:
    """With double quotes around the cells that have single ones."""
    if b"'" not in content or not delimiter.isascii():
        return Mended(content)
    sign = re.escape(delimiter.encode())
    cell = re.compile(
        rb"(?<![^\n%s]) *(?:(?:\"[^\"]*\")+|'((?:[^'\n]|'')*)')(?= *(?:[\n%s]|\Z| #))"
        % (sign, sign)
    )
    first = next((found for found in cell.finditer(content[:_SAMPLE_BYTES]) if found[1]), None)
    if first is None:
        return Mended(content)

    def requoted(found: re.Match[bytes]) -> bytes:
        if found[1] is None:
            return found[0]
        return b'"%s"' % found[1].replace(b"''", b"'").replace(b'"', b'""')

    row = 1 + content.count(b"\n", 0, first.start())
    caution = (
        f"Single quotes were taken to enclose cells, from row {row} on. If they are part of a "
        "cell, put it in double quotes."
    )
    return Mended(cell.sub(requoted, content), (caution,))


def double_quotes(content: bytes) -> bytes:
    """With "" for the \\" that R's write.table puts inside a quoted cell."""
    if b"\\" not in content or b'\\"' not in content:
        return content

    def doubled(found: re.Match[bytes]) -> bytes:
        return found[0] if found[1] is None else b'"%s"' % found[1].replace(b'\\"', b'""')

    return _QUOTED.sub(doubled, content)
