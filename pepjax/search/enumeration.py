"""The exact posterior: every model, streamed through compiled chunks."""

import dataclasses
import functools
import math
from contextlib import closing

import jax
import numpy as np

from pepjax.errors import InputError, positive_number, whole_number
from pepjax.numerics.arrays import Estimate
from pepjax.numerics.tree import gram_is_accurate
from pepjax.priors.scorer import TOLERANCE, Scorer, refine
from pepjax.search.base import Findings, Models, Progress, Search, SingularTraining, Task
from pepjax.search.best import Best, Candidates
from pepjax.search.dispatch import in_order, one_core
from pepjax.search.folding import Sums, Visit, fold_until, weigh
from pepjax.search.plans import CHUNK_SECONDS, ListPlan, Plan, TreePlan

_fold_until = one_core(fold_until)
_weigh = one_core(weigh)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Enumerate(Search):
    """Visit every model. Memory does not grow with their number.

    keep: how many of the best models `top` can list.
    max_hours: a space that would take longer than this on two cores is refused.
    """

    keep: int = 1000
    max_hours: float = 24.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "keep", whole_number("keep", self.keep, 1))
        positive_number("max_hours", self.max_hours)

    def run(self, task: Task, progress: Progress) -> Findings:
        space, (plan, seconds) = task.space, cheapest_plan(task)
        if (total_seconds := cost(task)) > 3600 * self.max_hours:
            raise InputError(
                f"Enumerating {_many(space.count)} models would take about "
                f"{_duration(total_seconds)} on two cores. Use search=MC3(), limit the models "
                "with max_size, or raise Enumerate(max_hours=...)."
            )
        # The cut into runs does not depend on the machine, and so neither does the rounding.
        most, least = (int(limit / seconds) // plan.width for limit in (CHUNK_SECONDS, 0.003))
        runs = range(0, plan.chunks, max(min(most, plan.chunks // 32), least, 1))
        sums, best = Sums.empty(space), Best(self.keep)
        plan = plan.best_first(task.statistics) if plan.chunks > 1 else plan
        work = functools.partial(_fold_run, *jax.device_put((plan, task.scorer())), best, runs)
        with closing(in_order(work, len(runs))) as results:
            for done, run_sums in enumerate(results, 1):
                sums = sums.merge(run_sums)
                progress(done * space.count // len(runs), space.count)
        total, kept = sums.size.sum(), best.models
        if kept is None:
            raise InputError(
                "Every model that the model prior allows is rank-deficient. "
                "Allow smaller models, or drop collinear columns."
            )
        return Findings(
            pairwise=np.minimum(sums.pairwise / total, 1.0),
            inclusion_error=np.zeros(space.p),
            size=sums.size / total,
            log_evidence=float(sums.shift + np.log(total)),
            best=Models(plan.masks(kept.identity[0]), *kept[1:]),
            deficient=int(sums.deficient),
            description=f"enumeration of all {_many(space.count)} models",
        )


def cheapest_plan(task: Task) -> tuple[Plan, float]:
    """The quicker way to cut the space into chunks, and a rough cost of each model in it."""
    space, statistics = task.space, task.statistics
    rows = statistics.data.shape[0] * (1 if statistics.training is None else 14)
    listed = task.seconds + 5e-9 * space.p + 1e-9 * rows * space.largest * (space.largest + 2)
    if math.log2(space.count) + math.log2(listed / task.seconds) < space.p:
        return ListPlan.sized(space, listed), listed
    return TreePlan.sized(space, task.seconds, gram_is_accurate(statistics)), task.seconds


def cost(task: Task) -> float:
    """Roughly how many seconds an enumeration takes on two cores."""
    plan, seconds = cheapest_plan(task)
    return min(plan.chunks * plan.width, 10**300) * seconds


def _fold_run(plan: Plan, scorer: Scorer, best: Best, runs: range, run: int) -> Sums:
    """The sums over one run of chunks. Its best models go to `best`."""
    start, stop = runs[run], min(runs[run] + runs.step, runs.stop)
    sums = Sums.empty(plan.space)
    while start < stop:
        state = _fold_until(plan, scorer, sums, start, stop, float(best.threshold))
        sums, chunk, last = jax.tree.map(np.asarray, state)
        if last.sums.shift == np.inf:
            last = _repair(plan, scorer, int(chunk), last)
        if (index := best.worth_adding(last.log_weight)).size:
            fields = last.estimate.value, last.fitted.summary.log_rss, last.log_weight
            best.add(Candidates(chunk * plan.width + index[None], *(f[index] for f in fields)))
        start, sums = int(chunk) + 1, sums.merge(last.sums)
    return sums


def _repair(plan: Plan, scorer: Scorer, chunk: int, last: Visit) -> Visit:
    """The chunk with its unusable scores redone by finer rules."""
    unusable, singular = last.log_weight == np.inf, last.fitted.singular_training
    if singular is not None and (index := np.flatnonzero(unusable & singular)).size:
        raise SingularTraining(np.asarray(plan.masks(chunk * plan.width + index[:1]))[:, 0])
    value = refine(scorer.rule, last.fitted.summary, last.estimate, unusable)
    estimate = Estimate(value, np.zeros_like(value))
    return jax.tree.map(np.asarray, _weigh(plan, chunk, last.fitted, estimate, TOLERANCE))


def _many(count: int) -> str:
    digits = str(count) if count.bit_length() < 10_000 else None
    if digits is None:
        return f"about 2^{count.bit_length() - 1}"
    return f"{count:,}" if len(digits) < 14 else f"{digits[0]}.{digits[1]}e{len(digits) - 1}"


def _duration(seconds: float) -> str:
    for unit, length in ("years", 31_557_600), ("days", 86_400), ("hours", 3600), ("minutes", 60):
        if seconds >= 2 * length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds:.3g} seconds"
