"""Bad requests, and every combination of good ones."""

import numpy as np
import pandas as pd
import pytest

import pepjax as pj
from tests.examples import NAMES, mixed, small

X, Y = small()
FRAME = pd.DataFrame(X, columns=NAMES)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ((FRAME.assign(X2=[np.nan, np.nan, *Y[2:]]), Y), {}, r"2 of 40 rows .* 2 in column 'X2'"),
        ((FRAME.assign(X3=[*Y[1:], np.inf]), Y), {}, "'X3' is infinite"),
        ((X, [*Y[1:], np.nan]), {}, "missing.*response"),
        ((X, Y[1:]), {}, "40 rows but y has 39"),
        ((X, X), {}, "one number a row"),
        ((X[None], Y), {}, "shape"),
        ((X[:, :0], Y), {}, "no columns"),
        ((X + 1j, Y), {}, "'X1' must be real"),
        ((X, np.full(40, 0.1)), {}, "response 'y' is constant"),
        ((0 * FRAME, Y), {}, "Every term is constant"),
        ((FRAME.assign(X5=FRAME.X1 - FRAME.X2, X6=Y), Y), {}, "exact linear function of 'X6'"),
        ((FRAME.assign(X6=Y), Y), {}, "exact linear function of 'X6'"),
        ((FRAME.rename(columns={"X2": "X1"}), Y), {}, "more than one column named 'X1'"),
        ((FRAME, pd.Series(Y)[::-1]), {}, "index of y"),
        ((X[:7], Y[:7]), {"max_size": 6}, "Too few rows.*max_size to at most 5"),
        ((X[:2], Y[:2]), {}, "Too few rows"),
        ((X, Y), {"prior": pj.JPEP(n_star=7)}, r"n_star ≥ 8"),
        ((X, Y), {"prior": pj.JPEP(n_star=41)}, "n_star ≤ 40"),
        (
            (FRAME.assign(X2=np.arange(40) > 30), Y),
            {"prior": pj.ZPEP(rows=range(10))},
            r"X\* is singular.*'X2'",
        ),
        (
            (FRAME.assign(X2=np.arange(40) > 30), Y),
            {"prior": pj.JPEP(rows=range(10)), "max_size": 6},
            r"X\* is singular.*'X2'",
        ),
        ((X, Y), {"prior": pj.JPEP}, "prior must be an object"),
        ((X, Y), {"search": "mc3"}, "search must be an object"),
        ((X, Y), {"always": "X9"}, "no term 'X9'"),
        ((X, Y), {"always": ["X1", "X2"], "max_size": 1}, "counts the 2 terms in always"),
        ((X, Y), {"model_prior": pj.Bernoulli([0.5, 0.5])}, "2 probabilities for 6 terms"),
        ((X, Y), {"model_prior": pj.Bernoulli(1.0), "max_size": 2}, "probability 0 to every model"),
        ((X, Y), {"weights": np.arange(40)}, "weights must be positive"),
        ((X, Y), {"missing": "ignore"}, "missing must be"),
        ((X, Y), {"seed": -1}, "seed must be"),
        (("y ~ x + g", mixed()), {"prior": pj.PMOM()}, "not defined for 'g'"),
        (("y ~ x * g", mixed()), {"always": "x:g", "heredity": True}, "Add 'x', 'g'"),
    ],
)
def test_bad_input_names_its_cause(data, options, message):
    with pytest.raises(pj.InputError, match=message):
        pj.select(*data, **options)


@pytest.mark.parametrize(
    "make",
    [
        lambda: pj.JPEP(delta=0),
        lambda: pj.JPEP(rows=[1, 1, 2]),
        lambda: pj.ZPEP(a=np.nan),
        lambda: pj.HyperG(alpha=2),
        lambda: pj.PMOM(r=3),
        lambda: pj.MC3(chains=0),
        lambda: pj.MonteCarlo(scheme=5),
        lambda: pj.Bernoulli(1.5),
        lambda: pj.SizePrior([0, 0]),
        lambda: pj.log_bayes_factor(X, Y, [[0, 2]]),
        lambda: pj.log_marginal_likelihood(X, Y, np.ones(6), pj.JPEP()),
    ],
)
def test_bad_settings_are_refused_at_once(make):
    with pytest.raises(pj.InputError):
        make()


def test_compare():
    table = pj.compare(X, Y, [pj.JPEP(), pj.GPrior(g=2), pj.GPrior(g=40)], model_prior=pj.Uniform())
    fit = pj.select(X, Y, prior=pj.GPrior(g=2), model_prior=pj.Uniform())
    assert list(table["map"]) == ["J-PEP", "g-prior (g = 2)", "g-prior (g = 40)"]
    assert table["inclusion"]["g-prior (g = 2)"].tolist() == fit.inclusion.tolist()
    assert tuple(table.index[table["map"]["g-prior (g = 2)"]]) == fit.map_model


def test_every_public_name_loads():
    assert all(getattr(pj, name).__doc__ for name in pj.__all__)
