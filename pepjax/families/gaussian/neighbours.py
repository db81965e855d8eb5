"""The neighbours of Gaussian linear models, by the cheapest arithmetic that proves accurate."""

import dataclasses
import math
from typing import Any, cast

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution import costs, memory, work
from pepjax.execution.backend import Array, Scalar, is_tracing, unfused, xp
from pepjax.execution.costs import Cost
from pepjax.fast.table import TableRule
from pepjax.integration.scorer import Scorer, refine, score, score_in_batches
from pepjax.numerics.careful import FreshSolver, RotationSolver, Suspects
from pepjax.numerics.gram_rows import GramRows
from pepjax.numerics.neighbourhood import Flipped, Neighbourhood, Terms
from pepjax.numerics.projection import Projection
from pepjax.numerics.refit import refit
from pepjax.numerics.statistics import RANK_TOLERANCE
from pepjax.numerics.sweeps import GramSolver, QRSolver, Solver, SweepSolver
from pepjax.search.base import SingularTraining, Task
from pepjax.search.neighbours import (
    STEERING_TOLERANCE,
    Diagnostics,
    Fault,
    Masks,
    Neighbours,
    Scores,
)

MOST_SWEPT_COLUMNS = 80
"""With more, updating the whole p × p matrix takes longer than updating a model's rows of it."""

MOST_GRAM_ROWS = 1024
"""Of XᵀX, that are kept when the data are wide. Chains seldom hold more terms than these."""

_DOUBTFUL_PIVOT = 1e-9
"""With a smaller squared residual, a Gram matrix costs more digits than a chain can spare."""
_DOUBTFUL_FRESH_PIVOT = 1e-11
"""The same if no flips have added to its rounding: the pivot is then right to about 1e-4."""

_GRAM_FLOOR = 1e-12
"""A Gram matrix cannot tell a smaller one from 0."""
_TABLE_REACH = 50
"""On wide data a table first covers an RSS this many times less than forward selection's."""
_SPARE_SLOTS = 4
"""So that chains can grow within a block, without its being redone in larger shapes."""


class GaussianNeighbours(Neighbours):
    """Fits the neighbours to a scorer's factors, all at once, and hands them to its rule."""

    scorer: Scorer
    solver: Solver
    floor: Float[Array, "factors 1"]
    """A column whose squared residual is at most this is collinear with the model's."""
    n: Scalar
    most_slots: int
    likely_size: int = 0
    """Of the models that chains will soon reach, wherever they start."""
    may_shrink: bool = True
    """The slots do so only once, since each new number of them is another shape to compile."""

    @classmethod
    def build(cls, task: Task) -> "GaussianNeighbours":
        scorer = _scorer(task)
        terms = Terms.of(task.space.widths)
        most = task.space.slots
        factors = np.asarray(scorer.factors)
        solver, floor = _first_solver(scorer, terms, most, task.forward[0])
        built = cls(scorer, solver, floor, task.statistics.reference.n, most, task.forward[1] + 2)
        ways = [built]
        if isinstance(solver, GramSolver) and terms.groups:
            # A wide term takes a sweep for each of its columns, so solving afresh may be less work.
            fresh = FreshSolver.build(terms, 0, factors, solver.rows)
            ways.append(dataclasses.replace(built, solver=fresh))
        empty = np.zeros((1, scorer.p), bool)
        return min((each._sized(empty) for each in ways), key=lambda each: each.work(0, 1))

    @classmethod
    def by_qr(cls, scorer: Scorer, terms: Terms, slots: int, n: Scalar) -> "GaussianNeighbours":
        """Each move refits, so that nothing drifts."""
        floor = np.full((len(scorer.factors), 1), RANK_TOLERANCE**2)
        return cls(scorer, QRSolver(terms, slots, scorer.factors), floor, n, slots)

    def init(self, masks: Masks) -> Neighbourhood:
        return self.solver.init(self._columns(masks))

    def masks(self, state: Neighbourhood) -> Masks:
        return self.solver.terms.masks(state.mask)

    def flip(self, state: Neighbourhood, terms: Int[Array, " chains"]) -> Neighbourhood:
        columns, terms = self.solver.terms.columns, terms[:, None]
        if columns.shape[1] > 1:
            terms = xp.where(terms < 0, -1, xp.asarray(columns)[terms[:, 0]])
        return self.solver.flip(state, terms)

    def scores(self, state: Neighbourhood, terms: Int[Array, "chains flips"] | None) -> Scores:
        models, rule = self._flipped(state, terms), self.scorer.rule
        summary = self.scorer.summariser.for_steering(cast(Projection, models))
        estimate = unfused(lambda summary: score(rule, summary), summary)
        value, error, rss = (each.reshape(models.sizes.shape) for each in (*estimate, summary.rss))
        pivot = xp.asarray(models.pivot)
        is_lost = ~(pivot > self.floor)
        faults = (
            Fault.DOUBTFUL.where((pivot < self._doubtful_pivot(terms)).any(1) & ~is_lost.any(1))
            | Fault.FULL.where(models.sizes[:, :-1] > self.solver.slots)
            | Fault.DEFICIENT.where(is_lost[:, 0])
        )
        if is_lost.shape[1] > 1:
            faults |= Fault.SINGULAR_TRAINING.where(is_lost.any(1) & ~is_lost[:, 0])
        return Scores(value, error, faults, rss[:, -1])

    def exact(self, masks: Masks) -> tuple[np.ndarray, np.ndarray]:
        scorer = self.scorer
        summary = scorer.summariser.summarise(refit(scorer.factors, self._columns(masks)))
        log_bf = refine(scorer.rule, summary, score_in_batches(scorer.rule, summary))
        return log_bf, np.asarray(summary.rss)

    def has_rank(self, masks: Masks) -> Bool[np.ndarray, " chains"]:
        if (self.floor == -np.inf).all():
            return np.ones(len(masks), bool)
        singular = np.asarray(refit(self.scorer.factors, self._columns(masks)).singular)
        if (in_training := singular.any(0) & ~singular[0]).any():
            raise SingularTraining(np.asarray(masks[in_training.argmax()]))
        return ~singular[0]

    def cost(self, scored: int, flips: int) -> Cost:
        rule = self.scorer.rule
        each = costs.NEIGHBOUR if rule.work == work.TABLE else rule.cost
        return each * scored + self._flip_in(costs) * (flips * len(self.scorer.factors))

    def work(self, scored: int, flips: int) -> float:
        flipping = self._flip_in(work) * flips * len(self.scorer.factors)
        return (work.NEIGHBOUR + self.scorer.rule.work) * scored + flipping

    def _flip_in(self, table: Any) -> Any:
        """What one flip of one factor takes, in the units of `table`: `costs` or `work`.

        Chains flip side by side, so each takes as many steps as the widest term has columns.
        """
        solver = self.solver
        _, rows, columns = self.scorer.factors.shape
        widths = np.asarray(solver.terms.widths, float)
        eliminating = table.SWEPT_ENTRY * float((widths**3 - 1).sum())
        steps = float(widths.max())
        slots = solver.slots
        if isinstance(solver, SweepSolver):
            return eliminating + table.SWEPT_ENTRY * (steps * columns**2)
        if isinstance(solver, RotationSolver):
            return eliminating + table.ROTATED_ENTRY * (steps * (rows + slots) * columns)
        if not isinstance(solver, GramSolver):
            return eliminating + table.PROJECTION * (rows * columns * slots / 4)
        flip = table.GRAM_ENTRY * (slots * columns) + table.INVERSE_ENTRY * slots**2
        if solver.rows.factors is not None:
            flip += table.GRAM_ROW_ENTRY * (rows * columns)
        if not isinstance(solver, FreshSolver):
            return eliminating + flip * steps
        flip = flip * (2 + slots / 16) + table.FACTORISATION
        if solver.suspects is not None:
            flip += table.PROJECTION * (rows * slots * (slots + solver.suspects.columns.size))
        return eliminating + flip

    def _doubtful_pivot(self, terms: Int[Array, "chains flips"] | None) -> Any:
        """The least squared residual that the solver gives accurately, for each of these terms."""
        solver = self.solver
        if isinstance(solver, RotationSolver | QRSolver):
            return 0.0
        if not isinstance(solver, FreshSolver):
            return _DOUBTFUL_PIVOT
        if solver.suspects is None:
            return _DOUBTFUL_FRESH_PIVOT
        by_term = xp.where(solver.suspects.terms, 0.0, _DOUBTFUL_FRESH_PIVOT)
        return by_term if terms is None else by_term[terms][:, None]

    def sized_for(self, masks: Masks) -> "GaussianNeighbours":
        return self._sized(self._columns(masks))

    def _sized(self, columns: Bool[np.ndarray, "chains columns"]) -> "GaussianNeighbours":
        solver = self.solver
        if isinstance(solver, SweepSolver):
            return self
        sized = self
        needed = max(columns.sum(1).max(), self.likely_size) + solver.terms.columns.shape[1]
        wanted = self._slots_for(needed + _SPARE_SLOTS)
        if solver.slots < min(needed, wanted):
            sized = self._with(slots=wanted)
        elif self.may_shrink and solver.slots >= 2 * wanted:
            sized = dataclasses.replace(self._with(slots=wanted), may_shrink=False)
        if isinstance(solver, GramSolver):
            common = np.flatnonzero(columns.sum(0) > min(len(columns) // 4, 3))
            if solver.rows.keep(common):
                sized = sized._with()  # a new object tells that a device's copy is stale
        return sized

    def _slots_for(self, columns: int) -> int:
        """In steps that grow with them, so that there are few shapes."""
        step = 4 if columns <= 16 else 8
        return min(step * math.ceil(columns / step), self.most_slots)

    def more_careful(
        self, found: Diagnostics, starts: Masks, masks: Masks, rss: Array | None
    ) -> Neighbours | None:
        scorer = self.scorer
        solver = self.solver
        singular = found.has(Fault.SINGULAR_TRAINING)
        is_finite = np.isfinite(found.error.max())
        can_be_steadier = not isinstance(solver, QRSolver)
        if can_be_steadier:
            has_drifted = rss is not None and self._has_drifted(masks, rss)
            if has_drifted or singular.any() or found.has(Fault.DOUBTFUL).any():
                return self._steadier(found, starts)
        if not is_finite and isinstance(scorer.rule, TableRule) and self.n <= scorer.p:
            deeper = scorer.rule.deeper()
            if deeper is not None:
                return dataclasses.replace(self, scorer=dataclasses.replace(scorer, rule=deeper))
        if can_be_steadier and rss is None and not is_finite:
            return self._steadier(found, starts)
        if singular.any():
            chain, term = np.argwhere(found.faults & Fault.SINGULAR_TRAINING.value)[0]
            raise SingularTraining(masks[chain] | (np.arange(masks.shape[1]) == term))
        if found.has(Fault.FULL).any():
            return self._with(slots=self._slots_for(solver.slots + max(solver.slots // 4, 1)))
        if not found.error.max() <= STEERING_TOLERANCE and (finer := scorer.finer()):
            return self._scoring_by(finer, starts)
        return super().more_careful(found, starts, masks, rss)

    def _scoring_by(self, scorer: Scorer, starts: Masks) -> "GaussianNeighbours":
        """With another scorer, and a solver for its factors if they are new."""
        if scorer.factors is self.scorer.factors:
            return dataclasses.replace(self, scorer=scorer)
        ranking = np.argsort(-self._columns(starts).sum(0), kind="stable")
        solver, floor = _first_solver(scorer, self.solver.terms, self.most_slots, ranking)
        changed = dataclasses.replace(self, scorer=scorer, solver=solver, floor=floor)
        return changed.sized_for(starts)

    def _steadier(self, found: Diagnostics, starts: Masks) -> "GaussianNeighbours":
        """The cheapest arithmetic that may mend what went wrong. Each step loses fewer digits:

        sweeps → fresh Gram blocks → the same with ever more suspects → rotations → QR
        """
        solver = self.solver
        terms = solver.terms
        factors = np.asarray(self.scorer.factors)

        def using(solver: Solver, floor: Any) -> "GaussianNeighbours":
            changed = dataclasses.replace(self, solver=solver, floor=floor)
            return changed.sized_for(starts)

        exact_floor = np.minimum(self.floor, RANK_TOLERANCE**2)
        if isinstance(solver, RotationSolver) or found.has(Fault.SINGULAR_TRAINING).any():
            return using(QRSolver(terms, 0, factors), exact_floor)
        rotating = using(RotationSolver(terms, 0, factors), exact_floor)

        suspects = None
        if isinstance(solver, FreshSolver):
            is_suspect: Any = np.asarray(found.faults & Fault.DOUBTFUL.value).any(0)
            if solver.suspects is not None:
                if not (is_suspect & ~solver.suspects.terms).any():
                    return rotating
                is_suspect |= solver.suspects.terms
            suspects = Suspects.of(terms, is_suspect, factors)
        rows = solver.rows if isinstance(solver, GramSolver) else GramRows.of(factors)
        fresh = dataclasses.replace(FreshSolver.build(terms, 0, factors, rows), suspects=suspects)
        return min(using(fresh, self.floor), rotating, key=lambda each: each.work(0, 1))

    def _flipped(self, state: Neighbourhood, terms: Int[Array, "chains flips"] | None) -> Flipped:
        return Flipped(state, self.solver.terms, terms)

    def _has_drifted(self, masks: Masks, rss: Array) -> bool:
        fresh = refit(self.scorer.factors[:1], self._columns(masks)).residual[0, 0, 0]
        return not np.abs(rss / fresh - 1).max() * self.n / 2 < STEERING_TOLERANCE

    def _columns(self, masks: Masks) -> Bool[np.ndarray, "chains columns"]:
        terms = self.solver.terms
        if not terms.groups:
            return masks  # type: ignore[return-value]
        if is_tracing():
            return xp.repeat(masks, terms.widths, 1, total_repeat_length=self.scorer.p)  # type: ignore[return-value]
        return np.repeat(masks, terms.widths, 1)

    def _with(self, **fields: object) -> "GaussianNeighbours":
        return dataclasses.replace(self, solver=dataclasses.replace(self.solver, **fields))  # type: ignore[arg-type]


def _first_solver(
    scorer: Scorer, terms: Terms, slots: int, ranking: Int[np.ndarray, " columns"]
) -> tuple[Solver, Float[np.ndarray, "factors 1"]]:
    """The cheapest one, with its `floor`. ranking: the columns, the likeliest to be held first."""
    factors = np.asarray(scorer.factors)
    solver: Solver
    if scorer.p <= MOST_SWEPT_COLUMNS:
        solver = SweepSolver(terms, slots, factors.mT @ factors)
    else:
        likely = None
        if scorer.p > max(factors.shape[1], MOST_GRAM_ROWS):
            fitting = memory.how_many(factors[:, 0].nbytes, memory.BUDGET // 4)
            likely = ranking[: min(MOST_GRAM_ROWS, max(fitting, 32))]
        solver = GramSolver.build(terms, 0, factors, GramRows.of(factors, likely))
    # In a design of full rank a tiny pivot is no sign of collinearity, only a doubt.
    floor = np.full((len(factors), 1), _GRAM_FLOOR)
    if scorer.p <= factors.shape[1]:
        floor[~np.asarray(refit(factors, np.ones((1, scorer.p), bool)).singular)] = -np.inf
    return solver, floor


def _scorer(task: Task) -> Scorer:
    data = task.statistics.data
    if task.statistics.reference.n > task.statistics.p:
        return task.scorer
    ranking, useful = task.forward
    is_useful = np.isin(np.arange(task.statistics.p), ranking[:useful])
    rss = refit(data[None], is_useful[None]).residual[0, 0, 0, 0]
    return task.scorer_down_to(float(rss) / _TABLE_REACH)
