"""The kernel: a block of iterations of several chains, as a pure function of fixed shapes.

An iteration is a flip, and then in turn a swap or a refresh. Its draw is the state before the flip.

The estimator of γⱼ is γⱼ + R·Uⱼ, where Uⱼ has mean zero at stationarity, since its expectation is
the flip's expected change in γⱼ. With α the probability of accepting the flip that was picked, ᾱ a
constant, and qⱼ = P(the flip | rest) by the approximation,

    Uⱼ = (1 − 2γⱼ)·(ᾱ·qⱼ/R + [j was picked]·(α − ᾱ·qⱼ/rⱼ)).

For a normal posterior α = ᾱ = 1, and this is the Rao-Blackwellised estimator.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

from pepjax.execution.backend import Array, Scalar, is_tracing, only_if, scan, select_items, xp
from pepjax.execution.pytrees import tree_map
from pepjax.families.glm.chain.density import Whole
from pepjax.families.glm.chain.moves import ChainState, JointMoves, MoveNoise, Proposed
from pepjax.families.glm.chain.quadratic import Masks

MOVES_A_PAIR = 4
"""Two iterations hold a flip, a swap, a flip and a refresh."""

_ByDraw = Float[Array, "chains draws"]
_ByTerm = Float[Array, "chains draws p"]


class Position(NamedTuple):
    """Where each chain stands."""

    mask: Masks
    beta: Whole


class JointDraws(NamedTuple):
    bits: UInt8[Array, "chains draws bytes"]
    """The models."""
    weight: _ByDraw
    log_weight: _ByDraw
    """As `JointMoves.log_weight` has it."""
    flip_acceptance: _ByDraw
    other_acceptance: _ByDraw
    is_too_large: Bool[Array, "chains draws"]


class JointSums(NamedTuple):
    """Over the draws, as `Block` has them."""

    inclusion: Float[Array, "chains p"]
    control: Float[Array, "chains 3 p"]


class JointBlock(NamedTuple):
    end: Position
    draws: JointDraws
    sums: JointSums
    is_collinear: Masks
    """The terms that seem to be collinear with the others of each chain's last model."""


class _Changes(NamedTuple):
    mask: Bool[Array, "chains draws p"]
    flipping: _ByTerm
    """|Uⱼ|, but for its sign."""
    swapping: _ByTerm
    """The swap's expected change in γⱼ, given what it proposed."""

    def summed(self, weight: _ByDraw, counts: Bool[Array, " draws"]) -> JointSums:
        """The swaps join the flips in the control variates."""
        mask = self.mask
        weighted = weight[..., None] * mask + xp.where(mask, -self.flipping, self.flipping)
        coming = ~mask * self.flipping + xp.maximum(self.swapping, 0)
        going = mask * self.flipping + xp.maximum(-self.swapping, 0)
        inclusion, *control = (
            (1.0 * counts) @ each for each in (weighted, weighted * mask, coming, going)
        )
        return JointSums(inclusion, xp.stack(control, 1))


def run_pairs(
    shared: tuple[JointMoves, Scalar], own: tuple[Position, MoveNoise, Int[Array, ""] | int]
) -> JointBlock:
    """shared: the moves, and ᾱ.

    own: the start; noise of the shape (pairs, 4, chains); and the number of iterations. Compiled
        code may be given more noise than they need, so that one shape serves every block.
    """
    moves, usual_acceptance = shared
    start, noise, iterations = own

    def iterate(now: ChainState, other: Any, first: MoveNoise, second: MoveNoise) -> Any:
        weight = 1 / now.rate.sum(1)
        flip = moves.flip(now, first)
        flipped, acceptance = decide(now, flip, first)
        is_picked = flip.state.model.mask ^ now.model.mask
        usual = usual_acceptance * now.chance
        surprise = xp.where(is_picked, acceptance[:, None] - usual / now.rate, 0.0)

        move = other(flipped, second)
        moved, other_acceptance = decide(flipped, move, second)
        change = 1.0 * move.state.model.mask - flipped.model.mask
        draws = JointDraws(
            bits=xp.packbits(now.model.mask, -1),
            weight=weight,
            log_weight=moves.log_weight(now),
            flip_acceptance=acceptance,
            other_acceptance=other_acceptance,
            is_too_large=flip.is_too_large | move.is_too_large,
        )
        flipping = usual * weight[:, None] + surprise
        return moved, (
            draws,
            _Changes(now.model.mask, flipping, other_acceptance[:, None] * change),
        )

    def pair(given: tuple[ChainState, MoveNoise]) -> tuple[ChainState, Any]:
        state, noise = given
        each = [MoveNoise(*(field[move] for field in noise)) for move in range(MOVES_A_PAIR)]
        state, first = iterate(state, moves.swap, *each[:2])
        state, second = iterate(state, moves.refresh, *each[2:])
        return state, tree_map(lambda *both: xp.stack(both), first, second)

    def step(state: ChainState, item: tuple[MoveNoise, Array]) -> tuple[ChainState, Any]:
        noise, is_due = item
        if not is_tracing():
            return pair((state, noise))
        moved, found = only_if(is_due, pair, (state, noise))
        return tree_map(lambda new, old: xp.where(is_due, new, old), moved, state), found

    counts = np.arange(2 * len(noise.accept)) < iterations
    first = moves.state(moves.quadratic.factor(start.mask), start.beta)
    end, found = scan(step, first, (noise, counts[::2]))
    draws, changes = tree_map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]).swapaxes(0, 1), found)
    return JointBlock(
        end=Position(end.model.mask, end.point.beta),
        draws=draws,
        sums=changes.summed(draws.weight, counts),
        is_collinear=xp.isnan(end.model.log_ratio),
    )


def run_jump(
    shared: tuple[JointMoves, Scalar],
    own: tuple[Position, Masks, Float[Array, " chains"], MoveNoise],
) -> tuple[Position, Float[Array, " chains"]]:
    """own: the start, the proposed models, the log ratio of proposing them, and the noise."""
    moves, _ = shared
    start, proposed, log_ratio, noise = own
    now = moves.state(moves.quadratic.factor(start.mask), start.beta)
    move = moves.jump(now, proposed, noise)
    new, acceptance = decide(now, move._replace(log_ratio=move.log_ratio + log_ratio), noise)
    return Position(new.model.mask, new.point.beta), acceptance


def decide(
    now: ChainState, proposed: Proposed, noise: MoveNoise
) -> tuple[ChainState, Float[Array, " chains"]]:
    """The next state, and the probability with which it is the proposed one."""
    acceptance = proposed.acceptance(now)
    return select_items(noise.accept < acceptance, proposed.state, now), acceptance
