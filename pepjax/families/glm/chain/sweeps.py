"""What each chain keeps of two swept matrices: the curvature A, and the prior's G.

Sweeping a matrix on a model's columns leaves minus its inverse on them, regression coefficients
between them and the rest, and residual inner products on the rest. With t the row of column j and
the pivot D = tⱼ, taking j in or out subtracts t·tᵀ/D. Only the model's own inverse and the terms'
diagonal blocks are kept. So the cost grows with the number of columns, and not with its square.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution.backend import Array, set_at, while_loop, xp
from pepjax.execution.pytrees import Module, static
from pepjax.families.glm.chain.density import Whole
from pepjax.numerics import linalg
from pepjax.numerics.neighbourhood import Terms

Held = Bool[Array, "chains columns"]


class SweptModel(NamedTuple):
    """The axis of length 2 holds A and then G."""

    is_in: Held
    ids: Int[Array, "chains slots+1"]
    """The columns, in no order. An empty slot names the padding column, as the last always does."""
    inverse: Float[Array, "chains 2 slots+1 slots+1"]
    """It is 0 in the empty slots."""
    blocks: Float[Array, "chains 2 entries"]
    log_determinant: Float[Array, "chains 2"]

    def solve(self, right: Whole) -> Whole:
        """The inverse of the model's block of A, times its part of `right`; 0 outside the model."""
        own = np.arange(len(right))[:, None], self.ids
        return set_at(xp.zeros(right.shape), own, (right[own][:, None] @ self.inverse[:, 0])[:, 0])


class Sweeper(Module):
    roots: Float[Array, "2 columns rank"]
    """Their rows have the inner products A and G. The last is padding, and is 0."""
    blocks: Float[Array, "2 entries"]
    terms: Terms
    d0: int = static()
    slots: int = static()

    @classmethod
    def build(
        cls, roots: Float[np.ndarray, "2 columns n"], widths: tuple[int, ...], slots: int
    ) -> "Sweeper":
        _, columns, n = roots.shape
        d0 = columns - 1 - sum(widths)
        terms = Terms.of(widths)
        if columns < n:
            roots = np.ascontiguousarray(linalg.r_factor(roots.mT).mT)
        blocks = np.einsum("are,are->ae", *terms.sides(roots.mT[..., d0:]))
        return cls(roots, blocks, terms, d0, slots)

    def curvature_times(self, beta: Whole) -> Whole:
        """A·β."""
        return beta @ self.roots[0] @ self.roots[0].T

    def afresh(self, is_in: Held) -> SweptModel:
        """Of models that fit the slots."""
        chains, columns = is_in.shape
        empty = SweptModel(
            is_in=xp.zeros_like(is_in),
            ids=xp.full((chains, self.slots + 1), columns - 1),
            inverse=xp.zeros((chains, 2, self.slots + 1, self.slots + 1)),
            blocks=xp.zeros((chains, 1, 1)) + self.blocks,
            log_determinant=xp.zeros((chains, 2)),
        )
        return self.moved(empty, is_in)

    def moved(self, swept: SweptModel, is_in: Held) -> SweptModel:
        """At other models, which are reached a column at a time. Those that go out come first."""

        def step(swept: SweptModel) -> SweptModel:
            urgency = (swept.is_in ^ is_in) * (1 + swept.is_in)
            return self._pivot(swept, xp.where(urgency.any(1), urgency.argmax(1), -1))

        return while_loop(lambda swept: (swept.is_in ^ is_in).any(), step, swept)

    def _pivot(self, swept: SweptModel, column: Int[Array, " chains"]) -> SweptModel:
        """Take one column of each chain in or out. The column −1 changes nothing."""
        chain = np.arange(len(column))
        padding = swept.is_in.shape[1] - 1
        is_idle = column < 0
        column = xp.where(is_idle, padding, column)
        is_column = column[:, None] == np.arange(padding + 1)
        goes_out = swept.is_in[chain, column]
        slot = (swept.ids == xp.where(goes_out, column, padding)[:, None]).argmax(1)
        is_slot = (slot[:, None] == np.arange(self.slots + 1)) & ~is_idle[:, None]
        ids = xp.where(is_slot, column[:, None], swept.ids)

        # The combination of the model's columns, with this one, that is orthogonal to the others.
        own = xp.asarray(self.roots)[np.arange(2)[:, None], ids[:, None]]
        products = own @ own[chain, :, slot, :, None]
        residual = is_slot[:, None] - (swept.inverse @ products)[..., 0]
        combination = xp.where(goes_out[:, None, None], swept.inverse[chain, :, slot], residual)

        # t is minus that on the model, and its inner products with the other columns elsewhere.
        combined = (combination[:, :, None] @ own)[:, :, 0].swapaxes(0, 1)
        row = (combined @ self.roots.mT).swapaxes(0, 1)
        pivot = xp.where(goes_out[:, None], -combination[chain, :, slot], row[chain, :, column])
        pivot = xp.where(is_idle[:, None], 1.0, pivot)[..., None]
        row = set_at(row, (chain[:, None], slice(None), ids), -combination.swapaxes(1, 2))

        # The column's old entries are wiped, and a 1 in t then gives its new ones.
        row = xp.where((is_column & goes_out[:, None])[:, None], 1.0, row)
        is_wiped = xp.logical_or(*self.terms.sides(is_column[:, None, self.d0 :]))
        change = xp.multiply(*self.terms.sides(row[..., self.d0 :])) / pivot
        inverse = swept.inverse + xp.einsum("cai,caj->caij", combination / pivot, combination)
        is_freed = is_slot & goes_out[:, None]
        freed = xp.where(goes_out, slot, self.slots)
        inverse = set_at(inverse, (chain, slice(None), freed), 0.0)
        return SweptModel(
            is_in=swept.is_in ^ (is_column & ~is_idle[:, None]),
            ids=xp.where(is_freed, padding, ids),
            inverse=set_at(inverse, (chain, slice(None), slice(None), freed), 0.0),
            blocks=xp.where(is_wiped, 0.0, swept.blocks) - change,
            log_determinant=swept.log_determinant + xp.log(xp.abs(pivot[..., 0])),
        )
