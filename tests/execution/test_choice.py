"""A job goes where it would finish first, and the log says so."""

import logging
import math
import types

import jax
import numpy as np
import pytest

import pepjax as pj
from pepjax.cli.main import main
from pepjax.execution import dispatch, presence
from pepjax.execution.costs import Cost
from pepjax.execution.device import (
    CONSUMER_GPU,
    CPU,
    DATA_CENTRE_GPU,
    Device,
    assuming,
    current_device,
    jax_devices,
)
from pepjax.execution.engine import Engine
from tests.devices import assert_lowers_for_cuda, forced_onto, watching
from tests.examples import python, small

JOBS = {
    "tiny": (Cost(1e-4, 1e-3, 2.0), 0, ["NumPy", "NumPy", "NumPy"]),
    "not worth a GPU's compilation": (Cost(0.5, 5.0, 2.0), 0, ["the CPU", "the CPU", "the CPU"]),
    "worth only fast float64": (Cost(1.8, 1.8, 1.0), 0, ["NumPy", "NumPy", "the GPU"]),
    "no quicker compiled": (Cost(100.0, 80.0, 3.0), 0, ["NumPy", "the GPU", "the GPU"]),
    "many small steps": (Cost(10.0, 300.0, 2.0), 1e6, ["the CPU", "the CPU", "the CPU"]),
    "many large steps": (Cost(100.0, 300.0, 2.0), 1e4, ["the CPU", "the GPU", "the GPU"]),
    "tiny, and only in JAX": (Cost(1e-5, math.inf, 0.0), 0, ["the CPU", "the CPU", "the CPU"]),
}


def place(cost, steps=0, kernel=None):
    with pj.compilation("auto"):
        return str(Engine.choose(kernel or (lambda *_: None), None, cost, "a test", steps))


def have_a_gpu(monkeypatch, name):
    """JAX reports this GPU beside the CPU."""
    memory = {"bytes_limit": 2**34}
    gpu = types.SimpleNamespace(platform="gpu", device_kind=name, memory_stats=lambda: memory)
    cpus = jax.local_devices(backend="cpu")
    monkeypatch.setattr(jax, "local_devices", lambda backend: cpus if backend == "cpu" else [gpu])


@pytest.mark.parametrize("job", JOBS)
def test_an_assumed_device_and_a_real_one_get_the_same_jobs(job, monkeypatch):
    cost, steps, expected = JOBS[job]
    for device, engine in zip((CPU, CONSUMER_GPU, DATA_CENTRE_GPU), expected, strict=True):
        with assuming(device):
            assert place(cost, steps) == engine
    for name, engine in zip(("NVIDIA GeForce RTX 4070", "NVIDIA H100"), expected[1:], strict=True):
        with monkeypatch.context() as patch:
            have_a_gpu(patch, name)
            assert place(cost, steps) == engine


@pytest.mark.parametrize(
    ("name", "is_slow"),
    [
        ("NVIDIA A100-SXM4-80GB", False),
        ("Tesla V100S-PCIE-32GB", False),
        ("NVIDIA GH200 480GB", False),
        ("AMD Instinct MI300X", False),
        ("NVIDIA RTX A1000", True),
        ("NVIDIA A10G", True),
        ("Tesla T4", True),
        ("Quadro P1000", True),
    ],
)
def test_a_gpus_name_tells_its_float64(name, is_slow, monkeypatch):
    have_a_gpu(monkeypatch, name)
    assert current_device() == Device("gpu", 2**34, 1, is_slow)


def test_work_for_the_cpu_stays_there_beside_a_gpu(monkeypatch):
    have_a_gpu(monkeypatch, "Tesla T4")
    assert jax_devices()[0].platform == "gpu"
    assert dispatch.resident(np.ones(2), CPU).device == jax_devices(CPU)[0]
    jobs = [dispatch.call(np.ones(2))]
    assert next(Engine(True, CPU).run(lambda a, b: a + b, 1.0, jobs)).tolist() == [2, 2]


def test_repeats_move_a_job_to_the_gpu_and_tiny_ones_stay_off_it():
    def kernel(shared, own):
        return own

    with assuming(DATA_CENTRE_GPU):
        places = [place(Cost(1.0, 1.0, 2.0), kernel=kernel) for _ in range(4)]
        assert places == ["NumPy", "NumPy", "the GPU", "the GPU"]
        assert place(Cost(1e-5, 1e-5, 2.0), kernel=kernel) == "NumPy"


LOOK = """
import logging, sys
from pepjax.execution import presence
from pepjax.execution.costs import Cost
from pepjax.execution.engine import Engine
logging.basicConfig(level="INFO", stream=sys.stdout)
presence._DRIVERS = ()
Engine.choose(print, None, Cost(100.0, 80.0, 3.0), "a heavy job")
presence.why_no_gpu = sys.modules["pepjax.execution.device"].why_no_gpu = lambda: None
Engine.choose(repr, None, Cost(0.1, 0.1, 3.0), "a light job")
print("jax" in sys.modules)
"""


def test_neither_a_machine_without_a_gpu_nor_a_small_job_imports_jax():
    heavy, light, imported = python("-c", LOOK, PEPJAX_COMPILATION="auto").splitlines()
    assert "a heavy job runs on NumPy: predicted 80 s on NumPy, " in heavy
    assert light.endswith("no GPU would be sooner")
    assert imported == "False"


def test_the_look_names_what_is_missing(monkeypatch, tmp_path):
    for name in "JAX_PLATFORMS", "CUDA_VISIBLE_DEVICES":
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(presence, "_DRIVERS", [tmp_path / "driver"])
    assert presence.why_no_gpu() == "there is no GPU"
    (tmp_path / "driver").touch()
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    assert "pepjax[cuda]" in presence.why_no_gpu()
    monkeypatch.setattr("importlib.util.find_spec", lambda name: name)
    assert presence.why_no_gpu() is None
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert "CUDA_VISIBLE_DEVICES" in presence.why_no_gpu()


def test_each_call_logs_a_job_once(caplog):
    with caplog.at_level(logging.INFO, "pepjax"), pj.compilation("never"):
        for _ in range(2):
            pj.select(*small())
    assert caplog.messages.count('enumeration runs on NumPy: compilation is "never"') == 2
    assert len(caplog.messages) == 2 * len(set(caplog.messages))


def test_traffic_leaves_out_the_state_that_stays_on_the_device():
    def kernel(shared, state):
        return shared + state

    def job():
        state = np.zeros(100)
        for _ in range(3):
            state = yield state
        return np.asarray(state)

    with forced_onto(DATA_CENTRE_GPU), watching() as traffic:
        assert next(Engine.jax().run(kernel, np.ones(100), [job()]))[0] == 3
    assert (len(traffic.calls), traffic.uploaded, traffic.downloaded) == (3, 1600, 800)
    traffic.assert_lowers_for_cuda()


def test_a_callback_does_not_lower():
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|platform"):
        assert_lowers_for_cuda(lambda x: jax.pure_callback(np.sin, x, x), np.ones(2))


@pytest.mark.parametrize("flags", [["--verbose", "select"], ["select", "--verbose"], ["select"]])
def test_the_command_tells_where_jobs_run_if_it_is_asked(flags, tmp_path, capsys):
    pj.datasets.uscrime()[["y", "Ed", "Po1"]].to_csv(tmp_path / "crime.csv", index=False)
    with pj.compilation("auto"):
        main([*flags, str(tmp_path / "crime.csv"), "--response", "y"])
    told = capsys.readouterr().err
    for job in "enumeration", "coefficients":
        assert (f"info: {job} runs on " in told) == ("--verbose" in flags)
    assert not logging.getLogger("pepjax").handlers
