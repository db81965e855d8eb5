"""Where the chains start: far apart, so that a failure to mix shows."""

import numpy as np
from jaxtyping import Bool

from pepjax.errors import InputError
from pepjax.numerics.statistics import RANK_TOLERANCE
from pepjax.search.base import Task

_MOST_RANDOM_TERMS = 20
_TRIES = 50


def starting_models(task: Task, chains: int) -> Bool[np.ndarray, "chains p"]:
    """Random models of positive prior and full rank. Each depends on its chain's number alone."""
    space = task.space
    sizes = np.flatnonzero(space.log_size_mass() > -np.inf)
    sizes = sizes[sizes <= sizes[0] + _MOST_RANDOM_TERMS]
    needs = np.eye(space.p, dtype=bool) | (False if space.needs is None else space.needs)
    forced = needs[space.log_out == -np.inf].any(0)
    is_open = ~needs[:, space.log_in == -np.inf].any(1)

    def has_rank(mask: np.ndarray) -> bool:
        columns = task.statistics.data[:, np.flatnonzero(space.columns(mask))]
        pivots = np.diag(np.linalg.qr(columns, mode="r"))
        return bool(pivots.size == columns.shape[1] and (abs(pivots) > RANK_TOLERANCE).all())

    def grow(order: np.ndarray, size: int, careful: bool) -> np.ndarray:
        mask = forced
        for term in order:
            if mask.sum() == size:
                break
            grown = mask | needs[term]
            if grown.sum() <= size and (not careful or has_rank(grown)):
                mask = grown
        return mask

    def start(chain: int) -> np.ndarray:
        random = np.random.default_rng([task.seed, 1, chain])
        for attempt in range(_TRIES):
            size = random.choice(sizes) if attempt < _TRIES // 2 else sizes[0]
            mask = grow(random.permutation(np.flatnonzero(is_open)), size, careful=attempt > 0)
            if space.log_prior(mask) > -np.inf and has_rank(mask):
                return mask
        raise InputError(
            "No model of full rank was found among those that the model prior allows. "
            "Allow smaller models, or drop collinear columns."
        )

    return np.array([start(chain) for chain in range(chains)])
