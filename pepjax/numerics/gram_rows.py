"""Rows of Gram matrices that may be too large to hold."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution.backend import Array, is_tracing, set_at, unfused, while_loop, xp
from pepjax.execution.device import aligned_empty, current_device
from pepjax.execution.pytrees import Module
from pepjax.numerics.projection import Factors

_ROWS_A_PASS = 8
"""Reading the data takes a GPU about as long as multiplying them by so many columns."""

_Rows = Float[Array, "count factors columns"]
_Columns = Int[Array, " count"]


class GramRows(Module):
    """Some rows are kept. Any other takes a pass over the data, each time that it is needed."""

    kept: _Rows
    place: Int[Array, " columns"]
    """Of each column's row in `kept`, or −1."""
    factors: Factors | None
    """None if all rows are kept."""

    @classmethod
    def of(cls, factors: Factors, columns: _Columns | None = None) -> "GramRows":
        """With the rows of these columns, the most useful first; or of all."""
        place = np.arange(factors.shape[2])
        if columns is None:
            return cls((factors.mT @ factors).swapaxes(0, 1), place, None)
        place[:] = -1
        place[columns] = np.arange(len(columns))
        kept = aligned_empty((len(columns), *factors[:, 0].shape))
        np.matmul(factors[:, :, columns].mT, factors, out=kept.swapaxes(0, 1))
        return cls(kept, place, factors)

    def keep(self, columns: _Columns) -> bool:
        """Write these rows over the least useful ones, on NumPy. Tells whether any was new."""
        new = np.asarray(columns)[self.place[columns] < 0]
        present = np.setdiff1d(np.flatnonzero(self.place >= 0), columns)
        lost = present[np.argsort(-self.place[present])][: new.size]
        if self.factors is None or not lost.size:
            return False
        new = new[: lost.size]
        set_at(self.kept, self.place[lost], _computed(self.factors, new))
        set_at(set_at(self.place, new, self.place[lost]), lost, -1)
        return True

    def __call__(self, columns: _Columns) -> _Rows:
        """On NumPy."""
        rows = self.kept[self.place[columns]]
        is_missing = self.place[columns] < 0
        if self.factors is not None and is_missing.any():
            rows[is_missing] = _computed(self.factors, columns[is_missing])
        return rows

    def wanted(self, columns: _Columns, wanted: Bool[Array, " count"]) -> _Rows:
        """The rows of the wanted columns, and zeros for the others."""
        write = self._written_together if is_tracing() else self.written
        empty = xp.zeros((columns.size, 1, *self.kept.shape[1:]))
        return write(empty, xp.zeros(columns.size, int), columns, wanted)[:, 0]

    def written(
        self,
        rows: Float[Array, "count slots factors columns"],
        slots: _Columns,
        columns: _Columns,
        wanted: Bool[Array, " count"],
    ) -> Array:
        """`rows`, with the rows of the wanted columns put in their slots."""
        if not is_tracing():
            rows[np.flatnonzero(wanted), slots[wanted]] = self(columns[wanted])
            return rows

        if current_device().kind != "cpu":
            return self._written_together(rows, slots, columns, wanted)

        def put(is_due: Array, row: Callable[[Array], Array], rows: Array) -> Array:
            def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
                first = state[1].argmax()
                rows = set_at(state[0], (first, slots[first]), row(columns[first]))
                return rows, set_at(state[1], first, False)

            return while_loop(lambda state: state[1].any(), step, (rows, is_due))[0]

        is_kept = self.place[columns] >= 0
        factors = self.factors
        rows = put(wanted & is_kept, lambda column: self.kept[self.place[column]], rows)
        if factors is None:
            return rows

        def computed(column: Array) -> Array:
            return xp.stack([product(factor[:, column], factor) for factor in factors])

        return put(wanted & ~is_kept, computed, rows)

    def _written_together(self, rows: Array, slots: Array, columns: Array, wanted: Array) -> Array:
        """For a GPU, or for many: copy the kept rows at once, and compute several in a pass."""
        places = xp.arange(columns.size), slots
        is_kept = self.place[columns] >= 0
        is_copied = (wanted & is_kept)[:, None, None]
        rows = set_at(
            rows, places, xp.where(is_copied, self.kept[self.place[columns]], rows[places])
        )
        factors = self.factors
        if factors is None:
            return rows

        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            rows, is_due = state
            some = xp.flatnonzero(is_due, size=_ROWS_A_PASS, fill_value=-1)
            some = xp.where(some < 0, some[0], some)
            rows = set_at(rows, (some, slots[some]), _computed(factors, columns[some]))
            return rows, set_at(is_due, some, False)

        return while_loop(lambda state: state[1].any(), step, (rows, wanted & ~is_kept))[0]


def product(vectors: Array, matrices: Array) -> Array:
    """vectors @ matrices. Fused with other work, XLA would walk down each column in turn."""
    return unfused(lambda both: both[0] @ both[1], (vectors, matrices))


def _computed(factors: Factors, columns: _Columns) -> _Rows:
    return (factors[:, :, columns].mT @ factors).swapaxes(0, 1)
