"""Which batches to try on some cases, and in what order. What they leave is fitted alone."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pepjax.errors import InputError
from pepjax.execution import costs
from pepjax.execution.costs import Cost
from pepjax.execution.dispatch import Kernel
from pepjax.execution.engine import Engine
from pepjax.execution.pytrees import tree_map
from pepjax.integration.grid import FINE, MEDIUM, shared_grid
from pepjax.integration.quadrature import is_narrow
from pepjax.integration.series import BATCH, SeriesMixture, moment_table, series_cost
from pepjax.priors.pep import PEP
from pepjax.problem.methods import MonteCarlo
from pepjax.problem.task import make_task
from pepjax.search.automatic import choose
from pepjax.search.base import Task
from pepjax.search.enumeration.plan import Plan
from pepjax.search.enumeration.schedule import Schedule
from pepjax.search.enumeration.search import Enumerate
from pepjax.search.enumeration.tree_plan import TreePlan
from pepjax.study import scoring
from pepjax.study.batch import Batches, Case, Scoring, Shared
from pepjax.study.cases import Cases, Indices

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
    given: Callable[[int, int], Any] | None = None
    """For a data set and a prior."""

    @property
    def is_series(self) -> bool:
        return isinstance(self.scoring, scoring.BySeries | scoring.BySeriesTable)

    @property
    def is_simulation(self) -> bool:
        return isinstance(self.scoring, scoring.BySimulation)

    @property
    def has_rows(self) -> bool:
        return bool(self.task.statistics.training_designs())

    def inputs(self, chosen: Indices) -> Case:
        own = self.cases.inputs(chosen, self.has_rows)
        if self.given is None:
            return own
        given = [self.given(*divmod(case, len(self.cases.priors))) for case in chosen.tolist()]
        return own._replace(given=tree_map(lambda *row: np.stack(row), *given))

    def batches(self, kernel: Kernel, count: int, passes: int = 1) -> tuple[Batches, Shared] | None:
        """How to run a kernel as dear as `passes` searches, unless single fits are as quick.

        NumPy gains nothing from a batch but the series.
        """
        plain = Schedule.of(self.task, each=self.each)
        if isinstance(plain.plan, TreePlan) and not plain.plan.gram:
            return None
        cost, numbers = plain.cost * passes + costs.CASE, self.cases.data.X[0].size
        on_numpy = self.is_series and passes == 1
        if not on_numpy:
            alone = Schedule.of(self.task).cost.numpy * passes + costs.SINGLE_FIT_SECONDS
            cost = dataclasses.replace(cost, numpy=alone)
        shapes = self._shared(plain.plan, 1), self.cases.data.X[0], self.task.statistics
        engine = Engine.choose(kernel, shapes, cost * count)
        longest = _LONGEST_SERIES_SECONDS if self._sums_every_model else _LONGEST_SECONDS
        if cost.compiled > longest * engine.device.widen(1) or not (engine.compiles or on_numpy):
            return None
        seconds = cost.compiled if engine.compiles else cost.numpy
        batches = Batches.of(engine, count, numbers, seconds)
        one = engine._replace(device=engine.device.shared_by(batches.together))
        width = BATCH if self._sums_every_model and engine.compiles else None
        plan = Schedule.of(self.task, one, self.each, width).plan.prepared(None)
        return batches, self._shared(plan, batches.together)

    @property
    def _sums_every_model(self) -> bool:
        return isinstance(self.scoring, scoring.BySeries)

    def _shared(self, plan: Plan, together: int) -> Shared:
        prior, template = self.cases.common_prior, self.cases.template
        return Shared(plan, prior, self.scoring, template.order, template.always, together)


def attempts(cases: Cases) -> Iterator[Attempt]:
    """The batches that suit these cases, the quickest first."""
    is_pep, integration = isinstance(cases.common_prior, PEP), cases.template.integration
    groups = [group for group in _groups(cases) if _is_enumerated(cases, group[1])]
    if isinstance(integration, MonteCarlo):
        simulation, key = scoring.BySimulation(integration), functools.partial(_key, cases)
        yield from (Attempt(cases, *group, simulation, group[1].cost, key) for group in groups)
        return
    if is_pep:
        yield from _by_series(cases, groups)
    for kinds, task in groups:
        n, mixture = cases.data.X.shape[1], _mixture(cases, kinds[0]) if is_pep else None
        if mixture is not None and is_narrow(mixture, n):
            order = MEDIUM if task.statistics.training is None else FINE
            grid = functools.partial(_grid, cases, order)
            yield Attempt(cases, kinds, task, scoring.BySharedNodes(), task.cost, grid)
        elif mixture is None or not mixture.has_contour:
            yield Attempt(cases, kinds, task, scoring.ByOwnRule(), task.cost)


def _groups(cases: Cases) -> Iterator[tuple[list[int], Task]]:
    """The priors that `select` treats alike, with a typical task, if a kernel can take them."""
    template, space, groups = cases.template, cases.candidates.space, collections.defaultdict(list)
    n, p = cases.data.X.shape[1:]
    for kind, n_star in enumerate(cases.n_star.tolist()):
        if space.p and n_star >= p + 2:  # a kernel needs the full model to have full rank
            is_pep = isinstance(cases.common_prior, PEP)
            key = (n_star == n, is_narrow(_mixture(cases, kind), n)) if is_pep else kind
            groups[key].append(kind)
    for kinds in groups.values():
        prior = cases.priors[max(kinds, key=cases.n_star.__getitem__)]
        rows = prior.training_rows(n, p, template.seed)
        yield kinds, make_task(dataclasses.replace(template, prior=prior, rows=rows), space)


def _is_enumerated(cases: Cases, task: Task) -> bool:
    """Whether `select` would just enumerate it."""
    try:
        if task.is_rough:
            return False
        search, seconds = cases.search or choose(task), Schedule.of(task).cost.compiled
    except InputError:  # a single fit will say why
        return False
    return type(search) is Enumerate and seconds <= 3600 * search.max_hours


def _by_series(cases: Cases, groups: list[tuple[list[int], Task]]) -> Iterator[Attempt]:
    """All n* in one kernel. X* = X is just the X* with every row, unless it is the only one."""
    kinds, tasks = [], []
    for group, task in groups:
        if suited := [k for k in group if _mixture(cases, k).suits_series(cases.n_star[k])]:
            kinds += suited
            tasks.append(task)
    if not kinds:
        return
    mixture = _mixture(cases, kinds[0])
    task = min(tasks, key=lambda each: each.statistics.training is None)
    for effort in 0, 1:
        if task.statistics.training is not None:
            yield Attempt(
                cases, kinds, task, scoring.BySeries(effort), series_cost(mixture, effort)
            )
        else:
            moments = moment_table(mixture, task.space.slots, np.zeros(1, int), effort)
            yield Attempt(
                cases, kinds, task, scoring.BySeriesTable(moments, effort), costs.SERIES_TABLE
            )


def _key(cases: Cases, data_set: int, _: int) -> np.ndarray:
    return MonteCarlo.key(cases.seeds[data_set])


def _mixture(cases: Cases, kind: int) -> SeriesMixture:
    """Its measure is that of every data set."""
    reference = cases.template.statistics.reference
    reference = dataclasses.replace(reference, n_star=float(cases.n_star[kind]))
    return scoring.pep_mixture(cases.common_prior, reference)


def _grid(cases: Cases, order: tuple[int, int], _: int, kind: int) -> Any:
    return shared_grid(_mixture(cases, kind), cases.candidates.space.slots, order)
