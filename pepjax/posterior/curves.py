"""The rows and the times that `Fit.survival` is asked about."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from pepjax.data import tables
from pepjax.data.design import Design
from pepjax.data.names import listing
from pepjax.data.new_data import NewData
from pepjax.errors import InputError

_MOST_TIMES = 256
"""By default. A curve with more steps looks smooth."""


def read_times(design: Design, given: Any) -> Float[np.ndarray, " times"]:
    """Those that were given; or the times of the events, evenly thinned."""
    if given is None:
        times = np.unique(design.y[design.response.beside["event"] > 0])
        return times[np.unique(np.linspace(0, times.size - 1, _MOST_TIMES).round().astype(int))]
    times = tables.finite(np.ravel(given), "times")
    if not times.size or (times < 0).any():
        raise InputError("times must hold at least one time, and none may be negative.")
    return times


def typical_rows(design: Design, offset: Any) -> tuple[NewData, Sequence[str]]:
    """For each stratum, a row at the means of the columns; and their names."""
    if offset is not None:
        raise InputError("An offset is for new rows. Give those too.")
    names = design.response.levels.get("strata", ["mean"])
    frequency = design.beside("weights")
    own = design.beside("offset")
    level = 0.0 if own is None else np.average(own, weights=frequency)
    X = np.tile(np.average(design.X, 0, frequency), (len(names), 1))
    beside = {"strata": np.arange(len(names), dtype=float), "offset": np.full(len(names), level)}
    return NewData(X, beside, np.ones(len(names), bool), []), names


def require_known_strata(design: Design, rows: NewData) -> None:
    if design.beside("strata") is None:
        return
    is_unknown = rows.beside["strata"] < 0
    if is_unknown.any():
        raise InputError(
            f"Each stratum has its own baseline, and {is_unknown.sum()} new rows are in none of "
            f"the fit's, which are {listing(design.response.levels['strata'])}. Give them in "
            f"{listing(design.computed['strata'].source.columns(()))}."
        )
