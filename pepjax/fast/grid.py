"""Weights that integrate polynomials on a Chebyshev grid against a mixture's measure.

For any such polynomial they must equal the sum over `Measure.nodes`. `shared_nodes.py` uses them.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from pepjax.execution import memory
from pepjax.execution.backend import Array, Scalar, eagerly, is_known, stop_gradient, xp
from pepjax.execution.batches import map_batches
from pepjax.execution.pytrees import tree_map
from pepjax.fast.measures import Measure
from pepjax.integration.mixture import Sizes
from pepjax.integration.scorer import TOLERANCE
from pepjax.numerics import chebyshev
from pepjax.numerics.trapezoid import contour_error, line_error

COARSE = (12, 5)
MEDIUM = (20, 5)
FINE = (32, 8)
"""The numbers of points in ε and in z."""

_ERROR_OF_WEIGHTS = TOLERANCE / 20
"""Leaves nearly all of the tolerance to the interpolation."""

_MOST_EFFORT = 2
"""Weights that are still inaccurate keep their error, which sends models to the plain rule."""

_LAST_COEFFICIENT = TOLERANCE / 2
"""About the most that a model's last Chebyshev coefficient can be, if its value is accepted."""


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


class _ChebyshevMoments(NamedTuple):
    """Each size's measure at its nodes in ε, integrated against Chebyshev polynomials in z."""

    log_mass: Float[Array, " sizes"]
    ridge: Float[Array, "outer sizes"]
    in_z: Float[Array, "outer degrees sizes"]
    error: Float[Array, "degrees sizes"]


def shared_grid(measure: Measure, largest: int, order: tuple[int, int], effort: int = 0) -> Grid:
    """The grid for sizes up to `largest`.

    If the hyper-parameters are known, it is made accurate, and kept for other data sets. If they
    are being traced, it is made at the given `effort`, with whatever error comes of that.
    """
    measure = measure.without_data()
    if not is_known(measure):
        return _grid(*_moments(measure, largest, effort), order)
    with eagerly():
        return _accurate_grid(tree_map(float, measure), largest, order)


@functools.lru_cache(maxsize=256)
def _accurate_grid(measure: Measure, largest: int, order: tuple[int, int]) -> Grid:
    for effort in range(_MOST_EFFORT + 1):
        grid = _grid(*_remembered_moments(measure, largest, effort), order)
        if grid.error.max() < _ERROR_OF_WEIGHTS:
            break
    return grid


def _moments(
    measure: Measure, largest: int, effort: int
) -> tuple[_ChebyshevMoments, tuple[Scalar, Scalar]]:
    z_range = stop_gradient(measure.z_range(largest))
    # As for `AdaptiveRule.batch`: a size has about as many nodes as a model has there.
    batch = max(32 >> 2 * effort, 1) if measure.mixture.has_contour else 256
    of_sizes = functools.partial(_of_sizes, measure, z_range, effort)
    return map_batches(of_sizes, xp.arange(largest + 1.0), bytes_each=memory.CACHE / batch), z_range


_remembered_moments = functools.lru_cache(maxsize=8)(_moments)


def _of_sizes(
    measure: Measure, z_range: tuple[Scalar, Scalar], effort: int, sizes: Sizes
) -> _ChebyshevMoments:
    nodes = measure.nodes(sizes, effort)
    shift, terms = nodes.terms()
    mass = terms.real.sum((0, 1))
    if not measure.mixture.has_contour:
        return _ChebyshevMoments(shift + xp.log(mass), nodes.ridge, terms / mass, 0 * sizes[None])
    basis = chebyshev.polynomials(_inside(nodes.z, *z_range), FINE[1])
    in_z = ((terms / mass)[..., None] * basis).real.transpose(1, 0, 3, 2)
    error = contour_error(in_z[:, 1:]).sum(0)
    return _ChebyshevMoments(shift + xp.log(mass), nodes.ridge, in_z.sum(0), error)


def _grid(
    moments: _ChebyshevMoments, z_range: tuple[Scalar, Scalar], order: tuple[int, int]
) -> Grid:
    ridge = moments.ridge.T
    in_z = xp.moveaxis(moments.in_z[:, : order[1]], -1, 0)
    ridge_count = order[0]
    z_count = in_z.shape[-1]
    ridge_range = ridge[:, 1].min(), ridge[:, -1].max()
    in_ridge = chebyshev.polynomials(xp.maximum(_inside(ridge, *ridge_range), -1), ridge_count)
    mixed = in_ridge.mT @ in_z
    weights = chebyshev.analysis(ridge_count).T @ mixed @ chebyshev.analysis(z_count)
    # A moment's error counts as much as its coefficient, and an accepted model's fall fast.
    ridge_share = np.geomspace(1, _LAST_COEFFICIENT, ridge_count)
    z_share = np.geomspace(1, _LAST_COEFFICIENT, z_count)
    error = line_error(((in_z @ z_share) * (in_ridge @ ridge_share))[:, 1:].T)
    return Grid(
        ridge=_spread(ridge_count, *ridge_range),
        z=_spread(z_count, *z_range),
        weights=xp.moveaxis(weights, 0, -1),
        log_mass=moments.log_mass,
        z_growth=xp.abs(mixed).max((1, 2)),
        error=error + z_share @ moments.error[:z_count],
    )


def _inside(x: Array, lower: Scalar, upper: Scalar) -> Array:
    return (2 * x - lower - upper) / (upper - lower)


def _spread(count: int, lower: Any, upper: Any) -> Array:
    return lower + (upper - lower) * (chebyshev.points(count) + 1) / 2
