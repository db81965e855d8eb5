"""J-PEP and Z-PEP by quadrature."""

import numpy as np
import pytest
from scipy.special import betaln

import pepjax as pj
from tests.examples import (
    NAMES,
    all_models,
    ignore_cautions,
    nott_kohn,
    reference,
    small,
    split,
    within_errors,
)
from tests.oracles import dense, paper

PEP = reference("pep")
MODEL = np.array([1, 0, 1, 1, 0, 0], bool)


@ignore_cautions
@pytest.mark.parametrize("case", PEP["nott_kohn"])
def test_nott_kohn_reference_values(case):
    X, y = nott_kohn()
    y, model = X.assign(y=y).eval(case["response"]), X.columns.isin(case["terms"])
    shared = {"rows": range(case["n_star"]), "delta": case["delta"]}
    zpep = pj.ZPEP(**shared, g=case["g"], a=case["a"], b=case["b"])
    found = [
        pj.log_bayes_factor(X, y, model, pj.JPEP(**shared)),
        pj.log_bayes_factor(X, y, model, zpep),
        pj.log_marginal_likelihood(X, y, model, zpep),
    ]
    expected = [[case[key]] for key in ("jpep_log_bf", "zpep_log_bf", "zpep_log_marginal")]
    np.testing.assert_allclose(found, expected, atol=1e-7, rtol=0)


@pytest.mark.parametrize("prior", ["jpep", "zpep"])
def test_ozone_reference_values(prior):
    X, y = split(pj.datasets.ozone())
    models = [X.columns.isin(case["terms"]) for case in PEP["ozone"]]
    found = pj.log_bayes_factor(X, y, models, getattr(pj, prior.upper())())
    np.testing.assert_allclose(
        found, [c[f"{prior}_log_bf"] for c in PEP["ozone"]], atol=1e-7, rtol=0
    )


def test_the_papers_integral_over_phi():
    X, y = small()
    models = all_models(6)[1::9]
    fits = [dense.Ridge(X[:, model], y) for model in models]
    expected = [paper.phi_integral(40, fit.k + 1, fit.rss / fit.total) for fit in fits]
    np.testing.assert_allclose(pj.log_bayes_factor(X, y, models), expected, atol=1e-8)


@pytest.mark.parametrize("n_star", [40, 20])
@pytest.mark.parametrize("baseline", [None, (300.0, 2.0, 1.5)])
def test_against_scheme_one_written_out(n_star, baseline):
    (X, y), rows = small(), np.arange(n_star)
    both = (paper.Model(columns, y, rows, n_star, baseline) for columns in (X[:, MODEL], X[:, :0]))
    value, error = paper.scheme_one(*both, 50_000, np.random.default_rng(0))
    prior = pj.JPEP(rows=rows) if baseline is None else pj.ZPEP(None, None, rows, *baseline)
    assert error < 0.01
    within_errors(pj.log_bayes_factor(X, y, MODEL, prior), value, error)


def test_zpep_given_imaginary_data_tends_to_jpep():
    (X, y), rows = small(), np.arange(20)
    draws = np.random.default_rng(0).normal(size=(5, 20))
    jeffreys = paper.Model(X[:, MODEL], y, rows, 20)
    zellner = paper.Model(X[:, MODEL], y, rows, 20, (1e13, -jeffreys.d / 2, 0.0))
    for limit, target in zip(
        zellner.posterior_given(draws), jeffreys.posterior_given(draws), strict=True
    ):
        np.testing.assert_allclose(limit, target, rtol=1e-8)
    np.testing.assert_allclose(
        zellner.data_given_imaginary(draws), jeffreys.data_given_imaginary(draws)
    )


def test_zpep_itself_tends_to_the_dependence_baseline():
    X, y = small()
    vague = pj.log_bayes_factor(X, y, MODEL, pj.ZPEP(g=1e12, a=1e-10, b=1e-10))
    factor = betaln(37 / 2, 39 / 2) - betaln(36 / 2, 40 / 2)
    dependence = pj.log_bayes_factor(X, y, MODEL, pj.JPEP(baseline="dependence"))
    np.testing.assert_allclose(vague, dependence + factor, atol=1e-6)


@pytest.mark.slow
@ignore_cautions
@pytest.mark.parametrize("noise", [3.0, 1e-3, 1e-6])
@pytest.mark.parametrize(
    ("n", "n_star"), [(5, 5), (9, 5), (300, 300), (300, 6), (10**6, 10**6), (10**5, 50)]
)
def test_extreme_sizes_and_fits(n, n_star, noise):
    random = np.random.default_rng(n)
    X = random.normal(size=(n, 6))
    y = X[:, MODEL] @ [1.0, -0.5, 0.3] + noise * random.normal(size=n)
    rows = np.arange(n_star) if n_star < n else None
    for kind, oracle in (pj.JPEP, dense.jpep), (pj.ZPEP, dense.zpep):
        found = pj.log_bayes_factor(X, y, MODEL, kind(rows=rows))
        np.testing.assert_allclose(found, oracle(X[:, MODEL], y, rows), atol=1e-6, rtol=0)


@pytest.mark.slow
@ignore_cautions
@pytest.mark.parametrize("seed", range(8))
def test_whole_enumerations_under_random_settings(seed):
    random, (X, y) = np.random.default_rng(seed), small(seed)
    y = (
        y + 10 ** random.uniform(-1, 4) * X[:, 0] + 10 ** random.uniform(-1, 3)
    ) * 10 ** random.uniform(-2, 2)
    rows = np.sort(random.choice(40, random.integers(8, 40), replace=False)) if seed % 2 else None
    delta, g, a, b = 10 ** random.uniform([0.5, 1, -2, -2], [2, 5, 1, 1])
    cases = [
        (pj.JPEP(None, delta, rows), lambda columns: dense.jpep(columns, y, rows, delta)),
        (
            pj.ZPEP(None, delta, rows, g, a, b),
            lambda columns: dense.zpep(columns, y, rows, delta, g, a, b),
        ),
    ]
    for prior, oracle in cases:
        top = pj.select(X, y, prior=prior).top(64).iloc[[0, 20, 63]]
        expected = [oracle(X[:, np.isin(NAMES, terms)]) for terms in top.terms]
        np.testing.assert_allclose(top.log_bf, expected, atol=1e-6, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [None, np.arange(15)])
def test_terms_in_always_join_the_reference_model(rows):
    X, y = small()
    for kind, oracle in (pj.JPEP, dense.jpep), (pj.ZPEP, dense.zpep):
        fit = pj.select(X, y, prior=kind(rows=rows), always=["X2", "X5"])
        expected = oracle(X[:, [1, 4, 0, 2]], y, rows, always=2)
        top = fit.top(16).set_index("terms").log_bf
        assert top[[("X1", "X2", "X3", "X5")]].item() == pytest.approx(expected, abs=1e-6)
        assert fit.inclusion[["X2", "X5"]].tolist() == [1, 1]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("prior", [pj.JPEP(), pj.ZPEP(), pj.ZPEP(n_star=15)])
def test_column_order_and_scale_do_not_matter(prior, seed):
    random, (X, y) = np.random.default_rng(seed), small(seed)
    order, scale = random.permutation(6), 10 ** random.uniform(-100, 100, 6)
    moved = pj.select((X[:, order] + random.normal(size=6) * 100) * scale, y, prior=prior)
    np.testing.assert_allclose(
        moved.inclusion, pj.select(X, y, prior=prior).inclusion.iloc[order], atol=1e-8
    )


@pytest.mark.parametrize("scale", [1e-150, -3.0, 1e150])
def test_jpep_ignores_the_origin_and_units_of_y(scale):
    X, y = small()
    np.testing.assert_allclose(
        pj.select(X, scale * (y + 1e4)).inclusion, pj.select(X, y).inclusion, atol=1e-9
    )


@pytest.mark.parametrize(
    ("change", "prior", "message"),
    [
        (lambda X, y: y + 1000, pj.ZPEP(), "intercept term distorts.*Centre y"),
        (lambda X, y: y / 1000, pj.ZPEP(), "b term distorts.*Rescale y"),
        (lambda X, y: y + 1000 * X[:, 1], pj.JPEP(), "saturate.*HyperGN"),
    ],
)
def test_warnings_say_what_to_do(change, prior, message):
    X, y = small()
    with pytest.warns(pj.PepjaxWarning, match=message):
        fit = pj.select(X, change(X, y), prior=prior)
    assert len(fit.warnings) == 1
    assert "Warnings" in repr(fit)


def test_the_seed_fixes_the_rows_of_x_star():
    X, y = small()
    first, again, other = (
        pj.select(X, y, prior=pj.JPEP(n_star=15), seed=seed) for seed in (1, 1, 2)
    )
    assert first.inclusion.equals(again.inclusion)
    assert not np.array_equal(first.training_rows, other.training_rows)
    assert pj.select(X, y, prior=pj.JPEP(rows=first.training_rows)).inclusion.equals(
        first.inclusion
    )
