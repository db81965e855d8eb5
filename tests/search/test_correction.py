"""The correction of rough scores, with a g-prior that is spoilt on purpose."""

import numpy as np
import pytest

import pepjax as pj
from pepjax.execution import costs, work
from pepjax.execution.backend import xp
from pepjax.integration.monte_carlo import MonteCarloEstimate
from pepjax.integration.rough import RoughRule
from pepjax.integration.scorer import MaskSummariser, Scorer
from pepjax.numerics.arrays import Estimate
from pepjax.numerics.projection import project_models
from pepjax.search import correction
from tests.examples import ignore_cautions, mixed, small, within_errors


class SpoiltRule(RoughRule):
    data: np.ndarray
    n: float
    freedom: float
    fault: float
    batch, cost = 2**16, costs.TABLE

    def exact(self, size, rss):
        return (
            (self.freedom - size) * xp.log1p(self.n) - self.freedom * xp.log1p(self.n * rss)
        ) / 2

    def __call__(self, models):
        """Off by a pattern, and by a great deal for one model."""
        error = xp.sin(1e3 * models.rss) / 2 + 0.3 * models.size - 1.5 * models.detail[-1:].sum(0)
        error += self.fault * (models.size == len(models.detail))
        return Estimate(self.exact(models.size, models.rss) + error, 0 * error)

    def sample(self, masks, draws, random):
        fits = project_models(self.data[None], masks, len(masks))
        error = draws**-0.5
        noise = error * random.standard_normal(draws.size) - error**2 / 2
        return MonteCarloEstimate(
            self.exact(fits.size, fits.residual[0, 0, 0]) + noise, error, draws / 2
        )


class Spoilt(pj.GPrior):
    fault: float

    def __init__(self, fault=0.0):
        self.g, self.fault = None, fault

    def scorer(self, statistics, largest, effort=0):
        n, d0 = statistics.reference.n, statistics.reference.dimension
        rule = SpoiltRule(statistics.data, n, n - d0, self.fault)
        return Scorer(statistics.data[None], MaskSummariser(), rule, statistics.p)


def assert_corrected(fit, exact):
    assert fit.inclusion_error.max() < 0.01
    within_errors(fit.inclusion, exact.inclusion, fit.inclusion_error, floor=1e-4)
    error = fit.inclusion_error.max()
    within_errors(fit.pairwise_inclusion, exact.pairwise_inclusion, error)
    within_errors(fit.model_size.posterior, exact.model_size.posterior, error)
    within_errors(fit.log_evidence, exact.log_evidence, 3 * error + fit.top(1).standard_error[0])
    top = fit.top(8)
    within_errors(top.log_bf, [exact.log_bf(terms) for terms in top.terms], top.standard_error)
    assert fit.map_model == exact.map_model
    assert top.standard_error[:5].max() < 0.005
    table = exact.coef()
    within_errors(fit.coef()["mean"], table["mean"], table.sd * max(3 * error, 0.01))


@pytest.mark.slow
@ignore_cautions
@pytest.mark.parametrize(
    ("data", "options", "fault"),
    [
        (small(), {}, 30.0),
        (small(), {"search": pj.Enumerate(keep=8), "always": "X4"}, 0.0),
        (small(n=30, p=17), {"model_prior": pj.Uniform()}, 0.0),
        (small(n=20, p=30), {"max_size": 3}, 0.0),
        (("y ~ x * g + z * h", mixed()), {"heredity": True}, 0.0),
        (small(), {"search": pj.Screen(0.12, first=pj.Enumerate())}, 0.0),
        (small(), {"search": pj.Screen(1 - 1e-12, first=pj.Enumerate())}, 0.0),
    ],
)
def test_after_enumeration(data, options, fault):
    fit, exact = (pj.select(*data, prior=p, **options) for p in (Spoilt(fault), pj.GPrior()))
    assert_corrected(fit, exact)
    assert len(fit.top(2000)) == len(exact.top(2000))


def test_after_sampling():
    fit = pj.select(*small(), prior=Spoilt(), search=pj.MC3(iterations=2000))
    exact = pj.select(*small(), prior=pj.GPrior())
    assert_corrected(fit, exact)
    within_errors(fit.renormalised_inclusion, exact.inclusion, 0.002)
    chains = fit._findings.chains
    counted = (
        np.einsum("dc,dcp->p", chains.weight, chains.holds(np.arange(6))) / chains.weight.sum()
    )
    within_errors(counted, exact.inclusion, 0.01)


def test_the_reported_errors_are_the_real_ones(monkeypatch):
    monkeypatch.setattr(correction, "_LISTED", 256)
    monkeypatch.setattr(correction, "_FIRST_DRAWS", 2048)
    monkeypatch.setattr(correction, "STANDARD_ERROR_AIM", 1.0)
    monkeypatch.setattr(correction, "WORST_STANDARD_ERROR", 1.0)
    data, options = small(p=10), {"model_prior": pj.Uniform(), "search": pj.Enumerate(keep=8)}
    exact = pj.select(*data, prior=pj.GPrior(), **options).inclusion
    fits = [pj.select(*data, prior=Spoilt(), seed=seed, **options) for seed in range(30)]
    gaps = np.array([fit.inclusion - exact for fit in fits])[:, 1:]
    errors = np.array([fit.inclusion_error for fit in fits])[:, 1:]
    assert 0.5 < np.sqrt((gaps**2).mean() / (errors**2).mean()) < 1.3
    within_errors(gaps.mean(0), 0, np.sqrt((errors**2).mean(0) / 30))


@ignore_cautions
def test_a_costly_correction_stops_short_with_honest_errors(monkeypatch):
    data = small(p=9)
    options = {"model_prior": pj.Uniform()}
    exact = pj.select(*data, prior=pj.GPrior(), **options)
    cheap = pj.select(*data, prior=Spoilt(), **options)
    costly = work.Sampling(model=work.SECOND / 100, draw=work.SECOND / 1e4)
    monkeypatch.setattr(SpoiltRule, "sampling_work", lambda self, mask: costly)
    fits = [pj.select(*data, prior=Spoilt(), seed=seed, **options) for seed in range(20)]
    gaps = np.array([fit.inclusion - exact.inclusion for fit in fits])[:, 1:]
    errors = np.array([fit.inclusion_error for fit in fits])[:, 1:]
    assert errors.max(1).min() > 2 * cheap.inclusion_error.max()
    assert 0.5 < np.sqrt((gaps**2).mean() / (errors**2).mean()) < 1.3

    top = fits[0].top(512)  # most of these were not scored
    truth = exact.top(512).set_index("terms").log_bf.to_dict()
    z = (top.log_bf - [truth[terms] for terms in top.terms]) / top.standard_error
    assert len(top) == 512
    assert top.standard_error.median() > 0.3
    assert 0.5 < np.sqrt((z**2).mean()) < 1.6


def test_a_correction_that_runs_out_of_draws_says_so(monkeypatch):
    for name in "_FIRST_DRAWS", "_MOST_DRAWS", "_MOST_FOR_ONE":
        monkeypatch.setattr(correction, name, 1024)
    with pytest.warns(pj.PepjaxWarning, match="left standard errors"):
        pj.select(*small(), prior=Spoilt())


def test_chains_that_were_misled_say_so():
    with pytest.warns(pj.PepjaxWarning, match="overrated their models"):
        pj.select(*small(), prior=Spoilt(40.0), search=pj.MC3(iterations=2000))
