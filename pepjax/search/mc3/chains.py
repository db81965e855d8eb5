"""The Markov chains: flips of single terms, with a jump between modes after every few."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution import work
from pepjax.execution.batches import take_models
from pepjax.execution.pytrees import tree_map
from pepjax.integration.monte_carlo import MonteCarloEstimate
from pepjax.search.base import Models
from pepjax.search.mc3.block import Block, Setup, Trace
from pepjax.search.mc3.control import MOST_TRACKED
from pepjax.search.mc3.jumps import BETWEEN_JUMPS, Jumps
from pepjax.search.mc3.moves import ModelSampler
from pepjax.search.mc3.runner import Runner
from pepjax.search.mc3.tally import Tally
from pepjax.search.mc3.target import Target
from pepjax.search.mc3.visited import Visited
from pepjax.search.neighbours import Fault
from pepjax.search.space import ModelSpace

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


class Ranking(NamedTuple):
    """What the visited models tell, once they are scored to full accuracy."""

    best: Models
    visited: Visited
    """Those whose weights are known."""
    recaptured: Visited
    """Those from which the evidence is estimated."""
    estimates: MonteCarloEstimate | None = None
    """Of the best models' log Bayes factors, if they were sampled."""
    scoring_error: float = 0.0
    """The standard error that this adds to the log evidence."""


class Unsuited(Exception):
    """A family's own chains cannot sample this posterior, so `ModelChains` must."""


class MarkovChains(abc.ABC):
    """Their draws depend on `random` and the calls alone, not on the engine or the machine."""

    is_exact: ClassVar[bool] = False
    """Whether they sample the exact posterior even under a `RoughRule`."""
    starting_iterations: ClassVar[int] = 2
    """Starting a block is as much work as these, beside `work.BLOCK`."""

    least_work: ClassVar[float] = 0.0
    """What a default run should spend, since very short ones understate their errors."""
    least_pilot: ClassVar[int] = 0
    """The iterations that its proposals need to adapt."""

    def __init__(
        self, target: Target, chains: int, block_length: int, random: np.random.Generator
    ) -> None:
        self.target = target
        self.tracked = np.arange(min(target.space.p, MOST_TRACKED))
        """The terms that have control variates."""
        self.between_jumps = BETWEEN_JUMPS
        self.is_tuning = True
        """Whether proposals may still adapt, since no draw counts."""
        self.met_deficient = False
        self.done = 0
        """Iterations, summed over chains."""
        self.spent = 0.0
        """The work so far, with that of jumps and of blocks that were redone."""
        self.on_block: Callable[[], None] = lambda: None
        self._chains = chains
        self._block_length = block_length
        self._random = random

    @abc.abstractmethod
    def flip(self, masks: _Masks, iterations: int, check_drift: bool = True) -> Block:
        """One block, without jumps."""

    @abc.abstractmethod
    def jump(self, jumps: Jumps, trace: Trace) -> JumpStep:
        """A Metropolis-Hastings step between modes, after the block that left this trace."""

    @abc.abstractmethod
    def flipping_work(self) -> float:
        """Of one iteration of all chains, without jumps."""

    @abc.abstractmethod
    def expect(self, iterations: float) -> None:
        """Say how many iterations are likely to follow, so that the engine can suit them."""

    @abc.abstractmethod
    def audit(self, mask: Bool[np.ndarray, " p"]) -> bool:
        """As `Neighbours.audit`."""

    @abc.abstractmethod
    def ranking(self, tally: Tally, keep: int) -> Ranking:
        """With up to `keep` of the best models."""

    def scored(self, masks: Bool[np.ndarray, "models p"], space: ModelSpace) -> Models:
        """Best first, and to the rule's full accuracy, which steering a chain does not need."""
        log_bf, rss = self.target.neighbours.exact(masks)
        models = Models(masks.T, log_bf, rss, log_bf + space.log_prior(masks))
        return take_models(models, np.argsort(-models.log_weight, kind="stable"))

    def track(self, inclusion: Float[np.ndarray, " p"]) -> None:
        """Give the control variates to the terms that are the most in doubt."""
        order = np.argsort(abs(inclusion - 0.5).round(6), kind="stable")
        self.tracked = np.sort(order[:MOST_TRACKED])

    def iteration_work(self, jumps: Jumps | None) -> float:
        """Of one iteration of all chains, with its share of a jump.

        A jump starts a block of one iteration at the proposal, and then the next block afresh.
        """
        flipping = self.flipping_work()
        if jumps is None:
            return flipping
        starting = work.BLOCK + self.starting_iterations * flipping
        return flipping + (2 * starting + flipping) / self.between_jumps

    def count(self, iterations: int, chains: int, attempts: int = 1) -> None:
        """Enter a block. Each attempt at it starts from fresh states."""
        self.done += iterations * chains
        flipping = self.flipping_work() * chains / self._chains
        self.spent += attempts * (work.BLOCK + (self.starting_iterations + iterations) * flipping)
        self.on_block()

    def blocks(self, masks: _Masks, iterations: int, jumps: Jumps | None = None) -> Iterator[Block]:
        """Run the chains from these models, a block at a time."""
        for start in range(0, iterations, self._block_length):
            count = min(self._block_length, iterations - start)
            block = self.flip(masks, count) if jumps is None else self._jumping(masks, count, jumps)
            masks = np.asarray(block.mask)
            yield block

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


class ModelChains(MarkovChains):
    """On the models alone, by the Bayes factors of each one's `Neighbours`."""

    starting_iterations: ClassVar[int] = work.BLOCK_ITERATIONS

    def __init__(
        self,
        target: Target,
        sampler: ModelSampler,
        chains: int,
        block_length: int,
        random: np.random.Generator,
    ) -> None:
        super().__init__(target, chains, block_length, random)
        tracked = None if target.space.p <= MOST_TRACKED else self.tracked
        self._runner = Runner(Setup(target, sampler, tracked), chains, block_length)
        self._sampler = sampler

    def track(self, inclusion: Float[np.ndarray, " p"]) -> None:
        super().track(inclusion)
        if self._runner.setup.tracked is not None:
            self._runner.setup = dataclasses.replace(self._runner.setup, tracked=self.tracked)

    def flipping_work(self) -> float:
        return iteration_work(self.target, self._sampler, self._chains)

    def expect(self, iterations: float) -> None:
        self._runner.expect(iterations)

    def audit(self, mask: Bool[np.ndarray, " p"]) -> bool:
        return self.target.neighbours.audit(mask)

    def ranking(self, tally: Tally, keep: int) -> Ranking:
        masks = tally.vocabulary.unpack(tally.visited.best(keep).bits)
        return Ranking(self.scored(masks, tally.space), tally.visited, tally.visited)

    def flip(self, masks: _Masks, iterations: int, check_drift: bool = True) -> Block:
        chains, p = masks.shape
        noise = self._sampler.noise(self._random, (iterations, chains), p)
        block = self._runner.run(masks, noise, check_drift)
        self.target = self._runner.setup.target
        assert block.health is not None
        self.met_deficient |= bool(block.health.has(Fault.DEFICIENT).any())
        self.count(iterations, chains, self._runner.attempts)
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
