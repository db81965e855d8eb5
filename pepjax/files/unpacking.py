"""A file's content, out of any compression or archive."""

import bz2
import gzip
import io
import lzma
import math
import re
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from pepjax.data.names import listing
from pepjax.errors import InputError, warn
from pepjax.files import limits
from pepjax.messages import Option

_COMPRESSIONS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_DAMAGE = OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError
_MOST_LAYERS = 4
"""One more than a .tar.gz in a zip. An archive can be made to hold itself."""
_PIECE_BYTES = 2**17
"""Small enough to stay in the processor's cache while its cells are counted."""
_USUAL_SWELLING = 32
"""Tables pack to a third or a tenth of their size. Only long repeats pack much smaller."""
_LITTER = re.compile(r"(^|/)(__MACOSX/|\.[^/]*$|Thumbs\.db$)")
_NOT_DATA = re.compile(
    r"(?i)(^|/)(read_?me|licen[cs]e|code_?book|citation)[^/]*$"
    r"|\.(pdf|md|html?|docx?|rtf|names|r|do|sas|sps|py|png|jpe?g|sas7bcat)$"
)


class Unpacked(NamedTuple):
    """The bytes of one table's file."""

    content: bytes
    sheet: str | None
    """The choice of a table, unless an archive has used it up."""
    catalogue: bytes | None
    """SAS keeps value labels in a second file, beside the data."""


def unpack(path: Path, sheet: str | None) -> Unpacked:
    limits.require_bytes(path.stat().st_size)
    with path.open("rb") as file:
        is_small = path.is_file() and path.stat().st_size <= limits.MOST_FILE_CELLS
        content = file.read() if is_small else _bounded(file)
    beside = [path.with_name(name) for name in _catalogues(path.name)]
    catalogue = next((each.read_bytes() for each in beside if each.is_file()), None)
    for _ in range(_MOST_LAYERS):
        try:
            if opener := _opener(content):
                content = _bounded(opener(io.BytesIO(content)), len(content))
            elif members := _members(content):
                name = _choose(list(members), sheet)
                sheet = None if sheet in (name, PurePosixPath(name).name) else sheet
                for each in members:
                    if PurePosixPath(each).name in _catalogues(name):
                        catalogue = _bounded(members[each](), len(content))
                content = _bounded(members[name](), len(content))
            else:
                return Unpacked(content, sheet, catalogue)
        except _DAMAGE as fault:
            raise InputError(f"The file is packed, and is damaged: {fault}") from None
        except RuntimeError as fault:  # a password, or a rare method
            raise InputError(f"Cannot unpack the file ({fault}). Unpack it first.") from None
    raise InputError(f"The file is packed at least {_MOST_LAYERS} times over. Unpack it first.")


def _bounded(stream: Any, packed_size: float = math.inf) -> bytes:
    """Neither a pipe nor a packed file has a size that can be checked first, so it is counted.

    Filling new memory costs more than unpacking repeats. So what swells far past its `packed_size`
    is counted to its end without being kept, and is unpacked again if it is within the limits.
    """
    whole = io.BytesIO()
    pieces = _counted_pieces(stream)
    for piece in pieces:
        whole.write(piece)
        if whole.tell() > _USUAL_SWELLING * packed_size:
            for _ in pieces:
                pass
            stream.seek(whole.tell())
            shutil.copyfileobj(stream, whole, _PIECE_BYTES)
    return whole.getvalue()


def _counted_pieces(stream: Any) -> Iterator[bytes]:
    """Its content, until that passes the limit on bytes or on cells."""
    size = 0
    cells = 0
    while piece := stream.read(_PIECE_BYTES):
        size += len(piece)
        cells += _cells_in(piece)
        limits.require_bytes(size)
        limits.require_size(cells, 1)
        yield piece


def _cells_in(text: bytes) -> int:
    """About how many cells end in this text. In other content, such signs are few."""
    codes = np.frombuffer(text, np.uint8)
    counts = {sign: np.count_nonzero(codes == sign) for sign in b"\n,;\t|" if sign in text}
    lines = counts.pop(ord("\n"), 0)
    signs = max(counts.values(), default=0)
    if 2 * signs <= lines and b" " in text:  # then blanks part the cells
        is_space = codes == ord(" ")
        signs = np.count_nonzero(is_space[1:] & ~is_space[:-1])
    return int(lines + signs)


def _opener(content: bytes) -> Callable[[Any], Any] | None:
    """What undoes the compression that the first bytes announce."""
    for start, opener in _COMPRESSIONS.items():
        if re.match(start, content):
            return opener
    return None


def _catalogues(name: str) -> list[str]:
    stem, found, _ = PurePosixPath(name).name.partition(".sas7bdat")
    return [f"{stem}.sas7bcat", "formats.sas7bcat"] if found else []


def _members(content: bytes) -> dict[str, Any]:
    """How to open each file of an archive. A workbook is a zip too, but is not unpacked here."""
    members: dict[str, Any]
    if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        archive = zipfile.ZipFile(io.BytesIO(content))
        names = archive.namelist()
        if {"[Content_Types].xml", "mimetype", "xl/workbook.xml"}.intersection(names):
            return {}
        members = {n: lambda n=n: _open_member(archive, n) for n in names if not n.endswith("/")}
    elif content[257:263] in (b"ustar\0", b"ustar ") and b"\0" in content[:257]:
        tar = tarfile.TarFile(fileobj=io.BytesIO(content))
        members = {m.name: lambda m=m: tar.extractfile(m) for m in tar if m.isfile()}
    else:
        return {}
    members = {name: opener for name, opener in members.items() if not _LITTER.search(name)}
    if not members:
        raise InputError("The archive is empty.")
    return members


def _open_member(archive: zipfile.ZipFile, name: str) -> Any:
    limits.require_bytes(archive.getinfo(name).file_size)
    return archive.open(name)


def _choose(names: list[str], wanted: str | None) -> str:
    named = [name for name in names if name == wanted]
    named = named or [name for name in names if PurePosixPath(name).name == wanted]
    if len(named) == 1:
        return named[0]
    tables = [name for name in names if not _NOT_DATA.search(name)] or names
    if len(tables) > 1:
        raise InputError(
            f"The archive holds {listing(tables, 30)}. Choose one with "
            + Option("sheet", ...)
            + "."
        )
    if len(names) > 1:
        warn(
            [
                f"Read {listing(tables)} from the archive. Choose another file with "
                + Option("sheet", ...)
                + "."
            ]
        )
    return tables[0]
