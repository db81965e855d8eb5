"""The encoding of a text file."""

import codecs
import itertools
import re

from pepjax.errors import InputError, warn
from pepjax.messages import Option

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = [
    *(f"cp{page}" for page in (*range(1250, 1258), 932, 949, 950, 850)),
    "gbk",
    "mac_roman",
]
_NOT_WESTERN = re.compile("[\x80-\x9f]|[À-ÿ]{3}|[a-zA-Z][¡-©«¬®-±¶¸¹»-¿‚„†‡ˆ‰‹˜›ƒ][a-zA-Z]")
_SAMPLE = 2**20
"""Bytes that tell text from other content: thousands of rows, searched in milliseconds."""


def as_utf8(content: bytes, encoding: str | None) -> bytes:
    """The text, with \\n between lines. A code page has to be guessed, and a warning says which."""
    if encoding is not None or b"\0" in content[:_SAMPLE] or not content.isascii():
        encoding = encoding or _encoding(content)
        try:
            content = content.decode(encoding).lstrip("\ufeff").encode()
        except (LookupError, UnicodeError) as fault:
            _require_text(content[:_SAMPLE].replace(b"\0", b""))
            raise InputError(
                f"The file cannot be read as {encoding} ({fault}). Set "
                + Option("encoding", ...)
                + "."
            ) from None
    content = content.rstrip(b"\x1a\0")
    _require_text(content[:_SAMPLE])
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in content else content


def _require_text(start: bytes) -> None:
    count = len(start) - len(start.translate(None, bytes(range(9))))
    is_stray = 0 < count <= len(start) / 100  # of random bytes, 9 in 256 are such characters
    found = re.search(b"[\0-\x08]", start) if is_stray else None
    if found:
        row = 1 + start.count(b"\n", 0, found.start())
        raise InputError(f"Row {row} holds a control character, {found[0].decode()!r}. Delete it.")
    if count:
        raise InputError(
            "The file is not text, a workbook, Parquet, or data of R, Stata, SPSS or SAS. Save it "
            "as one of those, such as CSV in UTF-8."
        )


def _encoding(content: bytes) -> str:
    for mark, name in _MARKS.items():
        if content.startswith(mark):
            return name
    start = content[:4096]
    for offset, name in (1, "utf-16-le"), (0, "utf-16-be"):
        if start[offset::2].count(0) > len(start) / 4 > start[1 - offset :: 2].count(0):
            return name
    try:
        content.decode("utf-8")
    except UnicodeDecodeError as fault:
        _require_text(content.rstrip(b"\x1a\0")[:_SAMPLE])
        lenient = content[:_SAMPLE].decode("utf-8", "replace")
        if len(re.findall("[\x80-\ufffc]", lenient)) > 2 * lenient.count("\ufffd"):
            row = 1 + content.count(b"\n", 0, fault.start)
            raise InputError(
                f"The file is mostly UTF-8, but row {row} is not. Correct it, or set "
                + Option("encoding", ...)
                + "."
            ) from None
    else:
        return "utf-8"
    lines = re.findall(rb"[^\r\n]*", content[: 16 * _SAMPLE])
    sample = b"\n".join(itertools.islice((line for line in lines if not line.isascii()), 500))
    name = "cp1252"
    western = sample.decode(name, "replace").replace("\ufffd", "\x81")
    if _NOT_WESTERN.search(western):
        from charset_normalizer import from_bytes

        guess = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
        if guess is None:
            raise InputError(
                "The file is not UTF-8, and its code page is unclear. Set "
                + Option("encoding", ...)
                + "."
            )
        name = guess.encoding
    warn(
        [
            f"The file is not UTF-8, and was read as {name}. If names look wrong, set "
            + Option("encoding", ...)
            + "."
        ]
    )
    return name
