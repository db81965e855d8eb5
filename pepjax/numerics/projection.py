"""Least squares for chosen models, one at a time, by modified Gram-Schmidt."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from pepjax.numerics.arrays import Array
from pepjax.numerics.statistics import RANK_TOLERANCE

Factors = Float[Array, "factors rows columns"]
"""Least-squares problems that share their models: p candidate columns, then q responses."""


class Projection(NamedTuple):
    """What is left of the responses in each factor, once each model's columns are fitted.

    Every search produces this, and every prior reads what it needs from it. Compilation drops
    the fields that go unread.
    """

    mask: Bool[Array, "p models"]
    size: Int[Array, " models"]
    residual: Float[Array, "factors q q models"]
    """Inner products of the responses' residuals."""
    log_det: Float[Array, "factors models"]
    """log|XᵀX| over the model's columns."""
    singular: Bool[Array, "factors models"] | None
    """Whether those columns are collinear; None when no model's can be."""


def orthogonalise(
    factors: Factors, chosen: Bool[Array, " candidates"]
) -> tuple[Factors, Float[Array, " factors"], Bool[Array, " factors"]]:
    """Project the chosen ones of the leading columns out of all later columns.

    Returns the columns after the candidates, log|XᵀX| and whether the chosen are collinear.
    """

    def step(columns: Factors, item: tuple[jax.Array, Array]) -> tuple[Factors, tuple]:
        index, take = item
        column = columns[:, :, index, None]
        products = (column * columns).sum(1, keepdims=True)
        square = products[:, :, index, None]
        usable = take & (square > RANK_TOLERANCE**2)
        square = jnp.where(usable, square, 1.0)
        columns = columns - column * jnp.where(usable, products / square, 0.0)
        return columns, (square[:, 0, 0], take & ~usable[:, 0, 0])

    count = chosen.shape[0]
    columns, (squares, singular) = jax.lax.scan(step, factors, (jnp.arange(count), chosen))
    return columns[:, :, count:], jnp.log(squares).sum(0), jnp.any(singular, 0)


def project_models(factors: Factors, masks: Bool[Array, "p models"], largest: int) -> Projection:
    """Fit each model, of at most `largest` columns, in O(rows · largest²)."""
    p = masks.shape[0]

    def project(mask: Bool[Array, " p"]) -> Projection:
        size = mask.sum(dtype=jnp.int32)
        columns, chosen = factors, mask
        if largest < p:
            (index,) = jnp.nonzero(mask, size=largest)
            columns = jnp.concatenate([factors[:, :, index], factors[:, :, p:]], -1)
            chosen = jnp.arange(largest) < size
        residuals, log_det, singular = orthogonalise(columns, chosen)
        return Projection(mask, size, residuals.mT @ residuals, log_det, singular)

    return jax.vmap(project, -1, -1)(masks)
