"""The inner loop of an enumeration, which folds chunks of models into running sums."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt64

from pepjax.execution.backend import (
    Array,
    Scalar,
    placeholder,
    stop_gradient,
    traced_once,
    unfused,
    while_loop,
    xp,
)
from pepjax.execution.pytrees import Module, static, tree_map
from pepjax.integration.scorer import TOLERANCE, Scorer, score
from pepjax.numerics import counter
from pepjax.numerics.arrays import Estimate, largest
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
        mine = xp.exp(self.shift - shift)
        theirs = xp.exp(other.shift - shift)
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
    weight: Any
    """In the units of the sums; or None, where a loop need not carry it."""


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
        lambda leaf: leaf.reshape(log_prior.shape), (estimate.value, estimate.error, *fitted[1:])
    )
    counts = log_prior > LOG_ZERO
    usable = (error <= tolerance) & xp.isfinite(value)
    dropped = 0
    if deficient is not None:
        counts, usable, dropped = counts & ~deficient, usable & ~singular, counts & deficient
    log_weight = xp.where(counts, xp.where(usable, value + log_prior, xp.inf), -xp.inf)
    shift = stop_gradient(xp.maximum(largest(log_weight), LOG_ZERO))
    weight = xp.exp(log_weight - shift)
    sums = Sums(shift, *plan.add_up(chunk, weight), xp.sum(dropped, dtype=int))
    return ScoredChunk(fitted, estimate, log_weight.ravel(), sums, weight.ravel())


class Picked(NamedTuple):
    """Some of a chunk's models."""

    places: Int[Array, " models"]
    log_bf: Float[Array, " models"]
    rss: Float[Array, " models"]
    log_weight: Float[Array, " models"]
    priority: Float[Array, " models"]

    @classmethod
    def of(cls, scored: ScoredChunk, priority: Array, index: Array) -> "Picked":
        fields = scored.estimate.value, scored.fitted.summary.rss, scored.log_weight, priority
        return cls(index, *(xp.asarray(field)[index] for field in fields))


class Picker(Module):
    """Picks a chunk's models of highest priority on an accelerator, so that the rest stay there."""

    keys: UInt64[Array, " p"] | None
    """If given, a standard exponential is added to each log weight. It is a function of the model,
    and so the same however a device cuts the space."""
    least: Scalar
    """Then a model of a lower log weight has no priority."""
    count: int = static()

    def priority(self, plan: Plan, chunk: Chunk, log_weight: Array) -> Float[Array, " width"]:
        if self.keys is None:
            return log_weight
        # The empty model's name is 0 under any seed, so the place in the stream is random too.
        uniform = counter.uniform(plan.names(chunk, self.keys), self.keys[0])
        return xp.where(log_weight >= self.least, log_weight - xp.log(uniform), -xp.inf)

    def __call__(self, plan: Plan, chunk: Chunk, scored: ScoredChunk) -> Picked:
        import jax

        priority = self.priority(plan, chunk, scored.log_weight)
        _, index = jax.lax.top_k(priority, min(self.count, priority.size))
        return Picked.of(scored, priority, index.astype(int))


def fold_until(
    shared: tuple[Plan, Scorer, Picker | None],
    run: tuple[Int[Array, " most"], Chunk, Chunk, Scalar],
) -> tuple[Sums, Int[Array, ""], ScoredChunk, Picked | None]:
    """Fold in the listed chunks from `start`, up to one that needs a closer look, or the last.

    That is one with a log weight of `threshold` or more, as an unusable score has. Returns the sums
    before that chunk, its place in the list, the chunk itself, and what the picker takes of it.
    """
    plan, scorer, pick = shared
    chunks, start, stop, threshold = run
    State = tuple[Sums, Array, Sums, ScoredChunk]

    @traced_once
    def score_at(place: Array) -> ScoredChunk:
        return score_chunk(plan, scorer, chunks[place], TOLERANCE)._replace(weight=None)

    def goes_on(state: State) -> Bool[Array, ""]:
        _, place, last_sums, _ = state
        return (place < start) | ((place + 1 < stop) & (last_sums.shift < threshold))

    def step(state: State) -> State:
        sums, place, last_sums, _ = state
        scored = score_at(place + 1)
        return sums.merge(last_sums), place + 1, scored.sums, scored

    before = xp.asarray(start, int) - 1
    empty = Sums.empty(plan.space)
    first: State = empty, before, empty, placeholder(score_at, before + 1)
    sums, place, _, last = while_loop(goes_on, step, first)
    return sums, place, last, None if pick is None else pick(plan, chunks[place], last)
