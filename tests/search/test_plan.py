"""When the default samples, and when it stops."""

import numpy as np
import pandas as pd
import pytest

import pepjax as pj
from pepjax.execution import work
from pepjax.execution.runtime import computing
from pepjax.execution.work import SECOND
from pepjax.search.automatic import choose
from pepjax.search.mc3.plan import RunPlan
from pepjax.search.mc3.runner import Runner
from tests import hard
from tests.examples import ignore_cautions
from tests.search.test_neighbours import task_of

EACH = SECOND / 1000


def wanted(seconds, standard_error, spent=None, r_hat=1.0, **settings):
    """All three are in seconds of work."""
    plan = RunPlan.of(pj.MC3(**settings), EACH, np.ones(5, bool), False, 0.0)
    spent = None if spent is None else spent * SECOND
    return plan.wanted(1000 * seconds, standard_error, r_hat, EACH, spent) / 1000


def test_it_goes_on_to_the_smaller_error_only_if_that_is_quick():
    assert wanted(1, 0.004) == 1
    assert 1.96 <= wanted(1, 0.007) < 3
    assert wanted(4, 0.009) == 4
    assert wanted(1, 0.007, spent=2.5) == 1
    assert 16 <= wanted(4, 0.02) < 20
    assert wanted(4, 0.009, r_hat=1.2) == 8


def test_the_cap_counts_what_the_pilots_spent():
    assert wanted(10, 0.1) == 25
    assert wanted(10, 0.1, spent=20) == 15
    assert wanted(10, 0.1, spent=70, r_hat=2.0) == 10


def test_a_tolerance_has_no_cap():
    assert wanted(10, 0.1, spent=70, tolerance=0.01) == pytest.approx(1100, rel=1e-3)


@pytest.mark.parametrize(
    ("numbers", "levels", "search"),
    [(24, 0, pj.Enumerate), (25, 0, pj.MC3), (27, 310, pj.Enumerate)],
)
def test_the_default_search_counts_coef_and_the_levels_of_factors(numbers, levels, search):
    random = np.random.default_rng(0)
    X = pd.DataFrame(random.normal(size=(930, numbers))).add_prefix("x")
    if levels:
        X["g"] = pd.Categorical(np.arange(930) % levels)
    with computing():
        assert isinstance(choose(task_of(X, random.normal(size=930))), search)


@pytest.mark.slow
@ignore_cautions
@pytest.mark.parametrize("seconds", [0.15, 0.6])
def test_a_default_run_holds_its_cap_through_pilots_and_jumps(seconds, monkeypatch):
    """Three rival sets need jumps, and uncapped they take several seconds of work."""
    blocks = []

    def counted(self, masks, noise, iterations):
        blocks.append(iterations)
        return attempt(self, masks, noise, iterations)

    attempt = Runner._attempt
    monkeypatch.setattr(Runner, "_attempt", counted)
    monkeypatch.setattr("pepjax.search.mc3.plan.MOST_DEFAULT_WORK", seconds * SECOND)
    data, _ = hard.rivals(3, 4, np.random.default_rng(0))
    fit = pj.select(*data, search=pj.MC3())
    assert len(blocks) * work.BLOCK + sum(blocks) * work.MOVE < 1.1 * seconds * SECOND
    assert any("cap on work" in each for each in fit.warnings)
