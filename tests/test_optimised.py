"""The other tests skip the compiler's optimiser. These run some of them again as users do."""

from tests.examples import python

CHOSEN = (
    "test_pepbvs_predictions or test_fast_log or test_skipping_changes_nothing or test_batches_of"
)


def test_the_optimised_code():
    files = "priors/test_rivals.py", "numerics/test_kernels.py", "search/test_pruning.py"
    arguments = "-m", "pytest", "-q", *(f"tests/{file}" for file in files), "-k", CHOSEN
    assert "5 passed" in python(
        *arguments, JAX_DISABLE_MOST_OPTIMIZATIONS="0", XLA_FLAGS="", PEPJAX_COMPILATION="always"
    )
