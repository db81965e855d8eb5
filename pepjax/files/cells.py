"""Columns of text, as numbers or as labels."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

PADDING = " \t\r\n\u00a0\u200b\ufeff"

_MISSING = r"(?i)^(|(?-i:NA|na|NaN|NAN|nan)|n/a|n\.a\.?|null|#n/a|#na|#nv|<na>|\\n|\.|\?)$"
_MISSING_NUMBER = r"(?i)^(none|nil|missing|na|-?nan|\.\.+|\.[a-z]|[-–—]+)$"
"""These may be levels of a factor, as Na is for sodium."""
NEVER_NUMBERS = "", "NA", "NaN"
"""In a column of numbers these are missing, whatever spellings were given."""
_WITH_UNIT = r"^[-+(]?([$€£¥]\s?-?[\d., ]+|[\d., ]+\s?[%$€£¥])\)?$"
_GAPS = " \u00a0\u202f\u2009'’"
OTHER_MARK = {".": ",", ",": "."}
_BATCH_CELLS = 2**20
"""Short columns are converted together, so that a wide file does not pay for a call on each."""
_PLAIN_CELLS = 2**14
"""Short columns are typed together, since each call to Arrow has a fixed cost."""
_SAMPLE_CELLS = 20_000
"""Over all columns, so that a first look at a wide file costs no more than at a narrow one."""
_SAMPLE_ROWS = 1000
"""Enough to show a column's kind, and few enough that a failed trial costs little."""


def number_pattern(decimal: str) -> str:
    """Numbers with this decimal mark, and with any other mark between thousands."""
    other = OTHER_MARK[decimal]
    whole = (
        rf"(\d+|[1-9]\d{{0,2}}([{other}{_GAPS}]\d{{3}})+|[1-9]\d?([{other}]\d\d)+[{other}]\d{{3}})"
    )
    power = r"([eE][-+−]?\d+|[dD][-+]\d+)"
    return rf"^[-+−]?(({whole}([{decimal}]\d*)?|[{decimal}]\d+){power}?|(?i:inf(inity)?))$"


_NUMBER = re.compile(f"{number_pattern('.')}|{number_pattern(',')}")


def is_number(cell: str) -> bool:
    return _NUMBER.match(cell.strip()) is not None


def is_word(cell: str) -> bool:
    """Whether it is neither a number, nor a usual way to write that a number is missing."""
    cell = cell.strip(PADDING)
    return not (is_number(cell) or re.match(_MISSING, cell) or re.match(_MISSING_NUMBER, cell))


def is_blank(cells: Any) -> np.ndarray:
    return pc.equal(pc.utf8_trim(cells, PADDING), "").to_numpy(zero_copy_only=False)


class Words(NamedTuple):
    """Distinct cells, and what each may be. Columns share one, so that each costs little."""

    text: np.ndarray
    labels: Any
    """The same, in the type that pandas gives text."""
    is_missing: np.ndarray
    is_missing_number: np.ndarray
    """Missing, if the column is one of numbers."""
    values: dict[str, np.ndarray]
    """By decimal mark. NaN where the cell is no such number."""
    truth: np.ndarray
    """1, 0 or NaN."""
    has_unit: np.ndarray
    has_mark: dict[str, np.ndarray]
    may_be_number: np.ndarray

    @classmethod
    def of(cls, cells: Any, missing: Sequence[str] | None) -> "Words":
        # A no-break space would make a level of its own.
        cells = pc.replace_substring(pc.utf8_trim(cells, PADDING), "\u00a0", " ")
        values = {mark: _values(cells, mark) for mark in OTHER_MARK}
        if missing is None:
            is_missing = _matches(cells, _MISSING)
            no_number = is_missing | _matches(cells, _MISSING_NUMBER)
        else:
            is_missing = _among(cells, ["", *missing])
            no_number = is_missing | _among(cells, NEVER_NUMBERS)
        truth = np.where(_matches(cells, "(?i)^(true|false)$"), _matches(cells, "(?i)^t"), np.nan)
        has_unit = _matches(cells, _WITH_UNIT)
        return cls(
            cells.to_numpy(zero_copy_only=False),
            cells.to_pandas().array,
            is_missing,
            no_number,
            values,
            truth,
            has_unit,
            {mark: _matches(cells, f"[{mark}]") for mark in OTHER_MARK},
            has_unit | ~np.isnan([truth, *values.values()]).all(0),
        )


def encoded(
    columns: Sequence[Any], missing: Sequence[str] | None
) -> Iterator[tuple[Words, np.ndarray]]:
    """Each column, as places among the words of a batch of columns."""
    rows = len(columns[0]) if columns else 0
    step = 1 + _BATCH_CELLS // max(rows, 1)
    for first in range(0, len(columns), step):
        batch = columns[first : first + step]
        chunks = [chunk for column in batch for chunk in column.chunks]
        cells = pa.chunked_array(chunks, pa.string()).combine_chunks().dictionary_encode()
        words = Words.of(cells.dictionary, missing)
        for codes in cells.indices.to_numpy().reshape(len(batch), rows):
            yield words, codes


def decimal_marks(columns: Sequence[Any]) -> set[str]:
    """The decimal marks that some column's first cells leave no doubt about."""
    if not columns:
        return set()
    rows = min(max(_SAMPLE_CELLS // len(columns), 3), _SAMPLE_ROWS, len(columns[0]))
    chunks = [chunk for column in columns for chunk in column.slice(0, rows).chunks]
    cells = pc.utf8_trim(pa.chunked_array(chunks, pa.string()).combine_chunks(), PADDING)

    def matches(pattern: str) -> np.ndarray:
        return _matches(cells, pattern).reshape(len(columns), rows)

    fits = {mark: matches(number_pattern(mark)) for mark in OTHER_MARK}
    are_numbers = (fits["."] | fits[","]).sum(1) >= (~matches(_MISSING)).sum(1) / 2
    return {mark for mark in fits if (fits[mark] & ~fits[OTHER_MARK[mark]])[are_numbers].any()}


def plain_numbers(columns: Mapping[str, Any], mark: str) -> dict[str, np.ndarray]:
    """At Arrow's speed, the columns that hold only plain numbers and plain gaps."""
    firsts = {name: column[0].as_py() for name, column in columns.items()}
    names = [name for name, cell in firsts.items() if cell in NEVER_NUMBERS or is_number(cell)]
    found: dict[str, np.ndarray] = {}

    def read(batch: list[str]) -> None:
        chunks = [chunk for name in batch for chunk in columns[name].chunks]
        values = _plain(pa.chunked_array(chunks), mark)
        if values is not None:
            found.update(zip(batch, values.reshape(len(batch), -1), strict=True))
        elif len(batch) > 1:
            for name in batch:
                read([name])

    step = 1 + _PLAIN_CELLS // len(columns[names[0]]) if names else 1
    for first in range(0, len(names), step):
        read(names[first : first + step])
    return found


def _plain(cells: Any, mark: str) -> np.ndarray | None:
    cells = cells.combine_chunks()
    if mark == ",":  # swapped in the bytes, so that a point makes the cast fail
        _, offsets, data = cells.buffers()
        swapped = pa.py_buffer(data.to_pybytes().translate(bytes.maketrans(b",.", b".,")))
        cells = pa.Array.from_buffers(
            pa.string(), len(cells), [None, offsets, swapped], offset=cells.offset
        )
    values = _cast(cells)
    if values is None:
        values = _cast(_with_nulls(cells))
    if values is None:
        values = _cast(_with_nulls(pc.ascii_trim_whitespace(cells)))
    return values


def _with_nulls(cells: Any) -> Any:
    """The same text, not copied, with its gaps marked."""
    cells = pa.concat_arrays([cells]) if cells.offset else cells
    lengths = pc.binary_length(cells).to_numpy()
    is_gap = lengths == 0
    short = np.flatnonzero(lengths <= max(map(len, NEVER_NUMBERS)))
    is_gap[short] = _among(cells.take(short), NEVER_NUMBERS)
    is_given = pa.py_buffer(np.packbits(~is_gap, bitorder="little"))
    return pa.Array.from_buffers(pa.string(), len(cells), [is_given, *cells.buffers()[1:]])


def _cast(cells: Any) -> np.ndarray | None:
    try:
        cells[:_SAMPLE_ROWS].cast(pa.float64())  # a cast is slow to fail, so it is tried on a few
        return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


def _values(cells: Any, mark: str) -> np.ndarray:
    plain = pc.if_else(_matches(cells, number_pattern(mark)), cells, None)
    plain = pc.replace_substring_regex(plain, f"[{OTHER_MARK[mark]}{_GAPS}]", "")
    for old, new in (",", "."), ("−", "-"), ("d", "e"), ("D", "e"):
        plain = pc.replace_substring(plain, old, new)
    return pc.cast(plain, pa.float64()).to_numpy(zero_copy_only=False)


def _among(cells: Any, texts: Sequence[str]) -> np.ndarray:
    return pc.is_in(cells, pa.array(texts, pa.string())).to_numpy(zero_copy_only=False)


def _matches(cells: Any, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)
