"""Running sums over the chains' draws, and the estimates and standard errors that follow.

NumPy and compiled code make the same moves, but their sums differ in the last digits. So each
result is rounded, far below its Monte-Carlo error, and a seed then gives the same bits either way.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt8

from pepjax.search.findings import Chains
from pepjax.search.mc3 import control
from pepjax.search.mc3.batch_means import LEAST_BATCHES, variance_of_sum
from pepjax.search.mc3.block import Block
from pepjax.search.mc3.visited import Visited, Visits, Vocabulary
from pepjax.search.space import ModelSpace

LEAST_STANDARD_ERROR = 1e-6
"""No probability is surer than the Bayes factors are."""

_MOST_KEPT_DRAWS = 2**16
"""Were they independent, a mean over these would err by 0.004 of its sd."""
_THINNING = 3
"""Odd, since an informed move always changes the parity of the size."""
_COVARIANCE_DRAWS = 2**15
_MOST_STRETCHES = 8
"""Of each chain, whose sums are kept apart; or twice its batches, if those are more."""
_LEAST_VARIANCE = 1e-6
"""Within chains, so that a term that never moves has an R-hat of 1."""

_ESTIMATE_BITS = 20
_DIAGNOSTIC_BITS = 16
_ERROR_BITS = 10
"""The significant bits that results are rounded to: about 6, 5 and 3 digits."""


class InclusionEstimates(NamedTuple):
    """Of each term's inclusion probability."""

    mean: Float[np.ndarray, " p"]
    standard_error: Float[np.ndarray, " p"]
    r_hat: Float[np.ndarray, " p"]
    ess: Float[np.ndarray, " p"]


class _KeptDraws(NamedTuple):
    """As in `Chains`."""

    iteration: Int[np.ndarray, " draws"]
    bits: UInt8[np.ndarray, "draws chains bytes"]
    weight: Float[np.ndarray, "draws chains"]
    log_weight: Float[np.ndarray, "draws chains"]

    def thinned(self, stride: int) -> "_KeptDraws":
        return _KeptDraws._make(field[self.iteration % stride == 0] for field in self)


_Sums = Float[np.ndarray, "chains p+3*tracked+1"]
"""Side by side: `Block.inclusion`, the three parts of `Block.control`, and the weight."""


class Tally:
    """Takes the chains' blocks, one after another."""

    def __init__(
        self, space: ModelSpace, chains: int, tracked: Int[np.ndarray, " tracked"]
    ) -> None:
        self.iterations = 0
        self.vocabulary = Vocabulary(space.p, tracked)
        self.visited = Visited()
        self.size = np.zeros(space.largest + 1)
        self.space = space
        self._chains = chains
        self._tracked = tracked
        self._batches_a_chain = math.ceil(LEAST_BATCHES / chains)

        self._blocks = 0
        self._span = 1
        self._sums: list[_Sums] = []
        """Over successive stretches of the run, each of `_span` blocks."""

        self._stride = 1
        self._kept: list[_KeptDraws] = []

        self._coefficients: list[np.ndarray] = []
        """Of the control variates: for the even chains, and for the odd."""
        self._coefficients_at = 0

    def add(self, block: Block) -> None:
        trace = block.trace
        weight = np.asarray(trace.weight)
        bits = self.vocabulary.pack(np.asarray(trace.bits))
        size = np.bitwise_count(bits.view(np.uint64)).sum(-1, dtype=int)
        self.size += np.bincount(size.ravel(), weight.ravel(), self.size.size)
        log_weight = np.where(self.space.by_size[size] > -np.inf, trace.log_weight, -np.inf)

        half = self._halves(self._blocks)
        draws = bits, log_weight, np.stack([weight * (half == 0), weight * half], -1)
        self.visited.add(Visits._make(each.reshape(weight.size, *each.shape[2:]) for each in draws))

        self._add_sums(
            np.column_stack([block.inclusion, *block.control.swapaxes(0, 1), weight.sum(0)])
        )
        iteration = self.iterations + np.arange(len(weight))
        self.iterations += len(weight)
        self._keep(_KeptDraws(iteration, bits, weight, log_weight))

    def estimates(self) -> InclusionEstimates:
        """Σ weight × inclusion / Σ weight, with errors by batch means, and split R-hat."""
        p = self.space.p
        tracked = self._tracked
        total = self._sum().sum(0)
        mean = np.clip(total[:p] / total[-1], 0.0, 1.0)

        def in_batches(each_chain: int) -> np.ndarray:
            """The sums over the total weight. Those of the inclusions are taken about the mean."""
            parts = np.array_split(np.arange(len(self._sums)), min(each_chain, len(self._sums)))
            batches = np.concatenate([self._sum(part) for part in parts])
            batches[:, :p] -= batches[:, -1:] * mean
            return batches / total[-1]

        r_hat = _split_r_hat(mean, in_batches(2)[:, :p])
        batches = in_batches(self._batches_a_chain)
        variance = variance_of_sum(batches[:, :p])
        if len(batches) >= LEAST_BATCHES and self._chains > 1:
            shift, reduced = control.adjustment(batches[:, tracked], self._controls(batches))
            is_used = (shift != 0) & (abs(shift) < np.minimum(mean, 1 - mean)[tracked])
            mean[tracked] += is_used * shift
            variance[tracked] = np.where(is_used, reduced, variance[tracked])

        is_free = np.isfinite(self.space.log_in - self.space.log_out)
        mean = rounded(mean)
        standard_error = np.maximum(np.sqrt(variance), LEAST_STANDARD_ERROR)
        standard_error = rounded(standard_error, _ERROR_BITS) * is_free
        is_measured = is_free & (variance > LEAST_STANDARD_ERROR**2)
        ess = np.divide(
            mean * (1 - mean), standard_error**2, out=np.full(p, np.inf), where=is_measured
        )
        return InclusionEstimates(mean, standard_error, rounded(r_hat, _DIAGNOSTIC_BITS), ess)

    def chains(
        self, estimates: InclusionEstimates, visited: Visited, recaptured: Visited
    ) -> Chains:
        """visited, recaptured: as in `Ranking`."""
        draws = self._draws()
        terms = self.vocabulary.terms
        renormalised = np.zeros(self.space.p)
        renormalised[terms] = rounded(visited.inclusion(terms.size))
        evidence_standard_error = recaptured.evidence_standard_error(draws.bits, draws.weight)
        return Chains(
            r_hat=estimates.r_hat,
            ess=estimates.ess,
            renormalised=renormalised,
            log_visited=rounded_up(visited.log_total()),
            iteration=draws.iteration,
            bits=draws.bits[..., : math.ceil(terms.size / 8)].copy(),
            weight=rounded(draws.weight, _ERROR_BITS),
            log_weight=np.round(draws.log_weight, 3),
            terms=terms,
            inclusion=estimates.mean,
            evidence_standard_error=float(rounded(evidence_standard_error, _ERROR_BITS)),
        )

    def _add_sums(self, sums: _Sums) -> None:
        """When the stretches become too many, they are merged in pairs."""
        if self._blocks % self._span:
            self._sums[-1] += sums
        else:
            self._sums.append(sums)
        self._blocks += 1
        if self._blocks == max(2 * self._batches_a_chain, _MOST_STRETCHES) * self._span:
            self._sums = list(map(np.add, self._sums[::2], self._sums[1::2]))
            self._span *= 2

    def _keep(self, draws: _KeptDraws) -> None:
        """When the kept draws become too many, they are thinned evenly."""
        most = max(_MOST_KEPT_DRAWS, _THINNING * self._chains)
        while self.iterations * self._chains > self._stride * most:
            self._stride *= _THINNING
            self._kept = [part.thinned(self._stride) for part in self._kept]
        self._kept.append(draws.thinned(self._stride))

    def _controls(self, batches: np.ndarray) -> Float[np.ndarray, "batches tracked"]:
        """Each batch's Σⱼ Uⱼ·θⱼₖ, with θ from the other half of the chains."""
        if self.iterations >= 2 * self._coefficients_at:  # a few more draws would change θ little
            self._coefficients = [self._coefficients_from(half) for half in (1, 0)]
            self._coefficients_at = self.iterations
        _, coming, going = np.split(batches[:, self.space.p : -1], 3, 1)
        even, odd = ((coming - going) @ theta for theta in self._coefficients)
        return np.where(np.resize(self._halves(0), len(batches))[:, None], odd, even)

    def _coefficients_from(self, half: int) -> Float[np.ndarray, "tracked tracked"]:
        draws = self._draws()
        count = self._tracked.size
        stride = draws.weight.size // _COVARIANCE_DRAWS | 1  # odd, as `_THINNING` is
        some = slice(None, None, stride), slice(half, None, 2)
        masks = np.unpackbits(draws.bits[some], axis=-1, count=count).reshape(-1, count)
        total = self._sum()[half::2].sum(0)
        square, coming, going = total[self.space.p : -1].reshape(3, count)
        sums = control.ControlSums(total[-1], total[self._tracked], square, coming + going)
        return control.coefficients(masks, draws.weight[some].ravel(), sums)

    def _sum(self, stretches: np.ndarray | None = None) -> _Sums:
        chosen = self._sums if stretches is None else [self._sums[each] for each in stretches]
        return functools.reduce(np.add, chosen)

    def _halves(self, block: int) -> Int[np.ndarray, " chains"]:
        """Two independent halves of the run: the even and odd chains, or blocks of a single one."""
        return (np.arange(self._chains) + block * (self._chains == 1)) % 2

    def _draws(self) -> _KeptDraws:
        iteration, bits, *rest = zip(*self._kept, strict=True)
        joined = np.concatenate(iteration), Vocabulary.join(bits), *map(np.concatenate, rest)
        self._kept = [_KeptDraws._make(joined)]
        return self._kept[0]


def _split_r_hat(
    mean: Float[np.ndarray, " p"], halves: Float[np.ndarray, "halves p"]
) -> Float[np.ndarray, " p"]:
    """√(1 + between/within), from the half-chains' shares of each mean's error.

    An indicator's variance is p(1 − p). Its mean over the half-chains is the whole run's, less the
    variance between them.
    """
    between = variance_of_sum(halves) * len(halves)
    within = mean * (1 - mean) - between * (1 - 1 / len(halves))
    return np.sqrt(1 + between / np.maximum(within, _LEAST_VARIANCE))


def rounded(values: Any, bits: int = _ESTIMATE_BITS) -> np.ndarray:
    """To this many significant bits."""
    fraction, exponent = np.frexp(values)
    return np.ldexp(np.round(fraction * 2**bits), exponent - bits)


def rounded_up(log: float) -> float:
    """Strictly up, so that a total is never less than a part of it that was summed apart."""
    return float(np.ceil(log * 2**_ESTIMATE_BITS + 0.5) / 2**_ESTIMATE_BITS)
