"""How an enumeration is cut into chunks and runs, and what runs them."""

import dataclasses
import math
from collections.abc import Iterator

from pepjax.execution import costs
from pepjax.execution.costs import Cost
from pepjax.execution.device import CPU
from pepjax.execution.dispatch import Kernel
from pepjax.execution.engine import NUMPY, Engine
from pepjax.numerics.tree import gram_is_accurate
from pepjax.search.base import Task
from pepjax.search.enumeration.list_plan import ListPlan
from pepjax.search.enumeration.plan import CHUNK_SECONDS, Plan
from pepjax.search.enumeration.tree_plan import TreePlan

_MOST_TREE_TERMS = 62
"""A model of the tree is the bits of one integer."""

_LEAST_RUN_SECONDS = 0.003
_LEAST_RUNS = 32


@dataclasses.dataclass(frozen=True)
class Schedule:
    """The quicker plan for a space, and what each model costs in it."""

    plan: Plan
    each: Cost
    engine: Engine

    @classmethod
    def of(cls, task: Task, engine: Engine = NUMPY) -> "Schedule":
        """The schedule for this engine. The default's costs are the same on any machine."""
        space, statistics, each, device = task.space, task.statistics, task.cost, engine.device
        rows = len(statistics.data) * (costs.SUBSAMPLE_ROWS if statistics.training_designs() else 1)
        projection = costs.PROJECTION * (rows * space.slots * (space.slots + 2))
        listed = each + costs.LISTED_TERM * space.p + projection
        tree = cls(TreePlan.sized(space, each.compiled, True, CPU), each, engine)
        if math.log(space.subsets) + math.log(listed.compiled) < math.log(tree.cost.compiled):
            return cls(ListPlan.sized(space, listed.compiled, device), listed, engine)
        gram = space.p > _MOST_TREE_TERMS or gram_is_accurate(statistics)
        plan = TreePlan.sized(space, each.compiled, gram, device)
        return cls(plan, each if gram else each * costs.GIVENS_FACTOR, engine)

    @classmethod
    def to_run(cls, task: Task, kernel: Kernel, passes: float = 1) -> "Schedule":
        """The schedule, with its plan prepared, for a kernel as dear as `passes` searches."""
        plain = cls.of(task)
        engine = Engine.choose(kernel, (plain.plan, task.scorer), plain.cost * passes)
        schedule = cls.of(task, engine) if engine.compiles else plain
        return dataclasses.replace(schedule, plan=schedule.plan.prepared(task.statistics))

    @property
    def cost(self) -> Cost:
        """Of the whole enumeration."""
        return (self.each * self.plan.width + costs.CHUNK) * min(self.plan.chunks, 10**290)

    def runs(self) -> Iterator[range]:
        """The chunks in runs, each for one job. The cut, and so the rounding, suits any CPU."""
        chunks, cost = self.plan.chunks, self.cost
        seconds = (
            cost.compiled / self.engine.device.widen(1) if self.engine.compiles else cost.numpy
        )
        most, least = (int(each * chunks / seconds) for each in (CHUNK_SECONDS, _LEAST_RUN_SECONDS))
        step = max(min(most, chunks // _LEAST_RUNS), least, 1)
        return (range(start, min(start + step, chunks)) for start in range(0, chunks, step))
