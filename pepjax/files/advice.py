"""One message for all the columns that need attention, with flags that get past them."""

import itertools
import re
import shlex
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pepjax.data.design import is_constant
from pepjax.data.names import listing
from pepjax.errors import InputError, warn
from pepjax.files.cells import NEVER_NUMBERS
from pepjax.files.columns import Column, Fault

_MOST_NAMED, _FEWEST_ROWS = 100, 3
_DATE = re.compile(r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d\d){1,2})([ T]\d\d?:.*)?$")
_MAYBE_ZERO = re.compile("(?i)none$|nil$")


class Use(NamedTuple):
    """What is to be done with the columns, which decides what advice can work."""

    terms: Collection[str] = ()
    """Those that enter a design as they are."""
    numbers: Collection[str] = ()
    """Those that cannot be factors."""
    needed: Collection[str] = ()
    """Those that --drop cannot take out."""
    missing: str | None = None
    """What --missing is, where there is such a flag."""
    has_factor_flag: bool = True


def checked_frame(columns: Mapping[str, Column], index: Any, use: Use) -> pd.DataFrame:
    """The columns as a frame, if none needs attention."""
    faults = {name: column.fault for name, column in columns.items() if column.fault}
    sound = {name: column for name, column in columns.items() if name not in faults}
    gaps: dict[str, np.ndarray] = {}
    if use.missing is not None:
        gaps = {
            n: found for n, c in sound.items() if (found := np.asarray(pd.isna(c.values))).any()
        }
        for name, column in sound.items():
            if fault := _unusable(column, gaps.get(name), name in use.terms, name in use.numbers):
                faults[name] = fault
        gaps = {name: found for name, found in gaps.items() if name not in faults}
        faults |= _emptiest(gaps, use.needed)
        gaps = {name: found for name, found in gaps.items() if name not in faults}
    if faults or (gaps and use.missing == "raise"):
        raise InputError(_refusal(columns, faults, gaps if use.missing == "raise" else {}, use))
    warn(_cautions(columns, use))
    return pd.DataFrame({name: column.values for name, column in columns.items()}, index)


def _unusable(column: Column, gaps: Any, is_term: bool, is_number: bool) -> Fault | None:
    """What rules a column out, though it can be read."""
    values = column.values if gaps is None else column.values[~gaps]
    if not len(values):
        return Fault("every value is missing")
    if values.dtype.kind in "biuf":
        is_flat = is_term and len(values) > 1 and is_constant(np.asarray(values, float))
        return Fault("the value is constant, and every model has an intercept") if is_flat else None
    if not is_term or is_number:
        return None
    kind = pd.api.types.infer_dtype(values)
    is_date = kind.startswith(("date", "time"))
    if not is_date and kind not in ("string", "categorical"):
        return None
    levels, is_date = len(pd.unique(values)), is_date or _is_dated(values)
    if levels == 1:
        return Fault("the value is constant, and every model has an intercept")
    if is_date and (levels == len(values) or kind not in ("string", "categorical")):
        reason = "the values are dates or times (for a trend, save them as numbers of days)"
        return Fault(reason, may_be_factor=levels <= len(values) / 2)
    if levels == len(values):
        return Fault("there is a different value in every row, like a name or an identifier")
    return None


def _is_dated(labels: Any) -> bool:
    return all(
        isinstance(each, str) and _DATE.match(each) for each in labels[:20] if pd.notna(each)
    )


def _emptiest(gaps: dict[str, np.ndarray], needed: Collection[str]) -> dict[str, Fault]:
    """The columns that must go, if leaving out rows is to leave enough of them."""
    is_lost, faults = np.False_, {}
    for name in sorted(gaps, key=lambda name: (name not in needed, gaps[name].sum())):
        if (~(is_lost | gaps[name])).sum() >= _FEWEST_ROWS:
            is_lost = is_lost | gaps[name]
        else:
            faults[name] = Fault("so many values are missing that too few rows are whole")
    return faults


def _refusal(
    columns: Mapping[str, Column], faults: dict[str, Fault], gaps: dict[str, np.ndarray], use: Use
) -> str:
    by_reason: dict[str, list[str]] = {}
    for name, fault in faults.items():
        by_reason.setdefault(fault.reason, []).append(name)
    parts = [
        f"In column{'s' * (len(names) > 1)} {listing(names, _MOST_NAMED)}, {reason}."
        for reason, names in itertools.islice(by_reason.items(), _MOST_NAMED)
    ]
    if len(by_reason) > _MOST_NAMED:
        parts.append(f"And so on, in {len(faults):,} columns in all.")
    if gaps:
        is_lost = np.logical_or.reduce(list(gaps.values()))
        counts = [f"{found.sum():,} in column {listing([name])}" for name, found in gaps.items()]
        more = f", and in {len(gaps) - _MOST_NAMED:,} more" * (len(gaps) > _MOST_NAMED)
        parts.append(
            f"{is_lost.sum():,} of {is_lost.size:,} rows have missing values: "
            f"{', '.join(counts[:_MOST_NAMED])}{more}."
        )
    if stuck := [n for n, fault in faults.items() if not _remedy(n, fault, use)]:
        named = [name for name in stuck if name not in use.numbers]
        taken = f", or take {listing(named, _MOST_NAMED)} out of the formula" * bool(named)
        parts.append(
            f"Correct {listing(stuck, _MOST_NAMED)} in the file{taken * use.has_factor_flag}."
        )
    if flags := _flags(columns, faults, bool(gaps), use):
        parts.append(f"{'For the rest, add' if stuck else 'Correct the file, or add'} `{flags}`.")
    if any(fault.decimals == (".", ",") for fault in faults.values()):
        parts.append("If the decimal mark is a comma, add `--decimal ,` instead.")
    words = [
        n for n, f in faults.items() if f.gap_words and f.may_be_factor and n not in use.numbers
    ]
    if words and use.has_factor_flag:
        parts.append(f"If the words are levels, use `{_each('--factor', words)}` instead.")
    return " ".join(parts + _as_levels(columns, gaps, use))


def _remedy(name: str, fault: Fault, use: Use) -> str | None:
    if fault.decimals or fault.gap_words:
        return "--decimal" if fault.decimals else "--missing-values"
    if fault.may_be_factor and name not in use.numbers and use.has_factor_flag:
        return "--factor"
    return None if name in use.needed else "--drop"


def _flags(
    columns: Mapping[str, Column], faults: dict[str, Fault], has_gaps: bool, use: Use
) -> str:
    flags = [
        _each(flag, [name for name, fault in faults.items() if _remedy(name, fault, use) == flag])
        for flag in ("--drop", "--factor")
    ]
    flags += sorted(
        {f"--decimal {fault.decimals[0]}" for fault in faults.values() if fault.decimals}
    )
    if words := [word for fault in faults.values() for word in fault.gap_words]:
        flags.append(_missing_values([*words, *_gap_words(columns)]))
    if use.missing == "raise" and (has_gaps or words):
        flags.append("--missing drop")
    return " ".join(filter(None, flags))


def _as_levels(columns: Mapping[str, Column], names: Iterable[str], use: Use) -> list[str]:
    """How to keep the words that were taken for missing values in these columns."""
    advice = []
    for name in itertools.islice((n for n in names if columns[n].gap_words), _MOST_NAMED):
        column = columns[name]
        where = f"In column {listing([name])}, {listing(column.gap_words)} was read as missing."
        if column.values.dtype.kind != "f":
            others = [word for word in _gap_words(columns) if word not in column.gap_words]
            others += [w for c in columns.values() if _is_numbers(c) for w in c.gap_words]
            flag = _missing_values(
                word
                for word in others
                if word not in NEVER_NUMBERS[1:] or word not in column.gap_words
            )
            advice.append(f"{where} If it is a level, keep it with `{flag}`.")
        elif any(map(_MAYBE_ZERO.match, column.gap_words)):
            is_free = use.has_factor_flag and name not in use.numbers
            factor = f" If it is a level, use `{_each('--factor', [name])}`." * is_free
            advice.append(f"{where} If it means 0, write 0.{factor}")
    return advice


def _cautions(columns: Mapping[str, Column], use: Use) -> list[str]:
    """Of guesses that may be wrong, and that nothing refuses."""
    doubtful, dated = [], []
    for name, column in columns.items():
        if column.values.dtype.kind == "f":
            doubtful += [name] * bool(column.gap_words)
        elif "NA" in column.gap_words and _are_codes(column.values):
            doubtful.append(name)
        if name in use.terms and column.values.dtype == object and _is_dated(column.values):
            dated.append(name)
    cautions = [column.caution for column in columns.values() if column.caution]
    if dated:
        cautions.append(
            f"The dates in {listing(dated)} make a factor, with a level for each. For a trend, "
            f"save them as numbers of days. Confirm with `{_each('--factor', dated)}`"
            + f", or add `{_each('--drop', dated)}`" * set(use.needed).isdisjoint(dated)
            + "."
        )
    return cautions + _as_levels(columns, doubtful, use)


def _is_numbers(column: Column) -> bool:
    return column.values is None or column.values.dtype.kind == "f"


def _are_codes(labels: Any) -> bool:
    """Whether NA would look at home among them, as North America does beside EU."""
    return all(
        re.fullmatch("[A-Z]{2,4}", each) for each in pd.unique(labels) if isinstance(each, str)
    )


def _gap_words(columns: Mapping[str, Column]) -> list[str]:
    """--missing-values replaces the usual spellings, so advice must repeat those in use."""
    return [word for column in columns.values() for word in column.gap_words]


def _missing_values(words: Iterable[str]) -> str:
    return f"--missing-values {shlex.quote(','.join(dict.fromkeys(words)))}"


def _each(flag: str, names: list[str]) -> str:
    flags = [f"{flag} {shlex.quote(name)}" for name in names[:_MOST_NAMED]]
    return " ".join(flags + ["…"] * (len(names) > _MOST_NAMED))
