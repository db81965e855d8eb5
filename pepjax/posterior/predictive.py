"""The posterior predictive density of new observations: a mixture of Student t laws."""

import numpy as np
from jaxtyping import Float
from scipy.special import betaln

from pepjax.execution.backend import logsumexp
from pepjax.execution.batches import blocks
from pepjax.execution.runtime import computing
from pepjax.posterior import batches
from pepjax.posterior.models import Weighted
from pepjax.problem.problem import Problem

_COMPONENTS = 4096
_MOST_NUMBERS = 2**19
_GOLDEN = (5**0.5 - 1) / 2


@computing()
def log_predictive(
    problem: Problem,
    models: Weighted,
    X: Float[np.ndarray, "rows columns"],
    y: Float[np.ndarray, " rows"],
    weights: Float[np.ndarray, " rows"],
) -> Float[np.ndarray, " rows"]:
    """Each row's log density, for noise of variance σ²/weight.

    A light model may be the one that explains an odd row, so every model has its exact weight and
    at least one component. σ² is integrated exactly, which keeps the tails right.
    """
    statistics, (masks, weight) = problem.statistics, models
    counts = np.ceil(weight * _COMPONENTS).astype(int)
    owner = np.repeat(np.arange(weight.size), counts)
    rank = np.arange(owner.size) - (counts.cumsum() - counts)[owner]
    uniform = (rank + (0.5 + owner * _GOLDEN) % 1) / counts[owner]
    log_share, scale = np.log(weight[owner] / counts[owner]), float(statistics.reference.scale)
    rows = np.pad(statistics.units.rows(X[:, problem.order]), ((0, 0), (0, 1))).T
    total, random = np.full(len(X), -np.inf), np.random.default_rng([problem.seed, 3])
    for which, columns, law in batches.components(problem, masks[:, owner], uniform, random):
        places = batches.places_in_theta(columns, statistics.reference.dimension)
        constant = (log_share[which] - betaln(law.shape, 0.5))[:, None]
        for block in blocks(len(X), _MOST_NUMBERS // law.mean.size):
            taken = rows[:, block][places]
            gap = y[block] / scale - (law.mean[:, None] @ taken)[:, 0]
            leverage = ((law.root.mT @ taken) ** 2).sum(1)
            width = np.sqrt(2 * law.scale[:, None] * (1 / weights[block] + leverage))
            tail = (2 * law.shape[:, None] + 1) * np.log(np.hypot(1, gap / width))
            total[block] = np.logaddexp(total[block], logsumexp(constant - np.log(width) - tail))
    return total - np.log(scale)
