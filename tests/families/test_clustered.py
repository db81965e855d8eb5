"""A random intercept, against dense matrices and against lme4."""

import functools
import io
import json

import numpy as np
import pandas as pd
import pytest

import pepjax as pj
from pepjax.cli.main import main
from pepjax.families.clustered import coefficients, regression
from pepjax.fast.choice import without_speed_ups
from pepjax.plot.overview import pictures_for
from tests.examples import REFERENCE, all_models, ignore_cautions, within_errors
from tests.oracles import clustered

RESPONSES = pd.read_csv(REFERENCE / "responses.csv")
UNIFORM = {"model_prior": pj.Uniform()}


def simulated(n=48, p=4, clusters=7, spread=1.0, seed=0):
    """Unequal clusters. The first column varies within them, and the second does not."""
    random = np.random.default_rng(seed)
    labels = np.append(np.arange(clusters), random.integers(clusters, size=n - clusters))
    X = random.normal(size=(n, p)) + np.arange(p)
    X[:, 1] = random.normal(size=clusters)[labels]
    y = 3 + 0.7 * X[:, 0] + X[:, 1] + spread * random.normal(size=clusters)[labels]
    return X, y + random.normal(size=n), labels


@functools.cache
def both(case):
    """A fit and its oracle."""
    X, y, labels = simulated(spread=0.0 if case == "alike" else 1.0)
    Z = np.ones((48, 1))
    if case != "weighted":
        fit = pj.select(X, y, cluster=labels, **UNIFORM)
        return fit, clustered.Posterior(Z, X, y, labels, all_models(4)), X
    weights = np.random.default_rng(1).uniform(1, 5, 48)
    options = {"prior": pj.GPrior(), "always": "X1", "weights": weights}
    fit = pj.select(X, y, cluster=labels, **options, **UNIFORM)
    settings = all_models(3), clustered.unit_ridge, weights
    return fit, clustered.Posterior(np.c_[Z, X[:, 0]], X[:, 1:], y, labels, *settings), X


CASES = pytest.mark.parametrize("case", ["plain", "alike", "weighted"])


@CASES
def test_probabilities_and_moments_against_dense_matrices(case):
    fit, oracle, _ = both(case)
    free = fit.inclusion.index[-oracle.models.shape[1] :]
    np.testing.assert_allclose(fit.inclusion[free], oracle.inclusion(), atol=1e-6)
    found = [fit.log_bf(free[mask]) for mask in oracle.models]
    np.testing.assert_allclose(found, oracle.log_marginal - oracle.log_marginal[0], atol=1e-6)
    np.testing.assert_allclose(fit.coef()[["mean", "sd"]].T, oracle.coefficients(), atol=2e-6)


@CASES
@pytest.mark.parametrize("label", [2, 99], ids=["known", "new"])
def test_predictions_against_kriging(case, label):
    fit, oracle, X = both(case)
    row = X[:1] + 0.5
    law = oracle.predictive(np.append(1, row), label)
    mean = oracle.average(law.mean())
    assert fit.predict(row, cluster=[label]) == pytest.approx(mean, abs=2e-6)
    y = mean + 1.5
    density = np.log(oracle.average(law.pdf(y)))
    assert fit.log_predictive(row, y, cluster=[label]) == pytest.approx(density, abs=0.005)
    for kind, noise in ("observation", 1.0), ("mean", 0.0):
        law = oracle.predictive(np.append(1, row), label, noise)
        _, *ends = fit.predict_interval(row, 0.9, kind, cluster=[label]).iloc[0]
        levels = [oracle.average(law.cdf(end)) for end in ends]
        assert levels == pytest.approx([0.05, 0.95], abs=0.003)


def test_draws_and_the_summary():
    fit, oracle, _ = both("plain")
    draws = fit.sample(2000)
    expected = [*oracle.coefficients()[0], oracle.ratio_mean(lambda ratio: ratio / (1 + ratio))]
    found = draws.drop(columns="sigma2")
    within_errors(found.mean(), expected, found.std() / np.sqrt(2000))
    below = oracle.weight.sum((0, 2)).cumsum()
    median = 1 / (1 + np.exp(-np.interp(0.5, below, clustered.LOG_RATIOS + 0.1)))
    printed = float(repr(fit).split("intraclass correlation ")[1][:5])
    assert printed == pytest.approx(median, abs=0.002)


def test_the_outside_values():
    """By dense quadrature, in a program written apart from this package."""
    fit = pj.select("score ~ a + b + c + d + (1 | cluster)", RESPONSES)
    expected = {"a": 1.0, "b": 0.792083, "c": 0.082551, "d": 0.115055}
    assert fit.inclusion.to_dict() == pytest.approx(expected, abs=1e-6)


def test_the_reference_model_has_the_restricted_likelihood_of_lme4():
    """From lmer(score ~ a + b + (1 | cluster), devFunOnly = TRUE), in lme4 1.1-31."""
    ratios = np.array([0, 0.05, 0.5, 2, 30])
    deviance = np.array([460.203915258, 434.840607514, 381.150930750, 369.870004489, 395.860775431])
    frame = RESPONSES.drop(index=range(0, 100, 3))
    fit = pj.select("score ~ a + b + c + (1 | cluster)", frame, always=["a", "b"])
    sums = fit._posteriors.task.scorer.rule.sums
    places = np.log1p(ratios * sums.sizes.max())
    found = -2 * (sums.log_reference(places) - places + 2 * np.log1p(ratios))
    np.testing.assert_allclose(found - found[0], deviance - deviance[0], atol=1e-7)


@ignore_cautions
@pytest.mark.parametrize("prior", [pj.HyperG(), pj.Robust(), pj.JPEP(baseline="dependence")])
def test_sums_over_the_tree_equal_those_over_a_list(prior, monkeypatch):
    X, y, labels = simulated(p=7)
    X[:, 6] = X[:, 0] - X[:, 2]
    settings = {"cluster": labels, "prior": prior, "groups": {"g": ["X4", "X5"]}}
    listed = pj.select(X, y, **settings)
    expected = listed._posteriors("average")._law.sd(), listed.predict()
    monkeypatch.setattr(coefficients, "_FEW_MODELS", 0)
    summed = pj.select(X, y, **settings)
    assert summed._posteriors("average")._enumerated is not None
    np.testing.assert_allclose(summed._posteriors("average")._law.sd(), expected[0], atol=2e-6)
    np.testing.assert_allclose(summed.predict(), expected[1], atol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("search", [pj.Enumerate(), pj.MC3(iterations=60)], ids=["all", "chains"])
def test_a_grid_that_misses_the_models_is_widened(search, monkeypatch):
    fit, oracle, X = both("plain")
    monkeypatch.setattr(regression, "likely_interval", lambda *_: (4.0, 4.3))
    again = pj.select(X, oracle.y, cluster=oracle.labels, search=search, **UNIFORM)
    within_errors(again.inclusion, fit.inclusion, again.inclusion_error, 1e-6)
    np.testing.assert_allclose(again.top(3).log_bf, fit.top(3).log_bf, atol=1e-6)
    np.testing.assert_allclose(again.predict(using="map"), fit.predict(using="map"), atol=1e-5)
    pd.testing.assert_frame_equal(again.coef("map"), fit.coef("map"), atol=0.02)


@pytest.mark.slow
def test_moments_of_a_nearly_exact_fit_within_clusters():
    """Its variances change by 1e10 over the grid. In the limit they are those of least squares."""
    X, y, labels = simulated(n=200, p=3, clusters=40)
    X = X[:, [0, 2]]
    y = X[:, 0] + 1e-3 * np.sin(labels) + 1e-7 * (y - np.roll(y, 1))
    found = pj.select(X, y, cluster=labels, prior=pj.Robust()).coef(["X1"]).loc["X1"]
    frame = pd.DataFrame({"x": X[:, 0], "y": y})
    x, y = (frame - frame.groupby(labels).transform("mean")).to_numpy().T
    slope = x @ y / (x @ x)
    # The prior of τ adds two degrees of freedom to the clusters', and takes them from the rows'.
    sd = np.sqrt(((y - slope * x) ** 2).sum() / (200 - 40 - 1 - 4) / (x @ x))
    assert found["mean"] == pytest.approx(slope, abs=1e-3 * sd)
    assert found["sd"] == pytest.approx(sd, rel=0.01)


def test_many_clusters_against_a_fine_grid_of_closed_forms():
    """Pairs, whose sums and differences are independent. Each model has its own spike in τ."""
    random = np.random.default_rng(0)
    between, within = random.normal(size=(2, 3000, 3))
    between[:, 0] += 4 * between[:, 1]
    within[:, 0] += 3 * within[:, 2]
    between -= between.mean(0)
    rows = np.vstack([between + within, between - within]) / np.sqrt(2)
    labels = np.tile(np.arange(3000), 2)
    models = all_models(2)
    found = pj.log_bayes_factor(rows[:, 1:], rows[:, 0], models, pj.GPrior(), cluster=labels)

    x = np.arange(0.5, 60_000) / 10_000
    gram = within.T @ within + np.exp(-x)[:, None, None] * (between.T @ between)
    common = x - 2 * np.log1p(np.expm1(x) / 2) - 2999 / 2 * x
    expected = []
    for mask in models:
        kept = np.flatnonzero(np.append(True, mask))
        rss = 1 / np.linalg.inv(gram[:, kept[:, None], kept])[:, 0, 0]
        left = (6000 * rss + gram[:, 0, 0]) / 6001
        height = common - 5999 / 2 * np.log(left) - mask.sum() / 2 * np.log(6001)
        expected.append(np.logaddexp.reduce(height))
    # Where a spike is cut off at 0, the midpoint rule errs by (its slope × the step)²/24.
    np.testing.assert_allclose(found[:2], np.subtract(expected, expected[0])[:2], atol=2e-3)
    np.testing.assert_allclose(found[2:], np.subtract(expected, expected[0])[2:], atol=1e-6)


@pytest.mark.slow
def test_skipping_sampling_and_compiled_code(monkeypatch):
    X, y, labels = simulated(n=120, p=9, clusters=12)
    y += 2 * X[:, 2:6].sum(1)
    with without_speed_ups():
        exact = pj.select(X, y, cluster=labels, prior=pj.GPrior())
    monkeypatch.setattr("pepjax.search.enumeration.tree_plan._WIDTH", 2**4)
    skipping = pj.select(X, y, cluster=labels, prior=pj.GPrior())
    assert len(skipping.top(512)) < 100
    np.testing.assert_allclose(skipping.inclusion, exact.inclusion, atol=1e-6)
    assert skipping.any_of(["X7", "X8", "X9"]) == pytest.approx(exact.any_of(["X7", "X8", "X9"]))
    sampled = pj.select(X, y, cluster=labels, prior=pj.GPrior(), search=pj.MC3(iterations=100))
    within_errors(sampled.inclusion, exact.inclusion, sampled.inclusion_error, 1e-6)
    table = sampled.coef(errors=True)
    within_errors(table["mean"], exact.coef()["mean"], table["error"], 1e-6)
    with pj.compilation("always"):
        compiled = pj.select(X, y, cluster=labels, prior=pj.GPrior())
    np.testing.assert_allclose(compiled.inclusion, skipping.inclusion, atol=1e-9)


def test_every_way_to_name_the_clusters(tmp_path):
    frame = RESPONSES[["a", "b", "score"]].assign(site=RESPONSES.cluster.map("s{}".format))[:80]
    fit = pj.select("score ~ . + (1 | site)", frame)
    fit.save(tmp_path / "fit")
    shuffled = frame.sample(frac=1, random_state=0)
    for other in (
        pj.load(tmp_path / "fit"),
        pj.select("score ~ (1 | factor(site)) + a + b", shuffled),
        pj.select(frame.drop(columns="score"), frame.score, cluster="site"),
    ):
        pd.testing.assert_series_equal(other.inclusion, fit.inclusion)
        np.testing.assert_allclose(other.predict(frame), fit.predict(), atol=1e-6)
    fixed = fit.coef()["mean"] @ np.c_[np.ones(80), frame[["a", "b"]]].T
    np.testing.assert_allclose(fit.predict(frame.assign(site="elsewhere")), fixed)
    with pytest.warns(pj.PepjaxWarning, match="new cluster"):
        np.testing.assert_allclose(fit.predict(frame[["a", "b"]]), fixed)
    with pytest.warns(pj.PepjaxWarning, match="missing values"):
        assert np.isnan(fit.predict(frame[:2].assign(site=["s0", None]))).tolist() == [False, True]


@pytest.mark.slow
def test_the_other_entry_points():
    fit, oracle, X = both("plain")
    table = pj.compare(X, oracle.y, cluster=oracle.labels, **UNIFORM)["inclusion"]
    assert list(table) == ["J-PEP", "g-prior", "hyper-g", "robust"]
    np.testing.assert_allclose(table["J-PEP"], fit.inclusion)
    assert fit.coef(conditional=True).notna().all(axis=None)
    assert fit.coef("best").notna().all(axis=None)
    for draw in pictures_for(fit).values():
        draw(fit)
    for refuses in pj.sensitivity, pj.empirical_bayes:
        with pytest.raises(pj.InputError, match="random intercept"):
            refuses("score ~ a + (1 | cluster)", RESPONSES)
    with pytest.raises(pj.InputError, match="no cluster"):
        pj.select(X, oracle.y).predict(X, cluster=oracle.labels)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("score ~ a + (a | cluster)", {}, "random slopes"),
        ("score ~ a + (1 + a | cluster)", {}, "random slopes"),
        ("score ~ a + (1 | cluster) + (1 | event)", {}, "only one random intercept"),
        ("score ~ a + (1 | cluster / event)", {}, "only one random intercept"),
        ("score ~ a + (1 | cluster:event)", {}, "one column"),
        ("score ~ a * (1 | cluster)", {}, "on its own"),
        ("score ~ a + 1 | cluster", {}, "in brackets"),
        ("score ~ (1 | cluster)", {}, "no terms"),
        ("score ~ a + (1 | site)", {}, "no column 'site'"),
        ("score ~ a + (1 | cluster)", {"cluster": "event"}, "already gives"),
        ("binary ~ a + (1 | cluster)", {"family": "binomial"}, "Gaussian response"),
        ("count ~ a", {"family": "poisson", "cluster": "cluster"}, "Gaussian response"),
        ("score ~ a", {"cluster": np.zeros(160)}, "one cluster"),
        ("score ~ a", {"cluster": np.arange(160)}, "too few rows share"),
        ("score ~ a", {"cluster": np.arange(9)}, "must match"),
        ("score ~ a", {"cluster": [None, *[1, 2, 3] * 53]}, "1 in the cluster"),
        ("cluster ~ a", {"cluster": RESPONSES.cluster}, "y is constant"),
        ("score ~ a + C(cluster) + (1 | cluster)", {"always": "C(cluster)"}, "already give each"),
        ("score ~ a + (1 | cluster)", {"prior": pj.ZPEP()}, "g-priors"),
        ("score ~ a + (1 | cluster)", {"prior": pj.BIC()}, "g-priors"),
        ("score ~ a + (1 | cluster)", {"prior": pj.JPEP(n_star=20)}, "X. = X"),
        ("score ~ a + (1 | cluster)", {"integration": pj.MonteCarlo()}, "independent rows"),
        ("I(2 * a) ~ a + b + (1 | cluster)", {}, "exact linear function"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(pj.InputError, match=message):
        pj.select(formula, RESPONSES, **options)


@pytest.mark.parametrize(
    "flags", [["--response", "score", "--cluster", "site"], ["--formula", "score ~ . + (1|site)"]]
)
def test_the_command(flags, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame = RESPONSES[["a", "b", "score"]].assign(site=RESPONSES.cluster.map("{:03}".format))[:80]
    frame.to_csv("data.csv", index=False)
    main(["select", "data.csv", *flags, "--json", "--no-coefficients", "--save", "fit"])
    fit = pj.select("score ~ . + (1 | site)", frame)
    assert json.loads(capsys.readouterr().out)["inclusion"] == pytest.approx(dict(fit.inclusion))
    frame.rename(columns={"site": "place"}).to_csv("new.csv", index=False)
    for arguments in ["data.csv"], ["new.csv", "--cluster", "place"]:
        main(["predict", "fit", *arguments, "--kind", "none"])
        np.testing.assert_allclose(
            pd.read_csv(io.StringIO(capsys.readouterr().out))["mean"], fit.predict()
        )
