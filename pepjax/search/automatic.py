"""The searches that choose between enumeration and sampling."""

import dataclasses

import numpy as np

from pepjax.errors import instance_of, probability
from pepjax.execution import work
from pepjax.search.base import Progress, Search, SingularTraining, Task
from pepjax.search.correction import run_corrected
from pepjax.search.enumeration.pruning import live_share
from pepjax.search.enumeration.schedule import Schedule
from pepjax.search.enumeration.search import Enumerate
from pepjax.search.findings import Findings
from pepjax.search.mc3.search import MC3

_MOST_WORK = 10 * work.SECOND
"""As long as a user will wait for an exact answer, when a sampled one takes a second or two."""
_FEWEST_DRAWS = 2**14
"""Of all chains, in a default run with its pilot."""
_MOST_SLOWDOWN = 100
"""No data slow a rough score down by more, so smaller enumerations need not ask."""
_MOST_SKIPPING = 10
"""A longer enumeration would have to skip more of its chunks than `live_share` can tell."""
_MOST_TERMS = 2000
"""An enumeration sums over every pair of terms, however small its models are."""


def choose(task: Task) -> Search:
    """Enumeration if it takes seconds on two cores, and else sampling: the same on any machine.

    A factor of w levels adds about w³ operations to each draw, but nothing to each model of a
    tree. So an enumeration may take as much longer. Models that are fitted to the rows count only
    as far as they cannot be skipped.
    """
    if task.space.p > _MOST_TERMS:
        return MC3()
    for_factors = _FEWEST_DRAWS * work.SWEPT_ENTRY * sum(w**3 - 1.0 for w in task.space.widths)
    most = _MOST_WORK + for_factors
    amount = _analysis_work(task)
    rough = task.plain_scorer.rule.rough()
    if rough is not None and most / _MOST_SLOWDOWN < amount <= _MOST_SKIPPING * most:
        amount *= rough.slowdown()
    if most < amount <= _MOST_SKIPPING * most and task.plain_scorer.rule.ceiling_by_model():
        # The count of fits is low, so a search that only just fits is no gain over sampling.
        amount *= 3 * live_share(Schedule.of(task).plan, task)
    return Enumerate() if amount <= most else MC3()


def _analysis_work(task: Task) -> float:
    """Of an enumeration, and of the passes over the models that `coef` then makes.

    One lists the models that stand for all, unless a correction has. If they are scored from a
    table, another sums their moments, and in a space that is large enough to matter it is compiled.
    """
    search = Schedule.of(task).work
    if task.is_rough:
        return search
    if task.work > work.TABLE:
        return 2 * search
    return (2 + work.AVERAGING_FACTOR) * search + work.COMPILING_AVERAGES


@dataclasses.dataclass(frozen=True)
class Screen(Search):
    """The paper's two steps: drop the improbable terms, then search the rest.

    threshold: the inclusion probability that a term must exceed, renormalised over the models
        that the first search visited.
    first: the search of the whole space.
    then: the search of the reduced space; by default exact, if that takes seconds.

    The result is the posterior given that no dropped term is in the model.
    """

    threshold: float = 0.3
    first: Search = dataclasses.field(default=MC3(), kw_only=True)
    then: Search | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "threshold", probability("threshold", self.threshold))
        instance_of("first", self.first, Search, "MC3()")
        if self.then is not None:
            instance_of("then", self.then, Search, "Enumerate() or MC3()")

    def run(self, task: Task, progress: Progress) -> Findings:
        space = task.space
        first = run_corrected(self.first, task, progress)
        kept = first.renormalised > self.threshold
        kept = space.completed(kept[None])[0]
        if not (space.restricted(kept).log_size_mass() > -np.inf).any():
            kept |= first.best.mask[:, 0]  # the model prior allows no model so small

        def spread(values: np.ndarray, fill: float = 0) -> np.ndarray:
            whole = np.full((space.p, *values.shape[1:]), fill, values.dtype)
            whole[kept] = values
            return whole

        reduced = task.restricted(kept)
        try:
            found = run_corrected(self.then or choose(reduced), reduced, progress)
        except SingularTraining as fault:
            raise SingularTraining(spread(fault.mask)) from None
        chains = found.chains
        if chains is not None:
            chains = chains._replace(
                r_hat=spread(chains.r_hat, fill=1),
                ess=spread(chains.ess, fill=np.inf),
                renormalised=spread(chains.renormalised),
                terms=np.flatnonzero(kept)[chains.terms],
                inclusion=spread(chains.inclusion),
                missed=None if chains.missed is None else spread(chains.missed),
            )
        correction = found.correction
        if correction is not None:
            correction = correction._replace(models=correction.models.spread(kept, space.p))
        return Findings(
            covered_pairs=found.covered_pairs,
            inclusion_standard_error=spread(found.inclusion_standard_error),
            size=np.pad(found.size, (0, space.largest + 1 - found.size.size)),
            log_evidence=found.log_evidence,
            best=found.best._replace(mask=spread(found.best.mask)),
            covered=spread(found.covered),
            chains=chains,
            correction=correction,
            met_deficient=first.met_deficient or found.met_deficient,
            description=(
                f"{first.description}, which left {kept.sum()} of {space.p} terms above "
                f"{self.threshold:g}; then {found.description}"
            ),
        )
