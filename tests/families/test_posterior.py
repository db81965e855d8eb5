import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pepjax as pj
from tests.examples import ignore_cautions
from tests.oracles import glm as plain


def assert_mean(found, by_draw, own_error=0.02):
    """The oracle's chains are independent. `own_error` is a share of the posterior's sd."""
    by_chain = by_draw.mean(0)
    error = by_chain.std(0) / np.sqrt(len(by_chain))
    allowed = 4 * error + own_error * by_draw.std((0, 1)) + 1e-3
    np.testing.assert_array_less(abs(found - by_chain.mean(0)), allowed)


@pytest.mark.slow
@ignore_cautions
@pytest.mark.parametrize("case", ["binomial", "poisson", "separated"])
def test_averages_against_a_plain_chain(case):
    family = "poisson" if case == "poisson" else "binomial"
    X, y = plain.simulated(family, n=24, p=2, seed=3, intercept=0, slopes=(0.5,))
    if case == "separated":
        y = 1 * (X[:, 0] > 0)
    beta = plain.chain(family, X, y, steps=2000)
    fit = pj.select(X, y, family=family, model_prior=pj.Uniform())
    assert_mean(fit.inclusion, beta[..., 1:] != 0, 0.005)

    table, draws = fit.coef(level=0.8, signs=True), fit.sample(4000)
    assert list(draws) == ["Intercept", "X1", "X2"]
    assert_mean(table.positive, beta > 0)
    for end, level in ("lower", 0.1), ("upper", 0.9):
        edge = table[end].to_numpy()
        assert_mean(np.where(edge == 0, 0, level), (beta < edge) & (edge != 0))
        assert_mean((draws < edge).mean(), beta < edge, 0.07)
    if case != "separated":
        assert_mean(table["mean"], beta)
        assert_mean(table.sd**2 + table["mean"] ** 2, beta**2)
        given = fit.coef(conditional=True)["mean"][1:] * fit.inclusion
        np.testing.assert_allclose(given, table["mean"][1:])

    new, events = np.array([[0.2, -1], [-1, 0.5], [0, 0]]), np.array([1, 0, 1])
    mean = plain.MEAN[family](beta[..., :1] + beta[..., 1:] @ new.T)
    law = stats.poisson(mean) if family == "poisson" else stats.binom(1, mean := mean.clip(1e-200))
    assert_mean(fit.predict(new), mean)
    assert_mean(np.exp(fit.log_predictive(new, events)), law.pmf(events))
    assert_mean(0.25, mean < fit.predict_interval(new, 0.5, "mean").lower.to_numpy())
    trials = {"trials": 6} if family == "binomial" else {}
    law = stats.binom(6, mean) if trials else law
    counts = fit.predict_interval(new, 0.8, **trials)
    for end, level in ("lower", 0.1), ("upper", 0.9):
        assert (law.cdf(counts[end].to_numpy()).mean((0, 1)) > level - 0.01).all()
        assert (law.cdf(counts[end].to_numpy() - 1).mean((0, 1)) < level + 0.01).all()


@ignore_cautions
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_g_priors_shrink_the_mle(family):
    X, y = plain.simulated(family, p=2)
    beta, _, information = plain.maximum(family, X, y, offset=1.5)
    sd = np.sqrt(np.diag(np.linalg.inv(information)))
    for prior, kept in (pj.BIC(), 1), (pj.GPrior(3.0), 0.75):
        table = pj.select(X, y, family=family, prior=prior, offset=1.5).coef(["X1", "X2"])
        rows = slice(int(kept < 1), None)
        np.testing.assert_allclose(table["mean"][rows], kept * beta[rows], atol=1e-7)
        np.testing.assert_allclose(table.sd[rows], np.sqrt(kept) * sd[rows], rtol=0.025)


def test_separation_is_told_of_with_the_coefficients():
    X, _ = plain.simulated("binomial", n=30, p=2)
    fit = pj.select(X[:, :1], X[:, 0] > 0, family="binomial")
    with pytest.warns(pj.PepjaxWarning, match="separated"):
        assert np.isfinite(fit.coef().to_numpy()).all()
    assert ((fit.predict() > 0.5) == (X[:, 0] > 0)).all()


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_a_fit_with_all_the_options_is_saved_and_drawn(tmp_path):
    X, counts = plain.simulated("poisson", slopes=(0.5,))
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "g": list("uvwx") * 20, "y": counts})
    frame["time"] = X[:, 2] / 10
    options = {"family": "poisson", "offset": "time", "heredity": True, "always": "b"}
    fit = pj.select("y ~ . + a:g", frame, max_size=3, **options)
    assert list(fit.inclusion.index) == ["a", "b", "g", "a:g"]
    assert fit.map_model == ("a", "b")
    assert "Poisson, log link, with an offset" in repr(fit)
    fit.save(tmp_path / "fit")
    for copy in pj.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)):
        assert repr(copy) == repr(fit)
        np.testing.assert_allclose(copy.predict(frame[:5]), fit.predict()[:5])
    with pytest.warns(pj.PepjaxWarning, match="taken as 0"):
        rates = fit.predict(frame.drop(columns="time"), "best")
    np.testing.assert_allclose(rates * np.exp(frame.time), fit.predict(using="best"))
    assert "sigma2" not in fit.to_arviz(10).posterior

    dots = pj.plot.calibration(fit, bins=4).lines[-1]
    assert dots.get_ydata().mean() == pytest.approx(counts.mean())
    assert dots.get_xdata().mean() == pytest.approx(fit.predict().mean())
    assert len(pj.plot.coefficients(fit).axes) == 8
    with pytest.raises(pj.InputError, match="calibration"):
        pj.plot.residuals(fit)
    plt.close("all")


def test_r2_is_the_share_of_the_deviance():
    X, y = plain.simulated("binomial")
    best = pj.select(X, y, family="binomial", prior=pj.BIC(), always="X1").top(1)
    assert best.terms[0] == ("X1", "X2")
    ratio = plain.maximum("binomial", X[:, :2], y)[1] / plain.maximum("binomial", X[:, :0], y)[1]
    assert best.r2[0] == pytest.approx(1 - ratio)


@pytest.mark.slow
@pytest.mark.parametrize("prior", [pj.LPEP(), pj.GPrior()])
def test_the_searches_agree(prior):
    X, y = plain.simulated("binomial", n=300, p=6, slopes=(0.6, -0.3))
    X = np.column_stack([X, X[:, 0] + X[:, 1]])
    options = {"family": "binomial", "prior": prior, "max_size": 4}
    with pytest.warns(pj.PepjaxWarning, match="rank-deficient"):
        exact, sampled = (pj.select(X, y, search=s, **options) for s in (pj.Enumerate(), pj.MC3()))
    error = np.hypot(exact.inclusion_error, sampled.inclusion_error)
    np.testing.assert_array_less(abs(sampled.inclusion - exact.inclusion), 5 * error + 1e-4)
    screened = pj.select(X[:, 1:], y, search=pj.Screen(0.5), **options)
    terms = screened.map_model
    assert screened.top(1).log_bf[0] == pytest.approx(screened.log_bf(terms), abs=0.03)


def test_a_mean_rate_that_is_infinite():
    """Groups a and b are compared with one without events, so a + b has an unbounded rate."""
    X, y = np.repeat([[0, 0], [1, 0], [0, 1]], 6, 0), np.repeat([0, 3, 4], 6)
    found = []
    for seed in range(3):
        fit = pj.select(X, y, family="poisson", seed=seed)
        np.testing.assert_allclose(fit.predict(X[[6, 12]]), [3, 4], rtol=0.05)
        with pytest.warns(pj.PepjaxWarning, match="1 of 2 rows .*position 1.*may be infinite"):
            found.append(fit.predict([[1, 0], [1, 1]])[1])
    assert np.ptp(np.log(found)) < 0.2  # the draws' plain means differ by e^100


def test_a_count_that_no_draw_accounts_for():
    X, y = plain.simulated("poisson", n=30, p=2)
    fit = pj.select(X, y, family="poisson", prior=pj.BIC())
    beta, _, information = plain.maximum("poisson", X, y)
    row = np.append(1, X[1])
    law = stats.norm(row @ beta, np.sqrt(row @ np.linalg.solve(information, row)))
    eta = np.linspace(-2, 8, 20_001)
    logs = law.logpdf(eta) + stats.poisson.logpmf(500, np.exp(eta))
    expected = np.logaddexp.reduce(logs) + np.log(eta[1] - eta[0])
    found = fit.log_predictive(X[:2], [y[0], 500], using=["X1", "X2"])
    assert found[1] == pytest.approx(expected, abs=1e-3)
