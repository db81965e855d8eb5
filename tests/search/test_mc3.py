import warnings

import numpy as np
import pytest

import pepjax as pj
from pepjax.execution.device import DATA_CENTRE_GPU, assuming
from pepjax.execution.engine import Engine
from pepjax.families.gaussian import neighbours
from pepjax.search.mc3 import control, plan
from pepjax.search.mc3.block import run_block
from pepjax.search.mc3.runner import Runner
from tests.devices import watching
from tests.examples import crime, ignore_cautions, mixed, small, split, within_errors

QUICK = pj.MC3(iterations=500)


def assert_samples_the_posterior(*data, search=QUICK, **options):
    exact, fit = pj.select(*data, **options), pj.select(*data, search=search, **options)
    # The errors are themselves estimated from 32 chains, so their ratio has t's heavier tails.
    within_errors(fit.inclusion, exact.inclusion, 1.2 * fit.inclusion_error, 1e-6)
    assert fit.inclusion_error.max() < 0.02
    assert exact.log_bf(fit.map_model) == pytest.approx(exact.top(1).log_bf[0], abs=1e-6)
    np.testing.assert_allclose(fit.top(3).log_bf, exact.top(3).log_bf, atol=1e-6)
    return fit, exact


@pytest.mark.slow
@pytest.mark.parametrize("moves", ["informed", "metropolis"])
@pytest.mark.parametrize(
    "options",
    [
        {"model_prior": pj.Uniform()},
        {"model_prior": pj.BetaBinomial(1, 3)},
        {"model_prior": pj.Bernoulli([0.1, 0.9, 0.0, 0.5, 1.0, 0.3])},
        {"model_prior": pj.SizePrior([1, 0, 2, 0, 3, 1, 0])},
        {"max_size": 3, "always": "X2"},
    ],
)
def test_the_stationary_distribution_is_the_posterior(options, moves):
    search = pj.MC3(
        chains=128, iterations=400 if moves == "informed" else 150, burn_in=20, moves=moves
    )
    fit, exact = assert_samples_the_posterior(*small(), search=search, **options)
    np.testing.assert_allclose(fit.renormalised_inclusion, exact.inclusion, atol=2e-3)
    assert (fit.top(100).probability > 0).all()
    assert not fit.model_size.posterior[exact.model_size.prior == 0].any()
    error = 0.5 / np.sqrt(fit.diagnostics.ess.clip(upper=128 * search.iterations / 10).min())
    within_errors(fit.model_size.posterior, exact.model_size.posterior, error)
    within_errors(fit.pairwise_inclusion, exact.pairwise_inclusion.to_numpy(), error)


def test_factors_with_heredity():
    fit, _ = assert_samples_the_posterior("y ~ x * g + z * h", mixed(), heredity=True)
    assert all({"x", "g"} <= set(terms) for terms in fit.top(100).terms if "x:g" in terms)


@pytest.mark.slow
def test_many_columns_with_small_models():
    data, options = small(n=50, p=120), {"prior": pj.GPrior(), "max_size": 2}
    _, exact = assert_samples_the_posterior(*data, **options)
    # Control variates weighted by their own draws would shift all the rare terms one way. The
    # terms' errors are correlated, so a run's mean score has an sd of up to 1.
    fits = [pj.select(*data, search=QUICK, seed=seed, **options) for seed in range(9)]
    scores = [(fit.inclusion - exact.inclusion) / fit.inclusion_error for fit in fits]
    within_errors(np.mean(scores), 0.0, 1 / 3)


@pytest.mark.parametrize("gap", [1e-3, 1e-7])
def test_near_duplicates_share_their_probability(gap):
    X, y = small()
    X[:, 5] = X[:, 0] + gap * np.random.default_rng(1).normal(size=40)
    fit, _ = assert_samples_the_posterior(X, y + X[:, 0])
    within_errors(fit.inclusion["X1"], fit.inclusion["X6"], 2 * fit.inclusion_error["X1"], 0.01)


@ignore_cautions
def test_exact_duplicates_with_max_size():
    X, y = small()
    X[:, 5] = X[:, 0]
    fit, _ = assert_samples_the_posterior(X, y, max_size=6)
    assert "rank-deficient" in fit.warnings[0]
    assert not any({"X1", "X6"} <= set(terms) for terms in fit.top(100).terms)


@pytest.mark.slow
@ignore_cautions
def test_the_reported_error_is_honest():
    exact = pj.select(*crime()).inclusion
    fits = [pj.select(*crime(), search=pj.MC3(iterations=400), seed=seed) for seed in range(30)]
    real = np.mean([(fit.inclusion - exact) ** 2 for fit in fits], 0)
    reported = np.mean([fit.inclusion_error**2 for fit in fits], 0)
    np.testing.assert_array_less(abs(np.log(real / reported) / 2), np.log(1.5))


def test_control_variates_at_least_halve_the_variance(monkeypatch):
    corrected = pj.select(*crime(), search=QUICK)
    monkeypatch.setattr(control, "adjustment", lambda gaps, *_: (0 * gaps[0], 0 * gaps[0]))
    plain = pj.select(*crime(), search=QUICK)
    assert (corrected.inclusion_error**2).sum() < (plain.inclusion_error**2).sum() / 2
    within_errors(corrected.inclusion, plain.inclusion, plain.inclusion_error)


def test_it_runs_until_the_tolerance_is_met():
    fit = pj.select(*small(), search=pj.MC3(iterations=100, tolerance=1e-3))
    assert 1e-4 < fit.inclusion_error.max() <= 1e-3
    assert fit.diagnostics.r_hat.max() < 1.01


def test_chains_that_disagree_are_warned_of():
    X, y = small()
    X[:, 5] = X[:, 0] + 1e-3 * X[:, 5]
    with pytest.warns(pj.PepjaxWarning, match="chains disagree"):
        pj.select(X, y + 3 * X[:, 0], search=pj.MC3(iterations=8, moves="metropolis"))


def test_the_seed_fixes_the_run():
    first, again, other = (pj.select(*small(), search=QUICK, seed=s).inclusion for s in (3, 3, 4))
    assert first.equals(again)
    assert not first.equals(other)


def test_screening_is_exact_within_the_kept_terms():
    X, y = small()
    fit = pj.select(X, y, model_prior=pj.Uniform(), search=pj.Screen(0.3, first=QUICK))
    kept = (pj.select(X, y, model_prior=pj.Uniform()).inclusion > 0.3).to_numpy()
    reduced = pj.select(X[:, kept], y, model_prior=pj.Uniform())
    np.testing.assert_allclose(fit.inclusion[kept], reduced.inclusion, atol=1e-8)
    np.testing.assert_allclose(fit.predict(), reduced.predict(), atol=1e-8)
    assert not fit.inclusion[~kept].any()


@pytest.mark.slow
def test_select_samples_a_large_space_until_the_errors_are_small():
    fit = pj.select(*split(pj.datasets.ozone()))
    assert "MC³" in repr(fit)
    assert 0.002 < fit.inclusion_error.max() < 0.005
    assert fit.diagnostics.r_hat.max() <= 1.05


@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_the_cap_on_work_is_warned_of(monkeypatch):
    monkeypatch.setattr(plan, "FIRST_ROUND_WORK", 1e-9)
    monkeypatch.setattr(plan, "MOST_DEFAULT_ITERATIONS", 20)
    with pytest.warns(pj.PepjaxWarning, match="cap on work"):
        fit = pj.select(*crime(), search=pj.MC3())
    assert fit.inclusion_error.max() > 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "options"),
    [
        (crime(), {}),
        (("y ~ x * g + z * h", mixed()), {"heredity": True}),
        (small(n=30, p=100), {"max_size": 6}),
    ],
)
def test_numpy_and_compiled_code_give_the_same_bits(monkeypatch, data, options):
    monkeypatch.setattr(neighbours, "MOST_GRAM_ROWS", 40)
    options = options | {"prior": pj.GPrior(), "search": pj.MC3(iterations=100, burn_in=0)}
    with warnings.catch_warnings(action="ignore", category=pj.PepjaxWarning):
        plain = pj.select(*data, **options)
        monkeypatch.setattr(Runner, "_choose", lambda *_: Engine.jax())
        compiled = pj.select(*data, **options)
    for name in "inclusion", "inclusion_error", "diagnostics", "model_size":
        assert getattr(plain, name).equals(getattr(compiled, name))
    assert plain.top(20).equals(compiled.top(20))
    assert plain.coef().equals(compiled.coef())


@pytest.mark.slow
@ignore_cautions
@pytest.mark.parametrize(("chains", "kind"), [(32, "cpu"), (8192, "gpu")])
def test_a_gpu_gets_only_chains_that_can_fill_it(chains, kind):
    options = {"prior": pj.GPrior(), "search": pj.MC3(chains=chains, iterations=16, burn_in=16)}
    plain = pj.select(*small(), **options)
    with assuming(DATA_CENTRE_GPU), pj.compilation("always"), watching() as traffic:
        assert pj.select(*small(), **options).inclusion.equals(plain.inclusion)
    last = traffic.of(run_block)[-1]
    assert last.device.kind == kind
    assert kind == "cpu" or len(last.arguments[1][0]) == chains
