"""Quick ways to good models that no path of single additions leads to.

When y follows a contrast of nearly collinear columns, no subset of them helps. Backward elimination
keeps them, if it starts from a model that holds them all.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution import memory
from pepjax.execution.batches import pieces
from pepjax.execution.engine import in_parallel

_RIDGE = 1e-12
"""On unit columns: enough that exactly collinear ones can be inverted."""
_THRESHOLDS = np.array([2.0, 6.0, 12.0, 24.0])
"""Of t²: from AIC's penalty, through BIC's, to that of a sparse prior on very many columns."""

_GROUP = 32
_MOST_GROUPS = 8
"""The columns in a group, and the groups that join the model which elimination starts from."""
_MOST_CORRELATED = 2048
"""Groups of correlated columns that are fitted, the tightest first."""
_MOST_CORRELATIONS = 2**25
"""With more pairs of columns, each is compared only with a stretch of those around it."""
_LEAST_STRETCH = 256
_PAIR_BYTES = 32
"""A correlation, its square and its place in a partition, in each of two threads."""


def backward_elimination(
    columns: Float[np.ndarray, "rows m+1"],
    freedom: float,
    barred: Bool[np.ndarray, "runs m"],
    largest: int,
    random: np.random.Generator,
) -> Bool[np.ndarray, "runs thresholds m"]:
    """For each run, its first model of at most `largest` columns in which every t² passes 2, 6, ...

    A run drops its barred columns, and then always the one of least t². All but the first run add
    noise to that choice, so that they differ in which of two rival sets of columns they keep.

    columns: of length 1, with the response last.
    freedom: the reference model's degrees of freedom.
    """
    runs, m = barred.shape
    gram = columns.T @ columns
    run = np.arange(len(barred))
    inverse = np.linalg.inv(gram[:m, :m] + _RIDGE * np.eye(m))
    slopes, variances = (
        np.tile(each, (runs, 1)) for each in (inverse @ gram[m, :m], inverse.diagonal())
    )
    rss = np.full(runs, max(((columns[:, m] - columns[:, :m] @ slopes[0]) ** 2).sum(), _RIDGE**2))
    noise = random.gumbel(size=(runs, m)) * (run > 0)[:, None]
    dropped_at = np.full((runs, m), m)
    least = np.zeros((runs, m))
    vectors = np.zeros((runs, m, m))
    for step in range(m):
        loss = slopes**2 / np.maximum(variances, 1.0) * ((freedom - m + step) / rss)[:, None]
        squares = np.where(dropped_at < m, np.inf, np.where(barred, -np.inf, loss))
        least[:, step] = squares.min(1) * (m - step <= largest or np.nan)
        if (least[:, : step + 1] > _THRESHOLDS[-1]).any(1).all():
            break
        column = (squares + noise).argmin(1)
        root = np.sqrt(np.maximum(variances[run, column], 1.0))
        earlier = vectors[run, :step, column][:, None] @ vectors[:, :step]
        vectors[:, step] = vector = (inverse[column] - earlier[:, 0]) / root[:, None]
        lost = slopes[run, column] / root
        slopes = slopes - lost[:, None] * vector
        variances = variances - vector**2
        rss = rss + lost**2
        dropped_at[run, column] = step
    passes = np.pad(least, ((0, 0), (0, 1)), constant_values=np.inf)[:, None] > _THRESHOLDS[:, None]
    return dropped_at[:, None] >= passes.argmax(2)[..., None]


def promising_groups(
    data: Float[np.ndarray, "rows p+1"], fitted: Int[np.ndarray, " k"], freedom: float
) -> Int[np.ndarray, "groups width"]:
    """The few sets of related columns that add most to the `fitted` ones, best first.

    With more columns than rows there is no full model to start from, and these stand in for it.
    Columns count as related if they are adjacent, or are the most correlated with one of them.
    """
    p = data.shape[1] - 1
    width = int(min(_GROUP, (freedom - fitted.size) // 4, p))
    if width < 2:
        return np.zeros((0, 1), int)
    loadings = data.T @ np.linalg.qr(data[:, fitted])[0]
    products = data[:, p] @ data - loadings @ loadings[p]
    adjacent = np.minimum(np.arange(0, p, width // 2), p - width)[:, None] + np.arange(width)
    groups = np.vstack([adjacent, _most_correlated(data[:, :p], width)])

    def gains(some: np.ndarray) -> np.ndarray:
        members = columns[some]
        gram = members @ members.mT - loadings[some] @ loadings[some].mT.copy()
        slopes = np.linalg.solve(gram + 100 * _RIDGE * np.eye(width), products[some, None])
        return (slopes[..., 0] * products[some]).sum(1)

    columns = data.T.copy()
    step = memory.how_many(memory.NUMBER * width * len(data), memory.CACHE)
    left = np.nan_to_num(np.concatenate(list(in_parallel(gains, pieces(groups, step)))))
    best = list[np.ndarray]()
    while len(best) < _MOST_GROUPS and left.max() > 0:
        best.append(groups[left.argmax()])
        left[np.isin(groups, best).mean(1) > 0.5] = 0
    return np.array(best, int).reshape(-1, width)


def _most_correlated(X: Float[np.ndarray, "rows p"], count: int) -> Int[np.ndarray, "groups count"]:
    """Each column with its closest partners; of very many, those whose partners are the closest."""
    p = X.shape[1]
    single = X.astype(np.float32)
    stretch = min(max(_MOST_CORRELATIONS // p, _LEAST_STRETCH), p)
    step = min(memory.SCRATCH // (_PAIR_BYTES * stretch) or 1, stretch // 2)

    def partners(start: int) -> tuple[np.ndarray, np.ndarray]:
        first = np.clip(start + (step - stretch) // 2, 0, p - stretch)
        squares = (single[:, start : start + step].T @ single[:, first : first + stretch]) ** 2
        index = squares.argpartition(-count)[:, -count:]
        return first + index, np.take_along_axis(squares, index, 1).sum(1)

    groups, closeness = map(
        np.concatenate, zip(*in_parallel(partners, range(0, p, step)), strict=True)
    )
    return groups[np.argsort(-closeness, kind="stable")[:_MOST_CORRELATED]]
