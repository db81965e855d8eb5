"""Lines of text: their cells, their comments, and the blanks that line them up."""

import csv
import io
import re
from collections.abc import Iterator

import numpy as np

from pepjax.files.header import Misshapen, Row

BLANKS = " "
"""As a delimiter: any run of spaces and tabs, which `in_standard_form` makes one space."""

_WORD = re.compile(rb"""(?:"[^"]*")+(?!\S)|'[^']*'(?!\S)|\S+""")
_DOUBLED = re.compile(rb'(?:(?<![^\s,;|])(?:"[^"]*")++(?![^\s,;|])|[^"])*+')
_ESCAPED = re.compile(rb'(?:(?<![^\s,;|])"(?:\\"|[^"])*+"(?![^\s,;|])|[^"])*+')
"""Lines whose quotes are sound, if those inside a cell are written "" or \\"."""
_SAMPLE_BYTES = 2**18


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


def in_standard_form(content: bytes, delimiter: str) -> bytes:
    """With double quotes in place of single ones, and for BLANKS, one space between cells."""
    if delimiter == BLANKS:
        is_blank = np.frombuffer(content, np.uint8) <= ord(" ")
        if b"\t" in content or is_blank[:1].any() or (is_blank[1:] & is_blank[:-1]).any():
            content = b"\n".join(
                b" ".join(_WORD.findall(line) if b'"' in line or b"'" in line else line.split())
                for line in content.split(b"\n")
            )
    if b"'" not in content or not delimiter.isascii():
        return content
    sign = re.escape(delimiter.encode())
    cell = rb"(?<![^\n%s]) *(?:(?:\"[^\"\n]*\")+|'((?:[^'\n]|'')*)')(?= *(?:[\n%s]|\Z| #))" % (
        sign,
        sign,
    )
    if not any(found[1] for found in re.finditer(cell, content[:_SAMPLE_BYTES])):
        return content
    return re.sub(
        cell,
        lambda found: (
            found[0]
            if found[1] is None
            else b'"%s"' % found[1].replace(b"''", b"'").replace(b'"', b'""')
        ),
        content,
    )


def double_quotes(content: bytes) -> bytes:
    """With "" for the \\" that R's write.table puts inside a quoted cell."""
    if b"\\" not in content or b'\\"' not in content:
        return content
    return b"\n".join(
        line.replace(b'\\"', b'""')
        if b'\\"' in line and not _DOUBLED.fullmatch(line) and _ESCAPED.fullmatch(line)
        else line
        for line in content.split(b"\n")
    )
