"""The exact posterior: every model, streamed through compiled chunks."""

import dataclasses
import functools
from contextlib import closing

import jax
import numpy as np

from pepjax.errors import InputError, positive_number, whole_number
from pepjax.numerics.arrays import Estimate
from pepjax.priors.scorer import TOLERANCE, Scorer, refine, score
from pepjax.search.base import Findings, Models, Progress, Search, SingularTraining, Task
from pepjax.search.best import Best
from pepjax.search.chunks import Sums
from pepjax.search.dispatch import in_order
from pepjax.search.plans import Plan, cheapest_plan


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
        space, plan = task.space, plan_for(task)
        if plan.total_seconds > 3600 * self.max_hours:
            raise InputError(
                f"Enumerating {_many(space.count)} models would take about "
                f"{_duration(plan.total_seconds)} on two cores. Use search=MC3(), limit the "
                "models with max_size, or raise Enumerate(max_hours=...)."
            )
        sums, best, deficient = Sums.empty(space), Best(space.p, self.keep), 0
        work = functools.partial(_visit, plan, jax.device_put(task.scorer()), best)
        with closing(in_order(work, plan.chunks)) as results:
            for done, (chunk_sums, candidates, dropped) in enumerate(results, 1):
                sums, deficient = sums + chunk_sums, deficient + dropped
                if candidates is not None:
                    best.add(candidates)
                progress(done * space.count // plan.chunks, space.count)
        total = sums.size.sum()
        if total == 0:
            raise InputError(
                "Every model that the model prior allows is rank-deficient. "
                "Allow smaller models, or drop collinear columns."
            )
        return Findings(
            pairwise=np.minimum(sums.pairwise / total, 1.0),
            inclusion_error=np.zeros(space.p),
            size=sums.size / total,
            log_evidence=float(sums.shift + np.log(total)),
            best=best.models(),
            deficient=deficient,
            description=f"enumeration of all {_many(space.count)} models",
        )


def plan_for(task: Task) -> Plan:
    """The quickest way to cut the task's space into chunks."""
    return cheapest_plan(task.space, task.statistics, task.seconds)


def _visit(plan: Plan, scorer: Scorer, best: Best, chunk: int) -> tuple[Sums, Models | None, int]:
    """A chunk's sums, its candidates for the best models, and its count of deficient ones."""
    summary, deficient, singular = plan.fit(scorer, chunk)
    estimate = score(scorer.rule, summary)
    folded = plan.fold(chunk, estimate, deficient)
    is_singular = singular is not None and np.asarray(singular).any()
    if is_singular or float(folded.error) > TOLERANCE:
        counts = plan.log_prior(chunk) > -np.inf
        if deficient is not None:
            counts &= ~np.asarray(deficient)
            if (index := np.flatnonzero(counts & np.asarray(singular))).size:
                raise SingularTraining(plan.masks(chunk, index[:1])[:, 0])
        value = refine(scorer.rule, summary, estimate, counts)
        estimate = Estimate(value, np.zeros_like(value))
        folded = plan.fold(chunk, estimate, deficient)

    sums, candidates = Sums(*map(np.asarray, folded.sums)), None
    if sums.shift > best.threshold:
        index = best.candidates(np.asarray(folded.log_weight))
        fields = estimate.value, summary.log_rss, folded.log_weight
        candidates = Models(plan.masks(chunk, index), *(np.asarray(f)[index] for f in fields))
    return sums, candidates, int(folded.deficient)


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
