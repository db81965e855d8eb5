"""Every speed-up against the plain rule, through the public functions."""

import jax.numpy as jnp
import numpy as np
import pytest

import pepjax as pj
from pepjax.fast.choice import ways_to_score, without_speed_ups
from pepjax.fast.grid import COARSE, FINE, MEDIUM
from pepjax.fast.ways import Plain, PowerSeries, SharedNodes, Tabulated
from pepjax.integration.declared import broadcasts
from pepjax.numerics.statistics import sufficient_statistics
from pepjax.priors.training import with_n_star
from tests.examples import ignore_cautions, small

pytestmark = ignore_cautions

X, Y = small(p=4)
YS = np.array([Y, Y + X[:, 1]])


def assert_as_plain(compute):
    """Within the promise; and not to the last bit, which would mean that nothing was switched."""
    quick = np.asarray(compute())
    with without_speed_ups():
        plain = np.asarray(compute())
    np.testing.assert_allclose(quick, plain, rtol=0, atol=1e-6, equal_nan=False)
    assert (quick != plain).any()


@pytest.mark.parametrize(
    "prior",
    [
        pj.JPEP(),
        pj.JPEP(n_star=20),
        pj.HyperG(),
        pj.GPrior(),
        pytest.param(pj.ZPEP(), marks=pytest.mark.slow),
        pytest.param(pj.ZPEP(n_star=20), marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_select(prior):
    def compute():
        fit = pj.select(X, Y, prior=prior)
        return np.hstack([fit.log_evidence, fit.inclusion, fit.coef()["mean"], fit.coef()["sd"]])

    assert_as_plain(compute)


@pytest.mark.parametrize("prior", [pj.JPEP(), pj.ZPEP(n_star=20)], ids=repr)
def test_predictive_densities(prior):
    def compute():
        return pj.select(X, Y, prior=prior).log_predictive(X[:2], Y[:2] + 1)

    assert_as_plain(compute)


@pytest.mark.parametrize("prior", [pj.JPEP(), pj.ZPEP()], ids=repr)
def test_the_series(prior):
    assert_as_plain(lambda: pj.select_many(X, YS, prior=prior).inclusion)
    assert_as_plain(lambda: pj.sensitivity(X, Y, n_star=[20, 31, 40], prior=prior))


@pytest.mark.slow
def test_shared_nodes_in_a_compiled_batch():
    def compute(when):
        with pj.compilation(when):
            return pj.select_many(X, YS, prior=pj.ZPEP(), always="X4").inclusion

    with without_speed_ups():
        plain = compute("never")
    np.testing.assert_allclose(compute("always"), plain, rtol=0, atol=1e-6)


SERIES = [PowerSeries(0), PowerSeries(1)]


@pytest.mark.parametrize(
    ("use", "prior", "n_star", "expected"),
    [
        ("search", pj.JPEP(), 40, [Tabulated(SharedNodes(MEDIUM), 0)]),
        ("search", pj.HyperG(), 40, [Tabulated(Plain(), 0)]),
        ("search", pj.ZPEP(), 20, [SharedNodes(COARSE)]),
        ("search", pj.JPEP(delta=1), 20, [Plain()]),
        ("trace", pj.ZPEP(), 40, [Tabulated(Plain(), 0)]),
        ("trace", pj.ZPEP(), 20, [SharedNodes(FINE)]),
        ("trace", pj.JPEP(), 20, [Plain()]),
        ("cases", pj.JPEP(), 20, [*SERIES, SharedNodes(FINE)]),
        ("cases", pj.ZPEP(), 10, [SharedNodes(FINE)]),
        ("cases", pj.ZPEP(delta=1), 20, []),
        (
            "cases",
            pj.JPEP(),
            40,
            [*(Tabulated(each, 0) for each in SERIES), Tabulated(SharedNodes(MEDIUM), 1)],
        ),
        ("posterior", pj.ZPEP(), 40, [SharedNodes(COARSE)]),
        ("average", pj.ZPEP(), 40, [Tabulated(SharedNodes(FINE), 0)]),
        ("average", pj.ZPEP(), 20, [Plain()]),
    ],
)
def test_the_decision_table(use, prior, n_star, expected):
    has_rows = n_star < 40
    reference = sufficient_statistics(X, Y, np.arange(n_star) if has_rows else None).reference
    assert ways_to_score(use, prior.mixture(reference), reference, has_rows) == expected
    with without_speed_ups():
        assert ways_to_score(use, prior.mixture(reference), reference, has_rows) in ([Plain()], [])


class InJax(pj.HyperG):
    """It overrides a method that broadcasts, with one that takes a single t."""

    def along(self, t, size, n, d0):
        log_ridge, log_density = super().along(t.reshape(()), size, n, d0)
        return jnp.asarray(log_ridge), log_density


class Marked(pj.HyperG):
    @broadcasts
    def along(self, t, size, n, d0):
        assert isinstance(t, np.ndarray)
        return super().along(t, size, n, d0)


@pytest.mark.parametrize("prior", [InJax(), Marked()], ids=repr)
def test_a_users_law_of_g_runs_as_it_is_marked(prior):
    found = pj.select(X, Y, prior=prior).log_evidence
    assert found == pytest.approx(pj.select(X, Y, prior=pj.HyperG()).log_evidence, abs=1e-9)


def test_another_n_star_leaves_the_prior_alone():
    prior = pj.ZPEP(rows=range(10), a=2)
    assert with_n_star(prior, 20) == pj.ZPEP(n_star=20, a=2)
    assert prior == pj.ZPEP(rows=range(10), a=2)
