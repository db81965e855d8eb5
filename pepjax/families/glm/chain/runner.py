"""Running the joint chains' kernels: on which engine, and in what batches.

Given their starts and their noise, the chains make the same moves whatever is chosen here.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from pepjax.execution import costs, memory
from pepjax.execution.batches import call_batches
from pepjax.execution.dispatch import Kernel
from pepjax.execution.engine import Engine
from pepjax.execution.pytrees import tree_map
from pepjax.families.glm.chain.kernel import JointBlock, Position, run_jump, run_pairs
from pepjax.families.glm.chain.moves import JointMoves, MoveNoise
from pepjax.search.mc3.jumps import BETWEEN_JUMPS

if TYPE_CHECKING:
    from pepjax.families.glm.laplace import LaplaceRule

_Shared = tuple[JointMoves, float]


class JointRunner:
    """chains, longest: the usual number of chains, and the most iterations in a block."""

    def __init__(self, rule: "LaplaceRule", chains: int, longest: int) -> None:
        self._rule = rule
        self._chains = chains
        self._longest = longest
        self._expected = 0.0
        self._engines: dict[tuple[Kernel, int], Engine] = {}
        """By kernel and number of slots."""
        self._copy: tuple[JointMoves, Engine, JointMoves] | None = None
        """The latest moves, and what an engine has of them."""

    def expect(self, iterations: float) -> None:
        self._expected = iterations
        self._engines.clear()

    def pairs(
        self, shared: _Shared, start: Position, noise: MoveNoise, iterations: int
    ) -> JointBlock:
        engine = self._engine(run_pairs, shared, max(self._expected, iterations))
        self._expected = max(self._expected - iterations, 0)
        count = len(noise.accept)
        pairs = np.arange(self._longest // 2 if engine.compiles else count) % count

        def inputs(chains: np.ndarray) -> tuple[Position, MoveNoise, int]:
            own = Position(start.mask[chains], start.beta[chains])
            return own, tree_map(lambda leaf: leaf[:, :, chains][pairs], noise), iterations

        block = self._run(run_pairs, engine, shared, inputs, len(start.mask))
        return block._replace(draws=tree_map(lambda leaf: leaf[:, : 2 * count], block.draws))

    def jump(self, shared: _Shared, given: tuple[Any, ...]) -> tuple[Position, np.ndarray]:
        """given: what `run_jump` takes, for all chains."""
        engine = self._engine(run_jump, shared, max(self._expected / BETWEEN_JUMPS, 1))

        def inputs(chains: np.ndarray) -> tuple[Any, ...]:
            return tree_map(lambda leaf: leaf[chains], given)

        return self._run(run_jump, engine, shared, inputs, len(given[0].mask))

    def _engine(self, kernel: Kernel, shared: _Shared, iterations: float) -> Engine:
        data = self._rule.data
        slots = shared[0].density.slots
        if (kernel, slots) not in self._engines:
            each = costs.joint_iteration(self._chains, data.y.size, len(data.Z), slots)
            cost = self._rule.timed(each * iterations)
            shapes = shared, np.empty(self._chains)
            self._engines[kernel, slots] = Engine.choose(
                kernel, shapes, cost, "MC³", 2 * iterations
            )
        return self._engines[kernel, slots]

    def _run(
        self,
        kernel: Kernel,
        engine: Engine,
        shared: _Shared,
        inputs: Callable[[np.ndarray], Any],
        count: int,
    ) -> Any:
        moves, usual_acceptance = shared
        if self._copy is None or self._copy[0] is not moves or self._copy[1] != engine:
            self._copy = moves, engine, engine.resident(moves)
        data = self._rule.data
        # Threads gain only where the passes over the rows outweigh NumPy's calls.
        is_long = count * data.y.size >= costs.LEAST_THREAD_CELLS // 4
        lanes = engine.device.lanes if is_long or engine.compiles else 1
        batches = call_batches(
            kernel,
            (self._copy[2], usual_acceptance),
            inputs,
            np.arange(count),
            engine=engine,
            bytes_each=memory.NUMBER * len(data.Z) * max(2 * moves.density.slots, self._longest),
            share=memory.SCRATCH,
            most=-(-(self._chains if engine.compiles else count) // lanes),
        )
        return tree_map(lambda *each: np.concatenate(each)[:count], *(part for _, part in batches))
