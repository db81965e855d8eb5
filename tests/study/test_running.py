"""However a study is cut up or interrupted, it ends with the same tables."""

import json
import os
import shutil
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import pepjax as pj
from tests.examples import REFERENCE, ROOT
from tests.study import toy


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return toy.run(tmp_path_factory.mktemp("whole"), chunk_size=12).table


def assert_resumes(folder, expected, computed, **options):
    toy.calls.clear()
    pd.testing.assert_frame_equal(toy.run(folder, **options).table, expected, check_exact=True)
    assert len(toy.calls) == 4 * computed


def test_the_table(expected):
    assert list(expected) == ["replicate", "n", "power", "moment", "noise"]
    assert (len(expected), expected.noise.nunique(), expected.moment.nunique()) == (48, 12, 48)


@pytest.mark.parametrize("chunk_size", [None, 1, 5])
def test_chunks_and_extensions_change_nothing(chunk_size, expected, tmp_path):
    toy.run(tmp_path, replicates=7, chunk_size=chunk_size)
    assert_resumes(tmp_path, expected, 5, chunk_size=chunk_size)
    assert_resumes(tmp_path, expected[:12], 0, replicates=3)


def test_a_killed_driver(expected, tmp_path):
    (tmp_path / "fuse").touch()
    environment = os.environ | {"FUSE": str(tmp_path / "fuse")}
    done = subprocess.run([sys.executable, toy.__file__, tmp_path / "study"], env=environment)
    assert done.returncode == -9
    assert_resumes(tmp_path / "study", expected, 8)


@pytest.mark.filterwarnings("ignore")
def test_a_dask_cluster_with_a_killed_worker(expected, tmp_path):
    from distributed import LocalCluster

    (tmp_path / "fuse").touch()
    environment = {"FUSE": str(tmp_path / "fuse"), "PYTHONPATH": str(ROOT)}
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, env=environment, **local) as cluster:
        assert_resumes(
            tmp_path / "study", expected, 0, scheduler=cluster.scheduler_address, chunk_size=2
        )
        with cluster.get_client() as client:
            assert_resumes(tmp_path / "again", expected, 0, scheduler=client)
    assert len(list(tmp_path.glob("blown-*"))) == 1


def test_a_truncated_chunk(expected, tmp_path):
    toy.run(tmp_path, chunk_size=3)
    chunk = sorted(tmp_path.glob("*.parquet"))[1]
    chunk.write_bytes(chunk.read_bytes()[:-20])
    with pytest.warns(pj.PepjaxWarning, match="damaged"):
        assert_resumes(tmp_path, expected, 3)


def test_a_failed_write(expected, tmp_path, monkeypatch):
    def fill_the_disk(_):
        if len(list(tmp_path.glob("*.parquet"))) == 2:
            raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_the_disk)
        with pytest.raises(OSError, match="No space"):
            toy.run(tmp_path, chunk_size=3)
    assert len(os.listdir(tmp_path)) == 3
    assert_resumes(tmp_path, expected, 6)


@pytest.mark.parametrize("change", [{"seed": 1}, {"settings": {"n": [5], "power": [1, 2]}}])
def test_other_settings_are_refused(change, expected, tmp_path):
    toy.run(tmp_path, **change)
    with pytest.raises(pj.InputError, match=f"different settings.*{next(iter(change))}"):
        toy.run(tmp_path)
    assert_resumes(tmp_path, expected, 12, restart=True)


@pytest.mark.filterwarnings("ignore:.*was begun with")
def test_version_one_resumes_for_good(expected, tmp_path):
    folder = shutil.copytree(REFERENCE / "study-version-1", tmp_path / "study")
    assert_resumes(folder, expected, 8)
    manifest = json.loads((folder / "manifest.json").read_text())
    (folder / "manifest.json").write_text(json.dumps(manifest | {"version": 2}))
    with pytest.raises(pj.InputError, match="newer pepjax"):
        toy.run(folder)


@pytest.mark.parametrize("batched", [False, True])
def test_failures_and_warnings_are_kept_by_replicate(batched, tmp_path):
    def one(value, seed):
        if value < 0.2:
            raise pj.InputError("too small")
        if value > 0.8:
            warnings.warn("large", pj.PepjaxWarning, stacklevel=1)
        return {"value": value}

    def run(folder, analyse, batched):
        def generate(seed):
            return np.random.default_rng(seed).random()

        return pj.run_study(tmp_path / folder, generate, analyse, replicates=40, batched=batched)

    values = run("plain", lambda value, seed: {"value": value}, False).table.value
    with pytest.warns(pj.PepjaxWarning, match="replicates have a"):
        table, notes = run("noted", (lambda *lists: map(one, *lists)) if batched else one, batched)
    assert table.replicate.tolist() == values.index[values >= 0.2].tolist()
    assert notes.replicate[notes.kind == "failure"].tolist() == values.index[values < 0.2].tolist()
    assert notes.replicate[notes.kind == "warning"].tolist() == values.index[values > 0.8].tolist()
