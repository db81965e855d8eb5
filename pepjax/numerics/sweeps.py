"""Three ways to keep a `Neighbourhood` up to date as terms come and go.

All rest on one identity. To sweep a matrix M on the columns J, take its rows R = M[J], and put −I
in R[:, J] if J comes in, or I if it goes out. Clear the rows and columns J of M, and subtract
Rᵀ M[J, J]⁻¹ R. On NumPy `flip` writes into the state that it is given.
"""

import abc
import functools
from collections.abc import Sequence
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution.backend import Array, fori_loop, is_tracing, set_at, unfused, xp
from pepjax.execution.pytrees import Module, static
from pepjax.numerics import linalg
from pepjax.numerics.arrays import slots
from pepjax.numerics.gram_rows import GramRows, product
from pepjax.numerics.logarithm import fast_log
from pepjax.numerics.neighbourhood import Neighbourhood, Terms
from pepjax.numerics.projection import Factors

_Masks = Bool[Array, "chains p"]
_Flips = Int[Array, "chains width"]
"""Each chain's columns, padded with −1."""


class Solver(Module):
    """For models of full rank, and of at most `slots` columns."""

    terms: Terms
    slots: int = static()

    @abc.abstractmethod
    def init(self, masks: _Masks) -> Neighbourhood:
        """The state at these models, free of the rounding that flips add up."""

    def flip(self, state: Neighbourhood, columns: _Flips) -> Neighbourhood:
        """Take the columns into each chain's model, or out of it."""
        return self.init(state.mask ^ (xp.arange(state.mask.shape[1]) == columns[..., None]).any(1))


class QRSolver(Solver):
    """Refits by QR, in O(rows · slots · p): slow, and right at any conditioning."""

    factors: Factors

    def init(self, masks: _Masks) -> Neighbourhood:
        index, used = slots(masks, self.slots)
        factors = xp.asarray(self.factors)
        basis, whitening = orthonormal(factors, index, used)
        fitted = basis.mT @ factors
        rest = factors - basis @ fitted
        p = masks.shape[1]
        is_in = xp.pad(masks, ((0, 0), (0, factors.shape[2] - p)))[:, None, None]
        root = xp.where(is_in, -whitening @ _marks(index, used, factors.shape[2]), fitted)
        blocks = xp.where(
            self.terms.sides(is_in[:, 0])[0],
            -xp.multiply(*self.terms.sides(root)).sum(2),
            xp.multiply(*self.terms.sides(rest)).sum(2),
        )
        responses = xp.where(is_in, -root[..., p:].mT @ root, rest[..., p:].mT @ rest)
        return Neighbourhood(masks, log_det_of(whitening), blocks, responses, None)


class SweepSolver(Solver):
    """Keeps the whole swept matrix, in O(p²) a flip: the quickest when p is small."""

    gram: Float[Array, "factors columns columns"]

    def init(self, masks: _Masks) -> Neighbourhood:
        index, used = slots(masks, most_filled(masks, self.slots))
        whitening, root, is_in = _root(
            xp.asarray(self.gram).swapaxes(0, 1)[index], masks, index, used
        )
        matrix = _cleared(xp.tile(self.gram, (len(masks), 1, 1, 1)), is_in)
        matrix -= root.mT @ root.copy()  # NumPy is slow with a stack times its own transpose
        return self._state(masks, log_det_of(whitening), matrix)

    def flip(self, state: Neighbourhood, columns: _Flips) -> Neighbourhood:
        matrix = state.work
        chain = xp.arange(len(columns))[:, None]
        width = columns.shape[1]
        here = xp.arange(matrix.shape[-1]) == columns[..., None]
        is_flipped = here.any(1)
        used = columns >= 0
        index = xp.maximum(columns, 0)
        sign = xp.where(state.mask[chain, index], 1.0, -1.0)[..., None]
        rows = matrix[chain, :, index]
        corner = matrix[chain[..., None], :, index[..., None], index[:, None]].swapaxes(2, 3)
        corner = xp.where(
            used[:, :, None, None] & used[:, None, None], corner, np.eye(width)[:, None]
        )
        rows = xp.where((is_flipped[:, None] | ~used[..., None])[:, :, None], 0.0, rows)
        rows += (sign * here)[:, :, None]
        vectors = [rows[:, 0]]
        pivots = [corner[:, 0, :, :1]]
        for _ in range(width - 1):
            ratio = corner[:, 1:, :, :1] / pivots[-1][:, None]
            rows = rows[:, 1:] - ratio * rows[:, :1]
            corner = corner[:, 1:, :, 1:] - ratio * corner[:, :1, :, 1:]
            vectors = [*vectors, rows[:, 0]]
            pivots = [*pivots, corner[:, 0, :, :1]]
        return self._state(
            state.mask ^ is_flipped[:, : state.mask.shape[1]],
            state.log_det + sum(fast_log(abs(each[..., 0])) for each in pivots),
            _less_squares(_cleared(matrix, is_flipped), vectors, pivots),
        )

    def _state(self, masks: _Masks, log_det: Array, matrix: Array) -> Neighbourhood:
        responses = matrix[:, :, masks.shape[1] :]
        return Neighbourhood(masks, log_det, self.terms.blocks(matrix), responses, matrix)


class GramSolver(Solver):
    """Keeps G_SS⁻¹ and the model's rows of G, in O(slots · p) a flip. Nothing is p × p."""

    rows: GramRows
    blocks: Float[Array, "factors entries"]
    responses: Float[Array, "factors q columns"]

    @classmethod
    def build(cls, terms: Terms, slots: int, factors: Factors, rows: GramRows) -> Self:
        blocks = np.einsum("frc,frc->fc", *terms.sides(factors))
        p = terms.columns.max() + 1
        return cls(terms, slots, rows, blocks, factors[..., p:].mT @ factors)

    def init(self, masks: _Masks) -> Neighbourhood:
        index, used = slots(masks, self.slots)
        p = masks.shape[1]
        rows = self._rows_of(index, used)
        most = most_filled(masks, self.slots)
        whitening, root, is_in = _root(rows[:, :most], masks, index[:, :most], used[:, :most])
        blocks = xp.where(self.terms.sides(is_in[:, None])[0], 0.0, self.blocks)
        blocks -= column_products(*self.terms.sides(root))
        responses = xp.where(is_in[:, None, None], 0.0, self.responses)
        responses -= product(root[..., p:].mT, root)
        inverse = whitening.mT @ whitening * used[:, None, None, :most]
        spare = 0, self.slots - most
        work = xp.where(used, index, -1), xp.pad(inverse, ((0, 0), (0, 0), spare, spare)), rows
        return Neighbourhood(masks, log_det_of(whitening), blocks, responses, work)

    def _rows_of(self, index: Array, used: Array) -> Float[Array, "chains slots factors columns"]:
        rows = self.rows.wanted(index.ravel(), used.ravel())
        return rows.reshape(*index.shape, *rows.shape[1:])

    def flip(self, state: Neighbourhood, columns: _Flips) -> Neighbourhood:
        if columns.shape[1] == 1:
            return self._sweep(state, columns[:, 0])
        width = columns.shape[1] if is_tracing() else (columns >= 0).sum(1).max()
        return fori_loop(0, width, lambda place, now: self._sweep(now, columns[:, place]), state)

    def _sweep(self, state: Neighbourhood, column: Int[Array, " chains"]) -> Neighbourhood:
        """The row of the swept matrix is a combination of the model's rows, and the column's."""
        index, inverse, rows = state.work
        chains, p = state.mask.shape
        chain = xp.arange(chains)
        moves = column >= 0
        column = xp.where(moves, column, xp.maximum(index[:, 0], 0))
        is_in = state.mask[chain, column]
        slot = (index == xp.where(is_in, column, -1)[:, None]).argmax(1)
        here = xp.arange(self.slots) == slot[:, None]
        rows = self.rows.written(rows, slot, column, moves & ~is_in)
        products = rows[chain, :, :, column].swapaxes(1, 2)
        added = here[:, None] - (inverse * products[:, :, None]).sum(-1)
        weights = xp.where(is_in[:, None, None], inverse[chain, :, slot], added)
        pivot = xp.where(is_in[:, None], -inverse[chain, :, slot, slot], (added * products).sum(-1))
        pivot = xp.where(moves[:, None], pivot, 1.0)[..., None]

        row = product(weights[:, :, None], rows.swapaxes(1, 2))[:, :, 0]
        filled = xp.where(index < 0, column[:, None], index)
        row = set_at(row, (chain[:, None], slice(None), filled), -weights.swapaxes(1, 2))
        row = set_at(row, (chain, slice(None), column), xp.where(is_in, 1.0, -1.0)[:, None])
        scale = moves[:, None, None] / pivot
        kept = ~(here & (is_in & moves)[:, None])[:, None]
        scaled = row * scale
        is_flipped = xp.arange(row.shape[-1]) == xp.where(moves, column, -1)[:, None]
        is_cleared = xp.logical_or(*self.terms.sides(is_flipped))[:, None]
        blocks = xp.where(is_cleared, 0.0, state.blocks)
        blocks -= self.terms.sides(row)[0] * self.terms.sides(scaled)[1]
        responses = xp.where(is_flipped[:, None, None], 0.0, state.responses)
        responses -= row[:, :, p:, None] * scaled[:, :, None]
        inverse = inverse + weights[..., None] * (weights * scale)[:, :, None]
        work = (
            xp.where(here & moves[:, None], xp.where(is_in, -1, column)[:, None], index),
            inverse * (kept[..., None] & kept[:, :, None]),
            rows,
        )
        log_det = state.log_det + fast_log(abs(pivot[..., 0]))
        return Neighbourhood(state.mask ^ is_flipped[:, :p], log_det, blocks, responses, work)


def orthonormal(
    factors: Factors, index: Int[Array, "chains slots"], used: Bool[Array, "chains slots"]
) -> tuple[Float[Array, "chains factors rows slots"], Float[Array, "chains factors slots slots"]]:
    """By QR: a basis of each model's columns, and W with WᵀW = G_SS⁻¹."""
    count = index.shape[1]
    chosen = xp.moveaxis(xp.asarray(factors)[:, :, index], 2, 0) * used[:, None, None]
    spare = xp.broadcast_to(unused_identity(used), (*chosen.shape[:2], count, count))
    q, r = linalg.qr(xp.concatenate([chosen, spare], 2))
    return q[:, :, : factors.shape[1]], linalg.invert_upper(r).mT


def most_filled(masks: _Masks, slots: int) -> int:
    """How many slots to work on: all of them in a trace, and else those that some model fills."""
    return slots if is_tracing() else max(int(masks.sum(1).max()), 1)


def column_products(left: Array, right: Array) -> Float[Array, "chains factors columns"]:
    if is_tracing():
        return product(xp.ones((*left.shape[:2], 1, left.shape[2])), left * right)[:, :, 0]
    return np.einsum("cfre,cfre->cfe", left, right)


def _root(
    rows: Float[Array, "chains slots factors columns"],
    masks: _Masks,
    index: Int[Array, "chains slots"],
    used: Bool[Array, "chains slots"],
) -> tuple[Array, Array, Array]:
    """For a sweep of G on whole models: W with WᵀW = G_SS⁻¹; W R; and the columns to clear."""
    chains, p = masks.shape
    chain = xp.arange(chains)[:, None]
    is_used = used[:, None, :, None]
    corner = rows[chain, :, :, index].transpose(0, 3, 1, 2)
    whitening = linalg.whitening(xp.where(is_used & is_used.mT, corner, unused_identity(used)))
    is_in = xp.pad(masks, ((0, 0), (0, rows.shape[-1] - p)))
    root = product(whitening * is_used, rows.swapaxes(1, 2))
    return whitening, with_inverse_root(root, whitening, index, used), is_in


def with_inverse_root(root: Array, whitening: Array, index: Array, used: Array) -> Array:
    """W R, with −W in the model's own columns.

    An empty slot points at the first response, whose column is written back as it is.
    """
    at_model = xp.arange(len(index))[:, None], slice(None), slice(None), index
    inverse_root = -whitening.transpose(0, 3, 1, 2)
    return set_at(root, at_model, xp.where(used[..., None, None], inverse_root, root[at_model]))


def unused_identity(used: Bool[Array, "chains slots"]) -> Float[Array, "chains 1 slots slots"]:
    """What makes the block of a model with empty slots regular."""
    return ~used[:, None, None] * np.eye(used.shape[1])


def _marks(index: Array, used: Array, columns: int) -> Float[Array, "chains 1 slots columns"]:
    return ((index[..., None] == xp.arange(columns)) & used[..., None])[:, None].astype(float)


def log_det_of(whitening: Array) -> Float[Array, "chains factors"]:
    """log|G_SS|, from a triangular W."""
    return -2 * xp.log(abs(xp.diagonal(whitening, 0, -2, -1))).sum(-1)


def _cleared(matrix: Array, columns: Bool[Array, "chains columns"]) -> Array:
    if is_tracing():
        return xp.where((columns[:, None] | columns[..., None])[:, None], 0.0, matrix)
    chain, column = np.nonzero(columns)
    matrix[chain, :, column] = matrix[chain, :, :, column] = 0.0
    return matrix


def _less_squares(matrix: Array, vectors: Sequence[Array], pivots: Sequence[Array]) -> Array:
    """matrix − Σ vvᵀ/pivot. NumPy is quickest with a matrix product, of depth 2 at least."""
    scaled = [vector / pivot for vector, pivot in zip(vectors, pivots, strict=True)]
    if is_tracing():
        if len(vectors) > 1:  # or XLA would work them out again for each entry
            vectors, scaled = unfused(lambda both: both, (tuple(vectors), tuple(scaled)))  # type: ignore[assignment]
        squares = (a[..., None] * b[:, :, None] for a, b in zip(vectors, scaled, strict=True))
        return functools.reduce(xp.subtract, squares, matrix)
    left, right = np.zeros((2, *matrix.shape[:2], max(len(vectors), 2), matrix.shape[-1]))
    for place, pair in enumerate(zip(vectors, scaled, strict=True)):
        left[:, :, place], right[:, :, place] = pair
    matrix -= left.mT @ right
    return matrix
