"""The parts of the benchmark about MC³."""

import argparse
import functools
import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import peers
from measure import ROOT, limit, once, process, regression, warm

import pepjax as pj

sys.path.insert(0, str(ROOT))
from tests import hard

_WIDE = """
import sys, numpy as np, pepjax as pj
table = np.load(sys.argv[1])
fit = pj.select(table[:, :-1], table[:, -1], progress=False)
assert fit.map_model == tuple(f"X{j}" for j in range(1, 11)) and fit.inclusion_error.max() < 0.005
"""


def _move_seconds(X: Any, y: Any, short: int, long: int, repeats: int = 1) -> float:
    """Of one compiled move of one chain: the difference between a long run and a short one."""

    def run(iterations: int) -> None:
        pj.select(X, y, search=pj.MC3(iterations=iterations, burn_in=0), progress=False)

    with pj.compilation("always"):
        run(long)
        times = [[once(functools.partial(run, n)) for n in (short, long)] for _ in range(repeats)]
    return float(np.median(np.diff(times))) / (long - short) / 32


def moves(_: argparse.Namespace) -> None:
    """The cost of a neighbour as p grows, on the wide design."""
    floor = limit()
    for p, short, long in (1000, 1024, 3072), (5000, 576, 1088), (50_000, 32, 128):
        X, y = hard.wide(p)
        each = _move_seconds(X, y, short, long) / p
        print(f"  p = {p:,}: {each * 1e9:.0f} ns, {each / floor:.0f} × the limit", flush=True)


def factors(_: argparse.Namespace) -> None:
    """A move among 32 terms, four of them factors of five levels, against all numeric."""
    (X, y), random = regression(200, 32), np.random.default_rng(1)
    numeric = pd.DataFrame(X).add_prefix("X")
    mixed = numeric.assign(**{f"X{j}": random.choice(list("abcde"), 200) for j in range(28, 32)})
    plain, grouped = (_move_seconds(each, y, 2000, 12_000, 5) for each in (numeric, mixed))
    print(f"  {grouped * 1e6:.2f} against {plain * 1e6:.2f} µs, {grouped / plain:.1f} ×")


def wide(options: argparse.Namespace) -> None:
    """The wide design by the defaults, as a process, at n = 500."""
    base = np.median([process("-c", "import jax, pandas")[0] for _ in range(3)])
    for p in 5000, 50_000:
        with tempfile.TemporaryDirectory() as folder:
            np.save(table := Path(folder) / "table.npy", np.column_stack(hard.wide(p)))
            seconds, peak = process("-c", _WIDE, table)
            print(f"  p = {p:,}: {seconds:.1f} s, {seconds / base:.1f} I, {peak:.2f} GB")
            if p == 5000 and (rival := peers.millipede(table, options.millipede)):
                print(f"  millipede: {rival:.1f} s, {rival / seconds:.1f} × ours", flush=True)


def ozone35(options: argparse.Namespace) -> None:
    """All 2^35 models of the ozone data of García-Donato and Martínez-Beneito."""
    if options.ozone35 is None:
        print("  skipped: give the data with --ozone35")
        return
    exact, seconds = _enumerated(options.ozone35)
    print(f"  enumeration: {seconds:.0f} s, {seconds / 2**35 * 1e9:.2f} ns a model")
    if options.ozone35_answer is not None:
        answer = json.loads(options.ozone35_answer.read_text())
        gaps = [
            abs(exact.inclusion - pd.Series(answer["inclusion"])).max(),
            abs(exact.log_evidence + 35 * np.log(2) - answer["log_sum_bf"]),
            abs(exact.top(1).log_bf[0] - answer["map_log_bf"]),
        ]
        print(f"  largest difference from the given answer: {max(gaps):.1e}")


def efficiency(options: argparse.Namespace) -> None:
    """MC³ on those data, against the given answer or else the enumeration."""
    if options.ozone35 is None:
        print("  skipped: give the data with --ozone35")
        return
    data, fits = pd.read_csv(options.ozone35), list[pj.Fit]()
    if options.ozone35_answer is None:
        exact = _enumerated(options.ozone35)[0].inclusion
    else:
        given = json.loads(options.ozone35_answer.read_text())["inclusion"]
        exact = pd.Series(given)[data.columns.drop("y")]
    seconds = warm(lambda: fits.append(_select(data, pj.MC3(), len(fits))), 59)
    square = np.mean([(each.inclusion - exact) ** 2 for each in fits])
    reported = np.mean([each.inclusion_error**2 for each in fits])
    print(
        f"  MC³: {seconds:.2f} s, MSE × s = {square * seconds:.1e}, "
        f"real / reported error = {np.sqrt(square / reported):.2f}"
    )
    for name in filter(peers.installed, ("PEPBVS", "BAS")):
        time, found = peers.run(name, "sample", data, 10)
        # BAS has no J-PEP, so it is judged by its variance alone.
        error = found.var(0, ddof=1) if name == "BAS" else (found - exact.to_numpy()) ** 2
        print(
            f"  {name}: MSE × s = {error.mean() * time:.1e}, "
            f"{error.mean() * time / square / seconds:.0f} × ours"
        )


@functools.cache
def _enumerated(path: Path) -> tuple[pj.Fit, float]:
    fits: list[pj.Fit] = []
    seconds = once(lambda: fits.append(_select(pd.read_csv(path), pj.Enumerate(), 0)))
    return fits[0], seconds


def _select(data: pd.DataFrame, search: pj.MC3 | pj.Enumerate, seed: int) -> pj.Fit:
    X, y = data.drop(columns="y"), data["y"]
    return pj.select(X, y, model_prior=pj.Uniform(), search=search, seed=seed, progress=False)
