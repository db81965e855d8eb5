"""Forward selection: a quick ranking of the terms, to start a search from."""

import numpy as np
from jaxtyping import Int

from pepjax.numerics.statistics import Statistics

PATIENCE = 20
"""How far past the best BIC to go on ranking."""

_COLLINEAR = 1e-12
"""A unit column whose squared residual is less has none but rounding."""


def forward_selection(statistics: Statistics) -> tuple[Int[np.ndarray, " p"], int]:
    """The terms in the order that lowers the RSS fastest, and how many of them BIC would keep.

    Past `PATIENCE`, they come in the order of what each would add to those. A step reads the
    data once, and does not copy them.
    """
    p = statistics.p
    n = statistics.reference.n
    X = np.asarray(statistics.data[:, :p])
    residual = np.array(statistics.data[:, p])
    squares = np.einsum("rc,rc->c", X, X)
    products = residual @ X
    ranking = list[int]()
    criterion = [0.0]
    basis = np.zeros((0, len(X)))
    promise = np.zeros(p)
    for size in range(1, min(p, int(n) // 2) + 1):
        gain = products**2 / np.maximum(squares, _COLLINEAR)
        gain[ranking] = -1
        promise = gain if size - 1 == np.argmin(criterion) else promise
        term = int(gain.argmax())
        column = X[:, term] - basis @ X[:, term] @ basis
        column -= basis @ column @ basis  # twice is enough to keep the basis orthogonal
        if column @ column < _COLLINEAR or size > np.argmin(criterion) + PATIENCE:
            break
        ranking.append(term)
        basis = np.vstack([basis, column / np.linalg.norm(column)])
        along = basis[-1] @ X
        slope = basis[-1] @ residual
        squares = squares - along**2
        products = products - slope * along
        residual -= slope * basis[-1]
        # BIC, with the penalty of the risk inflation criterion, 2·log p, where that is more.
        criterion.append(n * np.log(max(residual @ residual, 1e-30)) + size * np.log(max(n, p * p)))
    rest = np.setdiff1d(np.arange(p), ranking)
    rest = rest[np.argsort(-promise[rest], kind="stable")]
    return np.concatenate([ranking, rest]).astype(int), int(np.argmin(criterion))
