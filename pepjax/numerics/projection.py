"""Least squares for any chosen models, each on its own, by modified Gram-Schmidt.

Each way to fit chosen models gives or spares something that the others cannot:

    project_models    residuals, in a kernel; it calls no LAPACK, which takes one model at a time
    refit             residuals, on NumPy; it pads nothing, and reads only the columns in use
    triangle          the R factor itself, for coefficients
    QRSolver          the residuals of every column, for a model's neighbours
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution.backend import Array, fori_loop, xp
from pepjax.numerics.arrays import slots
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
    determinant: Float[Array, "factors models"] | None = None
    """exp(`log_det`), if that comes first. A ratio of two then takes no logarithm."""


def orthogonalise(
    columns: Float[Array, "factors rows columns models"], chosen: Bool[Array, "candidates models"]
) -> tuple[Array, Float[Array, "factors models"], Bool[Array, "factors models"]]:
    """Project the chosen ones of the leading columns out of all later columns.

    Returns the columns after the candidates, log|XᵀX| and whether the chosen are collinear.
    """
    State = tuple[Array, Array, Array]

    def step(index: int, state: State) -> State:
        columns, log_det, singular = state
        column = columns[:, :, index]
        take = xp.asarray(chosen)[index]
        products = (column[:, :, None] * columns).sum(1)
        usable = take & (products[:, index] > RANK_TOLERANCE**2)
        square = xp.where(usable, products[:, index], 1.0)
        slopes = xp.where(usable[:, None], products / square[:, None], 0.0)
        columns = columns - column[:, :, None] * slopes[:, None]
        return columns, log_det + xp.log(square), singular | (take & ~usable)

    shape = len(columns), chosen.shape[1]
    state = columns, xp.zeros(shape), xp.zeros(shape, bool)
    columns, log_det, singular = fori_loop(0, len(chosen), step, state) if len(chosen) else state
    return columns[:, :, len(chosen) :], log_det, singular


def project_models(factors: Factors, masks: Bool[Array, "p models"], largest: int) -> Projection:
    """Fit each model, of at most `largest` columns, in O(rows · largest²)."""
    p, count = masks.shape
    factors = xp.asarray(factors)
    if largest < p:
        index, chosen = (each.T for each in slots(masks.T, largest))
        responses = xp.arange(p, factors.shape[2])[:, None] + xp.zeros(count, int)
        columns = factors[:, :, xp.concatenate([index, responses])]
    else:
        columns = xp.broadcast_to(factors[..., None], (*factors.shape, count))
        chosen = masks
    left, log_det, singular = orthogonalise(columns, chosen)
    residual = (left[:, :, :, None] * left[:, :, None]).sum(1)
    return Projection(masks, masks.sum(0, dtype=np.int32), residual, log_det, singular)
