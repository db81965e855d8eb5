import sys

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pepjax.execution.runtime import computing
from tests.examples import python

MAPPINGS = """
import pepjax as pj
from pepjax.execution import runtime
from tests.examples import small

def code_mappings():
    rows = map(str.split, open("/proc/self/maps"))
    return sum("x" in row[1] and row[4] == "0" for row in rows)

import jax
select, data = pj.select, small()
counts = [code_mappings()]
select(*data, prior=pj.BIC())
counts.append(code_mappings())
runtime._FULLEST = 0
runtime._look_once(-1)
print(*counts, code_mappings())
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_compiled_code_is_dropped_before_the_mappings_run_out():
    before, compiled, after = map(int, python("-c", MAPPINGS, PEPJAX_COMPILATION="always").split())
    assert before == after < compiled


def test_blas_gets_its_threads_back():
    def threads():
        return [pool["num_threads"] for pool in threadpool_info()]

    with threadpool_limits(2):
        before = threads()
        with computing(), computing():
            assert 1 in threads()
        assert threads() == before
