"""The paper's densities of y and of the imaginary y*, at a cost that does not grow with n or n*.

Coefficients θ are in a basis that makes X*'s columns orthonormal, the reference model's first.
An imaginary sample then matters only through its d coordinates η in that basis, and its RSS.

Equation numbers are those of Fouskakis, Ntzoufras and Draper (2015); see docs/mathematics.md. Where
two are given, the first is for the Jeffreys baseline and the second for Zellner's. Our m is the
paper's m^N, and d is its d_ℓ. Its formulas hold n × n matrices, and ours are the same on d axes.
"""

import math
from typing import NamedTuple

from jaxtyping import Float

from pepjax.execution.backend import Array, Scalar, gammaln, xp
from pepjax.execution.pytrees import Module
from pepjax.numerics import linalg
from pepjax.numerics.logarithm import fast_log
from pepjax.numerics.statistics import Reference

_Draws = Float[Array, " draws"]
_LOG_TWO_PI = math.log(2 * math.pi)


class Baseline(NamedTuple):
    """β | σ² ~ N(0, g·σ²·(X*ᵀX*)⁻¹), σ² ~ IG(a, b), for y in units of √S₀."""

    g: Scalar
    a: Scalar
    b: Scalar


class LeastSquares(NamedTuple):
    """One model's fit to y.

    An axis may stand for several on which the mean is 0 and the variance is 1, since only the
    length of η on them matters. An axis that stands for none is padding.
    """

    mean: Float[Array, " axes"]
    variance: Float[Array, "axes axes"]
    """(XᵀX)⁻¹."""
    multiplicity: Float[Array, " axes"]
    rss: Scalar


class Imaginary(NamedTuple):
    """Draws of y*, as one model sees them."""

    coordinates: Float[Array, "axes draws"]
    rss: _Draws

    def restricted(self, axes: int) -> "Imaginary":
        """The same draws, as seen by the model of the first `axes` axes."""
        return Imaginary(self.coordinates[:axes], self.rss + (self.coordinates[axes:] ** 2).sum(0))


class NormalInverseGamma(NamedTuple):
    """θ | σ² ~ N(mean, σ²·variance), σ² ~ IG(shape, scale)."""

    mean: Float[Array, " axes"]
    variance: Float[Array, "axes axes"]
    shape: Scalar
    scale: Scalar


class BaselineModel(Module):
    """One model under the baseline prior, with y* at the power 1/δ. Densities are logarithms.

    The Jeffreys baseline's arbitrary constants are set to 1; they cancel from every scheme.
    """

    fit: LeastSquares
    reference: Reference
    delta: Scalar
    prior: Baseline | None

    def given_data(self) -> NormalInverseGamma:
        """The baseline posterior given y."""
        shrink = linalg.invert(self._identity + self._precision * self.fit.variance)
        mean = shrink @ self.fit.mean
        squares = self.fit.rss + self._precision * self.fit.mean @ mean
        return NormalInverseGamma(
            mean, shrink @ self.fit.variance, *self._updated(self.reference.n, squares)
        )

    def data(self) -> Scalar:
        """m(y): equation (11) with y, X and δ = 1; or (26)."""
        posterior = self.given_data()
        volume = self._log_det(posterior.variance) - self.reference.n * _LOG_TWO_PI
        return self._marginal(posterior.shape, posterior.scale, volume)

    def imaginary(self, draws: Imaginary) -> _Draws:
        """m(y*): equation (11) or (18), which are the integral (6)."""
        volume = self._dimension * xp.log(self._weight * self.delta)
        volume -= self.reference.n_star * (_LOG_TWO_PI + xp.log(self.delta))
        return self._marginal(*self._given_imaginary(draws), volume)

    def data_given_imaginary(self, draws: Imaginary) -> _Draws:
        """m(y | y*): equation (15) or (24). `squares` is the SS of (14) or (23)."""
        spread = self.fit.variance + self._weight * self.delta * self._identity
        gap = self.fit.mean[:, None] - self._weight * draws.coordinates
        return _student(
            *self._given_imaginary(draws),
            dimension=self.reference.n,
            squares=self.fit.rss + _squared_distance(gap, spread),
            log_det=self._log_det(spread) - self._log_det(self.fit.variance),
        )

    def imaginary_given_data(self, draws: Imaginary) -> _Draws:
        """m(y* | y), the Student density that the schemes draw from, in equation (25)."""
        posterior = self.given_data()
        n_star = self.reference.n_star
        spread = posterior.variance + self.delta * self._identity
        gap = draws.coordinates - posterior.mean[:, None]
        return _student(
            posterior.shape,
            posterior.scale,
            dimension=n_star,
            squares=draws.rss / self.delta + _squared_distance(gap, spread),
            log_det=self._log_det(spread) + (n_star - self._dimension) * xp.log(self.delta),
        )

    @property
    def _identity(self) -> Float[Array, "axes axes"]:
        return xp.eye(self.fit.mean.shape[0])

    @property
    def _dimension(self) -> Scalar:
        return self.fit.multiplicity.sum()

    @property
    def _precision(self) -> Scalar:
        return 0.0 if self.prior is None else 1 / self.prior.g

    @property
    def _weight(self) -> Scalar:
        """w = g/(g + δ)."""
        return 1 / (1 + self._precision * self.delta)

    def _log_det(self, matrix: Float[Array, "axes axes"]) -> Scalar:
        return 2 * self.fit.multiplicity @ xp.log(xp.diag(linalg.cholesky(matrix)))

    def _updated(self, rows: Scalar, squares: Array) -> tuple[Scalar, Array]:
        """The shape and scale of σ², given rows that leave this sum of squares."""
        if self.prior is None:
            return (rows - self._dimension) / 2, squares / 2
        return self.prior.a + rows / 2, self.prior.b + squares / 2

    def _given_imaginary(self, draws: Imaginary) -> tuple[Scalar, _Draws]:
        """The shape and scale of σ² given y*, in equation (10) or (20)."""
        shrunk = self._precision * self._weight * (draws.coordinates**2).sum(0)
        return self._updated(self.reference.n_star, draws.rss / self.delta + shrunk)

    def _marginal(self, shape: Scalar, scale: Scalar, log_volume: Scalar) -> Array:
        constant = gammaln(shape) + log_volume / 2
        if self.prior is not None:
            g, a, b = self.prior
            constant += a * xp.log(b) - gammaln(a) - self._dimension / 2 * xp.log(g)
        return constant - shape * fast_log(xp.asarray(scale))


def _squared_distance(gap: Float[Array, "axes draws"], spread: Float[Array, "axes axes"]) -> _Draws:
    return ((linalg.whitening(spread) @ gap) ** 2).sum(0)


def _student(
    shape: Scalar, scale: Scalar, dimension: Scalar, squares: _Draws, log_det: Scalar
) -> _Draws:
    """log ∫ N(x; 0, σ²Σ)·IG(σ²; shape, scale) dσ², given xᵀΣ⁻¹x and log|Σ|."""
    total = shape + dimension / 2
    constant = gammaln(total) - gammaln(shape) - (dimension * _LOG_TWO_PI + log_det) / 2
    return constant + shape * fast_log(xp.asarray(scale)) - total * fast_log(scale + squares / 2)
