"""The centre and the spread of a column's typical values, which its far ones do not move."""

import numpy as np
from jaxtyping import Bool, Float

from pepjax.numerics.arrays import EPSILON

_FARTHEST_MEAN = 3e6
"""In typical spreads. Once its far rows are fitted, a centred column is collinear with the
intercept but for the inverse square of this, which Newton's method must tell from rounding."""

_WIDEST_SD = 1e8
"""In typical spreads. The bands of `LPEP` end soon after."""

_Columns = Float[np.ndarray, "columns n"]
_Each = Float[np.ndarray, " columns"]


def typical(columns: _Columns) -> tuple[_Each, _Each]:
    """The median; and the range that the distinct values would have if each gap were the median."""
    ordered = np.sort(columns, 1)
    gaps = np.diff(ordered, axis=1)
    is_distinct = gaps > 4 * EPSILON * abs(ordered[:, 1:])
    count = is_distinct.sum(1)
    gaps = np.sort(np.where(is_distinct, gaps, np.inf), 1)
    middle = gaps[np.arange(len(gaps)), np.maximum(count - 1, 0) // 2]
    return ordered[:, ordered.shape[1] // 2], np.where(count > 0, middle * count, 1.0)


def are_too_far(standardised: _Columns) -> Bool[np.ndarray, " columns"]:
    """Whether float64 cannot resolve an effect among a column's typical values."""
    centre, spread = typical(standardised)
    return np.maximum(abs(centre) / _FARTHEST_MEAN, 1 / _WIDEST_SD) > spread
