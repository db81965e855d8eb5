"""Where each heavy job runs, and that its answers do not depend on that."""

import pytest

from scripts.heavy_jobs import JOBS, rows
from tests.examples import ROOT, python


@pytest.mark.slow
@pytest.mark.parametrize("name", JOBS)
def test_each_job_runs_where_the_manual_says(name):
    page = (ROOT / "docs" / "gpu.md").read_text().splitlines()
    found = rows(JOBS[name])
    assert [row for row in found if row not in page] == []
    assert found[-1].endswith("| GPU |")


@pytest.mark.slow
def test_chains_and_samplers_on_four_simulated_devices():
    """The check compares each with NumPy, and lowers its kernels for CUDA."""
    kernels = {
        "wide": ["run_block"],
        "pmom-chains": ["run_block", "_sample"],
        "pmom-draws": ["_components_kernel"],
        "logistic-g-chains": ["run_block"],
    }
    first, *lines = python("scripts/gpu_check.py", "--simulate", "--only", *kernels).splitlines()
    assert first.endswith("Checking 4 simulated devices.")
    for line, (name, expected) in zip(lines, kernels.items(), strict=True):
        assert line.startswith(f"{name}: same")
        assert all(kernel in line for kernel in expected)
