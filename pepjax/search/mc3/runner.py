"""Advancing all chains by a block, with the cheapest arithmetic that proves accurate."""

import dataclasses

import numpy as np

from pepjax.errors import AccuracyError
from pepjax.execution.backend import Array
from pepjax.execution.dispatch import call
from pepjax.execution.engine import Engine
from pepjax.execution.pytrees import tree_map
from pepjax.numerics.neighbourhood import GramSolver, QRSolver, Solver, SweepSolver
from pepjax.numerics.statistics import RANK_TOLERANCE
from pepjax.search.base import SingularTraining, Task
from pepjax.search.mc3.block import Block, Leg, Setup, Trace, run_block
from pepjax.search.mc3.moves import Sampler
from pepjax.search.mc3.starts import starting_models
from pepjax.search.mc3.target import Fault, Target

_TOLERANCE = 1e-4
"""In a log Bayes factor that steers a chain. It is far below any sampling error."""

_MOST_SWEPT = 96
"""With more columns, refitting a small model is quicker than sweeping the whole matrix."""

_GRAM_FLOOR = 1e-12


def move_seconds(task: Task, sampler: Sampler) -> float:
    """Roughly what one iteration of one chain costs, on two cores."""
    statistics = task.statistics
    factors = 7 if statistics.training is not None else 1 + len(statistics.training_designs())
    scores, flips = sampler.cost(task.space.p)
    flip = 3e-7 + 4e-10 * statistics.p * min(statistics.p, _MOST_SWEPT) * max(task.space.widths)
    return scores * task.cost.compiled + flips * flip * factors


class Runner:
    """The chains' positions. A block that was not accurate is done again, more carefully."""

    def __init__(self, task: Task, sampler: Sampler, chains: int, length: int) -> None:
        self.scorer = task.scorer
        self.met_deficient = False
        self.error = 0.0
        """A bound on the error of the log Bayes factors in the traces."""
        self._task, self._sampler, self._length = task, sampler, length
        self._masks = starting_models(task, chains)
        self._blocks = 0
        self._engine = Engine.jax()
        self._width = min(-(-chains // self._engine.device.lanes), self._engine.device.widen(32))
        self._key = np.random.SeedSequence([1, task.seed]).generate_state(2)
        self._solve_with(self._first_solver())

    def advance(self, iterations: int) -> tuple[np.ndarray, Trace]:
        """The next block's sums, as in `Block`, and its draws."""
        while not self._accepts(block := self._run(iterations)):
            pass
        self._masks, self._blocks = np.asarray(block.mask), self._blocks + 1
        return np.asarray(block.sums), block.trace

    def _run(self, iterations: int) -> Block:
        count = len(self._masks)
        groups = np.arange(-(-count // self._width) * self._width).reshape(-1, self._width) % count
        jobs = (call(Leg(group, self._masks[group], self._blocks, iterations)) for group in groups)
        blocks = list(self._engine.run(run_block, self._setup, jobs))
        trace = tree_map(
            lambda *parts: np.concatenate([part[:iterations] for part in parts], 1)[:, :count],
            *(block.trace for block in blocks),
        )
        rest = tree_map(lambda *parts: np.concatenate(parts)[:count], *(b[:-1] for b in blocks))
        return Block._make([*rest, trace])

    def _accepts(self, block: Block) -> bool:
        """Whether the block can stand. If not, the next try is set up to be more careful."""
        health, solver = block.health, self._setup.target.solver
        drift = float(block.drift.max() * self._task.statistics.reference.n / 2)
        singular = health.has(Fault.SINGULAR_TRAINING)
        is_unsure = health.has(Fault.DOUBTFUL).any() or singular.any() or not drift < _TOLERANCE
        if is_unsure and type(solver) is not QRSolver:
            is_grouped = max(self._task.space.widths) > 1
            self._solve_with(QRSolver(solver.slots, self.scorer.factors, whole=is_grouped))
        elif singular.any():
            met = block.trace.mask[:, singular.argmax()]
            raise SingularTraining(np.asarray(met[met.sum(1).argmax()]))
        elif health.has(Fault.FULL).any():
            slots = min(2 * solver.slots, self._task.space.slots)
            self._solve_with(dataclasses.replace(solver, slots=slots))
        elif not health.error.max() <= _TOLERANCE:
            if (rule := self.scorer.rule.finer()) is None:
                raise AccuracyError(
                    "Some log Bayes factors could not be computed accurately. Standardise y, and "
                    "use hyper-parameters nearer to their defaults."
                )
            self.scorer = dataclasses.replace(self.scorer, rule=rule)
            self._solve_with(solver)
        else:
            self.met_deficient |= bool(health.has(Fault.DEFICIENT).any())
            self.error = max(self.error, float(health.error.max()) + drift)
            return True
        return False

    def _first_solver(self) -> Solver:
        space, factors = self._task.space, self.scorer.factors
        if self.scorer.p <= _MOST_SWEPT or max(space.widths) > 1:
            return SweepSolver(space.slots, factors)
        slots = min(8 * (int(self._masks.sum(1).max()) // 8 + 1), space.slots)
        return GramSolver(slots, factors.mT @ factors)

    def _solve_with(self, solver: Solver) -> None:
        floor = np.full((len(self.scorer.factors), 1), RANK_TOLERANCE**2)
        if type(solver) is not QRSolver:
            # In a design of full rank a tiny pivot is no sign of collinearity, only a doubt.
            floor[:, 0] = [
                -np.inf if self._has_rank(f) else _GRAM_FLOOR for f in self.scorer.factors
            ]
        target = Target.build(self.scorer, self._task.space, solver, floor)
        self._setup = Setup(target, self._sampler, self._key, self._length)

    def _has_rank(self, factor: Array) -> bool:
        pivots = np.diag(np.linalg.qr(factor[:, : self.scorer.p], mode="r"))
        return bool(pivots.size == self.scorer.p and (abs(pivots) > RANK_TOLERANCE).all())
