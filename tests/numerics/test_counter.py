import jax
import numpy as np
from scipy import stats

from pepjax.execution.backend import tracing
from pepjax.numerics import counter


def test_the_hash_is_splitmix64():
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert counter.hashed(np.array([1234567], np.uint64), np.arange(3)).tolist() == published


def test_streams_are_uniform_and_independent():
    keys = counter.hashed(counter.new_keys(np.random.default_rng(0), 1), np.arange(8))
    numbers = counter.uniform(keys[:, None], np.arange(20_000))
    assert stats.kstest(numbers.ravel(), "uniform").pvalue > 1e-3
    lagged = np.vstack([numbers[:, 1:], numbers[:, :-1]])
    assert abs(np.corrcoef(lagged) - np.eye(16)).max() < 4.5 / np.sqrt(20_000)


def test_jax_makes_the_same_numbers():
    keys = counter.new_keys(np.random.default_rng(1), (3, 1))

    def normals(keys):
        return counter.normal_quantile(counter.uniform(keys, np.arange(500)))

    with jax.enable_x64():
        traced = jax.jit(tracing()(normals))(keys)
    np.testing.assert_allclose(traced, normals(keys), rtol=1e-12, atol=1e-14)
