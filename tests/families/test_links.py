"""The probit and complementary log-log links."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pepjax as pj
from pepjax.execution.backend import tracing
from pepjax.execution.runtime import computing
from pepjax.families.catalogue import find_family
from tests.examples import REFERENCE, all_models, ignore_cautions, reference, within_errors
from tests.oracles import extended, glm

LINKS = ["probit", "cloglog"]
DATA = pd.read_csv(REFERENCE / "responses.csv")
FORMULA = "binary ~ a + b + c + d"


@pytest.mark.parametrize(
    ("name", "prior", "gap"), [("BIC", pj.BIC(), 1e-5), ("default", None, 0.01)]
)
def test_outside_values(name, prior, gap):
    fit = pj.select(FORMULA, DATA, family="binomial", link="probit", prior=prior)
    assert fit.inclusion.to_dict() == pytest.approx(reference("families")["probit"][name], abs=gap)
    assert "probit link" in repr(fit)


@ignore_cautions
@pytest.mark.parametrize("link", LINKS)
def test_bic_with_trials_an_offset_and_a_far_row_on_the_wrong_side(link):
    random = np.random.default_rng(0)
    X = random.standard_normal((60, 3))
    trials = random.integers(1, 30, 60)
    y = random.binomial(trials, special.ndtr(1.5 * X[:, 0]))
    X[0, 0], y[0], trials[0] = -9, 1, 1
    rows = {"trials": trials, "offset": np.cos(np.arange(60)) / 3}
    found = pj.log_bayes_factor(X, y, all_models(3), pj.BIC(), family="binomial", link=link, **rows)
    expected = extended.bic(extended.Binary(link, X, y, **rows), all_models(3))
    np.testing.assert_allclose(found, expected - expected[0], atol=1e-6)


@pytest.mark.parametrize("link", LINKS)
def test_the_derivatives_keep_their_digits_in_the_tails(link, x64):
    """Against central differences."""
    family = find_family("binomial", link)
    eta = np.array([-3e4 if link == "probit" else -600, -40, -6, -0.3, 0, 2, 6, 40])
    step = 1e-4 * np.maximum(-eta, 1)
    around = eta + step * np.array([[-1], [0], [1]])
    logs = extended.Binary(link, np.eye(2), [0, 1]).logs(around)
    for rate, (below, log, above) in zip((1.0, 0.0), logs, strict=False):
        expected = log, (above - below) / (2 * step), (2 * log - above - below) / step**2
        for language in computing, tracing:
            with language():
                _, slope, curvature = family.expansion(rate, eta)
                found = family.log_likelihood(rate, eta), rate - slope, curvature
            np.testing.assert_allclose(found, expected, 1e-4, 1e-7)


def hard(kind):
    X = np.random.default_rng(0).standard_normal((20, 2))
    is_marked = np.arange(20) < 4
    if kind == "complete separation":
        return X, X[:, 0] > 0.3
    if kind in ("always an event", "never an event"):
        y = is_marked | (X[:, 0] > 0)
        return np.column_stack([is_marked, X[:, 1]]), y ^ (kind == "never an event")
    return glm.far_valued(kind, "binomial", 1, n=60)


@pytest.mark.slow
@ignore_cautions
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(
    "kind", ["complete separation", "always an event", "never an event", "code", "log-normal"]
)
def test_separation_and_far_values_against_a_grid(link, kind):
    X, y = hard(kind)
    found = pj.estimate_log_bayes_factor(X, y, [1, 0], family="binomial", link=link)
    assert found.standard_error[0] < 0.007
    expected = extended.on_a_grid(extended.Binary(link, X, y))
    within_errors(found.value, expected, found.standard_error, 0.003)  # the grid's own error


@pytest.mark.slow
def test_the_sampler_agrees_with_enumeration():
    options = {"family": "binomial", "link": "cloglog"}
    exact = pj.select(FORMULA, DATA, **options)
    sampled = pj.select(FORMULA, DATA, search=pj.MC3(iterations=200), **options)
    error = np.hypot(exact.inclusion_error, sampled.inclusion_error)
    within_errors(sampled.inclusion, exact.inclusion, error, 1e-4)


def test_the_link_is_saved_and_reaches_every_function(tmp_path):
    options = {"family": "binomial", "link": "cloglog", "prior": pj.BIC()}
    fit = pj.select(FORMULA, DATA, **options)
    fit.save(tmp_path / "fit")
    np.testing.assert_array_equal(
        pj.load(tmp_path / "fit").predict(DATA[:3]), fit.predict(DATA[:3])
    )
    many = pj.select_many(DATA[list("abcd")], [DATA.binary], **options)
    np.testing.assert_allclose(many.inclusion.iloc[0], fit.inclusion, atol=1e-6)
    table = pj.compare(FORMULA, DATA, [options.pop("prior")], **options)
    np.testing.assert_allclose(table["inclusion", "BIC"], fit.inclusion)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"link": "probit"}, "only the identity link"),
        ({"family": "poisson", "link": "cloglog"}, "only the log link"),
        ({"family": "binomial", "link": "cauchit"}, "link must be"),
    ],
)
def test_a_link_that_the_family_lacks(options, message):
    with pytest.raises(pj.InputError, match=message):
        pj.select(FORMULA, DATA, **options)
