"""The diagonal blocks of a swept matrix, rewritten for terms that overlap.

To flip such a term is to test its estimable functions. Let U span the values of its coefficients
that the model's other terms can imitate, P = UᵀU and Q = I − P. Take D and C as in
`neighbourhood.py`, with zeros for the aliased columns of a term that is in. The residual products
then fall by CQ (QDQ ± P)⁻¹ QCᵀ. P only makes the block regular, and has the sign of D. So with
QDQ ± P for D and CQ for C, the flip is fitted as that of any other term.

log|XᵀX| then depends on the basis, by a constant that is the same for all matrices of one null
space. It cancels in any prior that does not depend on how a factor is coded.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution.backend import Array, xp
from pepjax.execution.pytrees import Module
from pepjax.numerics.neighbourhood import Terms
from pepjax.numerics.overlap import Overlap, dimension


class OverlapLayout(Module):
    """Where the overlapping terms' numbers lie, among those of all terms."""

    overlap: Overlap
    columns: Int[Array, "terms widest"]
    entries: Int[Array, "terms widest widest"]
    """Of their blocks. Both are padded with −1."""
    column_sources: Int[Array, " columns"]
    entry_sources: Int[Array, " entries"]
    """Each result's place, if the rewritten numbers are put after all the old ones."""

    @classmethod
    def of(cls, overlap: Overlap, terms: Terms, count: int) -> "OverlapLayout":
        """count: the matrix's columns. The terms' come first."""
        columns = np.asarray(terms.columns)[overlap.terms, : overlap.members.shape[1]]
        place = {pair: j for j, pair in enumerate(zip(terms.left, terms.right, strict=True))}
        entries = np.array([[[place.get((a, b), -1) for b in own] for a in own] for own in columns])
        return cls(
            overlap, columns, entries, _sources(columns, count), _sources(entries, len(place))
        )


class Estimable:
    """At each chain's model. basis: the columns that its matrices are swept on."""

    def __init__(
        self,
        layout: OverlapLayout,
        masks: Bool[Array, "chains p"],
        basis: Bool[Array, "chains columns"],
    ) -> None:
        overlap = layout.overlap
        self._layout = layout
        self._shared = overlap.shared(masks)[:, None]
        self._is_in = masks[:, None, overlap.terms]
        is_unaliased = basis[:, None, layout.columns] | ~self._is_in[..., None]
        self._counts = (layout.columns >= 0) & is_unaliased
        self.shortfall = overlap.spread(dimension(self._shared[:, 0]), masks.shape[1])
        """By chain and term: the term's width, less what it adds to the rank."""

    def blocks(self, blocks: Float[Array, "chains matrices entries"]) -> Array:
        """QDQ ± P."""
        counts = self._counts[..., None] & self._counts[..., None, :]
        own = xp.where(counts, blocks[..., self._layout.entries], 0.0)
        sign = xp.where(self._is_in, -1.0, 1.0)[..., None, None]
        rewritten = self._times_q(self._times_q(own).mT) + sign * (self._shared.mT @ self._shared)
        return _merged(blocks, rewritten, self._layout.entry_sources)

    def rows(self, rows: Float[Array, "chains matrices q columns"]) -> Array:
        """CQ."""
        own = rows[..., self._layout.columns].swapaxes(2, 3)
        rewritten = self._times_q(xp.where(self._counts[..., None, :], own, 0.0))
        return _merged(rows, rewritten.swapaxes(2, 3), self._layout.column_sources)

    def _times_q(self, rows: Any) -> Any:
        return rows - rows @ self._shared.mT @ self._shared


def _sources(replaced: Int[np.ndarray, "*shape"], count: int) -> Int[np.ndarray, " count"]:
    sources = np.arange(count)
    sources[replaced[replaced >= 0]] = count + np.flatnonzero(replaced >= 0)
    return sources


def _merged(old: Array, new: Array, sources: Int[Array, " count"]) -> Array:
    return xp.concatenate([old, new.reshape(*old.shape[:-1], -1)], -1)[..., sources]
