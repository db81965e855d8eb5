import jax
import numpy as np
import pytest
from scipy import stats

from pepjax.execution.backend import add_at, tracing
from pepjax.execution.batches import map_batches
from pepjax.execution.dispatch import call
from pepjax.execution.engine import Engine
from pepjax.execution.memory import CACHE
from pepjax.numerics import linalg
from pepjax.numerics.arrays import Estimate, running_sum, slots
from pepjax.numerics.gamma import TRIES, log_gamma
from pepjax.numerics.logarithm import fast_log
from pepjax.numerics.table import tabulate

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture(params=["numpy", "jax"])
def run(request):
    """Makes a function of arrays run in one language or the other."""
    return (lambda function: function) if request.param == "numpy" else jit


def jit(function):
    return jax.jit(tracing()(function))


def test_fast_log():
    x = np.exp(np.random.default_rng(0).uniform(-1, 1, 3000) * np.repeat([1e-6, 1, 700], 1000))
    np.testing.assert_allclose(jit(fast_log)(x), np.log(x), rtol=7e-16)
    assert np.isnan(jit(fast_log)(np.array([0.0, -1.0, np.inf, np.nan]))).all()
    np.testing.assert_allclose(
        fast_log(x * np.exp(1j * np.log(x))), np.log(x * np.exp(1j * np.log(x)))
    )


@pytest.mark.parametrize("count", [1, 64, 65, 3000])
def test_running_sums_and_batches(count, run):
    values = np.random.default_rng(0).random(count)
    np.testing.assert_allclose(run(running_sum)(values), values.cumsum())
    np.testing.assert_allclose(
        run(lambda all: map_batches(lambda x: 2 * x, all, bytes_each=CACHE / 7))(values), 2 * values
    )


@pytest.mark.parametrize("shape", [0.01, 0.5, 1.0, 30.0])
def test_gamma_draws(shape):
    random, count = np.random.default_rng(0), 100_000
    noise = random.normal(size=(TRIES, count)), random.random((TRIES + 1, count))
    draws = log_gamma(np.full(count, shape), *noise)
    assert stats.kstest(draws, stats.loggamma(shape).cdf).pvalue > 1e-5


def test_a_table_knows_its_error():
    def function(which, x):
        return np.sin(x * (1 + which)) + np.logaddexp(x + 5, 0)

    table = tabulate(lambda *point: Estimate(function(*point), np.zeros(1)), -20.0, 3, 1e-7, 0)
    x, which = np.random.default_rng(0).uniform(-20, 0, 5000), np.arange(5000) % 3
    assert abs(table(which, x) - function(which, x)).max() <= table.error <= 1e-7


def test_slots_and_scattered_sums(run):
    masks = np.array([[0, 1, 0, 1], [0, 0, 0, 0], [1, 1, 1, 0]], bool)
    index, used = run(lambda masks: slots(masks, 3))(masks)
    assert index.tolist() == [[1, 3, 4], [4, 4, 4], [0, 1, 2]]
    assert run(lambda index: add_at((4,), (index,), 0.5))(index).tolist() == [0.5, 1, 0.5, 0.5]
    assert used.sum(1).tolist() == [2, 0, 3]


def test_a_failed_factorisation_is_nan_and_spares_the_others(run):
    found = run(linalg.cholesky)(np.array([[[4.0]], [[-1.0]]]))
    np.testing.assert_array_equal(found.ravel(), [2, np.nan])


def _factorise(_, matrices):
    return jax.vmap(lambda matrix: (linalg.eigh(matrix)[0], linalg.whitening(matrix)))(matrices)


def test_batches_of_factorisations_run_side_by_side():
    """With JAX's own batched calls, this can hang."""
    root = np.random.default_rng(0).normal(size=(256, 16, 20))
    matrices = root @ root.mT
    results = list(Engine.jax().run(_factorise, None, (call(matrices) for _ in range(40))))
    np.testing.assert_allclose(results[-1][0], np.linalg.eigvalsh(matrices))
    np.testing.assert_allclose(results[-1][1], linalg.whitening(matrices), atol=1e-10)
