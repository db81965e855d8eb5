"""Collinear terms are scored by their rank, and a model with a redundant term has no weight."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import pepjax as pj
from pepjax.cli.main import main
from pepjax.numerics.careful import FreshSolver, RotationSolver
from pepjax.numerics.gram_rows import GramRows
from pepjax.numerics.sweeps import GramSolver, QRSolver, SweepSolver
from pepjax.problem.scores import score_models
from pepjax.search.enumeration import pruning
from tests.examples import all_models, ignore_cautions, reference, within_errors
from tests.oracles import dense, ranks

pytestmark = ignore_cautions

X, RESPONSES = ranks.houses()
Y = RESPONSES["gaussian"]
SHARING = ["kind", "finish", "grade"]
UNIFORM = {"model_prior": pj.Uniform()}


@functools.cache
def listed():
    return list(ranks.models(ranks.blocks_of(X)))


def by_g_prior(models, y=Y):
    """The models' probabilities, and each one's means and variances for all coefficients."""
    log_bf, means, variances = zip(*(ranks.g_prior(each.X, y) for each in models), strict=True)
    spread = np.zeros((2, len(models), models[0].is_basis.size))
    for place, model in enumerate(models):
        spread[:, place, model.is_basis] = means[place], variances[place]
    return softmax(log_bf), *spread


def crossed(n=90, seed=0):
    """The cells (c, z) and (a, y) are empty, and the second holds a reference level."""
    random = np.random.default_rng(seed)
    cells = [pair for pair in np.ndindex(3, 3) if pair not in ((2, 2), (0, 1))]
    g, h = np.resize(cells, (n, 2)).T
    y = 0.8 * ((g == 1) & (h == 1)) + 0.5 * g + 0.4 * h + random.normal(size=n)
    return pd.DataFrame({"g": np.array([*"abc"])[g], "h": np.array([*"xyz"])[h], "y": y})


def recoded(frame):
    """With the columns, and each factor's levels, in the opposite order."""
    factors = frame.select_dtypes(exclude="number")
    flipped = {name: pd.Categorical(each, sorted({*each})[::-1]) for name, each in factors.items()}
    return frame.assign(**flipped).iloc[:, ::-1]


@pytest.mark.parametrize("family", RESPONSES)
def test_bic_gives_what_lm_and_glm_give(family):
    expected = reference("collinear")[family]
    options = {"family": family, "prior": pj.BIC()}
    fit = pj.select(X, RESPONSES[family], **options, **UNIFORM)
    np.testing.assert_allclose(fit.inclusion, expected["inclusion"], atol=1e-6)
    assert len(fit.top(128)) == expected["models"] == len(listed())
    assert fit.log_bf(SHARING) == pytest.approx(expected["log_bf"], abs=1e-6)
    found = pj.log_bayes_factor(X, RESPONSES[family], X.columns.isin(SHARING), **options)
    assert found == pytest.approx(expected["log_bf"], abs=1e-6)

    table = fit.coef(SHARING).filter(regex="Intercept|kind|finish|grade", axis=0)
    estimates = np.array(expected["coef"], float)
    assert (table[np.isnan(estimates)] == 0).all(axis=None)
    # Drawn means are good to 0.6% of the sd.
    within_errors(table["mean"], np.nan_to_num(estimates), 0.006 * table["sd"])


@pytest.mark.parametrize(
    ("max_size", "when"),
    [(None, "never"), (3, "never"), pytest.param(None, "always", marks=pytest.mark.slow)],
)
def test_the_average_against_every_subset(max_size, when):
    models = [each for each in listed() if each.mask.sum() <= (max_size or 7)]
    weight, means, variances = by_g_prior(models)
    with pj.compilation(when):
        fit = pj.select(X, Y, prior=pj.GPrior(), max_size=max_size, **UNIFORM)
        table = fit.coef(signs=True)
    np.testing.assert_allclose(fit.inclusion, weight @ [each.mask for each in models], atol=1e-9)
    np.testing.assert_allclose(table["mean"], weight @ means, atol=1e-8)
    sd = np.sqrt(weight @ (variances + means**2) - (weight @ means) ** 2)
    np.testing.assert_allclose(table["sd"], sd, atol=1e-8)
    mass = weight @ [each.is_basis for each in models]
    np.testing.assert_allclose(table["positive"] + table["negative"], mass, atol=1e-8)


def test_conditional_means_and_draws_count_an_aliased_column_as_zero():
    weight, means, variances = by_g_prior(listed())
    fit = pj.select(X, Y, prior=pj.GPrior(), **UNIFORM)
    widths = [each.shape[1] for each in ranks.blocks_of(X)]
    held = np.append(1, np.repeat(fit.inclusion, widths))
    np.testing.assert_allclose(fit.coef(conditional=True)["mean"], weight @ means / held, atol=1e-7)
    draws = fit.sample(4000).drop(columns="sigma2")
    variance = weight @ (variances + means**2) - (weight @ means) ** 2
    within_errors(draws.mean(), weight @ means, np.sqrt(variance / 4000))
    mass = (weight @ [each.is_basis for each in listed()]).clip(0, 1)
    within_errors((draws != 0).mean(), mass, np.sqrt(mass * (1 - mass) / 4000), 1e-3)


def test_a_training_sample_against_dense_integrals():
    rows = np.arange(40)
    fit = pj.select(X, Y, prior=pj.JPEP(rows=rows))
    (model,) = (each for each in listed() if (each.mask == X.columns.isin(SHARING)).all())
    assert fit.log_bf(SHARING) == pytest.approx(dense.jpep(model.X, Y, rows), abs=1e-6)


@pytest.mark.parametrize("family", RESPONSES)
def test_neither_order_nor_coding_matters(family):
    prior = pj.ZPEP(n_star=50) if family == "gaussian" else pj.HyperG()
    first, second = (
        pj.select(each, RESPONSES[family], family=family, prior=prior) for each in (X, recoded(X))
    )
    np.testing.assert_allclose(first.inclusion, second.inclusion[X.columns], atol=1e-6)
    if family == "gaussian":
        np.testing.assert_allclose(first.predict(X), second.predict(X), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("prior", [pj.JPEP(), pj.JPEP(n_star=50)])
@pytest.mark.parametrize("kind", [SweepSolver, GramSolver, FreshSolver, RotationSolver, QRSolver])
def test_a_chain_scores_every_neighbour_as_a_fresh_fit_does(prior, kind):
    random = np.random.default_rng(0)
    fit = pj.select(X, Y, prior=prior)
    task = fit._posteriors.task
    neighbours = task.make_neighbours(task)
    shapes = neighbours.solver.terms, task.space.slots, np.asarray(task.scorer.factors)
    if kind is not SweepSolver:
        is_gram = issubclass(kind, GramSolver)
        solver = kind.build(*shapes, GramRows.of(shapes[2])) if is_gram else kind(*shapes)
        neighbours = dataclasses.replace(neighbours, solver=solver)
    masks = np.zeros((16, 7), bool)
    state = neighbours.init(masks)
    for terms in random.integers(7, size=(10, 16)):
        flipped = masks[:, None] ^ np.eye(7, dtype=bool)
        fresh = score_models(fit._problem, flipped.reshape(112, -1).T).estimate.value.reshape(16, 7)
        with np.errstate(all="ignore"):
            scores = neighbours.scores(state, None)
        is_open = (scores.faults == 0) & ~task.space.blocked(masks)
        np.testing.assert_array_equal(is_open, np.isfinite(fresh))
        np.testing.assert_allclose(scores.log_bf[:, :7][is_open], fresh[is_open], atol=1e-4)
        terms = np.where(is_open[np.arange(16), terms], terms, -1)
        masks = masks ^ (np.arange(7) == terms[:, None])
        state = neighbours.flip(state, terms)
        np.testing.assert_array_equal(neighbours.masks(state), masks)


@pytest.mark.slow
@pytest.mark.parametrize("family", RESPONSES)
def test_sampling_and_screening_agree_with_enumeration(family):
    options = {"family": family, "prior": pj.HyperG()}
    exact = pj.select(X, RESPONSES[family], **options)
    fit = pj.select(X, RESPONSES[family], search=pj.MC3(iterations=300), **options)
    within_errors(fit.inclusion, exact.inclusion, fit.inclusion_error, 1e-3)
    screen = pj.Screen(0.2, first=pj.Enumerate())
    fit = pj.select(X, RESPONSES[family], search=screen, **options)
    kept = set(exact.inclusion.index[exact.inclusion > 0.2])
    models = exact.top(128).loc[lambda top: top.terms.map(kept.issuperset)]
    assert {"kind", "finish"} <= kept < set(X)
    np.testing.assert_allclose(
        fit.top(128).probability, models.probability / models.probability.sum(), atol=1e-6
    )
    assert np.isfinite(fit.coef()).all(axis=None)


@pytest.mark.parametrize(("family", "always"), [("binomial", None), ("poisson", "ground")])
@pytest.mark.slow
def test_chains_on_the_coefficients_agree_with_enumeration(family, always, monkeypatch):
    options = {"family": family, "always": always}
    exact = pj.select(X, RESPONSES[family], **options)
    monkeypatch.delattr("pepjax.search.mc3.search.no_own_chains")  # so that they cannot give up
    fit = pj.select(X, RESPONSES[family], search=pj.MC3(iterations=400), **options)
    error = np.hypot(fit.inclusion_error, exact.inclusion_error)
    assert error.max() < 0.02
    within_errors(fit.inclusion, exact.inclusion, error, 1e-3)


@pytest.mark.slow
def test_compiled_chains_agree_with_enumeration(compiled):
    fit = pj.select(X, Y, prior=pj.GPrior(), search=pj.MC3(iterations=300), **UNIFORM)
    exact = by_g_prior(listed())[0] @ [each.mask for each in listed()]
    within_errors(fit.inclusion, exact, fit.inclusion_error, 1e-3)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_collinearity_with_and_among_the_terms_in_always(family):
    frame = X[["kind", "garage", "ground", "grade", "finish", "upper", "total"]]
    y = RESPONSES[family]
    models = list(ranks.models(ranks.blocks_of(frame), always=4))
    fit = pj.select(frame, y, family=family, prior=pj.BIC(), always=frame.columns[:4], **UNIFORM)
    plain = functools.partial(pj.log_bayes_factor, prior=pj.BIC(), family=family)
    expected = ranks.inclusion(models, lambda basis: plain(basis, y, [1] * basis.shape[1])[0])
    np.testing.assert_allclose(fit.inclusion[4:], expected, atol=1e-6)
    table = fit.coef(conditional=True)
    assert (table.loc[["garage", "grade[T.none]", "finish[T.none]"]] == 0).all(axis=None)
    assert np.isfinite(table).all(axis=None)
    assert "'garage', 'grade[T.none]' can add nothing" in fit.warnings[0]


def test_a_term_that_always_determines_is_in_no_model():
    fit = pj.select(X[["kind", "garage", "ground"]], Y, always="kind")
    assert fit.inclusion["garage"] == 0
    assert "'garage' lacks full rank, given 'kind'" in fit.warnings[0]


def test_an_interaction_with_empty_cells():
    frame = crossed()
    y = frame.y.to_numpy()
    g, h = ranks.blocks_of(frame[["g", "h"]])
    models = list(ranks.models([g, h, (g[:, None] * h[..., None]).reshape(len(y), -1)]))
    fit = pj.select("y ~ g * h", frame, prior=pj.GPrior(), **UNIFORM)
    weight, means, _ = by_g_prior(models, y)
    np.testing.assert_allclose(fit.inclusion, weight @ [each.mask for each in models], atol=1e-9)
    np.testing.assert_allclose(fit.coef()["mean"], weight @ means, atol=1e-8)
    assert np.isfinite(fit.log_predictive(frame[:3], [0, 1, 50])).all()


@pytest.mark.parametrize("levels", ["abc", "ab"])
def test_under_heredity_empty_cells_do_not_make_the_coding_matter(levels):
    """With two levels, g is a sum of the interaction's columns under one coding alone."""
    frame = crossed().loc[lambda rows: rows.g.isin([*levels])]
    first, second = (
        pj.select("y ~ g * h", each, heredity=True) for each in (frame, recoded(frame))
    )
    assert first.inclusion["g:h"] > 0
    np.testing.assert_allclose(first.inclusion, second.inclusion, atol=1e-9)
    np.testing.assert_allclose(first.predict(), second.predict(), atol=1e-8)
    cells = frame.groupby(["g", "h"]).y.transform("mean")
    unshrunk = pj.select("y ~ g * h", frame, heredity=True, prior=pj.BIC())
    np.testing.assert_allclose(unshrunk.predict(using=["g", "h", "g:h"]), cells)


def test_under_heredity_an_interaction_that_adds_nothing_is_left_out():
    frame = crossed().query("g != 'c' and h != 'z'")
    for each in frame, recoded(frame):
        fit = pj.select("y ~ g * h", each, heredity=True)
        np.testing.assert_allclose(fit.inclusion, pj.select("y ~ g + h", frame).inclusion)


@pytest.mark.slow
@pytest.mark.parametrize("search", [pj.Enumerate(), pj.MC3(iterations=400)])
def test_more_columns_than_rows_and_a_lower_rank(search):
    random = np.random.default_rng(0)
    codes = np.resize(np.arange(6), 10)
    frame = pd.DataFrame({"f": codes, "g": codes // 2, "h": codes % 2, "k": (codes + 1) // 2})
    frame = frame.astype(str).assign(x=random.normal(size=10), z=codes**2.0)
    y = codes + random.normal(size=10)
    fit = pj.select(frame, y, search=search, **UNIFORM)
    models = list(ranks.models(ranks.blocks_of(frame)))
    expected = ranks.inclusion(models, lambda basis: dense.jpep(basis, y) if basis.size else 0.0)
    within_errors(fit.inclusion, expected, fit.inclusion_error, 1e-6)
    assert np.isfinite(fit.coef()).all(axis=None)


@pytest.mark.parametrize("prior", [pj.JPEP(), pj.HyperG(), pj.PMOM()])
def test_more_numeric_columns_than_rows_and_a_lower_rank(prior):
    random = np.random.default_rng(0)
    columns = random.normal(size=(8, 2)) @ random.normal(size=(2, 9))
    y = columns[:, 0] + random.normal(size=8)
    fit = pj.select(columns, y, prior=prior)
    capped = pj.select(columns, y, prior=prior, max_size=2)
    within_errors(fit.inclusion, capped.inclusion, fit.inclusion_error * 2, 1e-6)
    assert np.isfinite(fit.coef()).all(axis=None)


def test_a_chain_of_near_copies_is_collinear_in_any_order():
    """No pivot is under 1e-5 in the order given, though the least singular value is 1e-15."""
    random = np.random.default_rng(0)
    z = random.normal(size=(40, 4))
    columns = np.column_stack([z[:, 0], z[:, :3] + 1e-5 * z[:, 1:]])
    y = z[:, 0] + z[:, 1] + random.normal(size=40)
    first, second = (pj.select(each, y) for each in (columns, columns[:, ::-1]))
    assert first.model_size["posterior"].iloc[-1] == 0
    np.testing.assert_allclose(first.inclusion, second.inclusion[::-1], atol=1e-5)
    assert np.isfinite(first.coef()).all(axis=None)


def test_one_warning_and_the_summary_name_the_dependent_terms():
    with pytest.warns(pj.PepjaxWarning) as caught:
        fit = pj.select(X, Y)
    (warning,) = caught
    assert "'ground', 'upper', 'total' are collinear; 'kind', 'finish', 'garage', 'grade'" in str(
        warning.message
    )
    least = int(100 * fit.any_of(["ground", "upper", "total"])) / 100
    assert f"≥ {least:.2f}  ground, upper, total\n" in str(fit)
    assert "ground, upper, total" in fit._repr_html_()


def test_a_named_model_with_a_redundant_term():
    fit = pj.select(X, Y)
    with pytest.warns(pj.PepjaxWarning, match="'garage' can go at no loss"):
        assert fit.log_bf(["kind", "garage"]) == -np.inf
    with pytest.raises(pj.InputError, match="Compare against the smaller"):
        fit.log_bf("kind", against=["kind", "garage"])
    with pytest.warns(pj.PepjaxWarning, match="repeats a smaller model"):
        found = pj.log_bayes_factor(X, Y, all_models(7))
    np.testing.assert_array_equal(all_models(7)[found > -np.inf], [each.mask for each in listed()])
    pd.testing.assert_frame_equal(
        fit.coef(["ground", "upper", "total"]), fit.coef(["ground", "upper"])
    )


@pytest.mark.filterwarnings("error:The data do not determine")
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_new_row_that_breaks_a_dependency_is_warned_of(family):
    fit = pj.select(X, RESPONSES[family], family=family, prior=pj.HyperG())
    rows = X[X.garage == 1].head(3).assign(kind="attached", ground=9.0, total=lambda X: 9 + X.upper)
    fit.predict(rows)
    for odd in (
        rows.assign(finish=["fine", "none", "none"]),
        rows.assign(total=rows.total - [0, 1, 1]),
    ):
        with pytest.warns(pj.PepjaxWarning, match=r"2 of 3 rows \(first at position 1\)"):
            assert np.isfinite(fit.predict(odd)).all()
        fit.predict(odd, using=["ground", "finish"])


@pytest.mark.filterwarnings("error:The data do not determine")
def test_a_new_row_in_an_empty_cell_is_warned_of():
    fit = pj.select("y ~ g * h", crossed(), heredity=True)
    fit.predict(crossed())
    fit.predict({"g": "c", "h": "z"}, using=["g", "h"])
    for cell in {"g": "c", "h": "z"}, {"g": "a", "h": "y"}:
        with pytest.warns(pj.PepjaxWarning, match="do not determine"):
            fit.predict_interval(cell)


def test_a_saved_fit_keeps_its_bases(tmp_path):
    fit = pj.select(X, Y, always=["upper", "ground", "total"], search=pj.Enumerate(keep=2))
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(pj.load(tmp_path / "fit").coef(), fit.coef())


def test_studies_estimators_and_the_command_answer_as_select_does(tmp_path, capsys):
    swept = pj.sensitivity(X, Y, n_star=[60, 120])
    for n_star, row in swept.iterrows():
        np.testing.assert_allclose(row, pj.select(X, Y, prior=pj.JPEP(n_star=n_star)).inclusion)
    numbers = X.select_dtypes("number")
    fit = pj.select(numbers, Y)
    fits = pj.select_many(numbers.to_numpy(), np.stack([Y, Y[::-1]]))
    np.testing.assert_allclose(fits.coef().loc[0], fit.coef()["mean"])
    np.testing.assert_allclose(pj.PEPRegressor().fit(numbers, Y).predict(numbers), fit.predict())
    X.assign(y=Y, flat=1).to_csv(tmp_path / "houses.csv", index=False)
    main(["select", str(tmp_path / "houses.csv"), "--response", "y"])
    assert "ground, upper, total" in capsys.readouterr().out


@pytest.mark.slow
def test_skipping_among_collinear_terms_changes_no_probability(monkeypatch):
    random = np.random.default_rng(0)
    frame = X.join(pd.DataFrame(random.normal(size=(len(X), 3))).add_prefix("z"))
    frame = frame.assign(copy=frame.z0, again=frame.kind)
    y = random.poisson(np.exp(1 + 1.0 * (X.kind == "attached") + 0.4 * frame.z0))
    options = {"family": "poisson", "prior": pj.BIC()}
    log_bf = pj.log_bayes_factor(frame, y, all_models(12), **options)
    bounds = []
    ceiling = pruning.Ceiling.__call__
    monkeypatch.setattr(
        pruning.Ceiling, "__call__", lambda *each: bounds.append(ceiling(*each)) or bounds[-1]
    )
    fit = pj.select(frame, y, **options, **UNIFORM)
    np.testing.assert_allclose(fit.inclusion, softmax(log_bf) @ all_models(12), atol=1e-6)
    assert (bounds[0] < np.inf).all()
