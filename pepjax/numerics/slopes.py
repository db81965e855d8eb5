"""Weighted sums of many models' least-squares slopes β̂, without solving for any one model.

If a column has the coefficients ℓ on the later ones, a model that takes it in gives it the slope
ℓ·(−β̂, 1). That is linear, so it holds for sums too, and the sums over all leaves can be carried
back up the subset tree at a few operations a leaf.
"""

import functools
from typing import NamedTuple

from jaxtyping import Bool, Float

from pepjax.execution.backend import Array, add_at, xp
from pepjax.execution.pytrees import tree_map
from pepjax.numerics import linalg
from pepjax.numerics.arrays import slots
from pepjax.numerics.spectrum import triangle
from pepjax.numerics.statistics import RANK_TOLERANCE
from pepjax.numerics.tree import Subsets, Triangle, branch


class SlopeWeights(NamedTuple):
    """Each model's weights. Those of a rank-deficient model are 0."""

    first: Float[Array, "sums models"]
    """Of β̂, in each of several sums."""
    square: Float[Array, " models"]
    """Of β̂β̂ᵀ."""
    inverse: Float[Array, " models"]
    """Of (XᵀX)⁻¹, which is added to β̂β̂ᵀ."""


class SlopeSums(NamedTuple):
    """Sums with a `SlopeWeights`. A model's slope is 0 for the columns that it leaves out."""

    first: Float[Array, "sums p"]
    second: Float[Array, "p p"]


class _Gram(NamedTuple):
    matrix: Float[Array, "columns columns nodes"]

    def take(self) -> "_Gram":
        return _Gram(self.matrix[1:, 1:] - self.matrix[1:, :1] * self.regression()[0])

    def leave(self) -> "_Gram":
        return _Gram(self.matrix[1:, 1:])

    def regression(self) -> tuple[Array, Array]:
        inverse = 1 / self.matrix[0, 0]
        return self.matrix[0, 1:] * inverse, inverse


def add_tree_slopes(subsets: Subsets, data: Array, weights: SlopeWeights) -> SlopeSums:
    """The sums over the leaves of a tree."""
    columns = subsets.arranged(data[None])[0]
    count = subsets.fixed.shape[0]
    index, _ = slots(subsets.fixed, count)
    upper = _regular(triangle(columns, index, count), count)
    rest = upper[count:, count:]
    node = (
        _Gram((rest.T @ rest)[..., None])
        if subsets.gram
        else Triangle.root(rest[None], len(rest) - 1)
    )
    levels = []
    for width in subsets.widths:
        without = node
        within = node
        steps = []
        for _ in range(width):
            steps.append(within.regression())
            without = without.leave()
            within = within.take()
        levels.append(steps)
        node = tree_map(branch, without, within)

    # The sums of v = (−β̂, 1), of vvᵀ with the inverse, and of the inverse's weight.
    sums = weights.first[:, None], weights.square[None, None], weights.inverse
    for steps in reversed(levels):
        half = sums[2].shape[0] // 2
        first, second, inverse = (each[..., half:] for each in sums)
        for loading, variance in reversed(steps):
            cross = -_apply(second, loading)
            corner = inverse * variance - _apply(cross, loading)
            first = xp.concatenate([-_apply(first, loading)[:, None], first], 1)
            top = xp.concatenate([corner[None], cross])
            second = xp.concatenate([top[None], xp.concatenate([cross[:, None], second], 1)])
        new = (len(steps), 0)
        same = (0, 0)
        sums = (
            first + xp.pad(sums[0][..., :half], (same, new, same)),
            second + xp.pad(sums[1][..., :half], (new, new, same)),
            inverse + sums[2][:half],
        )

    to_columns = (xp.arange(count)[:, None] == index).astype(float)
    root = to_columns @ linalg.invert_upper(upper[:count, :count])
    spread = xp.vstack([-root @ upper[:count, count:], xp.eye(len(rest))])[:-1]
    root = xp.pad(root, ((0, len(rest) - 1), (0, 0)))
    second = spread @ sums[1][..., 0] @ spread.T + sums[2][0] * root @ root.T
    depth = sum(subsets.widths)
    place = xp.argsort(xp.concatenate([subsets.order[depth:], subsets.order[:depth]]))
    return SlopeSums(-(sums[0][..., 0] @ spread.T)[:, place], second[place[:, None], place])


def add_listed_slopes(
    masks: Bool[Array, "p models"], count: int, data: Array, weights: SlopeWeights
) -> SlopeSums:
    """The sums over any models of at most `count` columns."""
    p = len(masks)
    index, _ = slots(masks.T, count)
    upper = _regular(triangle(data, index, p), count)
    root = linalg.invert_upper(upper[:, :count, :count])
    slopes = (root @ upper[:, :count, count:])[..., 0].T
    inverse = (root @ root.mT).T
    which = xp.arange(len(weights.first))[:, None, None]
    index = index.T
    second = weights.square * slopes[:, None] * slopes + weights.inverse * inverse
    return SlopeSums(
        add_at((len(which), p), (which, index), weights.first[:, None] * slopes),
        add_at((p, p), (index[:, None], index), second),
    )


def _apply(
    sums: Float[Array, "*rows columns nodes"], loading: Float[Array, "columns nodes"]
) -> Float[Array, "*rows nodes"]:
    """Σ over the columns. The wide levels have few, and there XLA adds faster than it reduces."""
    terms = sums * loading
    if len(loading) > 5:
        return terms.sum(-2)
    return functools.reduce(xp.add, xp.unstack(terms, axis=-2))


def _regular(upper: Array, count: int) -> Array:
    """The R factor, or the identity if its first columns are collinear and so have no weight."""
    is_singular = (xp.linalg.diagonal(upper)[..., :count] <= RANK_TOLERANCE / 2).any(-1)
    return xp.where(is_singular[..., None, None], xp.eye(upper.shape[-1]), upper)
