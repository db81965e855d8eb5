"""The trials and the offset that go beside a binary or count response."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pepjax.data import tables
from pepjax.data.expressions import Source, States
from pepjax.data.names import listing
from pepjax.errors import InputError, one_of

FAMILIES = "gaussian", "binomial", "poisson"

_MOST_COUNT = 2.0**53
_WIDEST_OFFSET = 100.0

Rows = Float[np.ndarray, " n"]


class Computed(NamedTuple):
    """A column or an expression that gives trials or an offset, for new rows too."""

    source: Source
    states: States

    def is_in(self, available: Collection[str]) -> bool:
        return all(name in available for name in self.source.columns(available))

    def values(self, table: tables.Table) -> Any:
        """On its first use, it adds what it learns to `states`."""
        if not self.source.columns(table):  # the 20 of cbind(y, 20 - y), which needs no column
            return np.full(table.rows, self.source.constant())
        values = self.source.evaluate(table, self.states).data
        if values.ndim > 1:
            raise InputError(f"{listing([self.source.text])} must be a single column.")
        return values


def read_request(family: Any, trials: Any, offset: Any) -> dict[str, Any]:
    """Any "trials" and "offset", once they are known to suit the family."""
    one_of("family", family, FAMILIES)
    if trials is not None and family != "binomial":
        exposure = " For an exposure, give its logarithm in offset=." if family == "poisson" else ""
        raise InputError(f'trials has a meaning only with family="binomial".{exposure}')
    if offset is not None and family == "gaussian":
        raise InputError(
            'offset is for family="binomial" or "poisson". Subtract it from a Gaussian response, '
            "as in I(y - z) ~ x."
        )
    beside = {"trials": trials, "offset": offset}
    return {name: value for name, value in beside.items() if value is not None}


def require_gaussian(family: Any, reason: str) -> None:
    if one_of("family", family, FAMILIES) != "gaussian":
        raise InputError(f"The family must be Gaussian here, not {family}: {reason}")


def require_suited(written: Mapping[str, Source], given: Collection[str], family: str) -> None:
    """Refuse the trials or the offset of a formula, if they are given twice or mean nothing."""
    for role in written:
        if role in given:
            raise InputError(f"The formula already gives the {role}. Leave out {role}=.")
    if "trials" in written and family != "binomial":
        raise InputError(
            'There can be only one response. cbind(successes, failures) needs family="binomial".'
        )
    read_request(family, None, written.get("offset"))


def read_trials(values: Any) -> Rows:
    return read_counts(values, "The column of trials (successes plus failures)", 1)


def read_frequencies(values: Any) -> Rows:
    label = "For this family weights are frequencies, so their column"
    return read_counts(values, label, 0)


def are_empty(y: Any, beside: Mapping[str, Any], frequency: Rows | None) -> Bool[np.ndarray, " n"]:
    """The rows that say nothing: no events in no trials or no exposure, or a frequency of 0."""
    is_void = np.zeros(len(y), bool)
    if "trials" in beside:
        is_void |= tables.as_numbers(beside["trials"], "The column of trials") == 0
    if "offset" in beside:
        is_void |= np.isneginf(tables.as_numbers(beside["offset"], "The offset"))
    is_void &= np.asarray(y) == 0
    return is_void if frequency is None else is_void | (frequency == 0)


def read_offset(values: Any, beside: Rows | None = None) -> Rows:
    """beside: the offset of the fitted rows, if these are new."""
    label = "The offset"
    if (is_empty := np.isneginf(tables.as_numbers(values, label))).any():
        raise InputError(
            f"The offset is −inf in {is_empty.sum()} of {is_empty.size} rows (first at position "
            f"{is_empty.argmax()}), as the logarithm of an exposure of 0 is. No event can happen "
            "in such a row. Correct or drop it."
        )
    offset = tables.finite(values, label).copy()
    both = np.append(offset, [] if beside is None else beside)
    if both.size and np.ptp(both) > _WIDEST_OFFSET:
        raise InputError(
            f"The offset ranges from {both.min():g} to {both.max():g}, but it is on the scale of "
            "the linear predictor. For an exposure, give its logarithm."
        )
    return offset


def read_counts(values: Any, label: str, least: int) -> Rows:
    numbers = tables.finite(values, label)
    faults = {
        "negative" if least == 0 else "zero or negative": numbers < least - 0.5,
        "fractional": abs(numbers - numbers.round()) > 1e-9 * np.maximum(abs(numbers), 1),
        "too large to count exactly": numbers > _MOST_COUNT,
    }
    for fault, is_bad in faults.items():
        if is_bad.any():
            raise InputError(
                f"{label} must hold counts, which are whole numbers from {least} up, but "
                f"{is_bad.sum()} of {is_bad.size} are {fault} (first at position "
                f"{is_bad.argmax()}: {numbers[is_bad.argmax()]:g})."
            )
    return numbers.round()
