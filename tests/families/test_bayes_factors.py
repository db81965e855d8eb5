import json

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special

import pepjax as pj
from pepjax.execution import dispatch
from pepjax.execution.device import Device
from pepjax.execution.runtime import computing
from pepjax.families.glm import newton
from pepjax.integration.scorer import Summary, score
from pepjax.request import read_problem
from tests.examples import ROOT, ignore_cautions
from tests.oracles import glm as plain

REFERENCE = ROOT / "tests" / "reference"
OUTSIDE = json.loads((REFERENCE / "glm.json").read_text())
CASES = [(name, prior) for name in list(OUTSIDE)[1:] for prior in list(OUTSIDE[name])[1:]]


def data(name):
    return pj.datasets.birthwt() if name == "birthwt" else pd.read_csv(REFERENCE / f"{name}.csv")


def rule_of(X, y, family, prior, **rows):
    with computing():
        return read_problem(X, y, family, prior, **rows).regression.whole_rule


@ignore_cautions
@pytest.mark.parametrize(("name", "prior"), CASES)
def test_outside_values(name, prior):
    frame, expected = data(name), OUTSIDE[name][prior]
    fit = pj.select("y ~ .", frame, family=OUTSIDE[name]["family"], prior=getattr(pj, prior)())
    is_sampled = prior == "LPEP"
    np.testing.assert_allclose(
        fit.inclusion, pd.Series(expected["inclusion"]), rtol=0, atol=0.01 if is_sampled else 1e-6
    )
    allowed = 4 * np.hypot(expected["log_bf_error"], 0.004) if is_sampled else 1e-6
    assert fit.log_bf(frame.columns[:-1]) == pytest.approx(expected["log_bf_full"], abs=allowed)
    assert (0 < fit.inclusion_error.max() < 0.002) == is_sampled


def hyper_g(k, wald):
    return np.log(integrate.quad(lambda u: u ** ((k - 1) / 2) * np.exp(-u * wald / 2) / 2, 0, 1)[0])


@ignore_cautions
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_g_priors_with_trials_and_offsets(family):
    random, (X, y) = np.random.default_rng(1), plain.simulated(family, p=5)
    rows = {"offset": 2 + random.standard_normal(len(y)) / 2}
    if family == "binomial":
        rows["trials"] = y + random.integers(1, 4, len(y))
    models = plain.all_models(5)
    for prior, law in [
        (pj.GPrior(7.0), lambda k, wald: -(k * np.log(8) + wald / 8) / 2),
        (pj.HyperG(), hyper_g),
    ]:
        expected = np.array([plain.li_clyde(family, X[:, m], y, law, **rows) for m in models])
        found = pj.log_bayes_factor(X, y, models, prior, family=family, **rows)
        np.testing.assert_allclose(found, expected - expected[0], rtol=0, atol=1e-6)
    fit = pj.select(X, y, family=family, prior=prior, always="X1", **rows)
    assert fit.log_bf("X5") == pytest.approx(expected[17] - expected[16], abs=1e-6)


@ignore_cautions
def test_nearly_collinear_columns_lose_no_digits():
    X, y = plain.simulated("binomial", p=3)
    tilted = X.copy()
    tilted[:, 2] = X[:, 1] + 1e-7 * X[:, 2]
    for prior, allowed in (pj.Robust(), 1e-6), (pj.LPEP(), 0.02):
        found, expected = (
            pj.select(each, y, family="binomial", prior=prior).top(8).set_index("terms").log_bf
            for each in (tilted, X)
        )
        full = [("X1", "X2", "X3")]
        assert found[full].item() == pytest.approx(expected[full].item(), abs=allowed)


@pytest.mark.parametrize(
    ("family", "intercept", "delta"),
    [("binomial", 0, None), ("binomial", -3, 1.0), ("poisson", -2, None), ("poisson", 13, None)],
)
def test_the_density_of_lpep(family, intercept, delta):
    X, y = plain.simulated(family, n=200, intercept=intercept, slopes=(0.001,))
    mixing = rule_of(X, y, family, pj.LPEP(delta)).prior
    for d, q in (1, 0), (2, 1e-6), (4, 0.1), (9, 400), (40, 3):
        beta = np.zeros(d)
        beta[0], beta[1:2] = mixing.centre - min(q, 1), np.sqrt(q)
        expected = plain.log_prior_density(family, beta[0], q, d, mixing.precision)
        assert mixing.log_density(beta[None])[0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("is_complete", [True, False])
def test_separation_with_twenty_rows(is_complete):
    X, y = plain.simulated("binomial", n=20, p=3, seed=2)
    if is_complete:
        y = 1 * (X[:, 0] + X[:, 1] > 0)
    else:
        X[:, 0] = y * (np.arange(20) < 12)
    models = plain.all_models(3)
    value, error = np.array([plain.by_prior_draws(X[:, m], y, 100_000) for m in models]).T
    fit = pj.select(X, y, family="binomial", model_prior=pj.Uniform())
    weight = special.softmax(value)
    noise = np.sqrt((weight * error) ** 2 @ (models - weight @ models) ** 2)
    assert noise.max() < 0.02
    np.testing.assert_array_less(abs(fit.inclusion - weight @ models), 4 * noise + 0.003)


def test_priors_that_need_an_mle_name_the_separating_terms():
    X, _ = plain.simulated("binomial", p=5)
    y = X[:, 1] - X[:, 3] > 0
    for options in (
        {},
        {"max_size": 2},
        {"max_size": 2, "search": pj.MC3()},
        {"always": ["X2", "X4"]},
    ):
        with pytest.raises(pj.InputError, match=r"separated by 'X2', 'X4':.*LPEP"):
            pj.select(X, y, family="binomial", prior=pj.GPrior(), **options)
    assert pj.select(X, y, family="binomial", prior=pj.BIC(), max_size=1).inclusion.sum() > 0.99
    with pytest.raises(pj.InputError, match="separated by 'marker':"):
        pj.select("y ~ .", data("separated"), family="binomial", prior=pj.BIC())
    X, counts = plain.simulated("poisson")
    X[:, 2] = (counts == 0) & (X[:, 2] > 0)
    with pytest.raises(pj.InputError, match="separated by 'X3':"):
        pj.select(X, counts, family="poisson", prior=pj.Robust())


@pytest.mark.parametrize("prior", [pj.LPEP(), pj.GPrior()])
def test_newton_never_fails_silently(prior, monkeypatch):
    monkeypatch.setattr(newton, "_MOST_STEPS", 1)
    X, y = plain.simulated("poisson", slopes=(2, -1.5))
    with pytest.raises(pj.AccuracyError, match="Newton's method did not converge"):
        pj.select(X, y, family="poisson", prior=prior)


@ignore_cautions
@pytest.mark.parametrize(
    ("family", "prior"),
    [
        ("binomial", pj.LPEP()),
        ("binomial", pj.Robust()),
        ("poisson", pj.BIC()),
        ("poisson", pj.LPEP()),
    ],
)
def test_the_ceiling_is_above_every_smaller_model(family, prior):
    X, y = plain.simulated(family, n=150, p=5)
    offset, models = X[:, 4] ** 2 / 4, plain.all_models(5)
    found = pj.log_bayes_factor(X, y, models, prior, family=family, offset=offset)
    sizes = np.arange(6)[:, None].repeat(32, 1)
    with computing():
        ceiling = rule_of(X, y, family, prior, offset=offset).ceiling(models.T, sizes)
    slack = (ceiling[models.sum(1)] - found[:, None])[(models[:, None] <= models).all(2)]
    assert -1e-6 < slack.min() < 4


@pytest.mark.slow
@pytest.mark.parametrize(("family", "prior"), [("binomial", pj.LPEP()), ("poisson", pj.GPrior())])
def test_the_kernel_compiles_and_lowers_for_cuda(family, prior, x64):
    X, y = plain.simulated(family, n=2101, p=5)
    rule, masks = rule_of(X, y, family, prior), plain.all_models(5).T
    models = Summary(masks.sum(0), np.ones(32), masks)
    with computing():
        expected = score(rule, models)
    found = dispatch.compiled(score, Device())(rule, models)
    np.testing.assert_allclose(found.value, expected.value, rtol=0, atol=1e-8)
    traced = dispatch.compiled(score, Device("gpu", 2**34)).trace(rule, models)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "dot_general" in text
    assert "callback" not in text


@pytest.mark.parametrize(
    ("family", "y"),
    [("binomial", [1] + [0] * 19), ("binomial", [0, 1] * 500), ("poisson", [1] + [0] * 19)],
)
def test_the_constant_model_against_adaptive_quadrature(family, y):
    y, n = np.array(y), len(y)
    rule = rule_of(np.arange(n) % 3, y, family, pj.LPEP())
    peak = y.sum() * rule.data.intercept - n * plain.CUMULANT[family](rule.data.intercept)

    def height(alpha):
        log_prior = plain.log_prior_density(family, alpha, 0, 1, n / (n + 1))
        return np.exp(y.sum() * alpha - n * plain.CUMULANT[family](alpha) - peak + log_prior)

    ends = rule.data.intercept + np.array([-16, 4]) / np.sqrt(y.sum() / 2)
    expected = np.log(integrate.fixed_quad(np.vectorize(height), *ends, n=60)[0]) + peak
    with computing():
        assert rule._accurate_reference == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
@ignore_cautions
@pytest.mark.parametrize(("n", "delta"), [(8, 1.0), (8, 10.0), (30, 0.01), (8, None)])
def test_a_posterior_with_a_spike_and_a_shoulder(n, delta):
    """With huge counts the likelihood is normal, so that only t is left to integrate."""
    X = np.linalg.qr(np.insert(plain.simulated("poisson", n=n, p=3)[0], 0, 1, 1))[0][:, 1:] * n**0.5
    t = 13 + np.sinh(np.linspace(-15.5, 15.5, 60_001)) * 1e-5
    for z in np.arange(4, 26, 1.5):
        y = np.round(np.exp(13 + X[:, 0] * z / np.sqrt(n * np.exp(13))))
        variance = ((n if delta is None else delta) + 1) / n / np.exp(t)

        def log_marginal(columns, y=y, variance=variance):
            beta, value, information = plain.maximum("poisson", X[:, :columns], y)
            own, both = 1 / np.diag(information), variance[:, None] + 1 / np.diag(information)
            gap = beta - t[:, None] * (np.arange(beta.size) == 0)
            logs = t / 2 + (np.log(own / both) - gap**2 / both).sum(1) / 2
            return value + special.logsumexp(logs, b=np.gradient(t))

        found = pj.estimate_log_bayes_factor(X, y, [1, 1, 1], pj.LPEP(delta), family="poisson")
        assert found.standard_error[0] < 0.005
        assert found.value[0] == pytest.approx(log_marginal(3) - log_marginal(0), abs=0.02)
        with computing():  # what a search sees
            rough = rule_of(X, y, "poisson", pj.LPEP(delta)).fitted(np.ones((3, 1), bool))[0]
        assert rough.value[0] == pytest.approx(found.value[0], abs=1.5)
