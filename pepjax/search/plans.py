"""Two ways to cut a model space into chunks of one shape."""

import abc
import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pepjax.numerics.arrays import all_masks, namespace
from pepjax.numerics.forward import forward_selection
from pepjax.numerics.statistics import Statistics
from pepjax.numerics.tree import project_subsets
from pepjax.priors.scorer import Scorer
from pepjax.search.fitting import Fitted, fit_models, read
from pepjax.search.space import ModelSpace

LOG_ZERO = -1e300
"""Stands in for the log of a weight of 0, where −inf would breed NaN."""

CHUNK_SECONDS = 0.1
"""No compiled call should take much longer, so that Ctrl-C is prompt."""

Chunk = Int[Array, ""] | int
_Marginals = tuple[Float[Array, "p p"], Float[Array, " sizes"]]

_GRID_TERMS = 7


class Plan(eqx.Module):
    """Chunks 0 to `chunks` − 1, of `width` models each, cover the space once."""

    space: ModelSpace
    width: int = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def chunks(self) -> int: ...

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
    def add_up(self, chunk: Chunk, weight: Float[Array, "*width"]) -> _Marginals:
        """Sums of the models' weights, by pair of terms and by size."""

    def best_first(self, statistics: Statistics) -> "Plan":
        """The same plan, with the best models gathered in the first few chunks if it can."""
        return self

    def _by_size(self, size: Array, weight: Array) -> Float[Array, " sizes"]:
        return jnp.zeros(self.space.largest + 1).at[size].add(weight, mode="drop")


class TreePlan(Plan):
    """All 2^p subsets, at O(1) each. A chunk fixes the later terms.

    Its models form a grid, whose columns decide the first few terms and whose rows the rest.
    The prior and all sums then follow from the grid's margins and two thin matrix products.
    """

    order: Int[Array, " p"]
    """The terms, from the first that a chunk's models decide to the last that a chunk fixes."""
    first: Int[Array, ""]
    """The bits of the terms that chunk 0 fixes."""
    gram: bool = eqx.field(static=True)

    @classmethod
    def sized(cls, space: ModelSpace, seconds: float, gram: bool) -> "TreePlan":
        """The plan whose chunks suit the device, for models that cost `seconds` each."""
        # A CPU core wants a chunk that stays in its cache; an accelerator wants a wide one.
        depth = (
            min(16 if space.p > 22 else 15, space.p)
            if jax.default_backend() == "cpu"
            else min(22, space.p)
        )
        if seconds > 1e-7:  # dear models: cut even a small space, to keep the cores busy
            depth = min(depth, max(space.p - 2, 10), int(math.log2(CHUNK_SECONDS / seconds)))
        return cls(space, 2 ** max(depth, 0), np.arange(space.p), np.array(0), gram)

    def best_first(self, statistics: Statistics) -> "TreePlan":
        ranking, useful = forward_selection(statistics)
        first = (2**self.space.p - 2 ** (self.space.p - useful)) // self.width
        return dataclasses.replace(self, order=ranking[::-1].copy(), first=np.array(first))

    @property
    def chunks(self) -> int:
        return 2**self.space.p // self.width

    def masks(self, rank: Int[Array, " models"]) -> Bool[Array, "p models"]:
        return ((rank ^ self.first * self.width) >> self.order.argsort()[:, None]) & 1 == 1

    def fit(self, scorer: Scorer, chunk: Chunk) -> Fitted:
        fixed = self._fixed(chunk)
        return read(scorer, project_subsets(scorer.factors, self.order, fixed, self.gram))

    def log_prior(self, chunk: Chunk) -> Float[Array, "rows columns"]:
        early, late, of_size, sizes = self._grid(chunk)
        cuts = np.cumsum([early.shape[1], late.shape[1]])
        log_in, log_out = (
            jnp.split(x[self.order], cuts) for x in (self.space.log_in, self.space.log_out)
        )
        by_column, by_row, by_chunk = (
            jnp.where(*part).sum(-1)
            for part in zip((early, late, self._fixed(chunk)), log_in, log_out, strict=True)
        )
        by_row = by_chunk + by_row[:, None] + self.space.log_size_prior(sizes)
        return jnp.maximum(by_row, LOG_ZERO) @ of_size.T + by_column

    def add_up(self, chunk: Chunk, weight: Float[Array, "rows columns"]) -> _Marginals:
        early, late, of_size, sizes = self._grid(chunk)
        # A term that is always in stands for all those that the chunk fixes.
        early, late = early.astype(float), np.column_stack([late, np.ones(late.shape[0])])
        by_term, by_size = jnp.split(weight @ np.hstack([early, of_size]), [early.shape[1]], 1)
        mixed = late.T @ by_term
        corners = (
            jnp.tensordot(margin, terms[:, :, None] * terms[:, None], 1)
            for margin, terms in ((weight.sum(0), early), (by_size.sum(1), late))
        )
        moments = jnp.block([[next(corners), mixed.T], [mixed, next(corners)]])
        depth, place = moments.shape[0] - 1, jnp.argsort(self.order)
        is_in = jnp.concatenate([np.ones(depth, bool), self._fixed(chunk)])[place]
        place = jnp.minimum(place, depth)
        pairwise = jnp.where(is_in & is_in[:, None], moments[place[:, None], place], 0.0)
        return pairwise, self._by_size(sizes, by_size)

    def _fixed(self, chunk: Chunk) -> Bool[Array, " p-depth"]:
        bits = jnp.asarray(chunk) ^ self.first
        return (bits >> np.arange(self.chunks.bit_length() - 1)) & 1 == 1

    def _grid(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray, np.ndarray, Array]:
        """The columns' terms, the rows' terms, the columns' sizes one-hot, and the sizes by row."""
        depth = self.width.bit_length() - 1
        early = all_masks(min(depth, _GRID_TERMS))
        late, counts = all_masks(depth - early.shape[1]), np.arange(early.shape[1] + 1)
        sizes = self._fixed(chunk).sum() + (late.sum(1)[:, None] + counts)
        return early, late, np.eye(counts.size)[early.sum(1)], sizes


class ListPlan(Plan):
    """Only the models that `max_size` allows, each fitted on its own.

    They are ranked by their masks, read as binary numbers.
    """

    @classmethod
    def sized(cls, space: ModelSpace, seconds: float) -> "ListPlan":
        """The plan whose chunks suit models that cost `seconds` each."""
        depth = min(int(math.log2(CHUNK_SECONDS / seconds)), 12, (space.count - 1).bit_length())
        return cls(space, 2 ** max(depth, 0))

    @property
    def chunks(self) -> int:
        return -(-self.space.count // self.width)

    def masks(self, rank: Int[Array, " models"]) -> Bool[Array, "p models"]:
        return (self._columns(rank) == np.arange(self.space.p)[:, None, None]).any(1)

    def fit(self, scorer: Scorer, chunk: Chunk) -> Fitted:
        return fit_models(scorer, self.masks(self._ranks(chunk)), self.space.largest)

    def log_prior(self, chunk: Chunk) -> Float[Array, " width"]:
        rank = self._ranks(chunk)
        return jnp.where(
            rank < self.space.count, self.space.log_prior(self.masks(rank).T), -jnp.inf
        )

    def add_up(self, chunk: Chunk, weight: Float[Array, " width"]) -> _Marginals:
        p, columns = self.space.p, self._columns(self._ranks(chunk))
        pairwise = jnp.zeros((p, p)).at[columns[:, None], columns].add(weight, mode="drop")
        return pairwise, self._by_size((columns < p).sum(0), weight)

    def _ranks(self, chunk: Chunk) -> Int[Array, " width"]:
        return chunk * self.width + jnp.arange(self.width)

    def _columns(self, rank: Int[Array, " models"]) -> Int[Array, "largest models"]:
        """Each model's columns, padded with p."""
        xp, p = namespace(rank), self.space.p
        # counts[k][j] is the number of subsets of at most k of the first j terms.
        counts = [np.ones(p + 1, np.int64)]
        for _ in range(self.space.largest):
            counts.append(np.append(1, 1 + np.cumsum(counts[-1][:-1])))
        rank, columns = rank % self.space.count, []
        for row in map(xp.asarray, counts[:0:-1]):
            last = xp.searchsorted(row, rank, side="right") - 1
            columns.append(xp.where(rank > 0, last, p))
            rank = xp.where(rank > 0, rank - row[last], 0)
        return xp.asarray(columns, dtype=int).reshape(-1, rank.size)
