"""Importance sampling of the integral in `product`: first h, and then one slope at a time.

Each slope is drawn from its own factor times the normal law that the earlier ones leave. The later
ones' factors are looked ahead to as exp(Dᵢ·γᵢ²/2). That treats both signs alike, so that no mode
is missed; and for pMOM a multiple of it bounds the factor. The uniforms are a shifted lattice.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution.backend import Array, fori_loop, gammaln, set_at, xp
from pepjax.integration.product import Normal, Product, Slots
from pepjax.numerics import linalg

_LOGIT_SCALE = 0.435
_LINEAR_SCALE = 0.77
"""The a and b of `_bell`. They match the normal law's slope at the median, 4a + b = √(2π), and its
97.5% point, a·log 39 + 0.475·b = 1.96, to three digits."""

_OFF_THE_EDGE = 1e-17
"""Keeps the logit of 0 or 1 finite, and is below the spacing of a lattice's points."""

_SWEEPS = 3
"""Of expectation propagation. It only shapes the proposal, so it need not converge."""

_NARROWEST = 0.6
"""The lookahead leaves a slope this share of its variance, or more. Under 1/2, weights explode."""

_PROPER = 0.1
"""Without its own Dᵢ, a slope must keep this share of its precision. Else there is no lookahead."""

_WIDER = 1.1
"""The draws of log h, against its posterior."""


class Proposal(NamedTuple):
    """With the lookahead, root·γ − h·shift is standard normal, and h^power·exp(−a·h²/2) is left."""

    order: Int[Array, "slots models"]
    """The slots, in the order of all the other fields. The empty ones come last."""
    used: Bool[Array, "slots models"]
    root: Float[Array, "slots slots models"]
    """Lower triangular."""
    shift: Float[Array, "slots models"]
    lookahead: Float[Array, "slots models"]
    """D."""
    a: Float[Array, " models"]
    h: Float[Array, " models"]
    width: Float[Array, " models"]
    """The draws of log h have the centre log h and this sd."""


class WeightedSlopes(NamedTuple):
    """The mean of exp(log_weight) is the Bayes factor. The slots are in the proposal's order."""

    gamma: Float[Array, "slots draws models"]
    h: Float[Array, "draws models"]
    log_weight: Float[Array, "draws models"]


def propose(product: Product, columns: Slots) -> Proposal:
    normal = product.normal(columns)
    _, h, width, turn = product.approximate(normal)
    order = xp.argsort(turn, axis=0, stable=True)
    every = xp.arange(len(h))
    used, mean, lookahead = (
        each[order, every] for each in (normal.used, normal.mean, _lookahead(product, normal, h))
    )
    precision = normal.precision[order[:, None], order, every]
    precision -= xp.eye(len(order))[..., None] * lookahead
    upper = linalg.cholesky(precision[::-1, ::-1].T)[:, ::-1, ::-1]
    pull = (linalg.invert_upper(upper) @ (lookahead * mean).T[..., None])[..., 0].T
    shift = xp.einsum("mji,jm->im", upper, mean) + pull
    a = normal.a - (lookahead * mean**2 + pull**2).sum(0)
    return Proposal(order, used, upper.T.copy(), shift, lookahead, a, h, _WIDER * width)


def _lookahead(product: Product, normal: Normal, h: Array) -> Float[Array, "slots models"]:
    """Expectation propagation, in which each Dᵢ gives γᵢ the mean square that its factor would."""
    used = xp.asarray(normal.used)
    largest = normal.used.sum(0).max()

    def update(step: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        mean, covariance, lookahead = state
        slot = step % largest
        own = mean[slot]
        variance = covariance[slot, slot]
        old = lookahead[slot]
        undo = 1 + old * variance
        # The cavity: the law without this Dᵢ.
        centre = own / undo
        spread = variance / undo
        tilted = product.slope.tilted(centre, spread)
        square = tilted.mean**2 + tilted.variance
        growth = 2 * square / (spread + xp.sqrt(spread**2 + 4 * centre**2 * square))
        new = (1 - 1 / xp.maximum(growth, _NARROWEST)) / spread
        change = xp.where(used[slot] & (variance > 0) & (undo > _PROPER), new - old, 0.0)
        gain = covariance[slot] * (change / (1 - change * variance))
        return (
            mean + gain * own,
            covariance + gain[:, None] * covariance[slot],
            lookahead + (xp.arange(len(mean))[:, None] == slot) * change,
        )

    first = h * normal.mean, normal.covariance, xp.zeros_like(normal.mean)
    _, covariance, lookahead = fori_loop(0, _SWEEPS * largest, update, first)
    variance = xp.einsum("iim->im", covariance)
    return xp.where(((variance > 0) & (1 + lookahead * variance > _PROPER)).all(0), lookahead, 0.0)


def draw(
    product: Product, proposal: Proposal, uniform: Float[Array, "1+2*slots draws models"]
) -> WeightedSlopes:
    """The uniforms go to h, and then to each slope's size and sign."""
    half = (product.power + 1) / 2
    e, stretch = _bell(uniform[0])
    h = proposal.h * xp.exp(proposal.width * e)
    log_null = gammaln(half) - half * xp.log(0.5 + product.b) - math.log(2)
    log_weight = 2 * half * xp.log(h) - proposal.a * h**2 / 2 + xp.log(proposal.width * stretch)

    def one_slope(slot: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        gamma, log_weight = state
        row = proposal.root[slot]
        used = proposal.used[slot]
        linear = h * proposal.shift[slot] - xp.einsum("sm,sdm->dm", row, gamma)
        variance = 1 / (row[slot] ** 2 + proposal.lookahead[slot])
        mean = linear * (row[slot] * variance)
        sd = xp.sqrt(variance)
        e, stretch = _bell(uniform[1 + 2 * slot])
        size, same, height, exponent = product.slope.tilt(mean, sd, e)
        exponent += xp.log(height * stretch * sd) - linear**2 * (
            proposal.lookahead[slot] * variance / 2
        )
        x = xp.copysign(size, mean * (same - uniform[2 + 2 * slot])) * used
        return set_at(gamma, slot, x), log_weight + xp.where(used, exponent, 0.0)

    first = xp.zeros((len(proposal.used), *h.shape)), log_weight - log_null
    gamma, log_weight = fori_loop(0, proposal.used.sum(0).max(), one_slope, first)
    return WeightedSlopes(gamma, h, log_weight)


def lattice(
    shift: Float[Array, "sides #draws #models"], index: Int[Array, "#draws #models"]
) -> Float[Array, "sides draws models"]:
    """Richtmyer's points: index·√prime + shift, modulo 1. A uniform shift makes each uniform."""
    return _fraction(shift + _fraction(_prime_roots(len(shift))[:, None, None] * index))


def fixed_shift(columns: Slots, p: int, copies: int = 1) -> Float[Array, "sides copies models"]:
    """Shifts that look random, but depend on the model alone: the low digits of some sines."""
    name = ((columns < p) * xp.sin(1.0 + columns)).sum(0) + xp.arange(copies)[:, None]
    name += (columns == p).all(0)  # or the reference model would start at the corner 0
    return _fraction(1e4 * xp.sin(name + xp.arange(1 + 2 * len(columns))[:, None, None] ** 2 / 7))


def _bell(u: Array) -> tuple[Array, Array]:
    """e(u) = a·logit u + b·(u − 1/2), which is nearly the normal quantile function; and de/du.

    Its tails are the logistic's, which are heavier and so keep the weights bounded. The weights
    hold de/du exactly, so a and b affect only their variance.
    """
    rest = 1 - u + _OFF_THE_EDGE
    u = u + _OFF_THE_EDGE
    e = _LOGIT_SCALE * xp.log(u / rest) + _LINEAR_SCALE * (u - 0.5)
    return e, _LOGIT_SCALE / (u * rest) + _LINEAR_SCALE


def _fraction(x: Array) -> Array:
    return x - xp.floor(x)


@functools.cache
def _prime_roots(count: int) -> Float[np.ndarray, " count"]:
    numbers = np.arange(2, 16 * count + 2)  # the nth prime is below 16n for n up to a million
    primes = [n for n in numbers if (n % numbers[: math.isqrt(n) - 1]).all()]
    return np.sqrt(primes[:count]) % 1
