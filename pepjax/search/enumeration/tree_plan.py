"""All subsets of the terms, at O(1) each."""

import dataclasses
import math

import numpy as np
from jaxtyping import Bool, Float, Int, UInt64

from pepjax.execution import work
from pepjax.execution.backend import Array, is_known, xp
from pepjax.execution.device import Device
from pepjax.execution.pytrees import static
from pepjax.integration.scorer import Scorer
from pepjax.numerics.arrays import all_masks
from pepjax.numerics.forward import forward_selection
from pepjax.numerics.slopes import SlopeSums, SlopeWeights, add_tree_slopes
from pepjax.numerics.statistics import Statistics
from pepjax.numerics.tree import Subsets
from pepjax.search.enumeration.plan import LOG_ZERO, MOST_CHUNK_WORK, Chunk, Plan, WeightSums
from pepjax.search.fitting import Fitted, summarised
from pepjax.search.space import ModelSpace

_WIDTH = 2**15
_LARGE_SPACE = 22
"""A CPU's chunk has `_WIDTH` models, which fit its cache. With more terms than `_LARGE_SPACE` it
has twice as many, since the work of starting each chunk then counts for more."""
_COSTLY_WORK = 10 * work.TABLE
"""Models that take more are cut into at least four chunks, unless those would be under 2¹⁰."""
_FITTED_WORK = work.ADAPTIVE
"""Those that take more still, as fits to the rows do, are cut into 32 chunks of at least 2⁹, so
that there are some to skip."""
_GRID_TERMS = 7
"""The grid has 128 columns, which suits a processor's vectors."""
_CONSTANT_TERMS = 9
"""The rows of a larger grid are computed, since constants would swell the compiled program."""
_FEW_USEFUL = 2
"""With at most this many useful terms, at most 3/4 of the chunks lack one. See `prepared`."""
_EXTRA_COLUMNS = 24
"""The tree is unrolled, so terms that would add more columns than this are fixed by the chunk."""


class TreePlan(Plan):
    """A chunk fixes the later terms, and its models choose freely among the first.

    They form a grid, whose columns decide the first few terms and whose rows the rest. The
    prior and all sums then follow from the grid's margins and two thin matrix products.

    Overlapping terms are all fixed, so that a chunk's models have the same aliased columns.
    """

    order: Int[Array, " p"]
    """The terms, from the first that a chunk's models decide to the last that a chunk fixes."""
    first: Int[Array, ""]
    """The bits of the terms that chunk 0 fixes."""
    patterns: Int[Array, " chunks"] | None
    """Under heredity, those of every chunk: no chunk is spent on fixed terms that break it."""
    widths: tuple[int, ...] = static()
    """Of the terms that a chunk's models decide."""
    gram: bool = static()

    @classmethod
    def sized(
        cls,
        space: ModelSpace,
        work_each: float,
        gram: bool,
        device: Device,
        width: int | None = None,
    ) -> "TreePlan":
        """The plan whose chunks suit the device, for models of this work.

        width: a CPU's chunk, if it is not to be the usual one.
        """
        width = width or _WIDTH * (2 if space.p > _LARGE_SPACE else 1)
        depth = min(device.widen(width).bit_length() - 1, space.p)
        if work_each > _COSTLY_WORK:  # cut even a small space, to keep the cores busy
            most = int(math.log2(device.widen(1) * MOST_CHUNK_WORK / work_each))
            cut = max(space.p - 5, 9) if work_each > _FITTED_WORK else max(space.p - 2, 10)
            depth = max(min(depth, cut, most), 0)
        widths = np.array(space.widths, int)
        needed = np.zeros(space.p) if space.needs is None else space.needs.sum(0)
        overlaps = _overlaps(space)
        order = np.lexsort((widths, needed, overlaps))
        depth = min(depth, space.p - int(overlaps.sum()))
        depth = int((np.cumsum(widths[order[:depth]] - 1) <= _EXTRA_COLUMNS).sum())
        # Wide terms go first, where the tree has few nodes.
        order[:depth] = order[:depth][np.argsort(-widths[order[:depth]], kind="stable")]
        order[depth:] = order[depth:][np.argsort(needed[order[depth:]], kind="stable")]
        chunks = 2 ** (space.p - depth)
        if space.needs is not None and chunks < 2**62:
            whole = dataclasses.replace(space, by_size=np.zeros(space.p + 1))
            chunks = whole.restricted(np.isin(np.arange(space.p), order[depth:])).count()
        free = tuple(widths[order[:depth]].tolist())
        return cls(space, 2**depth, chunks, order, np.array(0), None, free, gram)

    def prepared(self, statistics: Statistics | None) -> "TreePlan":
        """Choose which terms the chunks fix, by forward selection. No choice changes the sums.

        A chunk that lacks a strong term can be skipped whole. So the chunks fix the strongest
        terms, and chunk 0 has those that BIC finds useful.

        If `_FEW_USEFUL` or fewer are, little can be skipped. The best models are then the useful
        terms with a few of the next strongest. So the other fixed terms are the weakest, which
        gathers the best models in the first chunks, and the rest need no close look.
        """
        space = self.space
        depth = len(self.widths)
        if space.needs is not None:
            needs = space.needs[np.ix_(self.order[depth:], self.order[depth:])]
            patterns = np.zeros(1, np.int64)
            for term, needed in reversed(list(enumerate(needs @ 2 ** np.arange(len(needs))))):
                patterns = np.append(patterns, patterns[patterns & needed == needed] | 1 << term)
            return dataclasses.replace(self, patterns=patterns[::-1].copy())
        if statistics is None or self.chunks == 1:
            return self
        ranking, useful = forward_selection(statistics)
        place = np.full(space.p, statistics.p)
        np.minimum.at(place, space.owners()[ranking], np.arange(statistics.p))
        if useful <= _FEW_USEFUL:
            place = np.where(place < useful, place, 2 * statistics.p - place)
        # Terms trade places only with others of their width, so the compiled code stays the same.
        widths = np.array(space.widths)
        order = np.empty(space.p, int)
        kinds = 2 * widths + _overlaps(space)
        order[np.argsort(kinds[self.order], kind="stable")] = np.lexsort((-place, kinds))
        first = (place[order[depth:]] < useful) @ 2 ** np.arange(space.p - depth)
        return dataclasses.replace(self, order=order, first=np.array(first))

    def size_pattern(self) -> Int[np.ndarray, " run"]:
        widths = np.array(self.widths[:_GRID_TERMS], int)
        return all_masks(widths.size) @ widths

    def masks(self, rank: Int[Array, " models"]) -> Bool[Array, "p models"]:
        chunk, leaf = divmod(rank, self.width)
        depth = len(self.widths)
        place = self.order.argsort()[:, None]
        bits = xp.where(place < depth, leaf >> place, self._bits(chunk) >> xp.abs(place - depth))
        return bits & 1 == 1

    def names(self, chunk: Chunk, keys: UInt64[Array, " p"]) -> UInt64[Array, " width"]:
        early, late, _, _ = self._grid(chunk)
        own = xp.split(xp.asarray(keys)[self.order], np.cumsum([early.shape[1], late.shape[1]]))
        decided: list[Array] = [early, late, self.fixed_terms(chunk)]
        by_column, by_row, by_chunk = ((a * b).sum(-1) for a, b in zip(decided, own, strict=True))
        return (by_row[:, None] + by_column + by_chunk).ravel()

    def fixed_terms(self, chunk: Int[Array, "*chunks"] | int) -> Bool[Array, "p-depth *chunks"]:
        """Which of the terms that a chunk fixes are in."""
        bits = self._bits(xp.asarray(chunk))
        places = np.arange(self.space.p - len(self.widths)).reshape(-1, *[1] * bits.ndim)
        return (bits >> places) & 1 == 1

    def fit(self, scorer: Scorer, chunk: Chunk) -> Fitted:
        return summarised(scorer, self._subsets(chunk).project(scorer.factors))

    def add_slopes(self, data: Array, chunk: Chunk, weights: SlopeWeights) -> SlopeSums:
        return add_tree_slopes(self._subsets(chunk), data, weights)

    def log_prior(self, chunk: Chunk) -> Float[Array, "rows columns"]:
        early, late, of_size, sizes = self._grid(chunk)
        cuts = np.cumsum([early.shape[1], late.shape[1]])
        log_in, log_out = (
            xp.split(xp.asarray(x)[self.order], cuts)
            for x in (self.space.log_in, self.space.log_out)
        )
        decided: list[Array] = [early, late, self.fixed_terms(chunk)]
        by_column, by_row, by_chunk = (
            xp.where(*part).sum(-1) for part in zip(decided, log_in, log_out, strict=True)
        )
        by_row = by_chunk + by_row[:, None] + self.space.log_size_prior(sizes)
        log_prior = xp.maximum(by_row, LOG_ZERO) @ of_size.T + by_column
        if self.space.overlap is not None:
            is_repeat = self.space.overlap.repeats(self._smallest(chunk))
            log_prior = xp.where(is_repeat, -xp.inf, log_prior)
        if self.space.needs is None:
            return log_prior
        return xp.where(self._orphans(*decided) > 0, -xp.inf, log_prior)

    def add_up(self, chunk: Chunk, weight: Float[Array, "rows columns"]) -> WeightSums:
        early, late, of_size, sizes = self._grid(chunk)
        # A term that is always in stands for all those that the chunk fixes.
        early = early.astype(float)
        own = np if is_known(late) else xp
        late = own.column_stack([late, own.ones(len(late))])
        by_term, by_size = xp.split(weight @ np.hstack([early, of_size]), [early.shape[1]], 1)
        mixed = late.T @ by_term

        def corner(margin: Array, terms: Array) -> Array:
            return terms.T @ (margin[:, None] * terms)

        corners = corner(weight.sum(0), early), corner(by_size.sum(1), late)
        moments = xp.block([[corners[0], mixed.T], [mixed, corners[1]]])
        depth = moments.shape[0] - 1
        place = xp.argsort(self.order)
        is_in = xp.concatenate([np.ones(depth, bool), self.fixed_terms(chunk)])[place]
        place = xp.minimum(place, depth)
        pairwise = xp.where(is_in & is_in[:, None], moments[place[:, None], place], 0.0)
        return WeightSums(pairwise, self._by_size(sizes, by_size))

    def _bits(self, chunk: Array) -> Array:
        if self.patterns is None:
            return chunk ^ self.first
        return xp.asarray(self.patterns)[chunk]

    def _smallest(self, chunk: Chunk) -> Bool[Array, " p"]:
        """The model of the terms that the chunk fixes."""
        return self.masks(xp.reshape(chunk * self.width, 1))[:, 0]

    def _subsets(self, chunk: Chunk) -> Subsets:
        columns = self.order
        fixed = self.fixed_terms(chunk)
        if sum(self.space.widths) > self.space.p:
            place = xp.argsort(self.order)[self.space.owners()]
            columns = xp.argsort(place)
            fixed = fixed[place[columns[sum(self.widths) :]] - len(self.widths)]
        if self.space.overlap is not None:
            fixed = self.space.columns(self._smallest(chunk))[columns[sum(self.widths) :]]
        return Subsets(columns, fixed, self.widths, self.gram)

    def _orphans(self, early: Array, late: Array, fixed: Array) -> Float[Array, "rows columns"]:
        """How often each model holds a term without one that it needs."""
        assert self.space.needs is not None
        needs = xp.asarray(self.space.needs, float)[self.order[:, None], self.order]
        cut = early.shape[1]
        early = early.astype(float)
        late = xp.hstack([late, xp.broadcast_to(fixed, (len(late), len(fixed)))]).astype(float)
        by_row = ((late @ needs[cut:, cut:]) * (1 - late)).sum(1, keepdims=True)
        by_column = ((early @ needs[:cut, :cut]) * (1 - early)).sum(1)
        across = (
            late @ needs[cut:, :cut] @ (1 - early).T + (1 - late) @ needs[:cut, cut:].T @ early.T
        )
        return by_row + by_column + across

    def _grid(self, chunk: Chunk) -> tuple[np.ndarray, Array, np.ndarray, Array]:
        """The columns' terms, the rows' terms, the columns' sizes one-hot, and the sizes by row."""
        depth = len(self.widths)
        early = all_masks(min(depth, _GRID_TERMS))
        rest = np.arange(depth - early.shape[1])
        counts = np.arange(early.shape[1] + 1)
        rows = (np if rest.size <= _CONSTANT_TERMS else xp).arange(2**rest.size)
        late = (rows[:, None] >> rest) & 1 == 1
        sizes = self.fixed_terms(chunk).sum() + (late.sum(1)[:, None] + counts)
        return early, late, np.eye(counts.size)[early.sum(1)], sizes


def _overlaps(space: ModelSpace) -> Bool[np.ndarray, " p"]:
    return np.isin(np.arange(space.p), () if space.overlap is None else space.overlap.terms)
