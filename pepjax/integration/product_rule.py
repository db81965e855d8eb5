"""The integral in `product` as a rule: approximated for searches, and sampled for accuracy."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Bool, Float, Int, UInt64

from pepjax.execution import costs, memory, work
from pepjax.execution.backend import (
    Array,
    add_at,
    fori_loop,
    is_tracing,
    logsumexp,
    raised_at,
    scan,
    xp,
)
from pepjax.execution.batches import call_batches, map_batches, take_models
from pepjax.execution.costs import Cost
from pepjax.execution.device import current_device
from pepjax.execution.engine import Engine
from pepjax.execution.pytrees import static
from pepjax.integration.monte_carlo import MonteCarloEstimate
from pepjax.integration.product import Product, Slots
from pepjax.integration.product_sampling import draw, fixed_shift, lattice, propose
from pepjax.integration.rough import FEWEST_DRAWS, RoughRule
from pepjax.integration.scorer import Rule, Summary, exact_at_null
from pepjax.numerics import counter
from pepjax.numerics.arrays import Estimate, slots

_SHIFTS = FEWEST_DRAWS
"""A standard error comes from the spread of this number of independent shifts of the lattice."""

_TRACED_POINTS = 128
"""With `_SHIFTS`, as many draws as `settle` starts from."""

_POINT_BYTES = 16 * _SHIFTS * memory.NUMBER
"""One point of a lattice has a number for each shift and slope, at a typical 16 slopes."""

_POWERS = np.append(np.ones(_SHIFTS), 2)[:, None]
"""Of the weights in each running sum: one for each shift, and one of squares."""

_HUGE = 1e300
_FILTERS_A_PROPOSAL = 5
"""Its expectation propagation and its factorisations, against a rough score."""

_MOST_WIDENING = 8
"""Of a GPU's batch of models. Their points are what fills it, and every call then has one shape."""

_FEWER_SLOTS = 12, 32
"""A model costs the cube of its slots, and those of chains fill few of the 100 that they may."""

_TYPICAL_SLOTS = 40
"""Few of the models that a search meets are larger, however many slots they are allowed."""


class ProductRule(RoughRule):
    """Scores the models that a `MaskSummariser` kept."""

    product: Product
    slots: int = static()

    def __call__(self, models: Summary) -> Estimate:
        def approximate(columns: Slots) -> Estimate:
            value = self.product.approximate(self.product.normal(columns)).log_bf
            return Estimate(value, xp.zeros_like(value))

        return self._each(approximate, models)

    @property
    def batch(self) -> int:
        """It only bounds the masks, since `_each` cuts its own batches."""
        return 2**16

    @property
    def cost(self) -> Cost:
        return costs.FILTERED_SLOPE * min(self.slots + 1, _TYPICAL_SLOTS)

    @property
    def work(self) -> float:
        return work.FILTERED_SLOPE * min(self.slots + 1, _TYPICAL_SLOTS)

    def traced(self, effort: int) -> Rule:
        return _OnFixedLattice(self.product, self.slots, 2**effort)

    def sample(
        self, masks: np.ndarray, draws: np.ndarray, random: np.random.Generator
    ) -> MonteCarloEstimate:
        sizes = masks.sum(0)
        points = -(-draws // _SHIFTS)
        keys = counter.new_keys(random, sizes.size)
        found = np.zeros((3, sizes.size))
        found[2] = np.inf  # the reference model's value is exact
        if not sizes.any():
            return MonteCarloEstimate(*found)

        # Compiled sizes are rounded up, so that the rounds of a correction share their code.
        padded = min(8 * math.ceil(sizes.max() / 8), len(masks))
        cost = costs.SAMPLED_SLOPE * float(_SHIFTS * points @ sizes)
        cost += costs.FILTERED_SLOPE * float(_FILTERS_A_PROPOSAL * sizes.sum())
        shapes = self.product, np.empty(padded)
        engine = Engine.choose(_sample, shapes, cost, "importance sampling")

        def inputs(models: np.ndarray) -> tuple[Array, ...]:
            width = padded if engine.compiles else sizes[models].max()
            is_repeat = np.arange(models.size) >= np.unique(models).size
            columns = slots(masks[:, models].T, width)[0].T.copy()
            return columns, keys[models], np.where(is_repeat, 0, points[models])

        order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
        bytes_each = self._bytes(padded if engine.compiles else sizes.max())
        share = memory.CACHE * min(engine.device.widen(1), _MOST_WIDENING)
        batches = call_batches(
            _sample,
            self.product,
            inputs,
            order,
            engine=engine,
            bytes_each=bytes_each,
            share=share,
            most=memory.how_many(bytes_each, share),
        )
        for models, estimates in batches:
            found[:, models] = np.array(estimates)[:, : models.size]
        return MonteCarloEstimate(*found)

    def _each(self, function: Callable[[Slots], Estimate], models: Summary) -> Estimate:
        """NumPy fits each batch's shape to its models. Compiled code has a few to choose from."""
        assert models.detail is not None
        if is_tracing():
            from jax.lax import switch

            def in_slots(count: int, masks: Array) -> Estimate:
                def of_masks(masks: Array) -> Estimate:
                    return function(slots(masks.T, count)[0].T)

                return map_batches(of_masks, masks, bytes_each=self._bytes(count))

            counts = [
                *(each for each in _FEWER_SLOTS if 2 * each <= self.slots),
                max(self.slots, 1),
            ]
            needed = (models.detail.sum(0).max() > np.array(counts[:-1], int)).sum()
            ways = [functools.partial(in_slots, count) for count in counts]
            return exact_at_null(models, *switch(needed, ways, models.detail))
        found = np.zeros((2, models.size.size))
        for which, columns in self._by_size(models.detail):
            found[:, which] = function(columns)
        return exact_at_null(models, *found)

    def _by_size(self, masks: Bool[Array, "p models"]) -> Iterator[tuple[np.ndarray, Slots]]:
        """Batches from the largest models down, each with just the slots that it needs."""
        sizes = np.asarray(masks).sum(0)
        left = np.argsort(-sizes, kind="stable")
        while left.size:
            largest = sizes[left[0]]
            which, left = np.split(left, [memory.how_many(self._bytes(largest), memory.CACHE)])
            yield which, slots(masks[:, which].T, largest)[0].T.copy()

    def _bytes(self, size: int) -> int:
        """Of one model's columns, or of its covariance."""
        return memory.NUMBER * (size + 1) * max(size, len(self.product.data))


class _OnFixedLattice(ProductRule):
    """Sampling as a pure function. The error is a standard error."""

    blocks: int = static()

    def __call__(self, models: Summary) -> Estimate:
        def sample(columns: Slots) -> Estimate:
            proposal = propose(self.product, columns)
            shifts = fixed_shift(columns, self.product.data.shape[1] - 1, _SHIFTS)

            def add(total: Array, index: Array) -> tuple[Array, None]:
                log_weight = draw(self.product, proposal, lattice(shifts, index)).log_weight
                return xp.logaddexp(total, log_weight), None

            points = self.blocks * _TRACED_POINTS
            total = scan(add, xp.full(shifts.shape[1:], -np.inf), xp.arange(points))[0]
            return _over_shifts(total - np.log(points))

        return self._each(sample, models)


def _sample(
    product: Product, own: tuple[Slots, UInt64[Array, " models"], Int[Array, " models"]]
) -> tuple[Array, Array, Array]:
    """The fields of a `MonteCarloEstimate`, for models with these keys and numbers of points.

    Every point of every model's lattice is one column of work, with all its shifts.
    """
    columns, keys, points = own
    models = points.size
    proposal = propose(product, columns)
    places = np.arange((1 + 2 * len(columns)) * _SHIFTS).reshape(-1, _SHIFTS, 1)
    shifts = counter.uniform(keys, places)
    ends = points.cumsum()
    step = memory.how_many(_POINT_BYTES, memory.CACHE)
    step = current_device().widen(step) if is_tracing() else step

    def add(block: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        peak, sums = state
        first = block * step
        column = first + xp.arange(step if is_tracing() else min(step, ends[-1] - first))
        owner = xp.minimum(xp.searchsorted(ends, column, side="right"), models - 1)
        uniform = lattice(xp.take(shifts, owner, -1), column - (ends - points)[owner])
        log_weight = draw(product, take_models(proposal, owner), uniform).log_weight
        log_weight = xp.where(column < ends[-1], log_weight, -np.inf)
        new_peak = raised_at(peak, owner, log_weight.max(0))
        weight = xp.exp(log_weight - new_peak[owner])
        added = xp.vstack([weight, (weight**2).sum(0)])
        added = add_at(sums.shape, (np.arange(_SHIFTS + 1)[:, None], owner), added)
        return new_peak, sums * xp.exp(_POWERS * (peak - new_peak)) + added

    start = xp.full(models, -_HUGE), xp.zeros((_SHIFTS + 1, models))
    peak, sums = fori_loop(0, -(-ends[-1] // step), add, start)
    value, standard_error = _over_shifts(xp.log(sums[:-1] / points))
    return peak + value, standard_error, sums[:-1].sum(0) ** 2 / sums[-1]


def _over_shifts(log_means: Float[Array, "shifts models"]) -> Estimate:
    value = logsumexp(log_means) - np.log(_SHIFTS)
    return Estimate(value, xp.exp(log_means - value).std(0, ddof=1) / np.sqrt(_SHIFTS))
