import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pepjax as pj
from pepjax import core
from tests.examples import NAMES, all_models, python, small, within_errors

MODELS = all_models(6)[[0, 5, 63]]
XS, YS = map(np.array, zip(small(0), small(1), strict=True))


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "rows"), [(pj.JPEP, None), (pj.ZPEP, np.arange(15))])
def test_log_bayes_factors_under_jit_vmap_and_grad(kind, rows, x64):
    def value(X, y, delta):
        found = core.log_bayes_factors(core.statistics(X, y, rows), MODELS, kind(delta=delta))
        return found.value.sum(), found

    both = jax.jit(jax.vmap(jax.grad(value, (1, 2), has_aux=True), (0, 0, None)))
    (by_y, by_delta), found = both(XS, YS, 20.0)

    def front(step, shift):
        return pj.log_bayes_factor(
            XS[1], YS[1] + shift * XS[1, :, 1], MODELS, kind(None, 20 + step, rows)
        )

    assert found.error.max() < 1e-6
    np.testing.assert_allclose(found.value[1], front(0, 0), atol=1e-7)
    np.testing.assert_allclose(
        by_delta[1], (front(1e-2, 0) - front(-1e-2, 0)).sum() / 2e-2, rtol=1e-4
    )
    np.testing.assert_allclose(
        by_y[1] @ XS[1, :, 1], (front(0, 1e-3) - front(0, -1e-3)).sum() / 2e-3, rtol=1e-4
    )


@pytest.mark.slow
def test_enumeration_under_jit_vmap_and_grad(x64):
    def evidence(X, y):
        found = core.enumerate_models(core.statistics(X, y))
        return found.log_evidence, found

    slope, found = jax.jit(jax.vmap(jax.grad(evidence, 1, has_aux=True)))(XS, YS)
    fit, up, down = (pj.select(XS[1], YS[1] + step * XS[1, :, 1]) for step in (0, 1e-3, -1e-3))
    assert found.error.max() < 1e-6
    assert tuple(np.array(NAMES)[found.map_model[1]]) == fit.map_model
    np.testing.assert_allclose(found.inclusion[1], fit.inclusion, atol=1e-8)
    np.testing.assert_allclose(
        slope[1] @ XS[1, :, 1], (up.log_evidence - down.log_evidence) / 2e-3, rtol=1e-4
    )


@pytest.mark.slow
def test_simulation_under_jit_and_vmap(x64):
    def simulate(key):
        return core.simulate_log_bayes_factors(
            key, core.statistics(*small()), MODELS[:2], pj.ZPEP()
        )

    found = jax.jit(jax.vmap(simulate))(jax.random.split(jax.random.key(0), 3))
    within_errors(
        found.value, pj.log_bayes_factor(*small(), MODELS[:2], pj.ZPEP()), found.standard_error
    )


@pytest.mark.slow
def test_mc3_as_init_and_step(x64):
    @jax.jit
    def run(X, y, keys):
        kernel = core.mc3(core.statistics(X, y))

        def chain(keys):
            draws = jax.lax.scan(
                lambda state, key: kernel.step(key, state), kernel.init(MODELS[1]), keys
            )[1]
            return draws.weight[50:] @ draws.inclusion[50:] / draws.weight[
                50:
            ].sum(), draws.health.error.max()

        return jax.vmap(chain)(keys)

    means, error = run(*small(), jax.random.split(jax.random.key(0), (64, 1000)))
    assert error.max() < 1e-6
    within_errors(means.mean(0), pj.select(*small()).inclusion, means.std(0) / 8)


@pytest.mark.slow
def test_failure_is_data(x64):
    X, y = small()
    X[:, 2] = X[:, 0]
    statistics = core.statistics(X, y)
    assert jax.jit(core.log_bayes_factors)(statistics, MODELS).value[1] == -jnp.inf
    assert not jax.jit(core.enumerate_models)(statistics).error < 1


def test_statistics_must_suit_the_prior(x64):
    with pytest.raises(pj.InputError, match="rows of shape"):
        core.log_bayes_factors(core.statistics(*small()), MODELS, pj.JPEP(n_star=10))


def test_float32_is_refused():
    with pytest.raises(pj.InputError, match="float64"):
        jax.jit(core.statistics)(*small())


@pytest.mark.slow
def test_importing_is_lazy_and_changes_no_setting():
    script = """
import sys, pepjax
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
pepjax.select, pepjax.core
print(before == dict(jax.config.values))
"""
    assert python("-c", script).strip() == "True"
