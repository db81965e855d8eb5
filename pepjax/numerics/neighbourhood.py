"""Least squares for one model and all models one flip away, as the model moves.

Sweeping the Gram matrix on a model's columns S leaves −G_SS⁻¹ on S, regression coefficients
between S and the rest, and residual inner products on the rest. Its diagonal and its response
rows then give each neighbour's fit in O(1).
"""

import abc
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution.backend import Array, Scalar, scan, xp
from pepjax.execution.pytrees import Module, static
from pepjax.numerics import linalg
from pepjax.numerics.arrays import EPSILON, running_sum, slots
from pepjax.numerics.logarithm import fast_log
from pepjax.numerics.projection import Factors, Projection

_Mask = Bool[Array, " p"]
_Flips = Int[Array, "flips width"]
"""Each flip's columns, padded with −1."""


class Neighbourhood(NamedTuple):
    """A model, and what is kept of each factor's swept Gram matrix."""

    mask: _Mask
    log_det: Float[Array, " factors"]
    diagonal: Float[Array, "factors p"]
    rows: Float[Array, "factors kept columns"]
    """The last rows: the q of the responses, or all."""

    def project(self, flips: _Flips | None, floor: Scalar) -> tuple[Projection, Array]:
        """The models that `flips` (by default, each column) lead to, and then the model itself.

        Also returns the least squared residual of a column that each flip adds. One that is at
        most `floor` makes a singular model.
        """
        p = self.mask.shape[0]
        if flips is None or flips.shape[1] == 1:
            chosen = slice(p) if flips is None else flips[:, 0]
            step, pivot, log_det, residual = self._flip_columns(chosen)
            flipped = xp.arange(p)[:, None] == xp.append(xp.arange(p)[chosen], -1)
        else:
            flips = xp.pad(flips, ((0, 1), (0, 0)), constant_values=-1)
            step, pivot, log_det, residual = self._flip_blocks(flips)
            flipped = (xp.arange(p)[:, None, None] == flips).any(-1)
        own = self._responses()[:, :, p:, None]
        is_square = xp.eye(own.shape[1], dtype=bool)[..., None]
        least = xp.where(step > 0, pivot, 1.0)
        models = Projection(
            mask=self.mask[:, None] ^ flipped,
            size=self.mask.sum(dtype=xp.int32) + step,
            residual=xp.where(is_square, xp.maximum(residual, EPSILON * own), residual),
            log_det=self.log_det[:, None] + log_det,
            singular=least <= floor,
        )
        return models, least.min(0)

    def _responses(self) -> Float[Array, "factors q columns"]:
        return self.rows[:, self.mask.shape[0] - self.rows.shape[-1] :]

    def _flip_columns(self, chosen: slice | Array) -> tuple[Array, Array, Array, Array]:
        def and_self(values: Array, own: float) -> Array:
            padding = [(0, 0)] * (values.ndim - 1) + [(0, 1)]
            return xp.pad(values[..., chosen], padding, constant_values=own)

        step = and_self(xp.where(self.mask, np.int32(-1), np.int32(1)), 0)
        pivot, cross = and_self(self.diagonal, 1.0), and_self(self._responses(), 0.0)
        own = self._responses()[:, :, self.mask.shape[0] :, None]
        residual = own - cross[:, :, None] * (cross / pivot[:, None])[:, None]
        return step, pivot, fast_log(xp.abs(pivot)), residual

    def _flip_blocks(self, flips: _Flips) -> tuple[Array, Array, Array, Array]:
        """Eliminate each flip's columns from its own corner of the whole swept matrix."""
        p, (count, width) = self.mask.shape[0], flips.shape
        responses = np.tile(np.arange(p, self.rows.shape[-1])[:, None], count)
        index, used = xp.vstack([flips.T, responses]), flips.T >= 0

        def eliminate(corner: Array, place: Array) -> tuple[Array, Array]:
            row = corner[:, place] * used[place]
            pivot = xp.where(used[place], row[:, place], 1.0)
            return corner - row[:, :, None] * (row / pivot[:, None])[:, None], pivot

        corner, pivots = scan(eliminate, self.rows[:, index[:, None], index], xp.arange(width))
        step = (xp.where(self.mask[flips.T], -1, 1) * used).sum(0, dtype=xp.int32)
        least = xp.where(xp.isnan(pivots), 0.0, pivots).min(0)
        return step, least, fast_log(abs(pivots)).sum(0), corner[:, width:, width:]


class Solver(Module):
    """Keeps a `Neighbourhood` up to date, for models of full rank and at most `slots` columns."""

    slots: int = static()

    @abc.abstractmethod
    def init(self, mask: _Mask) -> Neighbourhood:
        """The state at a model."""

    def flip(self, state: Neighbourhood, columns: Int[Array, " width"]) -> Neighbourhood:
        """Take these columns into the model, or out of it. The column −1 changes nothing."""
        return self.init(state.mask ^ (xp.arange(state.mask.shape[0])[:, None] == columns).any(1))


class QRSolver(Solver):
    """Refits by QR, in O(rows · slots · p): slow, and right at any conditioning."""

    factors: Factors
    whole: bool = static(default=True)
    """Whether to keep the whole matrix, which flips of several columns need."""

    def init(self, mask: _Mask) -> Neighbourhood:
        index, used = slots(mask, self.slots)

        def fit(factor: Array) -> tuple[Array, Array, Array]:
            padded = xp.concatenate([factor[:, index] * used, xp.diag(xp.where(used, 0.0, 1.0))])
            q, r = linalg.qr(padded)
            fitted = q[: factor.shape[0]].T @ factor
            rest = factor - q[: factor.shape[0]] @ fitted
            products = rest[:, 0 if self.whole else mask.shape[0] :].T @ rest
            return _assemble(mask, linalg.invert_upper(r), fitted, (rest**2).sum(0), products)

        return Neighbourhood(mask, *jax.vmap(fit)(self.factors))


class GramSolver(Solver):
    """Refits by Cholesky, in O(slots² · p): the quickest when p is large."""

    gram: Float[Array, "factors columns columns"]

    def init(self, mask: _Mask) -> Neighbourhood:
        p, (index, used) = mask.shape[0], slots(mask, self.slots)

        def fit(gram: Array) -> tuple[Array, Array, Array]:
            rows = gram[index]
            corner = xp.where(used & used[:, None], rows[:, index], xp.eye(self.slots))
            inverse = linalg.whitening(corner).T
            fitted = inverse.T * used @ rows
            squares = xp.diag(gram) - (fitted**2).sum(0)
            return _assemble(mask, inverse, fitted, squares, gram[p:] - fitted[:, p:].T @ fitted)

        return Neighbourhood(mask, *jax.vmap(fit)(self.gram))


class SweepSolver(QRSolver):
    """Starts from QR and then sweeps, in O(p²): the quickest when p is small.

    Rounding adds up slowly from sweep to sweep; `init` clears it.
    """

    def flip(self, state: Neighbourhood, columns: Int[Array, " width"]) -> Neighbourhood:
        if columns.shape[0] == 1:
            return _sweep(state, columns[0])
        return scan(lambda now, column: (_sweep(now, column), None), state, xp.asarray(columns))[0]


def _sweep(state: Neighbourhood, column: Int[Array, ""]) -> Neighbourhood:
    p, moves = state.mask.shape[0], column >= 0
    here = xp.arange(state.rows.shape[-1]) == column
    row = state.rows[:, column]
    pivot = xp.where(moves, row[:, column, None], 1.0)
    # With the column and its row cleared, one outer product writes all of the new matrix.
    row = xp.where(here, xp.where(state.mask[column], 1.0, -1.0), row)
    scaled = row * (moves / pivot)
    return Neighbourhood(
        mask=state.mask ^ here[:p],
        log_det=state.log_det + fast_log(abs(pivot[:, 0])),
        diagonal=xp.where(here[:p], 0.0, state.diagonal) - (row * scaled)[:, :p],
        rows=xp.where(here | here[:, None], 0.0, state.rows) - row[:, :, None] * scaled[:, None],
    )


def _assemble(
    mask: _Mask,
    inverse: Float[Array, "slots slots"],
    fitted: Float[Array, "slots columns"],
    squares: Float[Array, " columns"],
    products: Float[Array, "kept columns"],
) -> tuple[Array, Array, Array]:
    """One factor's state from R⁻¹, QᵀA, and the residuals' squares and last inner products."""
    p, (kept, columns) = mask.shape[0], products.shape
    is_in = xp.pad(mask, (0, columns - p))
    slot = running_sum(is_in.astype(float)).astype(int) - 1
    rows = xp.where(is_in, (inverse @ fitted[:, -kept:])[slot].T, products)
    if kept == columns:
        rows = xp.where(is_in[:, None], rows.T, rows)
        rows = xp.where(is_in & is_in[:, None], -(inverse @ inverse.T)[slot][:, slot], rows)
    diagonal = xp.where(is_in, -(inverse**2).sum(1)[slot], squares)[:p]
    return -2 * xp.log(abs(xp.diag(inverse))).sum(), diagonal, rows
