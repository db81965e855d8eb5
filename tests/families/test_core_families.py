"""`pepjax.core` and the batched `select_many`, for the families that are fitted to the rows."""

import jax
import numpy as np
import pytest

import pepjax as pj
from pepjax import core
from tests.devices import FOUR_GPUS, assert_lowers_for_cuda, forced_onto, watching
from tests.examples import ignore_cautions
from tests.oracles import glm as plain

MODELS = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 1], [1, 1, 1]], bool)


@pytest.mark.slow
@ignore_cautions
def test_a_g_prior_under_jit_vmap_and_grad(x64):
    X, y = plain.simulated("poisson", n=60, p=3)
    offset = np.linspace(0, 1, 60)

    def evidence(g, X):
        statistics = core.statistics(X, y, family="poisson", offset=offset)
        found = core.enumerate_models(statistics, pj.GPrior(g))
        return found.log_evidence, found

    def plainly(g, X):
        return pj.select(X, y, family="poisson", offset=offset, prior=pj.GPrior(g))

    differentiate = jax.vmap(jax.grad(evidence, (0, 1), has_aux=True), (0, None))
    (by_g, by_data), found = jax.jit(differentiate)(np.array([5.0, 50.0]), X)
    assert found.error.max() < 1e-6
    np.testing.assert_allclose(found.inclusion[1], plainly(50.0, X).inclusion, atol=1e-6)
    h = 1e-3
    slope = (plainly(5 + h, X).log_evidence - plainly(5 - h, X).log_evidence) / (2 * h)
    assert by_g[0] == pytest.approx(slope, rel=1e-4)
    move = h * np.random.default_rng(0).standard_normal(X.shape)
    change = (plainly(5.0, X + move).log_evidence - plainly(5.0, X - move).log_evidence) / 2
    assert (by_data[0] * move).sum() == pytest.approx(change, rel=1e-3)


@pytest.mark.slow
@ignore_cautions
def test_lpep_under_jit_vmap_and_grad(x64):
    """The second response is separated, so its models have several strata."""
    X, y = plain.simulated("binomial", n=50, p=3)
    ys = np.stack([y, X[:, 0] > 0]).astype(float)

    def scores(delta, y):
        statistics = core.statistics(X, y, family="binomial")
        found = core.log_bayes_factors(statistics, MODELS, pj.LPEP(delta), effort=3)
        return found.value[-1], found

    def plainly(delta, y):
        fit = pj.select(X, y, family="binomial", prior=pj.LPEP(delta))
        top = fit.top(8).set_index("terms")
        return top.loc[[tuple(f"X{j + 1}" for j in np.flatnonzero(mask)) for mask in MODELS]]

    slope, found = jax.jit(jax.vmap(jax.grad(scores, has_aux=True), (None, 0)))(50.0, ys)
    assert found.error[0].max() < 0.01
    for own, value, error in zip(ys, *found, strict=True):
        expected = plainly(50.0, own)
        assert (abs(value - expected.log_bf) <= 4 * np.hypot(error, expected.standard_error)).all()
    ends = [plainly(50 * np.exp(step), y).iloc[-1] for step in (-0.3, 0.3)]
    noise = np.hypot(ends[0].standard_error, ends[1].standard_error) / 0.6 + found.error[0, -1]
    assert abs(50 * slope[0] - (ends[1].log_bf - ends[0].log_bf) / 0.6) < 4 * noise


@pytest.mark.slow
def test_chains_for_a_probit(x64):
    X, y = plain.simulated("binomial", n=60, p=3)
    options = {"family": "binomial", "link": "probit"}

    def chain(y, keys):
        kernel = core.mc3(core.statistics(X, y, **options), pj.BIC())
        end, draws = jax.lax.scan(
            lambda now, key: kernel.step(key, now), kernel.init(MODELS[0]), keys
        )
        return draws.weight @ draws.inclusion / draws.weight.sum(), end.mask

    keys = jax.random.split(jax.random.key(0), (8, 200))
    found, _ = jax.jit(jax.vmap(chain, (None, 0)))(y, keys)
    gap = found.mean(0) - pj.select(X, y, prior=pj.BIC(), **options).inclusion.to_numpy()
    assert (abs(gap) < 4 * found.std(0, ddof=1) / np.sqrt(8) + 1 / 200).all()


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "negative-binomial"])
def test_an_enumeration_lowers_for_cuda(family):
    X, y = plain.simulated("binomial", n=30, p=2)

    def inclusion(X, y):
        return core.enumerate_models(core.statistics(X, y, family=family)).inclusion

    assert_lowers_for_cuda(inclusion, X, 1.0 * y)


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda X, y: core.statistics(X, y, np.arange(9), family="binomial"), "training rows"),
        (lambda X, y: core.statistics(X, y, family="poisson", trials=2), "trials"),
        (lambda X, y: core.statistics(X, y, offset=1.0), "offset"),
        (lambda X, y: core.mc3(core.statistics(X, y, family="binomial"), pj.JPEP()), "Gaussian"),
    ],
)
def test_what_has_no_meaning_is_refused(call, reason, x64):
    X, y = plain.simulated("binomial", n=30, p=2)
    with pytest.raises(pj.InputError, match=reason):
        jax.eval_shape(call, X, y)


def replicates(count=32, n=120, p=4):
    random = np.random.default_rng(0)
    X = random.standard_normal((count, n, p))
    return X, 1.0 * (random.logistic(size=(count, n)) < X[..., 0] - X[..., 1] / 2)


@ignore_cautions
@pytest.mark.parametrize("prior", [pj.LPEP(), pj.HyperG()])
def test_a_batch_gives_what_select_does(prior):
    X, y = replicates()
    y[1] = X[1, :, 2] > 0  # separated
    X[2, :, 3] = X[2, :, 2]  # collinear
    y[3, 0] = 0.5  # no count
    X[4, 0, 0] = np.nan
    X[5, y[5].argmin(), 0] = -1e4  # a far value, which hides a mode
    options = {"family": "binomial", "prior": prior, "always": "X2", "max_size": 3}
    fits = pj.select_many(X, y, **options)
    assert set(fits.failures) == ({3, 4} if prior == pj.LPEP() else {1, 3, 4})
    assert 2 in fits.warnings
    is_alone = []
    for r in sorted(set(range(12)) - set(fits.failures)):
        fit = fits[r]
        gap = abs(fits.inclusion.loc[r] - fit.inclusion).max()
        is_alone.append(gap == 0)
        assert gap < (4 * 0.0025 if prior == pj.LPEP() else 1e-6)
        assert fits.log_evidence[r] == pytest.approx(fit.log_evidence, abs=0.02)
        assert fits.warnings.get(r, ()) == fit.warnings
    assert 0 < sum(is_alone) < 5


@pytest.mark.slow
def test_a_batch_is_the_same_on_four_gpus():
    X, y = replicates(n=60, p=2)
    expected = pj.select_many(X, y / 1, family="binomial", prior=pj.BIC())
    with forced_onto(FOUR_GPUS), watching() as traffic:
        found = pj.select_many(X, y, family="binomial", prior=pj.BIC())
    assert len(traffic.calls) <= 8
    np.testing.assert_allclose(found.inclusion, expected.inclusion, atol=1e-7)
