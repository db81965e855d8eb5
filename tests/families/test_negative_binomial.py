"""Overdispersed counts."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pepjax as pj
from pepjax.execution.backend import tracing
from pepjax.execution.runtime import computing
from pepjax.families.glm.likelihood import local
from pepjax.numerics import stirling
from tests.examples import REFERENCE, all_models, ignore_cautions, reference, within_errors
from tests.oracles import extended, glm

FAMILY = {"family": "negative-binomial"}
DATA = pd.read_csv(REFERENCE / "responses.csv")
X = DATA[list("abcd")]
Y = DATA["count"]


def counts(mean, kappa, seed=0):
    random = np.random.default_rng(seed)
    return random.poisson(random.gamma(kappa, mean / kappa))


@pytest.fixture(scope="module")
def fit():
    return pj.select(X, Y, **FAMILY)


def test_outside_values(fit):
    expected = reference("families")["negative-binomial"]
    assert fit.inclusion.to_dict() == pytest.approx(expected["default"], abs=0.01)
    by_bic = pj.select(X, Y, prior=pj.BIC(), **FAMILY)
    assert by_bic.inclusion.to_dict() == pytest.approx(expected["BIC"], abs=1e-5)


def test_the_dispersion_is_reported(fit):
    row = fit.coef().loc["dispersion"]
    draws = fit.sample(1000)["dispersion"]
    within_errors(draws.mean(), row["mean"], row["sd"] / np.sqrt(500))
    assert f"Dispersion   {row['mean']:.3g}, with a 95% interval from {row.lower:.3g}" in repr(fit)


def test_new_counts_have_the_mixture_of_the_draws_laws(fit):
    draws = fit.sample(4000)
    new = X[:3]
    mean = np.exp(draws.Intercept.to_numpy() + new.to_numpy() @ draws[list("abcd")].to_numpy().T)
    kappa = 1 / draws.dispersion.to_numpy()
    law = stats.nbinom(kappa, kappa / (kappa + mean))
    y = np.array([0, 5, 30])
    each = law.pmf(y[:, None])
    within_errors(np.exp(fit.log_predictive(new, y)), each.mean(1), stats.sem(each, 1) * 2)
    upper = fit.predict_interval(new, 0.9)["upper"].to_numpy()[:, None]
    assert (law.cdf(upper).mean(1) > 0.949).all()
    assert (law.cdf(upper - 1).mean(1) < 0.951).all()


@pytest.mark.slow
def test_a_far_count_is_integrated_afresh():
    """Without terms, the probability is a ratio of two integrals over the intercept and κ."""
    y = Y[:40].to_numpy()
    fit = pj.select(X[:40], y, **FAMILY)
    alpha = np.linspace(1, 6, 200)[:, None, None]
    log_kappa = np.linspace(-3, 2, 120)[:, None]
    t = np.linspace(-15, 20, 200)
    log_v = -np.logaddexp(-t, -log_kappa)
    log_prior = special.logsumexp(log_v - 40 / 41 * np.exp(log_v) * (alpha - t) ** 2 / 2, -1)
    log_prior += extended.log_kappa_prior(log_kappa[:, 0])
    with_it, without = (
        special.logsumexp(
            log_prior + extended.Counts(each[:, None], each).log_likelihood(alpha, log_kappa[:, 0])
        )
        for each in (np.append(y, 900), y)
    )
    assert fit.log_predictive(X[:1], [900], []) == pytest.approx(with_it - without, abs=0.05)


@ignore_cautions
@pytest.mark.parametrize("kind", ["exposures", "huge", "mostly zeros"])
def test_bic_maximises_over_the_dispersion(kind):
    columns = X.to_numpy()[:50, :2]
    offset = 2 * X.d.to_numpy()[:50] * (kind == "exposures")
    level, kappa = {"exposures": (1, 3), "huge": (22, 2), "mostly zeros": (4, 0.05)}[kind]
    y = counts(np.exp(level + columns[:, 0] / 2 + offset), kappa)
    found = pj.log_bayes_factor(columns, y, all_models(2), pj.BIC(), offset=offset, **FAMILY)
    expected = extended.bic(extended.Counts(columns, y, offset), all_models(2))
    np.testing.assert_allclose(found, expected - expected[0], atol=1e-6)


@pytest.mark.parametrize("prior", [pj.BIC(), pj.GPrior()])
def test_counts_with_no_finite_kappa_have_poissons_maximum(prior):
    y = np.random.default_rng(0).binomial(5, special.expit(X.a / 3))
    ours, poissons = (
        pj.log_bayes_factor(X, y, all_models(4), prior, family=family)
        for family in ("negative-binomial", "poisson")
    )
    np.testing.assert_allclose(ours, poissons, atol=2e-6)


@pytest.mark.slow
def test_poisson_counts_get_nearly_poissons_answer():
    y = np.random.default_rng(0).poisson(np.exp(1 + 0.2 * X.a + 0.1 * X.b))
    fit = pj.select(X, y, **FAMILY)
    np.testing.assert_allclose(
        fit.inclusion, pj.select(X, y, family="poisson").inclusion, atol=0.05
    )
    assert fit.coef().loc["dispersion", "upper"] < 0.1
    assert fit.warnings == ()


@pytest.mark.slow
@ignore_cautions
@pytest.mark.parametrize("kind", ["underdispersed", "a group of zeros", "a far value"])
def test_bayes_factors_against_a_grid(kind):
    columns = X.to_numpy()[:16, :2].copy()
    y = np.random.default_rng(0).binomial(4, special.expit(columns[:, 0] / 2))
    if kind == "a group of zeros":
        columns[:, 0] = np.arange(16) < 5
        y = counts(4 - 4 * columns[:, 0], 1)
    if kind == "a far value":
        columns, y = glm.far_valued("log-normal", "poisson", 0, 16)
    found = pj.estimate_log_bayes_factor(columns, y, [1, 0], **FAMILY)
    with np.errstate(all="ignore"):
        expected = extended.on_a_grid(extended.Counts(columns, y))
    within_errors(found.value, expected, found.standard_error, 0.005)  # the grid's own error


@pytest.mark.slow
def test_both_searches_agree_with_a_plain_sampler():
    columns = X.to_numpy()[:40, :3]
    offset = X.d.to_numpy()[:40]
    y = counts(np.exp(1 + 0.4 * columns[:, 0] + offset), 2)
    slopes, log_kappa = extended.chain(extended.Counts(columns, y, offset), 100, 800)
    inclusion, error = extended.mean_and_error(slopes != 0)
    for search in pj.MC3(iterations=100), pj.Enumerate():
        fit = pj.select(columns, y, offset=offset, search=search, **FAMILY)
        within_errors(fit.inclusion, inclusion, np.hypot(error, fit.inclusion_error))
    means = extended.mean_and_error(np.dstack([slopes, np.exp(-log_kappa)]))
    within_errors(fit.coef()["mean"][1:], *means, 0.002)


@ignore_cautions
def test_frequencies_are_rows_written_out(tmp_path):
    frame = DATA[:40].assign(times=np.arange(40) % 3 + 1, g=list("uvwx") * 10)
    formula = "count ~ a * g + offset(b / 4)"
    options = {"prior": pj.HyperG(), "heredity": True, "always": "a", **FAMILY}
    fit = pj.select(formula, frame, weights="times", **options)
    written_out = pj.select(formula, frame.loc[frame.index.repeat(frame.times)], **options)
    np.testing.assert_allclose(fit.inclusion, written_out.inclusion, atol=1e-6)
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(pj.load(tmp_path / "fit").coef(), fit.coef())


def test_poissons_warning_points_here():
    with pytest.warns(pj.PepjaxWarning, match="family=.negative-binomial"):
        pj.select(X, Y, family="poisson", prior=pj.BIC())


def test_the_derivatives_are_those_of_the_likelihood(fit):
    data = fit._problem.regression.observations
    with computing():
        beta = np.array([2.1, 1.9, 0.6, 0.1, 0, 0]) + 1e-5 * np.vstack([np.eye(6), -np.eye(6)])
        found = local(data, data.columns(np.ones((4, 12), bool), 4), beta)
    slopes = (found.value[:6] - found.value[6:]) / 2e-5
    np.testing.assert_allclose(found.gradient.mean(0), slopes, rtol=1e-6)
    bends = (found.gradient[6:] - found.gradient[:6]) / 2e-5
    np.testing.assert_allclose(found.information.mean(0), bends, rtol=1e-4)


def test_stirlings_remainder(x64):
    x = np.geomspace(1e-3, 200, 30)
    expected = (
        special.gammaln(x) - (x - 0.5) * np.log(x) + x - np.log(2 * np.pi) / 2,
        special.digamma(x) - np.log(x) + 0.5 / x,
    )
    for language in computing, tracing:
        with language():
            found = stirling.remainder(x), stirling.remainder_slope(x)
        np.testing.assert_allclose(found, expected, rtol=1e-9)
    curvature = special.polygamma(1, x) - 1 / x - 0.5 / x**2
    np.testing.assert_allclose(stirling.remainder_curvature(x), curvature, rtol=1e-5)
