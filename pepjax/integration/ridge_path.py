"""A model's fit as a function of the ridge ε on its slopes.

With G = XᵀX, c = Xᵀy, G* = X*ᵀX* and M = (G + εG*)⁻¹, all after projecting out the reference
model, the data enter a PEP Bayes factor only through

    L(ε) = log|G*| − log|G + εG*|        S(ε) = S₀ − cᵀMc
    μ(ε) = μ₀ + ΔᵀMc                     V(ε) = V₀ + ΔᵀMΔ

where Δ is how X's regression on the reference model differs between X* and X.

At ε = 1/δ or 1/(wδ), M is the slopes' part of the Σ̃ in the paper's equations (13) and (22).
"""

import abc
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pepjax.errors import InputError
from pepjax.execution.backend import Array, Scalar, eagerly, is_known, stop_gradient, xp
from pepjax.execution.pytrees import static
from pepjax.integration.scorer import TOLERANCE, Summariser, Summary
from pepjax.numerics import chebyshev, linalg
from pepjax.numerics.projection import Factors, Projection
from pepjax.numerics.statistics import Reference, Statistics

_POINTS = 5, 8, 12, 20, 32, 64  # few choices, since each is compiled apart

Ridges = Float[Array, "*ridges #models"]
"""Some ridges for each model, or for all models alike."""


class Ridged(NamedTuple):
    """L, S, and μ and V in the basis that makes V diagonal."""

    log_det: Float[Array, "*shape"]
    rss: Float[Array, "*shape"]
    mean_square: Float[Array, "d0 *shape"]
    variance: Float[Array, "d0 *shape"]


def diagonalise(
    mean: Float[Array, "d0 *shape"], variance: Float[Array, "d0 d0 *shape"]
) -> tuple[Float[Array, "d0 *shape"], Float[Array, "d0 *shape"]]:
    """The squares of μ's coordinates along V's eigenvectors, and the eigenvalues."""
    if mean.shape[0] == 1:
        return mean**2, variance[0]
    values, vectors = linalg.eigh(xp.moveaxis(variance, (0, 1), (-2, -1)))
    return xp.einsum("i...,...ij->j...", mean, vectors) ** 2, xp.moveaxis(values, -1, 0)


class RidgePath(Summariser):
    """Keeps enough of each model to give its fit at any ridge that the prior can ask for."""

    reference: Reference

    def factors(self, statistics: Statistics) -> Factors:
        """The least-squares problems that `summarise` expects."""
        return statistics.data[None]

    @abc.abstractmethod
    def at(self, models: Summary, ridge: Ridges) -> Ridged:
        """Each model's fit at its ridges."""

    def null(self) -> Ridged:
        """The reference model's fit, which no ridge changes."""
        fit = diagonalise(self.reference.mean, self.reference.variance)
        return Ridged(xp.zeros(()), xp.ones(()), *fit)

    @property
    def error(self) -> Scalar:
        """A bound on what the path adds to the error of a log Bayes factor."""
        return 0.0


class ProportionalPath(RidgePath):
    """X* = X, where L = −k·log(1 + ε), S = (RSS + εS₀)/(1 + ε), and μ and V are constant."""

    def at(self, models: Summary, ridge: Ridges) -> Ridged:
        rss = (models.rss + ridge) / (1 + ridge)
        null = self.null()
        return Ridged(
            -models.size.astype(float) * xp.log1p(ridge),
            rss,
            *(field.reshape(-1, *[1] * rss.ndim) for field in null[2:]),
        )

    def null(self) -> Ridged:
        mean = xp.asarray(self.reference.mean)
        return Ridged(xp.zeros(()), xp.ones(()), mean**2, xp.ones_like(mean))


class InterpolatedPath(RidgePath):
    """X* is some of X's rows. Each model is fitted at a few ridges, and interpolated between.

    Since G* ≤ G, the four functions are analytic in x = log(1 + ε) for |Im x| < π, so a few
    Chebyshev points in x reach rounding level. S is carried as RSS + ε·h(ε), which keeps its
    relative accuracy when R² is near 1.
    """

    products: Float[Array, "q q"]
    """Inner products of y and the columns of E."""
    reach: Scalar
    """log(1 + the largest ridge)."""
    count: int = static()

    @classmethod
    def up_to(cls, statistics: Statistics, ridge: Scalar, effort: int) -> "InterpolatedPath":
        """The path on [0, ridge], with the fewest points that are accurate.

        If the ridge is being traced that cannot be told, and `effort` sets their number.
        """
        responses = statistics.data[:, statistics.p :]
        n = statistics.reference.n
        fixed = statistics.reference, responses.T @ responses, stop_gradient(xp.log1p(ridge))
        if not is_known(ridge, n):
            return cls(*fixed, 4 + 4 * 2**effort)
        with eagerly():
            enough = [k for k in _POINTS if _error(n, np.log1p(ridge), k) < TOLERANCE / 4]
        if not enough:
            raise InputError(
                f"delta or g is too small to use with n_star < n: the prior would weigh as much as "
                f"{ridge:.3g} copies of the training sample. Raise it, or use n_star = n."
            )
        return cls(*fixed, enough[0])

    @property
    def error(self) -> Scalar:
        return _error(self.reference.n, self.reach, self.count)

    def _ridges(self) -> Float[Array, " count"]:
        return xp.expm1(self.reach * (chebyshev.points(self.count) + 1) / 2)

    def factors(self, statistics: Statistics) -> Factors:
        data = statistics.data
        training = statistics.padded_training()
        weights = [(1.0, 0.0), *((1.0, root) for root in xp.sqrt(self._ridges())), (0.0, 1.0)]
        return xp.stack([xp.concatenate([on * data, star * training]) for on, star in weights])

    def summarise(self, models: Projection) -> Summary:
        d0 = self.reference.dimension
        rss = models.residual[0, 0, 0]
        ridged = models.residual[1:-1]
        # Δ = XᵀE, so ΔᵀMc and ΔᵀMΔ are what the fit takes from Eᵀy and EᵀE.
        mean = self.reference.mean + self.products[1:, 0]
        variance = self.reference.variance + self.products[1:, 1:]
        detail = [
            (models.log_det[-1] - models.log_det[1:-1])[:, None],
            ((ridged[:, 0, 0] - rss) / self._ridges()[:, None])[:, None],
            mean[:, None] - ridged[:, 1:, 0],
            (variance[..., None] - ridged[:, 1:, 1:]).reshape(self.count, d0 * d0, -1),
        ]
        return super().summarise(models)._replace(detail=xp.concatenate(detail, 1))

    def at(self, models: Summary, ridge: Ridges) -> Ridged:
        assert models.detail is not None
        d0 = self.reference.dimension
        weights = chebyshev.interpolation(2 * xp.log1p(ridge) / self.reach - 1, self.count)
        if ridge.shape[-1] == 1:
            curves = xp.moveaxis(xp.tensordot(weights[..., 0, :], models.detail, 1), -2, 0)
        else:
            curves = xp.einsum("...mc,cfm->f...m", weights, models.detail)
        variance = curves[2 + d0 :].reshape(d0, d0, *curves.shape[1:])
        rss = models.rss + ridge * curves[1]
        return Ridged(curves[0], rss, *diagonalise(curves[2 : 2 + d0], variance))


def _error(n: Scalar, reach: Scalar, count: int) -> Scalar:
    """Bernstein's bound, from the ellipse that fills 90% of the strip of analyticity."""
    strip = 0.9 * math.pi / (reach / 2)
    return 4 * n * xp.exp(reach) * (strip + xp.sqrt(1 + strip**2)) ** -float(count)
