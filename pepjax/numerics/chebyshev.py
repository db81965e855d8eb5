"""Polynomial interpolation at the Chebyshev points of [−1, 1]."""

import functools

import numpy as np
from jaxtyping import Float, Inexact
from numpy.typing import NDArray

from pepjax.execution.backend import Array, xp


@functools.cache
def points(count: int) -> NDArray[np.float64]:
    """The roots of the Chebyshev polynomial of degree `count`, in rising order."""
    return np.polynomial.chebyshev.chebpts1(count)


@functools.cache
def analysis(count: int) -> NDArray[np.float64]:
    """The matrix that takes values at `points(count)` to Chebyshev coefficients."""
    return np.linalg.inv(np.polynomial.chebyshev.chebvander(points(count), count - 1)).astype(float)


def tail(count: int) -> NDArray[np.float64]:
    """Two rows of weights: the absolute values that they give add up to an error estimate.

    One gives the last coefficient. A share of the one before guards against a chance zero.
    """
    return analysis(count)[[-1, -2]] * np.array([[1.0], [1 / 32]])


def polynomials(x: Inexact[Array, "*shape"], count: int) -> Inexact[Array, "*shape count"]:
    """T₀(x) to T_(count − 1)(x), for real or complex x."""
    values = [xp.ones_like(x), x]
    while len(values) < count:
        values.append(2 * x * values[-1] - values[-2])
    return xp.stack(values[:count], -1)


def interpolation(x: Float[Array, "*shape"], count: int) -> Float[Array, "*shape count"]:
    """The weights that take values at `points(count)` to the interpolant at x."""
    return polynomials(x, count) @ analysis(count)
