"""Tables of frequencies and of counts."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pepjax as pj
from tests.examples import ignore_cautions
from tests.oracles import glm as plain

# The Titanic's passengers and crew (Dawson, 1995). Eight cells are empty.
TITANIC = pd.DataFrame(
    itertools.product(
        ["No", "Yes"], ["Child", "Adult"], ["M", "F"], ["first", "second", "third", "crew"]
    ),
    columns=["survived", "age", "sex", "deck"],
).assign(
    people=np.ravel(
        [
            [[0, 0, 35, 0], [0, 0, 17, 0], [118, 154, 387, 670], [4, 13, 89, 3]],
            [[5, 11, 13, 0], [1, 13, 14, 0], [57, 14, 75, 192], [140, 80, 76, 20]],
        ]
    )
)


def cube(counts):
    return pd.DataFrame(itertools.product("ab", repeat=3), columns=list("abc")).assign(n=counts)


def test_the_titanic_table_is_its_passengers():
    table = pj.select("survived ~ .", TITANIC, family="binomial", weights="people")
    people = TITANIC.loc[TITANIC.index.repeat(TITANIC.people)].drop(columns="people")
    one_each = pj.select("survived ~ .", people, family="binomial")
    assert table.inclusion["sex"] > 0.999
    np.testing.assert_allclose(table.inclusion, one_each.inclusion, atol=1e-3)
    np.testing.assert_allclose(table.coef(), one_each.coef(), atol=0.03)
    assert "δ = 2201" in repr(table)
    with pytest.warns(pj.PepjaxWarning) as caught:
        pj.select(
            "survived ~ .",
            TITANIC[TITANIC.people > 0].assign(survived=lambda t: t.survived == "Yes"),
            family="binomial",
            trials="people",
        )
    assert any("only ever 0 or 1" in str(each.message) for each in caught)


@ignore_cautions
@pytest.mark.parametrize("prior", [pj.LPEP(), pj.Robust(), pj.BIC()])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_frequencies_equal_the_rows_written_out(family, prior):
    random = np.random.default_rng(3)
    X, y = plain.simulated(family, n=40, p=3, slopes=(0.4,))
    rows = {"offset": random.normal(size=40) / 3}
    if family == "binomial":
        rows["trials"] = y + random.integers(1, 4, 40)
    y = y * random.integers(1, 6, 40) if family == "poisson" else y
    frequency = random.integers(0, 5, 40)
    each = np.repeat(np.arange(40), frequency)
    options = {"family": family, "prior": prior}
    table = pj.select(X, y, weights=frequency, **options, **rows)
    written = pj.select(X[each], y[each], **options, **{k: v[each] for k, v in rows.items()})
    np.testing.assert_allclose(table.inclusion, written.inclusion, atol=1e-6)
    columns = ["log_bf", "r2"]
    np.testing.assert_allclose(table.top()[columns], written.top()[columns], atol=1e-6)
    np.testing.assert_allclose(table.coef(), written.coef(), atol=1e-6)
    assert table.warnings == written.warnings


def test_a_log_linear_model_may_be_saturated():
    table = cube([130, 100, 100, 130, 100, 130, 130, 100])
    fit = pj.select("n ~ a*b*c", table, family="poisson", heredity=True, prior=pj.BIC())
    deviance = 2 * special.xlogy(table.n, table.n / 115).sum()
    assert deviance == pytest.approx(15.7, abs=0.05)
    assert fit.log_bf(fit.inclusion.index) == pytest.approx((deviance - 7 * np.log(8)) / 2)
    with pytest.warns(pj.PepjaxWarning, match="how finely"):
        default = pj.select(
            "n ~ a*b*c",
            cube([140, 100, 100, 140, 100, 140, 140, 100]),
            family="poisson",
            heredity=True,
        )
    assert default.inclusion["a:b:c"] > 0.5


@ignore_cautions
def test_a_one_way_table_has_a_row_for_each_level():
    table = pd.DataFrame({"day": list("abcd"), "n": [20, 45, 22, 18]})
    fit = pj.select("n ~ day", table, family="poisson", prior=pj.BIC())
    deviance = 2 * special.xlogy(table.n, table.n / table.n.mean()).sum()
    assert fit.log_bf("day") == pytest.approx((deviance - 3 * np.log(4)) / 2)
    assert pj.select("n ~ day", table[:2], family="poisson").inclusion["day"] > 0.8


@pytest.mark.parametrize(
    ("family", "formula"),
    [("binomial", "cbind(y, n - y) ~ x"), ("poisson", "y ~ x + offset(log(n))")],
)
def test_rows_that_say_nothing_are_dropped(family, formula):
    table = pd.DataFrame({"x": np.arange(7.0), "y": [1, 0, 3, 4, 0, 7, 8], "n": 10})
    table.loc[[1, 4], "n"] = 0
    options = {"family": family, "prior": pj.BIC()}
    with pytest.warns(pj.PepjaxWarning, match="Dropped 2 rows with no trials or no exposure"):
        fit = pj.select(formula, table, **options)
    assert fit.log_bf("x") == pj.select(formula, table[table.n > 0], **options).log_bf("x")
    with pytest.raises(pj.InputError, match=r"zero or negative|exposure of 0"):
        pj.select(formula, table.assign(y=table.y + 1), **options)


def test_the_trap_of_large_counts():
    random = np.random.default_rng(0)
    X = np.linalg.qr(np.insert(random.normal(size=(100, 2)), 0, 1, 1))[0][:, 1:] * 10
    weak = 3.5 / np.sqrt(100 * 1e4) * X[:, 0]
    alone = pj.select(X, np.round(1e4 * np.exp(weak)), family="poisson")
    assert alone.inclusion["X1"] > 0.9
    y = np.round(1e4 * np.exp(weak + 0.5 * X[:, 1]))
    with pytest.warns(pj.PepjaxWarning, match="harder on every other term.*'X1' fell below"):
        assert pj.select(X, y, family="poisson").inclusion["X1"] < 0.3
    assert pj.select(X, y, family="poisson", prior=pj.BIC()).inclusion["X1"] > 0.95


def test_the_trap_of_few_rows():
    table = cube([650, 600] * 4).assign(people=12_500)
    formula = "n ~ a + b + c + offset(log(people))"
    with pytest.warns(pj.PepjaxWarning, match=r"'c' would probably.*LPEP\(delta=5000\)"):
        assert pj.select(formula, table, family="poisson").inclusion["c"] > 0.5
    assert pj.select(formula, table, family="poisson", prior=pj.LPEP(5000)).inclusion["c"] < 0.5
