"""When the default samples, and when it stops."""

import numpy as np
import pandas as pd
import pytest

import pepjax as pj
from pepjax.execution.runtime import computing
from pepjax.execution.work import SECOND
from pepjax.search.automatic import choose
from pepjax.search.mc3.plan import RunPlan
from tests.search.test_neighbours import task_of

EACH = SECOND / 1000


def wanted(seconds, standard_error, spent=None, r_hat=1.0, **settings):
    """All three are in seconds of work."""
    plan = RunPlan.of(pj.MC3(**settings), EACH, np.ones(5, bool), False, 0.0)
    spent = None if spent is None else spent * SECOND
    return plan.wanted(1000 * seconds, standard_error, r_hat, EACH, spent) / 1000


def test_it_goes_on_to_the_smaller_error_only_if_that_is_quick():
    assert wanted(1, 0.004) == 1
    assert 3.24 <= wanted(1, 0.009) < 4
    assert wanted(4, 0.009) == 4
    assert wanted(1, 0.009, spent=9) == 1
    assert 16 <= wanted(4, 0.02) < 20
    assert wanted(4, 0.009, r_hat=1.2) == 8


def test_the_cap_counts_what_the_pilots_spent():
    assert wanted(10, 0.1) == 40
    assert wanted(10, 0.1, spent=25) == 25
    assert wanted(10, 0.1, spent=70, r_hat=2.0) == 10


def test_a_tolerance_has_no_cap():
    assert wanted(10, 0.1, spent=70, tolerance=0.01) == pytest.approx(1100, rel=1e-3)


@pytest.mark.parametrize(
    ("numbers", "levels", "search"),
    [(26, 0, pj.Enumerate), (28, 0, pj.MC3), (27, 310, pj.Enumerate)],
)
def test_the_default_search_counts_coef_and_the_levels_of_factors(numbers, levels, search):
    random = np.random.default_rng(0)
    X = pd.DataFrame(random.normal(size=(930, numbers))).add_prefix("x")
    if levels:
        X["g"] = pd.Categorical(np.arange(930) % levels)
    with computing():
        assert isinstance(choose(task_of(X, random.normal(size=930))), search)
