"""The compiled loop of MC³: a block of iterations of several chains."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pepjax.numerics.neighbourhood import Neighbourhood
from pepjax.numerics.projection import project_models
from pepjax.search.mc3.moves import Sampler
from pepjax.search.mc3.target import Health, Target


class Trace(NamedTuple):
    """Each draw of each chain."""

    mask: Bool[Array, "*draws p"]
    weight: Float[Array, "*draws"]
    log_bf: Float[Array, "*draws"]
    log_rss: Float[Array, "*draws"]


class Block(NamedTuple):
    """What a block leaves behind."""

    mask: Bool[Array, "chains p"]
    """Where the chains ended."""
    inclusion: Float[Array, "chains p"]
    """Σ weight × inclusion."""
    health: Health
    drift: Float[Array, " chains"]
    """The relative error in the last model's RSS, against a fit from scratch."""
    trace: Trace


def run_block(
    target: Target,
    sampler: Sampler,
    key: PRNGKeyArray,
    chains: Int[Array, " chains"],
    masks: Bool[Array, "chains p"],
    count: Int[Array, ""] | int,
    length: int,
) -> Block:
    """Run `count` ≤ `length` iterations from fresh states. A chain's noise follows its number."""
    p = target.space.p
    noise = jax.vmap(lambda chain: sampler.noise(jax.random.fold_in(key, chain), p, length), 0, 1)(
        chains
    )
    move = jax.vmap(lambda state, noise: sampler.move(target, state, noise))
    Carry = tuple[Neighbourhood, Array, Health, Trace]

    def iterate(index: Array, carry: Carry) -> Carry:
        states, inclusion, health, trace = carry
        states, draw = move(states, jax.tree.map(lambda each: each[index], noise))
        latest = Trace(draw.mask, draw.weight, draw.log_bf, draw.log_rss)
        return (
            states,
            inclusion + draw.weight[:, None] * draw.inclusion,
            jax.tree.map(jnp.maximum, health, draw.health),
            jax.tree.map(lambda whole, new: whole.at[index].set(new), trace, latest),
        )

    shape = (length, chains.shape[0])
    no = jnp.zeros(shape[1], bool)
    start = (
        jax.lax.map(target.solver.init, masks),
        jnp.zeros(masks.shape),
        Health(jnp.zeros(shape[1]), no, no, no, jnp.full(shape[1], -1)),
        Trace(jnp.zeros((*shape, p), bool), *jnp.zeros((3, *shape))),
    )
    states, inclusion, health, trace = jax.lax.fori_loop(0, count, iterate, start)
    data = target.scorer.factors[:1]
    fresh = project_models(data, states.mask.T, target.solver.slots).residual[0, 0, 0]
    drift = abs(states.rows[:, 0, p - data.shape[-1], p] / fresh - 1)
    return Block(states.mask, inclusion, health, drift, trace)
