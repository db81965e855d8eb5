"""Delimited text: its encoding, its delimiter and its rows."""

import codecs
import collections
import csv
import io
import itertools
import re
from collections.abc import Iterator

from pepjax.errors import InputError, warn

Row = tuple[int, list[str]]
"""Its number in the file, and its cells."""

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


def decode(content: bytes, encoding: str | None) -> str:
    """The text. A code page has to be guessed, and a warning says which."""
    encoding = encoding or _encoding(content)
    try:
        text = content.decode(encoding)
    except (LookupError, UnicodeError) as fault:
        raise InputError(
            f"The file cannot be read as {encoding} ({fault}). Set --encoding."
        ) from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if re.search("[\0-\x08]", text[:_SAMPLE]):
        raise InputError("The file is not text, xlsx or Parquet. If it is text, set --encoding.")
    return text


def delimited_rows(text: str, delimiter: str | None) -> tuple[Iterator[Row], str]:
    """The rows that are not blank, and the delimiter."""
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text, re.IGNORECASE):
        text, delimiter = text[declared.end() - 1 :], delimiter or declared[1]
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    if delimiter is None:
        scores = {each: _regularity(text[:_SAMPLE], each) for each in "\t;|,"}
        delimiter = max(scores, key=scores.__getitem__)
        if not scores[delimiter]:
            delimiter = " " if _regularity(text[:_SAMPLE], " ") == 1 else "\t"
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"--delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")
    return _rows(text, delimiter), delimiter


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield reader.line_num, cells
    except csv.Error as fault:
        raise InputError(
            f"Cannot read row {reader.line_num}: {fault}. Is a quote left open?"
        ) from None


def _regularity(text: str, delimiter: str) -> float:
    """The share of rows that split into the commonest number of cells, if that is more than one."""
    try:
        widths = [len(cells) for _, cells in itertools.islice(_rows(text, delimiter), 200)]
    except InputError:
        return 0.0
    counts = collections.Counter(width for width in widths if width > 1)
    share = max(counts.values(), default=0) / max(len(widths), 1)
    # Decimal commas alone split every row but the header.
    has_header = any(
        re.search(rf"[^\W\d].*{re.escape(delimiter)}", line[:1000])
        for line in text.splitlines()[:50]
    )
    return share if (has_header and share >= 0.25) or share == 1 else 0.0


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
        lenient = content[:_SAMPLE].decode("utf-8", "replace")
        if len(re.findall("[\x80-\ufffc]", lenient)) > 2 * lenient.count("\ufffd"):
            row = 1 + content.count(b"\n", 0, fault.start)
            raise InputError(
                f"The file is mostly UTF-8, but row {row} is not. Correct it, or set --encoding."
            ) from None
    else:
        return "utf-8"
    lines = re.findall(rb"[^\r\n]*", content[: 16 * _SAMPLE])
    sample = b"\n".join(itertools.islice((line for line in lines if not line.isascii()), 500))
    western, name = sample.decode("cp1252", "replace").replace("\ufffd", "\x81"), "cp1252"
    if b"\0" in start:
        return name  # not text at all, as `decode` will say
    if _NOT_WESTERN.search(western):
        from charset_normalizer import from_bytes

        if (guess := from_bytes(sample, cp_isolation=_CODE_PAGES).best()) is None:
            raise InputError("The file is not UTF-8, and its code page is unclear. Set --encoding.")
        name = guess.encoding
    warn([f"The file is not UTF-8, and was read as {name}. If names look wrong, set --encoding."])
    return name
