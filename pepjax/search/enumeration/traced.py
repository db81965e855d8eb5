"""A whole enumeration as one pure function, for jit, vmap and grad."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from pepjax.numerics.arrays import Array
from pepjax.scoring.scorer import Scorer
from pepjax.search.enumeration.folding import Sums, visit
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

    @jax.checkpoint
    def of_chunk(chunk: Array) -> tuple[Sums, tuple[Array, ...], Array]:
        seen = visit(plan, scorer, chunk, jnp.inf)
        value, rss = seen.estimate.value, seen.fitted.summary.rss
        places = jnp.arange(plan.width, dtype=float)  # two plain maxima are far quicker than argmax
        index = jnp.where(seen.log_weight >= seen.sums.shift, places, 0.0).max().astype(int)
        error = jnp.where(seen.log_weight > -jnp.inf, seen.estimate.error, 0.0).max()
        error = jnp.where((seen.sums.shift < jnp.inf) & (error >= 0), error, jnp.inf)
        return seen.sums, (chunk * plan.width + index, value[index], rss[index]), error

    def step(carry: tuple, chunk: Array) -> tuple[tuple, None]:
        (sums, best, error), (new_sums, new_best, new_error) = carry, of_chunk(chunk)
        is_better = new_sums.shift > sums.shift
        best = jax.tree.map(lambda new, old: jnp.where(is_better, new, old), new_best, best)
        return (sums.merge(new_sums), best, jnp.maximum(error, new_error)), None

    start = Sums.empty(plan.space), (jnp.zeros((), int), jnp.zeros(()), jnp.ones(())), jnp.zeros(())
    (sums, (rank, log_bf, rss), error), _ = jax.lax.scan(step, start, jnp.arange(plan.chunks))
    total = sums.size.sum()
    pairwise = sums.pairwise / total
    return Enumeration(
        log_evidence=sums.shift + jnp.log(total),
        inclusion=jnp.diag(pairwise),
        pairwise=pairwise,
        size=sums.size / total,
        map_model=plan.masks(rank[None])[:, 0],
        map_log_bf=log_bf,
        map_rss=rss,
        error=jax.lax.stop_gradient(jnp.where(total > 0, error, jnp.inf)),
    )
