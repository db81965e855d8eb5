"""Two more ways to keep a `Neighbourhood`, for columns that are nearly collinear.

A chain that has held a column of squared residual d leaves errors of ε/d in the sweeps of
`sweeps.py`, long after it has dropped it. Neither of these solvers has such a memory.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from pepjax.execution.backend import Array, fori_loop, is_tracing, set_at, xp
from pepjax.execution.pytrees import Module
from pepjax.numerics import linalg
from pepjax.numerics.arrays import slots
from pepjax.numerics.gram_rows import product
from pepjax.numerics.logarithm import fast_log
from pepjax.numerics.neighbourhood import Neighbourhood, Terms
from pepjax.numerics.projection import Factors
from pepjax.numerics.sweeps import (
    GramSolver,
    Solver,
    column_products,
    log_det_of,
    most_filled,
    orthonormal,
    unused_identity,
    with_inverse_root,
)

_Masks = Bool[Array, "chains p"]
_Flips = Int[Array, "chains width"]


class Suspects(Module):
    """The terms whose residuals are too short for a Gram matrix to give."""

    terms: Bool[Array, " terms"]
    columns: Int[Array, " suspects"]
    """Theirs, and then the responses'."""
    factors: Factors
    entries: Int[Array, " entries"]
    """Of their diagonal blocks, among all."""
    left: Int[Array, " entries"]
    right: Int[Array, " entries"]
    """Each entry's row and column, in `columns`."""

    @classmethod
    def of(cls, terms: Terms, chosen: Bool[np.ndarray, " terms"], factors: Factors) -> "Suspects":
        is_suspect = np.ones(factors.shape[2], bool)
        is_suspect[: terms.widths.sum()] = np.repeat(chosen, terms.widths)
        entries = np.flatnonzero(terms.sides(is_suspect)[0])
        left, right = (side[entries] for side in terms.sides(is_suspect.cumsum() - 1))
        return cls(chosen, np.flatnonzero(is_suspect), factors, entries, left, right)


class FreshSolver(GramSolver):
    """Solves each model afresh against its rows of G, in O(slots² · p): for a few near-copies.

    With WᵀW = G_SS⁻¹, the columns' coordinates in the model's span are W·G_S. W comes from the
    Cholesky factor of G_SS. If there are `suspects`, it comes from a QR of the model's columns,
    and the suspects' residuals are taken from the data.
    """

    suspects: Suspects | None = None

    def flip(self, state: Neighbourhood, columns: _Flips) -> Neighbourhood:
        return Solver.flip(self, state, columns)

    def init(self, masks: _Masks) -> Neighbourhood:
        chains, p = masks.shape
        chain = xp.arange(chains)[:, None]
        index, used = slots(masks, most_filled(masks, self.slots))
        rows = self._rows_of(index, used).swapaxes(1, 2)
        suspects = self.suspects
        if suspects is None:
            corner = rows[chain, :, :, index].transpose(0, 2, 3, 1)
            whitening = linalg.whitening(corner * used[:, None, None] + unused_identity(used))
        else:
            basis, whitening = orthonormal(suspects.factors, index, used)
        root = product(whitening, rows)
        if suspects is not None:
            own = xp.asarray(suspects.factors)[:, :, suspects.columns]
            fitted = basis.mT @ own
            rest = own - basis @ fitted
            root = set_at(root, (..., suspects.columns), fitted)

        root = with_inverse_root(root, whitening, index, used)
        is_in = xp.pad(masks, ((0, 0), (0, rows.shape[-1] - p)))[:, None]
        is_entry_in = self.terms.sides(is_in)[0]
        blocks = xp.where(is_entry_in, 0.0, self.blocks) - column_products(*self.terms.sides(root))
        responses = xp.where(is_in[:, None], 0.0, self.responses) - product(root[..., p:].mT, root)
        if suspects is not None:
            exact = column_products(rest[..., suspects.left], rest[..., suspects.right])
            blocks = _unless(is_entry_in, blocks, suspects.entries, exact)
            cross = xp.matmul(rest[..., p - rows.shape[-1] :].mT, rest)
            responses = _unless(is_in[:, None], responses, suspects.columns, cross)
        return Neighbourhood(masks, log_det_of(whitening), blocks, responses, None)


class RotationSolver(Solver):
    """Keeps the data rotated, in O(rows · p) a flip: for spectra, where most columns are suspects.

    For a model of k columns, the first k rows of M = QᵀX are coordinates in its span, and the rest
    are residuals. The duals D hold, in the model's columns, the transposed inverse of its k × k
    block of M. A flip is one Householder reflection. It turns the residual of a new column onto
    row k, or the dual of an old one onto row k − 1, which then counts as a residual.
    """

    factors: Factors

    def init(self, masks: _Masks) -> Neighbourhood:
        count = most_filled(masks, self.slots)
        index, used = slots(masks, count)
        factors = xp.asarray(self.factors)
        chosen = xp.moveaxis(factors[:, :, index], 2, 0) * used[:, None, None]
        q, r = linalg.complete_qr(chosen)
        whitening = linalg.invert_upper(r[:, :, :count] + unused_identity(used)).mT
        duals: Array = xp.zeros((*r.shape[:2], count, factors.shape[2]))
        duals = with_inverse_root(duals, -whitening, index, used)
        duals = xp.pad(duals, ((0, 0), (0, 0), (0, self.slots - count), (0, 0)))
        return self._state(masks, log_det_of(whitening), q.mT @ factors, duals)

    def flip(self, state: Neighbourhood, columns: _Flips) -> Neighbourhood:
        now: tuple[Array, ...] = state.mask, state.log_det, *state.work
        if columns.shape[1] == 1:
            return self._state(*self._reflect(now, columns[:, 0]))
        width = columns.shape[1] if is_tracing() else (columns >= 0).sum(1).max()
        now = fori_loop(0, width, lambda place, now: self._reflect(now, columns[:, place]), now)
        return self._state(*now)

    def _reflect(self, now: tuple[Array, ...], column: Int[Array, " chains"]) -> tuple[Array, ...]:
        masks, log_det, rotated, duals = now
        chains, p = masks.shape
        _, rows, columns = self.factors.shape
        chain = xp.arange(chains)
        moves = (column >= 0)[:, None, None]
        is_flipped = (xp.arange(columns) == column[:, None])[:, None]
        column = xp.maximum(column, 0)
        leaves = masks[chain, column][:, None, None]
        size = masks.sum(1)[:, None, None]
        values = rotated[chain, :, :, column]

        # One step of refinement makes the dual orthogonal to the model's other columns, to ε.
        dual = duals[chain, :, :, column]
        miss = _times(dual, rotated[:, :, : self.slots]) - is_flipped
        dual = dual - product(duals, miss[..., None])[..., 0]
        dual = xp.pad(dual, ((0, 0), (0, 0), (0, rows - self.slots)))

        turned = xp.where(leaves, dual, values * (xp.arange(rows) >= size))
        is_target = xp.arange(rows) == size - leaves
        square = xp.where(moves, (turned**2).sum(-1, keepdims=True), 1.0)
        lead = (turned * is_target).sum(-1, keepdims=True)
        image = xp.where(lead < 0, 1.0, -1.0) * xp.sqrt(square)
        mirror = moves * (turned - image * is_target) / xp.sqrt(square - image * lead)
        rotated -= mirror[..., None] * _times(mirror, rotated)[:, :, None]

        # The duals are reflected too, or else gain a row. Either is an update of rank one.
        mirror = mirror[..., : self.slots]
        is_target = is_target[..., : self.slots] & moves
        combined = _times(xp.where(leaves, mirror, values[..., : self.slots]), duals)
        left = xp.where(leaves, mirror, is_target / image)
        duals -= left[..., None] * (combined - (is_flipped & ~leaves))[:, :, None]
        duals *= ~(is_target & leaves)[..., None] & ~(is_flipped & leaves)[:, :, None]
        return masks ^ is_flipped[:, 0, :p], log_det + fast_log(square[..., 0]), rotated, duals

    def _state(self, masks: _Masks, log_det: Array, rotated: Array, duals: Array) -> Neighbourhood:
        p = masks.shape[1]
        is_residual = xp.arange(rotated.shape[2]) >= masks.sum(1)[:, None, None]
        is_in = xp.pad(masks, ((0, 0), (0, rotated.shape[3] - p)))[:, None]
        blocks = xp.where(
            self.terms.sides(is_in)[0],
            -column_products(*self.terms.sides(duals)),
            _times(is_residual.astype(float), xp.multiply(*self.terms.sides(rotated))),
        )
        of_responses = rotated[..., p:].mT
        responses = xp.where(
            is_in[:, None],
            product(of_responses[..., : self.slots], duals),
            product(of_responses * is_residual[:, None], rotated),
        )
        return Neighbourhood(masks, log_det, blocks, responses, (rotated, duals))


def _times(vectors: Array, matrices: Array) -> Array:
    return product(vectors[:, :, None], matrices)[:, :, 0]


def _unless(is_kept: Array, values: Array, places: Array, new: Array) -> Any:
    """`values`, with the `new` ones at those of these places that are not to be kept."""
    return set_at(values, (..., places), xp.where(is_kept[..., places], values[..., places], new))
