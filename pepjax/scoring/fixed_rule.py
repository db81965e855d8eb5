"""Quadrature on nodes that all models share: a few dozen real evaluations a model.

On ordinary data the likelihood varies little over the support of a mixture's measure. It is
then interpolated on a Chebyshev grid in (ε, z), and the interpolant is integrated exactly, with
weights found once for each model size. The last Chebyshev coefficients tell when that fails.
"""

import jax
import jax.numpy as jnp

from pepjax.numerics import chebyshev
from pepjax.numerics.arrays import EPSILON, Array, Estimate, unfused, widen
from pepjax.scoring.grid import FINE, Grid, shared_grid
from pepjax.scoring.mixture import AdaptiveRule, MixtureRule, NarrowMixture, Weights, exact_at_null
from pepjax.scoring.path import Ridged
from pepjax.scoring.scorer import Summary


class FixedRule(MixtureRule):
    """A mixture's Bayes factors from the likelihood on a `Grid`."""

    mixture: NarrowMixture
    grid: Grid

    def __call__(self, models: Summary) -> Estimate:
        return exact_at_null(models, *self._integrate(models)[1:])

    def weights(self, model: Summary) -> Weights:
        terms, _, error = self._integrate(jax.tree.map(lambda leaf: leaf[..., None], model))
        return Weights(self.grid.ridge, self.grid.z[None], terms[..., 0] / terms.sum(), error[0])

    def _integrate(self, models: Summary) -> tuple[Array, Array, Array]:
        grid = self.grid
        ridge_count, z_count, sizes = grid.weights.shape
        size = jnp.minimum(models.size, sizes - 1)
        fit, middle = self.path.at(models, grid.ridge), (ridge_count // 2, z_count // 2)
        central = jax.tree.map(lambda field: field[..., middle[0] % field.shape[-2], :], fit)
        shift = jax.lax.stop_gradient(self.mixture.log_likelihood(central, grid.z[middle[1]]))

        def on_grid(both: tuple[Ridged, Array]) -> Array:
            fit = jax.tree.map(lambda field: field[..., None, :], both[0])
            return jnp.exp(self.mixture.log_likelihood(fit, grid.z[:, None]) - both[1])

        likelihood = unfused(on_grid, (fit, shift))
        terms = grid.weights[..., size] * likelihood
        # On the CPU a matrix product is several times quicker than a sum down these axes.
        mean = jnp.tensordot(jnp.ones((ridge_count, z_count)), terms, 2)
        along_ridge, along_z = likelihood[:, middle[1]], likelihood[middle[0]]
        error = abs(chebyshev.tail(ridge_count) @ along_ridge).sum(0)
        if z_count > 1:
            error += abs(chebyshev.tail(z_count) @ along_z).sum(0) * grid.z_growth[size]
        error += 16 * EPSILON * along_ridge.max(0) * grid.z_growth[size]
        value = grid.log_mass[size] + shift + jnp.log(mean)
        return (
            terms,
            value - self.mixture.log_reference(self.path.null()),
            error / abs(mean) + grid.error[size] + self.path.error,
        )

    @property
    def batch(self) -> int:
        return widen(512)

    def finer(self) -> MixtureRule:
        ridge_count, _, sizes = self.grid.weights.shape
        if ridge_count < FINE[0]:
            return FixedRule(self.mixture, self.path, shared_grid(self.mixture, sizes - 1, FINE))
        return AdaptiveRule(self.mixture, self.path)
