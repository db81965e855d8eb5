"""The paper's formulas, written out with whole matrices and SciPy's densities."""

import numpy as np
from scipy import integrate, stats
from scipy.special import gammaln, logsumexp


class Model:
    """One model under the baseline: Zellner's (g, a, b), or Jeffreys's for None."""

    def __init__(self, X, y, rows, delta, baseline=None):
        self.X, self.y, self.delta, self.baseline = np.insert(X, 0, 1.0, 1), y, delta, baseline
        self.star = self.X[rows]
        self.n_star, self.d = self.star.shape
        self.inverse = np.linalg.inv(self.star.T @ self.star)
        self.g, self.a, self.b = baseline or (np.inf, -self.d / 2, 0.0)
        self.w = 1 / (1 + delta / self.g)

    def _marginal(self, X, y, delta):
        if self.baseline is not None:
            spread = delta * np.eye(len(X)) + self.g * X @ self.inverse @ X.T
            return stats.multivariate_t(None, self.b / self.a * spread, 2 * self.a).logpdf(y)
        rss = ((y - y @ X @ np.linalg.pinv(X)) ** 2).sum(-1)
        half = (len(X) - self.d) / 2
        return gammaln(half) - half * np.log(np.pi * rss) - np.linalg.slogdet(X.T @ X)[1] / 2

    def data(self):
        """log m(y)."""
        return self._marginal(self.X, self.y, 1.0)

    def imaginary(self, draws):
        """log m(y*)."""
        return self._marginal(self.star, draws, self.delta)

    def imaginary_given_data(self):
        """The law of y* given y."""
        precision = self.X.T @ self.X + self.star.T @ self.star / self.g
        mean = np.linalg.solve(precision, self.X.T @ self.y)
        shape, scale = self.a + len(self.y) / 2, self.b + (self.y - self.X @ mean) @ self.y / 2
        spread = self.delta * np.eye(self.n_star) + self.star @ np.linalg.solve(
            precision, self.star.T
        )
        return stats.multivariate_t(self.star @ mean, scale / shape * spread, 2 * shape)

    def prior_given(self, draws):
        """The normal-inverse-gamma prior given y*: mean, variance over σ², shape and scale."""
        fit = draws @ self.star @ self.inverse
        squares = (draws * (draws - self.w * fit @ self.star.T)).sum(-1) / self.delta
        variance = self.w * self.delta * self.inverse
        return self.w * fit, variance, self.a + self.n_star / 2, self.b + squares / 2

    def data_given_imaginary(self, draws):
        """log m(y | y*)."""
        means, variance, shape, scales = self.prior_given(draws)
        spread = np.eye(len(self.y)) + self.X @ variance @ self.X.T
        unit = np.sqrt(scales / shape)
        standard = (self.y - means @ self.X.T) / unit[:, None]
        return stats.multivariate_t(None, spread, 2 * shape).logpdf(standard) - len(
            self.y
        ) * np.log(unit)

    def posterior_given(self, draws):
        """The posterior given y and y*, in the form of `prior_given`."""
        means, variance, shape, scales = self.prior_given(draws)
        gap = self.y - means @ self.X.T
        squares = (
            gap @ np.linalg.inv(np.eye(len(self.y)) + self.X @ variance @ self.X.T) * gap
        ).sum(1)
        after = np.linalg.inv(self.X.T @ self.X + np.linalg.inv(variance))
        mean = (self.y @ self.X + draws @ self.star / self.delta) @ after
        return mean, after, shape + len(self.y) / 2, scales + squares / 2


def log_weights(model, null, draws, scheme):
    """Each draw's estimate of the log Bayes factor, by scheme (1) or (2)."""
    if scheme == 1:
        return model.data() - null.data() + null.imaginary(draws) - model.imaginary(draws)
    ratio = model.data_given_imaginary(draws) - null.data_given_imaginary(draws)
    return (
        ratio
        + null.imaginary_given_data().logpdf(draws)
        - model.imaginary_given_data().logpdf(draws)
    )


def scheme_one(model, null, count, random):
    """The log Bayes factor, and its standard error."""
    logs = log_weights(model, null, model.imaginary_given_data().rvs(count, random), 1)
    value = logsumexp(logs) - np.log(count)
    return value, np.exp(logs - value).std() / np.sqrt(count)


def posterior_moments(model, null, count, random):
    """The means of β, β² and σ² by importance sampling, and their standard errors."""
    draws = model.imaginary_given_data().rvs(count, random)
    logs = log_weights(model, null, draws, 1)
    weight = np.exp(logs - logsumexp(logs))
    mean, variance, shape, scales = model.posterior_given(draws)
    noise = scales[:, None] / (shape - 1)
    values = np.hstack([mean, mean**2 + noise * np.diag(variance), noise])
    return weight @ values, np.sqrt(weight**2 @ (values - weight @ values) ** 2)


def phi_integral(n, d, rss_ratio):
    """The J-PEP log Bayes factor at n* = δ = n, against the constant model."""

    def log_integrand(phi):
        sin, cos = np.sin(phi), np.cos(phi)
        top = (n - 2) * np.log(sin) + (n - d - 1) * np.log(cos) + (n - d) / 2 * np.log(n + sin**2)
        return top - (n - 1) / 2 * np.log(n * rss_ratio + sin**2)

    peak = log_integrand(np.linspace(0.01, 1.5, 200)).max()
    area = integrate.quad(
        lambda phi: np.exp(log_integrand(phi) - peak), 0, np.pi / 2, epsrel=1e-11
    )[0]
    return np.log(2 * area) + peak + gammaln(n - d) - 2 * gammaln((n - d) / 2)
