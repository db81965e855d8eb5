"""Trapezoid rules that place their own nodes, on the real line and up a vertical line.

For an analytic integrand the error falls geometrically with the number of nodes. The rule on
every other node therefore errs far more than the whole rule, and their difference is a
cautious error estimate that costs nothing. Nodes are held fixed under differentiation.

Each function does many integrals at once. Their axes come last, after those of the nodes.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Complex, Float

from pepjax.execution.backend import Array, fori_loop, sigmoid, stop_gradient, xp

DROP = 36.0
"""Nodes cover the integrand down to e^−DROP of its peak."""

_CORE_DROP = 5.0
"""The core, where nodes are even, holds all but about e⁻⁵ of the integral."""
_WIDEST = -180.0, 90.0
"""The interval in which a peak is sought."""
_ZOOMS = 6
_ZOOM_POINTS = 16
"""Each zoom can narrow the interval 7 times, so these find a peak of width 0.002."""
_DIFFERENCE = 2e-3
"""The step in logit q for slopes and curvatures. They only place nodes, so they may be rough."""

_Each = Float[Array, "*integrals"]
LogIntegrand = Callable[[Array, Array], Array]
"""log f, given q and 1 − q, since either may be tiny. Each has one axis of nodes, the first."""


def line_nodes(
    log_height: Callable[[Array], Array], count: int, integrals: int
) -> tuple[Float[Array, "count integrals"], Float[Array, "count integrals"]]:
    """Nodes across the peak or plateau of each function on the real line, and their log weights.

    Coarse grids zoom in on the function's core and on its whole support. Unlike the curvature
    at the mode, that describes both a spike and a long plateau. A sinh map then spaces the nodes
    evenly over the core, and ever wider in the tails.
    """
    drops = np.array([[_CORE_DROP], [DROP]])

    def zoom(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        grid, step = _evenly(*bounds, _ZOOM_POINTS)
        height = stop_gradient(log_height(grid))
        high = height > height.max(0) - drops
        lower = xp.where(high, grid, np.inf).min(0)
        upper = xp.where(high, grid, -np.inf).max(0)
        return xp.clip(lower - step, *bounds), xp.clip(upper + step, *bounds)

    widest = xp.full((2, integrals), _WIDEST[0], float), xp.full((2, integrals), _WIDEST[1], float)
    lower, upper = fori_loop(0, _ZOOMS, zoom, widest)
    centre = (lower[0] + upper[0]) / 2
    scale = (upper[0] - lower[0]) / 2
    first, last = (xp.arcsinh((end[1] - centre) / scale) for end in (lower, upper))
    t, step = _evenly(first, last, count)
    return centre + scale * xp.sinh(t), xp.log(step * scale * xp.cosh(t))


def line_error(terms: Float[Array, "count *integrals"]) -> _Each:
    """The error of a sum over `line_nodes`, whose terms are scaled to add up to about 1."""
    index = np.arange(len(terms))
    turn = 2 * np.pi * index / 3
    # The alternating sum can vanish by an accident of its phase; the sum at period 3 cannot.
    sums = xp.tensordot(np.array([(-1.0) ** index, np.cos(turn), np.sin(turn)]), terms, 1)
    return abs(sums[0]) + sums[1] ** 2 + sums[2] ** 2 + abs(terms[0]) + abs(terms[-1])


def saddle(log_f: LogIntegrand, shape: tuple[int, ...]) -> tuple[_Each, _Each, _Each]:
    """The minimum q of each log-convex f on (0, 1), with 1 − q and the curvature^(−1/2) there."""

    def around(logit: _Each, steps: list[float]) -> Array:
        t = logit + _DIFFERENCE * np.reshape(steps, (-1,) + (1,) * len(shape))
        return stop_gradient(log_f(sigmoid(t), sigmoid(-t)))

    def bisect(step: int, logit: _Each) -> _Each:
        below, above = around(logit, [-0.1, 0.1])
        return logit - xp.sign(above - below) * xp.ldexp(64.0, -step)

    logit = fori_loop(0, 24, bisect, xp.full(shape, -88.0, float))
    below, at, above = around(logit, [-1.0, 0.0, 1.0])
    q = sigmoid(logit)
    rest = sigmoid(-logit)
    return q, rest, q * rest * _DIFFERENCE / xp.sqrt(below - 2 * at + above)


def contour_nodes(
    log_f: LogIntegrand, count: int, shape: tuple[int, ...]
) -> tuple[Complex[Array, "count *integrals"], Complex[Array, "count *integrals"]]:
    """Nodes q and log terms t, with Re Σ exp t = ∫ f(q) dq / 2πi up a line in 0 < Re q < 1.

    The line passes through the saddle, where f does not oscillate. A sinh map reaches the
    algebraic tails, and conjugate symmetry saves the lower half.
    """
    centre, rest, width = saddle(log_f, shape)
    scale = xp.minimum(3 * width, xp.minimum(centre, rest))

    def term(t: Array) -> tuple[Array, Array]:
        offset = 1j * (scale * xp.sinh(t))
        return centre + offset, log_f(centre + offset, rest - offset) + xp.log(xp.cosh(t))

    floor = stop_gradient(log_f(centre[None], rest[None])[0]) - 0.7 * DROP

    def bisect(step: int, log_reach: _Each) -> _Each:
        is_short = term(xp.exp(log_reach)[None])[1][0].real > floor
        return log_reach + xp.where(is_short, 1.0, -1.0) * xp.ldexp(1.0, -step)

    reach = xp.exp(fori_loop(0, 5, bisect, xp.full(shape, 2.0, float)) + 1 / 16)
    t, spacing = _evenly(0 * reach, reach, count)
    q, log_terms = term(t)
    return q, log_terms + xp.log(xp.where(t == 0, 0.5, 1.0) * spacing * scale / np.pi)


def contour_error(terms: Float[Array, "count *integrals"]) -> _Each:
    """The absolute error of a sum over `contour_nodes`."""
    return abs(xp.tensordot((-1.0) ** np.arange(len(terms)), terms, 1)) + abs(terms[-1])


def _evenly(first: Array, last: Array, count: int) -> tuple[Array, Array]:
    """`count` points from `first` to `last` along a new first axis, and their spacing."""
    step = (last - first) / (count - 1)
    return first + step * np.arange(count, dtype=float).reshape(-1, *[1] * first.ndim), step
