"""Conditional coefficients, signs, predictive densities, and the warning of narrow intervals."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import pepjax as pj
from tests.examples import NAMES, ignore_cautions, mixed, small, within_errors
from tests.oracles import dense


class Student:
    """One model's posterior under a g-prior, written out."""

    def __init__(self, X, y, terms, g):
        self.mask, n = np.isin(NAMES, terms), len(y)
        self.centre, self.level, self.n = X[:, self.mask].mean(0), y.mean(), n
        Z, y = X[:, self.mask] - self.centre, y - y.mean()
        self.inverse = g / (1 + g) * np.linalg.inv(Z.T @ Z)
        self.slopes = self.inverse @ Z.T @ y
        self.noise = (y @ y - self.slopes @ Z.T @ y) / (n - 1)

    def slope(self, column):
        j = self.mask[:column].sum()
        return self.slopes[j], np.sqrt(self.noise * self.inverse[j, j])

    def log_density(self, X, y, weights):
        Z = X[:, self.mask] - self.centre
        variance = self.noise * (1 / weights + 1 / self.n + (Z @ self.inverse * Z).sum(1))
        return stats.t.logpdf(y, self.n - 1, self.level + Z @ self.slopes, variance**0.5)


@pytest.mark.parametrize("chance", [0.5, 0.02, 1e-5, 1e-14])
def test_conditional_coefficients_and_signs_against_student_mixtures(chance):
    X, y = small()
    model_prior = pj.Bernoulli([0.5, chance, 0.5, chance, 0.5, chance])
    fit = pj.select(X, y, prior=pj.GPrior(), model_prior=model_prior)
    top, plain = fit.top(64), fit.coef(signs=True)
    table = fit.coef(conditional=True, signs=True, level=0.9)
    assert list(fit.coef()) == list(fit.coef(conditional=True)) == ["mean", "sd", "lower", "upper"]
    for column, name in enumerate(NAMES):
        models = top[[name in terms for terms in top.terms]]
        weight, row = models.probability / models.probability.sum(), table.loc[name]
        each = [Student(X, y, terms, 40).slope(column) for terms in models.terms]
        law = stats.t(39, *np.transpose(each))
        mean = weight @ law.mean()
        assert row["mean"] == pytest.approx(mean, abs=1e-6)
        assert row.sd**2 == pytest.approx(weight @ law.moment(2) - mean**2, abs=1e-6)
        found = [weight @ law.cdf(row.lower), weight @ law.sf(row.upper), row.positive]
        np.testing.assert_allclose(found, [0.05, 0.05, weight @ law.sf(0)], atol=2e-3)
        expected = fit.inclusion[name] * np.array([weight @ law.sf(0), weight @ law.cdf(0)])
        np.testing.assert_allclose(plain.loc[name, ["positive", "negative"]], expected, atol=1e-3)


def test_conditional_coefficients_with_factors_heredity_and_always():
    frame, options = mixed(), {"heredity": True, "always": "h"}
    chances = {"x": 0.5, "g": 0.5, "z": 1e-7, "x:g": 1e-9}
    fit = pj.select("y ~ z + h + x * g", frame, model_prior=pj.Bernoulli(chances), **options)
    top, table = fit.top(64), fit.coef(conditional=True)
    means = pd.DataFrame([fit.coef(terms)["mean"] for terms in top.terms])
    weight = top.probability.to_numpy()
    np.testing.assert_allclose(table["mean"], weight @ means / (weight @ (means != 0)), rtol=1e-5)
    pd.testing.assert_frame_equal(fit.coef("map", conditional=True), fit.coef("map"))


def test_conditional_coefficients_of_terms_that_the_chains_never_held():
    model_prior = pj.Bernoulli([0.5, 1e-9, 0.5, 0.5, 0.5, 0.5])
    exact, sampled = (
        pj.select(*small(), model_prior=model_prior, search=search).coef(conditional=True)
        for search in (None, pj.MC3(iterations=2000))
    )
    within_errors(sampled["mean"], exact["mean"], exact.sd / np.sqrt(32 * 2000 / 200))


def test_a_term_in_no_model_has_no_conditional_posterior():
    fit = pj.select(*small(), model_prior=pj.Bernoulli([0.5, 0, 0.5, 0.5, 0.5, 0.5]))
    with pytest.warns(pj.PepjaxWarning, match="holds 'X2'"):
        table = fit.coef(conditional=True)
    assert table.index[table.isna().any(axis=1)].tolist() == ["X2"]
    with pytest.raises(pj.InputError, match="True or False"):
        fit.coef(conditional="yes")


def test_local_empirical_bayes_leaves_a_useless_model_at_zero():
    X, y = small()
    noise = dense.residualised(np.insert(X, 0, 1.0, 1), y)[0]
    fit = pj.select(X[:, :3], noise + 0.3 * X[:, 0], prior=pj.LocalEB())
    top = fit.top(8)
    useless = top.terms[(top.log_bf == 0) & (top["size"] > 0)]
    assert not fit.coef(useless.iloc[0], signs=True)[1:].any(axis=None)
    table, draws = fit.coef(signs=True)[1:], fit.sample(20_000)[NAMES[:3]]
    assert (table.positive + table.negative < fit.inclusion - 0.02).any()
    for found, share in (table.positive, (draws > 0).mean()), (table.negative, (draws < 0).mean()):
        within_errors(found, share, 0.5 / np.sqrt(20_000))
    within_errors(draws.mean(), table["mean"], table.sd / np.sqrt(20_000))
    np.testing.assert_allclose(draws.std(), table.sd, rtol=0.05)


def test_log_predictive_against_student_mixtures():
    (X, y), weights = small(n=46), np.linspace(0.5, 2, 6)
    y[-1] += 1e4
    fit = pj.select(X[:40], y[:40], prior=pj.GPrior())
    top = fit.top(64)
    each = [Student(X[:40], y[:40], m, 40).log_density(X[40:], y[40:], weights) for m in top.terms]
    expected = logsumexp(each, 0, top.probability.to_numpy()[:, None])
    found = fit.log_predictive(X[40:], y[40:], weights=weights)
    np.testing.assert_allclose(found, expected, atol=1e-6)
    np.testing.assert_allclose(fit.log_predictive(X[40:], y[40:], "map", weights=weights), each[0])


@pytest.mark.parametrize("prior", [pj.JPEP(n_star=14), pj.HyperG(), pj.ZPEP(), pj.LocalEB()])
def test_the_predictive_density_has_the_mass_and_mean_of_the_other_methods(prior):
    X, y = small()
    fit, (grid, step) = pj.select(X, y, prior=prior), np.linspace(-10, 10, 101, retstep=True)
    density = np.exp(fit.log_predictive(np.tile(X[0], (101, 1)), grid)) * step
    assert density.sum() == pytest.approx(1, abs=1e-6)
    assert density @ grid == pytest.approx(fit.predict(X[0])[0], abs=2e-3)


@pytest.mark.parametrize(
    ("y", "message"), [([1.0], "rows|values"), ([1.0, np.nan], "y"), (["a", "b"], "y")]
)
def test_log_predictive_refuses_a_bad_response(y, message):
    with pytest.raises(pj.InputError, match=message):
        pj.select(*small()).log_predictive(small()[0][:2], y)


@ignore_cautions
def test_narrow_intervals_are_warned_of():
    X, y = small(n=20, p=15)
    terms = [f"X{j + 1}" for j in range(15)]
    fit = pj.select(X, y, max_size=2)
    large = pj.select(X[:14, :10], y[:14], model_prior=pj.Bernoulli(0.99))
    for ask in lambda: fit.coef(terms), lambda: fit.predict_interval(using=terms), large.coef:
        with pytest.warns(pj.PepjaxWarning, match=r"too narrow.* [34] spare rows.*BIC"):
            ask()


def test_honest_intervals_are_not():
    X, y = small(n=20, p=15)
    classical = pj.select(X, y, prior=pj.BIC(), max_size=2).coef([f"X{j + 1}" for j in range(15)])
    assert np.isfinite(classical).all(axis=None)
    assert np.isfinite(pj.select(X, y, max_size=2).predict_interval()).all(axis=None)
