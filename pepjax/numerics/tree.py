"""Least squares for all subsets of the first columns, at O(1) a model.

Each level of a binary tree decides one column, and stacks the problems that leave it out
beside those that take it in. Level j holds 2ʲ matrices that have lost j columns, so the
total is a few operations a leaf. Nothing is downdated, so error does not build up.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pepjax.numerics.arrays import EPSILON, all_masks, unfused
from pepjax.numerics.logarithm import fast_log
from pepjax.numerics.projection import Factors, Projection, orthogonalise
from pepjax.numerics.statistics import RANK_TOLERANCE, Statistics

_GRAM_TOLERANCE = 1e-7

_Leaves = tuple[
    Float[Array, "factors q q leaves"],
    Float[Array, "factors leaves"],
    Bool[Array, "factors leaves"] | None,
]


def gram_is_accurate(statistics: Statistics) -> bool:
    """Whether Gram matrices, which square the condition number, keep every log BF accurate.

    A residual sum of squares is then off by a relative ε/σ², with σ the least singular value
    of [X, y], and the log Bayes factor by n/2 times that.
    """
    p = statistics.p

    def least_square(factor: Array) -> float:
        if factor.shape[0] < factor.shape[1]:
            return 0.0
        return np.linalg.svd(factor, compute_uv=False).min(initial=1.0) ** 2

    room = least_square(statistics.data[:, : p + 1]) / statistics.reference.n
    if statistics.training is not None:
        room = min(room, least_square(statistics.training) / max(p, 1))
    return bool(room * _GRAM_TOLERANCE > EPSILON)


def project_subsets(
    factors: Factors, order: Int[Array, " p"], fixed: Bool[Array, " p-depth"], gram: bool
) -> Projection:
    """Fit the 2^depth models that choose freely among the columns `order[:depth]`.

    The columns `order[depth:]` are in or out as `fixed` says. Leaf i holds `order[j]` if bit j
    of i is set. `gram` picks the faster walk, for data that pass `gram_is_accurate`.
    """
    p = order.shape[0]
    depth = p - fixed.shape[0]
    layout = jnp.concatenate([order[depth:], order[:depth], np.arange(p, factors.shape[-1])])
    columns, log_det, singular = orthogonalise(factors[:, :, layout], fixed)
    residual, determinant, collinear = (_walk_gram if gram else _walk_triangle)(columns, depth)

    leaves = jnp.arange(2**depth, dtype=jnp.int32)
    free = (leaves >> jnp.arange(depth, dtype=jnp.int32)[:, None]) & 1 == 1
    mask = jnp.concatenate([free, jnp.broadcast_to(fixed[:, None], (p - depth, 2**depth))])
    return Projection(
        mask=mask[jnp.argsort(order)],
        size=jax.lax.population_count(leaves) + fixed.sum(dtype=jnp.int32),
        residual=residual,
        log_det=log_det[:, None] + fast_log(determinant),
        singular=None if collinear is None else collinear | singular[:, None],
    )


def _walk_gram(columns: Factors, depth: int) -> _Leaves:
    """Leaving a column out drops its row and column; taking it in is a Schur complement."""
    gram = (columns.mT @ columns)[..., None]
    node = gram, jnp.ones_like(gram[:, 0, 0])
    while depth:
        # Small levels are taken together, which compiles faster; wide ones run faster alone.
        levels = 1 if depth <= 6 else 2
        grown = unfused(functools.partial(_decide, levels=levels), node)
        node = jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-2], -1), grown)
        depth -= levels
    return *node, None


def _decide(node: tuple[Array, Array], levels: int) -> tuple[Array, Array]:
    """Decide the first columns in every way, along a new axis before the last."""
    gram, determinant = node[0][..., None, :], node[1][..., None, :]
    for taken in all_masks(levels).T[..., None]:
        pivot = gram[:, :1, :1]
        determinant = determinant * jnp.where(taken, pivot[:, 0, 0], 1.0)
        gram = gram[:, 1:, 1:] - gram[:, 1:, :1] * (
            gram[:, :1, 1:] * (taken.astype(float) * (1 / pivot))
        )
    return gram, determinant


def _walk_triangle(columns: Factors, depth: int) -> _Leaves:
    """On the R factor, taking a column in drops its row; leaving it out rotates that row away."""
    missing = max(columns.shape[2] - columns.shape[1], 0)
    factor = jnp.linalg.qr(jnp.pad(columns, ((0, 0), (0, missing), (0, 0))), mode="r")
    corner = factor[:, depth:, depth:]
    residual = (corner.mT @ corner)[..., None]
    triangle = jnp.moveaxis(factor[:, :depth, :, None], 1, 0)  # rows first, to scan over them
    determinant = jnp.ones_like(residual[:, 0, 0])
    collinear = jnp.zeros(determinant.shape, bool)
    for left in reversed(range(depth)):
        pivot, rows = triangle[0, :, 0], triangle[1:, :, 1:]
        spare, rotated = jax.lax.scan(_rotate, triangle[0, :, 1:], (jnp.arange(left), rows))
        spare = spare[:, left:]
        triangle = _branch(rotated, rows)
        residual = _branch(residual + spare[:, :, None] * spare[:, None], residual)
        determinant = _branch(determinant, determinant * pivot**2)
        collinear = _branch(collinear, collinear | (abs(pivot) <= RANK_TOLERANCE))
    return residual, determinant, collinear


def _branch(without: Array, within: Array) -> Array:
    return jnp.concatenate([without, within], -1)


def _rotate(spare: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
    """The Givens rotation that moves the spare row's entry `index` into `row`."""
    index, row = item
    kept, moved = row[:, index, None], spare[:, index, None]
    square = kept**2 + moved**2
    is_empty = square < RANK_TOLERANCE**4
    scale = 1 / jnp.sqrt(jnp.where(is_empty, 1.0, square))
    cos, sin = jnp.where(is_empty, 1.0, kept * scale), moved * scale
    return cos * spare - sin * row, cos * row + sin * spare
