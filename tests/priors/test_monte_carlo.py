import numpy as np
import pytest

import pepjax as pj
from tests.examples import NAMES, ignore_cautions, nott_kohn, small, within_errors
from tests.oracles import paper

MODELS = np.array([[1, 0, 0, 0, 0, 0], [1, 0, 1, 0, 0, 0]], bool)


def estimate(prior, scheme, seed=0, draws=4000):
    integration = pj.MonteCarlo(scheme, draws)
    return pj.estimate_log_bayes_factor(*small(), MODELS, prior, integration=integration, seed=seed)


@pytest.mark.slow
@ignore_cautions
@pytest.mark.parametrize("n_star", [None, 20])
@pytest.mark.parametrize(("kind", "scheme"), [("J", 1), ("J", 4), ("Z", 1), ("Z", 3), ("Z", 4)])
def test_each_scheme_finds_the_exact_value_with_an_honest_error(kind, scheme, n_star):
    rows = None if n_star is None else range(n_star)
    prior = pj.JPEP(rows=rows) if kind == "J" else pj.ZPEP(rows=rows, g=100, a=3, b=3)
    runs = np.array([estimate(prior, scheme, seed)[:2] for seed in range(30)])
    exact = pj.log_bayes_factor(*small(), MODELS, prior)
    ratio, reported = np.exp(runs[:, 0] - exact), np.sqrt((runs[:, 1] ** 2).mean(0))
    within_errors(ratio.mean(0), 1.0, reported / np.sqrt(30))
    within_errors(ratio.std(0, ddof=1) / reported, 1.0, 1 / np.sqrt(58))


@pytest.mark.parametrize("prior", [pj.JPEP(), pj.ZPEP(n_star=20)])
def test_schemes_one_and_two_agree(prior):
    np.testing.assert_allclose(estimate(prior, 1), estimate(prior, 2), rtol=1e-9)


@pytest.mark.parametrize("baseline", [None, (400.0, 0.01, 0.01)])
def test_schemes_one_and_two_agree_draw_by_draw_as_the_paper_writes_them(baseline):
    X, y = small()
    model, null = (
        paper.Model(part, y, np.arange(20), 20, baseline) for part in (X[:, :3], X[:, :0])
    )
    draws = model.imaginary_given_data().rvs(50, np.random.default_rng(0))
    first, second = (paper.log_weights(model, null, draws, scheme) for scheme in (1, 2))
    np.testing.assert_allclose(first, second, atol=1e-8)


def test_a_models_estimate_is_one_number_in_a_run():
    X, y = small()
    fit = pj.select(X, y, integration=pj.MonteCarlo(1, 4000))
    top = fit.top(5)
    alone = pj.estimate_log_bayes_factor(
        X, y, [np.isin(NAMES, terms) for terms in top.terms], integration=pj.MonteCarlo(1, 4000)
    )
    np.testing.assert_allclose(top[["log_bf", "standard_error", "ess"]].T, alone, rtol=1e-9)
    within_errors(
        top.log_bf, [pj.select(X, y).log_bf(terms) for terms in top.terms], top.standard_error
    )


def test_uneven_weights_are_warned_of():
    with pytest.warns(pj.PepjaxWarning, match="too uneven.*Quadrature"):
        pj.estimate_log_bayes_factor(*nott_kohn(), np.ones(15), pj.JPEP(n_star=17))


@pytest.mark.parametrize(
    ("prior", "scheme", "message"),
    [
        (pj.JPEP(), 3, "improper"),
        (pj.GPrior(), 1, "has none"),
        (pj.JPEP(baseline="dependence"), 1, "not defined"),
    ],
)
def test_schemes_that_do_not_exist_are_refused(prior, scheme, message):
    with pytest.raises(pj.InputError, match=message):
        estimate(prior, scheme)
