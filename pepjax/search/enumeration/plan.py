"""A way to cut a model space into chunks of one shape."""

import abc
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt64

from pepjax.execution import work
from pepjax.execution.backend import Array, add_at, xp
from pepjax.execution.pytrees import Module, static
from pepjax.integration.scorer import Scorer
from pepjax.numerics.slopes import SlopeSums, SlopeWeights
from pepjax.numerics.statistics import Statistics
from pepjax.search.fitting import Fitted
from pepjax.search.space import ModelSpace

LOG_ZERO = -1e300
"""Stands in for the log of a weight of 0, where −inf would breed NaN."""

CHUNK_SECONDS = 0.1
"""No compiled call should take much longer, so that Ctrl-C is prompt."""

MOST_CHUNK_WORK = 0.1 * work.SECOND
"""The same for one chunk. Chunks are what is skipped, so no timing may set their width."""

Chunk = Int[Array, ""] | int


class WeightSums(NamedTuple):
    """Sums of the models' weights."""

    pairwise: Float[Array, "p p"]
    size: Float[Array, " sizes"]


class Plan(Module):
    """Chunks 0 to `chunks` − 1, of `width` models each, cover the space once."""

    space: ModelSpace
    width: int = static()
    chunks: int = static()

    @abc.abstractmethod
    def masks(self, rank: Int[Array, " models"]) -> Bool[Array, "p models"]:
        """The models at these places, counted through all chunks."""

    @abc.abstractmethod
    def fit(self, scorer: Scorer, chunk: Chunk) -> Fitted:
        """Fit a chunk's models."""

    @abc.abstractmethod
    def log_prior(self, chunk: Chunk) -> Float[Array, "*width"]:
        """Their log prior, in a shape that suits the plan. At most `LOG_ZERO` for none."""

    @abc.abstractmethod
    def add_up(self, chunk: Chunk, weight: Float[Array, "*width"]) -> WeightSums:
        """Sums of the models' weights, by pair of terms and by size."""

    @abc.abstractmethod
    def add_slopes(self, data: Array, chunk: Chunk, weights: SlopeWeights) -> SlopeSums:
        """Weighted sums of the models' least-squares slopes."""

    def names(self, chunk: Chunk, keys: UInt64[Array, " p"]) -> UInt64[Array, " width"]:
        """The sum of the keys of each model's terms, which is the same in any plan."""
        return (self.masks(chunk * self.width + xp.arange(self.width)) * keys[:, None]).sum(0)

    def size_pattern(self) -> Int[np.ndarray, " run"]:
        """A chunk's models come in runs, whose sizes exceed the first one's by these."""
        return np.zeros(1, int)

    def prepared(self, statistics: Statistics | None) -> "Plan":
        """The plan ready to run. Given the data, it puts the best models first if it can."""
        return self

    def _by_size(self, size: Array, weight: Array) -> Float[Array, " sizes"]:
        return add_at((self.space.largest + 1,), (size,), weight)
