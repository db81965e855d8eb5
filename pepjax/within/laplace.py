"""The posterior under a non-local prior, approximated by a normal law about its mode."""

from typing import Any

from jaxtyping import Float

from pepjax.execution import costs
from pepjax.execution.backend import Array, Scalar, xp
from pepjax.execution.costs import Cost
from pepjax.integration.laplace import Laplace
from pepjax.numerics import linalg
from pepjax.numerics.arrays import block_diagonal
from pepjax.numerics.spectrum import Columns
from pepjax.within.base import Conjugate, Moments, Posterior


class LaplacePosterior(Posterior):
    """A normal law of the slopes, about the posterior mode of (β, log σ²)."""

    laplace: Laplace

    def shape(self, size: Scalar) -> Scalar:
        return (self.laplace.power + 1) / 2 + 0 * size

    def components(
        self, columns: Columns, uniform: Float[Array, " models"], noise: Any
    ) -> Conjugate:
        import jax

        return jax.vmap(self._about_mode)(columns)

    def moments(self, columns: Columns) -> Moments:
        law = self.components(columns, xp.zeros(len(columns)), None)
        covariance = (law.scale / (law.shape - 1))[:, None, None] * law.root @ law.root.mT
        return Moments(law.mean, covariance, law.error)

    @property
    def moments_cost(self) -> Cost:
        return costs.LAPLACE_COLUMN * min(self.statistics.p + 1, 40)

    @property
    def component_cost(self) -> Cost:
        return self.moments_cost

    def _about_mode(self, columns: Columns) -> Conjugate:
        size, reference = (columns < self.statistics.p).sum(dtype=float), self.statistics.reference
        mode = self.laplace.mode(columns, self.laplace.power + size + 1)
        h, shape = mode.point[-1], xp.asarray(self.shape(size))
        slopes = mode.point[:-1] * mode.used / h
        # β/σ moves by dγ − β·dh, and the QR squares that root up again.
        moves = mode.whiten[:, :-1] * mode.used - mode.whiten[:, -1:] * slopes
        return Conjugate(
            mean=xp.concatenate([reference.mean, slopes]),
            root=block_diagonal(linalg.cholesky(reference.variance), linalg.r_factor(moves).T),
            shape=shape,
            scale=shape / h**2,
            error=mode.error,
        )
