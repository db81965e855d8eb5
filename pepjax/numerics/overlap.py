"""Terms whose spans overlap, as those of two factors that share a level do.

A model is fitted on a basis of its columns. As in R's `lm`, a column that is a combination of
earlier ones is *aliased*, and is left out. A term is *redundant* in a model whose rank is the same
without it. Such a model *repeats* a smaller one, and has no weight.

All of this follows from the design's null space, which is small: a model's own null space is the
part of it that vanishes on the columns that the model lacks.

A term of one column is redundant as soon as it takes part in a dependency, and any fit finds that
model singular. So an `Overlap` need only cover the wider terms.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution import memory
from pepjax.execution.backend import Array, Scalar, is_tracing, xp
from pepjax.execution.batches import pieces
from pepjax.execution.pytrees import Module
from pepjax.numerics.null_space import NullSpace, reduce_rows

_Patterns = Bool[Array, "models terms"]
"""Models, over the overlapping terms alone."""


class Overlap(Module):
    """Some of a design's p terms, and the dependencies among their columns."""

    terms: Int[Array, " terms"]
    """Their places among all p."""
    members: Int[Array, "terms widest"]
    """Each one's rows of `null`, padded with −1."""
    owners: Int[Array, " rows"]
    """Each row's place in `terms`."""
    rows: Int[Array, " columns"]
    """For each of the design's columns, its row of `null`, or −1."""
    null: Float[Array, "rows nullity"]
    tolerance: Scalar

    @classmethod
    def of(cls, null: NullSpace, owners: Int[np.ndarray, " columns"]) -> "Overlap | None":
        """The terms that take part in these dependencies, if any do. owners: each column's term."""
        terms = np.unique(owners[null.takes_part])
        if not terms.size:
            return None
        is_own = np.isin(owners, terms)
        own = np.searchsorted(terms, owners[is_own])
        widths = np.bincount(own)
        within = np.arange(widths.max())
        first = widths.cumsum() - widths
        members = np.where(within < widths[:, None], first[:, None] + within, -1)
        rows = np.where(is_own, is_own.cumsum() - 1, -1)
        return cls(terms, members, own, rows, null.basis[is_own], null.tolerance)

    @property
    def is_partial(self) -> bool:
        """Whether a model that repeats none can have aliased columns."""
        return self.members.shape[1] > 1

    def restricted(
        self, kept: Bool[np.ndarray, " p"], owners: Int[np.ndarray, " columns"]
    ) -> "Overlap | None":
        """That of the design which has only the `kept` terms."""
        basis = np.where(self.rows[:, None] >= 0, self.null[self.rows], 0.0)
        null = NullSpace(basis, float(self.tolerance)).without(~kept[owners])
        null = null._replace(basis=null.basis[kept[owners]])
        return self.of(null, (kept.cumsum() - 1)[owners[kept[owners]]])

    def rescaled(self, lengths: Float[np.ndarray, " columns"]) -> "Overlap":
        """That of the same columns, once they have these lengths and not 1."""
        null = np.linalg.qr(self.null / lengths[np.asarray(self.rows) >= 0, None])[0]
        return dataclasses.replace(self, null=null)

    def aliased(self, masks: Bool[Array, "p *models"]) -> Bool[Array, "columns *models"]:
        """The columns that each model holds, and leaves out of its basis."""
        patterns = masks[self.terms].reshape(len(self.terms), -1).T
        found = self._remembering(Overlap._aliased, patterns)
        padded = xp.pad(found.T, ((0, 1), (0, 0)))  # the row −1 is never aliased
        return padded[self.rows].reshape(len(self.rows), *masks.shape[1:])

    def repeats(self, masks: Bool[Array, "*models p"]) -> Bool[Array, "*models"]:
        """Whether one of these terms is redundant, given the others of them."""
        patterns = masks[..., self.terms].reshape(-1, len(self.terms))
        return self._remembering(Overlap._repeats, patterns).reshape(masks.shape[:-1])

    def blocked(self, masks: Bool[Array, "models p"]) -> Bool[Array, "models p"]:
        """The terms whose addition would make a model a repeat. No removal does."""
        found = self._remembering(Overlap._repeats_with_each, masks[:, self.terms])
        return self.spread(found, masks.shape[1]) & ~masks

    def shared(self, masks: Bool[Array, "models p"]) -> Float[Array, "models terms steps widest"]:
        """For each of these terms, put into each model: what the model's other terms can imitate.

        That is a subspace of the term's coefficients, as orthonormal rows and then rows of zeros.
        The term adds its width, less that dimension, to the rank.
        """
        return self._remembering(Overlap._shared_with_each, masks[:, self.terms])

    def spread(self, values: Any, p: int) -> Any:
        """Values by overlapping term, along the last axis, among zeros for the others of p."""
        place = xp.minimum(xp.searchsorted(self.terms, xp.arange(p)), len(self.terms) - 1)
        return values[..., place] * (xp.asarray(self.terms)[place] == xp.arange(p))

    def _own_null(self, patterns: _Patterns) -> Float[Array, "models rows nullity"]:
        """Columns that span each model's null space."""
        is_in = patterns[:, self.owners]
        null = xp.broadcast_to(self.null, (len(patterns), *self.null.shape))
        return reduce_rows(null, ~is_in, self.tolerance).residuals * is_in[..., None]

    def _aliased(self, patterns: _Patterns) -> Bool[Array, "models rows"]:
        own = self._own_null(patterns)
        return reduce_rows(own, patterns[:, self.owners], self.tolerance, last_first=True).is_pivot

    def _shared(self, patterns: _Patterns) -> Float[Array, "models terms steps widest"]:
        own = xp.pad(self._own_null(patterns), ((0, 0), (0, 1), (0, 0)))
        by_term = own[:, self.members].mT
        stack = by_term.reshape(-1, *by_term.shape[2:])
        found = reduce_rows(stack, np.ones(stack.shape[1], bool), self.tolerance).directions
        return found.reshape(*patterns.shape, *found.shape[1:])

    def _repeats(self, patterns: _Patterns) -> Bool[Array, " models"]:
        return (dimension(self._shared(patterns)) == (self.members >= 0).sum(1)).any(1)

    def _repeats_with_each(self, patterns: _Patterns) -> _Patterns:
        return self._remembering(Overlap._repeats, _with_each(patterns)).reshape(patterns.shape)

    def _shared_with_each(self, patterns: _Patterns) -> Float[Array, "models terms steps widest"]:
        found = self._remembering(Overlap._shared, _with_each(patterns))
        every = np.arange(len(self.terms))
        return found.reshape(*patterns.shape, *found.shape[1:])[:, every, every]

    def _remembering(self, method: Callable[["Overlap", Any], Any], patterns: _Patterns) -> Any:
        """`method(patterns)`. Few patterns recur all the time, so NumPy works each out once."""
        if is_tracing():
            return method(self, patterns)
        if not len(patterns):
            return method(self, np.zeros((1, len(self.terms)), bool))[:0]
        bits = np.ascontiguousarray(np.packbits(patterns, 1))
        keys, first, which = np.unique(bits.view(f"V{bits.shape[1]}").ravel(), True, True)
        known = self._known.setdefault(method.__name__, {})
        found = list(map(known.get, keys.tolist()))
        new = np.flatnonzero([each is None for each in found])
        bytes_each = memory.NUMBER * self.members.size * self.null.shape[1]
        if len(known) > memory.how_many(bytes_each):
            known.clear()
        for some in pieces(new, memory.how_many(bytes_each * len(self.terms))) if new.size else ():
            for place, value in zip(some, method(self, patterns[first[some]]), strict=True):
                found[place] = known[keys[place].tobytes()] = value
        return np.array(found)[which]

    @functools.cached_property
    def _known(self) -> dict[str, dict[bytes, Any]]:
        return {}


def dimension(directions: Float[Array, "*stack steps length"]) -> Int[Array, "*stack"]:
    """Of the spans of orthonormal rows that are padded with zeros."""
    return (directions != 0).any(-1).sum(-1, dtype=np.int32)


def _with_each(patterns: _Patterns) -> _Patterns:
    count = patterns.shape[1]
    return (patterns[:, None] | np.eye(count, dtype=bool)).reshape(-1, count)
