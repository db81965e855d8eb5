"""What float64 can carry: collinear columns, exact fits and rounding."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from pepjax.data.names import listing
from pepjax.errors import ExactFit
from pepjax.numerics import linalg
from pepjax.numerics.arrays import EPSILON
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


def rounding_cautions(factor: _Columns, names: Sequence[str], n: float) -> list[str]:
    """Judge one model from the R factor of its columns and y. An exact fit is refused.

    QR is exact for data that are off by a relative ε. That moves the residual by about
    ε·|(β, 1)|, and only the share 1/√n of a random move lies along the residual. The log
    Bayes factor changes by n times the relative change in the residual's length.
    """
    residual = abs(factor[-1, -1])
    slopes = np.linalg.solve(factor[:-1, :-1], factor[:-1, -1])
    if residual <= RANK_TOLERANCE:
        carriers = [name for name, slope in zip(names, slopes, strict=True) if abs(slope) > 1e-8]
        raise ExactFit(
            f"y is an exact linear function of {listing(carriers)}, to the "
            "precision of float64, so no Bayes factor is defined. Is the response among the "
            "columns of X? Drop the columns that determine it."
        )
    error = EPSILON * np.sqrt(n * (1 + slopes @ slopes)) / residual
    if error <= 1e-6:
        return []
    return [
        f"Rounding may put the log Bayes factors off by about {error:.0e}, more than the usual "
        f"1e-6: the fit is nearly exact (1 − R² = {residual**2:.1e}) or the columns are nearly "
        "collinear. Subtract the known part of y, or use orthogonal columns."
    ]


def _triangle(columns: _Columns) -> Float[np.ndarray, "columns columns"]:
    missing = max(columns.shape[1] - columns.shape[0], 0)
    return linalg.r_factor(np.pad(columns, ((0, missing), (0, 0))))
