"""How long each stage of MC³ lasts, and when it stops.

Every length follows from the settings, the data and the seed. Where effort matters it is the frozen
count of `execution/work.py`, and never a clock or a timing, so a seed fixes the result.

    pilot        `pilot_chains` chains settle for `pilot_length` iterations, and then seek modes
    burn-in      all chains start where the pilot's ended
    first round  the first draws that count
    more rounds  while `wanted` exceeds the iterations so far

In a default run, a stage also ends once it has had its share of the cap on work.
"""

import dataclasses
import math
from typing import TYPE_CHECKING

import numpy as np

from pepjax.execution import memory
from pepjax.execution.work import SECOND
from pepjax.search.base import ACCEPTED_STANDARD_ERROR, DEFAULT_STANDARD_ERROR, WORST_R_HAT
from pepjax.search.mc3.batch_means import LEAST_BATCHES
from pepjax.search.mc3.jumps import BETWEEN_JUMPS

if TYPE_CHECKING:
    from pepjax.search.mc3.search import MC3

PILOT_WORK = 0.03 * SECOND
"""Too little for a user to notice, so a pilot may spend it even where less would do."""
FIRST_ROUND_WORK = 5 * PILOT_WORK
LONG_RUN_WORK = 3 * SECOND
"""As long as a user will wait for errors that are smaller than `ACCEPTED_STANDARD_ERROR`. On real
data that is up to about ten seconds."""
MOST_DEFAULT_WORK = 25 * SECOND
"""Hard real data take two to three times their count, with compiling. So that is about a minute."""
MOST_DEFAULT_ITERATIONS = 100_000
BLOCK_WORK = SECOND
"""Ctrl-C, the progress bar and the cap on work wait for a block."""
STAGE_SHARE = 1 / 16
"""Of the cap, for settling; and so three times that for seeking modes, and twice for trying jumps
or for the burn-in. Half is then left for the draws that count."""
FEWEST_ITERATIONS = 32
"""No stage is cut shorter, whatever they cost: chains could not even find ten terms."""
FEWEST_WHEN_LATE = 8
"""Takes its place once half of the cap is spent, by when the chains have found their terms."""

_PILOT_CHAINS = 32
_AMPLE_PILOT = 128
_AMPLE_ROUND = 1024
"""Iterations. Spare work lengthens a pilot, or a run, no further than these."""
_SHORTEST_BLOCK = 8
_LONGEST_BLOCK = 1024
"""The tests show that the rounding of sweeps does not build up over this many."""
_METROPOLIS_CYCLE = 4
"""Its iteration proposes every term, but accepts few."""
_LEAST_BURN_IN = 100
_FEWEST_JUMPS = 48
"""For each chain and pair of modes, before the standard errors are believed."""
_MARGIN = 1.1
"""On a forecast length, so that one more round is usually enough."""
_LEAST_GROWTH = 1.2
"""A round that would lengthen the run by less is not worth its estimates."""

_ROUGH_SHARE = 0.8
"""Of an error. It leaves 0.6 for the correction of rough scores, since 0.8² + 0.6² = 1."""
_ROUGH_AIM = DEFAULT_STANDARD_ERROR / 2
"""Reweighting can inflate the chains' errors, so they aim lower still if that is not long."""


def pilot_chains(chains: int, iteration_work: float) -> int:
    """The full number if `PILOT_WORK` pays for 32 iterations of each, and else half as many."""
    affordable_draws = chains * PILOT_WORK / iteration_work
    return _PILOT_CHAINS if affordable_draws > 32 * _PILOT_CHAINS else _PILOT_CHAINS // 2


@dataclasses.dataclass(frozen=True)
class RunPlan:
    """Lengths are iterations of each chain."""

    settings: "MC3"
    pilot_length: int
    shortest_round: int
    block_length: int
    """The most iterations between fresh states. Batch means are made of whole blocks."""
    is_rough: bool
    least_work: float
    """What the family asks a default run to spend."""

    @classmethod
    def of(
        cls,
        settings: "MC3",
        iteration_work: float,
        start: np.ndarray,
        is_rough: bool,
        least_work: float,
    ) -> "RunPlan":
        """The plan for chains that start near the model `start`, a mask.

        Lengths are multiples of a *cycle*, in which a chain reconsiders each of its terms about
        once. An informed chain of k terms drops one and adds one in turn, so that takes about 2k
        iterations; 2 is added to k for a model that is still growing.

            pilot        what `PILOT_WORK` buys, from 2 cycles up to 4 cycles or `_AMPLE_PILOT`
            first round  what `FIRST_ROUND_WORK` buys, from 3 cycles up to 16 or `_AMPLE_ROUND`
        """
        is_informed = settings.moves == "informed"
        cycle = 2 * (int(start.sum()) + 2) if is_informed else _METROPOLIS_CYCLE

        pilot = PILOT_WORK / iteration_work
        if settings.iterations is not None:  # a short run is not to be dwarfed by its pilot
            pilot = min(pilot, max(settings.iterations / 8, 3 * cycle))
        pilot = np.clip(pilot, 2 * cycle, max(4 * cycle, _AMPLE_PILOT))

        first = FIRST_ROUND_WORK / iteration_work
        first = np.clip(first, 3 * cycle, max(16 * cycle, _AMPLE_ROUND))

        draws_that_fit = memory.BUDGET / (settings.chains * start.size)
        block = np.clip(
            min(BLOCK_WORK / iteration_work, draws_that_fit), _SHORTEST_BLOCK, _LONGEST_BLOCK
        )
        block_length = 2 ** int(math.log2(block))  # so that few lengths are ever compiled
        return cls(settings, int(pilot), int(first), block_length, is_rough, least_work)

    def adapting(self, iterations: int) -> "RunPlan":
        """For chains whose proposals take so long to adapt, unless the user's run is shorter."""
        least = min(iterations, (self.settings.iterations or 4 * iterations) // 4)
        return dataclasses.replace(
            self,
            pilot_length=max(self.pilot_length, least),
            shortest_round=max(self.shortest_round, 2 * least),
        )

    @property
    def most_work(self) -> float:
        """The cap on the whole run. There is none if the user has said how long it lasts."""
        settings = self.settings
        is_default = settings.iterations is None and settings.tolerance is None
        return MOST_DEFAULT_WORK if is_default else math.inf

    def first_round(self, pairs: int) -> int:
        """Given the pairs of modes that jumps link. Each of the batch means gets a whole round."""
        if self.settings.iterations is not None:
            return self.settings.iterations
        batches_a_chain = math.ceil(LEAST_BATCHES / self.settings.chains)
        return max(self.shortest_round, _to_jump(pairs)) * batches_a_chain

    def burn_in(self, pairs: int) -> int:
        """A tenth of the first round, and enough for jumps to give the modes their weights."""
        settings = self.settings
        if settings.burn_in is not None:
            return settings.burn_in
        is_default = settings.moves == "informed" and settings.iterations is None
        least = self.pilot_length // 2 if is_default else _LEAST_BURN_IN
        return max(self.first_round(pairs) // 10, least, _to_jump(pairs) // 4)

    def wanted(
        self,
        done: int,
        standard_error: float,
        r_hat: float,
        iteration_work: float,
        spent: float | None = None,
    ) -> int:
        """The stopping rule: the iterations that the run needs in all. It stops once it has them.

        An error e takes done·(standard error / e)² iterations, as the variance falls by 1/n.
        The run needs the longest of these, given the worst standard error and R-hat after `done`:

            for a tolerance      those for it, if the user gave one
            for the default      else those for 0.005 if they fit in `LONG_RUN_WORK`, or for 0.01
            for the rough aim    likewise, if they fit
            for the family       what its `least_work` buys; unless `iterations` is given
            for agreement        2·done, while R-hat is too large; unless `iterations` is given

        Only a tolerance that the user gave can take a run past the cap on work.

        spent: all the work so far, with that of the pilots; by default, only that of `done`.
        """
        settings = self.settings
        if settings.iterations is not None and settings.tolerance is None:
            return done
        spent = done * iteration_work if spent is None else spent

        def to_reach(aim: float) -> int:
            excess = (standard_error / aim) ** 2
            if excess < 1:
                return done
            return math.ceil(done * min(max(_MARGIN * excess, _LEAST_GROWTH), 1e30))

        def within(work: float) -> int:
            return done + int(max(work - spent, 0) / iteration_work)

        cap = min(MOST_DEFAULT_ITERATIONS, within(MOST_DEFAULT_WORK))
        if settings.tolerance is not None:
            needs = [to_reach(settings.tolerance)]
        else:
            share = _ROUGH_SHARE if self.is_rough else 1.0
            aims = [share * DEFAULT_STANDARD_ERROR, *[_ROUGH_AIM] * self.is_rough]
            needs = [each for each in map(to_reach, aims) if each <= within(LONG_RUN_WORK)]
            needs.append(to_reach(share * ACCEPTED_STANDARD_ERROR))
        if settings.iterations is None:
            for_family = min(int(self.least_work / iteration_work), _AMPLE_ROUND)
            if for_family > _LEAST_GROWTH * done:
                needs.append(for_family)
            if r_hat > WORST_R_HAT:
                needs.append(min(2 * done, cap))
        if settings.tolerance is not None:
            return max(needs)
        return min(max(needs), cap)


def _to_jump(pairs: int) -> int:
    return _FEWEST_JUMPS * BETWEEN_JUMPS * pairs
