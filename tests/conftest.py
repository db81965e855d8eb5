import gc
import os
import tempfile
from importlib.metadata import version
from pathlib import Path

# Compilation is most of the suite's time. So its processes share what they compile, and skip
# LLVM's optimiser; tests/test_optimised.py checks the code that users get.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
if version("jaxlib").startswith("0.10."):  # it still has the older, quicker code generator
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory()
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(Path(_cache.name))
os.environ["JAX_COMPILATION_CACHE_MAX_SIZE"] = str(2**31)  # a limit makes JAX lock the cache
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"
# What "auto" does depends on the tests that ran before. Compiled paths are asked for by name.
os.environ.setdefault("PEPJAX_COMPILATION", "never")
os.environ["MPLBACKEND"] = "agg"
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import jax
import pytest

import pepjax as pj

gc.set_threshold(100_000)  # tracing makes millions of objects, and few cycles


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def compiled():
    with pj.compilation("always"):
        yield


@pytest.fixture(params=["never", "always"])
def either_way(request):
    with pj.compilation(request.param):
        yield


@pytest.fixture
def compilations():
    """The names of the functions that are compiled during the test."""
    names = []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
