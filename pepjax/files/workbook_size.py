"""How large a workbook's sheets will be, from its XML, before any is decoded.

A sheet is read as a full rectangle, and each cell gets its own copy of a text. So one stray cell
far away, or one long text that is repeated, can fill the memory.
"""

import re
import zipfile
from collections.abc import Iterator
from xml.parsers import expat

from pepjax.files import limits

_PIECE_BYTES = 2**22
"""The matches in a piece are held as Python objects, which take several times its size."""
# Where these two find nothing, they match the rest of the tag with empty groups. Otherwise a tag
# that is never closed would be searched again from each of its attributes.
_CELL = re.compile(
    rb"""<(?:\w+:)?c\s(?:(?>(?:[^>]*?\s)?r=["']([A-Z]{1,3})(\d+)["'])[^>/]*+>|[^>]*)"""
)
_SHARED_TEXT = re.compile(rb"""\st=["']s["'][^>]*+(?:>\s*<(?:\w+:)?v>(\d+)<)?""")
_SHARED_END = re.compile(rb"</(?:\w+:)?si>|<(?:\w+:)?si/>")
_TO_LAST_END = re.compile(rb"(?s).*</(?:\w+:)?(?:c|si)>")


def require_small(archive: zipfile.ZipFile) -> None:
    limits.require_bytes(sum(member.file_size for member in archive.infolist()))
    names = archive.namelist()
    if "content.xml" in names:
        with archive.open("content.xml") as member:
            _OpenDocument().parser.ParseFile(member)
    lengths = [
        len(text)
        for name in names
        if name.lower().endswith("sharedstrings.xml")
        for piece in _pieces(archive, name)
        for text in _SHARED_END.split(piece)[:-1]
    ]
    for name in names:
        if "worksheets/" in name and name.endswith(".xml"):
            _require_small_sheet(_pieces(archive, name), lengths)


def _pieces(archive: zipfile.ZipFile, name: str) -> Iterator[bytes]:
    """Of a member of an Excel workbook, each cut after a whole cell or text."""
    with archive.open(name) as member:
        held: list[bytes] = []
        while piece := member.read(_PIECE_BYTES):
            if whole := _TO_LAST_END.match(piece):
                yield b"".join([*held, whole[0]])
                held.clear()
                piece = piece[whole.end() :]
            held.append(piece)
        yield b"".join(held)


def _require_small_sheet(pieces: Iterator[bytes], text_lengths: list[int]) -> None:
    rows = columns = text_bytes = 0
    for piece in pieces:
        cells = _CELL.findall(piece)
        rows = max([rows, *map(int, {row for _, row in cells if row})])
        columns = max([columns, *map(_column_number, {letters for letters, _ in cells if letters})])
        limits.require_sheet_size(rows, columns)
        places = map(int, filter(None, _SHARED_TEXT.findall(piece))) if text_lengths else ()
        text_bytes += sum(text_lengths[place] for place in places if place < len(text_lengths))
        limits.require_bytes(text_bytes)


def _column_number(letters: bytes) -> int:
    return sum(26**j * (letter - 64) for j, letter in enumerate(letters[::-1]))


class _OpenDocument:
    """Follows the rows and cells, each of which may stand for any number of repeats.

    Empty repeats count only once a value follows them, since programs pad a sheet to its end.
    """

    def __init__(self) -> None:
        self.parser = expat.ParserCreate()
        self.parser.StartElementHandler = self.start
        self.parser.CharacterDataHandler = self.text
        self.row = self.column = self.width = 0
        self.row_repeats = self.copies = 1
        self.text_bytes = 0
        self.earlier_cells = self.cells = 0

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "table:table":  # all of a file's sheets are decoded at once
            self.earlier_cells += self.cells
            self.row = self.width = self.cells = 0
        elif tag == "table:table-row":
            self.row_repeats = int(attributes.get("table:number-rows-repeated", 1))
            self.row += self.row_repeats
            self.column = 0
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            repeats = int(attributes.get("table:number-columns-repeated", 1))
            self.column += repeats
            self.copies = repeats * self.row_repeats
            if any(name.endswith(("value", "value-type", "formula")) for name in attributes):
                self.width = max(self.width, self.column)
                self.cells = self.row * self.width
                limits.require_sheet_size(self.row, self.width, self.earlier_cells)
                self.text(attributes.get("office:string-value", ""))
        elif tag == "text:s":  # a run of spaces
            self.count_text(int(attributes.get("text:c", 1)))

    def text(self, text: str) -> None:
        self.count_text(len(text.strip()))

    def count_text(self, length: int) -> None:
        self.text_bytes += length * self.copies
        limits.require_bytes(self.text_bytes)
