"""The kernel of MC³: a block of iterations of several chains."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

from pepjax.execution.backend import Array, fori_loop, set_at, xp
from pepjax.execution.pytrees import Module, tree_map
from pepjax.search.mc3.moves import Informed, ModelSampler
from pepjax.search.mc3.target import Target
from pepjax.search.neighbours import Diagnostics, Masks


class Setup(Module):
    """What all chains share."""

    target: Target
    sampler: ModelSampler
    tracked: Int[Array, " tracked"] | None
    """The terms that have control variates; None for all."""


class Trace(NamedTuple):
    """Each draw of each chain, as in `Info`."""

    bits: UInt8[Array, "draws chains bytes"]
    """The masks, as `numpy.packbits` leaves them."""
    weight: Float[Array, "draws chains"]
    log_bf: Float[Array, "draws chains"]
    rss: Float[Array, "draws chains"]
    log_weight: Float[Array, "draws chains"]
    log_density: Float[Array, "draws chains"]
    fitted: UInt8[Array, "draws chains bytes"] | None = None
    """As in `Scores`, and packed. Only the `Runner` sees it."""

    def masks(self, index: Any, p: int) -> Bool[np.ndarray, "chains p"]:
        return np.unpackbits(np.asarray(self.bits)[index], -1, p).view(bool)


_NUMBERS = Trace._fields[1:-1]


class Block(NamedTuple):
    """What a block leaves behind."""

    mask: Bool[Array, "chains p"]
    """Where the chains go next."""
    inclusion: Float[Array, "chains p"]
    """Σ weight × inclusion."""
    control: Float[Array, "chains 3 tracked"]
    """Σ weight × inclusion², and the sums of the chances of coming in and of going out."""
    health: Diagnostics | None
    trace: Trace


def run_block(setup: Setup, own: tuple[Masks, Any, Int[Array, ""] | int]) -> Block:
    """Run the chains from fresh states at these models, for some iterations of this noise."""
    mask, noise, iterations = own
    neighbours = setup.target.neighbours
    length = len(noise[0] if isinstance(noise, tuple) else noise)
    has_fits = neighbours.tells_fits and isinstance(setup.sampler, Informed)
    tracked = slice(None) if setup.tracked is None else setup.tracked

    def iterate(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, terms, inclusion, control, health, bits, numbers = carry
        state, terms, info = setup.sampler.step(
            setup.target, neighbours.flip(state, terms), tree_map(lambda each: each[index], noise)
        )
        weighted = info.weight[:, None] * info.inclusion
        is_in = info.mask[:, tracked]
        chance = info.chance[:, tracked]
        going = is_in * chance
        added = weighted[:, tracked] * info.inclusion[:, tracked], chance - going, going
        latest = xp.asarray([getattr(info, name) for name in _NUMBERS])
        fitted = info.health.fitted if has_fits else None

        def record(packed: Array, marks: Array) -> Array:
            return set_at(packed, index, xp.packbits(marks, -1))

        return (
            state,
            terms,
            inclusion + weighted,
            tuple(map(xp.add, control, added)),
            health.worst(info.health),
            tree_map(record, bits, (info.mask, fitted)),
            set_at(numbers, index, latest),
        )

    chains, p = mask.shape
    no_bits = xp.zeros((length, chains, -(-p // 8)), np.uint8)
    start = (
        neighbours.init(mask),
        xp.full(chains, -1, np.int32),
        xp.zeros((chains, p)),
        (xp.zeros(mask[:, tracked].shape),) * 3,
        Diagnostics(xp.zeros((chains, p)), xp.zeros((chains, p), np.uint8)),
        (no_bits, no_bits.copy() if has_fits else None),
        xp.zeros((length, len(_NUMBERS), chains)),
    )
    end: tuple[Any, ...] = fori_loop(0, iterations, iterate, start)
    state, terms, inclusion, control, health, (bits, fitted), numbers = end
    mask = neighbours.masks(state) ^ (xp.arange(p) == terms[:, None])
    trace = Trace._make([bits, *numbers.swapaxes(0, 1), fitted])
    return Block(mask, inclusion, xp.stack(control, 1), health, trace)
