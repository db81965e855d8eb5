"""pepjax's speed, as ratios to baselines that are timed in the same run. Run nothing beside it."""

import argparse
import functools
from pathlib import Path
from typing import Any

import jax
import peers
from benchmark_analyses import analyses
from benchmark_clustered import clusters, leave_one_out
from benchmark_glm import families
from benchmark_non_local import non_local
from benchmark_reading import reading
from benchmark_sampling import efficiency, factors, moves, ozone35, wide
from benchmark_sweep import PARTS as SWEEP_PARTS
from heavy_jobs import JOBS
from measure import frame, limit, once, process, regression, warm

import pepjax as pj

_EXACT: dict[str, Any] = {"search": pj.Enumerate(), "progress": False}
"""The default would sample spaces as large as those that are timed here."""
_DATA = {"5 effects": 5, "pure noise": 0}
"""Chunks of negligible weight are skipped, and pure noise has none."""


def select(_: argparse.Namespace) -> None:
    """select and top(10), n = 200, p = 20: warm and compiled, and on NumPy."""
    rivals = {
        name: peers.run(name, "enumerate", frame(*regression(200, p)), 3)[0] / 2**p
        for name, p in (("PEPBVS", 17), ("BAS", 20))
        if peers.installed(name)
    }
    print(
        *(f"  {name}: {seconds * 1e6:.1f} µs a model\n" for name, seconds in rivals.items()),
        end="",
        sep="",
    )
    for prior in pj.JPEP(), pj.ZPEP():
        for label, effects in _DATA.items():
            fit = functools.partial(pj.select, *regression(200, 20, effects), prior=prior)
            with pj.compilation("never"):
                plain = warm(lambda fit=fit: fit().top(10), 5)  # type: ignore[misc]
            with pj.compilation("always"):
                seconds = warm(lambda fit=fit: fit().top(10), 21)  # type: ignore[misc]
            ratios = "".join(
                f", {each * 2**20 / seconds:,.0f} × {name}" for name, each in rivals.items()
            )
            print(f"  {type(prior).__name__}, {label}: {seconds * 1e3:.1f} ms{ratios}", end="")
            print(f"; on NumPy {plain * 1e3:.0f} ms")


def enumeration(_: argparse.Namespace) -> None:
    """Large enumerations, warm."""
    floor = limit()
    print(f"  the limit: {floor * 1e9:.2f} ns")
    for p, repeats in (27, 3), (30, 1):
        for label, effects in _DATA.items():
            job = functools.partial(pj.select, *regression(200, p, effects), **_EXACT)
            each = (warm(job, repeats) if effects or p < 30 else once(job)) / 2**p
            print(
                f"  p = {p}, {label}: {each * 1e9:.2f} ns a model, {each / floor:.1f} × the limit"
            )
    script = "import measure, pepjax\n"
    script += "pepjax.select(*measure.regression(200, 30, 0), search=pepjax.Enumerate())"
    print(f"  p = 30 as a process: {process('-c', script)[1]:.2f} GB")
    fit = functools.partial(pj.select, *regression(200, 25, 0), **_EXACT)
    base = warm(fit)
    for prior in (
        pj.ZPEP(),
        pj.GPrior(),
        pj.HyperG(),
        pj.HyperGN(),
        pj.ZellnerSiow(),
        pj.Robust(),
        pj.BIC(),
    ):
        print(
            f"  p = 25, {type(prior).__name__}: "
            f"{warm(functools.partial(fit, prior=prior)) / base:.2f} × JPEP's time"
        )
    for label, effects in _DATA.items():
        fit = functools.partial(pj.select, *regression(200, 25, effects), **_EXACT)
        base = warm(fit)
        means = warm(lambda fit=fit: fit().predict()) / base - 1  # type: ignore[misc]
        table = warm(lambda fit=fit: fit().coef()) / base - 1  # type: ignore[misc]
        print(f"  p = 25, {label}: moments {means:.1f} ×, with intervals {table:.1f} × the search")


def tall(_: argparse.Namespace) -> None:
    """Up to a million rows."""
    for n in 10**4, 10**5, 10**6:
        script = f"import measure, pepjax; pepjax.select(*measure.regression({n}, 50), max_size=2)"
        seconds = warm(functools.partial(pj.select, *regression(n, 50), max_size=2), 1)
        print(
            f"  n = {n:,}, p = 50: {seconds:.2f} s; "
            f"data {n * 408 / 1e9:.2f} GB, process {process('-c', script)[1]:.2f} GB"
        )


if __name__ == "__main__":
    jobs = {
        job.__name__: job
        for job in (
            analyses,
            reading,
            select,
            enumeration,
            *SWEEP_PARTS,
            moves,
            factors,
            wide,
            tall,
            non_local,
            clusters,
            leave_one_out,
            families,
            efficiency,
            ozone35,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=jobs, default=list(jobs))
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS), help="of traffic")
    parser.add_argument("--ozone35", type=Path, help="a CSV file of Ozone35, from BayesVarSel")
    parser.add_argument(
        "--ozone35-answer", type=Path, help="JSON with inclusion, log_sum_bf and map_log_bf"
    )
    parser.add_argument(
        "--millipede", type=Path, help="a Python that has millipede, if this one has not"
    )
    flags = parser.parse_args()
    print(f"JAX {jax.__version__} on", ", ".join(each.device_kind for each in jax.local_devices()))
    for name in flags.only:
        print(f"{name}: {jobs[name].__doc__}", flush=True)
        jobs[name](flags)
