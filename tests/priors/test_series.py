"""The series of a PEP Bayes factor, against quadrature on each model's own nodes."""

import numpy as np
import pytest
from numpy.polynomial import Polynomial
from scipy import stats

import pepjax as pj
from pepjax.execution.runtime import computing
from pepjax.fast.measures import measure_of
from pepjax.fast.series import moment_table, series_scorer
from pepjax.integration.scorer import refine, score_in_batches
from pepjax.numerics import series
from pepjax.numerics.statistics import sufficient_statistics
from pepjax.search.fitting import fit_models
from tests.examples import small
from tests.oracles import dense


def by_series(prior, statistics, masks, effort=0):
    measure = measure_of(prior.mixture(statistics.reference))
    table = moment_table(measure, statistics.p, np.zeros(1, int), effort)
    scorer = series_scorer(measure, statistics, table, effort)
    return scorer.rule(fit_models(scorer, masks, statistics.p).summary)


def test_the_arithmetic_of_series():
    points, polynomial = [0.0, 0.2, 0.7, 1.0], Polynomial([1, -2, 3, 5])
    shifted = polynomial(Polynomial([0.4, 1])).coef
    np.testing.assert_allclose(series.through(polynomial(np.array(points)), points, 0.4), shifted)
    fourth = series.solve(1.0, [2.0, 3.0], [8.0, 24.0], 9)
    np.testing.assert_allclose(fourth, [*(Polynomial([1, 2, 3]) ** 4).coef, 0], atol=1e-12)


def test_jpeps_moments_are_a_beta_laws():
    reference = sufficient_statistics(*small(), np.arange(21)).reference
    found = measure_of(pj.JPEP().mixture(reference)).moments(np.array([4.0]), 6)
    law = stats.beta(10, 8)
    central = [law.expect(lambda u, i=i: (u - law.mean()) ** i) for i in range(7)]
    np.testing.assert_allclose(found.central[:, 0, 0], central, atol=1e-12)
    assert np.exp(found.log_mass[0]) == pytest.approx(stats.beta(8, 8).moment(2) / 21**2)


def test_against_the_dense_formula():
    X, y = small()
    found = by_series(pj.JPEP(), sufficient_statistics(X, y), np.ones((6, 1), bool))
    assert found.value[0] == pytest.approx(dense.jpep(X, y), abs=1e-8)


@pytest.mark.slow
@computing()
def test_a_small_estimate_of_the_error_can_be_trusted():
    random, accepted = np.random.default_rng(0), []
    for trial in range(60):
        p, n = int(random.integers(2, 16)), random.choice([20, 50, 200, 5000])
        n_star = min(random.choice([17, 18, 22, 40, 150, n]), n)
        X = random.normal(size=(n, p)) + random.uniform(0, 3) * random.normal(size=(n, 1))
        y = X[:, 0] / X[:, 0].std() * 10 ** random.uniform(-1, 1) + random.normal(size=n)
        y = (y / y.std() + random.choice([0, 1, 3])) * 10 ** random.uniform(-1, 1)
        prior = [
            pj.JPEP(delta=n_star * 10 ** random.uniform(-0.5, 1), baseline="dependence"),
            pj.ZPEP(),
            pj.ZPEP(g=10 ** random.uniform(1, 6), a=random.uniform(0.1, 5)),
        ][trial % 3]
        rows = None if n_star == n else random.permutation(n) < n_star
        statistics = sufficient_statistics(X, y, rows)
        masks, plain = random.random((p, 3)) < [0.3, 0.7, 1], prior.scorer(statistics, p)
        models = fit_models(plain, masks, p).summary
        truth = refine(plain.rule, models, score_in_batches(plain.rule, models))
        for effort in 0, 1:
            value, error = by_series(prior, statistics, masks, effort)
            assert not ((error < 0.05) & ~(abs(value - truth) < 2 * error + 2e-7)).any()
            accepted.append(error < 4e-7)
    assert 0.5 < np.mean(accepted) < 0.95
