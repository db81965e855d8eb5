"""Control variates for the inclusion probabilities, after Dellaportas and Kontoyiannis (2012).

Let γ be a draw, and πⱼ the probability that term j is the next to flip. The expected change of γⱼ
is πⱼ·(1 − 2γⱼ), which has mean zero at stationarity. So its sum over a run,

    Uⱼ = Σ πⱼ·(1 − 2γⱼ),

is a control variate: Σⱼ Uⱼ·θⱼₖ can be added to the estimate of term k without bias, for any θ that
does not depend on the draws. The solution of the chain's Poisson equation that is linear in γ gives

    θⱼₖ = 2·Cov(γⱼ, γₖ) / Fⱼ,   with Fⱼ = Σ πⱼ.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

MOST_TRACKED = 256
"""The most terms that have control variates, since those need their covariance matrix."""

_LARGEST_SCALE = 2.0
"""A scale that is far from its ideal of 1 was fitted to noise."""

_Terms = Float[np.ndarray, " tracked"]
_Batches = Float[np.ndarray, "batches tracked"]


class ControlSums(NamedTuple):
    """Over all the draws of some chains."""

    weight: float
    inclusion: _Terms
    """Σ weight × inclusion."""
    square: _Terms
    """Σ weight × inclusion²."""
    flips: _Terms
    """F."""


def coefficients(
    masks: Bool[np.ndarray, "draws tracked"], weight: Float[np.ndarray, " draws"], sums: ControlSums
) -> Float[np.ndarray, "tracked tracked"]:
    """θ, on the scale of Σ weight × inclusion. The covariances come from these of the draws.

    It is for other chains than those that gave it. On the same ones it would be biased, by several
    standard errors when terms are many.
    """
    if not weight.any():
        return np.zeros((masks.shape[1],) * 2)
    root = np.sqrt(weight / weight.sum())
    scaled = masks * root[:, None]
    mean = root @ scaled
    covariance = scaled.T @ scaled - np.outer(mean, mean)
    # A term's covariance with its own Rao-Blackwellised estimator is that estimator's variance.
    np.fill_diagonal(covariance, sums.square / sums.weight - (sums.inclusion / sums.weight) ** 2)
    flips = np.where(sums.flips >= 1, sums.flips, np.inf)  # a term that never flips takes no part
    return 2 * sums.weight / flips[:, None] * covariance


def adjustment(residuals: _Batches, controls: _Batches) -> tuple[_Terms, _Terms]:
    """What to add to each estimate, and the variance that it then has.

    Each term's control is scaled by least squares over the batches, so a poor θ does next to no
    harm. The variance is that of a regression estimator: on B batches, one degree of freedom goes
    to the mean, one to the scale, and one more allows for the scale's own error.

    residuals: the batches' shares of each estimate's error.
    controls: their shares of Σⱼ Uⱼ·θⱼₖ.
    """
    centred = controls - controls.mean(0)
    square = (centred**2).sum(0)
    product = (residuals * centred).sum(0)
    scale = np.divide(-product, square, out=np.zeros_like(square), where=square > 0)
    scale = np.clip(scale, 0.0, _LARGEST_SCALE)
    unexplained = ((residuals + scale * centred) ** 2).sum(0)
    batches = len(residuals)
    return scale * controls.sum(0), unexplained * batches / (batches - 3)
