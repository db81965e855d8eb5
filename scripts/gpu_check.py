"""Run each heavy job on the CPU and on the GPU, compare the answers, and print the times.

Without a GPU, small jobs run on four simulated devices, and their kernels are lowered for CUDA.
"""

import argparse
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from heavy_jobs import JOBS, HeavyJob, run

import pepjax as pj
from pepjax.execution.device import current_device, why_no_accelerator

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.devices import FOUR_GPUS, forced_onto, watching

TOLERANCE = 1e-5
"""A sampler rounds its results to about 1e-6, and two roundings may fall apart."""


def timed(job: Callable[[], Any]) -> tuple[np.ndarray, float]:
    start = time.perf_counter()
    return run(job), time.perf_counter() - start


def gap(found: np.ndarray, expected: np.ndarray) -> float:
    return float((abs(found - expected) / np.maximum(abs(expected), 1)).max())


def on_the_gpu(heavy: HeavyJob) -> tuple[float, str]:
    """The largest difference, and the figures. The CPU does as it would if there were no GPU."""
    with jax.default_device(jax.devices("cpu")[0]):
        job = heavy.make(heavy.timed)
        with watching() as traffic:
            expected, cpu_first = timed(job)
        cpu_again = timed(job)[1] if traffic.calls else cpu_first  # NumPy compiles nothing
    with pj.compilation("always"):
        found, first = timed(job)
        with watching() as traffic:
            _, again = timed(job)
    calls = sum(call.device.kind != "cpu" for call in traffic.calls)
    return gap(found, expected), (
        f"CPU {cpu_first:.1f} s, again {cpu_again:.1f} s; GPU {first:.1f} s, again {again:.2f} s, "
        f"{cpu_again / again:.1f} × as fast; {calls} calls, host {traffic.host_share:.0%}"
    )


def simulated(heavy: HeavyJob) -> tuple[float, str]:
    job = heavy.make(heavy.tiny)
    with pj.compilation("never"):
        expected = run(job)
    with forced_onto(FOUR_GPUS), watching() as traffic:
        found = run(job)
    traffic.assert_lowers_for_cuda()
    kernels = sorted({call.kernel.__name__ for call in traffic.calls})
    return gap(found, expected), "lowered for CUDA: " + ", ".join(kernels)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--simulate", action="store_true", help="even if there is a GPU")
    flags = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", FOUR_GPUS.number)
    if flags.simulate:
        jax.config.update("jax_platforms", "cpu")
    if (reason := why_no_accelerator()) is None:
        device = current_device()
        speed = "slow" if device.slow_float64 else "fast"
        name = jax.local_devices()[0].device_kind
        print(f"{device.number} × {name}, {device.memory / 1e9:.0f} GB, taken for {speed} float64")
    else:
        print(f"No GPU is checked: {reason}. Checking {jax.device_count()} simulated devices.")
        jax.config.update("jax_disable_most_optimizations", True)  # they would only take time

    failed = []
    for name in flags.only:
        difference, figures = (simulated if reason else on_the_gpu)(JOBS[name])
        is_same = difference < TOLERANCE
        print(f"{name}: {'same' if is_same else 'DIFFERENT'} to {difference:.0e}; {figures}")
        sys.stdout.flush()
        failed += [] if is_same else [name]
    if failed:
        sys.exit("The answers depend on the device: " + ", ".join(failed))


if __name__ == "__main__":
    main()
