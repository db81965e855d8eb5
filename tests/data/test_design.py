"""Formulas, factors and missing values. These need no fit."""

import tracemalloc

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest

import pepjax as pj
from pepjax.data.design import read_design
from pepjax.request import read_problem
from tests.examples import mixed, new_columns, small, split

FRAME = mixed()


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ .",
        "y ~ . - z",
        "y ~ (x + g + h)**2",
        "y ~ x:g + h",
        "y ~ g:h",
        "y ~ g / x",
        "y ~ x:g:h + g",
        "y ~ g:h:C(x > 0) + h",
        "np.exp(y) ~ log(z) + I(x**2) + {x * z} + C(g)",
        "y ~ poly(x, 3) * h + scale(z)",
        "y ~ bs(z, df=5) + center(x)",
    ],
)
def test_designs_are_formulaics(formula):
    design, (y, X) = read_design(formula, FRAME), formulaic.model_matrix(formula, FRAME)
    np.testing.assert_allclose(design.X, X.to_numpy()[:, 1:], atol=1e-12)
    np.testing.assert_allclose(design.y, y.to_numpy()[:, 0])
    assert design.recipe.columns() == list(X.columns[1:])
    np.testing.assert_allclose(new_columns(design, FRAME[5:6]), design.X[5:6], atol=1e-12)


def test_a_dot_leaves_out_what_the_response_uses():
    assert read_design("log(z) ~ .", FRAME).names == ("x", "g", "h", "y")


def test_awkward_names():
    names = {"x": "a.b", "z": "a.b c", "g": "größe µ", "h": "a"}
    frame = FRAME.rename(columns=names)
    assert read_design("y ~ .", frame).names == tuple(names.values())
    design = read_design("y ~ I(a.b^2) + log(`a.b c`) + `größe µ`", frame)
    np.testing.assert_allclose(design.X[:, :2], np.column_stack([FRAME.x**2, np.log(FRAME.z)]))


def test_kinds_of_column_and_of_frame():
    X, y = split(FRAME.assign(k=np.arange(90) % 7, b=FRAME.x > 0))
    expected = read_design(X, y).X
    unused = X.assign(g=pd.Categorical(X.g, ["none", "a", "b", "c", "d"]))
    for frame in X.convert_dtypes(), X.astype(object), unused, pl.from_pandas(X):
        np.testing.assert_array_equal(read_design(frame, y).X, expected)
    np.testing.assert_array_equal(read_design("y ~ .", pl.from_pandas(X.assign(y=y))).X, expected)


def test_missing_values_are_dropped_on_request():
    frame = FRAME.convert_dtypes().assign(unused=np.nan)
    frame.loc[[1, 2], "x"], frame.loc[[2, 3], "g"] = pd.NA, pd.NA
    with pytest.raises(pj.InputError, match=r"3 of 90 rows.*2 in column 'x', 2 in column 'g'"):
        pj.select("y ~ x + g", frame)
    with pytest.warns(pj.PepjaxWarning, match="Dropped 3 of 90 rows"):
        fit = pj.select("y ~ x + g", frame, missing="drop", weights="z")
    expected = pj.select("y ~ x + g", FRAME.drop([1, 2, 3]), weights="z")
    pd.testing.assert_series_equal(fit.inclusion, expected.inclusion)
    with pytest.raises(pj.InputError, match=r"90 in column 'unused'.*No rows are left"):
        pj.select("y ~ .", frame, missing="drop")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x - w", "no column 'w'"),
        ("y ~ log(w)", "no column 'w'"),
        ("y ~ log(x)", r"'log\(x\)' is undefined"),
        ("y ~ log(g)", "'g' must be real"),
        ("g ~ x", "response 'g' must be real"),
        ("y ~ x + name", "'name' has a different value in every row"),
        ("y ~ stray", "'stray' holds numbers, but row 4 holds 'n/k'"),
        ("y ~ day", "'day' must be real"),
        ("y ~ x - 1", "intercept"),
        ("y ~ 1", "no terms"),
        ("y ~ x + y", "also among the terms"),
        ("y ~ x^2", r"I\(x\^2\)"),
        ("x + z", "one response"),
        ("y + z ~ x", "one response"),
        ("y ~ x | z", "Cannot read"),
        ("y ~ (x + ", "Cannot read"),
        ("", "one response"),
        ("y ~ (. + " + " + ".join(f"I(x^{j})" for j in range(30)) + ")^9", "limit"),
        ("y ~ poly(x, 1000000000)", "at most 100 columns"),
        ("y ~ I(9**9**9**9 * x)", "infinite"),
        ("y ~ __import__('os').getcwd()", "functions that a formula may use|Cannot read"),
        ("y ~ I(x.__class__)", "no column"),
        ("y ~ I([x for x in z])", "Cannot read"),
    ],
)
def test_bad_formulas(formula, message):
    frame = FRAME.assign(name=[f"n{j}" for j in range(90)], day=pd.date_range("2020", periods=90))
    frame["stray"] = FRAME.x.astype(str).mask(FRAME.index == 4, "n/k")
    with pytest.raises(pj.InputError, match=message):
        read_design(formula, frame)


def test_a_level_that_the_fit_never_saw():
    with pytest.raises(pj.InputError, match="'g' holds the level 'd'"):
        new_columns(read_design("y ~ .", FRAME), FRAME.assign(g="d"))


def test_a_tall_design_needs_one_copy_and_gives_the_right_fit():
    X, y = small(n=200_000, p=50)
    tracemalloc.start()
    statistics = read_problem(X, y).statistics
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * X.nbytes
    np.testing.assert_allclose(statistics.data.T @ statistics.data, np.corrcoef(X.T, y), atol=1e-12)


def test_a_few_codes_and_a_word_make_a_factor():
    random = np.random.default_rng(0)
    deaths = np.resize(["0", "1", "2+"], 30)
    frame = pd.DataFrame({"deaths": deaths, "y": random.normal(size=30)})
    with pytest.warns(pj.PepjaxWarning, match=r"'deaths' is a factor, since it holds '2\+'"):
        fit = pj.select("y ~ deaths", frame)
    declared = pj.select("y ~ deaths", frame.astype({"deaths": "category"}))
    pd.testing.assert_frame_equal(fit.coef(), declared.coef())
    with pytest.raises(pj.InputError, match="row 0 holds 'l'"):
        pj.select("y ~ deaths", frame.assign(deaths=["l", *deaths[1:]]))
