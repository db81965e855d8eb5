"""Which batches to try on some cases, and in what order. What they leave is fitted alone."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pepjax.errors import InputError
from pepjax.execution import costs, work
from pepjax.execution.costs import Cost
from pepjax.execution.dispatch import Kernel
from pepjax.execution.engine import Engine
from pepjax.execution.pytrees import tree_map
from pepjax.fast.choice import ways_to_score
from pepjax.fast.series import BATCH
from pepjax.fast.ways import PowerSeries, Way
from pepjax.integration.mixture import Mixture
from pepjax.numerics.statistics import Reference
from pepjax.priors.base import MixturePrior
from pepjax.priors.pep import PEP
from pepjax.problem.methods import MonteCarlo
from pepjax.problem.task import make_task
from pepjax.search.automatic import choose
from pepjax.search.base import Task
from pepjax.search.enumeration.plan import Plan
from pepjax.search.enumeration.schedule import Schedule
from pepjax.search.enumeration.search import Enumerate
from pepjax.search.enumeration.tree_plan import TreePlan
from pepjax.study.batch import Batches, Case, Scoring, Shared
from pepjax.study.cases import Cases, Indices
from pepjax.study.group import Group
from pepjax.study.scoring import ByIntegration, BySimulation

_LONGEST_SECONDS = 0.5
"""A case that takes a device longer fills it alone. A single fit then adds a progress bar, prompt
interrupts and the skipping of chunks."""

_LONGEST_SERIES_SECONDS = 5.0
"""The series is so much quicker than a single fit that it is worth longer calls."""


class Attempt(NamedTuple):
    """One kernel, for the cases that have some of the priors."""

    cases: Cases
    kinds: list[int]
    """Those priors' places."""
    task: Task
    """A typical case."""
    scoring: Scoring
    each: Cost
    """Of one model."""
    given: Callable[[int, int], Any]
    """What `scoring` needs beside the data, for a data set and a prior."""

    @property
    def is_series(self) -> bool:
        scoring = self.scoring
        return isinstance(scoring, ByIntegration) and isinstance(scoring.way.innermost, PowerSeries)

    @property
    def is_simulation(self) -> bool:
        return isinstance(self.scoring, BySimulation)

    @property
    def has_rows(self) -> bool:
        return bool(self.task.statistics.training_designs())

    def inputs(self, chosen: Indices) -> Case:
        own = self.cases.inputs(chosen, self.has_rows)
        given = [self.given(*divmod(case, len(self.cases.priors))) for case in chosen.tolist()]
        return own._replace(given=tree_map(lambda *row: np.stack(row), *given))

    def batches(
        self, kernel: Kernel, count: int, passes: int = 1, group: Group | None = None
    ) -> tuple[Batches, Shared] | None:
        """How to run a kernel as slow as `passes` searches, unless single fits are as quick.

        NumPy gains nothing from a batch but the series.

        group: of a study. The engine and the shapes are then those of its largest.
        """
        plain = Schedule.of(self.task, each=self.each)
        if isinstance(plain.plan, TreePlan) and not plain.plan.gram:
            return None
        cost = plain.cost * passes + costs.CASE
        numbers = self.cases.data.X[0].size
        on_numpy = self.is_series and passes == 1
        if not on_numpy:
            alone = Schedule.of(self.task).cost.numpy * passes + costs.SINGLE_FIT_SECONDS
            cost = dataclasses.replace(cost, numpy=alone)
        shapes = self._shared(plain.plan, 1), self.cases.data.X[0], self.task.statistics
        growth = 1.0 if group is None else group.growth
        engine = Engine.choose(kernel, shapes, cost * (count * growth), "many fits")
        longest = _LONGEST_SERIES_SECONDS if self.sums_every_model else _LONGEST_SECONDS
        if cost.compiled > longest * engine.device.widen(1) or not (engine.compiles or on_numpy):
            return None
        seconds = cost.compiled if engine.compiles else cost.numpy
        if group is not None and group.largest > 1 and engine.compiles:
            count = round(len(self.cases) * growth)
        batches = Batches.of(engine, count, numbers, seconds)
        one = engine._replace(device=engine.device.shared_by(batches.together))
        width = BATCH if self.sums_every_model and engine.compiles else None
        plan = Schedule.of(self.task, one, self.each, width).plan.prepared(None)
        return batches, self._shared(plan, batches.together)

    @property
    def sums_every_model(self) -> bool:
        return isinstance(self.scoring, ByIntegration) and isinstance(self.scoring.way, PowerSeries)

    def _shared(self, plan: Plan, together: int) -> Shared:
        prior = self.cases.common_prior
        template = self.cases.template
        return Shared(plan, prior, self.scoring, template.order, template.always, together)


class _Alike(NamedTuple):
    """Priors that `select` treats alike."""

    kinds: list[int]
    task: Task
    ways: tuple[Way, ...]


def attempts(cases: Cases) -> Iterator[Attempt]:
    """One batch for each of the `ways_to_score` that some prior has, the quickest first."""
    groups = [group for group in _groups(cases) if _is_enumerated(cases, group.task)]
    integration = cases.template.integration
    if isinstance(integration, MonteCarlo):
        for kinds, task, _ in groups:
            key = functools.partial(_key, cases)
            yield Attempt(cases, kinds, task, BySimulation(integration), task.cost, key)
        return

    # A kernel reads a PEP prior's n* from the rows. Any other prior's is part of its shapes.
    is_pep = isinstance(cases.common_prior, PEP)
    sharing: dict[tuple[Way, int], list[_Alike]] = collections.defaultdict(list)
    for group in sorted(groups, key=lambda each: each.task.statistics.training is None):
        for way in group.ways:
            # X* = X is just the X* with every row, so it joins any series for the others.
            joins = isinstance(way.innermost, PowerSeries) and (way.innermost, 0) in sharing
            sharing[way.innermost if joins else way, 0 if is_pep else group.kinds[0]].append(group)
    for way, kind in sorted(sharing, key=lambda key: not isinstance(key[0].innermost, PowerSeries)):
        kinds = [each for group in sharing[way, kind] for each in group.kinds]
        task = sharing[way, kind][0].task
        cost = way.cost(task.plain_scorer.rule)
        yield Attempt(cases, kinds, task, ByIntegration(way), cost, _preparing(cases, task, way))


def _groups(cases: Cases) -> Iterator[_Alike]:
    """The groups that a kernel can take."""
    template = cases.template
    space = cases.candidates.space
    n, p = cases.data.X.shape[1:]
    is_pep = isinstance(cases.common_prior, PEP)
    is_simulated = isinstance(template.integration, MonteCarlo)
    groups = collections.defaultdict(list)
    for kind, n_star in enumerate(cases.n_star.tolist()):
        if space.p and n_star >= p + 2:  # a kernel needs the full model to have full rank
            ways = () if is_simulated else _ways(cases, kind)
            groups[n_star == n if is_pep else kind, ways].append(kind)
    for (_, ways), kinds in groups.items():
        prior = cases.priors[max(kinds, key=cases.n_star.__getitem__)]
        rows = prior.training_rows(n, p, template.seed)
        task = make_task(dataclasses.replace(template, prior=prior, rows=rows), space)
        yield _Alike(kinds, task, ways)


def _is_enumerated(cases: Cases, task: Task) -> bool:
    """Whether `select` would just enumerate it."""
    try:
        if task.is_rough:
            return False
        search = cases.search or choose(task)
        hours = Schedule.of(task).work / work.SECOND / 3600
    except InputError:  # a single fit will say why
        return False
    return type(search) is Enumerate and hours <= search.max_hours


def _ways(cases: Cases, kind: int) -> tuple[Way, ...]:
    reference = _reference(cases, kind)
    has_rows = bool(reference.n_star < reference.n)
    return tuple(ways_to_score("cases", _mixture(cases, kind), reference, has_rows))


def _preparing(cases: Cases, task: Task, way: Way) -> Callable[[int, int], Any]:
    """`Attempt.given`: what `way.prepare` makes for a prior, which all data sets share."""
    has_rows = task.statistics.training is not None

    @functools.cache
    def of_prior(kind: int) -> Any:
        mixture = _mixture(cases, kind)
        return None if mixture is None else way.prepare(mixture, has_rows, task.space.slots)

    return lambda data_set, kind: of_prior(kind)


def _key(cases: Cases, data_set: int, kind: int) -> np.ndarray:
    return MonteCarlo.key(cases.seeds[data_set])


def _reference(cases: Cases, kind: int) -> Reference:
    """That of the typical data set, with this prior's n*."""
    reference = cases.template.statistics.reference
    return dataclasses.replace(reference, n_star=float(cases.n_star[kind]))


def _mixture(cases: Cases, kind: int) -> Mixture | None:
    """What the prior's plain rule integrates, unless the prior has a `scorer` of its own."""
    prior = cases.priors[kind]
    if isinstance(prior, MixturePrior) and type(prior).scorer is MixturePrior.scorer:
        return prior.mixture(_reference(cases, kind))
    return None
