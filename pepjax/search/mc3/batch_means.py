"""Monte-Carlo standard errors of weighted means over the chains' draws, by batch means."""

import numpy as np
from jaxtyping import Float, Int

LEAST_BATCHES = 32
"""Errors come from the spread of this many batches or more: whole chains, if there are enough."""


def batch_numbers(draws: int, chains: int) -> Int[np.ndarray, "draws chains"]:
    """Each draw's batch: its chain, or a stretch of it."""
    pieces = min(-(-LEAST_BATCHES // chains), draws)
    return (np.arange(draws) * pieces // draws)[:, None] * chains + np.arange(chains)


def batch_mean(
    values: np.ndarray, weight: Float[np.ndarray, "draws chains"]
) -> tuple[float, float]:
    """Σ weight·value / Σ weight, and its standard error by the delta method."""
    mean = (weight * values).sum() / weight.sum()
    gaps = np.bincount(batch_numbers(*weight.shape).ravel(), (weight * (values - mean)).ravel())
    return float(mean), float(np.sqrt(variance_of_sum(gaps / weight.sum())))


def variance_of_sum(gaps: Float[np.ndarray, "batches *shape"]) -> Float[np.ndarray, "*shape"]:
    """Of independent batches' shares of an error, which add up to 0."""
    return (gaps**2).sum(0) * len(gaps) / max(len(gaps) - 1, 1)


def standard_error(gaps: Float[np.ndarray, "batches values"]) -> Float[np.ndarray, " values"]:
    """The root of `variance_of_sum`, for values whose squares might overflow."""
    scale = np.maximum(abs(gaps).max(0), np.finfo(float).tiny)
    return scale * np.sqrt(variance_of_sum(gaps / scale))
