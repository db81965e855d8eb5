"""Passes over every model of a task: for the sums, the best models, or a sample of them."""

from collections.abc import Iterable
from contextlib import closing

import numpy as np

from pepjax.execution.backend import eagerly
from pepjax.execution.dispatch import Job
from pepjax.execution.pytrees import tree_map
from pepjax.integration.scorer import TOLERANCE, Scorer, refine
from pepjax.numerics.arrays import Estimate
from pepjax.search.base import Progress, SingularTraining, Task
from pepjax.search.enumeration.best import Best, PrioritySample
from pepjax.search.enumeration.folding import ScoredChunk, Sums, fold_until, weigh
from pepjax.search.enumeration.plan import Plan
from pepjax.search.enumeration.pruning import (
    LiveChunks,
    can_prune,
    live_chunks,
    without_large_models,
)
from pepjax.search.enumeration.schedule import ChunkRun, Schedule
from pepjax.search.models import ModelSample

_UNSEEN = 1e-8
"""The most posterior probability that a sample of models may leave out altogether."""


def priority_sample(task: Task, log_evidence: float, size: int, progress: Progress) -> ModelSample:
    """At most `size` models, which stand for the whole space without bias."""
    least_share = _UNSEEN / task.space.count()
    sample = PrioritySample(size, log_evidence, least_share, task.seed, task.space.p)
    plan, _ = sum_over_models(without_large_models(task), sample, progress, is_last=True)
    rank, weight = sample.sample()
    return ModelSample.of(np.asarray(plan.masks(rank)), weight)


def log_evidence_of(task: Task, progress: Progress) -> float:
    """log Σ prior × Bayes factor; −inf if every model is rank-deficient."""
    _, sums = sum_over_models(without_large_models(task), Best(1), progress)
    return float(sums.shift + np.log(sums.size.sum()))


def sum_over_models(
    task: Task, best: Best, progress: Progress, is_last: bool = False
) -> tuple[Plan, Sums]:
    """The sums over all models. The notable ones go to `best`.

    is_last: as for `Schedule.to_run`.
    """
    schedule = Schedule.to_run(task, fold_until, is_last=is_last)
    plan = schedule.plan
    scorer = task.scorer
    sums = Sums.empty(task.space)
    count = task.space.count()
    shared = plan, scorer, None if schedule.engine.device.kind == "cpu" else best.picker

    def add(blocks: Iterable[LiveChunks]) -> None:
        nonlocal sums
        jobs = (_fold_run(plan, scorer, best, run) for run in schedule.runs(blocks))
        with closing(schedule.engine.run(fold_until, shared, jobs)) as results:
            for done, run_sums in results:
                sums = sums.merge(run_sums)
                progress(done * count // plan.chunks, count, "models")

    # The first chunk alone decides what is skipped, so threads cannot change the result.
    first = int(can_prune(plan, scorer))
    add([LiveChunks(range(first), np.arange(first))])
    add(live_chunks(plan, scorer, first, float(sums.shift), best.threshold))
    progress(count, count, "models")
    return plan, sums


def _fold_run(plan: Plan, scorer: Scorer, best: Best, run: ChunkRun) -> Job[tuple[int, Sums]]:
    start = 0
    sums = Sums.empty(plan.space)
    while start < run.length:
        before, place, last, picked = yield run.chunks, start, run.length, best.threshold
        before, place, last_sums = tree_map(np.asarray, (before, place, last.sums))
        chunk = int(run.chunks[place])
        if last_sums.shift == np.inf:
            last = _repair(plan, scorer, chunk, tree_map(np.asarray, last))
            last_sums = last.sums
            picked = None
        if last_sums.shift >= best.threshold:
            best.offer(chunk * plan.width, picked or best.pick(plan, chunk, last))
        start = int(place) + 1
        sums = sums.merge(before).merge(last_sums)
    return run.done, sums


def _repair(plan: Plan, scorer: Scorer, chunk: int, last: ScoredChunk) -> ScoredChunk:
    """The chunk with its unusable scores redone by finer rules."""
    unusable = last.log_weight == np.inf
    singular = last.fitted.singular_training
    if singular is not None and (unusable & singular).any():
        index = np.flatnonzero(unusable & singular)
        raise SingularTraining(np.asarray(plan.masks(chunk * plan.width + index[:1]))[:, 0])
    value = refine(scorer.rule, last.fitted.summary, last.estimate, unusable)
    estimate = Estimate(value, np.zeros_like(value))
    with eagerly():
        return weigh(plan, chunk, last.fitted, estimate, TOLERANCE)
