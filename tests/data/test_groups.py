"""A group is one term. Its models are those of the ungrouped columns that hold all or none."""

import json

import numpy as np
import pytest
from scipy.special import softmax

import pepjax as pj
from pepjax.cli.main import main
from tests.examples import all_models, ignore_cautions, mixed, small, within_errors

GROUPS = {"ends": ["X6", "X1"], "pair": ["X2", "X4"]}
OWNERS = [0, 1, 2, 1, 3, 0]


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_against_the_ungrouped_bayes_factors(family):
    X, y = small(n=60)
    y = {"gaussian": y, "binomial": y > 0, "poisson": np.round(np.exp(y / 2))}[family]
    settings = {"family": family, "prior": None if family == "gaussian" else pj.BIC()}
    fit = pj.select(X, y, groups=GROUPS, model_prior=pj.Uniform(), **settings)
    models = all_models(4)
    log_bf = pj.log_bayes_factor(X, y, models[:, OWNERS], **settings)
    assert list(fit.inclusion.index) == ["ends", "pair", "X3", "X5"]
    np.testing.assert_allclose(fit.inclusion, softmax(log_bf) @ models, atol=1e-6)
    grouped = pj.log_bayes_factor(X, y, models, groups=GROUPS, **settings)
    np.testing.assert_allclose(grouped, log_bf, atol=1e-6)


def test_the_crime_data_against_bic_by_least_squares():
    crime = pj.datasets.uscrime()
    fit = pj.select("y ~ Ed + group(Po1, Po2)", crime, prior=pj.BIC())
    rss = np.linalg.lstsq(crime[["Po1", "Po2"]].assign(one=1), crime.y)[1][0]
    expected = -47 / 2 * np.log(rss / (47 * crime.y.var(ddof=0))) - np.log(47)
    assert fit.log_bf("group(Po1,Po2)") == pytest.approx(expected)


@ignore_cautions
@pytest.mark.parametrize("constant", [None, 2, 3])
def test_an_array_keeps_its_order_and_coefficients_their_names(constant, tmp_path):
    X, y = small()
    if constant:
        X[:, constant] = 1.0
    pj.select(X, y, groups=GROUPS).save(tmp_path / "fit")
    fit = pj.load(tmp_path / "fit")
    plain = pj.select(X, y)
    terms = ["X1", "X2", "X4", "X6"]
    expected = plain.coef(terms)["mean"]
    found = fit.coef(["ends", "pair"])["mean"]
    np.testing.assert_allclose(found[found != 0], expected[found.index[found != 0]])
    np.testing.assert_allclose(fit.predict(X[:5], ["ends", "pair"]), plain.predict(X[:5], terms))


def test_sampling_and_the_other_entry_points():
    X, y = small()
    exact = pj.select(X, y, groups=GROUPS).inclusion
    sampled = pj.select(X, y, groups=GROUPS, search=pj.MC3(iterations=100))
    within_errors(sampled.inclusion, exact, sampled.inclusion_error, 1e-4)
    np.testing.assert_allclose(pj.sensitivity(X, y, n_star=40, groups=GROUPS).iloc[0], exact)
    np.testing.assert_allclose(pj.compare(X, y, [pj.JPEP()], groups=GROUPS).iloc[:, 0], exact)
    with pytest.raises(pj.InputError, match="one data set"):
        pj.sensitivity(X, [y, y], groups=GROUPS)


def test_heredity_passes_through_groups():
    frame = mixed()
    fit = pj.select("y ~ group(x, z) + group(g, x:z) + h + g:h", frame, heredity=True)
    assert not fit.warnings
    needs = {"g:h": {"group(g, x:z)", "h", "group(x, z)"}, "group(g, x:z)": {"group(x, z)"}}
    models = fit.top(100).terms
    assert len(models) == 7
    assert all(needs.get(term, set()) <= set(model) for model in models for term in model)
    assert fit.model_size.prior.sum() == pytest.approx(1)
    assert not pj.select("y ~ group(x, z) + g + x:g", frame, heredity=True).warnings


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("group(x, z) + group(z, g)", {}, "overlap: both hold 'z'"),
        ("group(x, group(z, g))", {}, "overlap"),
        ("group(x, z) + g", {"groups": {"a": ["x", "g"]}}, "overlap"),
        ("x + z", {"groups": {"a": ["x", "w"]}}, "group 'a'.*no term 'w'"),
        ("x + z", {"groups": {"a": []}}, "empty"),
        ("x + group()", {}, "empty"),
        ("x + z + g", {"groups": {"g": ["x", "z"]}}, "name of another term"),
        ("x + z", {"groups": [["x", "z"]]}, "must map"),
        ("group(x, z) * g", {}, "interaction"),
        ("(group(x, z) + g)^2", {}, "interaction"),
        ("group(x, z) - x", {}, "removes"),
        ("group(x, z)", {"prior": pj.PMOM()}, "a group is coded"),
        ("group(x, z:h) + group(z, x:h) + h", {"heredity": True}, "each need the other"),
    ],
)
def test_bad_groups(formula, options, message):
    with pytest.raises(pj.InputError, match=message):
        pj.select(f"y ~ {formula}", mixed(), **options)


def test_the_flag(tmp_path, capsys):
    mixed().to_csv(tmp_path / "data.csv", index=False)
    command = ["select", str(tmp_path / "data.csv"), "--formula", "y ~ x + poly(z, 2) + g"]
    main([*command, "--group", "both=poly(z, 2), x", "--json"])
    expected = pj.select("y ~ group(x, poly(z, 2)) + g", mixed()).inclusion
    found = json.loads(capsys.readouterr().out)["inclusion"]
    assert found == pytest.approx({"both": expected.iloc[0], "g": expected["g"]})
    with pytest.raises(SystemExit):
        main([*command, "--group", "x,g"])
    assert "must be like" in capsys.readouterr().err
