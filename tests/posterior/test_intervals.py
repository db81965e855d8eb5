"""Quantiles of mixtures whose parts differ in scale, as nearly collinear models' slopes do."""

import numpy as np
import pytest
from scipy.stats import norm

from pepjax.families.gaussian.intervals import mixture_quantile


@pytest.mark.parametrize("level", [0.025, 0.3, 0.975])
@pytest.mark.parametrize("digits", [0, 2, 10])
def test_a_quantile_has_its_share_of_the_mass_below_it(level, digits):
    random, shape = np.random.default_rng(0), (500, 30)
    scale = 10.0 ** (digits * random.integers(-1, 2, shape))
    mean = 5 * scale * random.normal(size=shape)
    sd = scale * random.uniform(0.1, 1, shape)
    weight = random.dirichlet(np.ones(30), 500)
    quantile = mixture_quantile(mean, sd, weight, np.full(500, level))
    below = (norm.cdf(quantile[:, None], mean, sd) * weight).sum(1)
    np.testing.assert_allclose(below, level, atol=1e-4 * min(level, 1 - level), rtol=0)
