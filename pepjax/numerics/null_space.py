"""The linear dependencies among some columns: the combinations of them that vanish."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pepjax.execution.backend import Array, Scalar, set_at, while_loop, xp
from pepjax.numerics import linalg
from pepjax.numerics.arrays import EPSILON
from pepjax.numerics.statistics import RANK_TOLERANCE

_LEAST_LOADING = 1e-7
"""A column with less weight in a dependency takes no part in it. R's `lm` has this tolerance."""

_ROUNDING_MARGIN = 20
"""A computed null vector errs by about ε·σ₁/σᵣ, with σᵣ the least singular value that counts."""


class NullSpace(NamedTuple):
    """Of columns that are no longer than 1. Their singular values decide it, in any order."""

    basis: Float[np.ndarray, "columns nullity"]
    """Orthonormal."""
    tolerance: float
    """Smaller loadings count as 0."""

    @classmethod
    def of(cls, columns: Float[np.ndarray, "rows columns"]) -> "NullSpace":
        rows, count = columns.shape
        if not count or (rows >= count and _is_far_from_singular(columns)):
            return cls(np.zeros((count, 0)), _LEAST_LOADING)
        factor = linalg.r_factor(columns) if rows > count else columns
        _, values, vectors = np.linalg.svd(factor)
        kept = values[values > RANK_TOLERANCE]
        rounding = _ROUNDING_MARGIN * EPSILON * kept[0] / kept[-1] if kept.size else 0.0
        return cls(vectors[kept.size :].T, max(_LEAST_LOADING, float(rounding)))

    @property
    def nullity(self) -> int:
        return self.basis.shape[1]

    @property
    def takes_part(self) -> Bool[np.ndarray, " columns"]:
        return np.linalg.norm(self.basis, axis=1) > self.tolerance

    def aliased(self) -> Bool[np.ndarray, " columns"]:
        """The columns that are combinations of earlier ones."""
        everywhere = np.ones((1, len(self.basis)), bool)
        found = reduce_rows(self.basis[None], everywhere, self.tolerance, last_first=True)
        return np.asarray(found.is_pivot[0])

    def without(self, columns: Bool[np.ndarray, " columns"]) -> "NullSpace":
        """The dependencies in which these columns take no part."""
        found = reduce_rows(self.basis[None], columns[None], self.tolerance)
        left = np.where(columns[:, None], 0.0, found.residuals[0])
        vectors = np.linalg.svd(left, full_matrices=False)[0]
        return self._replace(basis=vectors[:, : self.nullity - found.is_pivot.sum()])

    def shows_in_pivots(self, columns: Float[np.ndarray, "rows columns"]) -> bool:
        """Whether QR finds these dependencies, in whatever order it takes the columns.

        The last column's pivot is about the dependency's residual over that column's loading. In a
        chain of near-copies the loadings differ so much that a pivot may look sound.
        """
        basis = self.basis[self.takes_part]
        residual = np.linalg.norm(columns[:, self.takes_part] @ basis, axis=0).max(initial=0.0)
        return bool(2 * residual < RANK_TOLERANCE * np.linalg.norm(basis, axis=1).min(initial=1.0))


class Reduction(NamedTuple):
    """What Gram-Schmidt leaves of each matrix of a stack."""

    residuals: Float[Array, "stack rows length"]
    """Every row, less its part in the span of the pivot rows."""
    directions: Float[Array, "stack steps length"]
    """An orthonormal basis of that span, and then rows of zeros."""
    is_pivot: Bool[Array, "stack rows"]


def reduce_rows(
    rows: Float[Array, "stack rows length"],
    is_eligible: Bool[Array, "#stack rows"],
    tolerance: Scalar,
    last_first: bool = False,
) -> Reduction:
    """Gram-Schmidt on the eligible rows, until none is longer than the tolerance.

    Each pivot is the longest row that is left; or with `last_first`, the last one.
    """
    stack, count, length = rows.shape
    steps = min(count, length)
    every = xp.arange(stack)

    def open_lengths(residuals: Array) -> Float[Array, "stack rows"]:
        lengths = xp.sqrt((residuals**2).sum(-1))
        return xp.where(is_eligible & (lengths > tolerance), lengths, 0.0)

    def goes_on(state: Any) -> Bool[Array, ""]:
        step, lengths, _ = state
        return (step < steps) & (lengths > 0).any()

    def advance(state: Any) -> Any:
        step, lengths, now = state
        pivot = ((lengths > 0) * xp.arange(1, count + 1) if last_first else lengths).argmax(1)
        size = lengths[every, pivot][:, None]
        unit = now.residuals[every, pivot] / xp.where(size > 0, size, np.inf)
        residuals = now.residuals - (now.residuals @ unit[..., None]) * unit[:, None]
        is_pivot = now.is_pivot | ((xp.arange(count) == pivot[:, None]) & (size > 0))
        directions = set_at(now.directions, (slice(None), step), unit)
        return step + 1, open_lengths(residuals), Reduction(residuals, directions, is_pivot)

    start = Reduction(rows, xp.zeros((stack, steps, length)), xp.zeros((stack, count), bool))
    return while_loop(goes_on, advance, (0, open_lengths(rows), start))[2] if steps else start


def _is_far_from_singular(columns: Float[np.ndarray, "rows columns"]) -> bool:
    """The Frobenius norm of R⁻¹ is at least 1/σ for every singular value, and far cheaper."""
    count = columns.shape[1]
    factor = linalg.r_factor(columns) if np.tril(columns, -1).any() else columns[:count]
    with np.errstate(all="ignore"):
        return bool(np.linalg.norm(linalg.invert_upper(factor)) * RANK_TOLERANCE < 1)
