"""The inner loop of an enumeration, which folds chunks of models into running sums."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution.backend import (
    Array,
    Scalar,
    placeholder,
    stop_gradient,
    unfused,
    while_loop,
    xp,
)
from pepjax.execution.pytrees import tree_map
from pepjax.integration.scorer import TOLERANCE, Scorer, score
from pepjax.numerics.arrays import Estimate
from pepjax.search.enumeration.plan import LOG_ZERO, Chunk, Plan
from pepjax.search.fitting import Fitted
from pepjax.search.space import ModelSpace


class Sums(NamedTuple):
    """Sums of posterior weights, in units of exp(shift)."""

    shift: Float[Array, ""]
    """The log of the largest weight."""
    pairwise: Float[Array, "p p"]
    size: Float[Array, " sizes"]
    deficient: Int[Array, ""]
    """How many models would have counted, were they not rank-deficient."""

    @classmethod
    def empty(cls, space: ModelSpace) -> "Sums":
        zeros = np.zeros((space.p, space.p)), np.zeros(space.largest + 1)
        return cls(np.array(LOG_ZERO), *zeros, np.array(0))

    def merge(self, other: "Sums") -> "Sums":
        shift = xp.maximum(self.shift, other.shift)
        mine, theirs = xp.exp(self.shift - shift), xp.exp(other.shift - shift)
        return Sums(
            shift,
            mine * self.pairwise + theirs * other.pairwise,
            mine * self.size + theirs * other.size,
            self.deficient + other.deficient,
        )


class ScoredChunk(NamedTuple):
    """One chunk, scored and summed."""

    fitted: Fitted
    estimate: Estimate
    log_weight: Float[Array, " width"]
    """−inf for a model that does not count, and +inf for one whose score cannot be used."""
    sums: Sums


def score_chunk(plan: Plan, scorer: Scorer, chunk: Chunk, tolerance: float) -> ScoredChunk:
    """Fit, score and sum one chunk."""
    fitted = plan.fit(scorer, chunk)
    estimate = unfused(lambda models: score(scorer.rule, models), fitted.summary)
    return weigh(plan, chunk, fitted, estimate, tolerance)


def weigh(
    plan: Plan, chunk: Chunk, fitted: Fitted, estimate: Estimate, tolerance: float
) -> ScoredChunk:
    """Sum a chunk that has been scored."""
    log_prior = plan.log_prior(chunk)
    value, error, deficient, singular = tree_map(
        lambda leaf: leaf.reshape(log_prior.shape), (*estimate, *fitted[1:])
    )
    counts, usable, dropped = log_prior > LOG_ZERO, (error <= tolerance) & xp.isfinite(value), 0
    if deficient is not None:
        counts, usable, dropped = counts & ~deficient, usable & ~singular, counts & deficient
    log_weight = xp.where(counts, xp.where(usable, value + log_prior, xp.inf), -xp.inf)
    shift = stop_gradient(xp.maximum(log_weight.max(), LOG_ZERO))
    sums = Sums(shift, *plan.add_up(chunk, xp.exp(log_weight - shift)), xp.sum(dropped, dtype=int))
    return ScoredChunk(fitted, estimate, log_weight.ravel(), sums)


def fold_until(
    shared: tuple[Plan, Scorer], run: tuple[Sums, Chunk, Chunk, Scalar]
) -> tuple[Sums, Int[Array, ""], ScoredChunk]:
    """Fold in chunks from `start`, and halt at the first that needs a closer look, or the last.

    That is one with a log weight of `threshold` or more, as an unusable score has. Returns the sums
    before that chunk, its number, and the chunk itself.
    """
    (plan, scorer), (sums, start, stop, threshold) = shared, run
    State = tuple[Sums, Array, Sums, ScoredChunk]

    def goes_on(state: State) -> Bool[Array, ""]:
        _, chunk, last_sums, _ = state
        return (chunk < start) | ((chunk + 1 < stop) & (last_sums.shift < threshold))

    def step(state: State) -> State:
        sums, chunk, last_sums, _ = state
        scored = score_chunk(plan, scorer, chunk + 1, TOLERANCE)
        return sums.merge(last_sums), chunk + 1, scored.sums, scored

    blank = placeholder(score_chunk, plan, scorer, start, TOLERANCE)
    first: State = sums, xp.asarray(start) - 1, Sums.empty(plan.space), blank
    sums, chunk, _, last = while_loop(goes_on, step, first)
    return sums, chunk, last
