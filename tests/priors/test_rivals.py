"""The other priors, against the R packages and against brute force."""

import numpy as np
import pytest
from scipy.special import logsumexp

import pepjax as pj
from tests.examples import NAMES, crime, ignore_cautions, reference, small
from tests.oracles import dense

PRIORS = {
    "g-prior, g = n": pj.GPrior(),
    "g-prior, g = n, weights = Pop": pj.GPrior(),
    "hyper-g, alpha = 3": pj.HyperG(),
    "hyper-g/n, alpha = 3": pj.HyperGN(),
    "Zellner-Siow": pj.ZellnerSiow(),
    "robust": pj.Robust(),
    "BIC": pj.BIC(),
    "local empirical Bayes": pj.LocalEB(),
}


@pytest.mark.parametrize(
    "case",
    reference("bas")["fits"] + reference("bayesvarsel")["fits"],
    ids=lambda case: case["prior"],
)
def test_bas_and_bayesvarsel(case):
    X, y = crime()
    weights = X.Pop if "weights" in case["prior"] else None
    fit = pj.select(X, y, prior=PRIORS[case["prior"]], model_prior=pj.Uniform(), weights=weights)
    assert fit.inclusion.to_dict() == pytest.approx(case["inclusion"], abs=1e-6)
    if "map" in case:
        assert list(fit.map_model) == case["map"]["terms"]
        assert fit.top(1).log_bf[0] == pytest.approx(case["map"]["log_bf"], abs=1e-6)
        slopes = fit.predict(np.eye(15)) - fit.predict(np.zeros(15))
        np.testing.assert_allclose(slopes, list(case["slope_mean"].values()), rtol=1e-6)


@pytest.mark.parametrize("case", reference("pepbvs")["fits"])
def test_pepbvs(case):
    prior = (pj.JPEP if case["prior"] == "J-PEP" else pj.Intrinsic)(baseline=case["baseline"])
    model_prior = pj.Uniform() if case["model_prior"] == "uniform" else pj.BetaBinomial()
    fit = pj.select(*crime(), prior=prior, model_prior=model_prior)
    assert fit.inclusion.to_dict() == pytest.approx(case["inclusion"], abs=1e-6)
    for found, expected in zip(fit.top(3).itertuples(), case["top"], strict=True):
        assert list(found.terms) == expected["terms"]
        assert found.log_bf == pytest.approx(expected["log_bf"], abs=1e-6)
        assert found.probability == pytest.approx(expected["probability"], abs=1e-6)


def test_pepbvs_predictions_and_bayes_factor():
    (X, y), expected = crime(), reference("pepbvs")
    fit, pair = pj.select(X, y), expected["two_models"]
    np.testing.assert_allclose(
        fit.predict(X.head()), expected["prediction"]["bma"], atol=1e-6, rtol=0
    )
    np.testing.assert_allclose(
        fit.predict(X.head(), "map"), expected["prediction"]["map"], atol=1e-6, rtol=0
    )
    assert fit.log_bf(pair["model"], pair["other"]) == pytest.approx(np.log(pair["bf"]), abs=1e-6)


@pytest.mark.slow
@ignore_cautions
@pytest.mark.parametrize("name", ["HyperG", "HyperGN", "ZellnerSiow", "Robust"])
@pytest.mark.parametrize(("n", "boost"), [(8, 0), (8, 1e5), (10**6, 0), (10**4, 1e3)])
def test_mixtures_stay_right_at_extreme_sizes(name, n, boost):
    X, y = small(n=n)
    y = y + boost * X[:, 1]
    top = pj.select(X, y, prior=getattr(pj, name)()).top(64)
    top = top[top["size"] > 0].iloc[[0, 9, 40, -1]]
    expected = [dense.of_g(X[:, np.isin(NAMES, terms)], y, name) for terms in top.terms]
    np.testing.assert_allclose(top.log_bf, expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("prior", [pj.IBF(), pj.EIBF(n_star=10, samples=5)])
def test_intrinsic_bayes_factors(prior):
    X, y = small()
    fit = pj.select(X, y, prior=prior, model_prior=pj.Uniform())
    samples = np.atleast_2d(fit.training_rows)

    def log_bf(mask):
        trained = [-dense.jeffreys(X[np.ix_(rows, mask)], y[rows]) for rows in samples]
        return dense.jeffreys(X[:, mask], y) + logsumexp(trained) - np.log(len(samples))

    masks, probability, evidence = dense.posterior(log_bf, 6)
    assert samples.shape == ((1, 8) if isinstance(prior, pj.IBF) else (5, 10))
    np.testing.assert_allclose(fit.inclusion, probability @ masks, atol=1e-8)
    assert fit.log_evidence == pytest.approx(evidence, abs=1e-8)


def test_jepp_is_jpep_on_a_minimal_sample_without_the_power():
    X, y = small()
    fit = pj.select(X, y, prior=pj.JEPP(), model_prior=pj.Uniform())
    masks, probability, _ = dense.posterior(
        lambda m: dense.jpep(X[:, m], y, fit.training_rows, 1.0), 6
    )
    assert fit.training_rows.size == 8
    np.testing.assert_allclose(fit.inclusion, probability @ masks, atol=1e-7)
