"""Survival times."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pepjax as pj
from pepjax.cli.main import main
from pepjax.execution.runtime import computing
from pepjax.numerics.risk_sets import RiskSets
from tests.examples import REFERENCE, all_models, ignore_cautions, reference, within_errors
from tests.oracles import extended

DATA = pd.read_csv(REFERENCE / "responses.csv")
DATA = DATA[[*"abcd", "time", "event"]].assign(g=np.resize(list("uvw"), len(DATA)))
FORMULA = "Surv(time, event) ~ . - g"
X = DATA[list("abcd")].to_numpy()


def cox(formula=FORMULA, data=DATA, **options):
    return pj.select(formula, data, family="cox", **options)


@pytest.fixture(scope="module")
def fit():
    return cox()


def test_outside_values(fit):
    expected = reference("families")["cox"]
    assert fit.inclusion.to_dict() == pytest.approx(expected["default"], abs=0.01)
    by_bic = pj.select(
        DATA[list("abcd")], DATA.time, family="cox", event=DATA.event, prior=pj.BIC()
    )
    assert by_bic.inclusion.to_dict() == pytest.approx(expected["BIC"], abs=1e-5)
    assert f"{DATA.event.sum()} events" in repr(fit)


@pytest.mark.parametrize("kind", ["no ties", "heavy ties", "strata", "pairs", "a far value"])
def test_bic_against_the_plain_likelihood(kind):
    frame = DATA.assign(g=0, time=DATA.time + np.arange(160) / 1e4)
    changes = {
        "heavy ties": {"time": 1.0 * (DATA.time > 1)},
        "strata": {"time": DATA.time, "g": np.arange(160) % 2},
        "pairs": {"g": np.arange(160) // 2},
        "a far value": {"a": DATA.a + 1e4 * (frame.time == frame.time[frame.event == 1].min())},
    }
    frame = frame.assign(**changes.get(kind, {}))
    formula = "Surv(time, event) ~ a + b + offset(c / 2) + strata(g)"
    found = pj.log_bayes_factor(formula, frame, all_models(2), pj.BIC(), family="cox")
    rows = frame.time, frame.event, frame.g, X[:, 2] / 2
    expected = extended.bic(extended.Survival(frame[["a", "b"]].to_numpy(), *rows), all_models(2))
    np.testing.assert_allclose(found, expected - expected[0], atol=1e-6)


def test_a_billion_tied_events():
    """Σ log(x + l) is a difference of log Γ."""
    sets = RiskSets.of(np.zeros(2, int), np.array([2.0, 1.0]), np.array([0, 1e9]))
    x = np.array([1e-3, 40, 1e8])
    with computing():
        found = sets.log_totals(np.log(np.column_stack([x, 1e9 + 0 * x]))) @ sets.count
    np.testing.assert_allclose(found, special.gammaln(x + 1e9 + 1) - special.gammaln(x + 1), 1e-12)


def hard(kind):
    columns = X[:30, :2].copy()
    time, event = DATA.time.to_numpy()[:30], DATA.event.to_numpy()[:30]
    if kind == "perfect order":
        time = np.exp(-columns[:, 0])
    if kind == "a group without events":
        columns[:, 0] = (event == 0) & (columns[:, 1] > 0)
    if kind == "a far value":
        columns[np.where(event, time, np.inf).argmin(), 0] = 1e5
    if kind == "one event":
        event = np.arange(30) == 4
    if kind == "one time":
        time = np.zeros(30)
    return columns, time, event


@ignore_cautions
@pytest.mark.parametrize(
    "kind", ["perfect order", "a group without events", "a far value", "one event", "one time"]
)
def test_bayes_factors_against_a_grid(kind):
    columns, time, event = hard(kind)
    found = pj.estimate_log_bayes_factor(columns, time, [1, 0], family="cox", event=event)
    assert found.standard_error[0] < 0.007
    expected = extended.on_a_grid(extended.Survival(columns, time, event), 0.04)
    within_errors(found.value, expected, found.standard_error, 0.002)  # the grid's own error


@pytest.mark.parametrize("kind", ["perfect order", "a group without events"])
def test_a_monotone_likelihood_is_named(kind):
    columns, time, event = hard(kind)
    with pytest.raises(pj.InputError, match="monotone in 'X1'"):
        pj.select(columns, time, family="cox", event=event, prior=pj.BIC())
    with pytest.warns(pj.PepjaxWarning, match="is monotone"):
        fit = pj.select(columns, time, family="cox", event=event, always="X1")
    assert np.isfinite(fit.coef()).all(axis=None)


@pytest.mark.slow
def test_both_searches_agree_with_a_plain_sampler():
    frame = DATA[:70]
    model = extended.Survival(X[:70], frame.time, frame.event, frame.g.factorize()[0])
    slopes, _ = extended.chain(model, 100, 600)
    inclusion, error = extended.mean_and_error(slopes != 0)
    for search in (
        pj.MC3(iterations=100),
        pj.MC3(moves="metropolis", iterations=300),
        pj.Enumerate(),
    ):
        fit = cox("Surv(time, event) ~ . + strata(g)", frame, search=search)
        within_errors(fit.inclusion, inclusion, np.hypot(error, fit.inclusion_error))
    within_errors(fit.coef()["mean"], *extended.mean_and_error(slopes), 0.002)


def test_predictions_and_curves_are_means_over_the_draws(fit):
    slopes = fit.sample(2000).to_numpy()
    risk = np.exp((X - X.mean(0)) @ slopes.T)
    within_errors(fit.predict(DATA[:3]), risk[:3].mean(1), risk[:3].std(1) / np.sqrt(1000))
    model = extended.Survival(X, DATA.time, DATA.event)
    is_past = np.sort(DATA.time[DATA.event == 1]) <= 1.5
    alive = np.exp(-risk[:3] * (is_past @ (1 / (model.shares @ risk))))
    curves = fit.survival(DATA[:3], [1.5, 0])
    within_errors(curves["mean"][:, 1.5], alive.mean(1), alive.std(1) / np.sqrt(1000))
    assert (curves.xs(0, level="time") == 1).all(axis=None)


def test_without_terms_the_interval_is_nelson_and_aalens(fit):
    model = extended.Survival(X, DATA.time, DATA.event)
    steps = 1 / model.shares.sum(1)[np.sort(DATA.time[DATA.event == 1]) <= 3]
    found = -np.log(fit.survival(times=3, level=0.683, using=[]).to_numpy()[0])
    sd = np.linalg.norm(steps)
    np.testing.assert_allclose(found, steps.sum() + np.array([0, sd, -sd]), atol=0.15 * sd)


@ignore_cautions
def test_frequencies_factors_strata_and_saving(tmp_path):
    frame = DATA.assign(times=np.arange(160) % 4, h=np.arange(160) // 80, k=np.arange(160) % 5 > 1)
    frame = frame.assign(same=frame.h * 0.1, twin=frame.a + frame.h)
    formula = "Surv(time, event == 1) ~ a * g + b + same + twin + strata(h, k)"
    options = {"prior": pj.HyperG(), "heredity": True, "always": "b"}
    fit = cox(formula, frame, weights="times", **options)
    written_out = cox(formula, frame.loc[frame.index.repeat(frame.times)], **options)
    np.testing.assert_allclose(fit.inclusion, written_out.inclusion, atol=1e-6)
    assert "'same' is constant within every risk set" in " ".join(fit.warnings)
    assert not any({"a", "twin"} <= set(terms) for terms in fit.top(99).terms)
    fit.save(tmp_path / "fit")
    curves = pj.load(tmp_path / "fit").survival(frame[78:82], 1)
    pd.testing.assert_frame_equal(curves, fit.survival(frame[78:82], 1))
    assert len(pj.plot.survival(fit).lines) == 4
    for new in frame.assign(h=7), frame.drop(columns="k"):
        with pytest.raises(pj.InputError, match="Each stratum has its own baseline"):
            fit.survival(new)


def test_many_data_sets():
    options = {"family": "cox", "prior": pj.BIC()}
    fits = pj.select_many(X, [DATA.time, DATA.time], event=[DATA.event, 1 - DATA.event], **options)
    one = pj.select(X, DATA.time, event=1 - DATA.event, **options)
    np.testing.assert_allclose(fits.inclusion.iloc[1], one.inclusion, atol=1e-6)
    np.testing.assert_allclose(fits.coef().iloc[1], one.coef()["mean"], atol=1e-6)


def test_the_command(fit, tmp_path, capsys):
    data, saved = str(tmp_path / "data.csv"), str(tmp_path / "fit")
    DATA.to_csv(data, index=False)
    flags = "--family cox --response time --event event --drop g --save"
    main(["select", data, *flags.split(), saved])
    assert "Efron" in capsys.readouterr().out
    for more, expected in ([], fit.predict()), (["--times", "2"], fit.survival(DATA, 2)["mean"]):
        main(["predict", saved, data, *more])
        found = pd.read_csv(io.StringIO(capsys.readouterr().out))
        np.testing.assert_allclose(found["mean"], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(time - 1, event) ~ a", "are negative"),
        ("Surv(time, event + 1) ~ a", r"must be 0 \(censored\) or 1"),
        ("Surv(time, g) ~ a", "it is text"),
        ("Surv(time, event > 1) ~ a", "no events"),
        ("Surv(time, time, event) ~ a", "entry times"),
        ("Surv(time, event, type='left') ~ a", "censored on the right"),
        ("time ~ a", "which are censored"),
        ("Surv(time, event) ~ a:strata(g)", "added on its own"),
        ("Surv(time, event) ~ a + frailty(g)", "independent"),
        ("Surv(time, event) ~ a + strata(a)", "another row at risk|constant within"),
    ],
)
def test_bad_input(formula, message):
    with pytest.raises(pj.InputError, match=message):
        cox(formula)


def test_what_has_no_meaning(fit):
    with pytest.raises(pj.InputError, match=r"family=.cox"):
        pj.select(FORMULA, DATA)
    with pytest.raises(pj.InputError, match=r"family=.cox"):
        pj.select("time ~ a", DATA).survival()
    with pytest.raises(pj.InputError, match="baseline hazard free"):
        fit.predict_interval()
    with pytest.raises(pj.InputError, match="baseline hazard free"):
        fit.log_predictive(DATA, DATA.time)
    with pytest.warns(pj.PepjaxWarning, match="No row was followed"):
        fit.survival(times=1e3)
