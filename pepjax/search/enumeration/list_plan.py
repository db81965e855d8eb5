"""Only the models that `max_size` allows, each fitted on its own."""

import math

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution.backend import Array, add_at, xp
from pepjax.execution.device import Device
from pepjax.integration.scorer import Scorer
from pepjax.numerics.slopes import SlopeSums, SlopeWeights, add_listed_slopes
from pepjax.search.enumeration.plan import MOST_CHUNK_WORK, Chunk, Plan, WeightSums
from pepjax.search.fitting import Fitted, fit_models
from pepjax.search.space import ModelSpace

_DEEPEST = 12
"""A CPU's chunk has at most 2¹² models, which is enough to hide the cost of a call."""


class ListPlan(Plan):
    """The models are ranked by their masks, read as binary numbers."""

    @classmethod
    def sized(cls, space: ModelSpace, work_each: float, device: Device) -> "ListPlan":
        """The plan whose chunks suit models of this work."""
        depth = max(min(int(math.log2(MOST_CHUNK_WORK / work_each)), _DEEPEST), 0)
        width = min(device.widen(2**depth), 2 ** (space.subsets - 1).bit_length())
        return cls(space, width, -(-space.subsets // width))

    def masks(self, rank: Int[Array, " models"]) -> Bool[Array, "p models"]:
        return (self._terms(rank) == np.arange(self.space.p)[:, None, None]).any(1)

    def fit(self, scorer: Scorer, chunk: Chunk) -> Fitted:
        return fit_models(scorer, self._columns(chunk), self.space.slots)

    def add_slopes(self, data: Array, chunk: Chunk, weights: SlopeWeights) -> SlopeSums:
        return add_listed_slopes(self._columns(chunk), self.space.slots, data, weights)

    def log_prior(self, chunk: Chunk) -> Float[Array, " width"]:
        rank = self._ranks(chunk)
        log_prior = self.space.log_prior(self.masks(rank).T)
        return xp.where(rank < self.space.subsets, log_prior, -xp.inf)

    def add_up(self, chunk: Chunk, weight: Float[Array, " width"]) -> WeightSums:
        p = self.space.p
        terms = self._terms(self._ranks(chunk))
        pairwise = add_at((p, p), (terms[:, None], terms), weight)
        return WeightSums(pairwise, self._by_size((terms < p).sum(0), weight))

    def _ranks(self, chunk: Chunk) -> Int[Array, " width"]:
        return chunk * self.width + xp.arange(self.width)

    def _columns(self, chunk: Chunk) -> Bool[Array, "columns width"]:
        return self.space.columns(self.masks(self._ranks(chunk)))

    def _terms(self, rank: Int[Array, " models"]) -> Int[Array, "largest models"]:
        """Each model's terms, padded with p."""
        p = self.space.p
        # counts[k][j] is the number of subsets of at most k of the first j terms.
        counts = [np.ones(p + 1, np.int64)]
        for _ in range(self.space.largest):
            counts.append(np.append(1, 1 + np.cumsum(counts[-1][:-1])))
        rank = rank % self.space.subsets
        terms = []
        for row in map(xp.asarray, counts[:0:-1]):
            last = xp.searchsorted(row, rank, side="right") - 1
            terms.append(xp.where(rank > 0, last, p))
            rank = xp.where(rank > 0, rank - row[last], 0)
        return xp.asarray(terms, dtype=int).reshape(len(terms), rank.size)
