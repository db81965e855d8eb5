"""What a column is: numbers, labels, or neither as it stands."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pepjax.data.names import listing
from pepjax.files.cells import OTHER_MARK, Words
from pepjax.messages import Option

_MOST_GAP_WORDS = 3
"""A file has few spellings of a missing value. More words than these are data or damage."""


class Labelled(NamedTuple):
    """Codes with value labels, as Stata, SPSS and SAS keep them."""

    codes: pd.Series
    labels: dict[Any, str]


class ColumnFault(NamedTuple):
    """Why a column cannot be used, and what would help besides leaving it out."""

    reason: str
    may_be_factor: bool = False
    gap_words: tuple[str, ...] = ()
    """If these mean missing, the rest are numbers."""
    decimals: tuple[str, ...] = ()
    """The marks with which it can be read."""


class Column(NamedTuple):
    """The values, or else a fault."""

    values: Any = None
    gap_words: tuple[str, ...] = ()
    """How its missing values are spelled, where they are not empty cells."""
    fault: ColumnFault | None = None
    caution: str | None = None
    has_other_gaps: bool = False
    """Whether some would still be missing, if those words were levels."""
    as_written: Any = None
    """The labels, if it has such words and they are levels."""


class Marks(NamedTuple):
    """What is known of a file's decimal mark."""

    told: str | None
    evident: set[str]
    usual: str | None
    """The mark in such a file, if nothing else tells."""

    def certain(self) -> str | None:
        """The mark of any column that fits it."""
        if self.told or len(self.evident) == 1:
            return self.told or next(iter(self.evident))
        return self.usual


def as_labels(
    words: Words, codes: np.ndarray, gaps: Sequence[float] = (), levels: Sequence[str] = ()
) -> Column:
    is_gap = words.is_missing[codes]
    if len(gaps):
        is_gap = is_gap | np.isin(words.values["."][codes], gaps)
    if len(levels):
        is_gap[is_gap] = ~pd.Index(words.text[codes[is_gap]]).isin(levels)
    gap_words = _distinct(words, codes[is_gap])
    is_empty = is_gap.copy()
    is_empty[is_gap] = words.text[codes[is_gap]] == ""

    def labels(without: np.ndarray) -> Any:
        return words.labels.take(np.where(without, -1, codes), allow_fill=True)

    return Column(
        labels(is_gap),
        gap_words,
        has_other_gaps=bool(is_empty.any()),
        as_written=labels(is_empty) if gap_words else None,
    )


def from_text(words: Words, codes: np.ndarray, rows: np.ndarray, marks: Marks) -> Column:
    """Numbers if most cells are numbers, and else labels.

    The decimal mark is the one told, or the only one that fits the column, or else the only one
    that is evident in the file. Failing those, 1.234 has a point if that is usual in such a file.
    """
    if not words.may_be_number[codes].any() and not words.is_missing_number[codes].all():
        return as_labels(words, codes)
    is_given = ~words.is_missing_number[codes]
    fits = {mark: is_given & ~np.isnan(words.values[mark][codes]) for mark in OTHER_MARK}

    def fault(is_bad: np.ndarray, what: str, **remedies: Any) -> Column:
        row = int(is_bad.argmax())
        reason = f"row {rows[row]} holds {listing([words.text[codes[row]]])}, {what}"
        count = is_bad.sum()
        if count > 1 and not remedies.get("decimals"):
            reason += f" ({count:,} such rows)"
        repeats = 1 < len(np.unique(codes[is_given])) <= is_given.sum() / 2
        return Column(None, gap_words, ColumnFault(reason, repeats, **remedies))

    truth = words.truth[codes]
    gap_words = _distinct(words, codes[~is_given])
    if not np.isnan(truth[is_given]).any():
        return Column(np.where(is_given, truth, np.nan), gap_words)
    if (fits["."] | fits[","]).sum() < is_given.sum() / 2:
        has_unit = words.has_unit[codes]
        if has_unit.sum() >= is_given.sum() / 2:
            return fault(has_unit, "a number with a unit")
        return as_labels(words, codes)
    mark = marks.told or max(
        sorted(OTHER_MARK, key=lambda each: each not in marks.evident),
        key=lambda each: fits[each].sum(),
    )
    is_stray = is_given & ~fits[mark]
    if is_stray.any():
        what = f"but most of its cells are numbers like 1{mark}5"
        other = OTHER_MARK[mark]
        if marks.told and (fits[other] == is_given).all() and len(marks.evident) < 2:
            return fault(is_stray, f"which is no number like 1{mark}5", decimals=(other,))
        strays = _distinct(words, codes[is_stray])
        are_gaps = len(strays) <= _MOST_GAP_WORDS and not any(
            sign.isdigit() or sign == "," for word in strays for sign in word.replace("/0", "")
        )
        return fault(is_stray, what, gap_words=strays if are_gaps else ())
    if not marks.told and len(marks.evident) != 1 and (fits["."] == fits[","]).all():
        is_unclear = words.has_mark[","][codes] | (marks.usual != ".") & words.has_mark["."][codes]
        is_unclear = is_unclear & is_given
        if is_unclear.any():
            decimals = () if marks.evident else (".", ",")
            what = "whose mark may be a decimal or a thousands one"
            return fault(is_unclear, what, decimals=decimals)
        mark = "."
    values = np.where(is_given, words.values[mark][codes], np.nan)
    return Column(values, gap_words, has_other_gaps=bool(words.is_missing[codes].any()))


def from_labelled(
    name: str, column: Labelled, gaps: Sequence[Any], is_factor: bool, is_number: bool
) -> Column:
    """A factor if all its codes have labels, in the order of the codes; and else the numbers.

    A label that only spells out its number, as "12" for 12, is no label.
    """
    labels = column.labels
    codes = column.codes.mask(column.codes.isin([*gaps, *(c for c in labels if labels[c] in gaps)]))
    found = sorted(codes.dropna().unique())
    is_text = not pd.api.types.is_numeric_dtype(codes)
    named = [code for code in found if code in labels and not _spells(labels[code], code)]
    if not (is_factor or is_text) and (is_number or len(named) < len(found) or not found):
        caution = None
        if 0 < len(named) < len(found):
            pairs = ", ".join(f"{code:g} = {listing([labels[code]])}" for code in named[:8])
            caution = (
                f"Column {listing([name])} is read as numbers, though some have labels: {pairs}. "
                "Name any that mean missing with " + Option("missing_values", ...) + "."
            )
        return Column(codes.array, caution=caution)
    plain = [code if is_text else f"{code:.15g}" for code in found]
    levels = pd.Index([labels.get(code, text) for code, text in zip(found, plain, strict=True)])
    levels = levels.where(
        ~levels.duplicated(keep=False), [f"{a} ({b})" for a, b in zip(levels, plain, strict=True)]
    )
    return Column(pd.Categorical.from_codes(pd.Index(found).get_indexer(codes), levels))


def _spells(label: str, code: Any) -> bool:
    """Whether the label is that number. A comma may be a decimal mark, or part thousands."""
    for text in label.replace(",", "."), label.replace(",", ""):
        with contextlib.suppress(ValueError):
            if float(text) == code:
                return True
    return False


def _distinct(words: Words, codes: np.ndarray) -> tuple[str, ...]:
    return tuple(filter(None, dict.fromkeys(words.text[np.unique(codes)]))) if len(codes) else ()
