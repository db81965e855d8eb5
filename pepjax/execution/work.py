"""A frozen count of work, for the decisions that can change an answer.

Those are whether to enumerate or to sample, which models an enumeration may skip together, how long
chains run, how many draws are made, and what is refused as too long. They read these counts and
never `costs.py`, so a timing can be corrected freely. Changing a count here changes seeded results,
and so is a new release of the method.

The unit is one model of the subset tree, with its Bayes factor in a table. The other counts are
round ratios to it, as they were measured once. They need only be right within a factor of a few.
"""

import math
from typing import NamedTuple

import numpy as np

from pepjax.errors import InputError
from pepjax.execution.costs import Cost

SECOND = 1e8
"""The work that the manual and `max_hours` call a second on two cores."""

# Scoring one model, with its share of the subset tree.
TABLE = 1.0
SHARED_NODES = 50.0
SERIES = 3.0
DOUBLE_SERIES = 10.0
ADAPTIVE = 1e3
ADAPTIVE_CONTOUR = 5e4
TRAINING_SAMPLE = 1.5
"""For each sample of an intrinsic Bayes factor."""
DRAW = 2.0
DRAW_ON_SUBSAMPLE = 8.0
FILTERED_SLOPE = 80.0
"""For each column that a model may have, under a non-local prior."""
CHORD_ROW = 0.4
"""For each row, to take a mode on to the maximum of the likelihood."""
RUNNING_SUM = 0.6
"""For each row and slot, to take the means of risk sets for the information of Cox's model."""

# Enumeration.
CHUNK = 3e3
LISTED_TERM = 0.5
"""For each candidate term, to spell out one model of a list."""
PROJECTION = 0.1
"""For each row, and each pair of columns, of a model that is fitted on its own."""
SUBSAMPLE_ROWS = 14
"""X* ≠ X gives a model about seven fits, each of twice the rows."""
GIVENS_FACTOR = 4
"""The subset tree on R factors, against the one on Gram matrices."""
AVERAGING_FACTOR = 7
"""Summing the moments of the coefficients over all models, against the search."""
COMPILING_AVERAGES = 7.5 * SECOND
"""Loading JAX, and compiling the search and those sums."""

# Sampling. Each has the meaning of its namesake in `costs.py`.
MOVE = 400.0
NEIGHBOUR = 1.5
"""Beside its score."""
SWEPT_ENTRY = 0.02
GRAM_ENTRY = 0.02
INVERSE_ENTRY = 0.15
GRAM_ROW_ENTRY = 6e-4
ROTATED_ENTRY = 0.12
FACTORISATION = 1e3
BLOCK = 2e5
BLOCK_ITERATIONS = 6
"""To start a block of iterations from fresh states takes this much, and this many iterations."""
START_ENTRY = 15.0
"""For each entry of the data, to find the models that chains start from."""


def newton(rows: int, slots: int) -> float:
    """Of fitting one model of at most `slots` columns: a pass, a Hessian, and its solves."""
    return (0.7 + 0.002 * slots**2) * rows + 1e3


def glm_steps(rows: int, columns: int, previews: int, fits: float) -> float:
    """Of previewing all the neighbours of some models, and of some fits in small batches."""
    return previews * (7e4 + 0.1 * rows * columns) + fits * (1e4 + 8 * rows)


def joint_iteration(chains: int, rows: int, columns: int, slots: int) -> float:
    """Of two moves of chains on a model and its coefficients: calls, passes over rows, sweeps."""
    products = 0.02 * columns * (rows + 15 * min(rows, columns))
    return 2.5e5 + chains * (5 * rows + products + 30 * columns + 3 * slots**2)


class Sampling(NamedTuple):
    """The work of drawing from the posterior within one model."""

    model: float
    """Before the first draw."""
    draw: float
    effective: float = 1.0
    """Draws that are asked for, over those that are made. Uneven weights need more, and pilots."""

    def of(self, draws: np.ndarray | int) -> np.ndarray:
        return self.model + self.draw * np.asarray(draws)

    def affordable(self, amount: float) -> float:
        """How many draws take this amount."""
        return amount / self.draw if self.draw else math.inf

    def stretches(self, draws: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
        """The places of some models, in lists of about half a second, for a progress bar.

        Models of one size are kept together, since they share batches.
        """
        order = np.argsort(sizes, kind="stable")
        stretch = self.of(draws[order]).cumsum() // (SECOND / 2)
        return [np.sort(some) for some in np.split(order, np.flatnonzero(np.diff(stretch)) + 1)]


def importance_sampling(rows: int, slots: int, further_fits: float = 0.0) -> Sampling:
    """For a model of `slots` columns: ten Newton steps a fit, and a pass over the rows a draw.

    further_fits: that its posterior takes, if that is far from normal.
    """
    fit = 1.5e4 + (15 + 0.1 * slots**2) * rows + 0.3 * slots**3
    draw = 120 + 4 * slots + (0.8 + 0.005 * slots) * rows
    return Sampling(fit * (1 + further_fits), draw, 0.5 if further_fits else 1.0)


def laplace_slowdown(further_fits: float) -> float:
    """An enumeration's work under `LPEP` over `newton`, if its models need so many further fits."""
    return 2.5 + 10 * further_fits


def strata_slowdown(further_fits: float) -> float:
    """The same for the small batches of `glm_steps`, over their work for a single mode."""
    return 1 + 3 * further_fits


def declared(cost: Cost) -> float:
    """The work of a user's rule or neighbours, who declare only a `Cost`."""
    return cost.compiled * SECOND


def require_time(task: str, amount: float, max_hours: float, advice: str) -> None:
    """Refuse a task whose `amount` of work would take longer than is allowed."""
    seconds = amount / SECOND
    if seconds > 3600 * max_hours:
        raise InputError(f"{task} would take about {_duration(seconds)} on two cores. " + advice)


def _duration(seconds: float) -> str:
    for unit, length in ("years", 31_557_600), ("days", 86_400), ("hours", 3600), ("minutes", 60):
        if seconds >= 2 * length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds:.3g} seconds"
