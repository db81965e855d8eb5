"""Trapezoid rules that place their own nodes, on the real line and up a vertical line.

For an analytic integrand the error falls geometrically with the number of nodes. The rule on
every other node therefore errs far more than the whole rule, and their difference is a
cautious error estimate that costs nothing. Nodes are held fixed under differentiation.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Complex, Float

from pepjax.numerics.arrays import Array, namespace

DROP = 36.0
"""Nodes cover the integrand down to e^−DROP of its peak."""

_CORE_DROP = 5.0

_Real = Float[Array, ""]
LogIntegrand = Callable[[Array, Array], Array]
"""log f, given q and 1 − q; both are passed because either may be tiny."""


def line_nodes(
    log_height: Callable[[_Real], _Real], count: int
) -> tuple[Float[Array, " count"], Float[Array, " count"]]:
    """Nodes across the peak or plateau of a function on the real line, and their log weights.

    Coarse grids zoom in on the function's core and on its whole support. Unlike the curvature
    at the mode, that describes both a spike and a long plateau. A sinh map then spaces the nodes
    evenly over the core, and ever wider in the tails.
    """

    def zoom(bounds: Float[Array, "2"], drop: _Real) -> Float[Array, "2"]:
        grid, step = jnp.linspace(bounds[0], bounds[1], 16, retstep=True)
        height = stop_gradient(jax.vmap(log_height)(grid))
        high = height > height.max() - drop
        lower, upper = grid.min(where=high, initial=jnp.inf), grid.max(where=high, initial=-jnp.inf)
        return jnp.clip(jnp.stack([lower - step, upper + step]), *bounds)

    drops, widest = np.array([_CORE_DROP, DROP]), np.tile([-180.0, 90.0], (2, 1))
    core, support = jax.lax.fori_loop(0, 6, lambda _, both: jax.vmap(zoom)(both, drops), widest)
    centre, scale = core.mean(), (core[1] - core[0]) / 2
    first, last = jnp.arcsinh((support - centre) / scale)
    t, step = jnp.linspace(first, last, count, retstep=True)
    return centre + scale * jnp.sinh(t), jnp.log(step * scale * jnp.cosh(t))


def line_error(terms: Float[Array, "... count"]) -> Float[Array, "..."]:
    """The error of a sum over `line_nodes`, whose terms are scaled to add up to about 1."""
    index = np.arange(terms.shape[-1])
    turn = 2 * np.pi * index / 3
    # The alternating sum can vanish by the luck of its phase; the sum at period 3 cannot.
    aliasing = (
        abs(terms @ (-1.0) ** index) + (terms @ np.cos(turn)) ** 2 + (terms @ np.sin(turn)) ** 2
    )
    return aliasing + namespace(terms).abs(terms[..., [0, -1]]).sum(-1)


def saddle(log_f: LogIntegrand) -> tuple[_Real, _Real, _Real]:
    """The minimum q of a log-convex f on (0, 1), with 1 − q and the curvature^(−1/2) there."""

    def slope(logit: _Real) -> _Real:
        return jax.grad(lambda t: log_f(jax.nn.sigmoid(t), jax.nn.sigmoid(-t)))(logit)

    def bisect(step: int, logit: _Real) -> _Real:
        return logit - stop_gradient(jnp.sign(slope(logit))) * jnp.ldexp(64.0, -step)

    logit = jax.lax.fori_loop(0, 24, bisect, jnp.asarray(-88.0))
    q, rest = jax.nn.sigmoid(logit), jax.nn.sigmoid(-logit)
    return q, rest, stop_gradient(q * rest / jnp.sqrt(jax.grad(slope)(logit)))


def contour_nodes(
    log_f: LogIntegrand, count: int
) -> tuple[Complex[Array, " count"], Complex[Array, " count"]]:
    """Nodes q and log terms t, with Re Σ exp t = ∫ f(q) dq / 2πi up a line in 0 < Re q < 1.

    The line passes through the saddle, where f does not oscillate. A sinh map reaches the
    algebraic tails, and conjugate symmetry saves the lower half.
    """
    centre, rest, width = saddle(log_f)
    scale = jnp.minimum(3 * width, jnp.minimum(centre, rest))

    def term(t: _Real) -> tuple[Array, Array]:
        offset = jax.lax.complex(jnp.zeros_like(t), scale * jnp.sinh(t))
        q = centre + offset
        return q, log_f(q, rest - offset) + jnp.log(jnp.cosh(t))

    floor = stop_gradient(log_f(centre, rest)) - 0.7 * DROP

    def bisect(step: int, log_reach: _Real) -> _Real:
        is_short = term(jnp.exp(log_reach))[1].real > floor
        return log_reach + jnp.where(is_short, 1.0, -1.0) * jnp.ldexp(1.0, -step)

    spacing = jnp.exp(jax.lax.fori_loop(0, 5, bisect, jnp.asarray(2.0)) + 1 / 16) / (count - 1)
    q, log_terms = jax.vmap(term)(spacing * np.arange(count, dtype=float))
    weights = spacing * scale / np.pi * np.r_[0.5, np.ones(count - 1)]
    return q, log_terms + jnp.log(weights)


def contour_error(terms: Float[Array, "... count"]) -> Float[Array, "..."]:
    """The absolute error of a sum over `contour_nodes`."""
    signs = (-1.0) ** np.arange(terms.shape[-1])
    return jnp.abs(terms @ signs) + jnp.abs(terms[..., -1])
