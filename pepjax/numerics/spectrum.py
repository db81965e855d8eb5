"""One model along the axes on which G = XᵀX is the identity and G* = X*ᵀX* is diagonal."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from pepjax.numerics import linalg
from pepjax.numerics.arrays import Array, slots
from pepjax.numerics.statistics import Statistics


class Spectrum(NamedTuple):
    """A model of k columns fills the first k slots, and the first k axes."""

    columns: Int[Array, " slots"]
    """The model's columns, padded with p."""
    used: Bool[Array, " slots"]
    axes: Float[Array, "slots slots"]
    """Takes coordinates to slopes."""
    values: Float[Array, " slots"]
    """The eigenvalues of G*."""
    fit: Float[Array, " slots"]
    """The coordinates of the least-squares slopes."""
    shift: Float[Array, "d0 slots"]
    """Δᵀ: how X's regression on the reference model differs between X* and X."""
    rss: Float[Array, ""]


def triangle(factor: Float[Array, "rows columns"], mask: Bool[Array, " p"], count: int) -> Array:
    """The R factor of a model's columns in `count` slots, and then of the columns after p.

    Its diagonal is not negative. An empty slot has a 1 there, and nothing else.
    """
    factor = jnp.asarray(factor)
    index, used = slots(mask, count)
    columns = jnp.column_stack([factor[:, index] * used, factor[:, mask.shape[0] :]])
    padding = jnp.diag(jnp.pad(jnp.where(used, 0.0, 1.0), (0, columns.shape[1] - count)))
    upper = linalg.r_factor(jnp.concatenate([columns, padding]))
    return upper * jnp.where(jnp.diag(upper) < 0, -1.0, 1.0)[:, None]


def spectrum(statistics: Statistics, mask: Bool[Array, " p"], count: int) -> Spectrum:
    """Decompose a model of full rank and at most `count` columns."""
    index, used = slots(mask, count)
    upper = triangle(statistics.data, mask, count)
    axes = linalg.invert_upper(upper[:count, :count]) * used
    fit, rss = upper[:count, count], upper[count, count] ** 2
    if statistics.training is None:
        shift = jnp.zeros((statistics.reference.dimension, count))
        return Spectrum(index, used, axes, jnp.ones(count), fit, shift, rss)
    whitened = jnp.asarray(statistics.training)[:, index] @ axes
    # G* ≤ G puts the model's eigenvalues in (0, 1], so those of the empty slots sort last.
    values, turn = linalg.eigh(whitened.T @ whitened + jnp.diag(jnp.where(used, 0.0, 2.0)))
    turn = turn * used
    values = jnp.where(used, ((whitened @ turn) ** 2).sum(0), 1.0)  # accurate even when tiny
    shift = upper[:count, count + 1 :].T @ turn
    return Spectrum(index, used, axes @ turn, values, fit @ turn, shift, rss)
