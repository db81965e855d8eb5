"""The other tests skip the compiler's optimiser. These run some of them again as users do."""

import pytest

from tests.examples import python


@pytest.mark.slow
@pytest.mark.parametrize(
    "test",
    [
        "priors/test_rivals.py -k test_pepbvs_predictions",
        "numerics/test_kernels.py -k test_fast_log or test_batches_of",
        "search/test_pruning.py -k test_skipping_changes_nothing",
        "search/test_mc3.py -k test_numpy_and_compiled_code_give_the_same_bits and data0",
        "study/test_many.py -k test_a_batch_equals_single_fits and options0",
        "families/test_sampling.py -k test_compiled_chains_leave_doubtful_fits_to_numpy",
    ],
)
def test_the_optimised_code(test):
    file, flag, names = test.split(maxsplit=2)
    settings = {
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "0",
        "XLA_FLAGS": "",
        "PEPJAX_COMPILATION": "always",
    }
    assert " passed" in python("-m", "pytest", "-q", f"tests/{file}", flag, names, **settings)
