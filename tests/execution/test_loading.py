"""Threads that work while another imports JAX."""

import pytest

from tests.examples import python

DURING_THE_IMPORT = """
import sys, threading, numpy as np, pepjax as pj
from concurrent.futures import ThreadPoolExecutor, wait
from pepjax.execution.backend import is_known
from pepjax.execution.device import wants_accelerator
from tests.examples import small

def new_class():
    return type("Own", (pj.GPrior,), {})(2.0).g == 2

def fit():
    return np.allclose(pj.select(*data).inclusion, expected)

data = small()
expected = pj.select(*data).inclusion
tasks = new_class, fit, lambda: is_known(1.0), lambda: not wants_accelerator()
tasks += lambda: repr(pj.GPrior(2.0)) == "GPrior(g=2.0)", lambda: bool(sys.modules["jax"].Array)
pool, futures = ThreadPoolExecutor(len(tasks)), []

class Pause:
    def find_spec(self, name, *_):
        if name == "jax.version" and not futures:
            futures.extend(map(pool.submit, tasks))
            wait(futures, 1)

sys.meta_path.insert(0, Pause())
assert "jax" not in sys.modules
import jax
print(*(future.result(60) for future in futures))
"""


@pytest.mark.slow
def test_threads_wait_for_an_import_that_is_under_way():
    assert python("-c", DURING_THE_IMPORT, PEPJAX_COMPILATION="auto").split() == ["True"] * 6
