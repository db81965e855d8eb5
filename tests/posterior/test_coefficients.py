"""Means, variances, intervals, draws and predictions."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pepjax as pj
from pepjax.families.gaussian import law
from pepjax.search import findings
from tests.examples import NAMES, ignore_cautions, mixed, small, within_errors
from tests.oracles import dense, paper

TERMS, COLUMNS = ["X1", "X3"], ["Intercept", "X1", "X3"]


def assert_draws_match(fit, using, count=5000):
    table, draws = fit.coef(using), fit.sample(count, using=using).drop(columns="sigma2")
    within_errors(draws.mean(), table["mean"], table.sd / np.sqrt(count))
    squares = (draws - table["mean"]) ** 2
    within_errors(squares.mean(), table.sd**2, squares.std() / np.sqrt(count))
    # The interval's own error is at most that of 4,096 draws.
    error = np.sqrt(0.025 * 0.975 * (1 / count + 1 / 4096))
    for beyond, at in (draws < table.lower, table.lower), (draws > table.upper, table.upper):
        within_errors(beyond.mean()[at != 0], 0.025, error)
        assert (beyond.mean() < 0.025 + 4.5 * error).all()


@pytest.mark.slow
@pytest.mark.parametrize("n_star", [40, 14])
@pytest.mark.parametrize("baseline", [None, (60.0, 2.0, 1.5)])
def test_one_model_against_the_papers_mixture(n_star, baseline):
    (X, y), rows = small(), np.arange(n_star)
    both = (paper.Model(part, y, rows, 4, baseline) for part in (X[:, [0, 2]], X[:, :0]))
    expected, error = paper.posterior_moments(*both, 100_000, np.random.default_rng(0))
    prior = pj.JPEP(None, 4, rows) if baseline is None else pj.ZPEP(None, 4, rows, *baseline)
    fit = pj.select(X, y, prior=prior)
    table, noise = fit.coef(TERMS).loc[COLUMNS], fit.sample(5000, using=TERMS).sigma2
    within_errors([*table["mean"], *(table["mean"] ** 2 + table.sd**2)], expected[:6], error[:6])
    within_errors(noise.mean(), expected[6], np.hypot(error[6], noise.sem()))
    assert_draws_match(fit, TERMS)


@ignore_cautions
@pytest.mark.parametrize(
    "options",
    [{}, {"prior": pj.ZPEP(g=50)}, {"prior": pj.ZPEP(n_star=14), "always": "X4"}, {"max_size": 2}],
)
def test_the_average_is_the_sum_over_all_models(options):
    X, y = small()
    whole = pj.select(X, y + 3, **options)
    top = whole.top(64)
    laws = [whole._posteriors(terms) for terms in top.terms]
    means, sds = np.array([[law.mean(), law._law.sd()] for law in laws]).swapaxes(0, 1)
    mean, weight = top.probability.to_numpy() @ means, top.probability.to_numpy()
    fit = pj.select(X, y + 3, search=pj.Enumerate(keep=2), **options)
    table = fit.coef()
    np.testing.assert_allclose(table["mean"], mean, atol=1e-7)
    np.testing.assert_allclose(table.sd**2, weight @ (sds**2 + (means - mean) ** 2), atol=1e-7)
    np.testing.assert_allclose(fit.predict(X), mean[0] + X @ mean[1:], atol=1e-6)
    assert_draws_match(fit, "average")


def test_the_average_with_factors_and_heredity():
    fit = pj.select("y ~ x * g + z * h", mixed(), heredity=True)
    top = fit.top(64)
    expected = top.probability.to_numpy() @ [fit.predict(using=terms) for terms in top.terms]
    np.testing.assert_allclose(fit.predict(), expected, atol=1e-7)
    assert_draws_match(fit, "average")


def test_a_sample_of_models_stands_for_all_without_bias(monkeypatch):
    X, y = small()
    options = {"prior": pj.JPEP(rows=range(14)), "search": pj.Enumerate(keep=1)}
    exact = pj.select(X, y, **options).predict(X[:3])
    monkeypatch.setattr(findings, "MOST_MODELS", 24)
    runs = pd.DataFrame(
        [pj.select(X, y, seed=seed, **options).predict(X[:3]) for seed in range(40)]
    )
    assert runs.std().min() > 0
    within_errors(runs.mean(), exact, runs.sem())


def test_the_average_after_sampling():
    X, y = small()
    exact, fit = pj.select(X, y).coef(), pj.select(X, y, search=pj.MC3(iterations=2000))
    within_errors(fit.coef()["mean"], exact["mean"], exact.sd / np.sqrt(32 * 2000 / 20))
    assert_draws_match(fit, "average")


def test_intervals_under_the_flat_prior_are_the_classical_ones():
    (X, y), weights = small(), np.linspace(10, 50, 40)
    fit = pj.select(X, y, prior=pj.BIC(), weights=weights)
    design = np.insert(X[:, [0, 2]], 0, 1.0, 1)
    residual, slopes = dense.residualised(design * weights[:, None] ** 0.5, y * weights**0.5)
    variance, t = residual @ residual / 37, stats.t(37).ppf(0.95)
    covariance = variance * np.linalg.inv(design.T * weights @ design)
    table = fit.coef(TERMS, level=0.9).loc[COLUMNS]
    np.testing.assert_allclose(table.upper - slopes, t * np.diag(covariance) ** 0.5, rtol=1e-3)
    of_mean = (design[:4] @ covariance * design[:4]).sum(1)
    for kind, spread in ("mean", of_mean), ("observation", of_mean + variance / weights[:4]):
        found = fit.predict_interval(X[:4], 0.9, kind, TERMS, weights=weights[:4])
        np.testing.assert_allclose(found["mean"], design[:4] @ slopes)
        np.testing.assert_allclose(found["mean"] - found.lower, t * spread**0.5, rtol=1e-3)


def test_the_scale_of_the_weights_changes_nothing():
    (X, y), weights = small(), np.linspace(1, 5, 40)
    first, second = (
        pj.select(X, y, prior=pj.ZPEP(), weights=weights * scale).predict_interval(
            X[:2], weights=2 * scale
        )
        for scale in (1, 1e9)
    )
    pd.testing.assert_frame_equal(first, second, rtol=1e-8)


def test_intervals_cover_new_observations():
    covered = []
    for seed in range(25):
        X, y = small(seed, n=100)
        bounds = pj.select(X[:60], y[:60]).predict_interval(X[60:], level=0.8)
        covered.append(((bounds.lower < y[60:]) & (y[60:] < bounds.upper)).mean())
    within_errors(np.mean(covered), 0.8, stats.sem(covered))


def test_best_is_the_kept_model_nearest_to_the_average():
    fit = pj.select(*small(3))
    fitted = np.array([fit.predict(using=rank) for rank in range(64)])
    np.testing.assert_allclose(
        fit.predict(using="best"), fitted[((fitted - fit.predict()) ** 2).sum(1).argmin()]
    )
    pd.testing.assert_frame_equal(fit.coef(5), fit.coef(fit.top().terms[5]))
    pd.testing.assert_frame_equal(fit.coef("median"), fit.coef(fit.median_model))


def test_one_predictor():
    X, y = small(p=1)
    fit = pj.select(X[:, 0], y)
    table = fit.coef()["mean"]
    np.testing.assert_allclose(
        fit.predict([1.0, 2.0]), table["Intercept"] + table["X1"] * np.array([1, 2])
    )
    assert fit.predict_interval(2.0).shape == (1, 3)


def test_the_constant_model_as_the_best():
    X, y = small()
    noise = dense.residualised(np.insert(X, 0, 1.0, 1), y)[0] + 7
    fit = pj.select(X, noise)
    assert fit.map_model == fit.median_model == ()
    np.testing.assert_allclose(fit.coef("map")["mean"], [7, 0, 0, 0, 0, 0, 0])
    assert not fit.sample(5, using="map")[NAMES].any(axis=None)


def test_new_data_in_any_form():
    X, y = small()
    frame = pd.DataFrame(X, columns=NAMES)
    fit = pj.select(frame, y)
    expected = fit.predict(X[:1])
    for new in (
        X[0],
        frame.iloc[0],
        frame.iloc[:1, ::-1].assign(note="extra"),
        frame.iloc[0].to_dict(),
    ):
        np.testing.assert_allclose(fit.predict(new), expected)
    assert fit.predict_interval(frame[:0]).shape == (0, 3)
    with pytest.raises(pj.InputError, match="no column 'X4'"):
        fit.predict(frame.drop(columns="X4"))
    with pytest.raises(pj.InputError, match=r"missing.*column 'X2'"):
        fit.predict(frame.assign(X2=np.nan))
    with pytest.raises(pj.InputError, match="using must be"):
        fit.coef("X1")


@ignore_cautions
def test_an_infinite_variance_is_said_to_be_so():
    X, y = small(n=8)
    fit = pj.select(X, y, prior=pj.BIC())
    with pytest.warns(pj.PepjaxWarning, match="variance is infinite"):
        table = fit.coef(NAMES)
    assert np.isinf(table.sd).all()
    assert np.isfinite(table[["mean", "lower", "upper"]]).all(axis=None)


def test_jointness():
    fit = pj.select(*small())
    top = fit.top(64)
    first, second = (top.terms.map(lambda terms, name=name: name in terms) for name in ("X2", "X3"))
    expected = top.probability[first & second].sum() / top.probability[first | second].sum()
    assert fit.jointness("X2", "X3") == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize(("search", "chains"), [(None, 4), (pj.MC3(iterations=2000), 32)])
def test_arviz(search, chains):
    fit = pj.select(*small(), search=search)
    posterior = fit.to_arviz(draws=200).posterior
    assert posterior["coefficients"].shape == (chains, 200, 7)
    within_errors(posterior["included"].mean(["chain", "draw"]), fit.inclusion, 0.5 / np.sqrt(800))


def test_names_are_escaped_in_html():
    X, y = small()
    page = pj.select(pd.DataFrame(X, columns=["<script>x</script>", *NAMES[1:]]), y)._repr_html_()
    assert "<script>" not in page
    assert page.count("&lt;script&gt;") >= 3


def test_large_models_have_fewer_normal_laws_and_the_same_intervals(monkeypatch):
    X, y = small()

    def ends():
        fit = pj.select(X, y)
        table = fit.coef()
        return table[["lower", "upper"]], table.sd, fit.predict_interval(X[:5])

    expected, sd, predicted = ends()
    monkeypatch.setattr(law, "BUDGET", 1)  # no laws are kept, as with a factor of 1,000 levels
    found, _, found_predicted = ends()
    assert 0 < (found - expected).abs().div(sd, axis=0).max(axis=None) < 0.2
    np.testing.assert_allclose(found_predicted, predicted, atol=0.01 * y.std())
