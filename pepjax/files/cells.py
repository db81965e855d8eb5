"""Columns of text, as numbers or as labels."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pepjax.data.names import listing
from pepjax.errors import InputError

_MISSING = r"(?i)^(|na|n/a|n\.a\.?|nan|null|#n/a|#na|#nv|<na>|\\n|\.|\?)$"
_MISSING_NUMBER = r"(?i)^(none|nil|missing|-nan|\.\.+|[-–—]+)$"
"""These may be levels of a factor."""
_GAPS = " \u00a0\u202f\u2009'’"
_OTHER = {".": ",", ",": "."}


def number_pattern(decimal: str) -> str:
    """Numbers with this decimal mark, and with any other mark between thousands."""
    other = _OTHER[decimal]
    whole = (
        rf"(\d+|[1-9]\d{{0,2}}([{other}{_GAPS}]\d{{3}})+|[1-9]\d?([{other}]\d\d)+[{other}]\d{{3}})"
    )
    return rf"^[-+−]?(({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?|(?i:inf(inity)?))$"


def decimal_marks(columns: Iterable[Any]) -> set[str]:
    """The decimal marks that some column's first cells leave no doubt about."""
    marks = set()
    for cells in columns:
        fits = {mark: _matches(cells[:1000], number_pattern(mark)) for mark in _OTHER}
        if (fits["."] | fits[","]).sum() >= (~_matches(cells[:1000], _MISSING)).sum() / 2:
            marks |= {mark for mark in _OTHER if (fits[mark] & ~fits[_OTHER[mark]]).any()}
    return marks


def as_factor(cells: Any) -> pd.Categorical:
    return pd.Categorical(_labels(cells))


def as_column(
    cells: Any, name: str, rows: np.ndarray, marks: set[str], told: str | None, usual: str | None
) -> Any:
    """Numbers if most cells are numbers, and else labels.

    The decimal mark is the one `told`, or the only one that fits the column, or else the only one
    of the file's `marks`. Failing those, 1.234 has a point if that is `usual` in such a file.
    """
    is_given = ~_matches(cells, _MISSING) & ~_matches(cells, _MISSING_NUMBER)
    fits = {mark: _matches(cells, number_pattern(mark)) for mark in _OTHER}

    def fault(is_bad: np.ndarray, what: str) -> InputError:
        row = int(is_bad.argmax())
        cell = listing([cells[row].as_py()])
        return InputError(f"In column {listing([name])}, row {rows[row]} holds {cell}, {what}")

    if (is_given <= _matches(cells, "(?i)^(true|false)$")).all():
        return np.where(is_given, _matches(cells, "(?i)^true$"), np.nan)
    if (fits["."] | fits[","]).sum() < is_given.sum() / 2:
        has_unit = _matches(cells, r"^[-+(]?([$€£¥]\s?-?[\d., ]+|[\d., ]+\s?[%$€£¥])\)?$")
        if has_unit.sum() >= is_given.sum() / 2:
            raise fault(has_unit, "a number with a unit. Remove the units, or use --factor.")
        return _labels(cells).to_numpy(object)
    mark = told or max(
        sorted(_OTHER, key=lambda each: each not in marks), key=lambda each: fits[each].sum()
    )
    if (is_stray := is_given & ~fits[mark]).any():
        advice = "set --decimal" if fits[_OTHER[mark]][is_stray.argmax()] else "use --factor"
        raise fault(
            is_stray, f"but most of its cells are numbers like 1{mark}5. Correct it, or {advice}."
        )
    if not told and len(marks) != 1 and (fits["."] == fits[","]).all():
        is_unclear = is_given & _matches(cells, "," if usual == "." else "[.,]")
        if is_unclear.any():
            raise fault(
                is_unclear,
                "whose mark may be a decimal or a thousands one. Set --decimal . or --decimal ,",
            )
        mark = "."
    plain = pc.replace_substring_regex(
        pc.if_else(is_given, cells, None), f"[{_OTHER[mark]}{_GAPS}]", ""
    )
    plain = pc.replace_substring(pc.replace_substring(plain, ",", "."), "−", "-")
    return pc.cast(plain, pa.float64()).to_numpy(zero_copy_only=False)


def _labels(cells: Any) -> pd.Series:
    plain = pc.replace_substring(cells, "\u00a0", " ")  # or it would make a level of its own
    return pc.if_else(_matches(cells, _MISSING), None, plain).to_pandas()


def _matches(cells: Any, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)
