"""Quadrature on nodes that all models share: a few dozen real evaluations a model.

On ordinary data the likelihood varies little over the support of a mixture's measure. It is
then interpolated on a Chebyshev grid in (u, z), and the interpolant is integrated exactly, with
weights found once for each model size. The last Chebyshev coefficients tell when that fails.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pepjax.numerics import chebyshev
from pepjax.numerics.arrays import EPSILON, Estimate, Scalar, namespace
from pepjax.priors.mixture import AdaptiveRule, Mixture, exact_at_null, sum_error
from pepjax.priors.path import Path
from pepjax.priors.scorer import Rule, Summary

COARSE = (12, 5)
FINE = (32, 8)
"""The numbers of points in u and in z."""

_ERROR_OF_WEIGHTS = 1e-8


class Grid(NamedTuple):
    """Points, and each size's weights on them. No data go into it."""

    u: Float[Array, " u"]
    z: Float[Array, " z"]
    weights: Float[Array, "u z sizes"]
    """They add up to 1."""
    log_mass: Float[Array, " sizes"]
    z_growth: Float[Array, " sizes"]
    """How far the measure, being complex in z, can magnify an error of interpolation."""
    error: Float[Array, " sizes"]
    """The error of the weights themselves."""


_Terms = tuple[Float[Array, ""], Float[Array, " outer"], Array, Array]


@functools.partial(jax.jit, static_argnums=2)
def _measure_terms(measure: Mixture, size: Scalar, effort: int) -> _Terms:
    """The measure of one size as a weighted sum: a log scale, then u, z and the weights."""
    nodes = measure.nodes(size, lambda _: measure.flat_fit(), effort)
    shift, terms = nodes.terms()
    return shift, nodes.u, nodes.z, terms


def _grid(measure: Mixture, by_size: _Terms, order: tuple[int, int]) -> Grid:
    """The grid that has the moments of the measure, given as `_measure_terms` for each size."""
    xp = namespace(by_size)
    shift, u, z, terms = by_size
    u_count, z_count = order[0], order[1] if measure.has_contour else 1
    u_range = u[:, 1].min(), u[:, -1].max()
    z_range = measure.z_range(u.shape[0] - 1)

    def inside(x: Array, lower: Any, upper: Any) -> Array:
        return (2 * x - lower - upper) / (upper - lower)

    def spread(count: int, lower: Any, upper: Any) -> Array:
        return lower + (upper - lower) * (chebyshev.points(count) + 1) / 2

    mass = terms.real.sum((1, 2))
    terms = terms / mass[:, None, None]
    in_u = chebyshev.polynomials(xp.maximum(inside(u, *u_range), -1), u_count)
    in_z = (terms[..., None] * chebyshev.polynomials(inside(z, *z_range), z_count)).real
    moments = in_u.mT @ in_z.sum(2)
    weights = chebyshev.analysis(u_count).T @ moments @ chebyshev.analysis(z_count)
    # A moment's error counts as much as its coefficient, and an accepted model's fall fast.
    u_share, z_share = (np.geomspace(1, 1e-7, count) for count in (u_count, z_count))
    return Grid(
        u=spread(u_count, *u_range),
        z=spread(z_count, *z_range),
        weights=xp.moveaxis(weights, 0, -1),
        log_mass=shift + xp.log(mass),
        z_growth=abs(moments).max((1, 2)),
        error=sum_error((in_z @ z_share) * (in_u @ u_share)[..., None]),
    )


@functools.lru_cache(maxsize=256)
def _shared_grid(leaves: tuple, structure: Any, largest: int, order: tuple[int, int]) -> Grid:
    """An accurate grid, remembered: replicate data sets all use the same."""
    measure = jax.tree.unflatten(structure, leaves)
    for effort in range(3):
        by_size = [_measure_terms(measure, float(size), effort) for size in range(largest + 1)]
        grid = _grid(measure, jax.tree.map(lambda *each: np.stack(each), *by_size), order)
        if grid.error.max() < _ERROR_OF_WEIGHTS:
            break
    return grid


class FixedRule(Rule):
    """A mixture's Bayes factors from the likelihood on a `Grid`."""

    mixture: Mixture
    path: Path
    grid: Grid

    @classmethod
    def traced(cls, mixture: Mixture, path: Path, largest: int, effort: int) -> "FixedRule":
        """The finer rule, with weights of a set effort. It reports whatever error it has."""
        measure = mixture.measure()
        sizes = jnp.arange(largest + 1.0)
        by_size = jax.lax.map(lambda size: _measure_terms(measure, size, effort), sizes)
        return cls(mixture, path, _grid(measure, by_size, FINE))

    @classmethod
    def shared(
        cls, mixture: Mixture, path: Path, largest: int, order: tuple[int, int]
    ) -> "FixedRule":
        """The rule, with a grid that is built only once for these settings. Not traceable."""
        leaves, structure = jax.tree.flatten(mixture.measure())
        grid = _shared_grid(tuple(map(float, leaves)), structure, largest, order)
        return cls(mixture, path, grid)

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
            return FixedRule.shared(self.mixture, self.path, sizes - 1, FINE)
        return AdaptiveRule(self.mixture, self.path)
