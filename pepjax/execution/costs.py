"""What work costs, in rough seconds on two cores.

These figures choose among NumPy, compilation and a GPU, and size the calls of a kernel. None
changes an answer beyond rounding, so any may be corrected. Decisions that do read `work.py`.
"""

import dataclasses
import math


@dataclasses.dataclass(frozen=True)
class Cost:
    """The seconds that some work takes each way."""

    compiled: float
    numpy: float
    """Infinite if NumPy cannot do it."""
    compiling: float
    """Paid once for each shape."""

    def __mul__(self, count: float) -> "Cost":
        return Cost(self.compiled * count, self.numpy * count if count else 0.0, self.compiling)

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(*map(sum, zip(vars(self).values(), vars(other).values(), strict=True)))


JAX_ONLY = Cost(0.0, math.inf, 0.0)

# A GPU. These are predictions, which `make gpu-check` sets beside a real one's times.
GPU_SPEED = 30.0
"""Against two cores. Memory is its limit: the paper's sweep moves 0.5 TB, at 3 TB/s."""
SLOW_FLOAT64_SPEED = 4.0
"""The same for a consumer GPU: a quarter of 0.4 Tflop/s, against the cores' 0.025."""
GPU_STEP = 3e-4
"""The least for a call, or for a step that waits on the last: about 50 launches."""
GPU_COMPILING_FACTOR = 1.5
"""Against compiling for a CPU, since its compiler also tries out kernels."""

# Scoring one model, with its share of the subset tree.
TABLE = Cost(1e-8, 1e-7, 1.5)
SHARED_NODES = Cost(5e-7, 2e-6, 2.5)
SERIES = Cost(3e-8, 2e-7, 3.0)
DOUBLE_SERIES = Cost(1e-7, 7e-7, 5.0)
SERIES_TABLE = Cost(1e-8, 1e-7, 3.0)
ADAPTIVE = Cost(1e-5, 2e-5, 2.0)
ADAPTIVE_CONTOUR = Cost(5e-4, 1e-3, 5.0)
TRAINING_SAMPLE = Cost(1.5e-8, 1e-7, 2.0)
"""For each sample of an intrinsic Bayes factor."""
DRAW = Cost(2e-8, math.inf, 4.0)
DRAW_ON_SUBSAMPLE = Cost(8e-8, math.inf, 4.0)
FILTERED_SLOPE = Cost(8e-7, 6e-7, 5.0)
"""For each column that a model may have, under a non-local prior. Compiled, all are padded."""
SAMPLED_SLOPE = Cost(7e-8, 7e-8, 5.0)
"""For each of its draws too."""

# Enumeration.
CHUNK = Cost(3e-5, 1e-3, 0.0)
LISTED_TERM = Cost(5e-9, 5e-9, 0.0)
"""For each candidate term, to spell out one model of a list."""
PROJECTION = Cost(1e-9, 4e-9, 1.0)
"""For each row, and each pair of columns, of a model that is fitted on its own."""
SUBSAMPLE_ROWS = 14
"""X* ≠ X gives a model about seven fits, each of twice the rows."""
GIVENS_FACTOR = 4
"""The subset tree on R factors, against the one on Gram matrices."""
AVERAGING_FACTOR = 5
"""Averaging the coefficients, against the search."""

# Sampling.
MOVE = Cost(4e-6, 3e-4, 1.5)
"""For one flip of all chains, whatever their number."""
NEIGHBOUR = Cost(1e-8, 4e-8, 1.0)
"""With its Bayes factor in a table."""
SWEPT_ENTRY = Cost(2e-10, 7e-10, 0.3)
GRAM_ENTRY = Cost(2e-10, 4e-10, 1.0)
INVERSE_ENTRY = Cost(1.5e-9, 1e-8, 0.0)
"""For each entry of the inverse of a model's own block."""
GRAM_ROW_ENTRY = Cost(6e-12, 6e-12, 0.0)
"""For each entry of the data, in the few flips whose column's row of XᵀX is not kept."""
ROTATED_ENTRY = Cost(1.2e-9, 6e-9, 1.0)
FACTORISATION = Cost(1e-5, 1e-5, 1.0)
"""The calls of LAPACK for one small model."""
PREVIEWED_ENTRY = Cost(1.5e-10, 1.5e-10, 3.0)
"""For each entry of the data and each slot of a model, to preview its additions."""
REFITTING_FACTOR = 8.0
"""Compiled chains fit a few models at a time, against an enumeration's hundreds."""
COMPILED_BLOCK = 4e-3
"""What it takes to hand a block to compiled code, and to get it back."""

# Many fits at once.
CASE = Cost(1.5e-4, 2e-3, 1.0)
"""Each one's statistics, checks and small sums."""
SINGLE_FIT_SECONDS = 5e-3
"""What `select` spends beside its search."""
CASE_BYTES = 10**8
DATUM_BYTES = 128
"""The most memory that one fit needs at a CPU's batch sizes, and for each number of its data."""

# The posterior within one model.
MOMENTS = Cost(2e-5, 3e-5, 4.0)
COMPONENT = Cost(1e-5, 1e-5, 3.0)
IMAGINARY_CHAIN = Cost(6e-5, 1e-4, 8.0)

# Logistic and Poisson models.
NEWTON_ROW = Cost(7e-9, 7e-9, 7.0)
NEWTON_PRODUCT = Cost(2e-11, 2e-11, 0.0)
NEWTON_SOLVES = Cost(1e-5, 1e-5, 0.0)
CHORD_ROW = Cost(4e-9, 9e-9, 0.0)
"""What maximum likelihood to 1e-6 adds to a mode that importance sampling will correct."""
LEAST_THREAD_CELLS = 2**18
"""Models times rows. With fewer in each, threads only queue for Python's lock."""
MOST_SOLVED_APART = 64


def newton(rows: int, slots: int) -> Cost:
    """Of fitting one model of at most `slots` columns."""
    return (NEWTON_ROW + NEWTON_PRODUCT * slots**2) * rows + NEWTON_SOLVES


def glm_steps(rows: int, columns: int, previews: float, fits: float) -> float:
    """On NumPy: of previewing the neighbours of some models in MC³, and of a few fits at a time."""
    return previews * (7e-4 + 1e-9 * rows * columns) + fits * (1e-4 + 8e-8 * rows)


def importance_sampling(rows: int, distinct: int, slots: int, models: int, draws: int) -> Cost:
    """Of fitting some models and drawing in them. NumPy takes equal rows only once."""
    a_row = models * (1.5e-7 + 1e-9 * slots**2) + draws * (8e-9 + 5e-11 * slots)
    apart = draws * (1.2e-6 + 4e-8 * slots)
    return Cost(a_row * rows + apart, a_row * distinct + apart, 20.0)


def joint_iteration(chains: int, rows: int, columns: int, slots: int) -> Cost:
    """Of two moves of chains on a model and its coefficients."""
    products = 2e-10 * columns * (rows + 15 * min(rows, columns))
    arrays = chains * (5e-8 * rows + products + 3e-7 * columns + 3e-8 * slots**2)
    return Cost(arrays / 2, 3e-3 + arrays, 25.0)


def shares_products(models: int, slots: int, columns: int) -> bool:
    """Whether one product over all pairs of columns is quicker than each model's own.

    Forming the pairs costs as much as using them for about 64 models.
    """
    return (1 + 64 / models) * columns**2 <= 6.75 * slots * (slots + 10)
