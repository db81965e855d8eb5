"""New rows with gaps, and far out."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import pepjax as pj
from tests.examples import ignore_cautions, mixed, small
from tests.oracles import glm as plain

FRAME = mixed().assign(count=lambda frame: np.random.default_rng(0).poisson(np.exp(frame.x / 2)))


@pytest.mark.parametrize(
    ("formula", "family"),
    [("y ~ x + log(z) + g", "gaussian"), ("count ~ x + log(z) + g", "poisson")],
)
def test_a_gap_costs_only_its_own_row(formula, family):
    fit = pj.select(formula, FRAME, family=family, prior=pj.GPrior())
    whole = FRAME[:6]
    gappy = whole.assign(z=whole.z.mask(whole.index == 1), g=whole.g.mask(whole.index == 4))
    y = whole[formula.split()[0]]
    is_whole = np.array([True, False, True, True, False, True])
    for answer in fit.predict, fit.predict_interval, lambda new: fit.log_predictive(new, y):
        with pytest.warns(pj.PepjaxWarning, match="2 of 6 new rows .*1 in column 'z'.*NaN"):
            found = np.asarray(answer(gappy))
        assert np.isnan(found[~is_whole]).all()
        np.testing.assert_allclose(found[is_whole], np.asarray(answer(whole))[is_whole])
    np.testing.assert_allclose(fit.predict(gappy, ["x"]), fit.predict(whole, ["x"]))
    alone = {"x": 0.5, "z": None, "g": None}
    assert np.isfinite(fit.predict_interval(alone, using=["x"]).to_numpy()).all()
    with pytest.raises(pj.InputError, match="Every new row has missing"):
        fit.predict_interval(alone)


def test_a_gap_in_an_exposure():
    fit = pj.select("count ~ x + offset(log(z) / 9)", FRAME, family="poisson", prior=pj.BIC())
    with pytest.warns(pj.PepjaxWarning, match="1 in the offset"):
        found = fit.predict(FRAME[:3].assign(z=[FRAME.z[0], np.nan, FRAME.z[2]]))
    np.testing.assert_allclose(found, fit.predict()[:3] * [1, np.nan, 1])


def test_a_gap_among_many_fits():
    X, y = small()
    fits = pj.select_many(X, np.stack([y, -y]))
    new = X[:2].copy()
    new[0, 5] = np.nan
    with pytest.warns(pj.PepjaxWarning, match="2 predictions are NaN"):
        np.testing.assert_allclose(fits.predict(new), fits.predict(X[:2]) * [np.nan, 1])
    np.testing.assert_allclose(fits.predict(new, ["X1"]), fits.predict(X[:2], ["X1"]))


def test_a_binary_interval_points_to_that_of_the_probability():
    fit = pj.select("h ~ x + z", FRAME, family="binomial", prior=pj.BIC())
    with pytest.warns(pj.PepjaxWarning, match='0 or 1.*kind="mean"'):
        interval = fit.predict_interval(FRAME[:3])
    assert (interval.upper - interval.lower == 1).all()
    assert (fit.predict_interval(FRAME[:3], kind="mean").upper < 1).all()


@ignore_cautions
@pytest.mark.parametrize("count", [3, 25, 120])
def test_the_tail_of_a_count_under_lpep(count):
    """The ratio of two marginal likelihoods, on a grid, with the prior held fixed."""
    X, y = plain.simulated("poisson", n=25, p=1, slopes=(0.3,))
    x = X[:, 0] - X.mean()
    alpha = np.linspace(-1, 3, 161)[:, None, None]
    t = np.arange(-25, 8, 0.1)
    ridge = 25 / 26 * np.exp(t)

    def log_marginals(slopes, d):
        square = (alpha - t) ** 2 + (slopes * x.std()) ** 2
        prior = special.logsumexp((t + d * np.log(ridge / (2 * np.pi)) - ridge * square) / 2, -1)
        logs = prior + stats.poisson.logpmf(y, np.exp(alpha + slopes * x)).sum(-1)
        new = stats.poisson.logpmf(count, np.exp(alpha + slopes * 1.5))[..., 0]
        return special.logsumexp([logs, logs + new], (1, 2))

    constant = log_marginals(np.zeros((1, 1)), 1)
    sloped = log_marginals(np.arange(-1, 3, 0.04)[:, None], 2) + np.log(0.04 * x.std())
    before, after = np.logaddexp(constant, sloped)
    found = pj.select(X, y, family="poisson").log_predictive([[X.mean() + 1.5]], count)
    assert found[0] == pytest.approx(after - before, abs=0.04)


@ignore_cautions
@pytest.mark.parametrize("count", [3, 25, 120])
def test_the_tail_of_a_count_under_a_normal_posterior(count):
    X, y = plain.simulated("poisson", n=25, p=1, slopes=(0.3,))
    beta, _, information = plain.maximum("poisson", X, y)
    row = np.array([1, 1.5])
    law = stats.norm(row @ beta + 0.3, np.sqrt(row @ np.linalg.solve(information, row)))
    eta = np.linspace(-3, 7, 5001)
    density = np.exp(law.logpdf(eta) + stats.poisson.logpmf(count, np.exp(eta)))
    fit = pj.select(X, y, family="poisson", prior=pj.BIC())
    found = fit.log_predictive([[1.5]], count, ["X1"], offset=0.3)
    assert found[0] == pytest.approx(np.log(integrate.trapezoid(density, eta)), abs=0.04)
