"""Control variates, which take most of the noise out of the inclusion probabilities.

A move's expected change in each term has mean zero at stationarity. Its sum over a run tells how
much luck there was in that term's flips, and such luck spreads to the terms that depend on it.
docs/mathematics.md derives the weights.
"""

import numpy as np
from jaxtyping import Float

_LARGEST_SCALE = 2.0

_Batches = Float[np.ndarray, "batches p"]


def correction(
    gaps: _Batches, change: _Batches, flips: Float[np.ndarray, " p"], cov: Float[np.ndarray, "p p"]
) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, " p"]]:
    """What to add to each estimate, and the variance that it then has.

    gaps: each batch's share of the estimates' errors. They add up to 0.
    change: its sum of expected changes.
    flips: the expected number of each term's flips in the whole run.
    cov: the posterior covariance of the terms (rows) with their estimators (columns).
    """
    count = len(gaps)
    luck = np.divide(2 * change, flips, out=np.zeros_like(change), where=flips > 0) @ cov
    centred = luck - luck.mean(0)
    square = (centred**2).sum(0)
    # One scale a term is fitted to the batches, so a poor `cov` can do next to no harm.
    scale = np.divide(-(gaps * centred).sum(0), square, out=np.zeros_like(square), where=square > 0)
    scale = np.clip(scale, 0.0, _LARGEST_SCALE)
    left = ((gaps + scale * centred) ** 2).sum(0)
    return scale * luck.sum(0), left * count / (count - 3)
