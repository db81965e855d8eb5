"""Least squares on a few columns out of very many. This is set-up, so it is NumPy's work."""

import numpy as np
from jaxtyping import Bool

from pepjax.execution import memory
from pepjax.execution.backend import Array
from pepjax.execution.batches import pieces
from pepjax.numerics import linalg
from pepjax.numerics.projection import Factors, Projection
from pepjax.numerics.statistics import RANK_TOLERANCE


def refit(factors: Factors, masks: Bool[Array, "models p"]) -> Projection:
    """Fit each model by a QR of its own columns, at a cost that does not grow with p."""
    count, p = masks.shape
    depth, rows, columns = factors.shape
    q = columns - p
    needed = np.flatnonzero(masks.any(0))
    pool = (
        np.asarray(factors)[:, :, np.append(needed, np.arange(p, columns))]
        .transpose(2, 0, 1)
        .copy()
    )
    chosen = np.pad(masks[:, needed], ((0, 0), (0, q)), constant_values=True)
    size = chosen.sum(1, dtype=np.int32) - q
    residual = np.zeros((count, depth, q, q))
    log_det = np.zeros((count, depth))
    singular = np.ones((count, depth), bool)
    for k in np.unique(size[size <= rows]).tolist():
        at_once = memory.how_many(memory.NUMBER * depth * rows * (k + q))
        for some in pieces(np.flatnonzero(size == k), at_once):
            index = np.nonzero(chosen[some])[1].reshape(some.size, -1)
            factor = linalg.r_factor(pool[index].transpose(0, 2, 3, 1))
            pivots = abs(np.diagonal(factor, 0, 2, 3)[..., :k])
            rest = factor[..., k:, k:]
            residual[some] = rest.mT @ rest
            singular[some] = (pivots <= RANK_TOLERANCE).any(-1)
            log_det[some] = 2 * np.log(np.maximum(pivots, RANK_TOLERANCE)).sum(-1)
    return Projection(masks.T, size, np.moveaxis(residual, 0, 3), log_det.T, singular.T)
