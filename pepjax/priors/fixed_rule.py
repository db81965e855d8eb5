"""Quadrature on nodes that all models share: a few dozen real evaluations a model.

On ordinary data the likelihood varies little over the support of a mixture's measure. It is
then interpolated on a Chebyshev grid in (u, z), and the interpolant is integrated exactly, with
weights found once for each model size. The last Chebyshev coefficients tell when that fails.
"""

import jax
import jax.numpy as jnp

from pepjax.numerics import chebyshev
from pepjax.numerics.arrays import EPSILON, Estimate
from pepjax.priors.grid import FINE, Grid, shared_grid
from pepjax.priors.mixture import AdaptiveRule, Mixture, exact_at_null
from pepjax.priors.path import Path
from pepjax.priors.scorer import Rule, Summary


class FixedRule(Rule):
    """A mixture's Bayes factors from the likelihood on a `Grid`."""

    mixture: Mixture
    path: Path
    grid: Grid

    def __call__(self, models: Summary) -> Estimate:
        grid = self.grid
        u_count, z_count, sizes = grid.weights.shape
        size = jnp.minimum(models.size, sizes - 1)
        fit = self.path.at(models, self.mixture.ridge(grid.u))
        fit = jax.tree.map(lambda field: field[..., None, :], fit)
        log_likelihood = self.mixture.log_likelihood(fit, grid.z[:, None])
        shift = jax.lax.stop_gradient(log_likelihood[u_count // 2, z_count // 2])
        likelihood = jnp.exp(log_likelihood - shift)

        mean = (grid.weights[..., size] * likelihood).sum((0, 1))
        along_u, along_z = likelihood[:, z_count // 2], likelihood[u_count // 2]
        error = abs(chebyshev.tail(u_count) @ along_u).sum(0)
        if z_count > 1:
            error += abs(chebyshev.tail(z_count) @ along_z).sum(0) * grid.z_growth[size]
        error += 16 * EPSILON * along_u.max(0) * grid.z_growth[size]
        value = grid.log_mass[size] + shift + jnp.log(mean)
        return exact_at_null(
            models,
            value - self.mixture.log_reference(self.path.null()),
            error / abs(mean) + grid.error[size] + self.path.error,
        )

    @property
    def batch(self) -> int:
        return 512

    def finer(self) -> Rule:
        u_count, _, sizes = self.grid.weights.shape
        if u_count < FINE[0]:
            return FixedRule(self.mixture, self.path, shared_grid(self.mixture, sizes - 1, FINE))
        return AdaptiveRule(self.mixture, self.path)
