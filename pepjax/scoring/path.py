"""A model's fit as a function of the ridge ε on its slopes.

With G = XᵀX, c = Xᵀy, G* = X*ᵀX* and M = (G + εG*)⁻¹, all after projecting out the reference
model, the data enter a PEP Bayes factor only through

    L(ε) = log|G*| − log|G + εG*|        S(ε) = S₀ − cᵀMc
    μ(ε) = μ₀ + ΔᵀMc                     V(ε) = V₀ + ΔᵀMΔ

where Δ is how X's regression on the reference model differs between X* and X.
"""

import abc
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from pepjax.errors import InputError
from pepjax.numerics import chebyshev, linalg
from pepjax.numerics.arrays import Array, Scalar, namespace
from pepjax.numerics.projection import Factors, Projection
from pepjax.numerics.statistics import Reference, Statistics
from pepjax.scoring.scorer import TOLERANCE, Reader, Summary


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
    values, vectors = linalg.eigh(jnp.moveaxis(variance, (0, 1), (-2, -1)))
    return jnp.einsum("i...,...ij->j...", mean, vectors) ** 2, jnp.moveaxis(values, -1, 0)


class Path(Reader):
    """Reads enough of each model to give its fit at any ridge that the prior can ask for."""

    reference: Reference

    def factors(self, statistics: Statistics) -> Factors:
        """The least-squares problems that `read` expects."""
        return statistics.data[None]

    @abc.abstractmethod
    def at(self, models: Summary, ridge: Float[Array, "*ridges"]) -> Ridged:
        """The fit, with the axes of `ridge` before those of `models`."""

    def null(self) -> Ridged:
        """The reference model's fit, which no ridge changes."""
        fit = diagonalise(self.reference.mean, self.reference.variance)
        return Ridged(jnp.zeros(()), jnp.ones(()), *fit)

    @property
    def error(self) -> Scalar:
        """A bound on what the path adds to the error of a log Bayes factor."""
        return 0.0


class ProportionalPath(Path):
    """X* = X, where L = −k·log(1 + ε), S = (RSS + εS₀)/(1 + ε), and μ and V are constant."""

    def at(self, models: Summary, ridge: Float[Array, "*ridges"]) -> Ridged:
        ridge = jnp.expand_dims(ridge, range(-models.size.ndim, 0))
        rss = (models.rss + ridge) / (1 + ridge)
        null = self.null()
        return Ridged(
            -models.size.astype(float) * jnp.log1p(ridge),
            rss,
            *(jnp.expand_dims(field, range(1, 1 + rss.ndim)) for field in null[2:]),
        )

    def null(self) -> Ridged:
        mean = jnp.asarray(self.reference.mean)
        return Ridged(jnp.zeros(()), jnp.ones(()), mean**2, jnp.ones_like(mean))


class InterpolatedPath(Path):
    """X* is some of X's rows. Each model is fitted at a few ridges, and interpolated between.

    Since G* ≤ G, the four functions are analytic in x = log(1 + ε) for |Im x| < π, so a few
    Chebyshev points in x reach rounding level. S is carried as RSS + ε·h(ε), which keeps its
    relative accuracy when R² is near 1.
    """

    products: Float[Array, "q q"]
    """Inner products of y and the columns of E."""
    reach: Scalar
    """log(1 + the largest ridge)."""
    count: int = eqx.field(static=True)

    @classmethod
    def up_to(cls, statistics: Statistics, ridge: Scalar, count: int | None) -> "InterpolatedPath":
        """The path on [0, ridge], with `count` points, or else the fewest that are accurate."""
        reach = namespace(ridge).log1p(ridge)
        responses = statistics.data[:, statistics.p :]
        fixed = statistics.reference, responses.T @ responses
        if count is not None:
            return cls(*fixed, jax.lax.stop_gradient(reach), count)
        for count in (5, 8, 12, 20, 32, 64):  # few choices, since each is compiled apart
            path = cls(*fixed, reach, count)
            if path.error < TOLERANCE / 4:
                return path
        raise InputError(
            f"delta or g is too small to use with n_star < n: the prior would weigh as much as "
            f"{ridge:.3g} copies of the training sample. Raise it, or use n_star = n."
        )

    @property
    def error(self) -> Scalar:
        xp = namespace(self.reach)
        strip = 0.9 * math.pi / (self.reach / 2)
        ellipse = strip + xp.sqrt(1 + strip**2)
        return 4 * self.reference.n * xp.exp(self.reach) * ellipse ** -float(self.count)

    def _ridges(self) -> Float[Array, " count"]:
        return namespace(self.reach).expm1(self.reach * (chebyshev.points(self.count) + 1) / 2)

    def factors(self, statistics: Statistics) -> Factors:
        xp = namespace(statistics, self.reach)
        data, training = statistics.data, statistics.padded_training()
        weights = [(1.0, 0.0), *((1.0, root) for root in xp.sqrt(self._ridges())), (0.0, 1.0)]
        return xp.stack([xp.concatenate([on * data, star * training]) for on, star in weights])

    def read(self, models: Projection) -> Summary:
        d0 = self.reference.dimension
        rss, ridged = models.residual[0, 0, 0], models.residual[1:-1]
        # Δ = XᵀE, so ΔᵀMc and ΔᵀMΔ are what the fit takes from Eᵀy and EᵀE.
        mean = self.reference.mean + self.products[1:, 0]
        variance = self.reference.variance + self.products[1:, 1:]
        detail = [
            (models.log_det[-1] - models.log_det[1:-1])[:, None],
            ((ridged[:, 0, 0] - rss) / self._ridges()[:, None])[:, None],
            mean[:, None] - ridged[:, 1:, 0],
            (variance[..., None] - ridged[:, 1:, 1:]).reshape(self.count, d0 * d0, -1),
        ]
        return super().read(models)._replace(detail=jnp.concatenate(detail, 1))

    def at(self, models: Summary, ridge: Float[Array, "*ridges"]) -> Ridged:
        assert models.detail is not None
        d0 = self.reference.dimension
        weights = chebyshev.interpolation(2 * jnp.log1p(ridge) / self.reach - 1, self.count)
        curves = jnp.moveaxis(jnp.tensordot(weights, models.detail, 1), ridge.ndim, 0)
        ridge = jnp.expand_dims(ridge, range(-models.size.ndim, 0))
        variance = curves[2 + d0 :].reshape(d0, d0, *curves.shape[1:])
        rss = models.rss + ridge * curves[1]
        return Ridged(curves[0], rss, *diagonalise(curves[2 : 2 + d0], variance))
