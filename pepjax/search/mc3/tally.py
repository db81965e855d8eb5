"""Running sums over the chains' draws, and the estimates and errors that follow from them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pepjax.execution.pytrees import tree_map
from pepjax.numerics.arrays import all_masks
from pepjax.search.base import Chains
from pepjax.search.mc3.block import Trace
from pepjax.search.mc3.control import Dependence, correction
from pepjax.search.mc3.visited import Visited, Visits
from pepjax.search.space import ModelSpace

LEAST_BATCHES = 32
"""Errors come from the spread of this many batches or more: whole chains, if there are enough."""

_MOST_KEPT_DRAWS = 2**16


class Estimates(NamedTuple):
    """Of each term's inclusion probability."""

    mean: Float[np.ndarray, " p"]
    error: Float[np.ndarray, " p"]
    r_hat: Float[np.ndarray, " p"]
    ess: Float[np.ndarray, " p"]


class Tally:
    """Takes the chains' blocks, one after another."""

    def __init__(self, space: ModelSpace, chains: int, planned: int) -> None:
        self.iterations = 0
        self.visited = Visited(space.p)
        self.size = np.zeros(space.largest + 1)
        self._space, self._chains = space, chains
        self._sums: list[Float[np.ndarray, "chains 2*p+1"]] = []
        self._early = self._dependence = Dependence.empty(space.p)
        self._kept: list[tuple[np.ndarray, ...]] = []
        self._stride = 1
        self._make_room(planned)

    def warm_up(self, sums: np.ndarray, trace: Trace) -> None:
        """Take a block of the burn-in, which only helps to weight the control variates."""
        kept = slice(None, None, max(self._stride // 3, 1))
        self._early = self._early.merge(Dependence.of(sums, trace, kept))

    def add(self, sums: np.ndarray, trace: Trace) -> None:
        count, weight = len(trace.weight), np.asarray(trace.weight)
        bits = _pack(np.asarray(trace.mask))
        size = np.bitwise_count(bits) @ np.ones(bits.shape[-1], int)
        log_weight = np.asarray(trace.log_bf) + self._log_prior(bits, size)
        self.size += np.bincount(size.ravel(), weight.ravel(), self.size.size)
        half = (np.arange(self._chains) + len(self._sums) * (self._chains == 1)) % 2
        draws = bits, trace.log_bf, trace.rss, log_weight, weight[..., None] * np.eye(2)[half]
        self.visited.add(Visits._make(each.reshape(weight.size, *each.shape[2:]) for each in draws))
        luck = self._early.merge(self._dependence).luck(sums)
        self._sums.append(np.column_stack([sums[:, 0], luck, weight.sum(0)]))
        if len(self._sums) == 4 * LEAST_BATCHES:
            self._sums = list(np.add(self._sums[::2], self._sums[1::2]))

        kept = slice(-self.iterations % self._stride, None, self._stride)
        numbered = self.iterations + np.arange(count), bits, weight, log_weight
        self._kept.append(tuple(each[kept].copy() for each in numbered))
        self._dependence = self._dependence.merge(Dependence.of(sums, trace, kept))
        self.iterations += count
        self._make_room(self.iterations)

    def estimates(self) -> Estimates:
        """The ratio estimates, with errors by the delta method and split R-hat."""
        sums, p = np.array(self._sums), self._space.p
        total = sums.sum((0, 1))
        mean = np.clip(total[:p] / total[-1], 0.0, 1.0)

        def in_batches(pieces: int) -> tuple[np.ndarray, np.ndarray]:
            parts = np.array_split(sums, min(pieces, len(sums)))
            batches = np.concatenate([part.sum(0) for part in parts])
            inclusion, luck, weight = np.split(batches / total[-1], [p, 2 * p], 1)
            return inclusion - weight * mean, luck

        halves = in_batches(2)[0]
        between = _variance_of_sum(halves) * len(halves)
        # The half-chains' mean of p(1 − p) is the whole run's, less the variance between them.
        within = np.maximum(mean * (1 - mean) - between * (1 - 1 / len(halves)), 0.0)
        r_hat = np.sqrt(1 + between / np.maximum(within, 1e-6))

        gaps, luck = in_batches(-(-LEAST_BATCHES // self._chains))
        square = _variance_of_sum(gaps)
        if len(gaps) >= LEAST_BATCHES:
            shift, left = correction(gaps, luck)
            is_used = (shift != 0) & (abs(shift) < np.minimum(mean, 1 - mean))
            mean, square = mean + is_used * shift, np.where(is_used, left, square)
        variance = mean * (1 - mean)
        ess = np.divide(variance, square, out=np.full_like(mean, np.inf), where=square > 1e-28)
        return Estimates(mean, np.sqrt(square), r_hat, ess)

    def pairwise(self, inclusion: Float[np.ndarray, " p"]) -> Float[np.ndarray, "p p"]:
        """The kept draws' covariance about the better estimates of the margins."""
        cov = self._dependence.covariance()
        both = (cov + cov.T) / 2 + np.outer(inclusion, inclusion)
        least = np.maximum(np.add.outer(inclusion, inclusion) - 1, 0.0)
        both = np.clip(both, least, np.minimum.outer(inclusion, inclusion))
        np.fill_diagonal(both, inclusion)
        return both

    def chains(self, estimates: Estimates) -> Chains:
        renormalised = self.visited.inclusion(), self.visited.log_total()
        return Chains(estimates.r_hat, estimates.ess, *renormalised, *self._joined())

    def _log_prior(self, bits: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Of models that a chain has reached, and so respect heredity. Byte by byte is quickest."""
        space, terms = self._space, all_masks(8)[:, ::-1]
        padded = (
            np.pad(x, (0, -space.p % 8)).reshape(-1, 1, 8) for x in (space.log_in, space.log_out)
        )
        tables = np.where(terms, *padded).sum(-1)
        by_term = sum(
            table[byte] for table, byte in zip(tables, np.moveaxis(bits, -1, 0), strict=True)
        )
        return np.asarray(space.by_size)[size] + by_term

    def _joined(self) -> tuple[np.ndarray, ...]:
        return tree_map(lambda *parts: np.concatenate(parts), *self._kept)

    def _make_room(self, iterations: int) -> None:
        """Thin the kept draws enough for a run of this length."""
        while iterations * self._chains > self._stride * max(_MOST_KEPT_DRAWS, 3 * self._chains):
            self._stride *= 3  # odd, since an informed move always changes the parity of the size
            self._kept = [
                tuple(each[draws[0] % self._stride == 0] for each in draws) for draws in self._kept
            ]


def _variance_of_sum(gaps: Float[np.ndarray, "batches p"]) -> Float[np.ndarray, " p"]:
    return (gaps**2).sum(0) * len(gaps) / max(len(gaps) - 1, 1)


def _pack(masks: np.ndarray) -> np.ndarray:
    """`numpy.packbits` along the last axis, which is far quicker on one flat array."""
    padded = np.zeros((*masks.shape[:-1], 8 * -(-masks.shape[-1] // 8)), bool)
    padded[..., : masks.shape[-1]] = masks
    return np.packbits(padded).reshape(*masks.shape[:-1], -1)
