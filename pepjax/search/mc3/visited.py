"""The distinct models that the chains have visited."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

from pepjax.execution import memory
from pepjax.execution.backend import logsumexp
from pepjax.numerics.arrays import all_masks, read_bits
from pepjax.search.mc3.batch_means import batch_mean

_MOST_BYTES = memory.BUDGET // 2
"""Past this the least probable models are forgotten. Merging them takes as much again."""

_Bits = UInt8[np.ndarray, "*models bytes"]


class Vocabulary:
    """The terms that models have held so far. A model is stored as one bit for each of them."""

    def __init__(self, p: int, first: Int[np.ndarray, " terms"]) -> None:
        self.terms = first
        self._p = p

    def pack(self, bits: UInt8[np.ndarray, "draws chains bytes"]) -> _Bits:
        """From bits over all terms, and in whole words of 8 bytes."""
        if self.terms.size < self._p:
            is_seen = np.unpackbits(np.bitwise_or.reduce(bits, (0, 1)))
            self.terms = np.append(self.terms, np.setdiff1d(np.flatnonzero(is_seen), self.terms))
        if not np.array_equal(self.terms, np.arange(self._p)):
            bits = np.packbits(read_bits(bits, self.terms), -1)
        return np.pad(bits, ((0, 0), (0, 0), (0, -bits.shape[-1] % 8)))

    def unpack(self, bits: _Bits) -> Bool[np.ndarray, "models p"]:
        masks = np.zeros((self._p, len(bits)), bool)
        masks[self.terms] = np.unpackbits(bits, axis=1, count=self.terms.size).T
        return masks.T

    @staticmethod
    def join(parts: Sequence[_Bits]) -> _Bits:
        """Models that were packed at different times, as one array."""
        joined = np.zeros((sum(map(len, parts)), *parts[-1].shape[1:]), np.uint8)
        for part, end in zip(parts, np.cumsum([len(part) for part in parts]), strict=True):
            joined[end - len(part) : end, ..., : part.shape[-1]] = part
        return joined


class Visits(NamedTuple):
    """Draws, or distinct models."""

    bits: UInt8[np.ndarray, "models bytes"]
    log_weight: Float[np.ndarray, " models"]
    sampled: Float[np.ndarray, "models 2"]
    """The weight of its draws in each of two independent halves of the run."""


class Visited:
    """A set of models, which takes draws in bulk."""

    def __init__(self) -> None:
        self._parts: list[Visits] = []
        self._is_merged = False
        self._sampled = np.zeros(2)

    def add(self, draws: Visits) -> None:
        self._parts.append(draws)
        self._is_merged = False
        self._sampled += np.ones(len(draws.sampled)) @ draws.sampled
        room = _MOST_BYTES // (draws.bits.shape[1] + 48)  # with its weights, key and place
        if sum(len(part.bits) for part in self._parts) > room:
            self._parts = [self.best(room // 2)]
            self._is_merged = False

    def best(self, count: int) -> Visits:
        """The most probable, in no particular order."""
        models = self._distinct()
        index = np.argpartition(-models.log_weight, min(count, len(models.bits)) - 1)[:count]
        return Visits(*(field[np.sort(index)] for field in models))

    def most_drawn(self, count: int) -> Visits:
        models = self._distinct()
        index = np.argsort(-models.sampled.sum(1).round(6), kind="stable")[:count]
        return Visits(*(field[index] for field in models))

    def share_of_most_drawn(self, count: int) -> float:
        return float(self.most_drawn(count).sampled.sum() / self._sampled.sum())

    def only(self, models: Visits) -> "Visited":
        """Some of these models, perhaps with better weights, among all of these draws."""
        found = Visited()
        found.add(models)
        found._sampled = self._sampled
        return found

    def log_total(self) -> float:
        """log Σ prior × Bayes factor, over the set."""
        return float(logsumexp(self._distinct().log_weight))

    def inclusion(self, terms: int) -> Float[np.ndarray, " terms"]:
        """The inclusion probabilities, renormalised over the set."""
        models = self._distinct()
        weight = np.exp(models.log_weight - models.log_weight.max())
        by_byte = np.array(
            [np.bincount(column, weight, 256) for column in models.bits.T[: -(-terms // 8)]]
        )
        return np.minimum((by_byte @ all_masks(8)[:, ::-1]).ravel()[:terms] / weight.sum(), 1.0)

    def log_evidence(self) -> float:
        """The same sum over all models, by capture and recapture (George and McCulloch, 1997).

        One half of the run finds models, and the other tells what share of the posterior they
        have. Without a recapture this is `log_total`.
        """
        models = self._distinct()
        is_found = models.sampled > 0
        shift = models.log_weight.max()
        found = np.exp(models.log_weight - shift) @ is_found
        recaptured = np.einsum("mh,mh->h", models.sampled[:, ::-1], is_found)
        if not recaptured.all():
            return self.log_total()
        estimate = shift + np.log(found.sum() / (recaptured / self._sampled[::-1]).sum())
        return max(float(estimate), self.log_total())

    def evidence_standard_error(
        self, bits: _Bits, weight: Float[np.ndarray, "draws chains"]
    ) -> float:
        """The standard error of `log_evidence`, from how the chains differ in their recaptures."""
        models = self._distinct()
        draws, chains = weight.shape
        keys = _fingerprints(models.bits)
        wanted = _fingerprints(bits.reshape(weight.size, -1))
        order, rising = _sorted(wanted)
        place = np.empty(wanted.size, int)
        place[order] = np.minimum(np.searchsorted(keys, rising), keys.size - 1)
        other = np.tile(1 - np.arange(chains) % 2, draws)
        is_found = (keys[place] == wanted) & (models.sampled[place, other] > 0)
        share, standard_error = batch_mean(is_found.reshape(draws, chains), weight)
        return float(np.round(standard_error / share, 9)) if share > 0 else np.inf

    def _distinct(self) -> Visits:
        """In the order of their fingerprints."""
        if not self._is_merged:
            bits, *rest = zip(*self._parts, strict=True)
            draws = Visits(Vocabulary.join(bits), *map(np.concatenate, rest))
            order, key = _sorted(_fingerprints(draws.bits))
            is_first = np.append(True, key[1:] != key[:-1])
            first = order[is_first]
            which = is_first.cumsum() - 1
            sampled = np.column_stack(
                [np.bincount(which, half.take(order)) for half in draws.sampled.T]
            )
            models = Visits(draws.bits.take(first, 0), draws.log_weight.take(first), sampled)
            counts = models.log_weight > -np.inf
            if not counts.all():
                models = Visits._make(field[counts] for field in models)
            self._parts = [models]
            self._is_merged = True
        return self._parts[0]


def _sorted(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`argsort` and `sort`. Sorting alone is far quicker, if keys have room for their places."""
    shift = keys.size.bit_length()
    if int(keys.max()) >> (64 - shift):
        order = np.argsort(keys)
        return order, keys[order]
    both = np.sort(keys << shift | np.arange(keys.size, dtype=np.uint64))
    return (both & (2**shift - 1)).view(np.int64), both >> shift


def _fingerprints(bits: UInt8[np.ndarray, "models bytes"]) -> np.ndarray:
    """One word a model: exact for up to 64 terms, and beyond that equal by chance 2⁻⁶⁴."""
    if bits.shape[1] == 8:
        return np.ascontiguousarray(bits).view(np.uint64).ravel()
    codes = np.random.default_rng(0).integers(2**64, size=(bits.shape[1], 256), dtype=np.uint64)
    key = np.zeros(len(bits), np.uint64)
    for row, column in zip(codes, bits.T, strict=True):
        key ^= row[column]
    return key
