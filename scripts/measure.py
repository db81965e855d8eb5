"""Clocks, data and baselines for the benchmark."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import pepjax as pj

ROOT = Path(__file__).parents[1]


def warm(job: Callable[[], Any], repeats: int = 3) -> float:
    """The median seconds of a job, after one run that compiles it."""
    job()
    return float(np.median([once(job) for _ in range(repeats)]))


def once(job: Callable[[], Any]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def process(*arguments: Any) -> tuple[float, float]:
    """The seconds and peak gigabytes of a new Python process, with no compilation cache."""
    environment = {name: value for name, value in os.environ.items() if "CACHE_DIR" not in name}
    # A child starts with its parent's peak, so a small process in between takes the measure.
    relay = (
        "import resource, subprocess, sys, time; start = time.perf_counter();"
        "subprocess.run([sys.executable, *sys.argv[1:]], check=True, capture_output=True);"
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", relay, *map(str, arguments)]
    seconds, peak = subprocess.check_output(command, env=environment, cwd=ROOT / "scripts").split()
    return float(seconds), float(peak) * (1 if sys.platform == "darwin" else 1024) / 1e9


def regression(n: int, p: int, effects: int = 5) -> tuple[np.ndarray, np.ndarray]:
    """Independent columns. The first few have slopes of 1, against noise with an sd of 2."""
    random = np.random.default_rng(0)
    X = random.standard_normal((n, p))
    return X, X[:, :effects].sum(1) + 2 * random.standard_normal(n)


def frame(X: np.ndarray, y: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(X).add_prefix("X").assign(y=y)


def limit() -> float:
    """The seconds an element of a compiled exp(c·log x + x).sum(), over 2^20 values."""
    with jax.enable_x64():
        x = jnp.linspace(0.1, 1, 2**20)
        kernel = jax.jit(lambda x, c: jnp.exp(c * jnp.log(x) + x).sum())
        return warm(lambda: kernel(x, 2.5).block_until_ready(), 200) / x.size


def written_out() -> float:
    """The seconds a model of scheme (1) with SciPy's densities: 1,000 draws, n = 50."""
    sys.path.insert(0, str(ROOT))
    from tests.oracles import paper

    data, random = pj.datasets.nott_kohn(0).to_numpy(), np.random.default_rng(0)

    def model(columns: Any) -> Any:
        return paper.Model(data[:, columns], data[:, -1], np.arange(50), 50, (2500, 0.01, 0.01))

    sizes = [np.flatnonzero(random.random(15) < 0.5) for _ in range(50)]
    with threadpool_limits(1):  # which is the quicker, for matrices this small
        null = model([])
        return (
            warm(lambda: [paper.scheme_one(model(each), null, 1000, random) for each in sizes]) / 50
        )
