"""Data for tests. Most use `small`, since each new shape is compiled anew."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pepjax as pj
from pepjax.data.new_data import read_new_data
from pepjax.data.response import ResponseReader

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
NAMES = [f"X{j}" for j in range(1, 7)]

ignore_cautions = pytest.mark.filterwarnings("ignore::pepjax.PepjaxWarning")


def reference(name):
    return json.loads((REFERENCE / f"{name}.json").read_text())


def small(seed=0, n=40, p=6):
    """Correlated columns, of which the first and third matter."""
    random = np.random.default_rng(seed)
    X = random.normal(size=(n, p)) + 0.7 * random.normal(size=(n, 1)) + np.arange(p) / 2
    return X, 0.5 + 0.8 * X[:, 0] - 0.5 * X[:, min(2, p - 1)] + random.normal(size=n)


def mixed(seed=0, n=90):
    """Two numeric columns and two factors."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": random.normal(size=n), "z": random.uniform(1, 3, n)})
    frame["g"] = random.permutation(np.resize(["a", "b", "c"], n))
    frame["h"] = random.permutation(np.resize(["no", "yes"], n))
    signal = 0.6 * frame.x + 0.7 * (frame.g == "b") + 0.6 * frame.x * (frame.g == "c")
    return frame.assign(y=signal + random.normal(size=n))


def split(frame):
    return frame.drop(columns="y"), frame["y"]


def crime():
    return split(pj.datasets.uscrime())


def nott_kohn():
    return split(pd.read_csv(REFERENCE / "nott_kohn.csv"))


def all_models(p):
    return (np.arange(2**p)[:, None] >> np.arange(p)) & 1 == 1


def within_errors(estimate, truth, error, floor=1e-9):
    """4.5 standard errors fail by chance once in 150,000 comparisons."""
    np.testing.assert_array_less(abs(np.asarray(estimate) - truth), 4.5 * np.asarray(error) + floor)


def python(*arguments, cwd=ROOT, **environment):
    """Run Python in a new process, and give its output."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=cwd,
        env=os.environ | environment,
        timeout=500,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def new_columns(design, new):
    """The design's columns for new rows."""
    return read_new_data(design, ResponseReader(), new, np.ones(len(design.names), bool), {}).X
