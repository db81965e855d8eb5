"""Rows of Gram matrices that may be too large to hold."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution.backend import Array, is_tracing, set_at, while_loop, xp
from pepjax.execution.pytrees import Module
from pepjax.numerics.projection import Factors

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
        place[:], place[columns] = -1, np.arange(len(columns))
        return cls(_computed(factors, columns), place, factors)

    def including(self, columns: _Columns) -> "GramRows":
        """Itself; or if it lacks some of these rows, a copy that has them for its least useful."""
        if self.factors is None or (self.place[columns] >= 0).all():
            return self
        present = np.flatnonzero(self.place >= 0)
        present = present[np.argsort(self.place[present])]
        order = np.append(columns, present[~np.isin(present, columns)])[: present.size]
        if np.isin(order, present).all():
            return self
        place = np.full_like(self.place, -1)
        place[order] = np.arange(order.size)
        return GramRows(self(order), place, self.factors)

    def __call__(self, columns: _Columns) -> _Rows:
        """On NumPy."""
        rows, is_missing = self.kept[self.place[columns]], self.place[columns] < 0
        if self.factors is not None and is_missing.any():
            rows[is_missing] = _computed(self.factors, columns[is_missing])
        return rows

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

        def put(is_due: Array, row: Callable[[Array], Array], rows: Array) -> Array:
            def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
                first = state[1].argmax()
                rows = set_at(state[0], (first, slots[first]), row(columns[first]))
                return rows, set_at(state[1], first, False)

            return while_loop(lambda state: state[1].any(), step, (rows, is_due))[0]

        is_kept, factors = self.place[columns] >= 0, self.factors
        rows = put(wanted & is_kept, lambda column: self.kept[self.place[column]], rows)
        if factors is None:
            return rows
        return put(wanted & ~is_kept, lambda j: xp.stack([f[:, j] @ f for f in factors]), rows)


def _computed(factors: Factors, columns: _Columns) -> _Rows:
    return (factors[:, :, columns].mT @ factors).swapaxes(0, 1)
