"""Separation: a direction in which no row's likelihood falls, so that the MLE is infinite."""

import numpy as np
from jaxtyping import Float, Int

from pepjax.families.glm.far_values import typical
from pepjax.families.glm.observations import Observations

_MARGIN = 1e-6
"""A row must move by more than this, which is above the linear program's tolerance of 1e-7."""


def is_separated(data: Observations, free: Int[np.ndarray, " size"]) -> bool:
    """Whether the model of these free columns is, completely or not (Konis, 2007).

    Along such a direction η may fall only in rows without events, and rise only in rows whose
    trials are all events. A linear program looks for one that moves some row.
    """
    from scipy.optimize import linprog

    columns = np.asarray(data.Z[np.append(np.arange(1, data.d0), data.d0 + free)])
    centre, spread = typical(columns)
    design = np.insert((columns.T - centre) / spread, 0, 1.0, 1)
    # A row's length changes no sign, and a far row must not dwarf the others.
    design = _orthonormal(design / np.linalg.norm(design, axis=1, keepdims=True))
    is_full = data.y == data.size * data.family.largest_mean
    sign = 1.0 * is_full - (data.y == 0)
    moving = (design * sign[:, None])[sign != 0]
    fixed = design[sign == 0]
    if not len(moving):
        return False
    equal = _span(fixed)
    found = linprog(
        -moving.sum(0), -moving, np.zeros(len(moving)), equal, np.zeros(len(equal)), (-1, 1)
    )
    return bool(found.success and (moving @ found.x).max() > _MARGIN)


def _orthonormal(design: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n rank"]:
    """Columns of the same span, whose entries are about 1."""
    left, values, _ = np.linalg.svd(design, full_matrices=False)
    return left[:, values > 1e-10 * values[0]] * np.sqrt(len(design))


def _span(rows: Float[np.ndarray, "rows d"]) -> Float[np.ndarray, "rank d"]:
    _, values, right = np.linalg.svd(rows, full_matrices=False)
    return right[values > 1e-8]
