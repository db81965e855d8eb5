"""The linear dependencies among a problem's free terms, given those in `always`."""

import functools

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.numerics.null_space import NullSpace, reduce_rows
from pepjax.numerics.overlap import Overlap

_Mask = Bool[np.ndarray, " p"]

_MOST_COLUMNS = 500
"""Of a design with more columns than rows. The null space of a larger one is not sought, since it
would cost more than a search."""

_MOST_SATURATING = 12
"""Terms that span all rows together all depend on each other, and their null space is not small.
It is still followed for up to this many terms, which make 4,096 patterns."""

_MOST_CHAINED = 64
"""Terms in dependencies that QR may miss. A chain's step costs the cube of their number."""


class Dependencies:
    """data: the unit columns of `Statistics`. freedom: n − d₀, the most that their rank can be."""

    def __init__(
        self, data: Float[np.ndarray, "rows columns"], widths: tuple[int, ...], freedom: int
    ) -> None:
        self._data = data
        self._widths = np.array(widths, int)
        self._owners = np.repeat(np.arange(len(widths)), self._widths)
        self._freedom = freedom

    @functools.cached_property
    def null(self) -> NullSpace | None:
        """Of all columns. None if they span all rows, which makes every term depend on the rest."""
        return self._null_of(np.ones(self._owners.size, bool))

    @functools.cached_property
    def overlap(self) -> Overlap | None:
        """The dependencies that a search cannot leave to the pivots of its fits."""
        null = self.null
        if null is not None and not null.nullity:
            return None
        if null is not None and not null.shows_in_pivots(self._data):
            chained = Overlap.of(null, self._owners)
            if chained is not None and len(chained.terms) <= _MOST_CHAINED:
                return chained
        return None if self._wide_null is None else Overlap.of(self._wide_null, self._owners)

    @property
    def knows_overlap(self) -> bool:
        """If not, models with overlapping terms are singular, and so have no weight."""
        return self._wide_null is not None

    def groups(self) -> list[Int[np.ndarray, " terms"]]:
        """The terms that depend on each other, in sets that are independent of one another.

        The projection onto the null space has one diagonal block for each set.
        """
        null = self.null
        if null is None:
            return []
        basis = null.basis[null.takes_part]
        owners = self._owners[null.takes_part]
        is_linked = (abs(basis @ basis.T) > null.tolerance) | (owners == owners[:, None])
        groups = []
        is_left = np.ones(owners.size, bool)
        while is_left.any():
            members = np.zeros_like(is_left)
            grown = is_linked[is_left.argmax()]
            while (grown != members).any():
                members = grown
                grown = is_linked[members].any(0)
            groups.append(np.unique(owners[members]))
            is_left &= ~members
        return groups

    def without_redundant(self, mask: _Mask) -> _Mask:
        """The model of the same span in which no term is redundant. Later terms go first."""
        if self.null is not None and not self.null.nullity:
            return mask
        owners = self._owners[mask[self._owners]]
        null = NullSpace.of(self._data[:, mask[self._owners]])
        mask = mask.copy()
        for term in np.unique(owners[null.takes_part])[::-1]:
            is_own = owners == term
            if (
                reduce_rows(null.basis[None], is_own[None], null.tolerance)
                .is_pivot[0, is_own]
                .all()
            ):
                mask[term] = False
                null = null.without(is_own)
        return mask

    @functools.cached_property
    def _wide_null(self) -> NullSpace | None:
        is_wide = self._widths > 1
        return self._null_of(is_wide[self._owners], is_wide.sum() <= _MOST_SATURATING)

    def _null_of(
        self, columns: Bool[np.ndarray, " columns"], may_saturate: bool = False
    ) -> NullSpace | None:
        """Over all columns, with zeros for those that are not among these."""
        count = int(columns.sum())
        if count > max(self._freedom, _MOST_COLUMNS):
            return None
        null = NullSpace.of(self._data if columns.all() else self._data[:, columns])
        if null.nullity and count - null.nullity >= self._freedom and not may_saturate:
            return None
        basis = np.zeros((columns.size, null.nullity))
        basis[columns] = null.basis
        return null._replace(basis=basis)
