"""Leave-one-out checks, against fitting again without each row under the same prior."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import pepjax as pj
from pepjax.cli.main import main
from pepjax.families.gaussian import leave_one_out
from tests.examples import all_models, ignore_cautions, small, within_errors
from tests.oracles.clustered import LOG_RATIOS, jpep_ridges, unit_ridge

UNIFORM = {"model_prior": pj.Uniform()}


def hyper_g_ridges(n, d):
    t = np.arange(-28, 25, 0.25)
    return np.exp(t), np.log(0.25 / 2) + t / 2 - 1.5 * np.log1p(np.exp(t))


def refitted(X, y, row, ridges, covariances, log_priors=(0.0,), training=slice(None)):
    """log p(yᵢ | y₋ᵢ) and P(Y ≤ yᵢ | y₋ᵢ), from the other rows. The prior's X* keeps row i."""
    n = len(y)
    rest = np.arange(n) != row
    log_weights, laws = [], []
    for covariance, log_prior in zip(covariances, log_priors, strict=True):
        precision = np.linalg.inv(covariance[np.ix_(rest, rest)])
        pull = precision @ covariance[rest, row]
        for mask in all_models(X.shape[1]):
            design = np.column_stack([np.ones(n), X[:, mask]])
            star = design[training]
            gram = star.T @ np.linalg.solve(covariance[training][:, training], star)
            ridge, log_weight = ridges(len(star), design.shape[1])
            penalty = ridge[:, None, None] * (gram - np.outer(gram[0], gram[0]) / gram[0, 0])
            penalty[:, 0] = penalty[:, :, 0] = 0
            whole = design[rest].T @ precision @ design[rest] + penalty
            cross = design[rest].T @ precision @ y[rest]
            inverse = np.linalg.inv(whole)
            left = y[rest] @ precision @ y[rest] - inverse @ cross @ cross
            volume = np.linalg.slogdet(penalty[:, 1:, 1:])[1] - np.linalg.slogdet(whole)[1]
            volume += np.linalg.slogdet(precision)[1]
            log_weights.append(log_prior + log_weight + (volume - (n - 2) * np.log(left)) / 2)
            x = design[row] - pull @ design[rest]
            variance = covariance[row, row] - pull @ covariance[rest, row] + inverse @ x @ x
            mean = inverse @ cross @ x + pull @ y[rest]
            laws.append([mean, np.sqrt(variance * left / (n - 2))])
    weight = softmax(np.concatenate(log_weights))
    law = stats.t(n - 2, *np.hstack(laws))
    return logsumexp(law.logpdf(y[row]), b=weight), weight @ law.cdf(y[row])


@pytest.mark.parametrize(
    ("prior", "ridges", "training"),
    [
        (pj.JPEP(), jpep_ridges, slice(None)),
        (pj.JPEP(rows=range(12)), jpep_ridges, slice(12)),
        (pj.GPrior(), unit_ridge, slice(None)),
        (pj.HyperG(), hyper_g_ridges, slice(None)),
    ],
)
def test_against_refitting_with_weights_and_an_outlier(prior, ridges, training):
    X, y = small(n=25, p=3)
    y[4] += 40
    weights = np.random.default_rng(0).uniform(1, 3, 25)
    found = pj.select(X, y, prior=prior, weights=weights, **UNIFORM).leave_one_out()[:8]
    covariance = [np.diag(weights.mean() / weights)]
    expected = [refitted(X, y, row, ridges, covariance, training=training) for row in range(8)]
    np.testing.assert_allclose(found[["log_score", "pit"]], expected, atol=1e-6)
    assert found.z.idxmax() == 4
    assert 8 < found.z[4] < 37
    np.testing.assert_allclose(stats.norm.cdf(found.z), found.pit, atol=1e-12)


@ignore_cautions
@pytest.mark.parametrize("n", [5, 20])
def test_models_that_lose_their_rank_or_fit_exactly_without_a_row(n):
    X, y = small(n=n, p=3)
    X[:, 1] = np.arange(n) == 0
    found = pj.select(X, y, prior=pj.HyperG(), **UNIFORM).leave_one_out()[:2]
    expected = [refitted(X, y, row, hyper_g_ridges, [np.eye(n)]) for row in range(2)]
    np.testing.assert_allclose(found[["log_score", "pit"]], expected, atol=1e-5)


@pytest.mark.slow
def test_a_random_intercept_against_refitting():
    X, y = small(n=24, p=2)
    labels = np.arange(24) % 6
    y += np.sin(labels)
    fit = pj.select(X, y, cluster=labels, prior=pj.GPrior(), **UNIFORM)
    found = fit.leave_one_out()[:3]
    ratios = np.exp(LOG_RATIOS[::2])
    covariances = np.eye(24) + ratios[:, None, None] * (labels[:, None] == labels)
    log_priors = np.log(ratios / (1 + ratios) ** 2)
    expected = [refitted(X, y, row, unit_ridge, covariances, log_priors) for row in range(3)]
    within_errors(found[["log_score", "pit"]], expected, found[["error", "error"]], 1e-6)
    assert found.error.max() < 0.01


def test_bic_in_one_model_gives_the_studentised_residuals():
    """The externally studentised residual is t with n − d − 1 degrees of freedom."""
    X, y = small()
    design = np.column_stack([np.ones(40), X[:, :2]])
    hat = design @ np.linalg.pinv(design)
    residual = y - hat @ y
    spare = 1 - np.diag(hat)
    variance = (residual @ residual - residual**2 / spare) / 36
    found = pj.select(X, y, prior=pj.BIC()).leave_one_out(["X1", "X2"])
    np.testing.assert_allclose(found.pit, stats.t.cdf(residual / np.sqrt(spare * variance), 36))


def test_zpep_against_its_predictive_density():
    """Rows outside X* can be left out by hand, with no change in the prior."""
    X, y = small(n=30, p=3)
    prior = pj.ZPEP(rows=range(15), g=900.0)
    found = pj.select(X, y, prior=prior).leave_one_out().iloc[-1]
    expected = pj.select(X[:-1], y[:-1], prior=prior).log_predictive(X[-1:], y[-1:])
    within_errors(found.log_score, expected, found.error)


def with_a_decisive_row(p):
    """The last column is in for the sake of row 0 alone."""
    X, y = small(n=60, p=p)
    X[:, -1] = 0.1 * np.sin(np.arange(60))
    X[0, -1] = 5
    y[0] += 25
    return X, y


def test_a_sample_of_the_models_has_honest_errors(monkeypatch):
    fit = pj.select(*with_a_decisive_row(9), prior=pj.GPrior())
    exact = fit.leave_one_out()
    assert exact.error.max() < 1e-12
    monkeypatch.setattr(leave_one_out, "_MOST_MODELS", 64)
    found = fit.leave_one_out()
    assert found.error.median() > 1e-5
    assert found.error[0] < 1e-12
    within_errors(found.log_score, exact.log_score, found.error)


@pytest.mark.slow
def test_a_row_that_decides_the_model_is_warned_of():
    fit = pj.select(*with_a_decisive_row(17), search=pj.MC3(iterations=100))
    with pytest.warns(pj.PepjaxWarning, match=r"position 0\) rest on too few models"):
        assert fit.leave_one_out().error.idxmax() == 0


def test_a_row_that_nothing_else_predicts():
    X, y = small(p=3)
    X[:, 1] = np.arange(40) == 7
    with pytest.warns(pj.PepjaxWarning, match=r"position 7\) are NaN"):
        found = pj.select(X, y, always="X2").leave_one_out()
    assert found.index[found.isna().any(axis=1)].tolist() == [7]


def test_compare_ranks_the_priors():
    X, y = small(p=3)
    priors = {"tight": pj.GPrior(0.1), "usual": pj.GPrior()}
    table = pj.compare(X, y, priors, by="leave_one_out")
    tight, usual = (pj.select(X, y, prior=each).leave_one_out() for each in priors.values())
    gap = tight.log_score - usual.log_score
    assert list(table.index) == ["usual", "tight"]
    expected = [tight.log_score.sum(), gap.sum(), gap.std() * np.sqrt(40)]
    np.testing.assert_allclose(table.loc["tight"], expected)
    with pytest.raises(pj.InputError, match="by must be"):
        pj.compare(X, y, by="loo")


def test_the_plot_names_an_outlier_and_the_flag_writes_the_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, y = small(p=2)
    y[11] -= 9
    fit = pj.select(X, y)
    assert [each.get_text() for each in pj.plot.leave_one_out(fit).axes[0].texts] == ["11"]
    pd.DataFrame(X).add_prefix("x").assign(y=y).to_csv("data.csv", index=False)
    main(["select", "data.csv", "--response", "y", "--leave-one-out", "rows.csv"])
    np.testing.assert_allclose(pd.read_csv("rows.csv", index_col="row"), fit.leave_one_out())


@ignore_cautions
def test_refusals():
    X, y = small(p=2)
    for fit, message in [
        (pj.select(X, y > 0, family="binomial", prior=pj.BIC()), "Gaussian"),
        (pj.select(X, y, prior=pj.PMOM()), "PMOM"),
        (pj.select(pj.Summaries(np.eye(2), [0.1, 0.2], 50)), "needs the rows"),
    ]:
        with pytest.raises(pj.InputError, match=message):
            fit.leave_one_out()
