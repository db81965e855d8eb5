"""Formulas mean what they mean in R."""

import itertools

import numpy as np
import pandas as pd
import pytest

import pepjax as pj
from pepjax.data.design import read_design
from pepjax.data.formula import parse_formula
from pepjax.request import read_problem
from tests.examples import REFERENCE, mixed, new_columns, python, reference
from tests.oracles.spans import awkward_frame, fingerprint

FRAME = awkward_frame()
a, b, c, g, k, smoker = (FRAME[name].to_numpy() for name in ["a", "b", "c", "g", "k", "smoker"])


def cautions(formula, frame=FRAME, always=(), heredity=False):
    return " ".join(read_problem(formula, frame, always=always).design_cautions(heredity))


@pytest.mark.slow
def test_random_formulas_span_what_r_spans():
    for formula, terms, *expected in reference("formulas")["answers"]:
        design = read_design(formula, FRAME)
        assert len(design.names) == terms, formula
        found = fingerprint(design.y, design.X)
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6, err_msg=formula)
        row = new_columns(design, FRAME[7:8])
        np.testing.assert_allclose(row, design.X[7:8], rtol=1e-9, atol=1e-12, err_msg=formula)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I((a-2)^2)", (a - 2) ** 2),
        ("I((a+b)^2)", (a + b) ** 2),
        ("I(c^(1/3))", np.cbrt(c)),
        ("I(-a^2)", -(a**2)),
        ("I(c^-1*a)", a / c),
        ("I(k > 2 & smoker)", (k > 2) & smoker),
        ("I(!(b > 0))", b <= 0),
        ("I(!b > 0 | a > 1)", (b <= 0) | (a > 1)),
        ("I(a > 0 & log(a) < 0)", (a > 0) & (a < 1)),
        ("I(smoker == 'TRUE')", smoker),
        ("I(2 * k %% 3)", 2 * (k % 3)),
        ("I(`x 10` + `x 1`)", FRAME["x 10"] + FRAME["x 1"]),
        ("I(`1` + 1)", FRAME["1"] + 1),
        ("log(lambda)", np.log(FRAME["lambda"])),
        ("poly(a, 2, raw=T)", np.column_stack([a, a**2])),
        ("scale(a, scale=FALSE)", a - a.mean()),
        ("relevel(g, ref='b')", np.column_stack([g == "a", g == "c"])),
        ("relevel(factor(k), '5')", np.column_stack([k == 1, k == 2, k == 3])),
        ("a:smoker", np.column_stack([a * ~smoker, a * smoker])),
        # Python's spellings
        ("I(2 * k % 3)", 2 * k % 3),
        ("I(k // 2)", k // 2),
        ("I(~(a > 0) & (b > 0))", (a <= 0) & (b > 0)),
        ("{(a * b)**2}", (a * b) ** 2),
        ("np.maximum(Q('x 1'), 1_0e-1)", np.maximum(FRAME["x 1"], 1)),
        ("standardize(a)", (a - a.mean()) / a.std()),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_columns(term, expected):
    found = read_design(f"y ~ {term}", FRAME).X
    np.testing.assert_allclose(found, np.asarray(expected, float).reshape(len(a), -1), atol=1e-12)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("y ~ a + b %in% g", ("a", "b:g")),
        ("y ~ (a + b)/g", ("a", "b", "a:b:g")),
        ("y ~ b:a + a:b + I(a^2) + I(a**2)", ("I(a ^ 2)", "b:a")),
        ("y ~ I(((a-2))^2) + I((a*b)+c)", ("I((a - 2) ^ 2)", "I(a * b + c)")),
        (
            'y ~ {a*b} + I(g=="b") + poly(a,degree = 2)',
            ("a * b", "I(g == 'b')", "poly(a, degree=2)"),
        ),
        ("y ~ 2nd + None + T + `in` + 1", ("2nd", "None", "T", "in")),
    ],
)
def test_terms(formula, names):
    assert read_design(formula, FRAME).names == names


def test_the_left_side_is_arithmetic():
    for left, y in {"I(c^(1/3))": np.cbrt(c), "c^2": c**2, "c - b": c - b}.items():
        np.testing.assert_allclose(read_design(f"{left} ~ a", FRAME).y, y)


def test_no_name_is_mistaken_for_syntax():
    names = [
        0,
        1,
        2.5,
        "1e3",
        "TRUE",
        "class",
        ".",
        "~",
        "a:b",
        "a`b",
        "a\\b",
        "'",
        " ",
        "I(x)",
        "न्या",
    ]
    values = np.random.default_rng(0).normal(size=(30, len(names)))
    frame = pd.DataFrame(values, columns=names).assign(y=a[:30])
    design = read_design("y ~ .", frame)
    assert design.names == tuple(map(str, names))
    np.testing.assert_array_equal(design.X, values)
    for name, column in zip(design.names, values.T, strict=True):
        quoted = "`" + name.replace("\\", "\\\\").replace("`", "\\`") + "`"
        found = read_design(f"y ~ {quoted} + I(2 * {quoted})", frame).X
        np.testing.assert_array_equal(found, np.outer(column, [1, 2]))
    for formula in "y ~ . - 0", "y ~ . - 1", "0 ~ .", "y ~ 2.5", "y ~ log(1)":
        with pytest.raises(pj.InputError, match="`"):
            read_design(formula, frame)


@pytest.mark.parametrize(
    ("file", "formula", "expected"),
    [
        ("dotted_response", "log(Sale.Price) ~ a*.", {"a": 0.169, "b": 0.054, "a:b": 0.054}),
        ("yield", "log(yield) ~ a + b", {"a": 0.231, "b": 0.086}),
        ("yield", "log(`yield`) ~ a + b", {"a": 0.231, "b": 0.086}),
    ],
)
def test_awkward_responses(file, formula, expected):
    fit = pj.select(formula, pd.read_csv(REFERENCE / f"{file}.csv"))
    assert fit.inclusion.to_dict() == pytest.approx(expected, abs=5e-4)


def test_a_response_that_predicts_itself():
    assert "predictor of itself" in cautions("log(c) ~ a + c")
    assert not cautions("I(c - a) ~ a + b")
    assert read_design("I(c / a) ~ . + a", FRAME[["a", "b", "c"]]).names == ("b", "a")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("a + log(c)^2", r"Use I\(log\(c\)\^2\)"),
        ("(a)^2", r"Use I\(a\^2\)"),
        ("(a - 2)^2", r"arithmetic in I"),
        ("c^0.5", r"I\(x\^2\)"),
        ("a > 0", r"logic in I"),
        ("a + (a | g)", "random slopes"),
        ("1:a", "no terms"),
        ("x 1", "backticks"),
        ("I(0 < a < 1)", "Join two comparisons"),
        ("I(a > 0 && b > 0)", "Write &"),
        ("I(k = 2)", "write =="),
        ("I(not smoker)", "Write !"),
        ("a + -w", "no column 'w'"),
        ("-b * a", "no terms"),
        pytest.param("9" * 300_000 + "x", "no column", id="digits"),
        pytest.param("1_" * 150_000 + "x", "no column", id="grouped digits"),
        pytest.param(f"I(a * 0x{'f' * 5000})", "infinite", id="hexadecimal"),
        pytest.param("a" + "\u0301\u0323" * 300_000, "no column", id="accents"),
        pytest.param("`" + "\\`" * 150_000, "Close the quotation", id="open quotation"),
        pytest.param("-" * 30_000 + "a", "nested too deeply", id="signs"),
        pytest.param(":".join("a" * 30_000), "nested too deeply", id="long product"),
        ("I(day != '2020-01-02' & a > 0)", "holds dates"),
        pytest.param(f"I(a * {'9' * 5000})", "infinite", id="huge"),
        ("I(log(a) > 0)", "undefined"),
        ("factor(log(a) > 0)", "undefined"),
        ("I(a:b)", r"Write \*"),
        ("I(a * c(1, 2))", "in place of"),
        ("I(g > 'a')", "'g' must be real"),
        ("as.numeric(factor(k))", "Use the column itself"),
        ("poly(a, b, degree=2)", r"poly\(x, degree, raw\)"),
        ("poly(a, b)", "Only its first argument"),
        ("poly(a, 1.5)", "whole number"),
        ("poly(k, 4)", "less than 4"),
        ("scale(a, 'yes')", "TRUE, FALSE or a number"),
        ("bs(a, df=4, extrapolation='x')", "'raise' or 'clip'"),
        ("relevel(g, ref='z')", "one of 'a', 'b', 'c'"),
        ("factor(g, levels=c('a', 'b'))", "lack 'c'"),
        ("C(g, Treatment('b'))", "relevel"),
        ("max(a, 0)", "pmax"),
        ("a + offset(b)", "Subtract"),
        ("a - log(w)", "no column 'w'"),
        ("log(.)", "Name each column"),
        pytest.param("(" * 2000 + "a" + ")" * 2000, "nested too deeply", id="deep"),
    ],
)
def test_refusals_give_advice(terms, message):
    with pytest.raises(pj.InputError, match=message):
        read_problem(f"y ~ {terms}", FRAME.assign(day=pd.date_range("2020", periods=len(a))))


@pytest.mark.parametrize(
    ("terms", "in_r", "warns"),
    [
        ("a + -b", "a", False),
        ("-b + a", "a", False),
        ("a + -+b", "a", False),
        ("a + -(b + c)", "a", False),
        ("a + +b", "a b", False),
        ("a + b - +b", "a", False),
        ("a + b - -b", "a b", False),
        ("a * +b", "a b a:b", False),
        ("(a + b + -c)^2", "a b a:b", False),
        ("c + -(a + b)^2", "c", False),
        ("c + (-a)^2", "c", False),
        ("a - -1", "a", False),
        ("a + -0", "a", False),
        ("a + - -1", "a", False),
        ("a + b + -b", "a b", True),
        ("a - -b", "a", True),
        ("a + --b", "a", True),
        ("a * -b", "a", True),
        ("c + a:-b", "c", True),
        ("c + -a:b", "c", True),
        ("c + -a * b", "c", True),
        ("c + a / -b", "c a", True),
        ("c + -a / b", "c", True),
        ("c + a %in% -b", "c a", True),
        ("c + -a %in% b", "c", True),
    ],
)
def test_unary_signs_give_the_terms_of_r(terms, in_r, warns):
    assert read_design(f"y ~ {terms}", FRAME).names == tuple(in_r.split())
    assert ("Write one sign" in cautions(f"y ~ {terms}")) == warns


def test_a_long_sum_is_no_nesting():
    terms = " + ".join(["a - b * 2"] * 2000)
    design = read_design(f"y ~ I({terms})", FRAME)
    assert design.names == (f"I({terms})",)
    np.testing.assert_allclose(design.X[:, 0], 2000 * (a - b * 2), rtol=1e-9)


@pytest.mark.parametrize("terms", [". %in% .", " + ".join("." * 10_000)], ids=["products", "dots"])
def test_the_work_of_a_wide_formula_is_bounded(terms):
    with pytest.raises(pj.InputError, match="past the limit"):
        parse_formula(f"y ~ {terms}", ["y", *(f"x{j}" for j in range(20_000))])


def test_any_text_is_read_or_refused():
    random = np.random.default_rng(0)
    pieces = (
        "a g k 1 2 'b' . + - * : / ^ %in% == & ! ~ , ) ) ) ( [ ] { } ` I( c( poly( factor( ref="
    )
    outcomes = set()
    for count in random.integers(1, 7, 3000):
        try:
            read_design("y ~ " + " ".join(random.choice(pieces.split(), count)), FRAME[:40])
            outcomes.add("read")
        except pj.InputError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


def test_the_reference_level_is_warned_of_exactly_when_it_matters():
    """It matters if the span of some allowed model changes when the levels are reordered."""
    turned = FRAME.assign(g=pd.Categorical(g, ["c", "a", "b"]), smoker=~smoker)
    formulas = ["g*a", "a/g", "g/a", "a:g", "g:smoker", "g*smoker", "a*b + g", "a:b + a:g"]
    formulas += ["a:g + a:smoker", "a*smoker", "g + a:g:smoker", "g:smoker + g:a"]
    for terms, heredity in itertools.product(formulas, (False, True)):
        designs = [read_design(f"y ~ {terms}", frame) for frame in (FRAME, turned)]
        (terms_with, needed), widths = designs[0].recipe.links(), designs[0].recipe.widths()
        matters = False
        for model in map(np.array, itertools.product((False, True), repeat=len(widths))):
            if not (heredity and (model[terms_with] & ~model[needed]).any()):
                spans = [fingerprint(a, each.X[:, np.repeat(model, widths)]) for each in designs]
                matters |= not np.allclose(*spans)
        assert ("reference level" in cautions(f"y ~ {terms}", heredity=heredity)) == matters, terms
    assert not cautions("y ~ g*a", always="a")


def test_select_warns_of_the_reference_level():
    with pytest.warns(pj.PepjaxWarning, match="level of 'g'.*'g:x' without 'x'.*heredity=True"):
        pj.select("y ~ g*x", mixed())
    assert not pj.select("y ~ g*x", mixed(), heredity=True).warnings


def test_levels_that_look_alike():
    def caution(*levels):
        return cautions("y ~ city", FRAME.assign(city=np.resize(levels, len(a))))

    assert "'Paris', 'Paris.', 'paris'" in caution("Paris", "paris", "Paris.", "Rome")
    for pair in ("New York", "new_york"), ("Zürich", "Zurich"), ("Rome", "Rome "):
        assert "look alike" in caution(*pair)
    assert not caution("A+", "A-", "<5", ">5", "x1.5", "x15", "1-12", "11-2", ".", ",", "")


def test_parameters_and_columns_have_distinct_labels():
    fit = pj.select("y ~ .", mixed().rename(columns={"x": "Intercept", "z": "sigma2"}))
    assert fit.inclusion.index[:2].tolist() == ["Intercept", "sigma2"]
    assert fit.coef().index[:3].tolist() == ["Intercept", "`Intercept`", "`sigma2`"]
    assert fit.sample(5).columns.is_unique


def test_a_wide_design_is_read_in_blocks():
    X = np.random.default_rng(0).normal(size=(20, 60_000))
    frame = pd.DataFrame(X).assign(y=a[:20])
    for design in read_design(X, a[:20]), read_design("y ~ .", frame):
        np.testing.assert_array_equal(design.X, X)
        assert not design.recipe.variables
    frame.iloc[3, 59_000] = np.nan
    np.testing.assert_array_equal(read_design("y ~ .", frame, missing="drop").X, np.delete(X, 3, 0))
    with pytest.raises(pj.InputError, match="'59000' is infinite"):
        read_design("y ~ .", frame.fillna(np.inf))


def test_a_formula_loads_no_heavy_library():
    code = """
import sys
from pepjax.data.design import read_design
data = {"y": [1, 4, 2, 8, 5, 7], "x": [1, 2, 3, 5, 8, 13], "g": list("ababab")}
read_design("log(y) ~ poly(x, 2) * g + scale(x):factor(x > 3)", data)
print(*{"jax", "scipy", "formulaic"} & set(sys.modules))
"""
    assert not python("-c", code).strip()
