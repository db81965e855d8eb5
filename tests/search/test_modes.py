"""Modes that single flips do not cross between. scripts/check_sampler.py has more."""

import numpy as np
import pytest

import pepjax as pj
from pepjax.search.mc3 import run, starts
from pepjax.search.mc3.jumps import Jumps
from tests import hard
from tests.examples import all_models, small, within_errors

SHORT = pj.MC3(iterations=200, burn_in=30)


def hidden_contrast(p=40):
    random = np.random.default_rng(1)
    X, hidden = random.normal(size=(200, p)), random.normal(size=200)
    X[:, 4] = X[:, :4].sum(1) / 2 + 0.05 * hidden
    return X, 2 * hidden + X[:, -1] + random.normal(size=200)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["contrast of 10", "shares", "faint contrast", "two rivals"])
@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_modes_get_their_weights(name):
    data, options = hard.SUITE[name](np.random.default_rng(100))
    exact = pj.select(*data, search=pj.Enumerate(keep=1), **options)
    fit = pj.select(*data, search=pj.MC3(iterations=400), **options)
    within_errors(fit.inclusion, exact.inclusion, 1.2 * fit.inclusion_error, 1e-3)
    assert fit.inclusion_error.max() < 0.03


@pytest.mark.parametrize("p", [40, 300])
def test_a_contrast_is_found_wherever_its_columns_are(p):
    (X, y), order = hidden_contrast(p), np.random.default_rng(0).permutation(p)
    fit = pj.select(X[:, order], y, search=SHORT, max_size=20)
    assert fit.inclusion[order < 5].min() > 0.999
    if p == 40:
        assert fit.log_evidence > 153.1 + np.log(1 / 41 / 3_838_380) - 0.1  # the true model alone


def test_a_jump_keeps_any_law():
    random, models = np.random.default_rng(0), all_models(4)
    jumps = Jumps.linking(np.array([[1, 1, 0, 0.3], [0, 0.1, 1, 0.9], [0.2, 0.9, 1, 0.1]]))
    law, count = random.dirichlet(np.ones(16)), 400_000
    old = random.choice(16, count, p=law)
    proposed, log_ratio, _ = jumps.propose(models[old], random)
    new = proposed @ 2 ** np.arange(4)
    new = np.where(random.random(count) < np.exp(log_ratio) * law[new] / law[old], new, old)
    assert (new != old).mean() > 0.1
    within_errors(np.bincount(new) / count, law, np.sqrt(law / count))


def test_the_users_start_is_used(monkeypatch):
    monkeypatch.setattr(
        starts, "_stepwise_starts", lambda task, _: np.zeros((0, task.space.p), bool)
    )
    monkeypatch.setattr(starts, "_MOST_RANDOM_TERMS", 3)
    data, contrast = hidden_contrast(), [f"X{j}" for j in range(1, 6)]
    assert pj.select(*data, search=SHORT).inclusion[contrast].max() < 0.5
    search = pj.MC3(iterations=200, burn_in=30, start=[contrast, []])
    assert pj.select(*data, search=search).inclusion[contrast].min() > 0.999


def test_a_known_model_that_outweighs_the_findings_is_warned_of(monkeypatch):
    def lose_the_modes(self, eager):
        self._masks = np.zeros_like(self._masks)

    monkeypatch.setattr(run.Run, "_find_modes", lose_the_modes)
    with pytest.warns(pj.PepjaxWarning, match="missed a mode: the model of 'X1', 'X2', 'X3'"):
        pj.select(*hidden_contrast(), search=SHORT)


@pytest.mark.parametrize(
    ("start", "options", "message"),
    [
        (["X1", "X2"], {}, "list of models"),
        ("X1", {}, "list of models"),
        ([["X9"]], {}, "no term 'X9'"),
        ([["X1", "X2", "X3"]], {"max_size": 2}, "prior probability of 0"),
        ([["X1", "X6"]], {"max_size": 3}, "rank-deficient"),
    ],
)
def test_a_bad_start_is_refused(start, options, message):
    X, y = small()
    X[:, 5] = X[:, 0] if options else X[:, 5]
    with pytest.raises(pj.InputError, match=message):
        pj.select(X, y, search=pj.MC3(start=start), **options)


def test_a_study_knows_the_search_by_the_same_text():
    assert repr(pj.MC3(chains=4)) == (
        "MC3(chains=4, iterations=None, burn_in=None, moves='informed', tolerance=None, "
        "keep=1000, max_hours=24.0)"
    )
    assert "start=(('X1',),)" in repr(pj.MC3(start=[["X1"]]))
