"""One message for all the columns that need attention, with options that get past them."""

import itertools
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pepjax.data.names import listing
from pepjax.errors import InputError, warn
from pepjax.files.cells import NEVER_NUMBERS
from pepjax.files.columns import Column, ColumnFault
from pepjax.messages import Option, joined, together

_MOST_NAMED = 1000
"""Columns in a remedy, which works only if it names them all. More would not fit a command."""
_MOST_COUNTED = 100
"""Columns in a description, which is only read."""
_FEWEST_ROWS = 3
"""For an intercept, one slope and a residual."""
_DATE = re.compile(r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d\d){1,2})([ T]\d\d?:.*)?$")
_MAYBE_ZERO = re.compile("(?i)none$|nil$")


class Use(NamedTuple):
    """What is to be done with the columns, which decides what advice can work."""

    terms: Collection[str] = ()
    """Those that enter a design as they are."""
    numbers: Collection[str] = ()
    """Those that cannot be factors."""
    needed: Collection[str] = ()
    """Those that `drop` cannot take out."""
    missing: str | None = None
    """What `missing` is, where there is such an option."""
    has_factor_flag: bool = True


class _Attention(NamedTuple):
    """What needs attention, by column."""

    faults: dict[str, ColumnFault]
    gaps: dict[str, np.ndarray]
    """Where values are missing, in the columns without a fault."""
    for_gaps: int = 0
    """How many columns are faulty, or `_flattened`, only once the rows with gaps are left out."""


def checked_frame(columns: Mapping[str, Column], index: Any, use: Use) -> pd.DataFrame:
    """The columns as a frame, if none needs attention."""
    found = _examine(columns, use)
    if found.for_gaps:
        _refuse_if_gaps_are_levels(columns, found, use)
    if found.faults or (found.gaps and use.missing == "raise"):
        raise _refusal(columns, found, use)
    warn(_cautions(columns, use))
    return pd.DataFrame({name: column.values for name, column in columns.items()}, index)


def _examine(columns: Mapping[str, Column], use: Use) -> _Attention:
    faults = {name: column.fault for name, column in columns.items() if column.fault}
    if use.missing is None:
        return _Attention(faults, {})
    sound = {name: column.values for name, column in columns.items() if name not in faults}
    gaps = {name: np.asarray(pd.isna(values)) for name, values in sound.items()}
    gaps = {name: is_gap for name, is_gap in gaps.items() if is_gap.any()}
    faults |= _unusable(sound, gaps, use)
    losses = _losses(_without(sound, faults), _without(gaps, faults), use)
    if losses:  # a column that is mostly gaps should go, before the full ones that it spoils
        sparse = {
            name: ColumnFault("most values are missing, which leaves too few whole rows")
            for name, is_gap in _without(gaps, faults).items()
            if is_gap.mean() > 0.5 and name not in use.needed
        }
        gone = faults | sparse
        other = sparse | _losses(_without(sound, gone), _without(gaps, gone), use)
        losses = min(losses, other, key=lambda each: len(_without(each, sparse)))
    faults |= losses
    gaps = _without(gaps, faults)
    return _Attention(faults, gaps, len(losses) + _flattened(_without(sound, faults), gaps))


def _flattened(sound: dict[str, Any], gaps: dict[str, np.ndarray]) -> int:
    """If most rows have gaps, how many columns are constant in the rest."""
    is_lost = np.logical_or.reduce(list(gaps.values()))
    if np.mean(is_lost) <= 0.5:
        return 0
    return sum(
        len(pd.unique(each[~is_lost])) == 1 < len(pd.unique(each)) for each in sound.values()
    )


def _without(by_name: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    return {name: each for name, each in by_name.items() if name not in names}


def _losses(sound: dict[str, Any], gaps: dict[str, np.ndarray], use: Use) -> dict[str, ColumnFault]:
    """The columns that cannot stay, once the rows with gaps are left out."""
    faults = _emptiest(gaps, use.needed)
    if gaps := _without(gaps, faults):
        is_lost = np.logical_or.reduce(list(gaps.values()))
        sound = _without(sound, faults)
        for name, fault in _unusable(sound, dict.fromkeys(sound, is_lost), use).items():
            faults[name] = fault._replace(reason=f"{fault.reason} (among the whole rows)")
    return faults


def _refuse_if_gaps_are_levels(columns: Mapping[str, Column], found: _Attention, use: Use) -> None:
    """Where NA means "none", as for a house without a pool, no column need go for its sake."""
    spelled = {name: column for name, column in columns.items() if column.as_written is not None}
    as_levels = {**columns, **{name: Column(each.as_written) for name, each in spelled.items()}}
    other = _examine(as_levels, use) if spelled else found
    if other.for_gaps < found.for_gaps:
        words = list(dict.fromkeys(word for each in spelled.values() for word in each.gap_words))
        opening = (
            f"{listing(words)} was read as missing in {listing(spelled, _MOST_COUNTED)}, which "
            "leaves too few whole rows. If it does mean missing, leave out the emptiest of those "
            "columns. The options below keep it as a level."
        )
        raise _refusal(as_levels, other, use, opening, words)


def _unusable(columns: dict[str, Any], gaps: Mapping[str, Any], use: Use) -> dict[str, ColumnFault]:
    """What rules columns out, though they can be read."""
    faults = {
        name: _fault(values[~gaps[name]] if name in gaps else values, name in use.terms)
        for name, values in columns.items()
    }
    return {name: fault for name, fault in faults.items() if fault}


def _fault(values: Any, is_term: bool) -> ColumnFault | None:
    if not len(values):
        return ColumnFault("every value is missing")
    if not is_term:
        return None
    if values.dtype.kind in "biuf":
        numbers = np.asarray(values, float)
        is_infinite = np.isinf(numbers)
        if is_infinite.any():
            words = tuple(map(str, np.unique(numbers[is_infinite])))
            return ColumnFault("some values are infinite", gap_words=words)
        return None
    kind = pd.api.types.infer_dtype(values if _is_factor(values) else np.asarray(values[:100]))
    is_typed_date = kind.startswith(("date", "time"))
    if not is_typed_date and kind not in ("string", "categorical"):
        return None
    levels = len(pd.unique(values))
    if levels == 1 and not is_typed_date:
        return None
    if is_typed_date or (levels == len(values) and _is_dated(values)):
        reason = "the values are dates or times (for a trend, save them as numbers of days)"
        return ColumnFault(reason, may_be_factor=levels <= len(values) / 2)
    if levels == len(values):
        return ColumnFault("there is a different value in every row, like a name or an identifier")
    return None


def _is_factor(values: Any) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def _is_dated(labels: Any) -> bool:
    given = itertools.islice(filter(pd.notna, labels), 20)
    return all(isinstance(each, str) and _DATE.match(each) for each in given)


def _emptiest(gaps: dict[str, np.ndarray], needed: Collection[str]) -> dict[str, ColumnFault]:
    """The columns that must go, if leaving out rows is to leave enough of them."""
    is_lost = np.False_
    faults = {}
    for name in sorted(gaps, key=lambda name: (name not in needed, gaps[name].sum())):
        if (~(is_lost | gaps[name])).sum() >= _FEWEST_ROWS:
            is_lost = is_lost | gaps[name]
        else:
            faults[name] = ColumnFault("so many values are missing that too few rows are whole")
    return faults


def _refusal(
    columns: Mapping[str, Column],
    found: _Attention,
    use: Use,
    opening: str = "",
    kept: Collection[str] = (),
) -> InputError:
    """The `kept` words are no longer to mean missing."""
    faults = found.faults
    gaps = found.gaps if use.missing == "raise" else {}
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
        more = f", and in {len(gaps) - _MOST_COUNTED:,} more" * (len(gaps) > _MOST_COUNTED)
        parts.append(
            f"{is_lost.sum():,} of {is_lost.size:,} rows have missing values: "
            f"{', '.join(counts[:_MOST_COUNTED])}{more}."
        )
    stuck = [n for n, fault in faults.items() if not _remedy(n, fault, use)]
    if stuck:
        named = [name for name in stuck if name not in use.numbers]
        taken = f", or take {listing(named, _MOST_NAMED)} out of the formula" * bool(named)
        parts.append(
            f"Correct {listing(stuck, _MOST_NAMED)} in the file{taken * use.has_factor_flag}."
        )
    options = _options(columns, faults, bool(gaps), use, kept)
    if options:
        lead = "For the rest, add" if stuck else "Correct the file, or add"
        parts.append(f"{lead} `" + options + "`.")
    if any(fault.decimals == (".", ",") for fault in faults.values()):
        commas = {name: each._replace(decimals=each.decimals[-1:]) for name, each in faults.items()}
        other = _options(columns, commas, bool(gaps), use, kept)
        parts.append("If the decimal mark is a comma, add `" + other + "` instead.")
    factors = {
        name: fault._replace(gap_words=())
        for name, fault in faults.items()
        if fault.gap_words and _remedy(name, fault._replace(gap_words=()), use) == "factor"
    }
    if factors:
        other = _options(columns, faults | factors, bool(gaps), use, kept)
        parts.append("If the words are levels, add `" + other + "` instead.")
    parts += _as_levels(columns, gaps, use, faults, kept)
    return InputError(joined(" ", filter(None, [opening, *parts])))


def _remedy(name: str, fault: ColumnFault, use: Use) -> str | None:
    """The option that gets past the fault."""
    if fault.decimals or fault.gap_words:
        return "decimal" if fault.decimals else "missing_values"
    if fault.may_be_factor and name not in use.numbers and use.has_factor_flag:
        return "factor"
    return None if name in use.needed else "drop"


def _options(
    columns: Mapping[str, Column],
    faults: dict[str, ColumnFault],
    has_gaps: bool,
    use: Use,
    kept: Collection[str] = (),
) -> str:
    """All that one more run needs. The `kept` words are no longer to mean missing."""
    options: list[str | Option] = []
    for remedy in "drop", "factor":
        names = [name for name, fault in faults.items() if _remedy(name, fault, use) == remedy]
        if names:
            options.append(_naming(remedy, names))
    marks = {fault.decimals[0] for fault in faults.values() if fault.decimals}
    options += [Option("decimal", mark) for mark in sorted(marks)]
    words = [word for fault in faults.values() for word in fault.gap_words]
    if words or kept:
        # The option replaces the usual spellings, so it must repeat those that are still needed.
        needed = [
            word
            for column in columns.values()
            for word in column.gap_words
            if word not in kept or (_is_numbers(column) and word not in NEVER_NUMBERS)
        ]
        options.append(Option("missing_values", ",".join(dict.fromkeys(words + needed))))
    if use.missing == "raise" and (has_gaps or words):
        options.append(Option("missing", "drop"))
    return together(options)


def _as_levels(
    columns: Mapping[str, Column],
    names: Collection[str],
    use: Use,
    faults: dict[str, ColumnFault],
    kept: Collection[str] = (),
) -> list[str]:
    """How to keep the words that were taken for missing values, in these columns with gaps."""
    spelled = {name: columns[name] for name in names if columns[name].gap_words}
    labels = [name for name, column in spelled.items() if not _is_numbers(column)]
    zeros = [
        name
        for name, column in spelled.items()
        if _is_numbers(column) and any(map(_MAYBE_ZERO.match, column.gap_words))
    ]

    def reading(group: list[str]) -> tuple[str, list[str]]:
        words = list(dict.fromkeys(word for name in group for word in spelled[name].gap_words))
        where = f"In column{'s' * (len(group) > 1)} {listing(group, _MOST_COUNTED)}"
        return f"{where}, {listing(words)} was read as missing.", words

    def has_gaps_beside(group: list[str]) -> bool:
        return len(names) > len(group) or any(columns[name].has_other_gaps for name in group)

    advice = []
    if labels:
        sentence, words = reading(labels)
        options = _options(columns, faults, has_gaps_beside(labels), use, words)
        advice.append(f"{sentence} If it is a level, keep it with `" + options + "`.")
    if zeros:
        advice.append(f"{reading(zeros)[0]} If it means 0, write 0.")
        if use.has_factor_flag and set(use.numbers).isdisjoint(zeros):
            as_factors = faults | dict.fromkeys(zeros, ColumnFault("", may_be_factor=True))
            options = _options(columns, as_factors, has_gaps_beside(zeros), use, kept)
            advice.append("If it is a level, use `" + options + "`.")
    return advice


def _cautions(columns: Mapping[str, Column], use: Use) -> list[str]:
    """Of guesses that may be wrong, and that nothing refuses."""
    doubtful = []
    dated = []
    for name, column in columns.items():
        if column.values.dtype.kind == "f":
            if column.gap_words:
                doubtful.append(name)
        elif "NA" in column.gap_words and _are_codes(column.values):
            doubtful.append(name)
        is_text = column.values.dtype.kind == "O" and not _is_factor(column.values)
        if name in use.terms and is_text and _is_dated(column.values):
            dated.append(name)
    cautions = [column.caution for column in columns.values() if column.caution]
    if dated:
        caution = (
            f"The dates in {listing(dated)} make a factor, with a level for each. For a trend, "
            f"save them as numbers of days. Confirm with `" + _naming("factor", dated) + "`"
        )
        if set(use.needed).isdisjoint(dated):
            caution += ", or add `" + _naming("drop", dated) + "`"
        cautions.append(caution + ".")
    return cautions + _as_levels(columns, doubtful, use, {})


def _is_numbers(column: Column) -> bool:
    return column.values is None or column.values.dtype.kind == "f"


def _are_codes(labels: Any) -> bool:
    """Whether NA would look at home among them, as North America does beside EU."""
    return all(
        re.fullmatch("[A-Z]{2,4}", each) for each in pd.unique(labels) if isinstance(each, str)
    )


def _naming(option: str, names: list[str]) -> str:
    """An option that lists these columns."""
    more = " …" if len(names) > _MOST_NAMED else ""
    return Option(option, tuple(names[:_MOST_NAMED])) + more
