"""Least squares for one model and all models one flip away, as the model moves.

Sweeping the Gram matrix on a model's columns S leaves −G_SS⁻¹ on S, regression coefficients
between S and the rest, and residual inner products on the rest. Its diagonal and its response
rows then give each neighbour's fit in O(1).
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from pepjax.numerics.arrays import EPSILON, Scalar, running_sum
from pepjax.numerics.logarithm import fast_log
from pepjax.numerics.projection import Factors, Projection

_Mask = Bool[Array, " p"]
_Term = Int[Array, ""]


class Neighbourhood(NamedTuple):
    """A model, and what is kept of each factor's swept Gram matrix."""

    mask: _Mask
    log_det: Float[Array, " factors"]
    diagonal: Float[Array, "factors p"]
    rows: Float[Array, "factors kept columns"]
    """The last rows: the q of the responses, or all."""

    def project(self, terms: Int[Array, " terms"] | None, floor: Scalar) -> Projection:
        """The models with one of `terms` (by default, each) flipped, and then the model itself.

        A column whose squared residual is at most `floor` makes a singular model.
        """
        p = self.mask.shape[0]
        chosen = slice(p) if terms is None else terms
        responses = self.rows[:, p - self.rows.shape[-1] :]

        def and_self(values: Array, own: float) -> Array:
            padding = [(0, 0)] * (values.ndim - 1) + [(0, 1)]
            return jnp.pad(values[..., chosen], padding, constant_values=own)

        step = and_self(jnp.where(self.mask, -1, 1).astype(jnp.int32), 0)
        pivot, cross = and_self(self.diagonal, 1.0), and_self(responses, 0.0)
        own = responses[:, :, p:, None]
        residual = own - cross[:, :, None] * (cross / pivot[:, None])[:, None]
        is_square = jnp.eye(own.shape[1], dtype=bool)[..., None]
        return Projection(
            mask=self.mask[:, None] ^ (jnp.arange(p)[:, None] == and_self(jnp.arange(p), p)),
            size=self.mask.sum(dtype=jnp.int32) + step,
            residual=jnp.where(is_square, jnp.maximum(residual, EPSILON * own), residual),
            log_det=self.log_det[:, None] + fast_log(abs(pivot)),
            singular=(step > 0) & (pivot <= floor),
        )


class Solver(eqx.Module):
    """Keeps a `Neighbourhood` up to date, for models of full rank and at most `slots` columns."""

    slots: int = eqx.field(static=True)

    @abc.abstractmethod
    def init(self, mask: _Mask) -> Neighbourhood:
        """The state at a model."""

    def flip(self, state: Neighbourhood, term: _Term) -> Neighbourhood:
        """Take `term` into the model, or out of it. The term −1 changes nothing."""
        return self.init(state.mask ^ (jnp.arange(state.mask.shape[0]) == term))


class QRSolver(Solver):
    """Refits by QR, in O(rows · slots · p): slow, and right at any conditioning."""

    factors: Factors

    def init(self, mask: _Mask) -> Neighbourhood:
        return self._fit(mask, mask.shape[0])

    def _fit(self, mask: _Mask, first_row: int) -> Neighbourhood:
        index, used = _slots(mask, self.slots)

        def fit(factor: Array) -> Neighbourhood:
            padded = jnp.concatenate([factor[:, index] * used, jnp.diag(jnp.where(used, 0.0, 1.0))])
            q, r = jnp.linalg.qr(padded)
            fitted = q[: factor.shape[0]].T @ factor
            rest = factor - q[: factor.shape[0]] @ fitted
            products = rest[:, first_row:].T @ rest
            return _assemble(mask, _invert(r), fitted, (rest**2).sum(0), products)

        return jax.vmap(fit, out_axes=Neighbourhood(None, 0, 0, 0))(self.factors)


class GramSolver(Solver):
    """Refits by Cholesky, in O(slots² · p): the quickest when p is large."""

    gram: Float[Array, "factors columns columns"]

    def init(self, mask: _Mask) -> Neighbourhood:
        p, (index, used) = mask.shape[0], _slots(mask, self.slots)

        def fit(gram: Array) -> Neighbourhood:
            rows = gram[index]
            corner = jnp.where(used & used[:, None], rows[:, index], jnp.eye(self.slots))
            inverse = _invert(jnp.linalg.cholesky(corner).T)
            fitted = inverse.T * used @ rows
            squares = jnp.diag(gram) - (fitted**2).sum(0)
            return _assemble(mask, inverse, fitted, squares, gram[p:] - fitted[:, p:].T @ fitted)

        return jax.vmap(fit, out_axes=Neighbourhood(None, 0, 0, 0))(self.gram)


class SweepSolver(QRSolver):
    """Starts from QR and then sweeps, in O(p²): the quickest when p is small.

    Rounding adds up slowly from sweep to sweep; `init` clears it.
    """

    def init(self, mask: _Mask) -> Neighbourhood:
        return self._fit(mask, 0)

    def flip(self, state: Neighbourhood, term: _Term) -> Neighbourhood:
        p, moves = state.mask.shape[0], term >= 0
        at_term = jnp.arange(state.rows.shape[-1]) == term
        row = state.rows[:, term]
        pivot = jnp.where(moves, row[:, term, None], 1.0)
        # With the term's row and column cleared, one outer product writes all of the new matrix.
        row = jnp.where(at_term, jnp.where(state.mask[term], 1.0, -1.0), row)
        scaled = row * (moves / pivot)
        return Neighbourhood(
            mask=state.mask ^ at_term[:p],
            log_det=state.log_det + fast_log(abs(pivot[:, 0])),
            diagonal=jnp.where(at_term[:p], 0.0, state.diagonal) - (row * scaled)[:, :p],
            rows=jnp.where(at_term | at_term[:, None], 0.0, state.rows)
            - row[:, :, None] * scaled[:, None],
        )


def _slots(mask: _Mask, slots: int) -> tuple[Int[Array, " slots"], Bool[Array, " slots"]]:
    """The model's columns, padded with p, and which slots they fill."""
    index = (running_sum(mask.astype(float)) <= jnp.arange(slots)[:, None]).sum(1)
    return index, index < mask.shape[0]


def _invert(upper: Float[Array, "slots slots"]) -> Float[Array, "slots slots"]:
    return solve_triangular(upper, jnp.eye(upper.shape[0]))


def _assemble(
    mask: _Mask,
    inverse: Float[Array, "slots slots"],
    fitted: Float[Array, "slots columns"],
    squares: Float[Array, " columns"],
    products: Float[Array, "kept columns"],
) -> Neighbourhood:
    """One factor's state from R⁻¹, QᵀA, and the residuals' squares and last inner products."""
    p, (kept, columns) = mask.shape[0], products.shape
    is_in = jnp.pad(mask, (0, columns - p))
    slot = running_sum(is_in.astype(float)).astype(int) - 1
    rows = jnp.where(is_in, (inverse @ fitted[:, -kept:])[slot].T, products)
    if kept == columns:
        rows = jnp.where(is_in[:, None], rows.T, rows)
        rows = jnp.where(is_in & is_in[:, None], -(inverse @ inverse.T)[slot][:, slot], rows)
    diagonal = jnp.where(is_in, -(inverse**2).sum(1)[slot], squares)[:p]
    return Neighbourhood(mask, -2 * jnp.log(abs(jnp.diag(inverse))).sum(), diagonal, rows)
