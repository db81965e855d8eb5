"""The compiled loop of an enumeration, which folds chunks of models into running sums."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.numerics.arrays import Array, Estimate, Scalar, namespace, unfused
from pepjax.scoring.scorer import TOLERANCE, Scorer, score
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
        xp = namespace(self, other)
        shift = xp.maximum(self.shift, other.shift)
        mine, theirs = xp.exp(self.shift - shift), xp.exp(other.shift - shift)
        return Sums(
            shift,
            mine * self.pairwise + theirs * other.pairwise,
            mine * self.size + theirs * other.size,
            self.deficient + other.deficient,
        )


class Visit(NamedTuple):
    """One chunk, scored and summed."""

    fitted: Fitted
    estimate: Estimate
    log_weight: Float[Array, " width"]
    """−inf for a model that does not count, and +inf for one whose score cannot be used."""
    sums: Sums


def visit(plan: Plan, scorer: Scorer, chunk: Chunk, tolerance: float) -> Visit:
    """Fit, score and sum one chunk."""
    fitted = plan.fit(scorer, chunk)
    estimate = unfused(lambda models: score(scorer.rule, models), fitted.summary)
    return weigh(plan, chunk, fitted, estimate, tolerance)


def weigh(plan: Plan, chunk: Chunk, fitted: Fitted, estimate: Estimate, tolerance: float) -> Visit:
    """Sum a chunk that has been scored."""
    log_prior = plan.log_prior(chunk)
    value, error, deficient, singular = jax.tree.map(
        lambda leaf: leaf.reshape(log_prior.shape), (*estimate, *fitted[1:])
    )
    counts, usable, dropped = log_prior > LOG_ZERO, (error <= tolerance) & jnp.isfinite(value), 0
    if deficient is not None:
        counts, usable, dropped = counts & ~deficient, usable & ~singular, counts & deficient
    log_weight = jnp.where(counts, jnp.where(usable, value + log_prior, jnp.inf), -jnp.inf)
    shift = jax.lax.stop_gradient(jnp.maximum(log_weight.max(), LOG_ZERO))
    sums = Sums(
        shift, *plan.add_up(chunk, jnp.exp(log_weight - shift)), jnp.sum(dropped, dtype=int)
    )
    return Visit(fitted, estimate, log_weight.ravel(), sums)


def fold_until(
    shared: tuple[Plan, Scorer], run: tuple[Sums, Chunk, Chunk, Scalar]
) -> tuple[Sums, Int[Array, ""], Visit]:
    """Fold in chunks from `start`, and halt at the first that needs a closer look, or the last.

    That is one with a log weight of `threshold` or more, as an unusable score has. Returns the sums
    before that chunk, its number and its visit.
    """
    (plan, scorer), (sums, start, stop, threshold) = shared, run
    State = tuple[Sums, Array, Visit]

    def goes_on(state: State) -> Bool[Array, ""]:
        _, chunk, last = state
        return (chunk < start) | ((chunk + 1 < stop) & (last.sums.shift < threshold))

    def step(state: State) -> State:
        sums, chunk, last = state
        return sums.merge(last.sums), chunk + 1, visit(plan, scorer, chunk + 1, TOLERANCE)

    shapes = jax.eval_shape(visit, plan, scorer, start, TOLERANCE)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    blank = blank._replace(sums=Sums.empty(plan.space))
    first: State = sums, jnp.asarray(start) - 1, blank
    return jax.lax.while_loop(goes_on, step, first)
