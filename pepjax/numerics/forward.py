"""Forward selection: a cheap guess at which terms matter, to start a search from."""

import numpy as np
from jaxtyping import Int

from pepjax.numerics.statistics import Statistics

_PATIENCE = 20
"""How far past the best BIC to go on ranking."""


def forward_selection(statistics: Statistics) -> tuple[Int[np.ndarray, " p"], int]:
    """The terms in the order that lowers the RSS fastest, and how many of them BIC would keep."""
    p, n = statistics.p, statistics.reference.n
    columns = np.array(statistics.data[:, : p + 1])
    ranking, criterion = list[int](), [0.0]
    for size in range(1, min(p, int(n) // 2) + 1):
        squares = (columns**2).sum(0)
        gain = (columns[:, p] @ columns[:, :p]) ** 2 / np.maximum(squares[:p], 1e-12)
        gain[ranking] = -1
        term = int(gain.argmax())
        if squares[term] < 1e-12 or size > np.argmin(criterion) + _PATIENCE:
            break
        ranking.append(term)
        columns -= np.outer(columns[:, term], columns[:, term] @ columns / squares[term])
        rss = max(columns[:, p] @ columns[:, p], 1e-30)
        criterion.append(n * np.log(rss) + size * np.log(max(n, p * p)))
    rest = np.setdiff1d(np.arange(p), ranking)
    return np.concatenate([ranking, rest]).astype(int), int(np.argmin(criterion))
