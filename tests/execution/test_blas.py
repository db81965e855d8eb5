"""However threads come and go, BLAS ends with the threads that it began with."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from threadpoolctl import ThreadpoolController

from pepjax.execution.blas import _pools, one_blas_thread


def threads():
    return {pool.num_threads for pool in _pools().lib_controllers}


@pytest.fixture(autouse=True)
def two_threads():
    """Set by a thread that ends, so that no living thread has a claim on the limit."""
    import scipy.linalg  # noqa: F401  (it loads BLAS)

    _pools.cache_clear()
    with ThreadPoolExecutor(1) as pool:
        limit = pool.submit(_pools().limit, limits=2).result()
    if threads() != {2}:
        pytest.skip("this BLAS has no limit for the whole process")
    yield
    with limit:
        pass


def another_library():
    return ThreadpoolController().limit(limits=1, user_api="blas")


@pytest.mark.parametrize("first", [one_blas_thread, another_library])
@pytest.mark.parametrize("leaving", list(itertools.permutations(range(3))))
def test_overlapping_callers_leave_in_any_order(first, leaving):
    with ExitStack() as living:
        workers = [living.enter_context(ThreadPoolExecutor(1)) for _ in leaving]
        stacks = [ExitStack() for _ in leaving]
        for place, limit in enumerate([first, one_blas_thread, one_blas_thread]):
            workers[place].submit(lambda s, f: s.enter_context(f()), stacks[place], limit).result()
        assert threads() == {1}
        for place in leaving:
            workers[place].submit(stacks[place].close).result()
        assert threads() == {2}
        with one_blas_thread():  # the workers are alive, but have given up their claims
            assert threads() == {1}


def test_an_error_lifts_the_limit():
    with pytest.raises(KeyboardInterrupt), one_blas_thread(), one_blas_thread():
        raise KeyboardInterrupt
    assert threads() == {2}
