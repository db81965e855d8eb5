"""Bayes factors by brute force: least squares for each model, and very many nodes.

The Z-PEP integral here has a complex ridge, so it shares no algebra with the package's.
"""

import numpy as np
from scipy import linalg, optimize, stats
from scipy.special import betaln, expit, gammaln, log_expit, logsumexp

from tests.examples import all_models


def residualised(Z, values):
    coefficients = np.linalg.lstsq(Z, values, rcond=None)[0]
    return values - Z @ coefficients, coefficients


class Ridge:
    """L, S, μ and V of one model, whose first `always` columns are in the reference model."""

    def __init__(self, X, y, rows=None, always=0, intercept=1.0):
        rows = slice(None) if rows is None else rows
        Z = np.insert(X[:, :always], 0, intercept, 1)
        (own, on_all), (star, on_rows) = (
            residualised(Z[r], X[r, always:]) for r in (slice(None), rows)
        )
        y_rest, self.mean = residualised(Z, y)
        self.n, self.d0, (self.n_star, self.k) = *Z.shape, star.shape
        self.values, axes = linalg.eigh(star.T @ star, own.T @ own)
        self.fit, self.shift = y_rest @ own @ axes, (on_rows - on_all) @ axes
        self.total, self.rss = y_rest @ y_rest, (residualised(own, y_rest)[0] ** 2).sum()
        self.gram, self.gram_star = Z.T @ Z, Z[rows].T @ Z[rows]

    def __call__(self, ridge):
        shrink = 1 / (1 + ridge[..., None] * self.values)
        return (
            np.log(self.values * shrink).sum(-1),
            self.rss + ridge * (shrink @ (self.values * self.fit**2)),
            self.mean + (shrink * self.fit) @ self.shift.T,
            np.linalg.inv(self.gram) + (shrink[..., None, :] * self.shift) @ self.shift.T,
        )


def _support(log_f, count):
    """An even grid over where a function on the real line is within e^−40 of its peak."""
    low, high = -90.0, 60.0
    for _ in range(5):
        grid = np.linspace(low, high, 40)
        height = log_f(grid)
        (kept,) = np.nonzero(height > height.max() - 40)
        low, high = grid[max(kept[0] - 1, 0)], grid[min(kept[-1] + 1, 39)]
    return np.linspace(low, high, count, retstep=True)


def g_mixture(fit, log_ridge_and_density):
    def log_f(t):
        log_ridge, log_density = log_ridge_and_density(t)
        L, S, *_ = fit(np.exp(log_ridge))
        return log_density + (fit.k * log_ridge + L - (fit.n - fit.d0) * np.log(S / fit.total)) / 2

    grid, step = _support(log_f, 4001)
    return logsumexp(log_f(grid)) + np.log(step)


def jpep(X, y, rows=None, delta=None, always=0):
    if X.shape[1] == always:
        return 0.0
    fit = Ridge(X, y, rows, always)
    half, delta = (fit.n_star - fit.k - fit.d0) / 2, delta or fit.n_star

    def law(t):
        return log_expit(t) - np.log(delta), half * (log_expit(t) + log_expit(-t)) - betaln(
            half, half
        )

    return g_mixture(fit, law)


def of_g(X, y, name):
    """The mixtures of g-priors that are stated by a density of g, with α = 3."""
    fit = Ridge(X, y)
    n, least = fit.n, ((1 + fit.n) / (fit.k + 1) - 1) * (name == "Robust")
    log_density = {
        "HyperG": lambda g: np.log(0.5) - 1.5 * np.log1p(g),
        "HyperGN": lambda g: np.log(0.5 / n) - 1.5 * np.log1p(g / n),
        "ZellnerSiow": stats.invgamma(0.5, scale=n / 2).logpdf,
        "Robust": lambda g: np.log(0.5 * np.sqrt(1 + least)) - 1.5 * np.log1p(g),
    }[name]
    return g_mixture(
        fit, lambda t: (-np.log(least + np.exp(t)), log_density(least + np.exp(t)) + t)
    )


def zpep(X, y, rows=None, delta=None, g=None, a=0.01, b=0.01, always=0):
    if X.shape[1] == always:
        return 0.0
    return zpep_of(Ridge(X, y, rows, always), delta, g, a, b)


def zpep_of(fit, delta=None, g=None, a=0.01, b=0.01):
    delta = delta or fit.n_star
    g = g or delta * fit.n_star
    A, m, w = a + fit.n_star / 2, fit.n_star - fit.k - fit.d0, g / (g + delta)
    star = np.linalg.inv(fit.gram_star)

    def log_phi(S, mean, V, r):
        V = V + (w * (delta + g / r))[..., None, None] * star
        square = (mean * np.linalg.solve(V, mean[..., None])[..., 0]).sum(-1)
        volume = np.log(r[..., None] * np.linalg.eigvals(fit.gram @ V)).sum(-1)
        return -volume / 2 - (a + fit.n / 2) * np.log(b * r + (S + square) / 2)

    def log_f(t, q, rest):
        L, S, mean, V = fit((q + expit(t) * g / delta) / (w * (g + delta * q)))
        front = fit.k / 2 * np.log(expit(-t) * (g + delta) / (delta * w * (g + delta * q)))
        kernel = A * log_expit(t) + m / 2 * (log_expit(-t) - np.log(q)) - (A + 1) * np.log(rest)
        return front + L / 2 + log_phi(S, mean, V, q / expit(-t)) + kernel

    def over_q(t, step=0.04):
        def height(s):
            return log_f(t, np.asarray(expit(s)), expit(-s)).real

        s = optimize.minimize_scalar(height, bounds=(-120, 30), options={"xatol": 1e-6}).x
        q, rest = expit(s), expit(-s)
        curvature = (height(s + 0.01) - 2 * height(s) + height(s - 0.01)) / (0.01 * q * rest) ** 2
        scale, x = min(curvature**-0.5, q, rest), np.arange(0, 14, step)
        logs = log_f(t, q + 1j * scale * np.sinh(x), rest - 1j * scale * np.sinh(x))
        area = (np.exp(logs - logs[0].real).real * np.cosh(x) * np.where(x > 0, 1, 0.5)).sum()
        return logs[0].real + np.log(max(area * step * scale / np.pi, 1e-300))

    grid, step = _support(np.vectorize(lambda t: over_q(t, 0.2)), 201)
    constant = gammaln(A + 1) + gammaln(m / 2) - gammaln(A + m / 2) - betaln(A, m / 2)
    null = log_phi(fit.total, fit.mean, np.linalg.inv(fit.gram), np.ones(()))
    return logsumexp([over_q(t) for t in grid]) + np.log(step) + constant - null.real


def jeffreys(X, y):
    """The log Bayes factor under the prior 1/σ², with its arbitrary constant set to 1."""

    def log_marginal(Z):
        half, rss = (len(Z) - Z.shape[1]) / 2, (residualised(Z, y)[0] ** 2).sum()
        return gammaln(half) - half * np.log(np.pi * rss) - np.linalg.slogdet(Z.T @ Z)[1] / 2

    design = np.insert(X, 0, 1.0, 1)
    return log_marginal(design) - log_marginal(design[:, :1])


def posterior(log_bf, p, log_prior=lambda mask: 0.0):
    """Every model, its probability, and the log evidence."""
    masks = all_models(p)
    priors = np.array([log_prior(mask) for mask in masks], float)
    logs = np.array(
        [w + log_bf(m) if w > -np.inf else w for m, w in zip(masks, priors, strict=True)]
    )
    return masks, np.exp(logs - logsumexp(logs)), logsumexp(logs) - logsumexp(priors)


def beta_binomial(mask):
    return betaln(1 + mask.sum(), 1 + (~mask).sum())


def non_local(X, y, tau, r, count=400_000):
    """pMOM's log Bayes factor, or piMOM's for r = None, by importance sampling, and its error."""
    random, (n, k) = np.random.default_rng(0), X.shape
    X, y = (X - X.mean(0)) / X.std(0, ddof=1), y - y.mean()
    covariance = np.linalg.inv(X.T @ X + np.eye(k) / (2 * tau if r else 4))
    mean, shape = covariance @ X.T @ y, n / 2 + 0.005
    precision = stats.gamma(shape / 2, scale=4 / (y @ y - mean @ X.T @ y))
    spread = stats.multivariate_t(None, 2 * covariance, 8)
    h, noise = precision.rvs(count, random) ** 0.5, spread.rvs(count, random).reshape(count, k)
    slopes = h[:, None] * mean + noise
    ratio = slopes**2 / tau
    if r is None:
        prior = -np.log(ratio * np.sqrt(np.pi * tau)) - 1 / ratio
    else:
        prior = r * np.log(ratio) - ratio / 2 - np.log((2 * r - 1) * np.sqrt(2 * np.pi * tau))
    squares = (
        h**2 * (y @ y + 0.01) - 2 * h * (slopes @ (X.T @ y)) + (slopes @ (X.T @ X) * slopes).sum(1)
    )
    logs = (2 * shape - 2) * np.log(h) - squares / 2 + prior.sum(1)
    logs -= precision.logpdf(h**2) + spread.logpdf(noise)
    value = logsumexp(logs) - np.log(count)
    null = gammaln(shape) - shape * np.log(y @ y / 2 + 0.005)
    return value - null, np.exp(logs - value).std() / np.sqrt(count)
