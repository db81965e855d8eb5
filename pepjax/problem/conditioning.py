"""Which columns are collinear with which."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from pepjax.data.names import listing
from pepjax.numerics import linalg
from pepjax.numerics.statistics import RANK_TOLERANCE

_Columns = Float[np.ndarray, "rows columns"]


def collinearity(columns: _Columns, names: Sequence[str]) -> str | None:
    """Which of these centred columns depends on which, if any does. None is longer than 1."""
    factor = _triangle(columns)
    lost = np.flatnonzero(abs(np.diag(factor)) <= RANK_TOLERANCE)
    if lost.size == 0:
        return None
    first = lost[0]
    weights = abs(np.linalg.solve(factor[:first, :first], factor[:first, first]))
    partners = [name for name, weight in zip(names, weights, strict=False) if weight > 1e-6]
    if not partners:
        return f"column {names[first]!r} is constant, or collinear with the terms in always"
    return f"column {names[first]!r} is collinear with {listing(partners)}"


def unit_columns(columns: _Columns, weights: Float[np.ndarray, " rows"] | None) -> _Columns:
    """The columns centred, weighted, and scaled to length 1."""
    columns = columns / abs(columns).max(0)
    centred = columns - np.average(columns, 0, weights)
    if weights is not None:
        centred *= np.sqrt(weights)[:, None]
    return centred / np.linalg.norm(centred, axis=0)


def _triangle(columns: _Columns) -> Float[np.ndarray, "columns columns"]:
    missing = max(columns.shape[1] - columns.shape[0], 0)
    return linalg.r_factor(np.pad(columns, ((0, missing), (0, 0))))
