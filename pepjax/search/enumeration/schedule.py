"""How an enumeration is cut into chunks and runs, and what runs them."""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from pepjax.execution import costs, work
from pepjax.execution.costs import Cost
from pepjax.execution.device import CPU
from pepjax.execution.dispatch import Kernel
from pepjax.execution.engine import NUMPY, Engine
from pepjax.numerics.tree import gram_is_accurate
from pepjax.search.base import Task
from pepjax.search.enumeration.list_plan import ListPlan
from pepjax.search.enumeration.plan import CHUNK_SECONDS, Plan
from pepjax.search.enumeration.pruning import LiveChunks
from pepjax.search.enumeration.tree_plan import TreePlan

_MOST_TREE_TERMS = 62
"""A model of the tree is the bits of one integer."""

_MOST_CHUNKS = 10**290
"""More would overflow a float."""

_LEAST_RUN_SECONDS = 0.003
_LEAST_RUNS = 32
"""Runs are long enough to hide the cost of a call, and many enough to share out evenly."""


class ChunkRun(NamedTuple):
    """One job's chunks, padded to one shape."""

    chunks: Int[np.ndarray, " most"]
    length: int
    """Without the padding."""
    done: int
    """About how many of all chunks are dealt with after it."""


@dataclasses.dataclass(frozen=True)
class Schedule:
    """The plan of less work for a space, and what each model takes in it.

    The plan follows from counts of work. Timings choose only the engine, and the chunks of a call.
    """

    plan: Plan
    each: Cost
    work_each: float
    engine: Engine

    @classmethod
    def of(
        cls, task: Task, engine: Engine = NUMPY, each: Cost | None = None, width: int | None = None
    ) -> "Schedule":
        """The schedule for this engine. The default's plan is the same on any machine.

        each: what a model costs to score, if not by the task's own scorer. Such a plan is for a
            fold that skips nothing, and whose answer so does not depend on it.
        width: as for `TreePlan.sized`.
        """
        space = task.space
        work_each = task.work if each is None else work.declared(each)
        each = each or task.cost

        tree = cls(TreePlan.sized(space, work_each, True, CPU), each, work_each, engine)
        listed_work = _with_own_fit(work_each, task, work)
        if math.log(space.subsets) + math.log(listed_work) < math.log(tree.work):
            listed = ListPlan.sized(space, listed_work, engine.device)
            return cls(listed, _with_own_fit(each, task, costs), listed_work, engine)

        gram = space.p > _MOST_TREE_TERMS or gram_is_accurate(task.statistics)
        plan = TreePlan.sized(space, work_each, gram, engine.device, width)
        if gram:
            return cls(plan, each, work_each, engine)
        return cls(plan, each * costs.GIVENS_FACTOR, work_each * work.GIVENS_FACTOR, engine)

    @classmethod
    def to_run(
        cls, task: Task, kernel: Kernel, passes: float = 1, is_last: bool = False
    ) -> "Schedule":
        """The schedule, with its plan prepared, for a kernel as costly as `passes` searches.

        is_last: whether this repeats a search for the last time. The engine expects a shape to be
            used as often again, so compiling is made to look twice as costly.
        """
        plain = cls.of(task)
        cost = plain.cost * passes
        # A kernel that does more takes as much longer to compile.
        cost = dataclasses.replace(cost, compiling=cost.compiling * passes * (1 + is_last))
        engine = Engine.choose(kernel, (plain.plan, task.scorer), cost, "enumeration")
        schedule = cls.of(task, engine) if engine.compiles else plain
        return dataclasses.replace(schedule, plan=schedule.plan.prepared(task.statistics))

    @property
    def cost(self) -> Cost:
        """Of the whole enumeration."""
        return (self.each * self.plan.width + costs.CHUNK) * min(self.plan.chunks, _MOST_CHUNKS)

    @property
    def work(self) -> float:
        """Of the whole enumeration."""
        return (self.work_each * self.plan.width + work.CHUNK) * min(self.plan.chunks, _MOST_CHUNKS)

    def runs(self, blocks: Iterable[LiveChunks]) -> Iterator[ChunkRun]:
        """The live chunks in runs, one a job. The cut, and so the rounding, suits any CPU."""
        one = self.each * self.plan.width + costs.CHUNK
        device = self.engine.device
        seconds = one.compiled / device.widen(1) if self.engine.compiles else one.numpy
        most, least = (max(int(each / seconds), 1) for each in (CHUNK_SECONDS, _LEAST_RUN_SECONDS))
        for span, live in blocks:
            size = min(max(live.size // _LEAST_RUNS, least), most)
            size = max(min(size, -(-live.size // device.number)), 1)
            for start in range(0, live.size, size):
                chunks = live[start : start + size]
                done = span.start + len(span) * (start + chunks.size) // live.size
                yield ChunkRun(np.resize(chunks, most), chunks.size, done)


def _with_own_fit(scoring: Any, task: Task, table: Any) -> Any:
    """What a model of a list takes, in the units of `table`, which is `costs` or `work`."""
    space = task.space
    rows = len(task.statistics.data)
    if task.statistics.training_designs():
        rows *= table.SUBSAMPLE_ROWS
    else:
        rows *= len(task.plain_scorer.factors)
    projection = table.PROJECTION * (rows * space.slots * (space.slots + 2))
    return scoring + table.LISTED_TERM * space.p + projection
