"""The search that visits every model."""

import dataclasses

import numpy as np

from pepjax.errors import InputError, positive_number, require_memory, whole_number
from pepjax.execution.batches import take_models
from pepjax.execution.work import require_time
from pepjax.messages import Call, Option
from pepjax.search.base import Models, Progress, Search, Task
from pepjax.search.enumeration.best import Best
from pepjax.search.enumeration.pruning import (
    FITTED_NEGLIGIBLE,
    drops_negligible,
    without_large_models,
)
from pepjax.search.enumeration.schedule import Schedule
from pepjax.search.enumeration.sums import sum_over_models
from pepjax.search.findings import Findings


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

    def keeping(self, count: int) -> tuple[Search, int | None]:
        return dataclasses.replace(self, keep=max(self.keep, count)), self.keep

    def run(self, task: Task, progress: Progress) -> Findings:
        space = task.space
        best = Best(self.keep)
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
        reduced = without_large_models(task)
        plan, sums = sum_over_models(reduced, best, progress)
        total = sums.size.sum()
        kept = best.models()
        if reduced is not task or drops_negligible(plan, task.scorer):  # the list could have gaps
            kept = take_models(kept, kept.log_weight > sums.shift + np.log(FITTED_NEGLIGIBLE))
        if not kept.rank.size:
            raise InputError(
                "Every model that the model prior allows is rank-deficient. "
                "Allow smaller models, or drop collinear columns."
            )
        return Findings(
            covered_pairs=np.minimum(sums.pairwise / total, 1.0),
            inclusion_standard_error=np.zeros(space.p),
            size=np.pad(sums.size / total, (0, space.largest - reduced.space.largest)),
            log_evidence=float(sums.shift + np.log(total)),
            best=Models(np.asarray(plan.masks(kept.rank)), kept.log_bf, kept.rss, kept.log_weight),
            covered=np.ones(space.p, bool),
            chains=None,
            met_deficient=bool(sums.deficient),
            description=f"enumeration of all {models} models",
        )


def _in_words(count: int) -> str:
    """A count for a message, however large."""
    if count.bit_length() >= 10_000:
        return f"about 2^{count.bit_length() - 1}"
    digits = str(count)
    return f"{count:,}" if len(digits) < 14 else f"{digits[0]}.{digits[1]}e{len(digits) - 1}"
