import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import cross_val_score

import pepjax as pj
from tests.examples import ROOT, ignore_cautions
from tests.oracles import glm as plain

X, Y = plain.simulated("binomial", n=60, p=3)
PRIORS = [pj.LPEP(), pj.GPrior(), pj.Robust(), pj.BIC()]


def assert_same(first, second):
    np.testing.assert_allclose(first.inclusion, second.inclusion, rtol=0, atol=1e-7)


@pytest.mark.slow
@ignore_cautions
@pytest.mark.parametrize(("seed", "prior"), list(enumerate(PRIORS * 2)))
def test_what_changes_no_probability(seed, prior):
    random = np.random.default_rng(seed)
    cells, trials = random.standard_normal((12, 3)), random.integers(1, 30, 12)
    successes = random.binomial(trials, plain.MEAN["binomial"](cells[:, 0] / 2 - seed / 5))
    rows = cells.repeat(trials, 0)
    y = np.concatenate([np.arange(n) < k for k, n in zip(successes, trials, strict=True)])
    options = {"family": "binomial", "prior": prior}
    fit = pj.select(rows, y, **options)
    assert_same(fit, pj.select(cells, successes, trials=trials, **options))
    assert_same(fit, pj.select(rows, ~y, offset=3.0, **options))
    scale = random.choice([-1, 1], 3) * 10.0 ** random.uniform(-200, 200, 3)
    assert_same(fit, pj.select((rows + 100) * scale, y, **options))

    options["family"], offset = "poisson", np.log(trials)
    fit, hours = (pj.select(cells, successes, offset=offset + c, **options) for c in (0, 9))
    assert_same(fit, hours)
    np.testing.assert_allclose(fit.predict(), hours.predict(), rtol=1e-6)


@pytest.mark.slow
def test_labels_and_the_event():
    words = np.where(Y, "yes", "no")
    options = {"family": "binomial", "prior": pj.BIC()}
    expected = pj.select(X, Y, **options).predict()
    frame = pd.DataFrame(X).add_prefix("x").assign(y=words)
    for y, event in (words, "yes"), (Y > 0, "True"), (Y + 1, "2"):
        fit = pj.select(X, y, **options)
        assert f"the event is {event!r}" in repr(fit)
        np.testing.assert_allclose(fit.predict(), expected)
        np.testing.assert_allclose(np.exp(fit.log_predictive(X, y)), abs(1 - Y - expected))
    for formula, data in [
        ("y ~ .", frame.assign(y=pd.Categorical(words, ["yes", "no"]))),
        ("relevel(y, ref='yes') ~ .", frame),
        ("I(y == 'no') ~ .", frame),
    ]:
        np.testing.assert_allclose(pj.select(formula, data, **options).predict(), 1 - expected)
    with pytest.raises(pj.InputError, match="'maybe'"):
        fit.log_predictive(X[:1], ["maybe"])


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.array(list("abc") * 20), {}, "3 different values .*'c'"),
        (Y / 2, {}, "fractions"),
        (0 * Y, {}, "constant"),
        (np.full(60, "a"), {}, "constant"),
        (0 * Y + 2, {"trials": 2}, "constant"),
        (3 * Y, {"trials": 2}, "more successes than trials"),
        (Y, {"trials": 1 - Y}, "trials .* zero or negative"),
        (Y, {"trials": 1.5}, "trials .* fractional"),
        (Y, {"trials": "n"}, "no column 'n'"),
        (Y, {"offset": np.where(Y, np.nan, 0)}, "missing .* the offset"),
        (Y, {"weights": Y + 0.5}, "weights are frequencies.* fractional"),
        (Y, {"prior": pj.JPEP()}, "JPEP is built on a Gaussian"),
        (Y, {"prior": pj.Intrinsic()}, "Intrinsic is built on a Gaussian"),
        (Y, {"integration": pj.MonteCarlo()}, "Gaussian imaginary data"),
        (Y - 1, {"family": "poisson"}, "negative"),
        (Y + 0.5, {"family": "poisson"}, "fractional"),
        (0 * Y + 4, {"family": "poisson"}, "constant"),
        (Y, {"family": "poisson", "trials": 2}, "logarithm in offset"),
        (Y, {"family": "poisson", "offset": 365.0 * Y}, "give its logarithm"),
        (Y, {"family": "logistic"}, "family must be"),
        (Y, {"family": "gaussian", "offset": Y}, "Subtract it"),
        (Y, {"family": "gaussian", "prior": pj.LPEP()}, "LPEP is for"),
        (np.where(Y, "a", "b"), {"family": "gaussian"}, 'family="binomial"'),
    ],
)
def test_refusals(y, options, message):
    with pytest.raises(pj.InputError, match=message):
        pj.select(X, y, **{"family": "binomial"} | options)


def test_warnings():
    with pytest.warns(pj.PepjaxWarning, match='two values.*family="binomial"'):
        pj.select(X, Y)
    random = np.random.default_rng(0)
    for family, y, rows in [
        ("poisson", random.negative_binomial(2, 0.3, 60), {}),
        ("binomial", random.binomial(20, random.beta(2, 2, 60)), {"trials": 20}),
    ]:
        with pytest.warns(pj.PepjaxWarning, match="overdispersed.*too many terms"):
            pj.select(X, y, family=family, prior=pj.BIC(), **rows)
    for seed in range(20):
        counts = plain.simulated("poisson", seed=seed, intercept=seed / 4 - 2)
        assert not pj.select(*counts, family="poisson", prior=pj.BIC()).warnings


def test_a_saturated_table_and_a_column_that_is_y():
    table = pd.DataFrame({"dose": [0, 1], "y": [3, 9], "n": [12, 12]})
    rows = np.repeat([0, 1], 12), np.tile(np.arange(12), 2) < np.repeat([3, 9], 12)
    grouped = pj.select("y ~ .", table, family="binomial", trials="n")
    assert_same(grouped, pj.select(*rows, family="binomial"))
    even = pj.select("y ~ .", table.assign(y=6), family="binomial", trials="n")
    assert even.inclusion["dose"] < 0.3
    assert pj.select(np.column_stack([Y, X[:, 0]]), Y, family="binomial").inclusion["X1"] > 0.999


def test_compare_and_the_estimators():
    table = pj.compare(X, Y, family="binomial")["inclusion"]
    fit, words = pj.select(X, Y, family="binomial"), np.where(Y, "yes", "no")
    np.testing.assert_allclose(table["LPEP"], fit.inclusion)
    classifier = pj.PEPClassifier().fit(X, words)
    np.testing.assert_allclose(classifier.predict_proba(X)[:, 1], fit.predict())
    assert (classifier.predict(X) == np.where(fit.predict() > 0.5, "yes", "no")).all()
    assert cross_val_score(pj.PEPClassifier(pj.BIC()), X, words, cv=3).mean() > 0.5
    np.testing.assert_allclose(
        pj.PEPSelector(family="binomial").fit(X, Y).inclusion_, fit.inclusion
    )
    assert pj.PEPRegressor().fit(X, Y).coef_[0] > 0  # and no warning of two values


@pytest.mark.slow
@ignore_cautions
def test_a_classifier_of_wide_data_has_the_default_cap():
    wide, y = np.random.default_rng(0).standard_normal((8, 9)), np.arange(8) % 2
    classifier = pj.PEPClassifier(search=pj.Enumerate()).fit(wide, y)
    capped = pj.select(wide, y, family="binomial", max_size=(8 - 2) // 2, search=pj.Enumerate())
    np.testing.assert_allclose(classifier.inclusion_, capped.inclusion)


@pytest.mark.slow
def test_a_small_analysis_imports_no_jax():
    code = (
        "import sys, pepjax as pj;"
        "fit = pj.select('y ~ .', pj.datasets.birthwt(), family='binomial');"
        "print(fit, fit.coef(), fit.predict()); sys.exit('jax' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, env={}, check=True, capture_output=True)


@pytest.mark.filterwarnings("ignore:.* is only ever 0 or 1")
def test_offsets_and_two_columns_in_a_formula():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "t": np.exp(X[:, 2]), "s": Y})
    frame["f"] = random.integers(1, 4, 60)
    frame["n"] = frame.s + frame.f
    options = {"family": "binomial", "prior": pj.BIC()}
    expected = pj.select(X[:, :2], Y, trials=frame.n, offset=X[:, 2], **options)
    counts = expected.predict_interval()
    for formula, needless in [
        ("cbind(s, f) ~ a + b + offset(log(t))", ["n"]),
        ("cbind(s, f) ~ offset(log(t)) + . - t - n", ["n"]),
        ("cbind(s, n - s) ~ a + offset(log(t) - a) + b + offset(a)", ["s", "f"]),
    ]:
        fit = pj.select(formula, frame, **options)
        assert_same(fit, expected)
        np.testing.assert_allclose(fit.predict_interval(frame.drop(columns=needless)), counts)
    assert_same(
        pj.select("cbind(s, 5 - s) ~ a + b", frame, **options),
        pj.select("s ~ a + b", frame, trials=5, **options),
    )
    gappy = frame.assign(t=frame.t.mask(frame.index == 0))
    with pytest.warns(pj.PepjaxWarning, match="Dropped 1 of 60"):
        fit = pj.select("s ~ a + offset(scale(t))", gappy, missing="drop", **options)
    np.testing.assert_allclose(fit.predict(frame[1:4]), fit.predict()[:3])

    for formula, more, message in [
        ("cbind(s, f) ~ a", {"family": "poisson"}, 'needs family="binomial"'),
        ("cbind(s, f) ~ a", {"trials": "n"}, "already gives the trials"),
        ("cbind(s, f, n) ~ a", {}, "successes, failures"),
        ("cbind(s, -f) ~ a", {}, "zero or negative"),
        ("s ~ a + offset(t)", {"offset": 1}, "already gives the offset"),
        ("s ~ a * offset(t)", {}, "interaction"),
        ("s ~ log(offset(t))", {}, "term of its own"),
        ("s ~ offset(t)", {}, "no terms"),
        ("s ~ a + offset(poly(t, 2))", {}, "single column"),
        ("s ~ a + offset(log(f - 1))", {}, "exposure of 0"),
    ]:
        with pytest.raises(pj.InputError, match=message):
            pj.select(formula, frame, **options | more)


@pytest.mark.filterwarnings("ignore:.* is only ever 0 or 1", "ignore:A new binary response")
def test_the_trials_and_offset_of_new_rows():
    options = {"family": "binomial", "prior": pj.BIC()}
    fit = pj.select(X, Y, trials=9, offset=-1.0, **options)
    pd.testing.assert_frame_equal(fit.predict_interval(X), fit.predict_interval())
    with pytest.raises(pj.InputError, match="give its logarithm"):
        fit.predict(X, offset=1000)
    fit = pj.select(X, Y, trials=1 + np.arange(60) % 2, **options)
    with pytest.warns(pj.PepjaxWarning, match="taken as one trial"):
        np.testing.assert_allclose(fit.predict_interval(X)["mean"], fit.predict(X))


def test_a_label_has_one_meaning():
    options = {"family": "binomial", "prior": pj.BIC()}
    with pytest.raises(pj.InputError, match="holds '0', but the labels are '1', '2'"):
        pj.select(X, Y + 1, **options).log_predictive(X[:2], [1, 0])
    reversed_order = pj.select(X, pd.Categorical(Y, [1, 0]), **options)
    np.testing.assert_allclose(reversed_order.predict(), 1 - pj.select(X, Y, **options).predict())


@pytest.mark.parametrize("name", ["sensitivity", "empirical_bayes"])
def test_what_only_a_gaussian_response_can_do(name):
    with pytest.raises(pj.InputError, match="must be Gaussian here, not binomial: "):
        getattr(pj, name)(X, Y, family="binomial")
