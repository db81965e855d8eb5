"""The search that samples models."""

import dataclasses
import math
from typing import TYPE_CHECKING

import numpy as np

from pepjax.errors import InputError, one_of, positive_number, require_memory, whole_number
from pepjax.execution.batches import take_models
from pepjax.execution.costs import require_time
from pepjax.integration.scorer import TOLERANCE, Scorer, refine, score_in_batches
from pepjax.search.base import Findings, Models, Progress, Search, Task
from pepjax.search.enumeration.search import Enumerate
from pepjax.search.fitting import fit_in_batches
from pepjax.search.space import ModelSpace

if TYPE_CHECKING:
    from pepjax.search.mc3.runner import Runner
    from pepjax.search.mc3.tally import Tally

_DEFAULT_SECONDS = 10.0
_BLOCK_SECONDS = 0.2
_MOST_CHAINS = 2**20


@dataclasses.dataclass(frozen=True, kw_only=True)
class MC3(Search):
    """Sample models with many Markov chains at once.

    chains: they start from random models.
    iterations: of each chain, after the burn-in. By default 10,000, or fewer for dear models.
    burn_in: a tenth of the iterations by default, and at least 100.
    moves: "informed" (tempered Gibbs, with Rao-Blackwellised estimates) or "metropolis" (the
        paper's sampler, whose iteration is a sweep over all terms).
    tolerance: go on after `iterations` until no inclusion probability has a larger error.
    keep: how many of the best visited models `top` can list.
    max_hours: a run that would take longer than this on two cores is refused.
    """

    chains: int = 32
    iterations: int | None = None
    burn_in: int | None = None
    moves: str = "informed"
    tolerance: float | None = None
    keep: int = 1000
    max_hours: float = 24.0

    def __post_init__(self) -> None:
        one_of("moves", self.moves, ("informed", "metropolis"))
        for name, least in ("chains", 1), ("iterations", 4), ("burn_in", 0), ("keep", 1):
            if getattr(self, name) is not None or name in ("chains", "keep"):
                object.__setattr__(self, name, whole_number(name, getattr(self, name), least))
        whole_number("chains", self.chains, 1, _MOST_CHAINS)
        object.__setattr__(self, "max_hours", positive_number("max_hours", self.max_hours))
        if self.tolerance is not None:
            object.__setattr__(self, "tolerance", positive_number("tolerance", self.tolerance))

    def run(self, task: Task, progress: Progress) -> Findings:
        if task.space.largest == 0:  # there is one model, and nowhere to move
            return Enumerate().run(task, progress)
        from pepjax.search.mc3.moves import SAMPLERS
        from pepjax.search.mc3.runner import Runner, move_seconds
        from pepjax.search.mc3.tally import LEAST_BATCHES, Tally

        sampler = SAMPLERS[self.moves]()
        seconds = self.chains * move_seconds(task, sampler)
        wanted = self.iterations or int(np.clip(_DEFAULT_SECONDS / seconds, 200, 10_000))
        burn_in = max(wanted // 10, 100) if self.burn_in is None else self.burn_in
        self._require_time(wanted + burn_in, seconds, "Use fewer iterations")
        length = 2 ** int(np.clip(math.log2(_BLOCK_SECONDS / seconds), 2, 11))
        held = 4 + min(wanted // length, 2 * LEAST_BATCHES)  # blocks' sums, of 2p floats, twice
        require_memory("chains", self.chains, 32 * task.space.p * held)
        runner = Runner(task, sampler, self.chains, length)
        tally = Tally(task.space, self.chains, wanted)
        for done in range(0, burn_in, length):
            tally.warm_up(*runner.advance(min(length, burn_in - done)))
            progress(self.chains * done, self.chains * (burn_in + wanted), "iterations")

        batches = 2 * -(-LEAST_BATCHES // 2 // self.chains)
        blocks = batches * -(-wanted // (batches * length))
        step = -(-wanted // blocks)
        while tally.iterations < wanted:
            tally.add(*runner.advance(min(step, wanted - tally.iterations)))
            if tally.iterations >= wanted and (more := self._shortfall(tally)) > 1:
                if tally.iterations >= 1000:  # a shorter run says too little about what is needed
                    self._require_time(more * wanted, seconds, "Raise the tolerance")
                step = max(step, min(length, wanted // batches))
                wanted += step * math.ceil(wanted * (min(1.1 * more, 4.0) - 1) / step)
            done = burn_in + tally.iterations
            progress(self.chains * done, self.chains * (burn_in + wanted), "iterations")
        return self._findings(task.space, runner, tally)

    def _shortfall(self, tally: "Tally") -> float:
        """By what factor the run must be longer."""
        if not tally.size.any():
            raise InputError(
                "The chains never reached a model size that the model prior allows. "
                "Use more iterations, or search=Enumerate()."
            )
        return (
            0.0 if self.tolerance is None else (tally.estimates().error.max() / self.tolerance) ** 2
        )

    def _require_time(self, iterations: float, seconds: float, advice: str) -> None:
        work = f"Running {self.chains} chains for {iterations:.3g} iterations"
        require_time(work, iterations * seconds, self.max_hours, f"{advice}, or raise max_hours.")

    def _findings(self, space: ModelSpace, runner: "Runner", tally: "Tally") -> Findings:
        estimates, best = tally.estimates(), tally.visited.best(self.keep)
        if runner.error > TOLERANCE:
            best = _rescored(best, runner.scorer, space)
        # A plain count cannot see a model that is rarer than one draw, so its error is never 0.
        is_counted = (self.moves == "metropolis") & np.isfinite(space.log_in - space.log_out)
        least = is_counted / (self.chains * tally.iterations)
        kind = "informed" if self.moves == "informed" else "plain Metropolis"
        return Findings(
            pairwise=tally.pairwise(estimates.mean),
            inclusion_error=np.maximum(estimates.error, least),
            size=tally.size / tally.size.sum(),
            log_evidence=max(tally.visited.log_evidence(), np.logaddexp.reduce(best.log_weight)),
            best=best,
            covered=np.ones(space.p, bool),
            chains=tally.chains(estimates),
            met_deficient=runner.met_deficient,
            description=(
                f"MC³ sampling, {self.chains} chains of {tally.iterations:,} {kind} iterations"
            ),
        )


def _rescored(best: Models, scorer: Scorer, space: ModelSpace) -> Models:
    """The models with their scores to full accuracy, which steering a chain does not need."""
    summary = fit_in_batches(scorer, space.columns(best.mask)).summary
    log_bf = refine(scorer.rule, summary, score_in_batches(scorer.rule, summary))
    models = Models(
        best.mask, log_bf, np.asarray(summary.rss), log_bf + space.log_prior(best.mask.T)
    )
    return take_models(models, np.argsort(-models.log_weight, kind="stable"))
