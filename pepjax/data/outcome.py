"""A binary or count response, with its trials and its offset, checked."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from pepjax.data import tables
from pepjax.data.names import listing
from pepjax.errors import InputError, one_of

FAMILIES = "gaussian", "binomial", "poisson"

_MOST_COUNT = 2.0**53
_WIDEST_OFFSET = 100.0

_Rows = Float[np.ndarray, " n"]


class Outcome(NamedTuple):
    """What a design holds beside y, unless its family is Gaussian."""

    family: str
    labels: list[str] | None
    """Those that became 0 and 1, if y had any."""
    trials: _Rows | None
    offset: _Rows | None
    named: dict[str, str]
    """The columns that held the trials and the offset, where they were given by name."""

    @classmethod
    def read(
        cls, family: str, values: Any, name: str, beside: dict[str, Any], named: dict[str, str]
    ) -> tuple["Outcome", _Rows]:
        """The outcome, and y as counts. `beside` holds any "trials" and "offset"."""
        label = f"The response {listing([name])}"
        trials = None if "trials" not in beside else read_trials(beside["trials"])
        offset = None if "offset" not in beside else tables.finite(beside["offset"], "The offset")
        if offset is not None and np.ptp(offset) > _WIDEST_OFFSET:
            raise InputError(
                f"The offset ranges from {offset.min():g} to {offset.max():g}, but it is on the "
                "scale of the linear predictor. For an exposure, give its logarithm."
            )
        labels = _labels(values, label) if family == "binomial" and trials is None else None
        outcome = cls(family, labels, trials, None if offset is None else offset.copy(), named)
        y = outcome.counts(values, label, trials)
        is_flat = not y.any() or (family == "binomial" and (y == outcome.sizes(y.size)).all())
        if is_flat or (trials is None and offset is None and (y == y[0]).all()):
            raise InputError(f"{label} is constant: there is nothing to explain.")
        return outcome, y

    def counts(self, values: Any, label: str, trials: _Rows | None) -> _Rows:
        """A response, old or new, as numbers of events."""
        if self.labels is not None:
            codes, found = tables.as_labels(values)
            if set(found) <= set(self.labels):
                return np.array([self.labels.index(each) for each in found], float)[codes]
            if not (tables.is_numeric(values) and np.isin(np.asarray(values, float), (0, 1)).all()):
                raise InputError(f"{label} holds {listing(found)}, not {listing(self.labels)}.")
        y = _whole(values, label, 0)
        if self.family == "binomial" and (is_over := y > (1 if trials is None else trials)).any():
            row = int(is_over.argmax())
            raise InputError(
                f"{label} has more successes than trials in {is_over.sum()} of {y.size} rows "
                f"(first at position {row}: {y[row]:g} of {1 if trials is None else trials[row]:g})"
                ". Give each row's number of trials in trials=."
            )
        return y

    def sizes(self, rows: int) -> _Rows:
        return np.ones(rows) if self.trials is None else self.trials

    def describe(self) -> str:
        """For a summary."""
        extra = "" if self.offset is None else ", with an offset"
        if self.family == "poisson":
            return "Poisson, log link" + extra
        if self.trials is not None:
            return f"binomial, logit link; successes in {self.trials.sum():,.0f} trials{extra}"
        other, event = self.labels or ("0", "1")
        return f"binomial, logit link; the event is {event!r}, against {other!r}{extra}"


def read_request(family: Any, weights: Any, trials: Any, offset: Any) -> dict[str, Any]:
    """Any "trials" and "offset", once they and the weights are known to suit the family."""
    one_of("family", family, FAMILIES)
    if trials is not None and family != "binomial":
        exposure = " For an exposure, give its logarithm in offset=." * (family == "poisson")
        raise InputError(f'trials has a meaning only with family="binomial".{exposure}')
    if offset is not None and family == "gaussian":
        raise InputError(
            'offset is for family="binomial" or "poisson". Subtract it from a Gaussian response.'
        )
    if weights is not None and family != "gaussian":
        instead = "trials=" if family == "binomial" else "offset=, as the log of an exposure"
        raise InputError(
            f"weights are precisions, but the mean of a {family} response fixes its variance. "
            f"For rows that stand for several, use {instead}."
        )
    beside = {"trials": trials, "offset": offset}
    return {name: value for name, value in beside.items() if value is not None}


def read_trials(values: Any) -> _Rows:
    return _whole(values, "The column of trials", 1)


def two_values(y: _Rows, name: str) -> list[str]:
    """The warning for a Gaussian fit of what looks like a binary response."""
    if y.size < 6 or len({*y[:3].tolist()}) > 2 or not ((y == y.min()) | (y == y.max())).all():
        return []
    return [
        f"The response {listing([name])} takes only two values, and was fitted by least squares. "
        'For a logistic regression, set family="binomial".'
    ]


def _labels(values: Any, label: str) -> list[str] | None:
    """The last of two is the event, as in R. Numbers that are 0 and 1 need no labels."""
    if tables.is_numeric(values) and not tables.is_logical(values):
        numbers = tables.finite(values, label)
        if np.isin(numbers, (0, 1)).all():
            return None
        if (numbers % 1).any():
            raise InputError(
                f"{label} holds fractions, such as {numbers[(numbers % 1).argmax()]:g}. Give 0 "
                "and 1, or numbers of successes with trials=."
            )
    levels = tables.as_labels(values).levels
    if len(levels) == 1:
        raise InputError(f"{label} is constant: there is nothing to explain.")
    if len(levels) > 2:
        raise InputError(
            f"{label} has {len(levels)} different values ({listing(levels)}), but a binomial one "
            "needs two labels. Merge some, or give numbers of successes with trials=."
        )
    return levels


def _whole(values: Any, label: str, least: int) -> _Rows:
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
