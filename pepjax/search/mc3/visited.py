"""The distinct models that the chains have visited."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, UInt8
from scipy.special import logsumexp

from pepjax.execution.pytrees import tree_map
from pepjax.numerics.arrays import all_masks
from pepjax.search.base import Models

_MOST_BYTES = 2**27
"""Past this the least probable models are forgotten."""


class Visits(NamedTuple):
    """Draws, or distinct models."""

    bits: UInt8[np.ndarray, "models bytes"]
    log_bf: Float[np.ndarray, " models"]
    rss: Float[np.ndarray, " models"]
    log_weight: Float[np.ndarray, " models"]
    sampled: Float[np.ndarray, "models 2"]
    """The weight of its draws in each of two independent halves of the run."""


class Visited:
    """A set of models, which takes draws in bulk."""

    def __init__(self, p: int) -> None:
        self._p = p
        self._parts: list[Visits] = []
        self._is_merged = False
        self._room = _MOST_BYTES // (p // 8 + 48)
        self._sampled = np.zeros(2)

    def add(self, draws: Visits) -> None:
        self._parts.append(draws)
        self._is_merged = False
        self._sampled += draws.sampled.sum(0)
        if sum(len(part.rss) for part in self._parts) > self._room:
            self._parts = [self._most_probable(self._room // 2)]

    def best(self, count: int) -> Models:
        models = self._most_probable(count)
        masks = np.unpackbits(models.bits, axis=1, count=self._p).view(bool)
        return Models(masks.T.copy(), models.log_bf, models.rss, models.log_weight)

    def log_total(self) -> float:
        """log Σ prior × Bayes factor, over the set."""
        return float(logsumexp(self._distinct().log_weight))

    def inclusion(self) -> Float[np.ndarray, " p"]:
        """The inclusion probabilities, renormalised over the set."""
        models = self._distinct()
        weight = np.exp(models.log_weight - models.log_weight.max())
        by_byte = np.array([np.bincount(column, weight, 256) for column in models.bits.T])
        return np.minimum((by_byte @ all_masks(8)[:, ::-1]).ravel()[: self._p] / weight.sum(), 1.0)

    def log_evidence(self) -> float:
        """The same sum over all models, by capture and recapture (George and McCulloch, 1997).

        One half of the run finds models, and the other tells what share of the posterior they
        have. Without a recapture this is `log_total`.
        """
        models = self._distinct()
        is_found, shift = models.sampled > 0, models.log_weight.max()
        found = np.exp(models.log_weight - shift) @ is_found
        recaptured = (models.sampled[:, ::-1] * is_found).sum(0)
        if not recaptured.all():
            return self.log_total()
        estimate = shift + np.log(found.sum() / (recaptured / self._sampled[::-1]).sum())
        return max(float(estimate), self.log_total())

    def _most_probable(self, count: int) -> Visits:
        models = self._distinct()
        index = np.argpartition(-models.log_weight, min(count, len(models.rss)) - 1)[:count]
        index = index[np.argsort(-models.log_weight[index], kind="stable")]
        return Visits(*(field[index] for field in models))

    def _distinct(self) -> Visits:
        if not self._is_merged:
            draws = tree_map(lambda *parts: np.concatenate(parts), *self._parts)
            key = _fingerprints(draws.bits)
            order = np.argsort(key)
            order = order[draws.log_weight[order] > -np.inf]
            starts = np.flatnonzero(np.append(True, np.diff(key[order]) != 0))
            sampled = np.add.reduceat(draws.sampled.take(order, 0), starts)
            self._parts = [Visits._make([*(f.take(order[starts], 0) for f in draws[:-1]), sampled])]
            self._is_merged = True
        return self._parts[0]


def _fingerprints(bits: UInt8[np.ndarray, "models bytes"]) -> np.ndarray:
    """One word a model: exact for up to 64 terms, and beyond that equal by chance 2⁻⁶⁴."""
    if bits.shape[1] <= 8:
        return np.pad(bits, ((0, 0), (0, 8 - bits.shape[1]))).view(np.uint64).ravel()
    codes = np.random.default_rng(0).integers(2**64, size=(bits.shape[1], 256), dtype=np.uint64)
    key = np.zeros(len(bits), np.uint64)
    for row, column in zip(codes, bits.T, strict=True):
        key ^= row[column]
    return key
