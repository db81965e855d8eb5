"""A cluster gives the tables of one process, or ends with a message."""

import os
import signal
import subprocess
import sys
import threading
import time
import warnings

import dask
import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

import pepjax as pj
from pepjax.study import cluster as driver
from tests.examples import ROOT
from tests.study import toy

pytestmark = pytest.mark.filterwarnings("ignore")


def local(workers, threads=1, **options):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=threads,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        **options,
    )


def run(folder, analyse, **options):
    def generate(seed):
        return np.random.default_rng(seed).random()

    return pj.run_study(folder, generate, analyse, **{"replicates": 8, "chunk_size": 1} | options)


@pytest.fixture
def failing_last(tmp_path):
    """Makes an analysis that does something in replicate 7."""
    last = run(tmp_path / "plain", lambda value, seed: {"seed": seed}).table.seed[7]
    return lambda action: lambda value, seed: {"value": action() if seed == last else value}


@pytest.mark.slow
def test_a_worker_that_is_killed_once(tmp_path):
    expected = toy.run(tmp_path / "here").table
    (tmp_path / "fuse").touch()
    with local(2, env={"FUSE": str(tmp_path / "fuse"), "PYTHONPATH": str(ROOT)}) as cluster:
        found = toy.run(tmp_path / "study", scheduler=cluster.scheduler_address, chunk_size=2)
        with cluster.get_client() as client:
            again = toy.run(tmp_path / "again", scheduler=client)
    for each in found, again:
        pd.testing.assert_frame_equal(each.table, expected, check_exact=True)
    assert len(list(tmp_path.glob("blown-*"))) == 1


def test_notes_on_a_worker_with_four_threads(tmp_path):
    def analyse(value, seed):
        with warnings.catch_warnings(action="ignore"):
            time.sleep(value / 200)
            warnings.warn("silenced", pj.PepjaxWarning, stacklevel=1)
        if value > 0.5:
            warnings.warn(str(value), pj.PepjaxWarning, stacklevel=1)
        time.sleep(0.002)
        return {"value": value}

    with local(1, 4, processes=False) as cluster, cluster.get_client() as client:
        table, notes = run(tmp_path, analyse, replicates=60, scheduler=client)
    large = table[table.value > 0.5]
    assert notes.replicate.tolist() == large.replicate.tolist()
    assert notes.message.tolist() == list(map(str, large.value))


@pytest.mark.slow
def test_a_task_that_kills_every_worker_it_meets(failing_last, tmp_path):
    analyse = failing_last(lambda: os.kill(os.getpid(), signal.SIGKILL))
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        local(1, env={"PYTHONPATH": str(ROOT)}) as cluster,
        pytest.raises(RuntimeError, match=r"again and again, with replicate.* 7 under way"),
    ):
        run(tmp_path / "study", analyse, scheduler=cluster.scheduler_address)
    assert len(list((tmp_path / "study").glob("*.parquet"))) >= 6


def test_a_task_that_kills_the_last_worker(failing_last, tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "_PATIENCE", 0.1)
    with local(0) as cluster, cluster.get_client() as client:
        command = f"-m distributed.cli.dask_worker {cluster.scheduler_address} --host 127.0.0.1"
        flags = "--no-nanny --nthreads 1 --no-dashboard --dashboard-address 127.0.0.1:0"
        worker = subprocess.Popen([sys.executable, *command.split(), *flags.split()], cwd=ROOT)
        try:
            with pytest.raises(RuntimeError, match=r"last worker died.* 7 under way"):
                run(tmp_path / "study", failing_last(lambda: os._exit(1)), scheduler=client)
        finally:
            worker.kill()
            worker.wait()


def test_a_cluster_whose_workers_are_yet_to_come(tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "_PATIENCE", 0.0)
    monkeypatch.setattr(driver, "_POLL_SECONDS", 0.05)
    told = []
    with local(0, processes=False) as cluster, cluster.get_client() as client:
        monkeypatch.setattr(driver, "warn", lambda texts: (told.extend(texts), cluster.scale(1)))
        assert len(run(tmp_path, lambda value, seed: {"value": value}, scheduler=client).table) == 8
    assert told == ["The cluster has no workers. The study waits for one."]


@pytest.mark.parametrize(
    ("action", "error", "message"),
    [
        (sys.exit, RuntimeError, "called exit in replicate 7"),
        (lambda: 1 / 0, ZeroDivisionError, "division"),
        (lambda: threading.Lock(), TypeError, "serialize"),
    ],
)
def test_other_faults_reach_the_driver(action, error, message, failing_last, tmp_path):
    with local(1, processes=False) as cluster, cluster.get_client() as client:
        with pytest.raises(error, match=message):
            run(tmp_path / "study", failing_last(action), scheduler=client)
        assert client.submit(abs, -1).result(timeout=30) == 1
