import io
import json

import numpy as np
import pandas as pd
import pytest

import pepjax as pj
from pepjax.cli.main import main
from pepjax.execution import work
from pepjax.execution.runtime import computing
from pepjax.families.glm.rule import GLMRule
from pepjax.problem.task import Candidates, make_task
from pepjax.request import read_problem
from pepjax.search.automatic import choose
from pepjax.search.enumeration import pruning
from tests.examples import ignore_cautions
from tests.oracles import glm as plain


@pytest.mark.parametrize("prior", [pj.LPEP(), pj.GPrior()])
def test_skipping_changes_no_probability(prior, monkeypatch):
    X, y = plain.simulated("binomial", n=700, p=7, slopes=(2, -2, 0.2))
    frame = pd.DataFrame(X).add_prefix("x").assign(g=np.resize(list("abc"), 700), y=y)
    monkeypatch.setattr(work, "newton", lambda *_: 6e5)  # for small chunks
    monkeypatch.setattr(work, "CHUNK", 0.0)
    fitted, call = [], GLMRule.__call__
    monkeypatch.setattr(
        GLMRule, "__call__", lambda rule, m: fitted.append(m.size.size) or call(rule, m)
    )
    fit = pj.select("y ~ .", frame, family="binomial", prior=prior)
    assert sum(fitted) < 200
    monkeypatch.setattr(pruning, "FITTED_NEGLIGIBLE", 1e-300)
    whole = pj.select("y ~ .", frame, family="binomial", prior=prior)
    error = np.hypot(fit.inclusion_error, whole.inclusion_error)
    np.testing.assert_array_less(abs(fit.inclusion - whole.inclusion), 5 * error + 1e-10)
    assert set(fit.top(256).terms) == set(whole.top(256).terms)


def test_weak_data_leave_out_large_models(monkeypatch):
    X, y = plain.simulated("binomial", n=300, p=8, slopes=(0.1,))
    whole = pj.select(X, y, family="binomial", prior=pj.GPrior(1e4))
    monkeypatch.setattr(pruning, "_FEWEST_TO_CUT", 1)
    fit = pj.select(X, y, family="binomial", prior=pj.GPrior(1e4))
    assert fit.model_size.posterior[7] == 0 < whole.model_size.posterior[7]
    np.testing.assert_allclose(fit.inclusion, whole.inclusion, rtol=0, atol=1e-8)
    np.testing.assert_allclose(fit.predict(X[:3]), whole.predict(X[:3]), atol=0.002)
    assert list(listed := fit.top(256).terms) == list(whole.top(len(listed)).terms)


@ignore_cautions
def test_select_many():
    X, y = map(
        np.stack, zip(*(plain.simulated("poisson", p=3, seed=s) for s in range(3)), strict=True)
    )
    y[1, 0], options = -1, {"family": "poisson", "offset": X[0, :, 2] / 4, "prior": pj.GPrior()}
    fits, last = pj.select_many(X, y, **options), pj.select(X[2], y[2], **options)
    assert list(fits.failures) == [1]
    assert "negative" in fits.failures[1]
    np.testing.assert_allclose(fits.inclusion.loc[2], last.inclusion)
    np.testing.assert_allclose(fits.coef().loc[2], last.coef()["mean"])
    new = {"new": X[0, :2], "offset": [1, 2]}
    np.testing.assert_allclose(fits.predict(**new)[2], last.predict(**new))
    binary = y > 1
    np.testing.assert_allclose(
        pj.select_many(X[:1], binary[:1], family="binomial", prior=pj.BIC()).inclusion.loc[0],
        pj.select(X[0], binary[0], family="binomial", prior=pj.BIC()).inclusion,
    )
    assert "two values" in pj.select_many(X, binary).warnings[0][0]


def test_the_command_line(tmp_path, capsys):
    X, y = plain.simulated("binomial", p=2)
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": np.where(y, "sick", "well")})
    data, saved = str(tmp_path / "data.csv"), str(tmp_path / "fit")
    frame.to_csv(data, index=False)
    main(["select", data, "--response", "y", "--family", "binomial", "--no-coefficients"])
    assert "the event is 'well'" in capsys.readouterr().out

    frame = frame.assign(y=y + 1, n=4, known=X[:, 0] / 9)
    frame.to_csv(data, index=False)
    fit = pj.select("y ~ .", frame, family="binomial", trials="n", offset="known", prior=pj.BIC())
    flags = "--family binomial --trials n --offset known --prior bic --json"
    for response in ["--response", "y"], ["--formula", "y ~ a + b"]:
        main(["select", data, *response, *flags.split(), "--save", saved])
        assert json.loads(capsys.readouterr().out)["inclusion"] == pytest.approx(
            dict(fit.inclusion)
        )
    formula = "cbind(y, n - y) ~ a + b + offset(known)"
    main(["select", data, "--formula", formula, "--family", "binomial", "--json"])
    top = json.loads(capsys.readouterr().out)["top"]
    assert [each["ess"] for each in top if not each["terms"]] == [None]

    frame.rename(columns={"n": "m", "known": "k"}).to_csv(renamed := str(tmp_path / "new.csv"))
    for arguments in [data], [renamed, "--trials", "m", "--offset", "k"]:
        main(["predict", saved, *arguments])
        found = pd.read_csv(io.StringIO(capsys.readouterr().out))
        np.testing.assert_allclose(found, fit.predict_interval())


@pytest.mark.slow
@pytest.mark.parametrize(("slopes", "search"), [([0.8] * 5, pj.Enumerate), ([], pj.MC3)])
def test_the_default_counts_only_the_models_that_cannot_be_skipped(slopes, search):
    X, y = plain.simulated("binomial", n=2000, p=17, slopes=slopes)
    with computing():
        problem = read_problem(X, y, "binomial", None)
        task = make_task(problem, Candidates.build(problem, None, None, False).space)
        assert isinstance(choose(task), search)
