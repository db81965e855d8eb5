import jax
import numpy as np
import pytest
from scipy import stats

from pepjax.numerics import linalg
from pepjax.numerics.arrays import Estimate, map_batches, running_sum
from pepjax.numerics.gamma import TRIES, log_gamma
from pepjax.numerics.logarithm import fast_log
from pepjax.numerics.table import tabulate_to
from pepjax.search.dispatch import call, in_order

pytestmark = pytest.mark.usefixtures("x64")


def test_fast_log():
    x = np.exp(np.random.default_rng(0).uniform(-1, 1, 3000) * np.repeat([1e-6, 1, 700], 1000))
    np.testing.assert_allclose(jax.jit(fast_log)(x), np.log(x), rtol=7e-16)
    assert np.isnan(jax.jit(fast_log)(np.array([0.0, -1.0, np.inf, np.nan]))).all()


@pytest.mark.parametrize("count", [1, 64, 65, 3000])
def test_running_sums_and_batches(count):
    values = np.random.default_rng(0).random(count)
    np.testing.assert_allclose(jax.jit(running_sum)(values), values.cumsum())
    np.testing.assert_allclose(
        map_batches(lambda x: 2 * x, jax.numpy.asarray(values), 7), 2 * values
    )


@pytest.mark.parametrize("shape", [0.01, 0.5, 1.0, 30.0])
def test_gamma_draws(shape):
    random, count = np.random.default_rng(0), 100_000
    noise = random.normal(size=(count, TRIES)), random.random((count, TRIES + 1))
    draws = jax.jit(log_gamma)(np.full(count, shape), *noise)
    assert stats.kstest(draws, stats.loggamma(shape).cdf).pvalue > 1e-5


def test_a_table_knows_its_error():
    def function(which, x):
        return np.sin(x * (1 + which)) + np.logaddexp(x + 5, 0)

    table = tabulate_to(lambda *point: Estimate(function(*point), np.zeros(1)), -20.0, 3, 1e-7)
    x, which = np.random.default_rng(0).uniform(-20, 0, 5000), np.arange(5000) % 3
    assert abs(table(which, x) - function(which, x)).max() <= table.error <= 1e-7


def _factorise(_, matrices):
    return jax.vmap(lambda matrix: (linalg.eigh(matrix)[0], linalg.whitening(matrix)))(matrices)


def test_batches_of_factorisations_run_side_by_side():
    """With JAX's own batched calls, this can hang."""
    root = np.random.default_rng(0).normal(size=(256, 16, 20))
    matrices = root @ root.mT
    results = list(in_order(_factorise, None, (call(matrices) for _ in range(40))))
    np.testing.assert_allclose(results[-1][0], np.linalg.eigvalsh(matrices))
    np.testing.assert_allclose(results[-1][1], linalg.whitening(matrices), atol=1e-10)
