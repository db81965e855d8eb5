"""A whole enumeration as one pure function, for jit, vmap and grad."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Bool, Float

from pepjax.execution.backend import Array, scan, stop_gradient, xp
from pepjax.execution.pytrees import tree_map
from pepjax.integration.scorer import Scorer
from pepjax.numerics.arrays import largest, total
from pepjax.search.enumeration.folding import Sums, score_chunk
from pepjax.search.enumeration.plan import Plan


class Enumeration(NamedTuple):
    """The posterior over all models. Trust it only if `error` is small."""

    log_evidence: Float[Array, ""]
    inclusion: Float[Array, " p"]
    pairwise: Float[Array, "p p"]
    size: Float[Array, " sizes"]
    map_model: Bool[Array, " p"]
    map_log_bf: Float[Array, ""]
    map_rss: Float[Array, ""]
    error: Float[Array, ""]
    """The worst error estimate of any log Bayes factor; inf if one could not be computed."""


def enumerate_all(plan: Plan, scorer: Scorer) -> Enumeration:
    """Fold every chunk. A gradient recomputes each one, so its memory stays bounded too."""
    import jax

    return enumerate_weighing_errors(plan, scorer, jax.checkpoint)[0]


def enumerate_weighing_errors(
    plan: Plan,
    scorer: Scorer,
    wrap: Callable[[Any], Any] = lambda same: same,
    averaged: Callable[[Any], Array] = lambda estimate: estimate.error,
) -> tuple[Enumeration, Float[Array, ""]]:
    """The posterior, and the posterior mean of the log Bayes factors' errors.

    While even the worst is small, that mean bounds the error of the log evidence and of every
    probability. So an improbable model need not be scored as finely as a probable one.

    averaged: picks something else to average from what the rule returns.
    """

    @wrap
    def of_chunk(chunk: Array) -> tuple[Sums, tuple[Array, ...], Array, Array]:
        seen = score_chunk(plan, scorer, chunk, xp.inf)
        value = seen.estimate.value
        rss = seen.fitted.summary.rss
        places = xp.arange(plan.width, dtype=float)  # two plain maxima are far quicker than argmax
        index = largest(xp.where(seen.log_weight >= seen.sums.shift, places, 0.0)).astype(int)
        errors = xp.where(seen.log_weight > -xp.inf, seen.estimate.error, 0.0)
        worst = largest(errors)
        worst = xp.where((seen.sums.shift < xp.inf) & (worst >= 0), worst, xp.inf)
        values = xp.where(seen.log_weight > -xp.inf, averaged(seen.estimate), 0.0)
        weighed = total(seen.weight * values)
        return seen.sums, (chunk * plan.width + index, value[index], rss[index]), worst, weighed

    def step(carry: tuple, chunk: Array) -> tuple[tuple, None]:
        sums, best, error, weighed = carry
        new_sums, new_best, new_error, new_weighed = of_chunk(chunk)
        is_better = new_sums.shift > sums.shift
        best = tree_map(lambda new, old: xp.where(is_better, new, old), new_best, best)
        both = sums.merge(new_sums)
        weighed = weighed * xp.exp(sums.shift - both.shift)
        weighed += xp.exp(new_sums.shift - both.shift) * new_weighed
        return (both, best, xp.maximum(error, new_error), weighed), None

    none = xp.zeros((), int), xp.zeros(()), xp.ones(())
    start = Sums.empty(plan.space), none, xp.zeros(()), xp.zeros(())
    (sums, (rank, log_bf, rss), error, weighed), _ = scan(step, start, xp.arange(plan.chunks))
    mass = sums.size.sum()
    pairwise = sums.pairwise / mass
    found = Enumeration(
        log_evidence=sums.shift + xp.log(mass),
        inclusion=xp.diag(pairwise),
        pairwise=pairwise,
        size=sums.size / mass,
        map_model=plan.masks(rank[None])[:, 0],
        map_log_bf=log_bf,
        map_rss=rss,
        error=stop_gradient(xp.where(mass > 0, error, xp.inf)),
    )
    return found, weighed / mass
