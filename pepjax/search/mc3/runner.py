"""Running a block of iterations: on which engine, in what batches, and again if inaccurate.

Nothing here is random or statistical. Given its starts and its noise, a block is the same whatever
is chosen, so this is the only file of MC³ that reads a timing.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from pepjax.execution import costs, memory
from pepjax.execution.batches import call_batches
from pepjax.execution.costs import Cost
from pepjax.execution.engine import NUMPY, Engine
from pepjax.execution.pytrees import leaves, tree_map
from pepjax.execution.runtime import release_freed_memory
from pepjax.search.mc3.block import Block, Setup, run_block
from pepjax.search.mc3.jumps import BETWEEN_JUMPS
from pepjax.search.neighbours import Neighbours

_NEIGHBOUR_BYTES = 4 * memory.NUMBER
"""A step reads and writes about four numbers for each neighbour of each chain."""

_MOST_COMPILED_CHAINS = 32
"""In one call on a CPU. More gain nothing, and would each time be another shape to compile."""

_Masks = Bool[np.ndarray, "chains p"]


class Runner:
    """chains, longest: the usual number of chains, and the most iterations in a block."""

    def __init__(self, setup: Setup, chains: int, longest: int) -> None:
        self.setup = setup
        self.attempts = 0
        """At the latest block."""
        self._chains = chains
        self._longest = longest
        self._expected = 0.0
        self._engine: Engine | None = None
        self._priced = 0.0
        """The seconds of an iteration on NumPy, when the engine was chosen."""
        self._copied: tuple[Any, ...] = (None, None, None)
        """The setup, the form of its neighbours and the engine that `_on_device` is for."""
        self._on_device: Setup | None = None

    def expect(self, iterations: float) -> None:
        """Say how many iterations are likely to follow, so that the engine can suit them."""
        self._expected = iterations
        self._engine = None

    def run(self, masks: _Masks, noise: Any, check_drift: bool) -> Block:
        """One accurate block. It starts from fresh states, so that rounding cannot build up."""
        iterations = len(next(leaves(noise)))
        neighbours: Neighbours | None = self.setup.target.neighbours.sized_for(masks)
        self.attempts = 0
        while neighbours is not None:
            self.attempts += 1
            self._use(neighbours)
            block = self._attempt(masks, noise, iterations)
            last_masks = block.trace.masks(-1, masks.shape[1])
            last_rss = block.trace.rss[-1] if check_drift else None
            assert block.health is not None
            neighbours = neighbours.more_careful(block.health, masks, last_masks, last_rss)
        if masks.size * _NEIGHBOUR_BYTES >= memory.SCRATCH:
            release_freed_memory()
        self._expected = max(self._expected - iterations, 0)
        return block

    def _use(self, neighbours: Neighbours) -> None:
        if neighbours is not self.setup.target.neighbours:
            self.setup = _with_neighbours(self.setup, neighbours)
            self._engine = None

    def _attempt(self, masks: _Masks, noise: Any, iterations: int) -> Block:
        neighbours = self.setup.target.neighbours
        engine = self._choose(iterations)
        while engine.compiles and (form := neighbours.compiled_form(masks)) is not None:
            block = self._on(engine, self._resident(engine, form), masks, noise, iterations)
            assert block.health is not None
            if neighbours.accepts(block.health, block.trace.bits, block.trace.fitted):
                return block._replace(trace=block.trace._replace(fitted=None))
        return self._on(NUMPY, self.setup, masks, noise, iterations)

    def _on(
        self, engine: Engine, setup: Setup | None, masks: _Masks, noise: Any, iterations: int
    ) -> Block:
        count, p = masks.shape
        # One length of noise is compiled, and is told where to stop.
        steps = np.arange(self._longest if engine.compiles else iterations)[:, None] % iterations

        def inputs(chains: Int[np.ndarray, " chains"]) -> tuple[Any, ...]:
            return masks[chains], tree_map(lambda leaf: leaf[steps, chains], noise), iterations

        bytes_each = _NEIGHBOUR_BYTES * p
        share, most = self._batch(engine, count, bytes_each)
        batches = call_batches(
            run_block,
            setup,
            inputs,
            np.arange(count),
            engine=engine,
            bytes_each=bytes_each,
            share=share,
            most=most,
        )
        return _side_by_side([block for _, block in batches], iterations, count)

    def _resident(self, engine: Engine, form: Neighbours) -> Setup | None:
        setup, old_form, old_engine = self._copied
        if setup is not self.setup or old_form is not form or old_engine != engine:
            self._on_device = None  # so that two copies are never held at once
            self._on_device = engine.resident(_with_neighbours(self.setup, form))
            self._copied = self.setup, form, engine
        return self._on_device

    def _choose(self, iterations: int) -> Engine:
        cost = self._cost()
        # Neighbours that are compiled only on request count their work otherwise when they are.
        # So no timing may take them back to NumPy.
        may_switch = cost.compiling < math.inf
        is_brief = iterations <= BETWEEN_JUMPS and cost.numpy * iterations < costs.COMPILED_BLOCK
        if may_switch and is_brief:
            return NUMPY
        # NumPy's cost falls as it comes to remember the models.
        if self._engine is None or not self._priced / 2 <= cost.numpy <= 2 * self._priced:
            target = self.setup.target
            left = max(self._expected, iterations)
            _, flips = self.setup.sampler.per_iteration(target.space.p)
            steps = left * flips * target.neighbours.steps_a_flip
            shapes = self.setup, np.empty(self._chains)
            self._engine = Engine.choose(run_block, shapes, cost * left, "MC³", steps)
            self._priced = cost.numpy
        return self._engine

    def _batch(self, engine: Engine, count: int, bytes_each: int) -> tuple[int, int]:
        """The share of memory for one call, and the most chains in it."""
        device = engine.device
        if engine.compiles:
            chains = self._chains if device.kind == "cpu" else count
            most = min(math.ceil(chains / device.lanes), device.widen(_MOST_COMPILED_CHAINS))
            # XLA's code for a single chain is several times slower than that for two.
            return max(memory.CACHE, 2 * bytes_each), max(most, 2)
        # NumPy spreads the cost of its calls over more. Its threads gain nothing on small arrays.
        share = 3 * max(memory.CACHE, bytes_each)
        lanes = device.lanes if count * bytes_each >= memory.CACHE else 1
        calls = lanes * math.ceil(count / (memory.how_many(bytes_each, share) * lanes))
        return share, math.ceil(count / calls)

    def _cost(self) -> Cost:
        """Of one iteration of all chains."""
        target = self.setup.target
        scored, flips = self.setup.sampler.per_iteration(target.space.p)
        return costs.MOVE * flips + target.neighbours.cost(scored, flips) * self._chains


def _with_neighbours(setup: Setup, neighbours: Neighbours) -> Setup:
    target = dataclasses.replace(setup.target, neighbours=neighbours)
    return dataclasses.replace(setup, target=target)


def _side_by_side(blocks: list[Block], iterations: int, chains: int) -> Block:
    """The blocks of several batches of chains as one, without any padding."""

    def by_chain(*parts: np.ndarray) -> np.ndarray:
        return _joined(parts, 0)[:chains]

    def by_draw_and_chain(*parts: np.ndarray) -> np.ndarray:
        return _joined([part[:iterations] for part in parts], 1)[:, :chains]

    rest = tree_map(by_chain, *(block[:-1] for block in blocks))
    trace = tree_map(by_draw_and_chain, *(block.trace for block in blocks))
    return Block._make([*rest, trace])


def _joined(parts: Sequence[np.ndarray], axis: int) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)
