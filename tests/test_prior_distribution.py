import jax
import numpy as np
import pytest
from scipy import stats

import pepjax as pj
from tests.examples import small, within_errors
from tests.oracles import paper

X = small(n=12, p=2)[0]


def test_moments_against_our_draws_and_the_papers_hierarchy():
    count, random, rows = 200_000, np.random.default_rng(0), np.arange(8)
    law = pj.PriorDistribution(X, pj.ZPEP(rows=rows, delta=3, g=5, a=9, b=4))
    imaginary = stats.multivariate_t(None, 4 / 9 * (3 * np.eye(8) + 5 / 8), 18).rvs(count, random)
    mean, variance, shape, scale = paper.Model(X, None, rows, 3, (5, 9, 4)).prior_given(imaginary)
    noise = (scale / random.gamma(shape, size=count))[:, None]
    literal = np.hstack(
        [mean + noise**0.5 * random.multivariate_normal([0] * 3, variance, count), noise]
    )
    for draws in literal, law.sample(count).to_numpy():
        slopes, sigma2 = draws[:, :3], draws[:, 3]
        for values, expected in (
            (slopes, law.mean()),
            (slopes[:, :, None] * slopes[:, None], law.covariance().to_numpy()),
            (sigma2, law.sigma2_mean()),
            ((sigma2 - law.sigma2_mean()) ** 2, law.sigma2_variance()),
        ):
            within_errors(values.mean(0), expected, stats.sem(values))


@pytest.mark.parametrize(
    ("a", "moment"), [(0.5, "mean"), (1, "covariance"), (1, "sigma2_mean"), (2, "sigma2_variance")]
)
def test_moments_that_do_not_exist(a, moment):
    with pytest.raises(pj.InputError, match=f"does not exist unless a > {a}"):
        getattr(pj.PriorDistribution(X, pj.ZPEP(a=a)), moment)()


@pytest.mark.slow
@pytest.mark.parametrize("rows", [None, np.arange(5)])
def test_simulation_based_calibration(rows, x64):
    """A draw from the prior has a uniform rank among the posterior draws from its own data."""
    prior, random = pj.ZPEP(rows=rows, g=20, a=3, b=2), np.random.default_rng(0)
    truth = pj.PriorDistribution(X, prior).sample(1500).to_numpy()
    ys = truth[:, :1] + truth[:, 1:3] @ X.T + truth[:, 3:] ** 0.5 * random.normal(size=(1500, 12))

    def draws(key, y):
        found = pj.core.posterior_draws(
            key, pj.core.statistics(X, y, rows), [True, True], prior, draws=9
        )
        return jax.numpy.column_stack(found[:2])

    sampled = jax.jit(jax.vmap(draws))(jax.random.split(jax.random.key(0), 1500), ys)
    for ranks in (np.asarray(sampled) < truth[:, None]).sum(1).T:
        assert stats.chisquare(np.bincount(ranks, minlength=10)).pvalue > 1e-5
