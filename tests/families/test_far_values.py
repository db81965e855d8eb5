"""Posteriors under LPEP that have several modes."""

import numpy as np
import pytest

import pepjax as pj
from tests.examples import ignore_cautions, within_errors
from tests.oracles import glm as plain

FAMILIES = ["binomial", "poisson"]
KINDS = ["code", "log-normal", "squared Cauchy"]


def coded(far):
    random = np.random.default_rng(7)
    X = random.normal(size=(300, 2))
    y = random.binomial(1, 1 / (1 + np.exp(-1.2 * X[:, 0])))
    X[np.flatnonzero(y)[0], 0] = far
    return X, y


@pytest.mark.parametrize("search", [pj.Enumerate(), pj.MC3(iterations=50)])
def test_a_code_of_99999_hides_no_effect(search):
    fit = pj.select(*coded(99999), family="binomial", search=search)
    assert fit.inclusion["X1"] > 0.9999
    assert fit.top(1).log_bf[0] == pytest.approx(17.72, abs=0.02)
    assert fit.coef().loc["X1", "mean"] == pytest.approx(1.21, abs=0.02)


@pytest.mark.slow
@ignore_cautions
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("family", FAMILIES)
def test_bayes_factors_against_a_grid(family, kind):
    for seed in range(8):
        X, y = plain.far_valued(kind, family, seed, n=120)
        found = pj.estimate_log_bayes_factor(X, y, [1, 0], family=family)
        assert found.standard_error[0] < 0.007
        # The grid is good to about 0.005.
        within_errors(
            found.value, plain.on_a_grid(family, X[:, 0], y)[0], found.standard_error, 0.005
        )


@pytest.mark.slow
def test_two_modes_that_both_matter():
    X, y = coded(1e9)
    log_bf, slopes, mass = plain.on_a_grid("binomial", X[:, 0], y)
    outer = mass[slopes > 0.1].sum()
    assert 0.2 < outer < 0.8
    fit = pj.select(X[:, :1], y, family="binomial")
    assert fit.top(1 + (log_bf < 0)).log_bf.iloc[-1] == pytest.approx(log_bf, abs=0.02)
    is_outer = fit.sample(4000, using=["X1"])["X1"] > 0.1
    within_errors(is_outer.mean(), outer, np.sqrt(2 * outer * (1 - outer) / 4000))
    assert fit.coef(["X1"]).loc["X1", "mean"] == pytest.approx(mass @ slopes, abs=0.02)


@ignore_cautions
def test_a_far_value_in_a_contrast_of_two_columns():
    """Neither column has one. The prior sees only their span."""
    X, y = coded(99999)
    mixed = np.column_stack([1e6 * X[:, 1], 1e6 * X[:, 1] + X[:, 0]])
    both = [pj.log_bayes_factor(each, y, [1, 1], family="binomial")[0] for each in (X, mixed)]
    assert both[0] > 5
    assert both[1] == pytest.approx(both[0], abs=0.03)


@pytest.mark.slow
@ignore_cautions
def test_compiled_searches_find_the_modes_too(compiled):
    fit = pj.select(*coded(99999), family="binomial")
    assert fit.top(1).log_bf[0] == pytest.approx(17.72, abs=0.02)


def test_a_value_too_far_for_float64_is_named():
    with pytest.warns(pj.PepjaxWarning, match="'X1' has values a billion times"):
        pj.select(*coded(1e13), family="binomial")
