"""Monte-Carlo standard errors of what is averaged over the chains' kept draws."""

from typing import Any

import numpy as np
from jaxtyping import Float

from pepjax.search.base import Chains
from pepjax.search.mc3.batch_means import batch_numbers, variance_of_sum


def size_errors(chains: Chains, sizes: int) -> Float[np.ndarray, " sizes"]:
    """Of the probability of each size."""
    shares = batch_shares(chains, chains.sizes().ravel(), sizes).toarray()
    return np.sqrt(variance_of_sum(shares - shares.sum(1)[:, None] * shares.sum(0)))


def standard_error(gaps: Float[np.ndarray, "batches values"]) -> Float[np.ndarray, " values"]:
    """From independent batches' shares of the error."""
    scale = np.maximum(abs(gaps).max(0), np.finfo(float).tiny)  # a square might overflow
    return scale * np.sqrt(variance_of_sum(gaps / scale))


def batch_shares(chains: Chains, kinds: np.ndarray, count: int) -> Any:
    """The share of all the weight that each batch has on each kind of draw."""
    from scipy.sparse import csc_array

    batch = batch_numbers(*chains.weight.shape).ravel()
    share = chains.weight.ravel() / chains.weight.sum()
    return csc_array((share, (batch, kinds)), (batch.max() + 1, count))
