"""Running sums over the chains' draws, and the estimates and errors that follow from them.

NumPy and compiled code make the same moves, but their sums differ in the last digits. So each
result is rounded, far below its Monte-Carlo error, and a seed then gives the same bits either way.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pepjax.search.base import Chains
from pepjax.search.mc3.block import Block
from pepjax.search.mc3.control import correction, luck_weights
from pepjax.search.mc3.errors import LEAST_BATCHES, variance_of_sum
from pepjax.search.mc3.visited import Visited, Visits, Vocabulary
from pepjax.search.space import ModelSpace

LEAST_ERROR = 1e-6
"""No probability is surer than the Bayes factors are."""

_MOST_KEPT_DRAWS = 2**16
_COVARIANCE_DRAWS = 2**15


class Estimates(NamedTuple):
    """Of each term's inclusion probability."""

    mean: Float[np.ndarray, " p"]
    error: Float[np.ndarray, " p"]
    r_hat: Float[np.ndarray, " p"]
    ess: Float[np.ndarray, " p"]


class Tally:
    """Takes the chains' blocks, one after another."""

    def __init__(
        self, space: ModelSpace, chains: int, tracked: Int[np.ndarray, " tracked"]
    ) -> None:
        self.iterations = 0
        self.vocabulary = Vocabulary(space.p, tracked)
        self.visited = Visited()
        self.size = np.zeros(space.largest + 1)
        self._space, self._chains, self._tracked = space, chains, tracked
        self._pieces = -(-LEAST_BATCHES // chains)
        self._sums: list[Float[np.ndarray, "chains p+3*tracked+1"]] = []
        """Over successive stretches of the run, each of `_span` blocks."""
        self._blocks, self._span = 0, 1
        self._kept: list[tuple[np.ndarray, ...]] = []
        self._stride, self._weighed_at = 1, 0
        self._weights: list[np.ndarray] = []

    def add(self, block: Block) -> None:
        trace = block.trace
        count, weight = len(trace.weight), np.asarray(trace.weight)
        bits = self.vocabulary.pack(np.asarray(trace.bits))
        size = np.bitwise_count(bits.view(np.uint64)).sum(-1, dtype=int)
        self.size += np.bincount(size.ravel(), weight.ravel(), self.size.size)
        log_weight = np.where(self._space.by_size[size] > -np.inf, trace.log_weight, -np.inf)
        half = self._halves(self._blocks)
        draws = bits, log_weight, np.stack([weight * (half == 0), weight * half], -1)
        self.visited.add(Visits._make(each.reshape(weight.size, *each.shape[2:]) for each in draws))

        sums = np.column_stack([block.inclusion, *block.control.swapaxes(0, 1), weight.sum(0)])
        if self._blocks % self._span:
            self._sums[-1] += sums
        else:
            self._sums.append(sums)
        self._blocks += 1
        if self._blocks == max(2 * self._pieces, 8) * self._span:
            self._sums, self._span = (
                list(map(np.add, self._sums[::2], self._sums[1::2])),
                2 * self._span,
            )

        numbered = self.iterations + np.arange(count), bits, weight, log_weight
        self.iterations += count
        while self.iterations * self._chains > self._stride * max(
            _MOST_KEPT_DRAWS, 3 * self._chains
        ):
            self._stride *= 3  # odd, since an informed move always changes the parity of the size
            self._kept = list(map(self._thinned, self._kept))
        self._kept.append(self._thinned(numbered))

    def estimates(self) -> Estimates:
        """The ratio estimates, with errors by the delta method and split R-hat."""
        p, tracked, total = self._space.p, self._tracked, self._sum().sum(0)
        mean = np.clip(total[:p] / total[-1], 0.0, 1.0)

        def in_batches(pieces: int) -> np.ndarray:
            parts = np.array_split(np.arange(len(self._sums)), min(pieces, len(self._sums)))
            batches = np.concatenate([self._sum(part) for part in parts])
            batches[:, :p] -= batches[:, -1:] * mean
            return batches / total[-1]

        halves = in_batches(2)[:, :p]
        between = variance_of_sum(halves) * len(halves)
        # The half-chains' mean of p(1 − p) is the whole run's, less the variance between them.
        within = np.maximum(mean * (1 - mean) - between * (1 - 1 / len(halves)), 0.0)
        r_hat = np.sqrt(1 + between / np.maximum(within, 1e-6))

        batches = in_batches(self._pieces)
        square = variance_of_sum(batches[:, :p])
        if len(batches) >= LEAST_BATCHES and self._chains > 1:
            shift, left = correction(batches[:, tracked], self._luck(batches))
            is_used = (shift != 0) & (abs(shift) < np.minimum(mean, 1 - mean)[tracked])
            mean[tracked] += is_used * shift
            square[tracked] = np.where(is_used, left, square[tracked])
        is_free = np.isfinite(self._space.log_in - self._space.log_out)
        mean, error = rounded(mean), rounded(np.maximum(np.sqrt(square), LEAST_ERROR), 10) * is_free
        is_measured = is_free & (square > LEAST_ERROR**2)
        ess = np.divide(mean * (1 - mean), error**2, out=np.full(p, np.inf), where=is_measured)
        return Estimates(mean, error, rounded(r_hat, 16), ess)

    def chains(self, estimates: Estimates) -> Chains:
        iteration, bits, weight, log_weight = self._draws()
        terms, renormalised = self.vocabulary.terms, np.zeros(self._space.p)
        renormalised[terms] = rounded(self.visited.inclusion(terms.size))
        return Chains(
            r_hat=estimates.r_hat,
            ess=estimates.ess,
            renormalised=renormalised,
            log_visited=rounded_up(self.visited.log_total()),
            iteration=iteration,
            bits=bits[..., : -(-terms.size // 8)].copy(),
            weight=rounded(weight, 10),
            log_weight=np.round(log_weight, 3),
            terms=terms,
            inclusion=estimates.mean,
            evidence_error=float(rounded(self.visited.evidence_error(bits, weight), 10)),
        )

    def _luck(self, batches: np.ndarray) -> Float[np.ndarray, "batches tracked"]:
        """What to add to each batch's estimates, by weights from the other half of the chains."""
        if self.iterations >= 2 * self._weighed_at:  # a little more data would change them little
            self._weights, self._weighed_at = list(map(self._luck_weights, (1, 0))), self.iterations
        _, coming, going = np.split(batches[:, self._space.p : -1], 3, 1)
        even, odd = ((coming - going) @ weights for weights in self._weights)
        return np.where(np.resize(self._halves(0), len(batches))[:, None], odd, even)

    def _luck_weights(self, half: int) -> Float[np.ndarray, "tracked tracked"]:
        (_, bits, weight, _), count, p = self._draws(), self._tracked.size, self._space.p
        some = slice(None, None, weight.size // _COVARIANCE_DRAWS | 1), slice(half, None, 2)
        sums = self._sum()[half::2].sum(0)
        masks = np.unpackbits(bits[some], axis=-1, count=count).reshape(-1, count)
        moments = np.vstack([sums[self._tracked], sums[p:-1].reshape(3, count)])
        return luck_weights(masks, weight[some].ravel(), moments, sums[-1])

    def _sum(self, stretches: np.ndarray | None = None) -> np.ndarray:
        chosen = self._sums if stretches is None else [self._sums[each] for each in stretches]
        return functools.reduce(np.add, chosen)

    def _halves(self, block: int) -> Int[np.ndarray, " chains"]:
        """Two independent halves of the run: the even and odd chains, or blocks of a single one."""
        return (np.arange(self._chains) + block * (self._chains == 1)) % 2

    def _draws(self) -> tuple[np.ndarray, ...]:
        iteration, bits, *rest = zip(*self._kept, strict=True)
        joined = np.concatenate(iteration), Vocabulary.join(bits), *map(np.concatenate, rest)
        self._kept = [joined]
        return joined

    def _thinned(self, draws: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
        return tuple(each[draws[0] % self._stride == 0] for each in draws)


def rounded(values: Any, bits: int = 20) -> np.ndarray:
    """To so many significant bits."""
    fraction, exponent = np.frexp(values)
    return np.ldexp(np.round(fraction * 2**bits), exponent - bits)


def rounded_up(log: float) -> float:
    return float(np.ceil(log * 2**20 + 0.5) / 2**20)
