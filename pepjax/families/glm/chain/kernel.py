"""The kernel: a block of iterations of several chains, as a pure function of fixed shapes.

An iteration is a flip, and then in turn a swap or a refresh. Its draw is the state before the flip.

The estimator of γⱼ is γⱼ + R·Uⱼ, where Uⱼ has mean zero at stationarity, since its expectation is
the flip's expected change in γⱼ. With α the probability of accepting the flip that was picked, ᾱ a
constant, and qⱼ = P(the flip | rest) by the approximation,

    Uⱼ = (1 − 2γⱼ)·(ᾱ·qⱼ/R + [j was picked]·(α − ᾱ·qⱼ/rⱼ)).

For a normal posterior α = ᾱ = 1, and this is the Rao-Blackwellised estimator.
"""

from typing import Any, NamedTuple

from jaxtyping import Bool, Float

from pepjax.execution.backend import Array, Scalar, scan, select_items, xp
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
    mask: Bool[Array, "chains draws p"]
    weight: _ByDraw
    log_weight: _ByDraw
    """As `JointMoves.log_weight` has it."""
    flipping: _ByTerm
    """|Uⱼ|, but for its sign."""
    swapping: _ByTerm
    """The swap's expected change in γⱼ, given what it proposed."""
    flip_acceptance: _ByDraw
    other_acceptance: _ByDraw
    is_too_large: Bool[Array, "chains draws"]


class JointBlock(NamedTuple):
    end: Position
    draws: JointDraws
    is_collinear: Masks
    """The terms that seem to be collinear with the others of each chain's last model."""


def run_pairs(shared: tuple[JointMoves, Scalar], own: tuple[Position, MoveNoise]) -> JointBlock:
    """shared: the moves, and ᾱ. own: the start, and noise of the shape (pairs, 4, chains)."""
    moves, usual_acceptance = shared
    start, noise = own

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
        return moved, JointDraws(
            mask=now.model.mask,
            weight=weight,
            log_weight=moves.log_weight(now),
            flipping=usual * weight[:, None] + surprise,
            swapping=other_acceptance[:, None] * change,
            flip_acceptance=acceptance,
            other_acceptance=other_acceptance,
            is_too_large=flip.is_too_large | move.is_too_large,
        )

    def pair(state: ChainState, noise: MoveNoise) -> tuple[ChainState, JointDraws]:
        each = [MoveNoise(*(field[move] for field in noise)) for move in range(MOVES_A_PAIR)]
        state, first = iterate(state, moves.swap, *each[:2])
        state, second = iterate(state, moves.refresh, *each[2:])
        return state, tree_map(lambda *both: xp.stack(both), first, second)

    end, draws = scan(pair, moves.state(moves.quadratic.factor(start.mask), start.beta), noise)
    draws = tree_map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]).swapaxes(0, 1), draws)
    return JointBlock(
        Position(end.model.mask, end.point.beta), draws, xp.isnan(end.model.log_ratio)
    )


def decide(
    now: ChainState, proposed: Proposed, noise: MoveNoise
) -> tuple[ChainState, Float[Array, " chains"]]:
    """The next state, and the probability with which it is the proposed one."""
    acceptance = proposed.acceptance(now)
    return select_items(noise.accept < acceptance, proposed.state, now), acceptance
