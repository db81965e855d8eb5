"""The negative binomial and Cox's model in `pepjax.core`."""

import jax
import numpy as np
import pandas as pd
import pytest

import pepjax as pj
from pepjax import core
from tests.examples import REFERENCE, all_models

DATA = pd.read_csv(REFERENCE / "responses.csv")[:50]
X = DATA[["a", "b"]].to_numpy()
MODELS = all_models(2)
CASES = {
    "negative-binomial": (DATA["count"].to_numpy(), {"offset": DATA.c.to_numpy() / 3}),
    "cox": (DATA.time.to_numpy(), {"event": (DATA.event * (DATA.time > 0.2)).to_numpy()}),
}


@pytest.mark.slow
@pytest.mark.parametrize("family", CASES)
def test_core_has_the_values_and_derivatives_of_a_g_prior(family, x64):
    y, beside = CASES[family]

    def traced(X, y, beside):
        statistics = core.statistics(X, y, family=family, **beside)
        found = core.log_bayes_factors(statistics, MODELS, pj.GPrior(), effort=0)
        return found.value[-1], found

    def plainly(X):
        return pj.log_bayes_factor(X, y, MODELS, pj.GPrior(), family=family, **beside)

    slope, found = jax.jit(jax.grad(traced, has_aux=True))(X, y, beside)
    np.testing.assert_allclose(found.value, plainly(X), atol=1e-6)
    move = 1e-3 * np.random.default_rng(0).standard_normal(X.shape)
    change = (plainly(X + move) - plainly(X - move))[-1] / 2
    assert (slope * move).sum() == pytest.approx(change, rel=2e-3)
