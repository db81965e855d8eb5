"""Several devices, and what can be proved about a GPU without one."""

import json

import jax
import numpy as np
import pytest

import pepjax as pj
from pepjax.execution import dispatch
from pepjax.execution.device import CPU, Device
from pepjax.search.enumeration.folding import fold_until
from pepjax.search.enumeration.tree_plan import TreePlan
from tests.devices import assert_lowers_for_cuda
from tests.examples import crime, ignore_cautions, mixed, python, small

ANSWERS = """
import json, jax, numpy as np, pepjax as pj
from tests.examples import small

def answers():
    X, y = small(n=60, p=17)
    fit = pj.select(X, y, prior=pj.GPrior())
    chains = pj.select(*small(), prior=pj.GPrior(), search=pj.MC3(chains=6, iterations=300))
    many = pj.select_many(*zip(*map(small, range(40))), prior=pj.GPrior())
    return np.concatenate([fit.inclusion, fit.top().log_bf, chains.inclusion, many.inclusion.X3])

from pepjax.execution import dispatch
spread = answers()
with jax.default_device(jax.devices()[1]):
    print(json.dumps([dispatch.sharded.cache_info().currsize, list(spread), list(answers())]))
"""


@pytest.mark.slow
def test_three_devices_give_the_answers_of_one():
    kernels, spread, single = json.loads(
        python("-c", ANSWERS, JAX_NUM_CPU_DEVICES="3", PEPJAX_COMPILATION="always")
    )
    assert kernels == 4
    np.testing.assert_allclose(spread, single, atol=1e-10)


@pytest.fixture
def calls(monkeypatch, compiled):
    """Each call of a compiled kernel, with its arguments."""
    seen, compile_for = [], dispatch.compiled

    def spy(kernel, device):
        def call(*arguments):
            seen.append((kernel, arguments))
            return compile_for(kernel, device)(*arguments)

        return call

    monkeypatch.setattr(dispatch, "compiled", spy)
    return seen


@pytest.mark.slow
@ignore_cautions
def test_every_hot_kernel_lowers_for_cuda_without_a_callback(calls):
    X, y = small()
    pj.select(X, y).coef()
    pj.select(X, y, prior=pj.ZPEP(n_star=14)).coef()
    pj.select(X, y, integration=pj.MonteCarlo(1, 4000))
    pj.select(X, y, prior=pj.PIMOM())
    pj.select("y ~ x * g + z * h", mixed(), heredity=True)
    pj.select(X, y, search=pj.MC3(iterations=2000))
    fits = pj.select_many(X, y[None], prior=pj.ZPEP())
    fits.coef(), fits.coef("map")
    distinct = {(kernel, jax.tree.structure(arguments)): arguments for kernel, arguments in calls}
    assert len({kernel for kernel, _ in distinct}) >= 8
    for (kernel, _), arguments in distinct.items():
        assert_lowers_for_cuda(kernel, *arguments)


def test_transfers_do_not_grow_with_the_models_in_a_chunk(calls):
    counts = []
    for data in small(), crime():
        calls.clear()
        pj.select(*data, prior=pj.GPrior())
        counts.append(sum(kernel is fold_until for kernel, _ in calls))
    assert counts == [1, 1]


def test_chunks_grow_with_an_accelerators_memory():
    space = pj.select(*small(n=60, p=30), max_size=0)._candidates.space
    devices = CPU, Device("gpu", 2**33), Device("gpu", 2**36)
    widths = [TreePlan.sized(space, 1.0, True, device).width for device in devices]
    assert 8 * widths[0] <= widths[1] == widths[2] / 8
