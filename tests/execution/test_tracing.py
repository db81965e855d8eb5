"""The public functions inside a caller's own `jit`."""

import jax
import numpy as np
import pytest

import pepjax as pj
from tests.examples import ignore_cautions, small

X, y = small()
ANALYSES = {
    "select": lambda X, y: pj.select(X, y, prior=pj.GPrior()).inclusion,
    "coef": lambda X, y: pj.select(X, y, prior=pj.GPrior()).coef()["mean"],
    "chain": lambda X, y: pj.select(X, y, prior=pj.BIC(), search=pj.MC3(iterations=50)).inclusion,
    "simulation": lambda X, y: pj.log_bayes_factor(
        X, y, [1, 0, 0, 0, 0, 0], integration=pj.MonteCarlo(1, 50)
    ),
    "many": lambda X, y: pj.select_many(X, y[None], prior=pj.GPrior()).inclusion,
    "tuning": lambda X, y: pj.empirical_bayes(X, y).prior.g,
}


@pytest.mark.slow
@ignore_cautions
@pytest.mark.parametrize("name", ANALYSES)
def test_concrete_data_give_the_usual_answer(name, compiled):
    found = jax.jit(lambda scale: scale * np.asarray(ANALYSES[name](X, y)))(1.0)
    np.testing.assert_allclose(found, ANALYSES[name](X, y), rtol=1e-6)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
@pytest.mark.parametrize(
    "analysis",
    [
        lambda t: pj.select(t * np.asarray(X), y),
        lambda t: pj.select(X, t * y),
        lambda t: pj.select(X, [t, *y[1:]]),
        lambda t: pj.select("y ~ x", {"x": t * y**2, "y": y}),
        lambda t: pj.select(X, y, weights=t * np.ones(len(y))),
        lambda t: pj.select(X, y, prior=pj.GPrior(t)),
        lambda t: pj.select(X, y, prior=pj.JPEP(delta=t)),
        lambda t: pj.log_bayes_factor(X, y, [1, 0, 0, 0, 0, 0], prior=pj.GPrior(t)),
        lambda t: pj.select_many(X, t * y[None]),
        lambda t: pj.select(X, y).predict(t * np.asarray(X)),
    ],
)
def test_traced_values_are_sent_to_core(analysis, transform):
    with pytest.raises(pj.InputError, match=r"pepjax\.core"):
        transform(analysis)(2.0)
