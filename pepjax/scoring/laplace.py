"""A corrected Laplace approximation, for priors that vanish where a slope is 0.

In γ = β/σ and h = 1/σ, a model's marginal likelihood is

    ∫ h^power · exp(−|h·y − Xγ|²/2 − b·h²) · ∏ f(γᵢ) dγ dh.

That has a mode in every orthant. Newton's method finds the one beside the least-squares fit.
Then each slope in turn is integrated exactly, over both signs, against the normal law that the
approximation leaves for it, and the approximation is scaled by what that changes.
"""

import abc
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from pepjax.numerics import linalg
from pepjax.numerics.arrays import EPSILON, Array, Estimate, Scalar, slots, widen
from pepjax.scoring.mixture import exact_at_null
from pepjax.scoring.posterior import Conjugate, Moments, Posterior
from pepjax.scoring.scorer import Rule, Summary

_NEGLIGIBLE = 1e-4
"""A numerical error that is nothing beside the approximation's own."""


class Site(eqx.Module):
    """The prior of one γ: f(x) = factor(x)·exp(−precision·x²/2), which is even."""

    @property
    @abc.abstractmethod
    def precision(self) -> Scalar: ...

    @abc.abstractmethod
    def slopes(self, x: Array) -> tuple[Array, Array]:
        """The derivative of the factor's logarithm, and its curvature or 0, whichever is larger."""

    @abc.abstractmethod
    def start(self, mean: Array, variance: Array) -> Array:
        """Roughly the positive mode of the factor times this normal density."""

    @abc.abstractmethod
    def log_average(self, mean: Array, variance: Array) -> Array:
        """The log of the factor's mean under this normal law."""


class Mode(NamedTuple):
    """A mode in (γ, h). Empty slots hold 1, and touch nothing."""

    columns: Int[Array, " slots"]
    used: Bool[Array, " slots"]
    point: Float[Array, " slots+1"]
    whiten: Float[Array, "slots+1 slots+1"]
    """The inverse of the curvature's Cholesky factor."""
    square: Float[Array, ""]
    """The quadratic part of −2·log integrand."""
    error: Float[Array, ""]


class Laplace(eqx.Module):
    """The integrand on one data set."""

    gram: Float[Array, "p+1 p+1"]
    site: Site
    power: Scalar
    b: Scalar

    def mode(self, mask: Bool[Array, " p"], count: int, power: Scalar) -> Mode:
        """Maximise a model's integrand, with h at this power."""
        index, used = slots(mask, count)
        columns, sign = jnp.append(index, mask.shape[0]), jnp.append(used.astype(float), -1.0)
        diagonal = jnp.append(jnp.where(used, self.site.precision, 1.0), 2 * self.b)
        form = jnp.asarray(self.gram)[columns[:, None], columns] * sign * sign[:, None]
        form += jnp.diag(diagonal)
        # The last row of the inverse factor is the regression of y, over the residual's length.
        whiten = linalg.whitening(form)
        fit, variance = whiten[-1] * jnp.sqrt(power), (whiten[:-1, :-1] ** 2).sum(0)
        gamma = jnp.where(fit[:-1] < 0, -1.0, 1.0) * self.site.start(abs(fit[:-1]), variance)
        start = jnp.append(jnp.where(used, gamma, 1.0), fit[-1])

        def derivatives(point: Array) -> tuple[Array, Array]:
            slope, curvature = self.site.slopes(point[:-1])
            slope = jnp.append(jnp.where(used, slope, 1.0), power / point[-1])
            curvature = jnp.append(curvature * used, power / point[-1] ** 2)
            return slope - form @ point, form + jnp.diag(curvature)

        def newton(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            point, _, steps = state
            gradient, curvature = derivatives(point)
            whiten = linalg.whitening(curvature)
            step = whiten @ gradient @ whiten
            reach = jnp.maximum(-step / point / 0.6, 1.0).max()  # stay well inside the orthant
            return point + step / reach, gradient @ step, steps + 1

        first: tuple[Array, Array, Array] = start, jnp.asarray(jnp.inf), jnp.asarray(0)
        point, decrement, _ = jax.lax.while_loop(
            lambda state: (state[1] > 1e-9) & (state[2] < 200),
            newton,
            first,
        )
        error = jnp.abs(decrement) + EPSILON * point @ point
        return Mode(
            index,
            used,
            point,
            linalg.whitening(derivatives(point)[1]),
            point @ form @ point - (~used).sum(),
            jnp.where(error < _NEGLIGIBLE, 0.0, error),
        )

    def log_bayes_factor(self, mask: Bool[Array, " p"], count: int) -> Estimate:
        mode = self.mode(mask, count, self.power)
        gamma, h = mode.point[:-1], mode.point[-1]
        slope, curvature = self.site.slopes(gamma)
        spread = (mode.whiten[:, :-1] ** 2).sum(0)
        variance = spread / jnp.maximum(1 - curvature * spread * mode.used, EPSILON)
        # What is left of each slope's exact integral, once its Laplace approximation is undone.
        sites = self.site.log_average(gamma - variance * slope, variance)
        sites += (variance * slope**2 + jnp.log(variance / spread) + math.log(math.tau)) / 2
        log_volume = jnp.log(jnp.diag(mode.whiten)).sum()
        value = self.power * jnp.log(h) - mode.square / 2 + log_volume
        precision = 1 + 2 * self.b
        null = self.power * (jnp.log(self.power / precision) - 1) / 2 - jnp.log(2 * precision) / 2
        return Estimate(value + jnp.where(mode.used, sites, 0.0).sum() - null, mode.error)


class LaplaceRule(Rule):
    """Scores the models that a `MaskReader` read."""

    laplace: Laplace
    slots: int = eqx.field(static=True)

    def __call__(self, models: Summary) -> Estimate:
        each = jax.vmap(lambda mask: self.laplace.log_bayes_factor(mask, self.slots), -1)
        return exact_at_null(models, *each(models.detail))

    @property
    def batch(self) -> int:
        return max(widen(2**15) >> (self.slots**2).bit_length(), 1)


class LaplacePosterior(Posterior):
    """A normal law of the slopes, about the posterior mode of (β, log σ²)."""

    laplace: Laplace

    def shape(self, size: Scalar) -> Scalar:
        return (self.laplace.power + 1) / 2 + 0 * size

    def component(self, mask: Bool[Array, " p"], uniform: Scalar, key: PRNGKeyArray) -> Conjugate:
        return self._about_mode(mask)

    def moments(self, mask: Bool[Array, " p"]) -> Moments:
        law = self._about_mode(mask)
        covariance = law.scale / (law.shape - 1) * law.root @ law.root.T
        return Moments(law.columns, law.mean, covariance, law.error)

    def _about_mode(self, mask: Bool[Array, " p"]) -> Conjugate:
        size, reference = mask.sum(dtype=float), self.statistics.reference
        mode = self.laplace.mode(mask, self.slots, self.laplace.power + size + 1)
        h, shape = mode.point[-1], jnp.asarray(self.shape(size))
        slopes = mode.point[:-1] * mode.used / h
        # β/σ moves by dγ − β·dh, and the QR squares that root up again.
        moves = mode.whiten[:, :-1] * mode.used - mode.whiten[:, -1:] * slopes
        root = linalg.r_factor(moves).T
        return Conjugate(
            columns=mode.columns,
            mean=jnp.concatenate([reference.mean, slopes]),
            root=block_diag(linalg.cholesky(reference.variance), root),
            shape=shape,
            scale=shape / h**2,
            error=mode.error,
        )
