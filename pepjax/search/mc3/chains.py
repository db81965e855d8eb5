"""The Markov chains: flips of single terms, with a jump between modes after every few."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution import work
from pepjax.execution.pytrees import tree_map
from pepjax.search.mc3.block import Block, Setup, Trace
from pepjax.search.mc3.control import MOST_TRACKED
from pepjax.search.mc3.jumps import BETWEEN_JUMPS, Jumps
from pepjax.search.mc3.moves import ModelSampler
from pepjax.search.mc3.runner import Runner
from pepjax.search.mc3.target import Target
from pepjax.search.neighbours import Fault

_Masks = Bool[np.ndarray, "chains p"]


def iteration_work(target: Target, sampler: ModelSampler, chains: int) -> float:
    """Of one iteration of all chains, without jumps."""
    scored, flips = sampler.per_iteration(target.space.p)
    return work.MOVE * flips + target.neighbours.work(scored, flips) * chains


class JumpStep(NamedTuple):
    """One jump of each chain."""

    masks: _Masks
    """Where the chains are after it."""
    proposed: _Masks
    pair: Int[np.ndarray, " chains"]
    """Of modes, that it was proposed for."""
    acceptance: Float[np.ndarray, " chains"]
    """The probability with which it was accepted."""


class MarkovChains:
    """Their draws depend on `random` and the calls alone, not on the engine or the machine."""

    def __init__(
        self,
        target: Target,
        sampler: ModelSampler,
        chains: int,
        block_length: int,
        random: np.random.Generator,
    ) -> None:
        tracked = None if target.space.p <= MOST_TRACKED else np.arange(MOST_TRACKED)
        self.runner = Runner(Setup(target, sampler, tracked), chains, block_length)
        self.between_jumps = BETWEEN_JUMPS
        self.met_deficient = False
        self.done = 0
        """Iterations, summed over chains."""
        self._sampler = sampler
        self._chains = chains
        self._block_length = block_length
        self._random = random

    @property
    def target(self) -> Target:
        return self.runner.setup.target

    @property
    def tracked(self) -> Int[np.ndarray, " tracked"]:
        """The terms that have control variates."""
        tracked = self.runner.setup.tracked
        return np.arange(self.target.space.p) if tracked is None else np.asarray(tracked)

    def track(self, inclusion: Float[np.ndarray, " p"]) -> None:
        """Give the control variates to the terms that are the most in doubt."""
        setup = self.runner.setup
        if setup.tracked is not None:
            order = np.argsort(abs(inclusion - 0.5).round(6), kind="stable")
            self.runner.setup = dataclasses.replace(setup, tracked=np.sort(order[:MOST_TRACKED]))

    def iteration_work(self, jumps: Jumps | None) -> float:
        """Of one iteration of all chains, with its share of a jump."""
        flipping = iteration_work(self.target, self._sampler, self._chains)
        if jumps is None:
            return flipping
        return flipping + (work.JUMP + work.JUMP_ITERATIONS * flipping) / self.between_jumps

    def blocks(self, masks: _Masks, iterations: int, jumps: Jumps | None = None) -> Iterator[Block]:
        """Run the chains from these models, a block at a time."""
        for start in range(0, iterations, self._block_length):
            count = min(self._block_length, iterations - start)
            block = self.flip(masks, count) if jumps is None else self._jumping(masks, count, jumps)
            masks = np.asarray(block.mask)
            yield block

    def flip(self, masks: _Masks, iterations: int, check_drift: bool = True) -> Block:
        """One block, without jumps."""
        chains, p = masks.shape
        noise = self._sampler.noise(self._random, (iterations, chains), p)
        block = self.runner.run(masks, noise, check_drift)
        self.met_deficient |= bool(block.health.has(Fault.DEFICIENT).any())
        self.done += iterations * chains
        return block

    def jump(self, jumps: Jumps, trace: Trace) -> JumpStep:
        """A Metropolis-Hastings step from each chain's last draw, on the law of those draws."""
        target = self.target
        masks = trace.masks(-1, target.space.p)
        proposed, log_ratio, pair = jumps.propose(masks, self._random)
        is_valid = target.space.log_prior(proposed) > -np.inf
        is_valid[is_valid] = target.neighbours.has_rank(proposed[is_valid])
        proposed = np.where(is_valid[:, None], proposed, masks)

        at_proposed = self.flip(proposed, 1, check_drift=False).trace
        log_ratio += at_proposed.log_density[0] - trace.log_density[-1]
        acceptance = is_valid * np.exp(np.minimum(log_ratio, 0.0))
        is_accepted = self._random.random(len(masks)) < acceptance
        return JumpStep(np.where(is_accepted[:, None], proposed, masks), proposed, pair, acceptance)

    def _jumping(self, masks: _Masks, iterations: int, jumps: Jumps) -> Block:
        parts = []
        for done in range(0, iterations, self.between_jumps):
            count = min(iterations - done, self.between_jumps)
            parts.append(self.flip(masks, count, check_drift=done == 0))
            masks = self.jump(jumps, parts[-1].trace).masks
        return Block(
            mask=masks,
            inclusion=functools.reduce(np.add, (part.inclusion for part in parts)),
            control=functools.reduce(np.add, (part.control for part in parts)),
            health=parts[-1].health,
            trace=tree_map(lambda *each: np.concatenate(each), *(part.trace for part in parts)),
        )
