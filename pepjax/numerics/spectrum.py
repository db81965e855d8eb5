"""Models along the axes on which G = XᵀX is the identity and G* = X*ᵀX* is diagonal."""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from pepjax.execution.backend import Array, xp
from pepjax.numerics import linalg
from pepjax.numerics.arrays import diagonal_matrix
from pepjax.numerics.statistics import Statistics

Columns = Int[Array, "*models slots"]
"""Each model's columns, padded with p."""


class Spectrum(NamedTuple):
    """A model of k columns fills the first k slots, and the first k axes."""

    used: Bool[Array, "models slots"]
    axes: Float[Array, "models slots slots"]
    """Takes coordinates to slopes."""
    values: Float[Array, "models slots"]
    """The eigenvalues of G*."""
    fit: Float[Array, "models slots"]
    """The coordinates of the least-squares slopes."""
    shift: Float[Array, "models d0 slots"]
    """Δᵀ: how X's regression on the reference model differs between X* and X."""
    rss: Float[Array, " models"]


def triangle(factor: Float[Array, "rows columns"], columns: Columns, p: int) -> Array:
    """The R factor of each model's columns, and then of the factor's columns after p.

    Its diagonal is not negative. An empty slot has a 1 there, and nothing else.
    """
    *models, count = columns.shape
    after = factor[:, p:]
    is_empty = xp.concatenate([columns == p, xp.zeros((*models, after.shape[1]), bool)], -1)
    table = [_chosen(factor, columns, p), xp.broadcast_to(after, (*models, *after.shape))]
    padding = diagonal_matrix(is_empty)[..., : max(count, is_empty.shape[-1] - len(after)), :]
    upper = linalg.r_factor(xp.concatenate([xp.concatenate(table, -1), padding], -2))
    return upper * xp.where(xp.linalg.diagonal(upper) < 0, -1.0, 1.0)[..., None]


def spectrum(statistics: Statistics, columns: Columns) -> Spectrum:
    """Decompose models of full rank."""
    models, count = columns.shape
    used = columns < statistics.p
    upper = triangle(statistics.data, columns, statistics.p)
    axes = linalg.invert_upper(upper[:, :count, :count]) * used[:, None]
    fit = upper[:, :count, count]
    rss = upper[:, count, count] ** 2
    if statistics.training is None:
        shift = xp.zeros((models, statistics.reference.dimension, count))
        return Spectrum(used, axes, xp.ones(used.shape), fit, shift, rss)
    whitened = _chosen(statistics.training, columns, statistics.p) @ axes
    # G* ≤ G puts the model's eigenvalues in (0, 1], so those of the empty slots sort last.
    turn = linalg.eigh(whitened.mT @ whitened + diagonal_matrix(2.0 * ~used))[1]
    fit = (fit[:, None] @ turn)[:, 0] * used
    turn = turn * (xp.where(fit < 0, -1.0, 1.0) * used)[:, None]  # signs that no library chose
    turned = whitened @ turn
    values = xp.where(used, xp.einsum("mrs,mrs->ms", turned, turned), 1.0)  # right even when tiny
    return Spectrum(
        used, axes @ turn, values, abs(fit), upper[:, :count, count + 1 :].mT @ turn, rss
    )


def _chosen(factor: Array, columns: Columns, p: int) -> Float[Array, "*models rows slots"]:
    return (xp.asarray(factor).T[xp.minimum(columns, p - 1)] * (columns < p)[..., None]).mT
