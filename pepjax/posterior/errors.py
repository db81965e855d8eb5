"""Monte-Carlo standard errors of what is averaged over the chains' kept draws."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from pepjax.execution.runtime import computing
from pepjax.posterior import batches
from pepjax.problem.problem import Problem
from pepjax.search.base import Chains
from pepjax.search.mc3.errors import batch_numbers, variance_of_sum
from pepjax.search.models import distinct_draws
from pepjax.within.base import by_column


def size_errors(chains: Chains, sizes: int) -> Float[np.ndarray, " sizes"]:
    """Of the probability of each size."""
    shares = _shares(chains, chains.sizes().ravel(), sizes).toarray()
    return np.sqrt(variance_of_sum(shares - shares.sum(1)[:, None] * shares.sum(0)))


@computing()
def mean_gaps(
    problem: Problem, chains: Chains, kept: Bool[np.ndarray, " p"]
) -> Float[np.ndarray, "batches d"]:
    """Each batch's share of the error in the mean of θ, for a `problem` of the kept terms."""
    bits, which = distinct_draws(chains)
    shares, weight = _shares(chains, which, len(bits)), np.bincount(which, chains.weight.ravel())
    counts = np.flatnonzero(weight > 0)
    masks, weight = chains.unpack(bits[counts], kept), weight[counts] / weight.sum()
    sums = np.zeros((shares.shape[0], problem.always + 1 + problem.statistics.p))
    for places, columns, found in batches.moments(problem, masks, weight):
        sums += shares[:, counts[places]] @ by_column(columns, found.mean, problem.statistics.p)
    return sums - shares.sum(1)[:, None] * sums.sum(0)


def standard_error(gaps: Float[np.ndarray, "batches values"]) -> Float[np.ndarray, " values"]:
    """From independent batches' shares of the error."""
    scale = np.maximum(abs(gaps).max(0), np.finfo(float).tiny)  # a square might overflow
    return scale * np.sqrt(variance_of_sum(gaps / scale))


def _shares(chains: Chains, kinds: np.ndarray, count: int) -> Any:
    """The share of all the weight that each batch has on each kind of draw."""
    from scipy.sparse import csc_array

    batch = batch_numbers(*chains.weight.shape).ravel()
    share = chains.weight.ravel() / chains.weight.sum()
    return csc_array((share, (batch, kinds)), (batch.max() + 1, count))
