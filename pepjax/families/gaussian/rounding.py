"""Fits so close that float64 cannot carry their Bayes factors."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from pepjax.data.names import listing
from pepjax.errors import ExactFit
from pepjax.numerics.arrays import EPSILON
from pepjax.numerics.statistics import RANK_TOLERANCE


def rounding_cautions(
    factor: Float[np.ndarray, "columns columns"], names: Sequence[str], n: float
) -> list[str]:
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
