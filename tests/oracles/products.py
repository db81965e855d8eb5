"""The non-local priors, by tensor-product rules that suit a few slopes."""

import itertools

import numpy as np
from scipy.special import gammaln, logsumexp, roots_hermitenorm


def _standardised(X, y):
    sd = X.std(0, ddof=1)
    return (X - X.mean(0)) / sd, y - y.mean(), sd


def pmom(X, y, tau, r):
    """The exact log Bayes factor: the integrand is a polynomial under a normal-gamma law."""
    (n, k), (X, y, _) = X.shape, _standardised(X, y)
    if not k:
        return 0.0
    covariance = np.linalg.inv(X.T @ X + np.eye(k) / tau)
    mean, shape = covariance @ X.T @ y, n / 2 + 0.005
    left = ((y - X @ mean) ** 2).sum() + mean @ mean / tau + 0.01
    nodes, weights = roots_hermitenorm(r * k + 1)
    grid = np.array(list(itertools.product(range(nodes.size), repeat=k)))
    noise = nodes[grid] @ np.linalg.cholesky(covariance).T
    weight = (weights / weights.sum())[grid].prod(1)
    # Only even powers of 1/σ survive, so a Gauss rule for the gamma law is exact too.
    jacobi = np.diag(2 * np.arange(r * k + 1) + shape)
    steps = np.arange(1, r * k + 1)
    precisions, vectors = np.linalg.eigh(jacobi + np.diag(np.sqrt(steps * (steps + shape - 1)), -1))
    moment = sum(
        share * weight @ ((np.sqrt(2 * u / left) * mean + noise) ** 2 / tau).prod(1) ** r
        for u, share in zip(precisions, vectors[0] ** 2, strict=True)
    )
    normal = np.linalg.slogdet(covariance / tau)[1] / 2 - shape * np.log(left / (y @ y + 0.01))
    return normal + np.log(moment) - k * np.log(2 * r - 1)


def two_slopes(X, y, tau, r):
    """On a grid: the log Bayes factor, the slopes, σ², and the weights. For piMOM, r is None."""
    n, (X, y, sd) = len(y), _standardised(X, y)
    shape, axis = n / 2 + 0.005, np.linspace(-3, 3, 150)
    log_h = np.linspace(-1, 1, 41) - np.log(np.linalg.lstsq(X, y)[1][0] / n) / 2
    *gamma, h = (each.ravel() for each in np.meshgrid(axis, axis, np.exp(log_h)))
    gamma = np.column_stack(gamma)
    ratio = gamma**2 / tau
    if r is None:
        prior = -np.log(ratio * np.sqrt(np.pi * tau)) - 1 / ratio
    else:
        prior = r * np.log(ratio) - ratio / 2 - np.log((2 * r - 1) * np.sqrt(2 * np.pi * tau))
    squares = h**2 * (y @ y + 0.01) + (gamma @ (X.T @ X) * gamma).sum(1) - 2 * h * (gamma @ (y @ X))
    logs = 2 * shape * np.log(h) - squares / 2 + prior.sum(1)
    cell = 2 * (axis[1] - axis[0]) ** 2 * (log_h[1] - log_h[0])
    log_bf = logsumexp(logs) + np.log(cell) - gammaln(shape) + shape * np.log(y @ y / 2 + 0.005)
    return log_bf, gamma / h[:, None] / sd, h**-2, np.exp(logs - logsumexp(logs))
