import sys

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pepjax.numerics.runtime import computing
from tests.examples import python

MAPPINGS = """
import pepjax as pj
from pepjax.numerics import runtime
from tests.examples import small

def mappings():
    return len(open("/proc/self/maps").readlines())

pj.select(*small(), prior=pj.BIC())
before, runtime._FULLEST = mappings(), 0
runtime._make_room(-1)
print(before - mappings())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_compiled_code_is_dropped_before_the_mappings_run_out():
    assert int(python("-c", MAPPINGS)) > 50


def test_blas_gets_its_threads_back():
    def threads():
        return [pool["num_threads"] for pool in threadpool_info()]

    with threadpool_limits(2):
        before = threads()
        with computing(), computing():
            assert 1 in threads()
        assert threads() == before
