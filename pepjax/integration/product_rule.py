"""The integral in `product` as a rule: approximated for searches, and sampled for accuracy."""

from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution import costs, memory, work
from pepjax.execution.backend import Array, is_tracing, logsumexp, scan, xp
from pepjax.execution.batches import blocks, map_batches, take_models
from pepjax.execution.costs import Cost
from pepjax.execution.pytrees import static
from pepjax.integration.monte_carlo import MonteCarloEstimate
from pepjax.integration.product import Product, Slots
from pepjax.integration.product_sampling import draw, fixed_shift, lattice, propose
from pepjax.integration.rough import FEWEST_DRAWS, RoughRule
from pepjax.integration.scorer import Rule, Summary, exact_at_null
from pepjax.numerics.arrays import Estimate, slots

_SHIFTS = FEWEST_DRAWS
"""A standard error comes from the spread of this number of independent shifts of the lattice."""

_TRACED_POINTS = 128
"""With `_SHIFTS`, as many draws as `settle` starts from."""

_POINT_BYTES = 16 * _SHIFTS * memory.NUMBER
"""One point of a lattice has a number for each shift and slope, at a typical 16 slopes."""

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
        found = np.zeros((3, masks.shape[1]))
        for which, columns in self._by_size(masks):
            found[:, which] = self._sample(columns, -(-draws[which] // _SHIFTS), random)
        found[:, ~masks.any(0)] = [[0.0], [0.0], [np.inf]]
        return MonteCarloEstimate(*found)

    def _sample(
        self, columns: Slots, points: Int[np.ndarray, " models"], random: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """Every point of every model's lattice is one column of work, with all its shifts."""
        proposal = propose(self.product, columns)
        owners = np.repeat(np.arange(points.size), points)
        index = np.arange(owners.size) - (points.cumsum() - points)[owners]
        shifts = random.random((1 + 2 * len(columns), _SHIFTS, points.size))
        log_sums = np.full((_SHIFTS + 1, points.size), -np.inf)  # the last is of squares
        for block in blocks(owners.size, memory.how_many(_POINT_BYTES, memory.CACHE)):
            owner = owners[block]
            uniform = lattice(shifts.take(owner, -1), index[block])
            log_weight = np.asarray(draw(self.product, take_models(proposal, owner), uniform)[2])
            met, firsts = np.unique(owner, return_index=True)
            peak = np.maximum.reduceat(log_weight.max(0), firsts)
            weight = np.exp(log_weight - peak[owner - met[0]])
            sums = np.add.reduceat(np.vstack([weight, (weight**2).sum(0)]), firsts, 1)
            new = np.log(sums) + np.vstack([*[peak] * _SHIFTS, 2 * peak])
            log_sums[:, met] = np.logaddexp(log_sums[:, met], new)
        value, standard_error = _over_shifts(log_sums[:-1] - np.log(points))
        return value, standard_error, np.exp(2 * logsumexp(log_sums[:-1]) - log_sums[-1])

    def _each(self, function: Callable[[Slots], Estimate], models: Summary) -> Estimate:
        """Compiled, all models have as many slots. NumPy fits each batch's shape to its models."""
        assert models.detail is not None
        if is_tracing():
            columns = slots(models.detail.T, max(self.slots, 1))[0].T
            bytes_each = self._bytes(self.slots)
            return exact_at_null(models, *map_batches(function, columns, bytes_each=bytes_each))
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


def _over_shifts(log_means: Float[Array, "shifts models"]) -> Estimate:
    value = logsumexp(log_means) - np.log(_SHIFTS)
    return Estimate(value, xp.exp(log_means - value).std(0, ddof=1) / np.sqrt(_SHIFTS))
