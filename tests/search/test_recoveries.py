"""What the searches do when their first way fails, each driven by data and held to brute force."""

import numpy as np
import pytest
from scipy.special import comb, softmax

import pepjax as pj
from tests import hard
from tests.examples import all_models, ignore_cautions, small, within_errors
from tests.oracles import dense, glm, paper

G = 50.0


def spectra(p, decay):
    random, order = np.random.default_rng(0), np.arange(p)
    scores = random.normal(size=(215, p))
    waves = np.cos(np.outer(order, np.linspace(0, np.pi, p)))
    X = 3 + (scores * np.maximum(decay**order, 1e-6)) @ waves
    return X, scores, random.normal(size=215)


def basis(X):
    return np.linalg.qr(X - X.mean(0))[0]


def g_prior(X, y):
    """The log Bayes factor of Zellner's prior, in closed form."""
    (n, k), y = X.shape, y - y.mean()
    rss = ((y - basis(X) @ (y @ basis(X))) ** 2).sum() / (y @ y)
    return ((n - 1 - k) * np.log1p(G) - (n - 1) * np.log1p(G * rss)) / 2


def assert_inclusion(fit, masks, probability):
    # The errors are themselves estimated from 32 chains, so their ratio has t's heavier tails.
    within_errors(fit.inclusion, probability @ masks, 1.2 * fit.inclusion_error, 1e-6)
    assert fit.inclusion_error.max() < 0.02


@ignore_cautions
def test_the_sampler_scores_smooth_spectra_rightly():
    X, scores, noise = spectra(60, 0.75)
    y = scores @ 0.8 ** np.arange(60) + 1e-3 * noise
    fit = pj.select(X, y, search=pj.MC3(chains=4, iterations=20, burn_in=0), progress=False)
    for terms, log_bf in fit.top(3)[["terms", "log_bf"]].itertuples(index=False):
        columns = X[:, fit.inclusion.index.isin(terms)]
        assert log_bf == pytest.approx(dense.jpep(basis(columns), y), abs=1e-5)


def test_a_block_that_shrinks_its_models_is_redone_more_carefully():
    X, scores, noise = spectra(16, 0.3)
    y = scores[:, 0] + noise
    options = {"model_prior": pj.BetaBinomial(1, 30)}
    full = [f"X{j}" for j in range(1, 17)]
    search = pj.MC3(iterations=300, start=[full])
    fit = pj.select(X, y, search=search, progress=False, **options)
    exact = pj.select(X, y, search=pj.Enumerate(), **options)
    # Contrasts of far wavelengths are rare modes, which the errors of so short a run may not see.
    # So every term is held to the largest error.
    within_errors(fit.inclusion, exact.inclusion, fit.inclusion_error.max())
    assert fit.inclusion_error.max() < 0.02


@ignore_cautions
@pytest.mark.slow
@pytest.mark.parametrize("gap", [1e-5, 1e-8])
def test_a_near_copy_among_many_columns(gap, either_way):
    """Only the models of two terms or fewer are allowed, so that all can be enumerated."""
    random = np.random.default_rng(0)
    X = random.normal(size=(260, 200))
    hidden = X[:, 1].copy()
    X[:, 1] = X[:, 0] + gap * hidden
    y = X[:, 0] + 0.25 * hidden + random.normal(size=260)
    options = {"prior": pj.GPrior(G), "max_size": 2}
    exact = pj.select(X, y, search=pj.Enumerate(), **options)
    fit = pj.select(X, y, search=pj.MC3(iterations=200), **options)
    assert exact.inclusion[:2].sum() > 1.05  # the model of both matters
    within_errors(fit.inclusion, exact.inclusion, 1.2 * fit.inclusion_error, 1e-4)


def test_averaged_coefficients_of_raw_polynomials():
    random = np.random.default_rng(0)
    x = random.uniform(1, 2, 60)
    X = x[:, None] ** np.arange(1, 8)
    y = np.sin(5 * x) + 0.1 * random.normal(size=60)
    fit = pj.select(X, y, prior=pj.GPrior(G))
    masks, probability, _ = dense.posterior(lambda m: g_prior(X[:, m], y), 7, dense.beta_binomial)
    X, y, shrinkage = X - X.mean(0), y - y.mean(), G / (1 + G)
    means, variances = np.zeros((2, *masks.shape))
    for row, mask in enumerate(masks):
        inverse = np.linalg.pinv(X[:, mask])
        means[row, mask] = shrinkage * inverse @ y
        noise = y @ (y - X @ means[row]) / (60 - 3)
        variances[row, mask] = shrinkage * noise * (inverse**2).sum(1)
    mean = probability @ means
    sd = np.sqrt(probability @ (variances + (means - mean) ** 2))
    np.testing.assert_allclose(fit.coef()[["mean", "sd"]][1:].T, [mean, sd], rtol=1e-6)


@ignore_cautions
def test_chains_that_outgrow_their_slots():
    """Wide data start the chains at small models, and the prior then draws in eleven terms."""
    X, _ = small(n=60, p=90)
    y = np.random.default_rng(1).normal(size=60)
    chance = np.where(np.arange(90) < 11, 0.97, 0.0)
    options = {"prior": pj.GPrior(G), "model_prior": pj.Bernoulli(chance)}
    fit = pj.select(X, y, search=pj.MC3(iterations=300), **options)
    masks, probability, _ = dense.posterior(
        lambda m: g_prior(X[:, :11][:, m], y), 11, lambda m: m.sum() * np.log(0.97 / 0.03)
    )
    assert_inclusion(fit, np.pad(masks, ((0, 0), (0, 79))), probability)


@ignore_cautions
def test_chains_that_fit_wide_data_far_better_than_forward_selection():
    """A table is first made only for the fits that forward selection comes near."""
    random = np.random.default_rng(0)
    X = random.normal(size=(40, 70))
    hidden = X[:, 1].copy()
    X[:, 1] = X[:, 0] + 0.01 * hidden
    y = hidden + 1e-3 * random.normal(size=40)
    search = pj.MC3(iterations=200, start=[["X1", "X2"]])
    fit = pj.select(X, y, search=search, max_size=3)
    exact = pj.select(X, y, search=pj.Enumerate(), max_size=3)
    within_errors(fit.inclusion, exact.inclusion, 1.2 * fit.inclusion_error, 1e-5)
    assert fit.log_evidence == pytest.approx(exact.log_evidence, abs=0.01)


@ignore_cautions
def test_chains_that_need_a_finer_rule():
    """A close fit is too sharp for the shared nodes of either grid."""
    X, _ = small(n=30, p=4)
    y = X[:, 0] - X[:, 2] + 0.1 * np.random.default_rng(1).normal(size=30)
    rows = np.arange(12)
    fit = pj.select(X, y, prior=pj.JPEP(rows=rows), search=pj.MC3(iterations=40, burn_in=10))
    masks, probability, _ = dense.posterior(
        lambda m: dense.jpep(X[:, m], y, rows), 4, dense.beta_binomial
    )
    assert_inclusion(fit, masks, probability)


def test_a_chain_names_the_columns_that_the_training_rows_cannot_tell_apart():
    X, y = small(n=60, p=300)
    X[:30, 200] = X[:30, 0]
    with pytest.raises(pj.InputError, match="on its 30 rows, column 'X201' is collinear with 'X1'"):
        pj.select(X, y, prior=pj.JPEP(rows=range(30)), max_size=5, search=pj.MC3())


def test_a_screen_names_them_in_its_second_step():
    """Five stand-ins for one effect are never in together, until they are enumerated."""
    random = np.random.default_rng(0)
    X, effect = random.normal(size=(60, 70)), random.normal(size=60)
    X[:, 10:15] = effect[:, None] + 1e-3 * X[:, 10:15]
    X[:30, 14] = X[:30, 10:14].mean(1)
    options = {"prior": pj.JPEP(rows=range(30)), "model_prior": pj.Bernoulli(1e-5), "max_size": 5}
    search = pj.Screen(0.1, first=pj.MC3(iterations=100))
    with pytest.raises(pj.InputError, match="'X15' is collinear with 'X11', 'X12', 'X13', 'X14'"):
        pj.select(X, 3 * effect + random.normal(size=60), search=search, **options)


@ignore_cautions
def test_a_second_look_adds_jumps_to_those_of_the_first():
    """The chains still disagree after so short a first round."""
    data, options = hard.SUITE["three rivals"](np.random.default_rng(0))
    exact = pj.select(*data, search=pj.Enumerate(keep=1), **options)
    fit = pj.select(*data, search=pj.MC3(iterations=20, tolerance=0.02), **options)
    within_errors(fit.inclusion, exact.inclusion, 1.2 * fit.inclusion_error, 1e-3)


def test_the_default_search_of_very_many_terms():
    X, y = small(n=30, p=2001)
    fit = pj.select(X, y, prior=pj.GPrior(G), max_size=1, progress=False)
    log_bfs = np.array([g_prior(column[:, None], y) for column in X.T])
    probability = softmax(np.append(log_bfs - np.log(2001), 0))[:-1]
    assert "MC³" in str(fit)
    within_errors(fit.inclusion, probability, 1.2 * fit.inclusion_error, 1e-6)


def test_a_screen_that_samples_twice():
    X, y = small(p=9)
    search = pj.Screen(0.12, first=pj.MC3(iterations=300), then=pj.MC3(iterations=300))
    fit = pj.select(X[:, ::-1], y, prior=pj.GPrior(G), search=search)
    kept = fit.inclusion.to_numpy() > 0
    assert 2 < kept.sum() < 9
    masks, probability, _ = dense.posterior(
        lambda m: g_prior(X[:, ::-1][:, m], y),
        9,
        lambda m: -np.inf if m[~kept].any() else dense.beta_binomial(m),
    )
    assert_inclusion(fit, masks, probability)
    np.testing.assert_allclose(fit.renormalised_inclusion, probability @ masks, atol=5e-3)
    pairs = masks.T * probability @ masks
    within_errors(fit.pairwise_inclusion, pairs, 0.5 / np.sqrt(fit.diagnostics.ess.min()))
    assert (fit.diagnostics.r_hat[~kept] == 1).all()


def test_a_screen_keeps_the_best_model_if_the_prior_allows_none_smaller():
    X, y = small()
    options = {"prior": pj.GPrior(G), "model_prior": pj.SizePrior([0, 0, 0, 0, 1, 0, 0])}
    fit = pj.select(X, y, search=pj.Screen(0.9, first=pj.Enumerate()), **options)
    best = max((m for m in all_models(6) if m.sum() == 4), key=lambda m: g_prior(X[:, m], y))
    np.testing.assert_allclose(fit.inclusion, best, atol=1e-12)


@pytest.mark.parametrize(
    ("weights", "max_size"), [([9, 1, 2, 3, 4, 5, 6], None), ([9, 1, 2, 3, 4], 4)]
)
def test_weights_of_sizes_that_count_the_terms_always_in(weights, max_size):
    X, y = small()
    fit = pj.select(X, y, model_prior=pj.SizePrior(weights), always="X1", max_size=max_size)

    def log_prior(mask):
        size = mask.sum()
        return np.log(weights[size + 1] / comb(5, size)) if size + 1 < len(weights) else -np.inf

    masks, probability, _ = dense.posterior(
        lambda m: dense.jpep(X[:, np.append(True, m)], y, always=1), 5, log_prior
    )
    np.testing.assert_allclose(fit.inclusion, [1, *probability @ masks], atol=1e-7)


def test_weights_of_too_few_sizes_are_refused():
    with pytest.raises(pj.InputError, match="has 3 weights, but needs 7"):
        pj.select(*small(), model_prior=pj.SizePrior([1, 1, 1]))


@ignore_cautions
def test_conditional_coefficients_from_a_thinned_list():
    """Some 8,000 models share the weight, and the last term is too rare to be among them."""
    X, y = small(p=14)
    chance = [0.85] * 13 + [1e-7]
    fit = pj.select(X, y, prior=pj.GPrior(G), model_prior=pj.Bernoulli(chance))
    masks = np.pad(all_models(13), ((0, 0), (0, 1)), constant_values=True)
    X, y = X - X.mean(0), y - y.mean()
    log_bfs = [g_prior(X[:, mask], y) for mask in masks]
    probability = softmax(log_bfs + masks.sum(1) * np.log(0.85 / 0.15))
    slopes = G / (1 + G) * np.array([np.linalg.lstsq(X[:, mask], y)[0][-1] for mask in masks])
    mean = probability @ slopes
    # The list is thinned to 2,048 models, and evenly, which is no worse than at random.
    error = np.sqrt(probability @ (slopes - mean) ** 2 / 2048)
    within_errors(fit.coef(conditional=True)["mean"].iloc[-1], mean, error)


def test_the_marginal_likelihood_with_weights():
    """The reference model's is a multivariate t density."""
    X, y = small(n=15, p=2)
    weights = np.random.default_rng(1).uniform(0.2, 5, 15)
    root = np.sqrt(weights / weights.mean())
    found = pj.log_marginal_likelihood(X, y, [[False, False], [True, True]], weights=weights)
    null = paper.Model(X[:, :0], root * y, slice(None), 15, (225, 0.01, 0.01))
    null.X = null.star = root[:, None]
    # The reference model's PEP prior is its baseline, and y's density has the Jacobian Π√w.
    assert found[0] == pytest.approx(null.data() + np.log(root).sum(), abs=1e-8)
    log_bf = pj.log_bayes_factor(X, y, [True, True], pj.ZPEP(), weights=weights)
    assert found[1] - found[0] == pytest.approx(log_bf[0], abs=1e-8)


@pytest.mark.slow
@ignore_cautions
def test_compiled_chains_refit_nearly_collinear_logistic_models(compiled):
    X, y = glm.simulated("binomial", p=3)
    X[:, 2] = X[:, 0] + 1e-6 * X[:, 2]
    fit = pj.select(X, y, family="binomial", prior=pj.BIC(), search=pj.MC3(iterations=200))
    masks, probability, _ = dense.posterior(
        lambda m: glm.maximum("binomial", basis(X[:, m]), y)[1] - m.sum() * np.log(len(y)) / 2,
        3,
        dense.beta_binomial,
    )
    assert_inclusion(fit, masks, probability)


@pytest.mark.slow
def test_compiled_chains_name_a_model_that_cannot_be_fitted(compiled):
    """The last column separates the classes. Its far values hide that from the choice of starts."""
    X, y = glm.simulated("binomial", n=40, p=100)
    X[:, -1] = (2 * y - 1) * np.append(1e3, np.ones(39))
    search = pj.MC3(chains=2, iterations=4)
    with pytest.raises((pj.InputError, pj.AccuracyError), match="'X100'"):
        pj.select(X, y, family="binomial", prior=pj.BIC(), search=search, max_size=1)
