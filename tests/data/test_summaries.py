"""Summary statistics give what their rows would."""

import json

import numpy as np
import pandas as pd
import pytest

import pepjax as pj
from pepjax.cli.main import main
from tests.examples import all_models, crime, ignore_cautions, small, within_errors


def summarised(X, y, has_units=False):
    both = np.column_stack([X, y])
    joint = np.corrcoef(both.T)
    units = {"means": both.mean(0), "sds": both.std(0, ddof=1)} if has_units else {}
    return pj.Summaries(joint[:-1, :-1], joint[-1, :-1], n=len(y), **units)


@ignore_cautions
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"prior": pj.ZPEP(), "always": "X2"},
        {"prior": pj.GPrior(), "groups": {"ends": ["X6", "X1"]}, "always": ["X2", "X4"]},
        {"prior": pj.PMOM(), "max_size": 2},
    ],
    ids=str,
)
def test_the_answers_of_the_rows(options, tmp_path):
    X, y = small()
    rows = pj.select(X, y, **options)
    pj.select(summarised(X, y, has_units=True), **options).save(tmp_path / "fit")
    fit = pj.load(tmp_path / "fit")
    pd.testing.assert_series_equal(fit.inclusion, rows.inclusion, atol=1e-8, rtol=0)
    pd.testing.assert_frame_equal(fit.top(), rows.top(), atol=1e-8)
    pd.testing.assert_frame_equal(fit.credible_sets(0.5), rows.credible_sets(0.5))
    if "prior" not in options or isinstance(options["prior"], pj.GPrior):  # these take no draws
        pd.testing.assert_frame_equal(fit.coef(), rows.coef(), atol=1e-6)
        pd.testing.assert_frame_equal(fit.predict_interval(X[:3]), rows.predict_interval(X[:3]))
        np.testing.assert_allclose(fit.log_predictive(X, y), rows.log_predictive(X, y), atol=1e-6)


def test_coefficients_are_standardised_without_units():
    X, y = small()
    both = np.column_stack([X, y])
    both = (both - both.mean(0)) / both.std(0, ddof=1)
    fit = pj.select(summarised(X, y))
    pd.testing.assert_frame_equal(fit.coef(), pj.select(both[:, :-1], both[:, -1]).coef())
    assert "standardised" in repr(fit)


def test_labels_are_matched_against_the_g_priors_formula():
    X, y = crime()
    given = pj.Summaries(X.corr().iloc[::-1], X.corrwith(y).sort_values(), n=47)
    rest = 1 - np.corrcoef(X.Po1, y)[0, 1] ** 2
    expected = (45 * np.log(48) - 46 * np.log1p(47 * rest)) / 2
    assert pj.select(given, prior=pj.GPrior()).log_bf("Po1") == pytest.approx(expected)
    assert given.names == tuple(X)


@ignore_cautions
@pytest.mark.parametrize(("n", "p", "max_size"), [(40, 8, None), (12, 16, 3)])
def test_copies_sums_and_more_columns_than_rows(n, p, max_size):
    X, y = small(n=n, p=p)
    X[:, 4] = -2 * X[:, 0]
    X[:, 5] = X[:, 1] + X[:, 2]
    exact = pj.select(X, y, max_size=max_size).inclusion
    given = summarised(X, y)
    np.testing.assert_allclose(pj.select(given, max_size=max_size).inclusion, exact, atol=1e-8)
    sampled = pj.select(given, max_size=max_size, search=pj.MC3(iterations=150))
    within_errors(sampled.inclusion, exact, sampled.inclusion_error, 1e-3)


@pytest.mark.slow
def test_a_far_row_among_many_models():
    X, y = small(p=16)
    far = y[:1] + 12
    found = pj.select(summarised(X, y, has_units=True)).log_predictive(X[:1], far)
    np.testing.assert_allclose(found, pj.select(X, y).log_predictive(X[:1], far), atol=0.01)


def test_the_other_entry_points():
    X, y = small()
    given = summarised(X, y)
    models = all_models(6)
    expected = pj.log_bayes_factor(X, y, models)
    np.testing.assert_allclose(pj.log_bayes_factor(given, None, models), expected, atol=1e-8)
    priors = [pj.JPEP(), pj.BIC()]
    pd.testing.assert_frame_equal(pj.compare(given, priors=priors), pj.compare(X, y, priors))


def test_rounded_correlations_are_mended_with_a_warning():
    X, y = small(n=12, p=16)
    joint = np.corrcoef(X.T, y).round(6)
    with pytest.warns(pj.PepjaxWarning, match="rounded"):
        fit = pj.select(pj.Summaries(joint[:-1, :-1], joint[-1, :-1], 12), max_size=2)
    np.testing.assert_allclose(fit.inclusion, pj.select(X, y, max_size=2).inclusion, atol=1e-4)


def test_a_mismatch_makes_a_false_pair():
    matrix = [[1, 0.999], [0.999, 1]]
    assert not pj.select(pj.Summaries(matrix, [0.1, 0.0999], 10_000)).warnings
    with pytest.warns(pj.PepjaxWarning, match="opposite effects, such as 'X1', 'X2'"):
        pj.select(pj.Summaries(matrix, [0.1, 0.097], 10_000))


def test_a_close_fit_is_warned_of():
    with pytest.warns(pj.PepjaxWarning, match="half the digits"):
        pj.select(pj.Summaries(np.eye(2), [0.6, 0.8 - 1e-11], 1000), prior=pj.Robust())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], [0, 0, 0], 50), "among 'X.* conflict"),
        ((np.eye(2), [0.8, 0.8], 50), "not positive semi-definite.*with y conflict"),
        ((np.ones((2, 2)), [0.02, 0.021], 10**6), "with y conflict"),
        ((np.eye(6), np.zeros(6), 5), "rank 7"),
        ((2 * np.eye(2), [0, 0], 50), "covariances"),
        (([[1, 0.5], [0, 1]], [0, 0], 50), "symmetric"),
        (([[1, np.nan], [np.nan, 1]], [0, 0], 50), "'X1' with 'X2' is nan"),
        ((np.ones((2, 3)), [0, 0], 50), "square"),
        (([["a"]], [0], 50), "only numbers"),
        ((np.eye(2), [3.5, 0], 50), "z-score"),
        ((np.eye(2), [0, np.nan], 50), "missing or infinite for 'X2'"),
        ((np.eye(2), [0], 50), "2 numbers"),
        ((np.eye(2), [0, 0], 2), "at least 3"),
        ((np.eye(2), [0, 0], 50, ["a", "a"]), "named 'a'"),
        ((np.eye(2), [0, 0], 50, ["a"]), "1 names"),
        ((pd.DataFrame(np.eye(2), columns=["a", "b"]), {"a": 0, "c": 0}, 50), "not 'b'"),
        ((np.eye(2), [0, 0], 50, None, [0, 0, 0]), "needs sds"),
        ((np.eye(2), [0, 0], 50, None, None, [1, 1]), "last that of the response"),
        ((np.eye(2), [0, 0], 50, None, None, [1, 0, 1]), "positive"),
    ],
)
def test_bad_summaries(arguments, message):
    with pytest.raises(pj.InputError, match=message):
        pj.Summaries(*arguments)


@pytest.mark.parametrize(
    "use",
    [
        lambda given: pj.select(given, prior=pj.JPEP(n_star=20)),
        lambda given: pj.select(given, prior=pj.IBF()),
        lambda given: pj.select(given, family="poisson"),
        lambda given: pj.select(given, weights=np.ones(40)),
        lambda given: pj.select("y ~ X1", given),
        lambda given: pj.sensitivity(given),
        lambda given: pj.select_many(given, np.ones((2, 40))),
        lambda given: pj.PEPRegressor().fit(given, np.ones(40)),
        lambda given: pj.select(given).predict(),
        lambda given: pj.select(given).predict(np.zeros((1, 6))),
        lambda given: pj.plot.residuals(pj.select(given)),
    ],
)
def test_what_needs_rows(use):
    with pytest.raises(pj.InputError, match="rows"):
        use(summarised(*small()))


@pytest.mark.parametrize("layout", ["bare", "header", "both"])
def test_the_command(layout, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    X, y = crime()
    X = X[["Po1", "Ed", "Ineq", "Po2"]]
    r = X.corrwith(y)
    z = (r * np.sqrt(45 / (1 - r**2))).rename("Z").rename_axis("id")
    (z if layout == "bare" else z[::-1]).to_csv("z.csv")
    X.corr().to_csv("ld.txt", sep="\t", header=layout != "bare", index=layout == "both")
    command = "select ld.txt --z-scores z.csv --n 47 --drop Po2 --json"
    main(command.split())
    expected = pj.select(X.drop(columns="Po2"), y).inclusion.to_dict()
    assert json.loads(capsys.readouterr().out)["inclusion"] == pytest.approx(expected)
    r.rename("r").rename_axis("id").to_csv("r.csv")
    for wrong, message in ("--response y", "rows of data"), ("--z-scores r.csv", "called z"):
        with pytest.raises(SystemExit):
            main(f"{command} {wrong}".split())
        assert message in capsys.readouterr().err
