"""A forked child gives its parent's answers, and never hangs."""

import os
import sys

import pytest

from tests.examples import python

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")

START = """
import multiprocessing, sys, tempfile, threading, numpy as np, pepjax as pj
from tests.examples import small

def inclusion():
    return pj.select(*small(), prior=pj.GPrior()).inclusion

def simulated():
    try:
        return pj.log_bayes_factor(*small(), np.ones(6), integration=pj.MonteCarlo(1, 50))[0]
    except pj.InputError as fault:
        return str(fault)

def in_child(function):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(function).get(60)
"""


@pytest.mark.slow
@pytest.mark.parametrize("starting", ["inclusion()", "import jax; jax.numpy.ones(3).sum()"])
def test_after_jax_has_started_a_child_runs_on_numpy(starting):
    script = f"""{START}
{starting}
found, refusal = in_child(inclusion), in_child(simulated)
print(np.allclose(found, inclusion(), atol=1e-10), "spawn" in refusal)
"""
    assert python("-c", script, PEPJAX_COMPILATION="always").split() == ["True", "True"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists a process's threads")
def test_pepjax_may_be_imported_only_after_the_fork():
    script = """
import multiprocessing, jax

def best():
    import pepjax as pj
    return pj.select("y ~ Po1 + Ineq", pj.datasets.uscrime(), prior=pj.BIC()).map_model

jax.numpy.ones(3).sum()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(*pool.apply_async(best).get(60))
"""
    assert python("-c", script, PEPJAX_COMPILATION="always").split() == ["Po1", "Ineq"]


@pytest.mark.slow
def test_a_child_may_start_jax_that_was_only_imported():
    script = f"""{START}
import jax
print(in_child(simulated) == simulated(), jax.device_count())
"""
    assert python("-c", script, JAX_NUM_CPU_DEVICES="2").split() == ["True", "2"]


@pytest.mark.slow
def test_a_fork_waits_for_an_import_of_jax():
    script = f"""{START}
expected, has_begun = inclusion(), threading.Event()

class Signal:
    def find_spec(self, name, *_):
        if name == "jax.version":
            has_begun.set()

sys.meta_path.insert(0, Signal())
threading.Thread(target=__import__, args=["jax"]).start()
has_begun.wait()
print(np.array_equal(in_child(inclusion), expected))
"""
    assert python("-c", script).strip() == "True"


def test_what_another_thread_holds_is_free_in_a_child():
    script = f"""{START}
from threadpoolctl import threadpool_info

def blas():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

def study(prior):
    def analyse(data, seed):
        return {{"P": pj.select(*data, prior=prior).inclusion.iloc[0]}}
    with tempfile.TemporaryDirectory() as folder:
        return pj.run_study(folder, small, analyse, replicates=1).table.P[0]

def work():
    return blas(), study(pj.GPrior()), blas()

class Stuck(pj.GPrior):
    def scorer(self, *arguments):
        is_inside.set()
        may_leave.wait()
        return super().scorer(*arguments)

work()
expected, is_inside, may_leave = work(), threading.Event(), threading.Event()
threading.Thread(target=study, args=[Stuck()], daemon=True).start()
assert is_inside.wait(60)
found = in_child(work)
assert found == expected, (found, expected)
print("alike")
"""
    assert python("-c", script, OPENBLAS_NUM_THREADS="2").strip() == "alike"
