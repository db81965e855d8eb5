"""The likelihood of one row, averaged over a normal law of its linear predictor."""

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from pepjax.families.glm.family import GLM
from pepjax.families.glm.observations import NewRow

_HALVINGS = 60
"""They take any bracket on η down to rounding."""
_STEP = 0.2
_NODES = np.arange(-4.4, 4.5, _STEP)
"""Of a trapezoid rule in arcsinh((η − mode)/width). It reaches 40 widths, since the likelihood
of a binary row is level on one side."""

_Laws = Float[np.ndarray, "*laws"]


def log_normal_mean(family: GLM, row: NewRow, mean: _Laws, variance: _Laws) -> _Laws:
    """log ∫ exp(N·ℓ(r, η))·N(η; mean, variance) dη. The integrand is log-concave."""
    rate = np.asarray(row.y / row.size)

    def slope(eta: _Laws) -> _Laws:
        return np.asarray(row.size * family.score(rate, eta) - (eta - mean) / variance)

    # The score only falls on the way, so the mode is within one such step of the mean.
    low = np.zeros_like(mean)
    high = np.arcsinh(variance * slope(mean))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_short = slope(mean + np.sinh(middle)) * high > 0
        low = np.where(is_short, middle, low)
        high = np.where(is_short, high, middle)
    mode = mean + np.sinh(high)
    width = (row.size * family.expansion(rate, mode)[2] + 1 / variance) ** -0.5
    nodes = _NODES.reshape(-1, *[1] * mode.ndim)
    eta = mode + width * np.sinh(nodes)
    logs = row.size * family.log_likelihood(rate, eta) + np.log(np.cosh(nodes))
    logs -= (eta - mean) ** 2 / (2 * variance)
    return np.asarray(logsumexp(logs, 0) + np.log(_STEP * width / np.sqrt(2 * np.pi * variance)))
