"""Two ways to cut a model space into chunks of one shape."""

import abc
import dataclasses
import functools
import math

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pepjax.numerics.arrays import Estimate
from pepjax.numerics.statistics import Statistics
from pepjax.numerics.tree import gram_is_accurate
from pepjax.priors.scorer import Scorer
from pepjax.search.chunks import (
    Fitted,
    Folded,
    fit_models,
    fit_subsets,
    fold_models,
    fold_subsets,
)
from pepjax.search.space import ModelSpace

_Index = Int[np.ndarray, " models"]
_Masks = Bool[np.ndarray, "p models"]

_CHUNK_SECONDS = 0.2
"""No chunk should take much longer, so that Ctrl-C is prompt."""


class Plan(abc.ABC):
    """Chunks 0 to `chunks` − 1, of `width` models each, cover the space once."""

    space: ModelSpace
    width: int
    chunks: int
    seconds: float
    """A rough cost of one model."""

    @property
    def total_seconds(self) -> float:
        return math.exp(min(math.log(self.chunks * self.width) + math.log(self.seconds), 700))

    def log_prior(self, chunk: int) -> Float[np.ndarray, " models"]:
        """The log prior of a chunk's models."""
        return self.space.log_prior(self.masks(chunk, np.arange(self.width)).T)

    @abc.abstractmethod
    def masks(self, chunk: int, index: _Index) -> _Masks:
        """Some of a chunk's models."""

    @abc.abstractmethod
    def fit(self, scorer: Scorer, chunk: int) -> Fitted:
        """Fit a chunk's models."""

    @abc.abstractmethod
    def fold(self, chunk: int, estimate: Estimate, deficient: Array | None) -> Folded:
        """Sum a chunk's posterior weights."""


@dataclasses.dataclass
class TreePlan(Plan):
    """All 2^p subsets at O(1) each; a chunk fixes the later terms."""

    space: ModelSpace
    seconds: float
    gram: bool

    def __post_init__(self) -> None:
        # A CPU core wants a chunk that stays in its cache; an accelerator wants a wide one.
        deepest = 16 if jax.default_backend() == "cpu" else 22
        by_time = int(math.log2(_CHUNK_SECONDS / self.seconds))
        if self.seconds > 1e-7:  # dear models: cut even a small space, to keep every core busy
            by_time = min(by_time, max(self.space.p - 2, 10))
        self.depth = max(min(self.space.p, deepest, by_time), 0)
        self.width, self.chunks = 2**self.depth, 2 ** (self.space.p - self.depth)

    def _fixed(self, chunk: int) -> Bool[np.ndarray, " p-depth"]:
        return (chunk >> np.arange(self.space.p - self.depth)) & 1 == 1

    def masks(self, chunk: int, index: _Index) -> _Masks:
        return ((chunk << self.depth) + index) >> np.arange(self.space.p)[:, None] & 1 == 1

    def fit(self, scorer: Scorer, chunk: int) -> Fitted:
        return fit_subsets(scorer.reader, scorer.factors, self._fixed(chunk), self.depth, self.gram)

    def fold(self, chunk: int, estimate: Estimate, deficient: Array | None) -> Folded:
        return fold_subsets(self.space, self._fixed(chunk), estimate, deficient)


@dataclasses.dataclass
class ListPlan(Plan):
    """Only the models that `max_size` allows, each fitted on its own."""

    space: ModelSpace
    seconds: float

    def __post_init__(self) -> None:
        self.count = self.space.count
        self.width = 2 ** min(max(int(math.log2(_CHUNK_SECONDS / self.seconds)), 0), 12)
        self.chunks = -(-self.count // self.width)

    @functools.cached_property
    def _counts(self) -> Int[np.ndarray, "sizes p+1"]:
        """Entry (k, j): the number of subsets of at most k of the first j terms."""
        rows = [np.ones(self.space.p + 1, np.int64)]
        for _ in range(self.space.largest):
            rows.append(np.append(1, 1 + np.cumsum(rows[-1][:-1])))
        return np.array(rows)

    def _columns(self, chunk: int, index: _Index) -> Int[np.ndarray, "models largest"]:
        """The models of these ranks, in the order of their masks read as binary numbers."""
        rank = (chunk * self.width + index) % self.count
        columns = np.empty((index.size, self.space.largest), np.int32)
        for slot, counts in enumerate(self._counts[:0:-1]):
            last = np.searchsorted(counts, rank, "right") - 1
            columns[:, slot] = np.where(rank > 0, last, self.space.p)
            rank = np.where(rank > 0, rank - counts[last], 0)
        return columns

    def masks(self, chunk: int, index: _Index) -> _Masks:
        masks = np.zeros((self.space.p + 1, index.size), bool)
        masks[self._columns(chunk, index), np.arange(index.size)[:, None]] = True
        return masks[:-1]

    def fit(self, scorer: Scorer, chunk: int) -> Fitted:
        masks = self.masks(chunk, np.arange(self.width))
        return fit_models(scorer.reader, scorer.factors, masks, self.space.largest)

    def fold(self, chunk: int, estimate: Estimate, deficient: Array | None) -> Folded:
        columns = self._columns(chunk, np.arange(self.width))
        return fold_models(self.space, columns, self.log_prior(chunk), estimate, deficient)

    def log_prior(self, chunk: int) -> Float[np.ndarray, " models"]:
        is_padding = chunk * self.width + np.arange(self.width) >= self.count
        return np.where(is_padding, -np.inf, super().log_prior(chunk))


def cheapest_plan(space: ModelSpace, statistics: Statistics, seconds: float) -> Plan:
    """The quicker plan, when scoring a model costs `seconds`."""
    rows = statistics.data.shape[0] * (1 if statistics.training is None else 14)
    fit_seconds = 5e-9 * space.p + 1e-9 * rows * space.largest * (space.largest + 2)
    listed = ListPlan(space, seconds + fit_seconds)
    if math.log2(listed.count) + math.log2(listed.seconds / seconds) < space.p:
        return listed
    return TreePlan(space, seconds, gram_is_accurate(statistics))
