"""The compiled loop of MC³: a block of iterations of several chains."""

from typing import NamedTuple

import jax
from jaxtyping import Bool, Float, Int, UInt32

from pepjax.execution.backend import Array, fori_loop, xp
from pepjax.execution.pytrees import Module, static, tree_map
from pepjax.numerics.neighbourhood import Neighbourhood
from pepjax.numerics.projection import project_models
from pepjax.search.mc3.moves import Sampler
from pepjax.search.mc3.target import Health, Target


class Setup(Module):
    """What all chains share."""

    target: Target
    sampler: Sampler
    key: UInt32[Array, "2"]
    length: int = static()
    """The most iterations in a block."""


class Leg(NamedTuple):
    """Some chains' next block. Their noise depends on its number and theirs alone."""

    chains: Int[Array, " chains"]
    masks: Bool[Array, "chains p"]
    number: Int[Array, ""] | int
    iterations: Int[Array, ""] | int


class Trace(NamedTuple):
    """Each draw of each chain."""

    mask: Bool[Array, "*draws p"]
    inclusion: Float[Array, "*draws p"]
    """In float32."""
    weight: Float[Array, "*draws"]
    log_bf: Float[Array, "*draws"]
    rss: Float[Array, "*draws"]


class Block(NamedTuple):
    """What a block leaves behind."""

    mask: Bool[Array, "chains p"]
    """Where the chains ended."""
    sums: Float[Array, "chains 3 p"]
    """Of weight × inclusion, and of the chances of each term coming in and going out."""
    health: Health
    drift: Float[Array, " chains"]
    """The relative error in the last model's RSS, against a fit from scratch."""
    trace: Trace


def run_block(setup: Setup, leg: Leg) -> Block:
    """Run the chains from fresh states, so that rounding cannot build up over blocks."""
    target, sampler, p = setup.target, setup.sampler, setup.target.space.p
    key = jax.random.wrap_key_data(xp.asarray(setup.key), impl="threefry2x32")
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(key, leg.number), leg.chains)
    noise = jax.vmap(lambda key: sampler.noise(key, p, setup.length), 0, 1)(keys)
    move = jax.vmap(
        lambda state, term, noise: sampler.move(target, target.flip(state, term), noise)
    )
    Carry = tuple[Neighbourhood, Array, Array, Health, Trace]

    def iterate(index: Array, carry: Carry) -> Carry:
        states, terms, sums, health, trace = carry
        states, terms, draw = move(
            states,
            terms,
            tree_map(
                lambda each: jax.lax.dynamic_index_in_dim(
                    each, index, 0, False, allow_negative_indices=False
                ),
                noise,
            ),
        )
        latest = Trace(draw.mask, draw.inclusion.astype("f4"), draw.weight, draw.log_bf, draw.rss)
        added = (
            draw.weight[:, None] * draw.inclusion,
            xp.where(draw.mask, 0.0, draw.chance),
            xp.where(draw.mask, draw.chance, 0.0),
        )
        return (
            states,
            terms,
            sums + xp.stack(added, 1),
            health.worst(draw.health),
            tree_map(
                lambda whole, new: jax.lax.dynamic_update_index_in_dim(
                    whole, new, index, 0, allow_negative_indices=False
                ),
                trace,
                latest,
            ),
        )

    shape = (setup.length, leg.chains.shape[0])
    start = (
        jax.lax.map(target.init, leg.masks),
        xp.full(shape[1], -1, xp.int32),
        xp.zeros((shape[1], 3, p)),
        Health(xp.zeros(leg.masks.shape), xp.zeros(leg.masks.shape, xp.int32)),
        Trace(xp.zeros((*shape, p), bool), xp.zeros((*shape, p), "f4"), *xp.zeros((3, *shape))),
    )
    states, terms, sums, health, trace = fori_loop(0, leg.iterations, iterate, start)
    states = jax.vmap(target.flip)(states, terms)
    data, columns = target.scorer.factors[:1], target.scorer.p
    fresh = jax.lax.map(
        lambda mask: project_models(data, mask[:, None], target.solver.slots).residual[0, 0, 0, 0],
        states.mask,
    )
    drift = abs(states.rows[:, 0, columns - data.shape[-1], columns] / fresh - 1)
    return Block(target.mask(states), sums, health.overall(1), drift, trace)
