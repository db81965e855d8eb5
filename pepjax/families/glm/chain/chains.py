"""The joint chains, as a run of MC³ drives them.

Their moves are local in β. So they leave two kinds of posterior to the chains on the models alone:
one with distant modes within a model, as a far value gives; and one with nearly collinear columns.
"""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from pepjax.execution import work
from pepjax.execution.batches import pieces
from pepjax.execution.pytrees import tree_map
from pepjax.families.glm.chain.density import JointDensity
from pepjax.families.glm.chain.kernel import (
    MOVES_A_PAIR,
    JointBlock,
    Position,
)
from pepjax.families.glm.chain.moves import JointMoves, MoveNoise
from pepjax.families.glm.chain.quadratic import Quadratic
from pepjax.families.glm.chain.ranking import ranking
from pepjax.families.glm.chain.reach import is_out_of_reach
from pepjax.families.glm.chain.runner import JointRunner
from pepjax.families.glm.chain.tuning import Tuning
from pepjax.families.glm.mixing import SLOTS_ALIKE
from pepjax.families.glm.newton import maximise
from pepjax.families.glm.observations import Observations
from pepjax.families.glm.strata import GAIN
from pepjax.numerics.overlap import Overlap
from pepjax.numerics.statistics import RANK_TOLERANCE
from pepjax.search.base import Task
from pepjax.search.mc3.block import Block, Trace
from pepjax.search.mc3.chains import JumpStep, MarkovChains, Ranking, Unsuited
from pepjax.search.mc3.jumps import Jumps
from pepjax.search.mc3.tally import Tally
from pepjax.search.mc3.target import Target

if TYPE_CHECKING:
    from pepjax.families.glm.laplace import LaplaceRule

_BLOCK = 64
_TUNING_BLOCK = 16
"""Iterations. The sweeps start afresh after each block, so that rounding cannot build up."""
_SPARE_SLOTS = 3
"""Beyond the largest model and one more term. A block seldom needs more, and is then redone."""
_MODES_AT_ONCE = 8
"""Models of like sizes, which share Newton's steps and waste few slots."""
_RANK_CHECKS = 3
"""Of each term that seems collinear, in as many models."""

_Masks = Bool[np.ndarray, "chains p"]


class JointChains(MarkovChains):
    """Each chain keeps its coefficients between calls.

    One that is put at another model takes those of a chain that stands there, or else its mode.
    That happens only before the burn-in.
    """

    is_exact = True
    least_work = 1.0 * work.SECOND
    least_pilot = 3 * _TUNING_BLOCK

    def __init__(
        self,
        task: Task,
        rule: "LaplaceRule",
        target: Target,
        chains: int,
        random: np.random.Generator,
    ) -> None:
        super().__init__(target, chains, _BLOCK, random)
        self._task = task
        self._rule = rule
        self._space = target.space
        self._position = Position(
            np.zeros((0, task.space.p), bool), np.zeros((0, len(rule.data.Z)))
        )
        self._tuning: Tuning | None = None
        self._moves: JointMoves | None = None
        self._slots = 0
        self._runner = JointRunner(rule, chains, _BLOCK)
        self._overlap = _standardised(task.space.overlap, rule.data)
        self._rank_checks = np.zeros(task.space.p, int)

    def flipping_work(self) -> float:
        data = self._rule.data
        return work.joint_iteration(self._chains, data.y.size, len(data.Z), self._slots)

    def expect(self, iterations: float) -> None:
        self._runner.expect(iterations)

    def flip(self, masks: _Masks, iterations: int, check_drift: bool = True) -> Block:
        self._place(masks)
        length = _TUNING_BLOCK if self.is_tuning else _BLOCK
        parts = [self._run(part.size) for part in pieces(np.arange(iterations), length)]
        self.count(iterations, len(masks))
        draws = tree_map(lambda *each: np.concatenate(each, 1), *(part.draws for part in parts))
        sums = tree_map(lambda *each: sum(each), *(part.sums for part in parts))
        log_weight = np.asarray(draws.log_weight - self._rule.reference).T
        unused = np.zeros_like(log_weight)
        bits = np.ascontiguousarray(draws.bits.swapaxes(0, 1))
        return Block(
            mask=self._position.mask,
            inclusion=sums.inclusion,
            control=sums.control[..., self.tracked],
            health=None,
            trace=Trace(bits, draws.weight.T, unused, unused, log_weight, unused),
        )

    def jump(self, jumps: Jumps, trace: Trace) -> JumpStep:
        """From where the chains stand."""
        masks = np.asarray(self._position.mask)
        proposed, log_ratio, pair = jumps.propose(masks, self._random)
        proposed = np.where((self._space.log_prior(proposed) > -np.inf)[:, None], proposed, masks)
        log_ratio = np.where((proposed == masks).all(1), -np.inf, log_ratio)
        self._make_room(np.vstack([masks, proposed]))
        given = self._position, proposed, log_ratio, self._noise(len(masks))
        self._position, acceptance = self._runner.jump(self._shared(), given)
        return JumpStep(np.asarray(self._position.mask), proposed, pair, acceptance)

    def audit(self, mask: Bool[np.ndarray, " p"]) -> bool:
        """At this model, at it less its weakest term, and at the empty one."""
        space = self._space
        can_go = mask & ~space.blocked(mask[None])[0] if space.blocks_flips else mask
        (gains,) = self._approximate_gains(mask[None])
        weakest = np.arange(space.p) == np.where(can_go, gains, np.inf).argmin()
        bases = space.completed(np.stack([mask, mask & ~weakest, np.zeros_like(mask)]))
        bases = bases[space.log_prior(bases) > -np.inf]
        if is_out_of_reach(self._rule, space, bases, self._approximate_gains(bases)):
            raise Unsuited
        return False

    def ranking(self, tally: Tally, keep: int) -> Ranking:
        return ranking(self._task, self._rule, tally, keep)

    def _run(self, iterations: int) -> JointBlock:
        start = self._position
        noise = self._noise(-(-iterations // 2), MOVES_A_PAIR, len(start.mask))
        self._make_room(np.asarray(start.mask))
        block = self._runner.pairs(self._shared(), start, noise, iterations)
        while block.draws.is_too_large.any():
            self._resize(self._slots + max(self._space.widths) + _SPARE_SLOTS)
            block = self._runner.pairs(self._shared(), start, noise, iterations)
        self._position = block.end
        self._check_rank(np.asarray(block.end.mask), np.asarray(block.is_collinear))
        if self.is_tuning:
            assert self._tuning is not None
            moves = self._current()
            is_in = moves.quadratic.columns(block.end.mask)
            self._tuning = self._tuning.adapted(moves.density, block.end, is_in, block.draws, noise)
            self._slots = 0
            self._make_room(np.asarray(block.end.mask))
        return block._replace(draws=tree_map(lambda leaf: leaf[:, :iterations], block.draws))

    def _shared(self) -> tuple[JointMoves, float]:
        assert self._tuning is not None
        return self._current(), self._tuning.flip_acceptance

    def _noise(self, *shape: int) -> MoveNoise:
        rank = self._current().quadratic.sweeper.roots.shape[-1]
        first, second, accept = self._random.random((3, *shape))
        return MoveNoise(first, second, accept, self._random.standard_normal((*shape, rank)))

    def _place(self, masks: _Masks) -> None:
        old = self._position
        if np.array_equal(masks, old.mask):
            return
        rule = self._rule
        known = {mask.tobytes(): beta for mask, beta in zip(*old, strict=True)}
        new = np.unique(masks[[mask.tobytes() not in known for mask in masks]], axis=0)
        known |= {mask.tobytes(): beta for mask, beta in zip(new, self._modes(new), strict=True)}
        self._position = Position(masks, np.array([known[mask.tobytes()] for mask in masks]))
        self._make_room(masks)
        if self._tuning is None:
            is_in = np.arange(len(rule.data.Z)) < rule.data.d0
            is_in = np.tile(is_in, (len(masks), 1))
            is_in[:, rule.data.d0 : -1] = self._space.columns(masks.T).T
            self._tuning = Tuning.at(self._density(), np.asarray(self._position.beta), is_in)
        moves = self._current()
        state = moves.state(moves.quadratic.factor(masks), self._position.beta)
        if not np.isfinite(state.log_posterior).all():
            raise Unsuited

    def _modes(self, masks: _Masks) -> Float[np.ndarray, "chains columns"]:
        """The first that Newton's method meets. `audit` tells if there are others."""
        data = self._rule.data
        columns = np.asarray(self._space.columns(masks.T))
        modes = np.zeros((len(masks), len(data.Z)))
        order = np.argsort(columns.sum(0), kind="stable")
        for places in pieces(order, _MODES_AT_ONCE) if order.size else ():
            own = data.columns(columns[:, places], data.p, orthonormal=True)
            mode = maximise(data, own, GAIN, self._rule.prior.pull)
            modes[places[:, None], own.ids] = own.plain(mode.beta)
        return modes

    def _approximate_gains(self, masks: _Masks) -> Float[np.ndarray, "chains p"]:
        """Each term's log Bayes factor, as the proposals would have it at these models' modes."""
        self._make_room(masks)
        moves = self._current()
        state = moves.state(moves.quadratic.factor(masks), self._modes(masks))
        return np.asarray(moves.quadratic.log_bayes_factors(state.model, state.normal))

    def _make_room(self, masks: _Masks) -> None:
        largest = self._rule.data.d0 + int((masks @ np.array(self._space.widths)).max())
        needed = largest + max(self._space.widths)
        if min(needed, self._rule.data.d0 + self._space.slots) > self._slots:
            self._resize(needed + _SPARE_SLOTS)

    def _resize(self, slots: int) -> None:
        """In steps, so that few shapes are compiled."""
        rounded = SLOTS_ALIKE * -(-slots // SLOTS_ALIKE)
        self._slots = min(rounded, self._rule.data.d0 + self._space.slots)
        self._moves = None

    def _density(self) -> JointDensity:
        return JointDensity(self._rule.data, self._rule.prior, self._slots)

    def _current(self) -> JointMoves:
        if self._moves is None:
            tuning = self._tuning
            assert tuning is not None
            quadratic = Quadratic.build(
                self._rule.data,
                self._space.widths,
                tuning.information,
                tuning.ridge,
                tuning.beta,
                self._slots,
                self._overlap,
            )
            self._moves = JointMoves(
                self._density(), quadratic, self._space, tuning.step, tuning.stretch
            )
        return self._moves

    def _check_rank(self, masks: _Masks, is_collinear: _Masks) -> None:
        """The chains keep out of models that seem collinear, which is right only if they are."""
        terms = np.flatnonzero(is_collinear.any(0) & (self._rank_checks < _RANK_CHECKS))
        if not terms.size:
            return
        self._rank_checks[terms] += 1
        larger = masks[is_collinear[:, terms].argmax(0)]
        larger[np.arange(terms.size), terms] = True
        larger = larger[self._space.allows(larger)]
        if len(larger) and self.target.neighbours.has_rank(larger).any():
            raise Unsuited
        self.met_deficient |= bool(len(larger))


def _standardised(overlap: Overlap | None, data: Observations) -> Overlap | None:
    """On the scale of `data.Z`, whose rows have the variance 1 before `always` is projected out."""
    if overlap is None or not overlap.is_partial:
        return None
    columns = np.asarray(data.Z[:-1] * np.sqrt(data.prior_weights / data.n)).T
    reference = np.linalg.qr(columns[:, [0, *range(data.first_slope, data.d0)]])[0]
    free = columns[:, data.d0 :]
    lengths = np.linalg.norm(free - reference @ (reference.T @ free), axis=0)
    return overlap.rescaled(np.where(lengths > RANK_TOLERANCE, lengths, 1.0))
