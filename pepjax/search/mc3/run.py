"""One run of MC³, stage by stage. `plan.py` says how long each lasts."""

import math
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from pepjax.errors import InputError, require_memory
from pepjax.execution import memory, work
from pepjax.messages import Call, Option
from pepjax.numerics.streams import stream
from pepjax.search.base import ACCEPTED_STANDARD_ERROR, Models, Progress, Task
from pepjax.search.findings import Chains, Correction, Findings
from pepjax.search.mc3.batch_means import LEAST_BATCHES
from pepjax.search.mc3.block import Trace
from pepjax.search.mc3.chains import MarkovChains, ModelChains, Ranking, Unsuited, iteration_work
from pepjax.search.mc3.jumps import FAR_BETWEEN_JUMPS, Jumps
from pepjax.search.mc3.moves import SAMPLERS
from pepjax.search.mc3.pilot import find_modes
from pepjax.search.mc3.plan import (
    FEWEST_ITERATIONS,
    FEWEST_WHEN_LATE,
    LONG_RUN_WORK,
    STAGE_SHARE,
    RunPlan,
    pilot_chains,
)
from pepjax.search.mc3.starts import starting_models
from pepjax.search.mc3.tally import InclusionEstimates, Tally, rounded, rounded_up
from pepjax.search.mc3.target import Target

if TYPE_CHECKING:
    from pepjax.search.mc3.search import MC3

_CHAIN_BYTES = 400
"""For each term: a chain's state, and its running sums."""
_MOST_AUDITS = 3
"""Mending one approximation can lead the chains to where another fails, but seldom twice."""
_SLOW = 30_000
_STUCK = 1.3
"""A run that would need more iterations, or has a larger R-hat, looks for modes again."""
_FEW_MODELS = 16
_NEW_MODELS = 200
"""If the first have half of the draws, a whole run stands at about as many as the second."""
_MOST_GROWTH = 4
"""In one round, since a forecast from few draws can be far too long."""
_COSTLY_ROUND = 4 * work.SECOND
_COSTLY_GROWTH = 1 / 3
"""Past that work, a round adds only this share, so that no long run overshoots its aim by more."""
_TRUSTED_FORECAST = 1000
"""A run is not refused on a forecast from fewer iterations."""
_LEAST_KEPT = 100
"""Of the best models, however many terms their masks have."""
_MISSED = 0.02
"""A known model was missed if it would add this much to some term's probability, in or out."""


class Run:
    """Starts, a pilot, the burn-in, and then rounds until the plan is met.

    reached: where other chains settled, before they proved `Unsuited`. These start from there.
    """

    def __init__(
        self,
        settings: "MC3",
        task: Task,
        progress: Progress,
        reached: Bool[np.ndarray, "chains p"] | None = None,
    ) -> None:
        require_memory("chains", settings.chains, _CHAIN_BYTES * task.space.p)
        self._settings = settings
        self._task = task
        self._progress = progress
        self._is_informed = settings.moves == "informed"

        neighbours = task.make_neighbours(task)
        target = Target.build(neighbours, task.space)
        sampler = SAMPLERS[settings.moves]()
        random = stream(task.seed, "chains")
        own = task.own_chains(task, target, settings.chains, random) if self._is_informed else None
        each = own.flipping_work() if own else iteration_work(target, sampler, settings.chains)
        asked = (settings.iterations or 0) + (settings.burn_in or 0)
        self._require_time(asked, each, "Use fewer iterations")

        given = tuple(settings.start or ())
        self._pilot_chains = pilot_chains(settings.chains, each)
        starts = starting_models(task, neighbours, given, self._pilot_chains, not own, reached)
        least_work = own.least_work if own else neighbours.least_seconds * work.SECOND
        is_rough = task.is_rough and not own
        self._plan = RunPlan.of(settings, each, starts[len(given)], is_rough, least_work)
        if own:
            self._plan = self._plan.adapting(own.least_pilot)
        self._chains: MarkovChains = own or ModelChains(
            target, sampler, settings.chains, self._plan.block_length, random
        )

        # Huge data leave the chains at least half of the cap.
        starting = work.START_ENTRY * task.statistics.data.size
        self._chains.spent = min(starting, self._plan.most_work / 2)
        self._chains.on_block = self._tell_progress
        self._stage_work = STAGE_SHARE * self._plan.most_work

        self._masks = starts
        """Where the chains stand."""
        self._known = starts[: len(given)] if own else starts
        """Models that the findings must have room for."""
        self.reached: Bool[np.ndarray, "chains p"] | None = None
        """Where they stood after the last stage, once one has ended."""
        self._jumps: Jumps | None = None
        self._planned = 0
        """Iterations of all chains, for the progress bar."""

    def findings(self) -> Findings:
        if self._is_informed:
            self._pilot()
        tally, estimates = self._first_round()
        may_look_again = self._is_informed
        while (wanted := self._wanted(tally, estimates)) > tally.iterations:
            if may_look_again and (wanted > _SLOW or estimates.r_hat.max() > _STUCK):
                may_look_again = False
                # New jumps would start the run afresh, for which half of the cap must be left.
                has_room = self._chains.spent + 5 * self._stage_work < self._plan.most_work / 2
                if has_room and (self._finds_new_jumps() or self._has_yet_to_settle(estimates)):
                    tally, estimates = self._first_round()
                    continue
            if self._are_stuck_among_few(tally, estimates):
                self.reached = self._masks
                raise Unsuited
            self._next_round(tally, wanted)
            estimates = tally.estimates()
        self._chains.on_block = lambda: None  # a cycle would keep their matrices past the run
        return self._report(tally, estimates)

    def _pilot(self) -> None:
        """Let a few chains reach good models, check there what steers them, and seek the modes."""
        length = self._plan.pilot_length
        first = self._settings.iterations or self._plan.shortest_round
        self._chains.expect(2 * length + first)
        self._planned = 2 * length * self._pilot_chains + first * self._settings.chains
        for _ in range(_MOST_AUDITS):
            trace = self._advance(length, self._stage_work)
            assert trace is not None
            self.reached = self._masks
            best = np.unravel_index(trace.log_weight.argmax(), trace.log_weight.shape)
            if not self._chains.audit(trace.masks(best, self._task.space.p)):
                break
        self._find_modes(eager=False)

    def _find_modes(self, eager: bool) -> None:
        self._chains.is_tuning = True
        length = self._affordable(self._plan.pilot_length, self._stage_work, None)
        pilot = find_modes(self._chains, self._masks, length, self._stage_work, eager)
        self._masks = pilot.masks
        self._known = np.vstack([self._known, pilot.best])
        if pilot.jumps is not None:
            self._jumps = pilot.jumps.joined(self._jumps)

    def _finds_new_jumps(self) -> bool:
        """A second pilot. If it finds none, the chains go on from where they stood."""
        masks = self._masks
        jumps = self._jumps
        self._masks = _cycled(masks, self._pilot_chains)
        self._find_modes(eager=True)
        if self._jumps is jumps:
            self._masks = masks
        return self._jumps is not jumps

    def _has_yet_to_settle(self, estimates: InclusionEstimates) -> bool:
        """Coefficients can take longer to settle than a pilot. The draws are then burn-in."""
        return self._chains.is_exact and bool(estimates.r_hat.max() > _STUCK)

    def _are_stuck_among_few(self, tally: Tally, estimates: InclusionEstimates) -> bool:
        """Under separation, coefficients can hold a chain at a model that a flip would leave.

        Chains on the models alone are free of that, and are quick if they meet few models.
        """
        is_early = self._chains.spent < self._plan.most_work / 4 < math.inf
        if not (is_early and self._has_yet_to_settle(estimates)):
            return False
        if tally.visited.share_of_most_drawn(_FEW_MODELS) <= 1 / 2:
            return False
        neighbours = self._chains.target.neighbours.sized_for(self._masks)
        return _NEW_MODELS * neighbours.work(self._task.space.p, 1) < self._plan.most_work

    def _first_round(self) -> tuple[Tally, InclusionEstimates]:
        chains = self._settings.chains
        pairs = 0 if self._jumps is None else len(self._jumps.ends)
        burn_in = self._plan.burn_in(pairs)
        first = self._plan.first_round(pairs)
        self._require_time(burn_in + first, self._iteration_work(), "Use fewer iterations")
        self._expect(burn_in + first)

        self._masks = _cycled(self._masks, chains)
        self._advance(burn_in, 2 * self._stage_work if self._settings.burn_in is None else math.inf)
        tally = Tally(self._task.space, chains, self._chains.tracked)
        self._advance(first, self._work_left(), tally)
        if not tally.size.any():
            raise InputError(
                "The chains never reached a model size that the model prior allows. "
                "Use more iterations, or " + Option("search", Call("Enumerate")) + "."
            )
        return tally, tally.estimates()

    def _next_round(self, tally: Tally, wanted: int) -> None:
        done = tally.iterations
        if (wanted - done) * self._iteration_work() > LONG_RUN_WORK:
            self._chains.between_jumps = FAR_BETWEEN_JUMPS
        if done >= _TRUSTED_FORECAST:
            self._require_time(wanted, self._iteration_work(), "Raise the tolerance")
        longest = max(_COSTLY_ROUND / self._iteration_work(), _COSTLY_GROWTH * done)
        length = min(min(wanted, _MOST_GROWTH * done) - done, math.ceil(longest))
        self._expect(wanted - done)
        self._chains.expect(length)  # nothing is compiled for the sake of a forecast
        self._advance(length, self._work_left(), tally)

    def _advance(
        self, iterations: int, most_work: float, tally: Tally | None = None
    ) -> Trace | None:
        """Run the chains, for no more than about `most_work`, and give the last block's draws."""
        chains = self._chains
        chains.is_tuning = tally is None
        iterations = self._affordable(iterations, most_work, self._jumps)
        step = max(iterations, 1) if tally is None else self._stretch(tally.iterations + iterations)

        # Iterations may yet cost more, if the arithmetic must become more careful.
        limit = chains.spent + most_work
        fewest = self._fewest_iterations()
        if tally is not None:
            fewest = self._parts() * step - tally.iterations
        fewest = chains.done + fewest * len(self._masks)

        self._planned = max(self._planned, chains.done + len(self._masks) * iterations)
        trace = None
        for start in range(0, iterations, step):
            for block in chains.blocks(self._masks, min(step, iterations - start), self._jumps):
                self._masks = np.asarray(block.mask)
                trace = block.trace
                if tally is not None:
                    tally.add(block)
                if chains.spent > limit and chains.done >= fewest:
                    return trace
        return trace

    def _affordable(self, iterations: int, most_work: float, jumps: Jumps | None) -> int:
        each = self._chains.iteration_work(jumps) * len(self._masks) / self._settings.chains
        return int(min(iterations, max(most_work / each, self._fewest_iterations())))

    def _fewest_iterations(self) -> int:
        is_late = self._chains.spent > self._plan.most_work / 2
        return FEWEST_WHEN_LATE if is_late else FEWEST_ITERATIONS

    def _tell_progress(self) -> None:
        self._planned = max(self._planned, self._chains.done)
        self._progress(self._chains.done, self._planned, "iterations")

    def _work_left(self) -> float:
        return self._plan.most_work - self._chains.spent

    def _parts(self) -> int:
        """Even, for split R-hat, and enough to give each chain its share of the batch means."""
        return 2 * math.ceil(LEAST_BATCHES / 2 / self._settings.chains)

    def _stretch(self, total: int) -> int:
        """The length of equal blocks that make up `total` iterations, in a multiple of `_parts`."""
        parts = self._parts()
        blocks = parts * math.ceil(total / (parts * self._plan.block_length))
        return math.ceil(total / blocks)

    def _wanted(self, tally: Tally, estimates: InclusionEstimates) -> int:
        worst = estimates.standard_error.max(), estimates.r_hat.max()
        return self._plan.wanted(
            tally.iterations, *worst, self._iteration_work(), self._chains.spent
        )

    def _iteration_work(self) -> float:
        return self._chains.iteration_work(self._jumps)

    def _expect(self, iterations: int) -> None:
        self._chains.expect(iterations)
        self._planned = self._chains.done + self._settings.chains * iterations

    def _require_time(self, iterations: float, each: float, advice: str) -> None:
        settings = self._settings
        work.require_time(
            f"Running {settings.chains} chains for {iterations:.3g} iterations",
            iterations * each,
            settings.max_hours,
            f"{advice}, or raise max_hours.",
        )

    def _report(self, tally: Tally, estimates: InclusionEstimates) -> Findings:
        settings = self._settings
        p = self._task.space.p
        keep = min(settings.keep, max(memory.how_many(2 * p, memory.BUDGET), _LEAST_KEPT))
        ranking = self._chains.ranking(tally, keep)
        best = ranking.best
        log_listed = float(np.logaddexp.reduce(best.log_weight))
        log_evidence = max(rounded_up(ranking.recaptured.log_evidence()), log_listed)

        standard_error = self._floored(estimates.standard_error, tally.iterations)
        is_default = settings.iterations is None and settings.tolerance is None
        is_imprecise = estimates.standard_error.max() >= ACCEPTED_STANDARD_ERROR
        known = self._chains.scored(self._known, self._task.space)
        chains = tally.chains(estimates, ranking.visited, ranking.recaptured)
        log_evidence = max(log_evidence, chains.log_visited)
        evidence_error = np.hypot(chains.evidence_standard_error or 0.0, ranking.scoring_error)
        chains = chains._replace(
            evidence_standard_error=float(evidence_error),
            is_cut_short=bool(is_default and is_imprecise),
            missed=_missed(known, log_evidence, estimates.mean, standard_error),
        )
        size = rounded(tally.size)
        kind = "informed" if self._is_informed else "plain Metropolis"
        jumping = "" if self._jumps is None else ", with jumps between modes"
        return Findings(
            covered_pairs=None,
            inclusion_standard_error=standard_error,
            size=size / size.sum(),
            log_evidence=log_evidence,
            best=best,
            covered=np.ones(p, bool),
            chains=chains,
            met_deficient=self._chains.met_deficient,
            correction=self._correction(chains, ranking),
            description=(
                f"MC³ sampling, {settings.chains} chains of {tally.iterations:,} {kind} iterations"
                + (" on the models and their coefficients" if self._chains.is_exact else "")
                + jumping
            ),
        )

    def _floored(self, standard_error: np.ndarray, iterations: int) -> Float[np.ndarray, " p"]:
        """No run can see what is rarer than one draw; or, between modes, than one jump."""
        draws_missed = 1.0 * (standard_error > 0)
        if self._jumps is not None:
            differing = self._jumps.terms[self._jumps.differs.any(0)]
            draws_missed[differing] = self._chains.between_jumps * len(self._jumps.ends)
        return np.maximum(standard_error, draws_missed / (self._settings.chains * iterations))

    def _correction(self, chains: Chains, ranking: Ranking) -> Correction | None:
        """Chains that are exact need none, but their best models have standard errors."""
        if ranking.estimates is None:
            return None
        models = chains.models(np.ones(self._task.space.p, bool), self._task.seed)
        _, standard_error, ess = map(np.asarray, ranking.estimates)
        return Correction(models, standard_error, ess, 0.0, 0.0)


def _cycled(masks: Bool[np.ndarray, "models p"], count: int) -> Bool[np.ndarray, "count p"]:
    return masks[np.arange(count) % len(masks)]


def _missed(
    known: Models, log_evidence: float, inclusion: np.ndarray, standard_error: np.ndarray
) -> Bool[np.ndarray, " p"] | None:
    """A model that is known, and whose weight the chains' findings have no room for.

    No model is more probable than any of its terms being as it has them, in or out. That bound is
    given four standard errors, and a fifth more for the error of the evidence.
    """
    for mask, log_weight in zip(known.mask.T, known.log_weight, strict=True):
        room = (np.where(mask, inclusion, 1 - inclusion) + 4 * standard_error).min()
        if log_weight - log_evidence > np.log(1.2 * min(room, 1.0) + _MISSED):
            return mask.copy()
    return None
