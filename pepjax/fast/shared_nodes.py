"""Quadrature on nodes that all models share: a few dozen real evaluations a model.

On ordinary data the likelihood varies little over the support of a mixture's measure. It is
then interpolated on a Chebyshev grid in (ε, z), and the interpolant is integrated exactly, with
weights found once for each model size. The last Chebyshev coefficients tell when that fails.

`SharedRule` must equal `AdaptiveRule`, in its values and in the posterior means of its weights.
"""

from pepjax.execution import costs, work
from pepjax.execution.backend import Array, stop_gradient, unfused, xp
from pepjax.execution.costs import Cost
from pepjax.execution.pytrees import tree_map
from pepjax.fast.grid import FINE, Grid, shared_grid
from pepjax.fast.measures import measure_of
from pepjax.integration.mixture import AdaptiveRule, MixtureRule, MixtureWeights
from pepjax.integration.ridge_path import Ridged
from pepjax.integration.scorer import Summary, exact_at_null
from pepjax.numerics import chebyshev
from pepjax.numerics.arrays import EPSILON, Estimate
from pepjax.priors.jpep import JeffreysMixture
from pepjax.priors.zpep import ZellnerMixture

_ROUNDING = 16 * EPSILON
"""Of the weighted sum, as a share of its largest likelihood: about √(the finest grid's points)."""


class SharedRule(MixtureRule):
    """A mixture's Bayes factors from the likelihood on a `Grid`."""

    mixture: JeffreysMixture | ZellnerMixture
    grid: Grid

    def __call__(self, models: Summary) -> Estimate:
        return exact_at_null(models, *self._integrate(models)[1:])

    def weights(self, models: Summary) -> MixtureWeights:
        terms, _, error = self._integrate(models)
        grid = self.grid
        return MixtureWeights(
            grid.ridge[:, None], grid.z[None, :, None], terms / terms.sum((0, 1)), error
        )

    def _integrate(self, models: Summary) -> tuple[Array, Array, Array]:
        grid = tree_map(xp.asarray, self.grid)
        ridge_count, z_count, sizes = grid.weights.shape
        size = xp.minimum(models.size, sizes - 1)
        fit = self.path.at(models, grid.ridge[:, None])
        middle = (ridge_count // 2, z_count // 2)
        central = tree_map(lambda field: field[..., middle[0] % field.shape[-2], :], fit)
        shift = stop_gradient(self.mixture.log_likelihood(central, grid.z[middle[1]]))

        def on_grid(both: tuple[Ridged, Array]) -> Array:
            fit = tree_map(lambda field: field[..., None, :], both[0])
            return xp.exp(self.mixture.log_likelihood(fit, grid.z[:, None]) - both[1])

        likelihood = unfused(on_grid, (fit, shift))
        terms = grid.weights[..., size] * likelihood
        # On the CPU a matrix product is several times quicker than a sum down these axes.
        mean = xp.tensordot(xp.ones((ridge_count, z_count)), terms, 2)
        along_ridge = likelihood[:, middle[1]]
        along_z = likelihood[middle[0]]
        error = abs(chebyshev.tail(ridge_count) @ along_ridge).sum(0)
        if z_count > 1:
            error += abs(chebyshev.tail(z_count) @ along_z).sum(0) * grid.z_growth[size]
        error += _ROUNDING * along_ridge.max(0) * grid.z_growth[size]
        value = grid.log_mass[size] + shift + xp.log(mean)
        return (
            terms,
            value - self.mixture.log_reference(self.path.null()),
            error / abs(mean) + grid.error[size] + self.path.error,
        )

    @property
    def batch(self) -> int:
        return 512

    @property
    def cost(self) -> Cost:
        return costs.SHARED_NODES

    @property
    def work(self) -> float:
        return work.SHARED_NODES

    def finer(self) -> MixtureRule:
        ridge_count, _, sizes = self.grid.weights.shape
        if ridge_count < FINE[0]:
            measure = measure_of(self.mixture)
            assert measure is not None
            return SharedRule(self.mixture, self.path, shared_grid(measure, sizes - 1, FINE))
        return AdaptiveRule(self.mixture, self.path)
