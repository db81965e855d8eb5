"""The n* sweep and `select_many`, and the sweep's plan for an accelerator."""

import argparse
import contextlib
import importlib
import io
import re
import sys
import tempfile
import time
from typing import Any
from unittest import mock

import jax
import numpy as np
from heavy_jobs import JOBS, run
from measure import ROOT, limit, once, process, warm, written_out

import pepjax as pj
from pepjax.execution.device import DATA_CENTRE_GPU

sys.path.insert(0, str(ROOT))
from tests.devices import FOUR_GPUS, forced_onto, watching

_SCRIPT = ROOT / "experiments" / "nott_kohn_sweep.py"
_FITS = 51 * 34


def sweep(_: argparse.Namespace) -> None:
    """The n* sweep as a process."""
    baseline = written_out()
    print(f"  scheme (1) written out: {baseline * 1e3:.2f} ms a model")
    with tempfile.TemporaryDirectory() as folder:
        seconds, peak = process(_SCRIPT, "--out", folder)
    ratio = baseline * _FITS * 2**15 / seconds
    print(f"  the sweep: {seconds:.1f} s, {peak:.2f} GB, {ratio:,.0f} ×")


def simulation(_: argparse.Namespace) -> None:
    """Scheme (1) on all 2^15 models."""
    baseline, data = written_out(), pj.datasets.nott_kohn(0)
    seconds = warm(lambda: pj.select("y ~ .", data, prior=pj.ZPEP(), integration=pj.MonteCarlo()))
    print(f"  {seconds:.2f} s, {baseline * 2**15 / seconds:,.0f} × scheme (1) written out")


def host(_: argparse.Namespace) -> None:
    """The sweep's time outside compiled kernels, without imports, compilation and plots."""
    with pj.compilation("always"):
        _run_script("--replicates", "1")
    with watching() as found:
        start = time.thread_time()
        _run_script()
        python = time.thread_time() - start
    print(f"  {_figures(found)}; the calling thread works for {python:.3f} s in all")


def traffic(flags: argparse.Namespace) -> None:
    """Each heavy job, warm, on the plan of a small GPU that the CPU carries out."""
    for name in flags.jobs:
        job = JOBS[name].make(JOBS[name].timed)
        with forced_onto(FOUR_GPUS._replace(number=1)):
            run(job)
            with watching() as found:
                run(job)
        print(f"  {name}: {_figures(found)}", flush=True)


def _figures(found: Any) -> str:
    return (
        f"{found.seconds:.1f} s in {len(found.calls):,} calls, {found.uploaded / 1e6:.2f} MB up "
        f"and at most {found.downloaded / 1e6:.2f} MB down; no kernel runs for "
        f"{found.host_share:.1%} of it"
    )


def plan(_: argparse.Namespace) -> None:
    """The sweep as planned for 80 GB, compiled here and not run. Loops count as all chunks do."""
    stopped = contextlib.suppress(InterruptedError)
    with forced_onto(DATA_CENTRE_GPU), watching(run=False) as found, stopped:
        _run_script()
    function = found.calls[0].function
    shared, cases = found.calls[0].arguments
    with jax.enable_x64():
        lowered = function.lower(shared, cases)
        program = lowered.compile()
    count, cost = -(-_FITS // len(cases.y)), program.cost_analysis()
    passes = count * shared.plan.chunks
    launches = len(re.findall(r" (?:fusion|custom-call|dot|copy)\(", program.as_text()))
    print(
        f"  {count} calls of {len(cases.y)} fits, in a module of {len(lowered.as_text()):,} bytes"
    )
    print(f"  {program.memory_analysis().temp_size_in_bytes / 1e9:.1f} GB at the peak")
    print(
        f"  {count * sum(each.nbytes for each in cases[:4] if each is not None):,} bytes uploaded"
    )
    flops, moved = passes * cost["flops"], passes * cost["bytes accessed"]
    print(f"  {flops:.1e} flops, {moved:.1e} bytes moved, {passes * launches:,} launches")


def many(_: argparse.Namespace) -> None:
    """select_many on Nott-Kohn data under Z-PEP."""
    data = np.array([pj.datasets.nott_kohn(seed).to_numpy() for seed in range(2000)])
    seconds = warm(lambda: pj.select_many(data[..., :-1], data[..., -1], prior=pj.ZPEP()))
    ratio = seconds / 2000 / 2**15 / limit()
    print(f"  {2000 / seconds:,.0f} sets a second, {ratio:.1f} × the limit")


def many_logistic(_: argparse.Namespace) -> None:
    """select_many on 1,000 logistic data sets of 200 × 10, cold, against a loop over 20 of them."""
    random = np.random.default_rng(0)
    X = random.standard_normal((1000, 200, 10))
    y = random.logistic(size=(1000, 200)) < X[..., :3] @ [1.0, -0.6, 0.35] - 0.3
    pj.select(X[0], y[0], family="binomial")
    each = once(lambda: [pj.select(X[r], y[r], family="binomial") for r in range(20)]) / 20
    seconds = once(lambda: pj.select_many(X, y, family="binomial", progress=False))
    print(
        f"  {seconds:.1f} s; the loop takes {each:.2f} s each, {1000 * each / seconds:.1f} × that"
    )


def replicates(_: argparse.Namespace) -> None:
    """The memory of select_many, as the replicates grow."""
    for count in 1000, 100_000:
        script = (
            "import numpy as np, pepjax as pj\n"
            f"for seed in range({count // 1000}):\n"
            "    data = pj.datasets.nott_kohn(seed, 50_000).to_numpy().reshape(1000, 50, 16)\n"
            "    pj.select_many(data[..., :-1], data[..., -1], prior=pj.ZPEP())"
        )
        print(f"  {count:,} replicates, 1,000 at a time: {process('-c', script)[1]:.2f} GB")


PARTS = sweep, simulation, host, traffic, plan, many, many_logistic, replicates


def _run_script(*flags: str) -> None:
    """In this process, and without its figures."""
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch("sys.path", [str(_SCRIPT.parent), *sys.path]),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        script = importlib.import_module(_SCRIPT.stem)
        with (
            mock.patch.object(script, "plot_replicates"),
            mock.patch.object(script.common, "save_figure"),
            mock.patch.object(pj.plot, "sensitivity"),
        ):
            script.main(script.flags().parse_args([*flags, "--out", folder]))
