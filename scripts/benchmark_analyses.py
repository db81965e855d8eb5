"""Whole analyses as a user meets them: in a new process, with a formula that keeps changing.

Each process is this file, run with the names of its analyses.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pepjax as pj

_REPEATS = 3
_FURTHER = "one term fewer", "a factor", "heredity", "weights", "always", "hyper-g", "robust"
_SPECIAL = "Z-PEP", "J-PEP, n* = 25", "Z-PEP, n* = 25", "J-EPP"


def request(name: str) -> tuple[str, pd.DataFrame, dict[str, Any]]:
    """The formula, data and options of an analysis."""
    if name == "56 ozone terms":
        return "y ~ .", pj.datasets.ozone(), {}
    if name == "p = 20":
        values = np.random.default_rng(0).standard_normal((200, 21))
        X = pd.DataFrame(values[:, :20]).add_prefix("X")
        return "y ~ .", X.assign(y=values[:, :5].sum(1) + 2 * values[:, 20]), {}
    crime = pj.datasets.uscrime()
    grouped = crime.assign(g=np.resize(["a", "b", "c"], len(crime)))
    interactions = "y ~ g * Ed + Po1 * Ineq + M * So + Prob + U1 + U2 + NW + Pop + log(GDP) + Time"
    others: dict[str, tuple[str, pd.DataFrame, dict[str, Any]]] = {
        "one term fewer": ("y ~ . - Time", crime, {}),
        "a factor": ("y ~ .", grouped, {}),
        "heredity": (interactions, grouped, {"heredity": True}),
    }
    options: dict[str, dict[str, Any]] = {
        "weights": {"weights": crime["Pop"]},
        "always": {"always": ["Ed", "M"]},
        "hyper-g": {"prior": pj.HyperG()},
        "robust": {"prior": pj.Robust()},
        "Z-PEP": {"prior": pj.ZPEP()},
        "J-PEP, n* = 25": {"prior": pj.JPEP(n_star=25)},
        "Z-PEP, n* = 25": {"prior": pj.ZPEP(n_star=25)},
        "J-EPP": {"prior": pj.JEPP()},
    }
    return others.get(name, ("y ~ .", crime, options.get(name, {})))


def analyse(name: str) -> None:
    formula, data, options = request(name)
    fit = pj.select(formula, data, **options)
    print(fit, fit.coef(), fit.coef(using="map"), fit.predict_interval(data[:50]), file=sys.stderr)


def analyses(_: argparse.Namespace | None = None) -> None:
    """select, the printed fit, coef(), coef("map") and predict_interval, with nothing cached."""
    import peers
    from measure import process  # it imports JAX, which a timed process must not

    def median(*arguments: Any) -> float:
        return float(np.median([process(*arguments)[0] for _ in range(_REPEATS)]))

    def after_the_first(*names: str) -> np.ndarray:
        command = [sys.executable, __file__, "crime", *names]
        runs = (subprocess.run(command, capture_output=True, check=True) for _ in range(_REPEATS))
        return np.median([list(map(float, run.stdout.split()))[1:] for run in runs], 0)

    def show(job: str, seconds: float) -> None:
        print(f"  {job}: {seconds:.2f} s, {seconds / unit:.2f} I", flush=True)

    unit = median("-c", "import jax, pandas")
    show("I, importing JAX and pandas", unit)
    for name in "crime", "p = 20", "56 ozone terms":
        show(f"a new process, {name}", median(__file__, name))
    for name, seconds in zip(_FURTHER, after_the_first(*_FURTHER), strict=True):
        show(f"a further analysis, {name}", seconds)
    for name in _SPECIAL:
        show(f"the first under {name}", after_the_first(name)[0])
    with tempfile.TemporaryDirectory() as folder:
        data, page = Path(folder) / "crime.csv", Path(folder) / "crime.html"
        pj.datasets.uscrime().to_csv(data, index=False)
        command = "-m", "pepjax", "select", data, "--response", "y", "--report", page
        show("pepjax select --report", median(*command))
        for name in filter(peers.installed, ("PEPBVS", "BAS")):
            times = [peers.whole_process(name, data) for _ in range(_REPEATS)]
            show(f"{name}'s process", float(np.median(times)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", pj.PepjaxWarning)
    for wanted in sys.argv[1:]:
        start = time.perf_counter()
        analyse(wanted)
        print(time.perf_counter() - start)
