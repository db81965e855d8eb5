"""Separation: a direction in which no row's likelihood falls, so that the MLE is infinite."""

import numpy as np
from jaxtyping import Float, Int

from pepjax.families.glm.far_values import typical
from pepjax.families.glm.observations import Observations

_FARTHEST = 1e8
"""A margin past which rows count as separated. Any that overlap then do so by under about 1e-7."""
_MOST_STEPS = 200
"""Under separation a full step doubles the margins, so 27 of them reach `_FARTHEST`."""
_SHORTER = 0.5 ** np.arange(30)
"""The shares of a step that are tried in turn."""
_SURELY_POSITIVE = 0.1
"""A step that leaves each weight this share of itself leaves it positive, whatever the rounding."""


def is_separated(data: Observations, free: Int[np.ndarray, " size"]) -> bool:
    """Whether the model of these free columns is, completely or not (Konis, 2007).

    Along such a direction η may fall only in rows without events, and rise only in rows whose
    trials are all events. It must move some row.
    """
    columns = np.asarray(data.Z[np.append(np.arange(data.first_slope, data.d0), data.d0 + free)])
    centre, spread = typical(columns)
    design, sign = data.margins(np.insert((columns.T - centre) / spread, 0, 1.0, 1))
    moves = design.any(1)
    if not moves.any():
        return False
    design = design[moves]
    sign = sign[moves]
    # A row's length changes no sign, and a far row must not dwarf the others.
    design = _orthonormal(design / np.linalg.norm(design, axis=1, keepdims=True))
    moving = (design * sign[:, None])[sign != 0]
    free_rows = moving @ _null_space(design[sign == 0])
    return free_rows.size > 0 and _can_all_rise(free_rows)


def _can_all_rise(rows: Float[np.ndarray, "rows d"]) -> bool:
    """Whether some b ≠ 0 makes all the margins m = rows·b at least 0. The rows have rank d.

    By Stiemke's lemma none does just if rowsᵀw = 0 for some positive weights w. Newton's method
    looks for them in the form w = √(m² + 1) − m, as an interior-point method would. That is the
    slope of the concave (m·w + arcsinh m)/2, whose sum over rows otherwise rises without end.
    """

    def objective(margin: np.ndarray) -> float:
        return float((margin * np.exp(-np.arcsinh(margin)) + np.arcsinh(margin)).sum())

    margin = np.zeros(len(rows))
    for _ in range(_MOST_STEPS):
        length = np.hypot(margin, 1)
        root = np.sqrt(np.exp(-np.arcsinh(margin)) / length)  # of the curvature
        move = rows @ np.linalg.lstsq(rows * root[:, None], root * length, rcond=0)[0]
        # The weights w·(1 − move/length) solve the equations.
        if (1 - move / length).min() > _SURELY_POSITIVE:
            return False
        now = objective(margin)
        margin += move * next((s for s in _SHORTER if objective(margin + s * move) > now), 0.0)
        if margin.max() > _FARTHEST:
            break
    return True


def _orthonormal(design: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n rank"]:
    """Columns of the same span, whose entries are about 1."""
    left, values, _ = np.linalg.svd(design, full_matrices=False)
    return left[:, values > 1e-10 * values[0]] * np.sqrt(len(design))


def _null_space(rows: Float[np.ndarray, "rows d"]) -> Float[np.ndarray, "d nullity"]:
    """The directions that move none of these rows."""
    count, d = rows.shape
    _, values, right = np.linalg.svd(np.pad(rows, ((0, max(d - count, 0)), (0, 0))), False)
    return right[values <= 1e-8].T
