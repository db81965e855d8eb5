"""A binary or count response, checked."""

from typing import Any, NamedTuple

import numpy as np

from pepjax.data import tables
from pepjax.data.beside import Computed, Rows, read_counts, read_offset, read_trials
from pepjax.data.names import listing
from pepjax.errors import InputError


class Outcome(NamedTuple):
    """What a design holds beside y, unless its family is Gaussian."""

    family: str
    labels: list[str] | None
    """Those that became 0 and 1, if y had any."""
    trials: Rows | None
    offset: Rows | None
    computed: dict[str, Computed]
    """The "trials" and the "offset", where they came from a table's columns."""

    @classmethod
    def read(
        cls,
        family: str,
        values: Any,
        name: str,
        beside: dict[str, Any],
        computed: dict[str, Computed],
    ) -> tuple["Outcome", Rows]:
        """The outcome, and y as counts. `beside` holds any "trials" and "offset"."""
        label = f"The response {listing([name])}"
        trials = None if "trials" not in beside else read_trials(beside["trials"])
        offset = None if "offset" not in beside else read_offset(beside["offset"])
        labels = _labels(values, label) if family == "binomial" and trials is None else None
        outcome = cls(family, labels, trials, offset, computed)
        y = outcome.counts(values, label, trials)
        is_flat = not y.any() or (family == "binomial" and (y == outcome.sizes(y.size)).all())
        if is_flat or (trials is None and offset is None and (y == y[0]).all()):
            raise InputError(f"{label} is constant: there is nothing to explain.")
        return outcome, y

    def counts(self, values: Any, label: str, trials: Rows | None) -> Rows:
        """A response, old or new, as numbers of events."""
        if self.labels is not None:
            codes, found = tables.as_labels(values)
            if set(found) <= set(self.labels):
                return np.array([self.labels.index(each) for each in found], float)[codes]
            # 0 and 1 may stand for the labels, unless either is itself a label.
            is_binary = (
                tables.is_numeric(values) and np.isin(np.asarray(values, float), (0, 1)).all()
            )
            if not is_binary or {"0", "1"}.intersection(self.labels):
                strange = listing(each for each in found if each not in self.labels)
                raise InputError(
                    f"{label} holds {strange}, but the labels are {listing(self.labels)}."
                )
        y = read_counts(values, label, 0)
        if self.family == "binomial" and (is_over := y > (1 if trials is None else trials)).any():
            row = int(is_over.argmax())
            raise InputError(
                f"{label} has more successes than trials in {is_over.sum()} of {y.size} rows "
                f"(first at position {row}: {y[row]:g} of {1 if trials is None else trials[row]:g})"
                ". Give each row's number of trials in trials=."
            )
        return y

    def cautions(self, y: Rows, name: str) -> list[str]:
        """The warning for frequencies that were given as trials."""
        is_from_failures = "trials" in self.computed and self.computed["trials"].source.steps
        if self.trials is None or is_from_failures or y.max() > 1 or self.trials.max() == 1:
            return []
        return [
            f"The response {listing([name])} is only ever 0 or 1, and with trials= that means at "
            "most one success in all of a row's trials. If each row stands for so many equal ones, "
            "give those numbers in weights=."
        ]

    def sizes(self, rows: int) -> Rows:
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


def two_values(y: Rows, name: str) -> list[str]:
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
