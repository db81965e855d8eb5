"""The marginal likelihood under a prior that is a product over the slopes, and is 0 at 0.

In γ = β/σ and h = 1/σ, it is

    ∫ h^power · exp(−|h·y − Xγ|²/2 − b·h²) · ∏ f(γᵢ) dγ dh.

That has a mode in every orthant, so Laplace's method fails. Here it is approximated one slope at a
time, over both signs; `product_sampling` estimates it without bias. The model axis is the last.
"""

import abc
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution.backend import Array, Scalar, fori_loop, xp
from pepjax.execution.pytrees import Module

_NODES, _WEIGHTS = (each[:, None] for each in np.polynomial.hermite_e.hermegauss(3))
"""Three suffice for a rough score, since `magnitude` makes the integrand nearly normal."""

_LONGEST_TAIL = 6.0
"""Moments count no |x| beyond this many harmonic means: no normal law could follow such a tail."""

_ROUNDING = 1e-14
"""A ridge that keeps a Gram matrix positive definite, whatever rounding did to it."""

_MODE_STEPS = 10
"""Of a fixed-point iteration for h's mode. A Newton step follows, so it need only come near."""

Slots = Int[Array, "slots models"]
"""Each model's columns, padded with p."""


class Tilted(NamedTuple):
    """A normal law times a factor."""

    log_mass: Float[Array, " models"]
    mean: Float[Array, " models"]
    variance: Float[Array, " models"]


class SlopePrior(Module):
    """The prior of one γ: f(x) = factor(x)·exp(−precision·x²/2), which is even."""

    @property
    @abc.abstractmethod
    def precision(self) -> Scalar: ...

    @abc.abstractmethod
    def outline(self, variance: Array) -> tuple[int, Array]:
        """κ and c, such that the factor's mean under N(x, variance) goes roughly as (c + x²)^κ."""

    @abc.abstractmethod
    def magnitude(self, t: Array, sd: Array, e: Array) -> tuple[Array, Array, Any]:
        """A change of variable z(e) > 0, and c and l such that c·exp(l) = factor(sd·z)·dz/de.

        For a standard normal e, z should roughly have the density factor(sd·z)·φ(z ± t), t ≥ 0.
        """

    def tilt(self, mean: Array, sd: Array, e: Array) -> tuple[Array, Array, Array, Array]:
        """|x| at e; the chance that x has the mean's sign; and c and l such that ∫ c·exp(l) de is
        ∫ factor(x)·exp(−(x − mean)²/(2·sd²)) dx/sd.
        """
        t = xp.abs(mean) / sd
        z, height, exponent = self.magnitude(t, sd, e)
        both_signs = 1 + xp.exp(-2 * xp.minimum(t * z, 30.0))  # e⁻⁶⁰ is 0 beside 1
        return z * sd, 1 / both_signs, height * both_signs, exponent - (z - t) ** 2 / 2

    def tilted(self, mean: Array, variance: Array) -> Tilted:
        """N(mean, variance) times the factor, by a Gauss-Hermite rule in e."""
        x, same, height, exponent = self.tilt(mean, xp.sqrt(variance), xp.asarray(_NODES))
        shift = exponent.max(0)
        weight = height * xp.exp(exponent - shift) * (_WEIGHTS * np.exp(_NODES**2 / 2))
        total = weight.sum(0)
        weight /= total
        x = xp.minimum(x, _LONGEST_TAIL / (weight / x).sum(0))
        size = (weight * x).sum(0)  # E|x|
        doubt = 2 * (weight * x * (1 - same)).sum(0)  # what the other sign takes from it
        return Tilted(
            log_mass=shift + xp.log(total / math.sqrt(math.tau)),
            mean=xp.where(mean < 0, doubt - size, size - doubt),
            variance=(weight * (x - size) ** 2).sum(0) + doubt * (2 * size - doubt),
        )


class Normal(NamedTuple):
    """The integrand without the factors: γ | h ~ N(h·mean, covariance), and h^power·exp(−a·h²/2).

    An empty slot is standard normal, and touches nothing.
    """

    used: Bool[Array, "slots models"]
    precision: Float[Array, "slots slots models"]
    covariance: Float[Array, "slots slots models"]
    mean: Float[Array, "slots models"]
    a: Float[Array, " models"]
    log_det: Float[Array, " models"]
    """Of the precision."""


class Approximation(NamedTuple):
    """A model's rough score, and what a sampler can learn from it."""

    log_bf: Float[Array, " models"]
    h: Float[Array, " models"]
    width: Float[Array, " models"]
    """h is at the posterior mode of log h, and this is the sd of log h."""
    turn: Int[Array, "slots models"]
    """When each slope was taken."""


class Product(Module):
    """The integrand on one data set."""

    data: Float[Array, "rows p+1"]
    gram: Float[Array, "p+1 p+1"] | None
    """Of the data, if there will be models enough to repay it."""
    slope: SlopePrior
    power: Scalar
    b: Scalar

    def normal(self, columns: Slots) -> Normal:
        """The inverse comes from the sweep operator, as one outer product a slot."""
        data = xp.asarray(self.data)
        p = self.data.shape[1] - 1
        used = columns < p
        identity = xp.eye(len(columns))[..., None]
        X = data.T[columns]
        if self.gram is None:
            gram = (X.swapaxes(0, 1) @ X.transpose(1, 2, 0)).T
            cross = X @ data[:, p]
        else:
            whole = xp.asarray(self.gram)
            gram = whole.ravel()[columns[:, None] * (p + 1) + columns]
            cross = whole[p][columns]
        ridge = xp.where(used, self.slope.precision + _ROUNDING, 1.0)
        precision = gram * (used[:, None] & used) + identity * ridge

        def sweep(slot: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            matrix, log_det = state
            pivot = matrix[slot, slot]
            column = matrix[slot] - identity[slot]
            return matrix - column[:, None] * (column / pivot), log_det + xp.log(pivot)

        first = precision, xp.zeros(columns.shape[1])
        swept, log_det = fori_loop(0, used.sum(0).max(), sweep, first)
        covariance = 2 * identity - swept
        mean = xp.einsum("ijm,jm->im", covariance, cross * used)
        # From the residual itself, a keeps its digits when the fit is close.
        residual = data[:, p] - xp.einsum("smr,sm->mr", X, mean)
        a = xp.einsum("mr,mr->m", residual, residual) + self.slope.precision * (mean**2).sum(0)
        return Normal(used, precision, covariance, mean, a + 2 * self.b, log_det)

    def approximate(self, normal: Normal) -> Approximation:
        """Laplace's method in log h, around `_filter`, which also gives the gradient there."""
        shape = self.power + 1
        null = 1 + 2 * self.b
        h, curvature = self._outline_mode(normal)
        log_mass, moved, turn = self._filter(normal, h)
        pull = h * (normal.mean * xp.einsum("ijm,jm->im", normal.precision, moved)).sum(0)
        gradient = shape - normal.a * h**2 + pull
        step = xp.clip(gradient / curvature, -1, 1)
        twice = normal.used.sum(0) * math.log(math.tau) - normal.log_det
        twice += shape * (xp.log(h**2 * null / shape) + 1) - normal.a * h**2
        twice += step * (2 * gradient - curvature * step) - xp.log(curvature / (2 * shape))
        return Approximation(log_mass + twice / 2, h * xp.exp(step), curvature**-0.5, turn)

    def _outline_mode(self, normal: Normal) -> tuple[Array, Array]:
        """h at the mode of log h, and the curvature there, if each factor were its `outline`."""
        kappa, floor = self.slope.outline(xp.einsum("iim->im", normal.covariance))
        rate = normal.mean**2 / floor
        shape = self.power + 1

        def step(_: int, square: Array) -> Array:  # either form converges monotonically
            pull = 2 * kappa * (rate / (1 + square * rate)).sum(0)
            return (shape + square * pull) / normal.a if kappa > 0 else shape / (normal.a - pull)

        square = fori_loop(0, _MODE_STEPS, step, shape / normal.a)
        bend = 4 * kappa * (square * rate / (1 + square * rate) ** 2).sum(0)
        return xp.sqrt(square), xp.maximum(2 * normal.a * square - bend, normal.a * square + 0.1)

    def _filter(self, normal: Normal, h: Array) -> tuple[Array, Array, Array]:
        """Given h: the factors' log mean, how they move the slopes' means, and their order.

        This is assumed-density filtering, from the clearest slope to the most doubtful. Each factor
        is integrated against a normal law of γ, which is then matched to the product's moments.
        """
        count, models = normal.used.shape
        start = h * normal.mean
        every = xp.arange(models)
        slot = xp.arange(count)

        def take(step: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
            mean, covariance, log_mass, turn = state
            variance = xp.maximum(covariance[slot, slot], _ROUNDING)
            is_left = normal.used & (turn == count)
            chosen = xp.where(is_left, mean**2 / variance, -1).argmax(0)
            goes_on = is_left.any(0)
            own = mean[chosen, every]
            variance = variance[chosen, every]
            tilted = self.slope.tilted(own, variance)
            gain = covariance[:, chosen, every] / variance * goes_on
            return (
                mean + gain * (tilted.mean - own),
                covariance + gain[:, None] * (gain * (tilted.variance - variance)),
                log_mass + xp.where(goes_on, tilted.log_mass, 0.0),
                xp.where((slot[:, None] == chosen) & goes_on, step, turn),
            )

        first = start, normal.covariance, xp.zeros(models), xp.full((count, models), count)
        mean, _, log_mass, turn = fori_loop(0, normal.used.sum(0).max(), take, first)
        return log_mass, mean - start, turn
