"""Model priors as pytrees: traced, differentiated, and handed back to `select`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import pepjax as pj
from pepjax import core
from tests.examples import all_models, small

X, Y = small(p=4)
MODELS = all_models(4)
SIZES = MODELS.sum(1)
CHANCES = np.array([0.3, 1.0, 0.0, 0.6])
WEIGHTS = np.array([0.0, 2.0, 0.0, 1.0, 3.0])
LAWS = [
    (pj.BetaBinomial(0.7, 3.0), stats.betabinom.pmf(SIZES, 4, 0.7, 3.0) / special.comb(4, SIZES)),
    (pj.Bernoulli(CHANCES), np.where(MODELS, CHANCES, 1 - CHANCES).prod(1)),
    (pj.SizePrior(WEIGHTS), WEIGHTS[SIZES] / 6 / special.comb(4, SIZES)),
]


@jax.jit
def log_evidence(model_prior):
    found = core.enumerate_models(core.statistics(X, Y), pj.BIC(), model_prior)
    return found.log_evidence, found.error


@pytest.mark.slow
@pytest.mark.parametrize(("model_prior", "law"), LAWS)
def test_a_traced_model_prior_has_its_law_and_its_gradient(model_prior, law, x64):
    (value, error), slopes = jax.value_and_grad(log_evidence, has_aux=True)(model_prior)
    expected = np.log(law @ np.exp(pj.log_bayes_factor(X, Y, MODELS, pj.BIC())))
    assert value == pytest.approx(expected, abs=1e-9)
    assert error < 1e-6

    numbers, structure = jax.tree.flatten(model_prior)

    def by_select(step):
        moved = jax.tree.unflatten(structure, [*numbers[:-1], jnp.asarray(numbers[-1] + step)])
        return pj.select(X, Y, prior=pj.BIC(), model_prior=moved).log_evidence

    slopes = np.array(jax.tree.leaves(slopes))
    assert np.isfinite(slopes).all()
    assert slopes[-1] == pytest.approx((by_select(1e-4) - by_select(-1e-4)) / 2e-4, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("model_prior", [pj.BetaBinomial(0.7, 3.0), pj.Bernoulli(CHANCES)])
def test_a_number_out_of_range_is_told(model_prior, x64):
    broken = jax.tree.map(lambda number: number - 0.9, model_prior)
    assert log_evidence(broken)[1] == np.inf
    with pytest.raises(pj.InputError, match="out of its range"):
        pj.select(X, Y, model_prior=broken)


@pytest.mark.slow
def test_a_chain_takes_a_model_prior_that_is_made_in_the_trace(x64):
    def step(weights):
        kernel = core.mc3(core.statistics(X, Y), pj.BIC(), pj.SizePrior(weights))
        draw = kernel.step(jax.random.key(0), kernel.init(MODELS[7]))[1]
        return draw.weight, draw.inclusion, draw.chance, draw.log_weight

    traced, known = jax.jit(lambda weights: (step(weights), step(WEIGHTS)))(WEIGHTS)
    np.testing.assert_allclose(np.hstack(traced), np.hstack(known), atol=1e-12)


def test_their_text_is_the_one_in_stored_studies():
    texts = map(repr, (pj.Uniform(), pj.BetaBinomial(1, 2), pj.Bernoulli({"a": 0.5})))
    assert "".join(texts) == "Uniform()BetaBinomial(a=1.0, b=2.0)Bernoulli(probability={'a': 0.5})"
