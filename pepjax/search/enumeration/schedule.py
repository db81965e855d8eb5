"""How an enumeration is cut into chunks and runs, and what runs them."""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from pepjax.execution import costs
from pepjax.execution.costs import Cost
from pepjax.execution.device import CPU
from pepjax.execution.dispatch import Kernel
from pepjax.execution.engine import NUMPY, Engine
from pepjax.numerics.tree import gram_is_accurate
from pepjax.search.base import Task
from pepjax.search.enumeration.list_plan import ListPlan
from pepjax.search.enumeration.plan import CHUNK_SECONDS, Plan
from pepjax.search.enumeration.pruning import Block
from pepjax.search.enumeration.tree_plan import TreePlan

_MOST_TREE_TERMS = 62
"""A model of the tree is the bits of one integer."""

_LEAST_RUN_SECONDS = 0.003
_LEAST_RUNS = 32


class Run(NamedTuple):
    """One job's chunks, padded to one shape."""

    chunks: Int[np.ndarray, " most"]
    length: int
    """Without the padding."""
    done: int
    """About how many of all chunks are dealt with after it."""


@dataclasses.dataclass(frozen=True)
class Schedule:
    """The quicker plan for a space, and what each model costs in it."""

    plan: Plan
    each: Cost
    engine: Engine

    @classmethod
    def of(
        cls, task: Task, engine: Engine = NUMPY, each: Cost | None = None, width: int | None = None
    ) -> "Schedule":
        """The schedule for this engine. The default's costs are the same on any machine.

        each: what a model costs to score, if not by the task's own scorer.
        width: as for `TreePlan.sized`.
        """
        space, statistics, device = task.space, task.statistics, engine.device
        each = each or task.cost
        rows = len(statistics.data) * (costs.SUBSAMPLE_ROWS if statistics.training_designs() else 1)
        projection = costs.PROJECTION * (rows * space.slots * (space.slots + 2))
        listed = each + costs.LISTED_TERM * space.p + projection
        tree = cls(TreePlan.sized(space, each.compiled, True, CPU), each, engine)
        if math.log(space.subsets) + math.log(listed.compiled) < math.log(tree.cost.compiled):
            return cls(ListPlan.sized(space, listed.compiled, device), listed, engine)
        gram = space.p > _MOST_TREE_TERMS or gram_is_accurate(statistics)
        plan = TreePlan.sized(space, each.compiled, gram, device, width)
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

    def runs(self, blocks: Iterable[Block]) -> Iterator[Run]:
        """The live chunks in runs, one a job. The cut, and so the rounding, suits any CPU."""
        one, device = self.each * self.plan.width + costs.CHUNK, self.engine.device
        seconds = one.compiled / device.widen(1) if self.engine.compiles else one.numpy
        most, least = (max(int(each / seconds), 1) for each in (CHUNK_SECONDS, _LEAST_RUN_SECONDS))
        for span, live in blocks:
            size = min(max(live.size // _LEAST_RUNS, least), most)
            size = max(min(size, -(-live.size // device.number)), 1)
            for start in range(0, live.size, size):
                chunks = live[start : start + size]
                done = span.start + len(span) * (start + chunks.size) // live.size
                yield Run(np.resize(chunks, most), chunks.size, done)
