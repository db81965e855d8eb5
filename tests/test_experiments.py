import runpy
import shutil
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pepjax as pj
from tests.examples import REFERENCE, ROOT, ignore_cautions, nott_kohn, reference, within_errors

FOLDER = ROOT / "experiments"
RESULTS = ROOT / "results"
STORED = REFERENCE / "experiments"


@pytest.fixture
def run(monkeypatch):
    def script(name, *flags):
        monkeypatch.setattr(sys, "argv", [name, *map(str, flags)])
        with matplotlib.rc_context():
            runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")

    monkeypatch.syspath_prepend(FOLDER)
    return script


def read(folder, name):
    return pd.read_csv(folder / f"{name}.csv")


def assert_same(found, expected):
    """Tables are written with six digits."""
    pd.testing.assert_frame_equal(found, expected, rtol=2e-5, atol=2e-6, check_dtype=False)


@pytest.fixture
def quick(run, tmp_path):
    """Runs a study, checks its exact tables, and gives the sampled ones for the test to check.

    To store a study's tables anew, run it with --quick, and copy them to `STORED`.
    """

    def study(name, exact=(), sampled=()):
        run(name, "--quick", "--out", tmp_path)
        assert {path.stem for path in tmp_path.glob("*.csv")} == {*exact, *sampled}
        for table in *exact, *sampled:
            assert set(read(tmp_path, table)) <= set(read(RESULTS, table))
        for table in exact:
            assert_same(read(tmp_path, table), read(STORED, table))
        return [read(tmp_path, table) for table in sampled]

    return study


EXACT_STUDIES = {
    "best_models": ["best_models", "best_models_spread"],
    "training_stability": ["training_stability"],
    "method_comparison": [
        f"comparison_{name}" for name in ("rmse", "contest", "selection", "inclusion")
    ],
    "consistency": ["consistency"],
    "jpep_diagnostic": [f"jpep_diagnostic_{name}" for name in ("printed", "ozone", "spread")],
    "parsimony": ["parsimony"],
}


@pytest.mark.slow
@ignore_cautions
@pytest.mark.parametrize("name", EXACT_STUDIES)
def test_an_exact_study_gives_the_stored_values(name, quick):
    quick(name, EXACT_STUDIES[name])


def assert_same_spread(found, runs, expected, committed_runs):
    """The log of a normal sample's sd has the variance 1/(2·runs − 2)."""
    error = np.sqrt(1 / (2 * runs - 2) + 1 / (2 * committed_runs - 2))
    within_errors(np.log(found), np.log(expected), error)


@pytest.mark.slow
def test_the_monte_carlo_errors_are_the_committed_ones(quick):
    tables = ["monte_carlo_by_data_set", "monte_carlo_error"]
    found, summary = quick("monte_carlo_error", sampled=tables)
    keys = ["replicate", "method", "model"]
    expected = found[keys].merge(read(RESULTS, tables[0]))
    assert len(expected) == 4
    per_run = np.sqrt(1 / 20 + 1 / 100)
    within_errors(found.bias, expected.bias, expected.sd * per_run)
    assert_same_spread(found.sd, 20, expected.sd, 100)
    assert_same_spread(found.rmse, 20, expected.rmse, 100)
    within_errors(found.coverage, expected.coverage, np.sqrt(0.1 * 0.9) * per_run)
    for column, relative_sd in ("reported_error", 0.07), ("ess", 0.09):  # between runs
        within_errors(found[column] / expected[column], 1, relative_sd * per_run)
    medians = found.drop(columns="replicate").groupby(keys[1:], sort=False).median().reset_index()
    assert_same(summary[medians.columns], medians)


@pytest.mark.slow
def test_the_ozone_noise_is_the_committed_one(quick):
    (found,) = quick("ozone_noise", sampled=["ozone_noise"])
    expected = read(RESULTS, "ozone_noise")[:4]
    assert_same(found.loc[:, :"gap"], expected.loc[:, :"gap"])
    per_run = np.sqrt(1 / 16 + 1 / 400)
    within_errors(found.noise_mean, expected.noise_mean, expected.noise_sd * per_run)
    assert_same_spread(found.noise_sd, 16, expected.noise_sd, 400)
    for share in "share_as_far", "share_any_as_far":
        within_errors(found[share], expected[share], per_run / 2)


@ignore_cautions
def test_the_posterior_quantiles_are_the_committed_ones(quick):
    tables = ["posterior_boxplots", "posterior_boxplots_spread"]
    found, spread = quick("posterior_boxplots", sampled=tables)
    expected = read(RESULTS, tables[0]).query("prior == 'EPP'")
    exact = ["prior", "column", "mle", "mle_error"]
    assert_same(found[exact], expected[exact])
    # Both have 4,000 draws, from laws whose tails are no heavier than Student's on 10 df.
    law = stats.t(10)
    scale = (expected.q3 - expected.q1) / (2 * law.ppf(0.75))
    levels = {"whislo": 0.025, "q1": 0.25, "med": 0.5, "q3": 0.75, "whishi": 0.975}
    for name, level in levels.items():
        error = np.sqrt(2 * level * (1 - level) / 4000) / law.pdf(law.ppf(level))
        within_errors(found[name], expected[name], scale * error)
    # These are means over the coefficients, so they err less than one interquartile range does.
    stored = read(STORED, tables[1])
    error = np.sqrt(2 * 0.5 * 0.5 / 4000) / law.pdf(law.ppf(0.75)) / (2 * law.ppf(0.75))
    within_errors(spread.loc[:, "q05":], stored.loc[:, "q05":], error * stored.q95.max())


@ignore_cautions
def test_the_ozone_search_gives_the_committed_probabilities(quick):
    exact = ["ozone_best_models", "ozone_paper_models", "ozone_sizes"]
    (found,) = quick("ozone_search", exact, ["ozone_screening"])
    expected = read(RESULTS, "ozone_screening")
    assert_same(found[["term", "kept_by_the_paper"]], expected[["term", "kept_by_the_paper"]])
    error = np.hypot(found["Z-PEP inclusion_error"], expected["Z-PEP inclusion_error"])
    assert error.max() < 0.05
    # The errors come from 32 chains, so their own noise widens the bound.
    within_errors(found["Z-PEP inclusion"], expected["Z-PEP inclusion"], 1.2 * error, 1e-3)
    assert found.kept[expected["Z-PEP inclusion"] > 0.7].all()
    assert not found.kept[expected["Z-PEP inclusion"] < 0.1].any()


@ignore_cautions
def test_the_ozone_predictions_give_the_stored_errors(quick):
    (found,) = quick("ozone_prediction", ["ozone_rmse_models"], ["ozone_rmse"])
    expected = read(STORED, "ozone_rmse")
    assert_same(found[["model", "prior"]], expected[["model", "prior"]])
    error = np.sqrt(2) * 8.5e-4  # in both tables, one RMSE from 1,000 draws has at most this sd
    within_errors(found.filter(regex="mean|std"), expected.filter(regex="mean|std"), error)
    percent = 100 * error / expected.with_noise_mean
    within_errors(found.percent_over_full, expected.percent_over_full, percent)


@pytest.mark.slow
def test_the_sweep_gives_the_committed_results_and_resumes(run, tmp_path, capsys):
    flags = "--n-star", "17,50", "--replicates", 1, "--out", tmp_path
    run("nott_kohn_sweep", *flags)
    found = pd.read_csv(tmp_path / "sweep_inclusion.csv")
    committed = pd.read_csv(RESULTS / "sweep_inclusion.csv").query(
        "replicate < 2 and n_star in (17, 50)"
    )
    pd.testing.assert_frame_equal(found, committed.reset_index(drop=True), atol=2e-6)
    assert "Device" in capsys.readouterr().out
    assert len(list(tmp_path.glob("*.png"))) == 2
    with pytest.raises(SystemExit, match=r"different settings.*--restart"):
        run("nott_kohn_sweep", *flags, "--prior", "J-PEP")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pj, "sensitivity", None)
        run("nott_kohn_sweep", *flags)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "sweep_inclusion.csv"), found)


@pytest.mark.filterwarnings("ignore:.*was begun with")
def test_a_sweep_of_the_first_release_is_extended(run, tmp_path, monkeypatch):
    shutil.copytree(REFERENCE / "sweep-version-1", tmp_path / "studies" / "sweep")
    counts, sensitivity = [], pj.sensitivity
    monkeypatch.setattr(
        pj, "sensitivity", lambda X, y, **more: counts.append(len(y)) or sensitivity(X, y, **more)
    )
    run("nott_kohn_sweep", "--n-star", "20,50", "--replicates", 3, "--out", tmp_path)
    assert counts == [2]
    committed = pd.read_csv(RESULTS / "sweep_inclusion.csv")
    committed = committed.query("replicate < 4 and n_star in (20, 50)").reset_index(drop=True)
    found = pd.read_csv(tmp_path / "sweep_inclusion.csv")
    pd.testing.assert_frame_equal(found, committed, rtol=0, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["LASSO", "SCAD"])
def test_penalised_paths_match_ncvreg(method):
    path = runpy.run_path(str(FOLDER / "penalised.py"))["path"]
    (X, y), penalties = (each.to_numpy() for each in nott_kohn()), np.geomspace(4, 0.05, 60)
    fits = path(method, X, y, penalties, tolerance=1e-11)
    for case in reference("ncvreg")[method.lower()]:
        found = fits[abs(penalties - case["lambda"]).argmin()]
        np.testing.assert_allclose(found, list(case["coefficients"].values()), atol=1e-6)
