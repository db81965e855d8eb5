"""However a study is cut up or interrupted, it ends with the same tables."""

import functools
import itertools
import json
import os
import shutil
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import pepjax as pj
from pepjax.study.folder import VERSION, Folder
from pepjax.study.study import Study
from tests.examples import REFERENCE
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
@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_every_version_resumes_for_good(version, expected, tmp_path):
    folder = shutil.copytree(REFERENCE / f"study-version-{version}", tmp_path / "study")
    before = {file: file.read_bytes() for file in folder.iterdir()}
    assert_resumes(folder, expected, 8)
    assert_resumes(folder, expected, 0)
    assert before == {file: file.read_bytes() for file in before}
    manifest = json.loads((folder / "manifest.json").read_text())
    (folder / "manifest.json").write_text(json.dumps(manifest | {"version": VERSION + 1}))
    with pytest.raises(pj.InputError, match="newer pepjax"):
        toy.run(folder)


def interrupt(monkeypatch, owner, name, call, action):
    """Do `action` just before that call of `owner.name`, as another process might."""
    original, calls = getattr(owner, name), itertools.count(1)

    @functools.wraps(original)
    def interrupted(*arguments, **keywords):
        if next(calls) == call:
            action()
        return original(*arguments, **keywords)

    monkeypatch.setattr(owner, name, interrupted)


@pytest.mark.filterwarnings("ignore:.*was begun with", "ignore:.*not written there")
@pytest.mark.parametrize("version_one", [False, True])
@pytest.mark.parametrize(
    "moment",
    [(Study, "run", 1), (Study, "run", 2), (pq, "write_table", 2), (Folder, "read", 2)],
    ids=["first chunk", "second chunk", "while writing", "while gathering"],
)
def test_a_restart_stops_the_earlier_run(moment, version_one, tmp_path, monkeypatch):
    folder, other = tmp_path / "study", {"seed": 1, "chunk_size": 4}
    right = toy.run(tmp_path / "alone", **other).table
    if version_one:
        shutil.copytree(REFERENCE / "study-version-1", folder)
    results = []
    interrupt(monkeypatch, *moment, lambda: results.append(toy.run(folder, restart=True, **other)))
    with pytest.raises(pj.InputError, match="restarted or deleted while this study ran"):
        toy.run(folder, chunk_size=4)
    pd.testing.assert_frame_equal(results[0].table, right)
    assert_resumes(folder, right, 4 if moment[0] is pq else 0, **other)


@pytest.mark.parametrize("restart", [False, True])
def test_two_runs_of_one_study_share_a_folder_unless_one_restarts(
    restart, expected, tmp_path, monkeypatch
):
    interrupt(monkeypatch, Study, "run", 2, lambda: toy.run(tmp_path, restart=restart))
    with pytest.raises(pj.InputError, match="restarted") if restart else nullcontext():
        pd.testing.assert_frame_equal(toy.run(tmp_path, chunk_size=5).table, expected)
    assert_resumes(tmp_path, expected, 0)


@pytest.mark.parametrize("source", ["another seed", "version 1", "other replicates"])
def test_a_foreign_chunk_is_set_aside(source, expected, tmp_path):
    toy.run(tmp_path / "study", chunk_size=2)
    toy.run(tmp_path / "other", chunk_size=2, seed=1)
    first, second = sorted((tmp_path / "study").glob("*.parquet"))[:2]
    foreign = {
        "another seed": tmp_path / "other" / first.name,
        "version 1": REFERENCE / "study-version-1" / first.name,
        "other replicates": second,
    }[source]
    shutil.copy(foreign, first)
    with pytest.warns(pj.PepjaxWarning, match="not written there"):
        assert_resumes(tmp_path / "study", expected, 2)
    assert first.with_suffix(".foreign").read_bytes() == foreign.read_bytes()


def test_a_chunk_that_is_lost_during_the_run(expected, tmp_path, monkeypatch):
    interrupt(monkeypatch, Study, "run", 2, lambda: next(tmp_path.glob("*.parquet")).unlink())
    assert_resumes(tmp_path, expected, 15, chunk_size=3)
    monkeypatch.setattr(Folder, "write", lambda *_: None)
    with pytest.raises(OSError, match="keep vanishing"):
        toy.run(tmp_path, replicates=13)


@pytest.mark.parametrize("key", ["id", "study", "versions", "version"])
def test_an_incomplete_manifest(key, tmp_path):
    toy.run(tmp_path, replicates=1)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    (tmp_path / "manifest.json").write_text(json.dumps(manifest | {key: None}))
    with pytest.raises(pj.InputError, match="damaged"):
        toy.run(tmp_path)


def test_absurdly_many_replicates(tmp_path):
    with pytest.raises(pj.InputError, match="replicates="):
        toy.run(tmp_path, replicates=10**13)


def test_only_a_replicates_own_warnings_are_its_notes(tmp_path):
    def analyse(data, seed):
        stranger.submit(warnings.warn, "a stranger's", pj.PepjaxWarning).result()
        with ThreadPoolExecutor(1) as own:
            own.submit(warnings.warn, "its own", pj.PepjaxWarning).result()
        warnings.warn("a library's", stacklevel=1)
        return {"value": data}

    with ThreadPoolExecutor(1) as stranger, warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        stranger.submit(int).result()
        notes = pj.run_study(tmp_path, lambda seed: 1, analyse, replicates=1).notes
    assert notes.message.tolist() == ["its own"]
    assert [str(each.message) for each in shown[:2]] == ["a stranger's", "a library's"]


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
