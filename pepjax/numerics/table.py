"""Several smooth functions on one interval, tabulated for lookup at a few ns a value.

The functions are sampled at the Chebyshev points of a few wide pieces, since samples are
costly. Those interpolants are then cut into many narrow cells of low degree, which are cheap
to evaluate.
"""

import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from pepjax.execution import memory
from pepjax.execution.backend import Array, Scalar, eagerly, is_tracing, look_up_rows, unfused, xp
from pepjax.execution.pytrees import Module
from pepjax.numerics import chebyshev
from pepjax.numerics.arrays import Estimate

_SAMPLES = 16
"""In a piece. They take a function that is analytic near it to about rounding."""
_TERMS = 4
"""A cell is a cubic, whose look-up reads half a line of the cache."""
_MOST_PIECES = 256
_CELLS = 2**9, 2**13, 2**16  # few choices, so that new data seldom need a new compilation
_CELLS_A_PIECE = 128
"""Where the cells cannot follow the error. One piece is then cut no further, since it is used only
for nearly straight functions, and many times over."""

Sampler = Callable[[Int[Array, " points"], Float[Array, " points"]], Estimate]
"""The chosen functions at their x. Leading axes make a table of several outputs."""


class Table(Module):
    """Piecewise polynomials on [lower, 0]."""

    lower: Scalar
    coefficients: Float[Array, "*outputs functions cells terms"]
    """Highest power first, in the position within the cell, from 0 to 1."""
    error: Scalar

    def outputs(self) -> list["Table"]:
        """One table an output."""
        return [Table(self.lower, each, self.error) for each in self.coefficients]

    def __call__(
        self, function: Int[Array, "*shape"], x: Float[Array, "*shape"]
    ) -> Float[Array, "*shape"]:
        """Each chosen function at its x, which must lie in the interval."""
        functions, cells, terms = self.coefficients.shape

        def place(both: tuple[Array, Array]) -> tuple[Array, Array]:
            position = (both[1] - self.lower) * (cells / -self.lower)
            cell = xp.clip(xp.floor(position), 0, cells - 1)
            first = xp.minimum(both[0], functions - 1) * cells
            return first + cell.astype(xp.int32), position - cell

        # The loop that looks up cannot use vector units, so it is left nothing else to do.
        index, within = unfused(place, (function, x))
        value, *lower = look_up_rows(self.coefficients.reshape(-1, terms), index)
        for coefficient in lower:
            value = value * within + coefficient
        return value


def tabulate(
    evaluate: Sampler, lower: Scalar, functions: int, tolerance: float, effort: int
) -> Table:
    """The table of these functions, whose `error` includes that of their samples.

    It has 2^effort pieces. Outside a trace, it gets as many more as the tolerance needs, unless
    the samples themselves err too much for that to help.
    """
    pieces = 2**effort if is_tracing() else 2 ** max(int(np.log2(-lower / 2)), effort)
    values, between, sampled = _sample(evaluate, lower, functions, pieces)
    if is_tracing() or not sampled <= 2 * tolerance:
        cells = _CELLS_A_PIECE * pieces
        return _cut(lower, values, between + sampled, max(_CELLS[0], cells) if effort else cells)
    while not between <= max(0.75 * tolerance - sampled, sampled / 4) and pieces < _MOST_PIECES:
        values, between, sampled = _sample(evaluate, lower, functions, pieces := 2 * pieces)
    error = between + sampled
    for cells in _CELLS:
        if (table := _cut(lower, values, error, cells)).error <= max(tolerance, 1.5 * error):
            break
        if 16 * table.coefficients.nbytes > memory.BUDGET:  # the next has up to 16 times the cells
            break
    return table


def _sample(
    evaluate: Sampler, lower: Scalar, functions: int, pieces: int
) -> tuple[Array, Scalar, Scalar]:
    """Values by function, piece and point; the error of interpolating them; and their own."""
    fraction = (np.arange(pieces)[:, None] + (chebyshev.points(_SAMPLES) + 1) / 2) / pieces
    which = np.repeat(np.arange(functions, dtype=np.int32), fraction.size)
    sampled = evaluate(which, xp.tile(lower * (1 - fraction.ravel()), functions))
    values = sampled.value.reshape(*sampled.value.shape[:-1], functions, pieces, _SAMPLES)
    tail = (values - values.mean(-1, keepdims=True)) @ chebyshev.tail(_SAMPLES).T
    return values, xp.abs(tail).sum(-1).max(), sampled.error.max()


def _cut(lower: Scalar, values: Array, error: Scalar, cells: int) -> Table:
    to_powers, to_dropped = _cutting(cells // values.shape[-2])
    level = values.mean(-1, keepdims=True)  # taken out, so that its rounding is not magnified
    shape = (values - level).reshape(-1, _SAMPLES)
    powers = [shape @ each for each in to_powers]
    powers[-1] += level.reshape(-1, 1)
    coefficients = xp.stack([each.reshape(*values.shape[:-2], -1) for each in powers], -1)
    return Table(lower, coefficients, error + xp.abs(shape @ to_dropped).max())


@functools.cache
@eagerly()
def _cutting(cells: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Maps from a piece's samples to each cell's powers, and to the first term that is dropped."""

    def at_cell_points(count: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        within = (chebyshev.points(count) + 1) / 2
        x = 2 * (np.arange(cells)[:, None] + within) / cells - 1
        return within, np.moveaxis(np.asarray(chebyshev.interpolation(x, _SAMPLES)), -1, 0)

    within, values = at_cell_points(_TERMS)
    _, finer = at_cell_points(_TERMS + 1)
    to_powers = np.moveaxis(values @ np.linalg.inv(np.vander(within)).T, -1, 0).copy()
    to_dropped = finer @ chebyshev.analysis(_TERMS + 1)[-1]
    return to_powers, to_dropped[:, np.linspace(0, cells - 1, min(cells, 64)).astype(int)]
