"""A constant term is left out, and all else is as if it had never been given."""

import numpy as np
import pandas as pd
import pytest

import pepjax as pj
from tests.examples import ignore_cautions


def frame(family="gaussian", n=60):
    random = np.random.default_rng(0)
    X = pd.DataFrame({"a": random.normal(size=n), "flat": 0.3, "b": random.normal(size=n)})
    X = X.assign(only="one level", g=pd.Categorical(random.choice(list("uvw"), n), list("tuvw")))
    responses = {
        "gaussian": X.a + random.normal(size=n),
        "binomial": X.a + random.logistic(size=n) > 0,
        "poisson": random.poisson(np.exp(X.a / 2)),
    }
    return X, np.asarray(responses[family], float)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_the_fit_is_that_without_the_constant_terms(family, tmp_path):
    X, y = frame(family)
    varying = X[["a", "b", "g"]]
    with pytest.warns(pj.PepjaxWarning, match="'flat', 'only' are constant, and so left out"):
        pj.select(X, y, family=family, always="flat").save(tmp_path / "fit")
    fit = pj.load(tmp_path / "fit")
    plain = pj.select(varying, y, family=family)
    pd.testing.assert_series_equal(fit.inclusion, plain.inclusion)
    pd.testing.assert_frame_equal(fit.coef(), plain.coef())
    for new in X, varying, X.assign(flat=np.nan, only="another"), X.to_numpy(), varying.to_numpy():
        np.testing.assert_allclose(fit.predict(new), plain.predict())
    assert fit.log_bf(["a", "flat"]) == plain.log_bf("a")


def test_a_term_that_is_constant_once_rows_are_dropped():
    X, y = frame()
    is_measured = X.g == "u"
    data = X.assign(y=y, b=X.b.where(is_measured), a=X.a.where(X.index != 3))
    with pytest.warns(pj.PepjaxWarning) as caught:
        fit = pj.select("y ~ a * g + b", data, missing="drop")
    dropped, left_out = (str(each.message) for each in caught)
    assert f"Without 'b', 59 rows would be left, and not {len(data.dropna())}." in dropped
    assert left_out == "'g', 'a:g' are constant in the rows that are left, and so left out."
    assert list(fit.inclusion.index) == ["a", "b"]
    assert np.isfinite(fit.predict(X)).all()


def test_rows_lost_to_many_columns_blame_none():
    random = np.random.default_rng(0)
    X = random.normal(size=(100, 10))
    X[np.arange(20), np.arange(20) // 2] = np.nan
    with pytest.warns(pj.PepjaxWarning, match="Dropped 20 of 100 .* spread out: 2 in column 'X1'"):
        pj.select(X, random.normal(size=100), missing="drop")


@ignore_cautions
def test_what_is_listed_by_term_may_still_list_the_constant_ones():
    X, y = frame()
    varying = X[["a", "b", "g"]]
    pairs = [
        (pj.Bernoulli([0.1, 0.2, 0.3, 0.4, 0.5]), pj.Bernoulli([0.1, 0.3, 0.5])),
        (pj.Bernoulli(dict.fromkeys(X, 0.2)), pj.Bernoulli(0.2)),
        (pj.SizePrior([6, 5, 4, 3, 2, 1]), pj.SizePrior([6, 5, 4, 3])),
    ]
    for given, plain in pairs:
        expected = pj.select(varying, y, model_prior=plain).inclusion
        np.testing.assert_allclose(pj.select(X, y, model_prior=given).inclusion, expected)
    found = pj.log_bayes_factor(X, y, [1, 1, 0, 0, 1])
    assert found == pj.log_bayes_factor(varying, y, [1, 0, 1])


@ignore_cautions
def test_a_column_that_is_constant_in_one_replicate():
    random = np.random.default_rng(0)
    X = random.normal(size=(3, 40, 4))
    y = X[..., 2] + random.normal(size=(3, 40))
    X[1, :, 1] = 2.0
    fits = pj.select_many(X, y)
    alone = pj.select(np.delete(X[1], 1, 1), y[1])
    assert "'X2' is constant" in fits.warnings[1][0]
    np.testing.assert_allclose(fits.inclusion.loc[1], np.insert(alone.inclusion.to_numpy(), 1, 0))
    np.testing.assert_allclose(fits.predict(X[1])[1], alone.predict())
    model = pj.PEPRegressor().fit(X[1], y[1])
    np.testing.assert_allclose(model.coef_, fits.coef().loc[1].to_numpy()[1:])
