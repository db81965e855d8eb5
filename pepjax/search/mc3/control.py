"""Control variates, which take most of the noise out of the inclusion probabilities.

A move's expected change in each term has mean zero at stationarity. Its sum over a run tells how
much luck there was in that term's flips, and such luck spreads to the terms that depend on it.
docs/mathematics.md derives the weights.
"""

import numpy as np
from jaxtyping import Bool, Float

MOST_TRACKED = 256
"""So many terms have control variates, which need their covariance."""

_LARGEST_SCALE = 2.0

_Terms = Float[np.ndarray, " tracked"]
_Batches = Float[np.ndarray, "batches tracked"]


def luck_weights(
    masks: Bool[np.ndarray, "draws tracked"],
    weight: Float[np.ndarray, " draws"],
    sums: Float[np.ndarray, "4 tracked"],
    total: float,
) -> Float[np.ndarray, "tracked tracked"]:
    """What a unit of luck in the row's term adds to the column's Σ weight × inclusion.

    They are for other chains than those that gave these figures. On the same ones they would be
    biased, by several standard errors when terms are many.

    masks, weight: some of the draws.
    sums: over all draws, of weight × inclusion and then as in `Block.control`.
    total: their weight.
    """
    if not weight.any():
        return np.zeros((masks.shape[1],) * 2)
    root = np.sqrt(weight / weight.sum())
    scaled = masks * root[:, None]
    mean, flips = root @ scaled, sums[2] + sums[3]
    covariance = scaled.T @ scaled - np.outer(mean, mean)
    # A term's covariance with its own estimator is that estimator's variance.
    np.fill_diagonal(covariance, sums[1] / total - (sums[0] / total) ** 2)
    return 2 * total / np.where(flips >= 1, flips, np.inf)[:, None] * covariance


def correction(gaps: _Batches, luck: _Batches) -> tuple[_Terms, _Terms]:
    """What to add to each estimate, and the variance that it then has.

    `gaps` are the batches' shares of the estimates' errors. One scale a term is fitted to them,
    so luck that was poorly weighted can do next to no harm.
    """
    centred = luck - luck.mean(0)
    square = (centred**2).sum(0)
    scale = np.divide(-(gaps * centred).sum(0), square, out=np.zeros_like(square), where=square > 0)
    scale = np.clip(scale, 0.0, _LARGEST_SCALE)
    left = ((gaps + scale * centred) ** 2).sum(0)
    return scale * luck.sum(0), left * len(gaps) / (len(gaps) - 3)
