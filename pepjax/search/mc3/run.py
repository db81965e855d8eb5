"""One run of MC³: starts, a pilot, the burn-in, and then rounds until the errors are small."""

import math
from typing import Any

import numpy as np

from pepjax.errors import InputError, require_memory
from pepjax.execution import costs, memory
from pepjax.execution.batches import take_models
from pepjax.execution.work import SECOND, require_time
from pepjax.messages import Call, Option
from pepjax.search.base import TOLERANCE, WORST_R_HAT, Findings, Models, Progress, Task
from pepjax.search.mc3.block import Trace
from pepjax.search.mc3.errors import LEAST_BATCHES
from pepjax.search.mc3.jumps import Jumps
from pepjax.search.mc3.moves import SAMPLERS
from pepjax.search.mc3.runner import BETWEEN_JUMPS, FAR_BETWEEN_JUMPS, Runner
from pepjax.search.mc3.starts import starting_models
from pepjax.search.mc3.tally import Estimates, Tally, rounded, rounded_up
from pepjax.search.mc3.warmup import find_modes

_PILOT_CHAINS = 32
_MOST_AUDITS = 3
_LONG_ENOUGH = 1024
_SLOW, _STUCK = 30_000, 1.3
"""A run that would need more iterations, or has a larger R-hat, looks for modes again."""
_ROUGH_AIM, _CHEAP_ROUGH_AIM = 0.8 * TOLERANCE, TOLERANCE / 2
"""Rough scores leave room for the correction's own error; and more, unless that takes long."""
_FEWEST_JUMPS = 48
"""For each chain and pair of modes, before the errors are believed."""
_MISSED = 0.02
"""A known model was missed if it would add this much to some term's probability, in or out."""


class Run:
    """`settings` is an `MC3`. All lengths follow from the data and the seed, never from a clock."""

    def __init__(self, settings: Any, task: Task, progress: Progress) -> None:
        self._settings, self._task, self._progress = settings, task, progress
        chains, self._is_informed = settings.chains, settings.moves == "informed"
        require_memory("chains", chains, 400 * task.space.p)
        self._jumps: Jumps | None = None
        self._runner = runner = Runner(task, SAMPLERS[settings.moves](), chains)
        self._require_time(
            (settings.iterations or 0) + (settings.burn_in or 0), "Use fewer iterations"
        )
        affordable = costs.FIRST_ROUND_SECONDS / runner.seconds()
        self._pilots = (
            _PILOT_CHAINS if affordable * chains > 32 * _PILOT_CHAINS else _PILOT_CHAINS // 2
        )
        self._known = self._masks = starting_models(
            task, runner.target.neighbours, settings.start or (), self._pilots
        )
        # In about this many iterations, a chain reconsiders each of its terms once.
        sweep = (
            2 * (int(self._masks[len(settings.start or ())].sum()) + 2) if self._is_informed else 4
        )
        period = min(affordable, max((settings.iterations or math.inf) / 8, 3 * sweep))
        self._period = int(np.clip(period, 2 * sweep, max(128, 4 * sweep)))
        self._least = int(np.clip(affordable * 5, 3 * sweep, max(_LONG_ENOUGH, 16 * sweep)))
        self._planned = 0

    def findings(self) -> Findings:
        settings, runner = self._settings, self._runner
        first = settings.iterations or self._least
        runner.expect(2 * self._period + first)
        self._planned = 2 * self._period * self._pilots + first * settings.chains
        if self._is_informed:
            self._settle()
            self._find_modes(eager=False)
        self._masks = self._masks[np.arange(settings.chains) % len(self._masks)]
        tally, estimates = self._first_round()
        may_look_again = self._is_informed
        while (wanted := self._wanted(tally, estimates)) > tally.iterations:
            if may_look_again and (wanted > _SLOW or estimates.r_hat.max() > _STUCK):
                may_look_again, masks, jumps = False, self._masks, self._jumps
                self._masks = masks[np.arange(self._pilots) % len(masks)]
                self._find_modes(eager=True)
                if self._jumps is not jumps:
                    self._masks = self._masks[np.arange(settings.chains) % self._pilots]
                    tally, estimates = self._first_round()
                    continue
                self._masks = masks
            if (wanted - tally.iterations) * runner.seconds(self._jumps) > costs.LONG_RUN_SECONDS:
                runner.between_jumps = FAR_BETWEEN_JUMPS
            if tally.iterations >= 1000:  # a shorter run says too little about what is needed
                self._require_time(wanted, "Raise the tolerance")
            runner.expect(wanted - tally.iterations)
            self._planned = runner.done + settings.chains * (wanted - tally.iterations)
            self._advance(min(wanted, 4 * tally.iterations) - tally.iterations, tally)
            estimates = tally.estimates()
        return self._report(tally, estimates)

    def _settle(self) -> None:
        """Let the pilot's chains reach good models, and check there what steers them."""
        for _ in range(_MOST_AUDITS):
            trace = self._advance(self._period)
            assert trace is not None
            best = np.unravel_index(trace.log_weight.argmax(), trace.log_weight.shape)
            if not self._runner.target.neighbours.audit(trace.masks(best, self._task.space.p)):
                return

    def _find_modes(self, eager: bool) -> None:
        pilot = find_modes(self._runner, self._masks, self._period, eager)
        self._masks, self._known = pilot.masks, np.vstack([self._known, pilot.best])
        if pilot.jumps is not None:
            self._jumps = pilot.jumps.joined(self._jumps)

    def _first_round(self) -> tuple[Tally, Estimates]:
        settings, pairs = self._settings, 0 if self._jumps is None else len(self._jumps.ends)
        jumping = _FEWEST_JUMPS * BETWEEN_JUMPS * pairs
        stretches = math.ceil(LEAST_BATCHES / settings.chains)
        first = settings.iterations or max(self._least, jumping) * stretches
        burn_in = settings.burn_in
        if burn_in is None:
            is_short = self._is_informed and settings.iterations is None
            burn_in = max(first // 10, self._period // 2 if is_short else 100, jumping // 4)
        self._require_time(burn_in + first, "Use fewer iterations")
        self._runner.expect(burn_in + first)
        self._planned = self._runner.done + settings.chains * (burn_in + first)
        self._advance(burn_in)
        tally = Tally(self._task.space, settings.chains, self._runner.tracked)
        self._advance(first, tally)
        if not tally.size.any():
            raise InputError(
                "The chains never reached a model size that the model prior allows. "
                "Use more iterations, or " + Option("search", Call("Enumerate")) + "."
            )
        return tally, tally.estimates()

    def _advance(self, iterations: int, tally: Tally | None = None) -> Trace | None:
        """Gives the last block's draws.

        Errors and R-hat come from equal stretches of the run, so it is cut into enough.
        """
        runner, chains, step, trace = self._runner, len(self._masks), max(iterations, 1), None
        if tally is not None:
            pieces = 2 * -(-LEAST_BATCHES // 2 // chains)
            blocks = pieces * -(-(tally.iterations + iterations) // (pieces * runner.length))
            step = -(-(tally.iterations + iterations) // blocks)
        self._planned = max(self._planned, runner.done + chains * iterations)
        for start in range(0, iterations, step):
            for block in runner.blocks(self._masks, min(step, iterations - start), self._jumps):
                self._masks, trace = np.asarray(block.mask), block.trace
                if tally is not None:
                    tally.add(block)
                self._progress(min(runner.done, self._planned), self._planned, "iterations")
        return trace

    def _wanted(self, tally: Tally, estimates: Estimates) -> int:
        """How many iterations the run seems to need in all."""
        settings, done = self._settings, tally.iterations
        if settings.tolerance is None and settings.iterations is not None:
            return done

        def needed(aim: float) -> int:
            ratio = (estimates.error.max() / aim) ** 2
            return done if ratio < 1 else math.ceil(done * min(max(1.1 * ratio, 1.2), 1e30))

        wanted, seconds = needed(settings.tolerance or TOLERANCE), self._runner.seconds(self._jumps)
        if self._task.is_rough and settings.tolerance is None:
            cheap = int(costs.LONG_RUN_SECONDS / seconds)
            wanted = max(needed(_ROUGH_AIM), min(needed(_CHEAP_ROUGH_AIM), cheap))
        if settings.iterations is None:
            least = min(int(self._runner.target.neighbours.least_seconds / seconds), _LONG_ENOUGH)
            wanted = max(wanted, least) if least > 1.2 * done else wanted
        affordable = costs.MOST_DEFAULT_SECONDS / seconds
        most = int(max(min(costs.MOST_DEFAULT_ITERATIONS, affordable), 4 * self._least))
        if settings.iterations is None and estimates.r_hat.max() > WORST_R_HAT:
            wanted = max(wanted, min(2 * done, most))
        return min(wanted, most) if settings.tolerance is None else wanted

    def _require_time(self, iterations: float, advice: str) -> None:
        settings = self._settings
        work = f"Running {settings.chains} chains for {iterations:.3g} iterations"
        seconds = iterations * self._runner.seconds(self._jumps)
        require_time(work, seconds * SECOND, settings.max_hours, f"{advice}, or raise max_hours.")

    def _report(self, tally: Tally, estimates: Estimates) -> Findings:
        settings, space = self._settings, self._task.space
        keep = min(settings.keep, max(memory.how_many(2 * space.p, memory.BUDGET), 100))
        best = self._scored(tally.vocabulary.unpack(tally.visited.best(keep).bits))
        log_evidence = max(
            rounded_up(tally.visited.log_evidence()), float(np.logaddexp.reduce(best.log_weight))
        )
        # No run can see a model that is rarer than one draw, so its error is never less.
        least = 1.0 * (estimates.error > 0)
        if self._jumps is not None:
            differing = self._jumps.terms[self._jumps.differs.any(0)]
            least[differing] = self._runner.between_jumps * len(self._jumps.ends)
        error = np.maximum(estimates.error, least / (settings.chains * tally.iterations))
        is_default = settings.iterations is None and settings.tolerance is None
        chains = tally.chains(estimates)._replace(
            is_cut_short=bool(is_default and estimates.error.max() >= TOLERANCE),
            missed=_missed(self._scored(self._known), log_evidence, estimates.mean, error),
        )
        kind = "informed" if self._is_informed else "plain Metropolis"
        jumping = "" if self._jumps is None else ", with jumps between modes"
        return Findings(
            pairwise=None,
            inclusion_error=error,
            size=(size := rounded(tally.size)) / size.sum(),
            log_evidence=log_evidence,
            best=best,
            covered=np.ones(space.p, bool),
            chains=chains,
            met_deficient=self._runner.met_deficient,
            description=(
                f"MC³ sampling, {settings.chains} chains of {tally.iterations:,} {kind} iterations"
                + jumping
            ),
        )

    def _scored(self, masks: np.ndarray) -> Models:
        """Best first, and to full accuracy, which steering a chain does not need."""
        log_bf, rss = self._runner.target.neighbours.exact(masks)
        models = Models(masks.T, log_bf, rss, log_bf + self._task.space.log_prior(masks))
        return take_models(models, np.argsort(-models.log_weight, kind="stable"))


def _missed(
    known: Models, log_evidence: float, inclusion: np.ndarray, error: np.ndarray
) -> np.ndarray | None:
    """A model that is known, and whose weight the chains' findings have no room for."""
    for mask, log_weight in zip(known.mask.T, known.log_weight, strict=True):
        room = (np.where(mask, inclusion, 1 - inclusion) + 4 * error).min()
        if log_weight - log_evidence > np.log(1.2 * min(room, 1.0) + _MISSED):
            return mask.copy()
    return None
