"""What is left of log Γ after Stirling's formula: R(x) = log Γ(x) − (x − ½)·log x + x − ½·log 2π.

Differences of log Γ and its derivatives lose their digits at large arguments. Written with R, the
large parts cancel in the algebra.
"""

import numpy as np

from pepjax.execution.backend import Array, digamma, gammaln, is_tracing, xp

_LARGE = 15.0
"""From here on the series is good to 1e-16."""
_SERIES = np.array([1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12])
_POWERS = np.array([9, 7, 5, 3, 1])
"""R(x) ≈ Σ `_SERIES`/x^`_POWERS`."""


def remainder(x: Array) -> Array:
    """R(x)."""

    def directly(x: Array) -> Array:
        return gammaln(x) - (x - 0.5) * xp.log(x) + x - np.log(2 * np.pi) / 2

    inverse = 1 / xp.maximum(x, _LARGE)
    series = inverse * xp.polyval(_SERIES, inverse**2)
    if is_tracing():
        return xp.where(x < _LARGE, directly(xp.minimum(x, _LARGE)), series)
    found = np.array(series)
    found[x < _LARGE] = directly(x[x < _LARGE])
    return found


def remainder_slope(x: Array) -> Array:
    """R′(x) = ψ(x) − log x + 1/2x."""
    small = xp.minimum(x, _LARGE)
    square = xp.maximum(x, _LARGE) ** -2
    series = -square * xp.polyval(_SERIES * _POWERS, square)
    return xp.where(x < _LARGE, digamma(small) - xp.log(small) + 0.5 / small, series)


def remainder_curvature(x: Array) -> Array:
    """R″(x) = ψ′(x) − 1/x − 1/2x², to about 1e-6, which is enough for Newton's method.

    Since ψ′(x) − ψ′(x + 1) = 1/x², R″ falls by 1/(2x²(x + 1)²) from x to x + 1.
    """
    steps = sum(0.5 / ((x + j) * (x + j + 1)) ** 2 for j in range(3))
    inverse = 1 / (x + 3)
    return steps + inverse**3 * xp.polyval(_SERIES * _POWERS * (_POWERS + 1), inverse**2)
