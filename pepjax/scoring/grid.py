"""Weights that integrate polynomials on a Chebyshev grid against a mixture's measure."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from pepjax.numerics import chebyshev
from pepjax.numerics.arrays import Array, Scalar, namespace
from pepjax.numerics.quadrature import contour_error, line_error
from pepjax.scoring.mixture import NarrowMixture

COARSE = (12, 5)
MEDIUM = (20, 5)
FINE = (32, 8)
"""The numbers of points in ε and in z."""

_ERROR_OF_WEIGHTS = 1e-8


class Grid(NamedTuple):
    """Points, and each size's weights on them. No data go into it."""

    ridge: Float[Array, " ridges"]
    z: Float[Array, " z"]
    weights: Float[Array, "ridges z sizes"]
    """They add up to 1."""
    log_mass: Float[Array, " sizes"]
    z_growth: Float[Array, " sizes"]
    """How far the measure, being complex in z, can magnify an error of interpolation."""
    error: Float[Array, " sizes"]
    """The error of the weights themselves."""


class _Moments(NamedTuple):
    """Each size's measure at its nodes in ε, integrated against Chebyshev polynomials in z."""

    log_mass: Float[Array, "*sizes"]
    ridge: Float[Array, "*sizes outer"]
    in_z: Float[Array, "*sizes outer degrees"]
    error: Float[Array, "*sizes degrees"]


def shared_grid(mixture: NarrowMixture, largest: int, order: tuple[int, int]) -> Grid:
    """An accurate grid for sizes up to `largest`, built once for all data sets. Not traceable."""
    leaves, structure = jax.tree.flatten(mixture.measure())
    return _remembered(tuple(map(float, leaves)), structure, largest, order)


def traced_grid(mixture: NarrowMixture, largest: int, effort: int) -> Grid:
    """The fine grid at a set effort, with whatever error comes of it."""
    measure, sizes = mixture.measure(), jnp.arange(largest + 1.0)
    z_range = jax.lax.stop_gradient(measure.z_range(largest))
    moments = jax.lax.map(lambda size: _moments(measure, size, z_range, effort), sizes)
    return _grid(moments, z_range, FINE)


@functools.lru_cache(maxsize=256)
def _remembered(leaves: tuple, structure: Any, largest: int, order: tuple[int, int]) -> Grid:
    measure = jax.tree.unflatten(structure, leaves)
    z_range = measure.z_range(largest)
    moments = _compiled_moments if measure.has_contour else _moments
    for effort in range(3):
        each = [moments(measure, float(size), z_range, effort) for size in range(largest + 1)]
        grid = _grid(jax.tree.map(lambda *rows: np.stack(rows), *each), z_range, order)
        if grid.error.max() < _ERROR_OF_WEIGHTS:
            break
    return grid


def _moments(
    measure: NarrowMixture, size: Scalar, z_range: tuple[Scalar, Scalar], effort: int
) -> _Moments:
    nodes = measure.measure_nodes(size, effort)
    shift, terms = nodes.terms()
    mass = terms.real.sum()
    if not measure.has_contour:
        return _Moments(shift + namespace(mass).log(mass), nodes.ridge, terms / mass, np.zeros(1))
    basis = chebyshev.polynomials(_inside(nodes.z, *z_range), FINE[1])
    in_z = jnp.moveaxis((terms[..., None] * basis).real / mass, -1, 1)
    return _Moments(
        shift + jnp.log(mass), nodes.ridge, in_z.sum(-1), contour_error(in_z[1:]).sum(0)
    )


_compiled_moments = jax.jit(_moments, static_argnums=3)


def _grid(moments: _Moments, z_range: tuple[Scalar, Scalar], order: tuple[int, int]) -> Grid:
    xp = namespace(moments)
    in_z = moments.in_z[..., : order[1]]
    ridge_count, z_count = order[0], in_z.shape[-1]
    ridge_range = moments.ridge[:, 1].min(), moments.ridge[:, -1].max()
    in_ridge = chebyshev.polynomials(
        xp.maximum(_inside(moments.ridge, *ridge_range), -1), ridge_count
    )
    mixed = in_ridge.mT @ in_z
    weights = chebyshev.analysis(ridge_count).T @ mixed @ chebyshev.analysis(z_count)
    # A moment's error counts as much as its coefficient, and an accepted model's fall fast.
    ridge_share, z_share = (np.geomspace(1, 1e-7, count) for count in (ridge_count, z_count))
    error = line_error(((in_z @ z_share) * (in_ridge @ ridge_share))[:, 1:])
    return Grid(
        ridge=_spread(ridge_count, *ridge_range),
        z=_spread(z_count, *z_range),
        weights=xp.moveaxis(weights, 0, -1),
        log_mass=moments.log_mass,
        z_growth=xp.abs(mixed).max((1, 2)),
        error=error + moments.error[:, :z_count] @ z_share,
    )


def _inside(x: Array, lower: Scalar, upper: Scalar) -> Array:
    return (2 * x - lower - upper) / (upper - lower)


def _spread(count: int, lower: Any, upper: Any) -> Array:
    return lower + (upper - lower) * (chebyshev.points(count) + 1) / 2
