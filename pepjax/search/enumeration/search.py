"""The search that visits every model."""

import dataclasses
from collections.abc import Iterable
from contextlib import closing

import numpy as np
from jaxtyping import Bool, Float

from pepjax.errors import InputError, positive_number, require_memory, whole_number
from pepjax.execution.backend import eagerly
from pepjax.execution.batches import take_models
from pepjax.execution.dispatch import Job
from pepjax.execution.pytrees import tree_map
from pepjax.execution.work import require_time
from pepjax.integration.scorer import TOLERANCE, Scorer, refine
from pepjax.messages import Call, Option
from pepjax.numerics.arrays import Estimate
from pepjax.search.base import Findings, Models, Progress, Search, SingularTraining, Task
from pepjax.search.enumeration.best import Best, PrioritySample
from pepjax.search.enumeration.folding import ScoredChunk, Sums, fold_until, weigh
from pepjax.search.enumeration.plan import Plan
from pepjax.search.enumeration.pruning import (
    DEAR_NEGLIGIBLE,
    Block,
    can_prune,
    drops_negligible,
    live_chunks,
    without_large_models,
)
from pepjax.search.enumeration.schedule import Run, Schedule

_UNSEEN = 1e-8
"""The most posterior probability that a sample of models may leave out altogether."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Enumerate(Search):
    """Score every model. Memory does not grow with their number.

    keep: how many of the best models `top` can list.
    max_hours: a space that would take longer than this on two cores is refused.
    """

    keep: int = 1000
    max_hours: float = 24.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "keep", whole_number("keep", self.keep, 1))
        object.__setattr__(self, "max_hours", positive_number("max_hours", self.max_hours))

    def run(self, task: Task, progress: Progress) -> Findings:
        space, best = task.space, Best(self.keep)
        models = _in_words(space.count())
        require_time(
            f"Enumerating {models} models",
            Schedule.of(task).work,
            self.max_hours,
            "Use "
            + Option("search", Call("MC3"))
            + ", limit the models with "
            + Option("max_size")
            + ", or allow longer with "
            + Option("search", Call("Enumerate", "max_hours=..."))
            + ".",
        )
        require_memory("keep", min(self.keep, space.count()), 80 + space.p)  # a `Kept`, twice
        plan, sums = _fold(reduced := without_large_models(task), best, progress)
        total, kept = sums.size.sum(), best.models()
        if reduced is not task or drops_negligible(plan, task.scorer):  # the list could have gaps
            kept = take_models(kept, kept.log_weight > sums.shift + np.log(DEAR_NEGLIGIBLE))
        if not kept.rank.size:
            raise InputError(
                "Every model that the model prior allows is rank-deficient. "
                "Allow smaller models, or drop collinear columns."
            )
        return Findings(
            pairwise=np.minimum(sums.pairwise / total, 1.0),
            inclusion_error=np.zeros(space.p),
            size=np.pad(sums.size / total, (0, space.largest - reduced.space.largest)),
            log_evidence=float(sums.shift + np.log(total)),
            best=Models(np.asarray(plan.masks(kept.rank)), kept.log_bf, kept.rss, kept.log_weight),
            covered=np.ones(space.p, bool),
            chains=None,
            met_deficient=bool(sums.deficient),
            description=f"enumeration of all {models} models",
        )


def weighted_models(
    task: Task, log_evidence: float, size: int, progress: Progress
) -> tuple[Bool[np.ndarray, "p models"], Float[np.ndarray, " models"]]:
    """At most `size` models and their weights, which stand for the whole space without bias."""
    sample = PrioritySample(size, log_evidence, _UNSEEN / task.space.count(), task.seed)
    plan, _ = _fold(without_large_models(task), sample, progress)
    rank, weight = sample.sample()
    return np.asarray(plan.masks(rank)), weight


def _fold(task: Task, best: Best, progress: Progress) -> tuple[Plan, Sums]:
    """The sums over all models. The notable ones go to `best`."""
    schedule = Schedule.to_run(task, fold_until)
    plan, scorer = schedule.plan, task.scorer
    sums, count = Sums.empty(task.space), task.space.count()
    shared = plan, scorer, None if schedule.engine.device.kind == "cpu" else best.picker

    def add(blocks: Iterable[Block]) -> None:
        nonlocal sums
        jobs = (_fold_run(plan, scorer, best, run) for run in schedule.runs(blocks))
        with closing(schedule.engine.run(fold_until, shared, jobs)) as results:
            for done, run_sums in results:
                sums = sums.merge(run_sums)
                progress(done * count // plan.chunks, count, "models")

    # The first chunk alone decides what is skipped, so threads cannot change the result.
    first = int(can_prune(plan, scorer))
    add([Block(range(first), np.arange(first))])
    add(live_chunks(plan, scorer, first, float(sums.shift), best.threshold))
    progress(count, count, "models")
    return plan, sums


def _fold_run(plan: Plan, scorer: Scorer, best: Best, run: Run) -> Job[tuple[int, Sums]]:
    start, sums = 0, Sums.empty(plan.space)
    while start < run.length:
        before, place, last, picked = yield run.chunks, start, run.length, best.threshold
        before, place, last_sums = tree_map(np.asarray, (before, place, last.sums))
        chunk = int(run.chunks[place])
        if last_sums.shift == np.inf:
            last = _repair(plan, scorer, chunk, tree_map(np.asarray, last))
            last_sums, picked = last.sums, None
        if last_sums.shift >= best.threshold:
            best.offer(chunk * plan.width, picked or best.pick(chunk, last))
        start, sums = int(place) + 1, sums.merge(before).merge(last_sums)
    return run.done, sums


def _repair(plan: Plan, scorer: Scorer, chunk: int, last: ScoredChunk) -> ScoredChunk:
    """The chunk with its unusable scores redone by finer rules."""
    unusable, singular = last.log_weight == np.inf, last.fitted.singular_training
    if singular is not None and (index := np.flatnonzero(unusable & singular)).size:
        raise SingularTraining(np.asarray(plan.masks(chunk * plan.width + index[:1]))[:, 0])
    value = refine(scorer.rule, last.fitted.summary, last.estimate, unusable)
    estimate = Estimate(value, np.zeros_like(value))
    with eagerly():
        return weigh(plan, chunk, last.fitted, estimate, TOLERANCE)


def _in_words(count: int) -> str:
    """A count for a message, however large."""
    if count.bit_length() >= 10_000:
        return f"about 2^{count.bit_length() - 1}"
    digits = str(count)
    return f"{count:,}" if len(digits) < 14 else f"{digits[0]}.{digits[1]}e{len(digits) - 1}"
