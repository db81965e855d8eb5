import runpy
import shutil
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest

import pepjax as pj
from tests.examples import REFERENCE, ROOT, ignore_cautions, nott_kohn, reference

FOLDER = ROOT / "experiments"


@pytest.fixture
def run(monkeypatch):
    def script(name, *flags):
        monkeypatch.setattr(sys, "argv", [name, *map(str, flags)])
        with matplotlib.rc_context():
            runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")

    monkeypatch.syspath_prepend(FOLDER)
    return script


@ignore_cautions
@pytest.mark.parametrize(
    "name",
    [
        "monte_carlo_error",
        "best_models",
        "posterior_boxplots",
        "training_stability",
        "ozone_search",
        "ozone_prediction",
        "method_comparison",
        "consistency",
        "jpep_diagnostic",
    ],
)
def test_each_study_writes_the_tables_that_are_committed(name, run, tmp_path):
    run(name, "--quick", "--seed", 1, "--out", tmp_path)
    tables = list(tmp_path.glob("*.csv"))
    assert tables
    for path in tables:
        table = pd.read_csv(path)
        assert set(table) <= set(pd.read_csv(ROOT / "results" / path.name))
        assert len(table) > 0
        assert np.isfinite(table.select_dtypes("number")).all(axis=None)


def test_the_sweep_gives_the_committed_results_and_resumes(run, tmp_path, capsys):
    flags = "--n-star", "17,50", "--replicates", 1, "--out", tmp_path
    run("nott_kohn_sweep", *flags)
    found = pd.read_csv(tmp_path / "sweep_inclusion.csv")
    committed = pd.read_csv(ROOT / "results" / "sweep_inclusion.csv").query(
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
    committed = pd.read_csv(ROOT / "results" / "sweep_inclusion.csv")
    committed = committed.query("replicate < 4 and n_star in (20, 50)").reset_index(drop=True)
    found = pd.read_csv(tmp_path / "sweep_inclusion.csv")
    pd.testing.assert_frame_equal(found, committed, rtol=0, atol=1e-6)


@pytest.mark.parametrize("method", ["LASSO", "SCAD"])
def test_penalised_paths_match_ncvreg(method):
    path = runpy.run_path(str(FOLDER / "penalised.py"))["path"]
    (X, y), penalties = (each.to_numpy() for each in nott_kohn()), np.geomspace(4, 0.05, 60)
    fits = path(method, X, y, penalties, tolerance=1e-11)
    for case in reference("ncvreg")[method.lower()]:
        found = fits[abs(penalties - case["lambda"]).argmin()]
        np.testing.assert_allclose(found, list(case["coefficients"].values()), atol=1e-6)
