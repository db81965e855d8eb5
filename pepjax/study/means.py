"""The posterior means of many cases' coefficients, in batches."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from pepjax.execution import costs
from pepjax.execution.backend import Array, xp
from pepjax.execution.batches import map_problems
from pepjax.execution.pytrees import Module, static
from pepjax.fast.choice import CASES_EFFORT, quickest_scorer, quickest_shrinkage, ways_to_score
from pepjax.integration.scorer import TOLERANCE
from pepjax.numerics.arrays import slots
from pepjax.numerics.statistics import Statistics
from pepjax.priors.base import MixturePrior, Prior
from pepjax.problem.problem import Problem
from pepjax.search.enumeration.averaging import add_chunks
from pepjax.study.batch import Case, Shared
from pepjax.study.outcome import Outcome
from pepjax.within.base import by_column


class _Known(Module):
    shared: Shared
    prior: Prior = static()
    """Known while tracing, so that its shared nodes are worked out once."""


class _CaseMeans(NamedTuple):
    """The intercept first, and the columns in `Shared.order`."""

    coefficients: Float[Array, "cases 1+columns"]
    error: Float[Array, " cases"]


def batched_means(
    outcome: Outcome, models: np.ndarray | None, progress: Callable[[int], None]
) -> Float[np.ndarray, "cases 1+columns"]:
    """The means within one model a case, or else averaged. NaN for the cases that are left."""
    template = outcome.cases.template
    prior = outcome.cases.common_prior
    means = np.full((len(outcome.cases), 1 + template.order.size), np.nan)
    if models is None and not _has_table(prior, template):
        return means
    kernel = _average_kernel if models is None else _model_kernel
    given = outcome.log_evidence if models is None else models

    def inputs(has_rows: bool, cases: np.ndarray) -> Case:
        return outcome.cases.inputs(cases, has_rows)._replace(given=given[cases])

    for attempt, cases in outcome.batched:
        if not cases.size or (attempt.is_simulation and models is None):
            continue
        planned = attempt.batches(kernel, cases.size, costs.AVERAGING_FACTOR, outcome.group)
        if planned is not None:
            batches, shared = planned
            own = functools.partial(inputs, attempt.has_rows)
            found = batches.run(kernel, _Known(shared, prior), own, cases, progress)
            is_good = found.error <= TOLERANCE
            columns = np.append(0, 1 + template.order)
            means[np.ix_(cases[is_good], columns)] = found.coefficients[is_good]
    return means


def _has_table(prior: Prior, template: Problem) -> bool:
    """Whether all models' moments can be tabulated, as `_average_kernel` needs."""
    if not template.family.is_least_squares:
        return False
    if template.rows is not None or not isinstance(prior, MixturePrior):
        return False
    reference = template.statistics.reference
    return ways_to_score("average", prior.mixture(reference), reference, False)[0].is_table


def _average_kernel(known: _Known, cases: Case) -> _CaseMeans:
    """Given each case's log evidence."""
    shared = known.shared
    prior = known.prior
    plan = shared.plan
    largest = shared.plan.space.slots

    def of_case(case: Case) -> _CaseMeans:
        statistics = shared.statistics(case)
        plain = prior.scorer(statistics, largest, CASES_EFFORT)
        scorer = quickest_scorer("search", plain, statistics, largest)
        table = quickest_shrinkage(prior.posterior(statistics), largest, CASES_EFFORT)
        assert table is not None
        totals = add_chunks(
            (plan, scorer, table, case.given), (xp.arange(plan.chunks), plan.chunks)
        )
        mean, _ = totals.moments(statistics.reference)
        return _in_user_units(statistics, mean, table.error)

    return map_problems(of_case, cases, shared.together)


def _model_kernel(known: _Known, cases: Case) -> _CaseMeans:
    """Given one model for each case."""

    def of_case(case: Case) -> _CaseMeans:
        statistics = known.shared.statistics(case)
        columns, _ = slots(xp.asarray(case.given)[None], statistics.p)
        found = known.prior.posterior(statistics).moments(columns)
        theta = by_column(columns, found.mean, statistics.p)[0]
        return _in_user_units(statistics, theta, found.error[0])

    return map_problems(of_case, cases, known.shared.together)


def _in_user_units(statistics: Statistics, theta: Array, error: Any) -> _CaseMeans:
    change, unit = statistics.units.coefficients()
    coefficients = change @ theta * statistics.reference.scale / unit
    return _CaseMeans(coefficients, xp.where(xp.isfinite(coefficients).all(), error, xp.inf))
