"""A few made-up rows with given correlations. Least squares cannot tell them from the real ones."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from pepjax.data.names import listing
from pepjax.errors import InputError

_NOISE = 16 * float(np.finfo(float).eps)
"""The error of a computed correlation; and of an eigenvalue, as a share of the largest."""

_ROUNDING = 1e-4
"""Errors of this size in each entry, as from printing four decimals, are forgiven. They move an
eigenvalue of a matrix of side p by about √p times as much."""

_MOST_Z_CHANGE = 0.1
"""Mending such a matrix may move a z-score by this much, which is small beside its own noise."""

_SAME_ROWS = (
    "All the correlations must come from the same n rows, with the same signs and at least four "
    "decimals. Those of a reference panel, or of pairwise complete rows, may not."
)


def correlation_root(
    joint: Float[np.ndarray, "p+1 p+1"], n: int, names: Sequence[str]
) -> tuple[Float[np.ndarray, "rank p+1"], tuple[str, ...]]:
    """F with FᵀF = the correlations of [X, y], and a warning if that is so only nearly.

    Those of n rows are positive semi-definite, with a rank of at most n − 1. Eigenvalues that are 0
    but for rounding are dropped, since their roots would make collinear columns look distinct.
    """
    values, vectors = np.linalg.eigh(joint)
    surplus = values[-n] if n <= values.size else 0.0
    fault = max(-values[0], surplus)
    noise = _NOISE * max(values[-1], np.sqrt(values.size))
    if fault > _ROUNDING * np.sqrt(values.size):
        raise _impossible(joint, values, vectors, n, names)
    is_kept = values > max(noise, 2 * fault)
    root = (vectors[:, is_kept] * np.sqrt(values[is_kept])).T
    root /= np.linalg.norm(root, axis=0)
    original = (abs(joint) >= 1 - _NOISE).argmax(0)  # of each column that is a copy
    root = root[:, original] * np.where(joint[original, np.arange(len(joint))] < 0, -1.0, 1.0)

    change = abs(root.T @ root - joint)
    if np.sqrt(n) * change[-1].max() > _MOST_Z_CHANGE:
        raise _impossible(joint, values, vectors, n, names)
    if fault <= noise:
        return root, ()
    return root, (
        "No data have exactly these correlations, as happens when they are rounded. They were "
        f"moved by up to {change.max():.1g} to ones that some data have. Give more digits if "
        "you have them.",
    )


def rows_with_moments(root: Float[np.ndarray, "rank p+1"], n: int) -> Float[np.ndarray, "m p+1"]:
    """m = min(n, p + 2) rows which, at a weight of n/m each, have the sums of standardised data.

    Those are 0, and (n − 1)·FᵀF for the products. The rows are H·(0, F, 0)ᵀ, for the Householder
    reflection H that takes the first axis to the constant one.
    """
    m = min(n, root.shape[1] + 1)
    rows = np.pad(root, ((1, m - 1 - len(root)), (0, 0)))
    normal = np.full(m, m**-0.5)
    normal[0] -= 1
    rows -= np.outer(normal, normal @ rows) * (2 / (normal @ normal))
    return rows * np.sqrt((n - 1) * m / n)


def _impossible(
    joint: np.ndarray, values: np.ndarray, vectors: np.ndarray, n: int, names: Sequence[str]
) -> InputError:
    if n <= values.size and values[-n] > -values[0]:
        rank = (values > max(-values[0], _NOISE * values[-1])).sum()
        return InputError(
            f"No data could have given these correlations: they have rank {rank:,}, and those of "
            f"{n:,} rows have at most {n - 1:,}. Check n. " + _SAME_ROWS
        )
    loading = abs(vectors[:-1, 0])
    order = np.argsort(-loading, kind="stable")
    culprits = listing([names[j] for j in order if loading[j] > loading.max() / 3], 5)
    where = f"those of {culprits} with y conflict with those among them"
    if np.linalg.eigvalsh(joint[:-1, :-1])[0] < values[0] / 2:
        where = f"those among {culprits} conflict"
    return InputError(
        "No data could have given these correlations: their matrix is not positive semi-definite "
        f"(its least eigenvalue is {values[0]:.2g}), since {where}. " + _SAME_ROWS
    )
