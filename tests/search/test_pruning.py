import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import pepjax as pj
from pepjax.execution.device import CPU
from pepjax.problem.task import make_task
from pepjax.search.enumeration import pruning, sums
from pepjax.search.enumeration.schedule import Schedule
from pepjax.search.enumeration.tree_plan import TreePlan
from tests.examples import ignore_cautions, small
from tests.oracles.ranks import houses

X, Y = small(n=200, p=19)
Y = Y + X[:, 5] - X[:, 9]


@pytest.mark.parametrize(
    "options", [{}, {"prior": pj.ZPEP(), "model_prior": pj.Bernoulli(np.linspace(0.05, 0.9, 19))}]
)
def test_skipping_changes_nothing(options, monkeypatch):
    visited, fold_run = [], sums._fold_run

    def spy(plan, scorer, best, run):
        visited.extend(run.chunks[: run.length])
        return fold_run(plan, scorer, best, run)

    monkeypatch.setattr(sums, "_fold_run", spy)
    pruned = pj.select(X, Y, **options)
    assert len(visited) < 12
    monkeypatch.setattr(pruning, "NEGLIGIBLE", 1e-300)
    visited.clear()
    whole = pj.select(X, Y, **options)
    assert len(visited) == 16
    np.testing.assert_allclose(pruned.pairwise_inclusion, whole.pairwise_inclusion, atol=1e-11)
    assert list(pruned.top(1000).terms) == list(whole.top(1000).terms)


@pytest.mark.parametrize("prior", [pj.JPEP(), pj.ZPEP(), pj.HyperG()])
def test_the_ceiling_is_above_every_chunk(prior):
    fit = pj.select(X, Y, prior=prior, search=pj.Enumerate(keep=2**19))
    task, models = make_task(fit._problem, fit._candidates.space), fit._findings.best
    plan = Schedule.of(task).plan.prepared(task.statistics)
    chunk = (2 ** np.arange(4) @ models.mask[plan.order[15:]]) ^ plan.first
    totals = [logsumexp(models.log_weight[chunk == each]) for each in range(16)]
    np.testing.assert_array_less(totals, pruning.Ceiling(plan, task.scorer)(np.arange(16)))


@ignore_cautions
def test_the_ceiling_is_above_every_chunk_of_collinear_terms():
    frame, responses = houses(200)
    frame = frame.assign(again=frame.kind).join(pd.DataFrame(X[:, :4]).add_prefix("z"))
    fit = pj.select(frame, responses["gaussian"], search=pj.Enumerate(keep=2**12))
    task = make_task(fit._problem, fit._candidates.space)
    models = fit._findings.best
    plan = TreePlan.sized(task.space, task.work, False, CPU, 2**5).prepared(task.statistics)
    chunk = (2 ** np.arange(7) @ models.mask[plan.order[5:]]) ^ plan.first
    totals = np.array([logsumexp(models.log_weight[chunk == each]) for each in range(2**7)])
    bounds = pruning.Ceiling(plan, task.scorer)(np.arange(2**7))
    np.testing.assert_array_less(totals, bounds)
    is_repeat = task.space.overlap.repeats(plan.masks(2**5 * np.arange(2**7)).T)
    assert is_repeat.any()
    assert (np.exp(bounds[is_repeat]) == 0).all()
