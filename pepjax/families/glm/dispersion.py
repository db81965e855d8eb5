"""Whether counts vary more than their family allows."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from pepjax.execution.backend import Array
from pepjax.families.glm.observations import Observations
from pepjax.messages import Option

_LEAST_RATIO = 1.25
_LEVEL = 1e-3
"""Counts are overdispersed if the ratio is at least so large, and significant at this level."""
_LEAST_VARIANCE = 0.05
"""A row with a smaller one says little, and adds noise."""


def dispersion_cautions(
    data: Observations,
    frequency: Float[np.ndarray, " n"],
    fits: Iterable[tuple[Float[Array, " n"], int]],
) -> list[str]:
    """A warning if Pearson's statistic over its degrees of freedom is too large in all these fits.

    frequency: how many equal rows each one stands for.
    fits: each one's η, and its number of coefficients.
    """
    y = data.y / frequency
    size = data.size / frequency
    is_count = size * data.family.largest_mean > 1
    found = []
    for eta, coefficients in fits if is_count.any() else ():
        mean = size * data.family.mean(eta)
        variance = size * data.family.variance(mean / size)
        counts = is_count & (variance > _LEAST_VARIANCE)
        rows = frequency[counts]
        freedom = rows.sum() * (1 - coefficients / frequency.sum())
        if freedom >= 2:
            ratio = rows @ ((y - mean) ** 2 / variance)[counts] / freedom
            square = np.average(2 + 1 / variance[counts], weights=rows)
            found.append((ratio, np.sqrt(square / freedom)))
    ratio, noise = min(found, default=(0.0, 0.0))
    # The cube root of a χ² variable is nearly normal.
    is_significant = 3 * (np.cbrt(ratio) - 1) > -ndtri(_LEVEL) * noise
    if not (ratio > _LEAST_RATIO and is_significant):
        return []
    remedy = "Add what is missing from the candidates, or "
    if data.family.largest_mean == np.inf:
        remedy += "use " + Option("family", "negative-binomial") + "."
    else:
        remedy += "fit a transformed response by least squares."
    return [
        f"The counts are overdispersed: their variance is {ratio:.1f} times what the family allows "
        "(Pearson's statistic over its degrees of freedom). So too many terms are selected, and "
        "intervals are too narrow. " + remedy
    ]
