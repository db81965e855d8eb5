"""Advancing chains, a block at a time. A block that was not accurate is done again."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution import costs, memory
from pepjax.execution.batches import call_batches
from pepjax.execution.costs import Cost
from pepjax.execution.device import CPU, on_cpu, resident
from pepjax.execution.engine import NUMPY, Engine
from pepjax.execution.pytrees import tree_map
from pepjax.execution.runtime import release_freed_memory
from pepjax.numerics.streams import stream
from pepjax.search.base import Task
from pepjax.search.mc3.block import Block, Setup, Trace, run_block
from pepjax.search.mc3.control import MOST_TRACKED
from pepjax.search.mc3.gaussian import GaussianNeighbours
from pepjax.search.mc3.jumps import Jumps
from pepjax.search.mc3.moves import Sampler
from pepjax.search.mc3.target import Target
from pepjax.search.neighbours import Fault, Neighbours

BETWEEN_JUMPS = 6
"""Even, so that the flips between jumps are odd in number, and change the parity of the size."""
FAR_BETWEEN_JUMPS = 48
"""For a long run. That is compiled, and then so many flips cost no more than one jump."""

_NEIGHBOUR_BYTES = 4 * memory.NUMBER
"""A step reads and writes about four numbers for each neighbour of each chain."""

_Masks = Bool[np.ndarray, "chains p"]


class Runner:
    """The draws depend on the seed and the calls alone, not on the engine or the machine."""

    def __init__(self, task: Task, sampler: Sampler, chains: int) -> None:
        self.random = stream(task.seed, "chains")
        self.met_deficient = False
        self.between_jumps = BETWEEN_JUMPS
        self.done = 0
        """Iterations, summed over chains."""
        p, neighbours = task.space.p, (task.make_neighbours or GaussianNeighbours.build)(task)
        tracked = None if p <= MOST_TRACKED else np.arange(MOST_TRACKED)
        self._setup = Setup(Target.build(neighbours, task.space), sampler, tracked)
        self._chains, self._expected = chains, 0.0
        self._engine: Engine | None = None
        self._resident: tuple[Any, Any] = None, None
        most = min(costs.BLOCK_SECONDS / self.seconds(), memory.BUDGET / (chains * p))
        self.length = 2 ** int(np.clip(math.log2(most), 3, 10))
        """The most iterations in a block."""

    @property
    def target(self) -> Target:
        return self._setup.target

    @property
    def tracked(self) -> Int[np.ndarray, " tracked"]:
        tracked = self._setup.tracked
        return np.arange(self.target.space.p) if tracked is None else np.asarray(tracked)

    def track(self, inclusion: Float[np.ndarray, " p"]) -> None:
        """Give the control variates to the terms that are the most in doubt."""
        if self._setup.tracked is not None:
            order = np.argsort(abs(inclusion - 0.5).round(6), kind="stable")
            self._setup = dataclasses.replace(self._setup, tracked=np.sort(order[:MOST_TRACKED]))

    def seconds(self, jumps: Jumps | None = None) -> float:
        """What one iteration of all chains takes on two cores, the quicker way."""
        cost = self._cost()
        if jumps is None:
            return min(cost.compiled, cost.numpy)
        flips = min(cost.compiled + costs.COMPILED_BLOCK / self.between_jumps, cost.numpy)
        return flips + cost.numpy * costs.JUMP_FLIPS / self.between_jumps

    def expect(self, iterations: float) -> None:
        """Say how many iterations are likely to follow, so that the engine can suit them."""
        self._expected, self._engine = iterations, None

    def blocks(self, masks: _Masks, iterations: int, jumps: Jumps | None = None) -> Iterator[Block]:
        """So many iterations, in blocks of at most `length`."""
        for start in range(0, iterations, self.length):
            count = min(self.length, iterations - start)
            block = self.run(masks, count) if jumps is None else self._jumping(masks, count, jumps)
            masks = np.asarray(block.mask)
            yield block

    def _jumping(self, masks: _Masks, iterations: int, jumps: Jumps) -> Block:
        parts = []
        for done in range(0, iterations, self.between_jumps):
            count = min(iterations - done, self.between_jumps)
            parts.append(self.run(masks, count, check_drift=done == 0))
            masks = self.jump(jumps, parts[-1].trace)[0]
        inclusion, control = (
            functools.reduce(np.add, (getattr(part, name) for part in parts))
            for name in ("inclusion", "control")
        )
        trace = tree_map(lambda *each: _joined(each, 0), *(part.trace for part in parts))
        return Block(masks, inclusion, control, parts[-1].health, trace)

    def jump(self, jumps: Jumps, trace: Trace) -> tuple[_Masks, np.ndarray, np.ndarray, _Masks]:
        """A Metropolis-Hastings step from each chain's last draw.

        Gives the new models; and each chain's pair of modes, chance of accepting, and proposal.
        """
        masks, target = trace.masks(-1, self.target.space.p), self.target
        proposed, log_ratio, pair = jumps.propose(masks, self.random)
        is_valid = target.space.log_prior(proposed) > -np.inf
        is_valid[is_valid] = target.neighbours.has_rank(proposed[is_valid])
        proposed = np.where(is_valid[:, None], proposed, masks)
        log_ratio += (
            self.run(proposed, 1, check_drift=False).trace.log_density[0] - trace.log_density[-1]
        )
        chance = is_valid * np.exp(np.minimum(log_ratio, 0.0))
        is_accepted = self.random.random(len(masks)) < chance
        return np.where(is_accepted[:, None], proposed, masks), pair, chance, proposed

    def run(self, masks: _Masks, iterations: int, check_drift: bool = True) -> Block:
        """One accurate block. It starts from fresh states, so that rounding cannot build up."""
        noise = self._setup.sampler.noise(self.random, (iterations, len(masks)), masks.shape[1])
        neighbours: Neighbours | None = self.target.neighbours.sized_for(masks)
        while neighbours is not None:
            if neighbours is not self.target.neighbours:
                target = dataclasses.replace(self.target, neighbours=neighbours)
                self._setup, self._engine = dataclasses.replace(self._setup, target=target), None
            block = self._try(masks, noise, iterations)
            last = (
                block.trace.masks(-1, masks.shape[1]),
                block.trace.rss[-1] if check_drift else None,
            )
            neighbours = neighbours.more_careful(block.health, masks, *last)
        if masks.size * _NEIGHBOUR_BYTES >= memory.SCRATCH:
            release_freed_memory()
        self.met_deficient |= bool(block.health.has(Fault.DEFICIENT).any())
        self.done += iterations * len(masks)
        self._expected = max(self._expected - iterations, 0)
        return block

    def _try(self, masks: _Masks, noise: Any, iterations: int) -> Block:
        count, neighbours, setup = len(masks), self.target.neighbours, self._setup
        engine, place = self._choose(iterations), contextlib.nullcontext()
        is_small = count / self._chains * self._cost().compiled < costs.ACCELERATED_ITERATION
        if engine.device.kind != "cpu" and is_small:
            engine, place = Engine(True, CPU), on_cpu()  # type: ignore[assignment]
        # On an accelerator the loop's length is fixed instead.
        is_padded = engine.compiles and engine.device.kind == "cpu"
        steps = np.arange(self.length if is_padded else iterations)[:, None] % iterations

        def inputs(chains: Int[np.ndarray, " chains"]) -> tuple[Any, ...]:
            own_noise = tree_map(lambda leaf: leaf[steps, chains], noise)
            return neighbours.init(masks[chains]), own_noise, iterations if is_padded else None

        with place:
            if engine.compiles:
                if self._resident[0] is not setup:
                    self._resident = None, None  # so that two copies are never held at once
                    self._resident = setup, resident(setup)
                setup = self._resident[1]
            bytes_each = _NEIGHBOUR_BYTES * masks.shape[1]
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
            blocks = [block for _, block in batches]
        trace = tree_map(
            lambda *parts: _joined([part[:iterations] for part in parts], 1)[:, :count],
            *(block.trace for block in blocks),
        )
        rest = tree_map(lambda *parts: _joined(parts, 0)[:count], *(b[:-1] for b in blocks))
        return Block._make([*rest, trace])

    def _choose(self, iterations: int) -> Engine:
        cost = self._cost()
        if iterations <= BETWEEN_JUMPS and cost.numpy * iterations < costs.COMPILED_BLOCK:
            return NUMPY
        if self._engine is None:
            shapes = self._setup, np.empty(self._chains)
            self._engine = Engine.choose(run_block, shapes, cost * max(self._expected, iterations))
        return self._engine

    def _batch(self, engine: Engine, count: int, bytes_each: int) -> tuple[int, int]:
        """The share of memory for one call, and the most chains in it."""
        device = engine.device
        if engine.compiles:
            chains = self._chains if device.kind == "cpu" else count
            # XLA's code for a single chain is several times slower than that for two.
            most = max(min(-(-chains // device.lanes), device.widen(32)), 2)
            return max(memory.CACHE, 2 * bytes_each), most
        # NumPy spreads the cost of its calls over more. Its threads gain nothing on small arrays.
        share = 3 * max(memory.CACHE, bytes_each)
        lanes = device.lanes if count * bytes_each >= memory.CACHE else 1
        calls = lanes * -(-count // (memory.how_many(bytes_each, share) * lanes))
        return share, -(-count // calls)

    def _cost(self) -> Cost:
        """Of one iteration of all chains."""
        scored, flips = self._setup.sampler.work(self.target.space.p)
        return costs.MOVE * flips + self.target.neighbours.cost(scored, flips) * self._chains


def _joined(parts: Any, axis: int) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)
