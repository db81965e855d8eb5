"""pMOM and piMOM, against exact moments, a grid, and another importance sampler."""

import jax
import numpy as np
import pandas as pd
import pytest

import pepjax as pj
from pepjax import core
from pepjax.integration import rough
from tests.examples import (
    REFERENCE,
    all_models,
    ignore_cautions,
    nott_kohn,
    reference,
    small,
    within_errors,
)
from tests.oracles import dense, products

PRIORS = {"pMOM r=1": pj.PMOM(), "pMOM r=2": pj.PMOM(r=2), "piMOM": pj.PIMOM()}


def settings(prior):
    return prior.tau, getattr(prior, "r", None)


@pytest.mark.parametrize("case", reference("mombf")["models"])
def test_marginal_likelihoods(case):
    X, y = nott_kohn()
    models = [X.columns.isin(case["terms"]), np.zeros(15, bool)]
    value, null = pj.log_marginal_likelihood(X, y, models, PRIORS[case["prior"]])
    assert null == pytest.approx(reference("mombf")["null"], abs=1e-6)
    error = np.hypot(case["standard_error"], rough.STANDARD_ERROR)
    within_errors(value, case["importance_sampling"], error)


@pytest.mark.parametrize("r", [1, 2])
def test_selection_against_exact_product_moments(r):
    (X, y), terms, exact = nott_kohn(), reference("pmom")["terms"], reference("pmom")[f"r={r}"]
    fit = pj.select(X[terms], y, prior=pj.PMOM(r), model_prior=pj.Uniform())
    assert fit.inclusion_error.max() < 0.0015
    within_errors(fit.inclusion, exact["inclusion"], fit.inclusion_error)
    assert list(fit.map_model) == exact["map_model"]
    within_errors(fit.top(1).log_bf, exact["log_bf_map"], fit.top(1).standard_error)
    assert fit.log_bf(terms) == pytest.approx(exact["log_bf_all_nine"], abs=0.02)
    assert fit.log_bf(terms, against=terms) == 0
    assert fit.top(512).probability.sum() == pytest.approx(1)


@ignore_cautions
@pytest.mark.parametrize("r", [1, 2])
@pytest.mark.parametrize("kind", ["few rows", "many rows", "collinear", "close fit", "tiny tau"])
def test_hard_cases_against_exact_product_moments(kind, r):
    X, y = small(n={"few rows": 6, "many rows": 10**5}.get(kind, 40), p=4)
    if kind == "collinear":
        X[:, 3] = X[:, :3].sum(1) + 1e-6 * X[:, 3]
    y = y + 1e6 * X[:, 1] * (kind == "close fit")
    prior = pj.PMOM(r, 1e-4 if kind == "tiny tau" else None)
    value, error, _ = pj.estimate_log_bayes_factor(X, y, all_models(4), prior)
    exact = [products.pmom(X[:, mask], y, *settings(prior)) for mask in all_models(4)]
    np.testing.assert_allclose(value, exact, atol=0.02, rtol=0)
    assert error.max() <= rough.STANDARD_ERROR
    assert 0.3 < np.sqrt(np.mean(((value - exact)[1:] / error[1:]) ** 2)) < 2


@pytest.mark.parametrize("name", PRIORS)
def test_a_model_of_many_doubtful_slopes_against_another_sampler(name):
    (X, y), columns = (each.to_numpy() for each in nott_kohn()), [0, 2, 3, 6, 10, 11, 12, 13, 14]
    value, error = dense.non_local(X[:, columns], y, *settings(PRIORS[name]))
    found = pj.log_bayes_factor(X, y, np.isin(range(15), columns), PRIORS[name])
    within_errors(found, value, np.hypot(error, rough.STANDARD_ERROR))


@pytest.mark.parametrize("name", PRIORS)
def test_a_posterior_with_modes_of_both_signs_against_a_grid(name):
    X, y = small(1)
    X = X[:, [0, 4]]
    log_bf, slopes, variance, weight = products.two_slopes(X, y, *settings(PRIORS[name]))
    fit, terms = pj.select(X, y, prior=PRIORS[name]), ["X1", "X2"]
    table, mean = fit.coef(terms, signs=True).loc[terms], weight @ slopes
    sd, positive = np.sqrt(weight @ (slopes - mean) ** 2), weight @ (slopes > 0)
    assert 0.02 < positive[1] < 0.98
    assert fit.log_bf(terms) == pytest.approx(log_bf, abs=0.02)
    within_errors(table["mean"], mean, sd / 100)
    within_errors(table.sd, sd, sd / 100)
    within_errors(table.positive, positive, 0.5 / 64)
    for beyond in slopes < table.lower.to_numpy(), slopes > table.upper.to_numpy():
        within_errors(weight @ beyond, 0.025, np.sqrt(0.025 / 4096))
    draws = fit.sample(2000, using=terms)
    within_errors(draws[[*terms, "sigma2"]].mean(), [*mean, weight @ variance], draws.sem()[1:])
    gaps = y[0] - y.mean() - slopes @ (X[0] - X.mean(0))
    spread = variance * (1 + 1 / len(y))
    density = weight @ (np.exp(-(gaps**2) / spread / 2) / np.sqrt(2 * np.pi * spread))
    assert fit.log_predictive(X[0], y[0], terms) == pytest.approx(np.log(density), abs=0.02)


@ignore_cautions
@pytest.mark.parametrize("name", PRIORS)
def test_the_constant_model_of_very_few_rows(name):
    X, y = small(n=7, p=2)
    table = pj.select(X, y, prior=PRIORS[name]).coef([]).loc["Intercept"]
    variance = (7 * y.var() + 0.01) / (7 + 0.01 - 2)
    assert table["mean"] == pytest.approx(y.mean())
    assert table.sd == pytest.approx(np.sqrt(variance / 7), rel=0.01)
    assert np.isfinite(pj.select(X[:4], y[:4], prior=PRIORS[name]).coef()).all(axis=None)


def test_the_average_is_the_sum_over_the_models():
    fit = pj.select(*small(p=4), prior=pj.PIMOM())
    top, table = fit.top(16), fit.coef()
    means = [fit._posteriors(terms).mean() for terms in top.terms]
    within_errors(table["mean"], top.probability.to_numpy() @ means, table.sd / 70)


@pytest.mark.slow
def test_the_two_ways_agree(compilations):
    def analysis(when):
        with pj.compilation(when):
            fit = pj.select(*small(p=3), prior=pj.PIMOM())
            return fit.top().drop(columns="terms"), fit.pairwise_inclusion, fit.sample(50)

    plain = analysis("never")
    assert compilations == []
    for found, expected in zip(analysis("always"), plain, strict=True):
        pd.testing.assert_frame_equal(found, expected, rtol=1e-6)


@pytest.mark.slow
def test_core_gives_standard_errors_and_draws(x64):
    (X, y), prior, models = small(p=3), pj.PMOM(), all_models(3)
    statistics = core.statistics(X, y)
    value, error = jax.jit(core.log_bayes_factors)(statistics, models, prior)
    assert 0 < error.max() < 0.01
    within_errors(value, [products.pmom(X[:, mask], y, prior.tau, 1) for mask in models], error)
    draws = jax.jit(core.posterior_draws)(jax.random.key(0), statistics, models[5], prior)
    table = pj.select(X, y, prior=prior).coef(["X1", "X3"])
    within_errors(draws.coefficients.mean(0), table["mean"], table.sd / np.sqrt(1000))
    assert draws.error == 0


def test_draws_that_run_out_are_warned_of(monkeypatch):
    monkeypatch.setattr(rough, "_MOST_DRAWS", 64)
    with pytest.warns(pj.PepjaxWarning, match="standard errors of up to"):
        pj.log_bayes_factor(*nott_kohn(), np.ones(15), pj.PMOM())


def test_a_fit_is_saved_whole(tmp_path):
    fit = pj.select(*small(), prior=pj.PMOM())
    fit.save(tmp_path / "fit")
    loaded = pj.load(tmp_path / "fit")
    assert repr(loaded) == repr(fit)
    pd.testing.assert_frame_equal(loaded.top(64), fit.top(64))
    np.testing.assert_array_equal(loaded.predict(), fit.predict())


def test_a_fit_by_the_first_release_opens_and_says_what_it_is():
    old, new = pj.load(REFERENCE / "version-1-pmom.pepjax"), pj.select(*small(), prior=pj.PMOM())
    assert "first release's approximation" in " ".join(repr(old).split())
    assert not old.inclusion_error.any()
    np.testing.assert_allclose(old.inclusion, new.inclusion, atol=0.02)
    np.testing.assert_allclose(old.predict(), new.predict(), atol=0.05)
    pd.testing.assert_frame_equal(old.coef("map"), new.coef("map"))
