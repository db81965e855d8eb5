"""`any_of`, `credible_sets`, and the Monte-Carlo errors of averages."""

import numpy as np
import pytest

import pepjax as pj
from tests.examples import crime, ignore_cautions, mixed, small, within_errors


def triplets(seed=0, n=60):
    """X1 to X3 are nearly one column, which matters. So does X4."""
    random = np.random.default_rng(seed)
    X = random.normal(size=(n, 8))
    X[:, :3] = X[:, :1] + 0.1 * random.normal(size=(n, 3))
    return X, X[:, random.integers(3)] + X[:, 3] + random.normal(size=n)


@pytest.mark.parametrize(
    ("data", "options", "terms"),
    [
        (small(), {}, ["X2"]),
        (small(), {}, ["X2", "X4"]),
        (small(), {}, ["X2", "X4", "X5"]),
        (small(), {}, [f"X{j}" for j in range(1, 7)]),
        (small(), {"always": "X1", "max_size": 3}, ["X2", "X4", "X6"]),
        (small(), {"model_prior": pj.SizePrior([0, 0, 0, 0, 1, 1, 1])}, ["X2", "X4", "X5"]),
        (("y ~ x * g + z * h", mixed()), {"heredity": True}, ["z", "x:g", "h"]),
    ],
)
def test_any_of_is_exact_however_few_models_were_kept(data, options, terms):
    every = pj.select(*data, **options).top(1000)
    expected = every.probability[[bool(set(terms) & set(each)) for each in every.terms]].sum()
    for keep in 2, 1000:
        fit = pj.select(*data, search=pj.Enumerate(keep=keep), **options)
        assert fit.any_of(terms) == pytest.approx(expected, abs=1e-6)


def test_any_of_at_its_edges():
    fit = pj.select(*small(), always="X2")
    assert (fit.any_of([]), fit.any_of(["X2", "X5"])) == (0, 1)
    assert fit.any_of("X4") == fit.any_of(["X4", "X4"]) == fit.inclusion["X4"]
    with pytest.raises(pj.InputError, match="no term 'X9'"):
        fit.any_of(["X9"])
    screened = pj.select(*triplets(), search=pj.Screen(0.15, first=pj.Enumerate()))
    assert screened.any_of(["X1", "X2", "X3", "X8"]) == screened.any_of(["X1", "X2", "X3"]) > 0.99


def test_any_of_after_sampling():
    exact, fit = pj.select(*crime()), pj.select(*crime(), search=pj.MC3())
    for terms in ["Po1", "Po2"], ["U1", "U2", "LF"], ["Pop", "NW", "So", "Time"]:
        within_errors(fit.any_of(terms), exact.any_of(terms), fit.inclusion_error[terms].sum())


@pytest.mark.parametrize("search", [pj.Enumerate(keep=3), pj.MC3(iterations=300)])
def test_credible_sets_and_the_summary(search):
    fit = pj.select(*triplets(), search=search)
    sets = fit.credible_sets()
    assert list(sets.columns) == ["terms", "probability"]
    assert sorted(sets.terms) == [("X1", "X2", "X3"), ("X4",)]
    assert sets.probability.is_monotonic_decreasing
    assert sets.probability.tolist() == [fit.any_of(terms) for terms in sets.terms]
    assert "≥ 0.9" in repr(fit) or "≥ 1.00" in repr(fit)
    assert "X1, X2, X3</td>" in fit._repr_html_()
    assert max(map(len, fit.credible_sets(0.6).terms)) < 3


@pytest.mark.parametrize("copies", [40, pytest.param(400, marks=pytest.mark.slow)])
def test_an_effect_that_many_near_copies_share_is_in_the_summary(copies):
    random = np.random.default_rng(0)
    X = random.normal(size=(300, copies + 20))
    cause = random.normal(size=300)
    X[:, :copies] = cause[:, None] + 0.005 * X[:, :copies]
    fit = pj.select(X, 0.6 * cause + random.normal(size=300), search=pj.MC3(iterations=200))
    ((terms, probability),) = fit.credible_sets().itertuples(index=False)
    assert set(terms) <= {f"X{j + 1}" for j in range(copies)}
    assert 0.8 * copies < len(terms) < copies
    assert fit.any_of(terms[:-1]) < 0.95 <= probability
    assert f"{terms[0]}, {terms[1]}" in str(fit)


def test_a_loose_set_does_not_split_a_tight_one():
    fit = pj.select("y ~ .", pj.datasets.uscrime())
    assert fit.credible_sets().terms[0] == ("Po1", "Po2")


def test_a_summary_uses_a_bound_where_enumerating_is_dear(monkeypatch):
    monkeypatch.setattr("pepjax.posterior.fit.PROMPT_WORK", 0.0)
    fit = pj.select(*triplets(), search=pj.Enumerate(keep=100))
    ((terms, bound),) = [each for each in fit._summary_sets if len(each[0]) > 1]
    assert 0.95 <= bound < fit.any_of(terms)


def test_no_set_of_unrelated_terms_and_no_needless_section():
    random = np.random.default_rng(0)
    fit = pj.select(
        random.normal(size=(40, 12)), random.normal(size=40), model_prior=pj.Bernoulli(0.8)
    )
    assert fit.any_of(fit.inclusion.index) > 0.99
    assert fit.credible_sets().empty
    assert "Sets of" not in repr(fit)
    with pytest.raises(pj.InputError, match="level"):
        fit.credible_sets(1.0)


def test_a_factor_and_its_numeric_stand_in_form_a_set():
    frame, random = mixed(), np.random.default_rng(0)
    frame["w"] = (frame.g == "c") + 0.25 * random.normal(size=90)
    frame["y"] = 2 * (frame.g == "c") + 1.3 * random.normal(size=90)
    fit = pj.select("y ~ z + g + w", frame)
    level = (fit.inclusion.max() + fit.any_of(["g", "w"])) / 2
    assert fit.credible_sets(level).terms.tolist() == [("g", "w")]


@pytest.mark.slow
@ignore_cautions
def test_the_errors_of_averages_are_the_real_ones():
    (X, y), options = small(), {"prior": pj.GPrior()}

    def table(fit):
        coef, top = fit.coef(errors=True), fit.top(3, errors=True)
        predicted = fit.predict(X[:3], errors=True)
        values = coef["mean"], predicted["mean"], fit.model_size.posterior[1:5], top.probability
        errors = coef.error, predicted.error, fit.model_size_error[1:5], top.error
        return np.concatenate(values), np.concatenate(errors)

    X = np.hstack([X, np.random.default_rng(1).normal(size=(40, 8))])
    exact, none = table(pj.select(X, y, **options))
    assert not none.any()
    search = pj.MC3(iterations=64, burn_in=40)
    runs = [table(pj.select(X, y, search=search, seed=seed, **options)) for seed in range(12)]
    scores = np.array([(values - exact) / errors for values, errors in runs])
    for part in scores[:, :15], scores[:, 15:18], scores[:, 18:22], scores[:, 22:]:
        assert 0.5 < np.sqrt((part**2).mean()) < 1.7


def test_errors_are_left_out_unless_asked_for():
    fit = pj.select(*small(), search=pj.MC3(iterations=200))
    assert list(fit.coef().columns) == ["mean", "sd", "lower", "upper"]
    assert "error" not in fit.top().columns
    assert list(fit.model_size.columns) == ["prior", "posterior"]
    assert isinstance(fit.predict(), np.ndarray)
    assert not fit.coef("map", errors=True).error.any()
    assert "lower bound" in repr(fit)
    with pytest.raises(pj.InputError, match="conditional"):
        fit.coef(errors=True, conditional=True)
