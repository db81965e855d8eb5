"""Least squares for all subsets of the first columns, at O(1) a model.

Each level of a binary tree decides one column, and stacks the problems that leave it out
beside those that take it in. Level j holds 2ʲ matrices that have lost j columns, so the
total is a few operations a leaf. Nothing is downdated, so error does not build up.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution.backend import Array, Scalar, scan, unfused, xp
from pepjax.execution.pytrees import Module, static, tree_map
from pepjax.numerics import linalg
from pepjax.numerics.arrays import EPSILON, all_masks
from pepjax.numerics.logarithm import fast_log
from pepjax.numerics.projection import Factors, Projection, orthogonalise
from pepjax.numerics.statistics import RANK_TOLERANCE, Statistics

GRAM_TOLERANCE = 1e-7
"""Rounding's share of the 1e-6 that is promised for a log Bayes factor."""

_FINISHED_TERMS = {1: 3, 2: 2}
"""By the number of responses, how many of the last terms `_finish` decides."""

_Grams = Float[Array, "factors columns columns"]


def gram_error(statistics: Statistics) -> Scalar:
    """What Gram matrices, which square the condition number, may add to a log Bayes factor.

    A residual sum of squares is then off by a relative ε/σ², with σ the least singular value
    of [X, y], and the log Bayes factor by n/2 times that.
    """
    p = statistics.p

    def error(factor: Array, power: Scalar) -> Scalar:
        if factor.shape[-2] < factor.shape[-1]:
            return math.inf
        least = linalg.singular_values(factor).min(initial=1.0)
        return power * EPSILON / xp.maximum(least, RANK_TOLERANCE**2) ** 2

    total = error(statistics.data[:, : p + 1], statistics.reference.n)
    if statistics.training is not None:
        total += error(statistics.training, p)
    if statistics.samples is not None:
        total += error(statistics.samples, statistics.reference.n_star)
    return total


def gram_is_accurate(statistics: Statistics) -> bool:
    """Whether the faster walk keeps every log Bayes factor accurate."""
    return bool(gram_error(statistics) < GRAM_TOLERANCE)


class Subsets(Module):
    """The models that choose freely among some first terms, and agree on the other columns.

    Leaf i holds term j if bit j of i is set.
    """

    order: Int[Array, " p"]
    """The columns: those of the free terms, and then the others."""
    fixed: Bool[Array, " others"]
    """Which of the others are in."""
    widths: tuple[int, ...] = static()
    """Each free term's number of columns."""
    gram: bool = static()
    """Picks the faster walk, for data that pass `gram_is_accurate`."""

    def arranged(self, factors: Factors) -> Factors:
        """The factors with the fixed columns first, the free next and the responses last."""
        p = self.order.shape[0]
        depth = sum(self.widths)
        responses = np.arange(p, factors.shape[-1])
        return factors[:, :, xp.concatenate([self.order[depth:], self.order[:depth], responses])]

    def project(self, factors: Factors) -> Projection:
        """Fit every model."""
        root = self.arranged(factors)
        singular = None
        if self.gram:
            gram, log_det = _take_fixed(root.mT @ root, self.fixed)
            residual, determinant = _walk_gram(gram, self.widths)
        else:
            columns, log_det, singular = orthogonalise(root[..., None], self.fixed[:, None])
            residual, determinant, collinear = _walk_triangle(columns[..., 0], self.widths)
            singular = singular | collinear

        leaves = xp.arange(2 ** len(self.widths), dtype=xp.int32)
        term = np.repeat(np.arange(len(self.widths), dtype=np.int32), self.widths)
        free = (leaves >> term[:, None]) & 1 == 1
        others = xp.broadcast_to(self.fixed[:, None], (self.fixed.shape[0], leaves.shape[0]))
        size = self.fixed.sum(dtype=xp.int32) + xp.zeros_like(leaves)
        for width in set(self.widths):
            bits = sum(1 << j for j, each in enumerate(self.widths) if each == width)
            size += width * xp.bitwise_count(leaves & bits).astype(np.int32)
        return Projection(
            mask=xp.concatenate([free, others])[xp.argsort(self.order)],
            size=size,
            residual=residual,
            log_det=log_det + fast_log(determinant),
            singular=singular,
            determinant=xp.exp(log_det) * determinant,
        )


def _take_fixed(gram: _Grams, fixed: Bool[Array, " others"]) -> tuple[_Grams, Array]:
    """The Gram matrices of the later columns, and log|XᵀX| of the first ones that are taken."""

    def take(gram: _Grams, step: tuple[Array, Array]) -> tuple[_Grams, Array]:
        column = gram[:, step[0]]
        is_taken = step[1]
        pivot = xp.where(is_taken, column[:, step[0], None], 1.0)
        return gram - column[:, :, None] * (column * is_taken / pivot)[:, None], pivot

    count = len(fixed)
    if not count:
        return gram, xp.zeros(())
    gram, pivots = scan(take, gram, (xp.arange(count), fixed))
    return gram[:, count:, count:], xp.log(pivots).sum(0)


def _walk_gram(gram: _Grams, widths: tuple[int, ...]) -> tuple[Array, Array]:
    """Leaving a column out drops its row and column; taking it in is a Schur complement."""
    node = gram[..., None], xp.ones((len(gram), 1))
    responses = gram.shape[-1] - sum(widths)
    last = _FINISHED_TERMS.get(responses, 0)
    last = last if widths[-last:] == (1,) * last else 0
    while len(widths) > last:
        # Small levels are taken together, which compiles faster; wide ones run faster alone.
        levels = 1 if len(widths) <= 6 or widths[0] > 1 else 2
        node = _flat(unfused(functools.partial(_decide, widths=widths[:levels]), node))
        widths = widths[levels:]
    if not last:
        return node
    entries, determinant = _flat(unfused(functools.partial(_finish, terms=last), node))
    place = np.arange(responses)
    rows = np.maximum(place[:, None], place)
    rows = rows * (rows + 1) // 2 + np.minimum(place[:, None], place)
    return xp.stack([xp.stack([entries[k] for k in row], 1) for row in rows], 1), determinant


def _flat(grown: Any) -> Any:
    return tree_map(lambda leaf: leaf.reshape(*leaf.shape[:-2], -1), grown)


def _decide(node: tuple[Array, Array], widths: tuple[int, ...]) -> tuple[Array, Array]:
    """Decide the first terms in every way, along a new axis before the last."""
    gram = node[0][..., None, :]
    determinant = node[1][..., None, :]
    for taken in np.repeat(all_masks(len(widths)).T[..., None], widths, 0):
        pivot = gram[:, :1, :1]
        determinant = determinant * xp.where(taken, pivot[:, 0, 0], 1.0)
        gram = gram[:, 1:, 1:] - gram[:, 1:, :1] * (
            gram[:, :1, 1:] * (taken.astype(float) * (1 / pivot))
        )
    return gram, determinant


def _finish(node: tuple[Array, Array], terms: int) -> tuple[tuple[Array, ...], Array]:
    """`_decide` for the last columns, entry by entry. It gives a triangle, column by column."""
    side = node[0].shape[1]
    determinant = node[1][:, None]
    entry = {(i, j): node[0][:, i, j, None] for j in range(side) for i in range(j + 1)}
    for k, taken in enumerate(all_masks(terms).T[..., None]):
        determinant = determinant * xp.where(taken, entry[k, k], 1.0)
        scale = taken.astype(float) * (1 / entry[k, k])
        entry = {
            (i, j): entry[i, j] - entry[k, i] * (entry[k, j] * scale) for i, j in entry if i > k
        }
    return tuple(entry.values()), determinant


class Triangle(NamedTuple):
    """Nodes of the walk on R factors, which is right at any conditioning."""

    rows: Float[Array, "undecided factors columns nodes"]
    residual: Float[Array, "factors q q nodes"]
    determinant: Float[Array, "factors nodes"]
    collinear: Bool[Array, "factors nodes"]

    @classmethod
    def root(cls, columns: Factors, depth: int) -> "Triangle":
        missing = max(columns.shape[2] - columns.shape[1], 0)
        factor = linalg.r_factor(xp.pad(columns, ((0, 0), (0, missing), (0, 0))))
        corner = factor[:, depth:, depth:]
        shape = (columns.shape[0], 1)
        rows = xp.moveaxis(factor[:, :depth, :, None], 1, 0)
        return cls(rows, (corner.mT @ corner)[..., None], xp.ones(shape), xp.zeros(shape, bool))

    def take(self) -> "Triangle":
        """Taking the first column in drops its row."""
        pivot = self.rows[0, :, 0]
        collinear = self.collinear | (xp.abs(pivot) <= RANK_TOLERANCE)
        return Triangle(self.rows[1:, :, 1:], self.residual, self.determinant * pivot**2, collinear)

    def regression(self) -> tuple[Float[Array, "columns-1 nodes"], Float[Array, " nodes"]]:
        """In the first factor: the later columns' slopes on the first, and 1 / its square."""
        row = self.rows[0, 0]
        is_usable = abs(row[0]) > RANK_TOLERANCE
        inverse = is_usable / xp.where(is_usable, row[0], 1.0)
        return row[1:] * inverse, inverse**2

    def leave(self) -> "Triangle":
        """Leaving it out rotates its row into the others."""
        first = self.rows[0, :, 1:]
        rows = self.rows[1:, :, 1:]
        items = xp.arange(len(rows)), rows
        spare, rotated = scan(_rotate, first, items) if len(rows) else (first, rows)
        spare = spare[:, len(rows) :]
        residual = self.residual + spare[:, :, None] * spare[:, None]
        return self._replace(rows=rotated, residual=residual)


def _walk_triangle(columns: Factors, widths: tuple[int, ...]) -> tuple[Array, Array, Array]:
    node = Triangle.root(columns, sum(widths))
    for width in widths:
        without = within = node
        for _ in range(width):
            without = without.leave()
            within = within.take()
        node = tree_map(branch, without, within)
    return node[1:]


def branch(without: Array, within: Array) -> Array:
    """The next level's nodes."""
    return xp.concatenate([without, within], -1)


def _rotate(spare: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
    """The Givens rotation that moves the spare row's entry `index` into `row`."""
    index, row = item
    kept = row[:, index, None]
    moved = spare[:, index, None]
    square = kept**2 + moved**2
    is_empty = square < RANK_TOLERANCE**4
    scale = 1 / xp.sqrt(xp.where(is_empty, 1.0, square))
    cos = xp.where(is_empty, 1.0, kept * scale)
    sin = moved * scale
    return cos * spare - sin * row, cos * row + sin * spare
