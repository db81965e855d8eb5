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

from jaxtyping import Bool, Float, Int

from pepjax.execution import costs
from pepjax.execution.backend import Array, Scalar, while_loop, xp
from pepjax.execution.costs import Cost
from pepjax.execution.pytrees import Module, static
from pepjax.integration.scorer import Rule, Summary, exact_at_null
from pepjax.numerics import linalg
from pepjax.numerics.arrays import EPSILON, Estimate, slots

_NEGLIGIBLE = 1e-4
"""A numerical error that is nothing beside the approximation's own."""


class Site(Module):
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

    used: Bool[Array, " slots"]
    point: Float[Array, " slots+1"]
    whiten: Float[Array, "slots+1 slots+1"]
    """The inverse of the curvature's Cholesky factor."""
    square: Float[Array, ""]
    """The quadratic part of −2·log integrand."""
    error: Float[Array, ""]


class Laplace(Module):
    """The integrand on one data set."""

    gram: Float[Array, "p+1 p+1"]
    site: Site
    power: Scalar
    b: Scalar

    def mode(self, index: Int[Array, " slots"], power: Scalar) -> Mode:
        """Maximise the integrand of the model of these columns, with h at this power."""
        p = len(self.gram) - 1
        used = index < p
        columns, sign = xp.append(index, p), xp.append(used.astype(float), -1.0)
        diagonal = xp.append(xp.where(used, self.site.precision, 1.0), 2 * self.b)
        form = xp.asarray(self.gram)[columns[:, None], columns] * sign * sign[:, None]
        form += xp.diag(diagonal)
        # The last row of the inverse factor is the regression of y, over the residual's length.
        whiten = linalg.whitening(form)
        fit, variance = whiten[-1] * xp.sqrt(power), (whiten[:-1, :-1] ** 2).sum(0)
        gamma = xp.where(fit[:-1] < 0, -1.0, 1.0) * self.site.start(abs(fit[:-1]), variance)
        start = xp.append(xp.where(used, gamma, 1.0), fit[-1])

        def derivatives(point: Array) -> tuple[Array, Array]:
            slope, curvature = self.site.slopes(point[:-1])
            slope = xp.append(xp.where(used, slope, 1.0), power / point[-1])
            curvature = xp.append(curvature * used, power / point[-1] ** 2)
            return slope - form @ point, form + xp.diag(curvature)

        def newton(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            point, _, steps = state
            gradient, curvature = derivatives(point)
            whiten = linalg.whitening(curvature)
            step = whiten @ gradient @ whiten
            reach = xp.maximum(-step / point / 0.6, 1.0).max()  # stay well inside the orthant
            return point + step / reach, gradient @ step, steps + 1

        first: tuple[Array, Array, Array] = start, xp.asarray(xp.inf), xp.asarray(0)
        point, decrement, _ = while_loop(
            lambda state: (state[1] > 1e-9) & (state[2] < 200),
            newton,
            first,
        )
        error = xp.abs(decrement) + EPSILON * point @ point
        return Mode(
            used,
            point,
            linalg.whitening(derivatives(point)[1]),
            point @ form @ point - (~used).sum(),
            xp.where(error < _NEGLIGIBLE, 0.0, error),
        )

    def log_bayes_factor(self, mask: Bool[Array, " p"], count: int) -> Estimate:
        mode = self.mode(slots(mask, count)[0], self.power)
        gamma, h = mode.point[:-1], mode.point[-1]
        slope, curvature = self.site.slopes(gamma)
        spread = (mode.whiten[:, :-1] ** 2).sum(0)
        variance = spread / xp.maximum(1 - curvature * spread * mode.used, EPSILON)
        # What is left of each slope's exact integral, once its Laplace approximation is undone.
        sites = self.site.log_average(gamma - variance * slope, variance)
        sites += (variance * slope**2 + xp.log(variance / spread) + math.log(math.tau)) / 2
        log_volume = xp.log(xp.diag(mode.whiten)).sum()
        value = self.power * xp.log(h) - mode.square / 2 + log_volume
        precision = 1 + 2 * self.b
        null = self.power * (xp.log(self.power / precision) - 1) / 2 - xp.log(2 * precision) / 2
        return Estimate(value + xp.where(mode.used, sites, 0.0).sum() - null, mode.error)


class LaplaceRule(Rule):
    """Scores the models that a `MaskSummariser` kept."""

    laplace: Laplace
    slots: int = static()

    def __call__(self, models: Summary) -> Estimate:
        import jax

        each = jax.vmap(lambda mask: self.laplace.log_bayes_factor(mask, self.slots), -1)
        return exact_at_null(models, *each(models.detail))

    @property
    def batch(self) -> int:
        return max(2**15 >> (self.slots**2).bit_length(), 1)

    @property
    def cost(self) -> Cost:
        return costs.LAPLACE_COLUMN * min(len(self.laplace.gram), 40)
