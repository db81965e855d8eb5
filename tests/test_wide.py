"""Far more columns than rows."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import pepjax as pj
from pepjax.execution.pytrees import leaves
from pepjax.families.gaussian import neighbours
from pepjax.numerics import wide
from pepjax.numerics.statistics import sufficient_statistics
from pepjax.posterior import using
from pepjax.search import space
from tests.examples import ignore_cautions, mixed, small, within_errors


def sparse(p, n=60):
    random = np.random.default_rng(0)
    X = random.normal(size=(n, p))
    return X, 2 * X[:, 0] - 2 * X[:, -1] + random.normal(size=n)


def test_the_default_cap_is_stated():
    options = {"model_prior": pj.BetaBinomial(1, 120), "search": pj.MC3(iterations=100)}
    fit = pj.select(*sparse(120), prior=pj.GPrior(), **options)
    assert "up to 29 terms (the default" in repr(fit)
    assert fit.model_size.index[-1] == 29
    assert fit.map_model == ("X1", "X120")


@pytest.mark.filterwarnings("ignore:The Bayes factors saturate")
def test_a_posterior_that_presses_against_the_default_cap_is_warned_of():
    options = {"prior": pj.GPrior(), "model_prior": pj.Uniform()}
    with pytest.warns(pj.PepjaxWarning, match="presses against the default cap.* of 4 optional"):
        pj.select(*sparse(14, n=10), **options)
    assert "presses" not in repr(pj.select(*sparse(14, n=10), max_size=4, **options))


@pytest.mark.slow
def test_rows_that_are_not_kept_give_the_same_posterior(monkeypatch):
    monkeypatch.setattr(neighbours, "MOST_GRAM_ROWS", 8)
    data, options = small(n=50, p=300), {"prior": pj.GPrior(), "max_size": 2}
    exact = pj.select(*data, search=pj.Enumerate(), **options)
    fit = pj.select(*data, search=pj.MC3(iterations=300), **options)
    within_errors(fit.inclusion, exact.inclusion, 1.2 * fit.inclusion_error, 1e-4)
    coef = fit.coef(errors=True)
    within_errors(coef["mean"], exact.coef()["mean"], coef.error, 2e-3)


@ignore_cautions
@pytest.mark.parametrize("search", [pj.MC3(iterations=100), pj.Screen(0.05, first=pj.Enumerate())])
def test_working_within_the_terms_held_changes_nothing(monkeypatch, search):
    X, y = small(n=30, p=40)
    frame = pd.DataFrame(X).add_prefix("x").assign(g=np.resize(list("abc"), 30))
    monkeypatch.setattr("pepjax.search.mc3.chains.MOST_TRACKED", 4)

    def results():
        fit = pj.select(frame, y, always="x7", max_size=3, search=search, model_prior=prior)
        tables = [fit.coef(each, signs=True) for each in ("average", "map", "best", [])]
        return *tables, fit.predict_interval(), fit.log_predictive(frame, y), fit.sample(20)

    prior = pj.BetaBinomial(1, 400)
    whole = results()
    monkeypatch.setattr(using, "_MOST_WHOLE", 0)
    for found, expected in zip(results(), whole, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("rows", [None, np.arange(8), np.arange(12).reshape(2, 6)])
def test_statistics_by_blocks_are_the_same(monkeypatch, rows):
    monkeypatch.setattr(wide, "_CELLS_AT_ONCE", 1)
    (X, y), random = sparse(300, n=12), np.random.default_rng(1)
    weights = random.uniform(0.5, 1.5, 12)
    arguments = X, y, rows, 2, weights / weights.mean(), random.permutation(300)
    both = (leaves(f(*arguments)) for f in (wide.statistics_by_blocks, sufficient_statistics))
    for found, expected in zip(*both, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_heredity_by_links_alone(monkeypatch):
    options = {"heredity": True, "search": pj.MC3(iterations=200)}
    expected = pj.select("y ~ x * g + z * h", mixed(), **options).inclusion
    monkeypatch.setattr(space, "_MOST_DENSE", 0)
    assert pj.select("y ~ x * g + z * h", mixed(), **options).inclusion.equals(expected)


@pytest.mark.slow
@ignore_cautions
def test_nothing_is_p_by_p(tmp_path):
    p = 12_000
    X, y = sparse(p, n=40)
    frame = pd.DataFrame(X).add_prefix("x").assign(y=3 * y)
    search = pj.MC3(chains=2, iterations=8, burn_in=0, keep=20)
    tracemalloc.start()
    fit = pj.select(
        "y ~ . + x0:x1", frame, prior=pj.BIC(), max_size=3, heredity=True, search=search
    )
    fit.save(tmp_path / "fit")
    fit = pj.load(tmp_path / "fit")
    assert len(repr(fit).splitlines()) < 70
    assert len(fit.coef(errors=True)) == p + 2
    assert fit.predict_interval(frame[:3]).shape == (3, 3)
    assert 0 <= fit.jointness("x0", "x5") <= fit.any_of(["x0", "x5"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < p * p  # the bytes of the smallest such array
