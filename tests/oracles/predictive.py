"""Predictive densities as ratios of two marginal likelihoods, from whole matrices.

A design here has the reference model's d0 columns first, and each row times the root of its weight.
The prior is made from the old rows alone.
"""

import numpy as np
from scipy import stats
from scipy.special import betaln, expit, gammaln, log_expit, logsumexp

from tests.oracles import dense

_T = np.linspace(-40, 40, 1601)
"""A grid for log g, or for logit u. Its step cancels in every ratio that is taken."""


def _log_marginal(design, y, d0, precision, ridge, extra=0):
    """log m(y | ε), where β ~ N(0, σ²·(ε·precision)⁻¹), under the prior 1/σ^(2 + extra)."""
    prior = np.zeros((ridge.size, *[design.shape[1]] * 2))
    prior[:, d0:, d0:] = ridge[:, None, None] * precision
    whole = design.T @ design + prior
    mean = np.linalg.solve(whole, design.T @ y)
    left = ((y - mean @ design.T) ** 2).sum(1) + np.einsum("ti,tij,tj->t", mean, prior, mean)
    volume = np.linalg.slogdet(prior[:, d0:, d0:])[1] - np.linalg.slogdet(whole)[1]
    half = (len(y) - d0 + extra) / 2
    return volume / 2 + gammaln(half) - half * np.log(np.pi * left)


def _law_of_ridge(name, n, n_star, k, d0, f_statistic):
    """Values of ε = 1/g, and their log weights."""
    if name in ("GPrior", "LocalEB"):
        g = n if name == "GPrior" else max(f_statistic - 1, 1e-14)
        return np.array([1 / g]), np.zeros(1)
    if name in ("JPEP", "JEPP", "Intrinsic", "dependence"):
        n_star = k + d0 + 1 if name == "Intrinsic" else n_star
        delta = {"JEPP": 1, "Intrinsic": n / n_star}.get(name, n_star)
        a = b = (n_star - k - d0) / 2
        if name == "dependence":
            a, b = (n_star - k) / 2, (n_star - d0) / 2
        logs = a * log_expit(_T) + b * log_expit(-_T) - betaln(a, b)
        return expit(_T) / delta, logs - logsumexp(logs)
    g = np.exp(_T) + ((1 + n) / (k + d0) - 1) * (name == "Robust")
    logs = (
        _T
        + {
            "HyperG": -1.5 * np.log1p(g),
            "HyperGN": -1.5 * np.log1p(g / n),
            "Robust": -1.5 * np.log1p(g),
            "ZellnerSiow": stats.invgamma(0.5, scale=n / 2).logpdf(g),
        }[name]
    )
    return 1 / g, logs - logsumexp(logs)


def g_mixture(name, design, y, d0, rows):
    """log m(y without its last row), and log m(y)."""
    old, n, k = design[:-1], len(y) - 1, design.shape[1] - d0
    star = dense.residualised(old[rows, :d0], old[rows, d0:])[0]
    total, rss = ((dense.residualised(part, y[:-1])[0] ** 2).sum() for part in (old[:, :d0], old))
    f_statistic = (total - rss) / max(k, 1) / (rss / (n - d0 - k))
    ridge, log_weight = _law_of_ridge(name, n, len(star), k, d0, f_statistic)
    extra = d0 * (name == "dependence")
    return [
        logsumexp(log_weight + _log_marginal(*data, d0, star.T @ star, ridge, extra))
        for data in ((old, y[:-1]), (design, y))
    ]


def jeffreys(design, y):
    """The same under the prior 1/σ²."""
    d = design.shape[1]
    return [
        _log_marginal(*data, d, np.empty((0, 0)), np.ones(1))[0]
        for data in ((design[:-1], y[:-1]), (design, y))
    ]


def zpep(design, y, d0, rows, a=0.01, b=0.01):
    """The same under Z-PEP, with δ = n* and g = n*²."""
    star, n_star = design[rows], len(rows)

    def log_marginal(design, y):
        Z = design[:, :d0]
        spread = np.eye(len(y)) + n_star**2 * Z @ np.linalg.solve(
            star[:, :d0].T @ star[:, :d0], Z.T
        )
        of_reference = stats.multivariate_t(None, b / a * spread, 2 * a).logpdf(y)
        if design.shape[1] == d0:
            return of_reference
        fit = dense.Ridge(design[:, 1:], y, rows, d0 - 1, intercept=design[:, 0])
        return of_reference + dense.zpep_of(fit, a=a, b=b)

    return [log_marginal(design[:-1], y[:-1]), log_marginal(design, y)]


def non_local(design, y, d0, tau, r):
    """The same on a grid, for at most two slopes. For piMOM, r is None."""
    old = slice(-1)
    columns = dense.residualised(design[old, :d0], design[old, d0:])[0]
    sd, k = np.sqrt((columns**2).sum(0) / (len(columns) - d0)), design.shape[1] - d0
    axis, step = np.linspace(-7, 7, 200, retstep=True)
    gamma = np.array(np.meshgrid(*[axis] * k)).reshape(k, axis.size**k).T
    ratio = gamma**2 / tau
    if r is None:
        prior = -np.log(ratio * np.sqrt(np.pi * tau)) - 1 / ratio
    else:
        prior = r * np.log(ratio) - ratio / 2 - np.log((2 * r - 1) * np.sqrt(2 * np.pi * tau))

    def log_marginal(design, y):
        """Over γ = β/σ and log h, where h = 1/σ."""
        Z = design[:, :d0]
        X, y = dense.residualised(Z, design[:, d0:] / sd)[0], dense.residualised(Z, y)[0]
        count = len(y) - d0 + 1
        h = np.exp(np.linspace(-1.2, 2.8, 50))[:, None] / np.sqrt(y @ y / count)
        squares = h**2 * (y @ y + 0.01) - 2 * h * (gamma @ (y @ X))
        squares += (gamma @ (X.T @ X) * gamma).sum(1)
        logs = (count + 0.01) * np.log(h) - squares / 2 + prior.sum(1) + k * np.log(step)
        return logsumexp(logs) - (count * np.log(2 * np.pi) + np.linalg.slogdet(Z.T @ Z)[1]) / 2

    return [log_marginal(design[old], y[old]), log_marginal(design, y)]
