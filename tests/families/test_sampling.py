"""MC³ fits only some neighbours, and previews the others."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pepjax as pj
from pepjax.execution.dispatch import call
from pepjax.execution.engine import Engine
from pepjax.execution.runtime import computing
from pepjax.problem.task import Candidates, make_task
from pepjax.request import read_problem
from pepjax.search.mc3 import remembered
from pepjax.search.mc3.block import run_block
from pepjax.search.mc3.moves import Informed
from pepjax.search.mc3.target import Target
from tests.devices import watching
from tests.examples import ignore_cautions, within_errors
from tests.oracles import glm as plain

CASES = [("binomial", pj.LPEP()), ("binomial", pj.HyperG()), ("poisson", pj.LPEP())]


def target_of(family, prior, n, heredity=False, always=None):
    X, y = plain.simulated(family, n=n, p=4, slopes=(0.5, -0.3))
    frame = pd.DataFrame(X, columns=list("abcd")).assign(g=np.resize(list("uvw"), n), y=y)
    offset = X[:, 3] ** 2 / 9
    problem = read_problem("y ~ . + a:g", frame, family, prior, always=always, offset=offset)
    space = Candidates.build(problem, None, None, heredity).space
    masks = plain.all_models(space.p)
    neighbours = problem.regression.neighbours(make_task(problem, space))
    return Target.build(neighbours, space), masks[space.log_prior(masks) > -np.inf]


@pytest.mark.parametrize("share_fitted", [0.01, 1e-300])
@pytest.mark.parametrize("heredity", [False, True])
@pytest.mark.parametrize(("family", "prior"), CASES)
@computing()
def test_previews_leave_the_posterior_exact(family, prior, heredity, share_fitted, monkeypatch):
    """Over all models at once: the flows balance, and the estimates have the right mean."""
    monkeypatch.setattr(remembered, "_MOST_IDLE_SHARE", share_fitted)
    target, masks = target_of(family, prior, 60, heredity, always="c" if heredity else None)
    info = Informed().step(target, masks, np.zeros(len(masks)))[2]
    assert abs(target.odds(masks).overrating).max() > 0.02

    exact = special.softmax(target.neighbours.exact(masks)[0] + target.space.log_prior(masks))
    np.testing.assert_allclose(exact @ info.inclusion, exact @ masks, atol=1e-4)
    flow, place = (exact / info.weight)[:, None] * info.chance, masks @ 2 ** np.arange(len(masks.T))
    flows = np.zeros((2 ** len(masks.T), len(masks.T)))
    flows[place] = flow
    back = np.take_along_axis(flows, place[:, None] ^ 2 ** np.arange(len(masks.T)), 0)
    np.testing.assert_allclose(flow, back, rtol=1e-3)


@pytest.mark.parametrize(("family", "prior"), [*CASES, ("poisson", pj.BIC())])
@computing()
def test_previews_are_close_to_the_fits(family, prior):
    target, masks = target_of(family, prior, 2000)
    masks = masks[masks[:, :2].all(1)]
    found = target.neighbours.scores(masks, None)
    fitted = target.neighbours.scores(masks, np.tile(np.arange(6), (len(masks), 1)))
    assert 1e-6 < abs(found.log_bf - fitted.log_bf).max() < 0.3


@ignore_cautions
def test_an_indicator_of_rows_without_events_is_not_overlooked():
    """Its score statistic is half of its likelihood ratio's, and would pass for an idle term's."""
    X, y = plain.simulated("poisson", n=400, p=200, intercept=-1, slopes=(0.5,))
    X[:, 1] = np.isin(np.arange(400), np.flatnonzero(y == 0)[:20])
    problem = read_problem(X, y, "poisson")
    task = make_task(problem, Candidates.build(problem, None, 5, False).space)
    with computing():
        neighbours, mask = problem.regression.neighbours(task), np.eye(1, 200, dtype=bool)
        found, fitted = neighbours.scores(mask, None), neighbours.scores(mask, np.array([[1]]))
    assert found.log_bf[0, 1] == fitted.log_bf[0, 0] > found.log_bf[0, -1] + 3


@pytest.mark.slow
@ignore_cautions
@pytest.mark.parametrize("prior", [pj.LPEP(), pj.GPrior()])
def test_more_terms_than_rows(prior):
    X, y = plain.simulated("binomial", n=100, p=110, slopes=(1.5,))
    options = {"family": "binomial", "prior": prior, "max_size": 2}
    exact, sampled = (pj.select(X, y, search=s, **options) for s in (pj.Enumerate(), pj.MC3()))
    error = np.hypot(exact.inclusion_error, sampled.inclusion_error)
    np.testing.assert_array_less(abs(sampled.inclusion - exact.inclusion), 5 * error + 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "prior", "heredity"), [("binomial", pj.HyperG(), True), ("poisson", pj.BIC(), False)]
)
@computing()
def test_the_compiled_form_gives_the_same_odds(family, prior, heredity, monkeypatch):
    monkeypatch.setattr(remembered, "_MOST_IDLE_SHARE", 0.3)
    target, masks = target_of(family, prior, 60, heredity)
    expected = target.odds(masks)
    compiled = dataclasses.replace(target, neighbours=target.neighbours.compiled_form(masks))
    found = next(Engine.jax().run(Target.odds, compiled, [call(masks)]))
    assert 0.1 < found.health.fitted[~masks].mean() < 0.9
    np.testing.assert_allclose(found.log_odds, expected.log_odds, atol=1e-5)
    is_open = expected.log_odds > -np.inf
    np.testing.assert_allclose(found.overrating[is_open], expected.overrating[is_open], atol=1e-5)


@pytest.mark.slow
@ignore_cautions
def test_compiled_chains_leave_doubtful_fits_to_numpy():
    X, y = plain.simulated("binomial", n=100, p=5, slopes=(0.6, -0.3))
    X[:, 4] = X[:, 3] + 1e-7 * X[:, 4]
    options = {"family": "binomial", "prior": pj.BIC(), "search": pj.MC3(iterations=40)}
    expected = pj.select(X, y, **options)
    with pj.compilation("always"), watching() as traffic:
        found = pj.select(X, y, **options)
    assert traffic.of(run_block)
    np.testing.assert_allclose(found.inclusion, expected.inclusion, atol=1e-5)


@pytest.mark.slow
@ignore_cautions
@pytest.mark.parametrize(("family", "prior"), [("binomial", pj.LPEP()), ("poisson", pj.LocalEB())])
def test_one_far_value_does_not_hide_a_term(family, prior):
    random = np.random.default_rng(0)
    X = random.standard_normal((200, 150))
    if family == "binomial":
        y, X[0, 0] = 1 * (random.random(200) < special.expit(1.2 * X[:, :2].sum(1))), 300
    else:
        y, X[0, 0] = random.poisson(np.exp(X[:, :2].sum(1) / 2)), -300
    y[0], options = X[0, 0] > 0, {"family": family, "prior": prior, "max_size": 2}
    exact = pj.select(X, y, search=pj.Enumerate(), **options)
    sampled = pj.select(X, y, search=pj.MC3(iterations=30), **options)
    assert exact.inclusion["X1"] > 0.99
    standard_error = np.hypot(exact.inclusion_error["X1"], sampled.inclusion_error["X1"])
    assert standard_error < 0.01
    within_errors(sampled.inclusion["X1"], exact.inclusion["X1"], standard_error)


@pytest.mark.slow
def test_chains_that_meet_few_models_are_not_compiled(compilations):
    X, y = plain.simulated("binomial", p=3)
    with pj.compilation("auto"):
        pj.select(
            X, y, family="binomial", prior=pj.BIC(), search=pj.MC3(iterations=20_000, chains=1)
        )
    assert not compilations


@pytest.mark.slow
@ignore_cautions
def test_the_errors_of_a_default_run_are_honest():
    """Under heredity a term's probability rests on rare draws, which a short run never makes."""
    X, y = plain.simulated("binomial", n=100, p=5, slopes=(1, -1))
    frame = pd.DataFrame(X).add_prefix("x").assign(y=y)
    options = {"family": "binomial", "prior": pj.LocalEB(), "heredity": True}
    exact = pj.select("y ~ .^2", frame, **options).inclusion
    fits = [pj.select("y ~ .^2", frame, search=pj.MC3(), seed=s, **options) for s in range(3)]
    z = [(fit.inclusion - exact) / (fit.inclusion_error + 1e-5) for fit in fits]
    assert np.sqrt(np.mean(np.square(z))) < 2
