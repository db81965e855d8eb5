"""A random intercept by dense n × n matrices, on a fine grid of log τ and of the ridge."""

import numpy as np
from scipy import stats
from scipy.special import logsumexp, roots_jacobi, softmax

LOG_RATIOS = np.arange(-22, 16, 0.2)


def jpep_ridges(n, d):
    """ε = u/n with u ~ Beta(m/2, m/2), as nodes and log weights."""
    nodes, weights = roots_jacobi(60, (n - d) / 2 - 1, (n - d) / 2 - 1)
    return (nodes + 1) / 2 / n, np.log(weights / weights.sum())


def unit_ridge(n, d):
    """The g-prior, with g = n."""
    return np.array([1 / n]), np.zeros(1)


class Posterior:
    """Over the models, τ and ε, under the uniform model prior. Z is the reference design."""

    def __init__(self, Z, X, y, labels, models, ridges=jpep_ridges, weights=None):
        n, d0 = Z.shape
        self.Z, self.X, self.y, self.labels, self.models = Z, X, y, np.asarray(labels), models
        self.freedom = n - d0
        self.noise = np.ones(n) if weights is None else weights.mean() / weights
        self.same = self.labels[:, None] == self.labels
        self.ratios = np.exp(LOG_RATIOS)
        covariances = np.diag(self.noise) + self.ratios[:, None, None] * self.same
        self.precision = np.linalg.inv(covariances)
        self.log_det = np.linalg.slogdet(covariances)[1]
        self.parts = [self._model(mask, *ridges(n, d0 + mask.sum())) for mask in models]
        log_terms = np.array([part["log_term"] for part in self.parts])
        self.log_marginal = logsumexp(log_terms, (1, 2))
        self.weight = softmax(log_terms)

    def _model(self, mask, ridge, log_weight):
        """The prior precision of the slopes is ε times their information given Z."""
        d0 = self.Z.shape[1]
        design = np.column_stack([self.Z, self.X[:, mask]])
        gram = design.T @ self.precision @ design
        cross = design.T @ self.precision @ self.y
        given = gram[:, d0:, d0:] - gram[:, d0:, :d0] @ np.linalg.solve(
            gram[:, :d0, :d0], gram[:, :d0, d0:]
        )
        penalty = ridge[:, None, None] * given[:, None]
        whole = gram[:, None] + np.pad(penalty, ((0, 0), (0, 0), (d0, 0), (d0, 0)))
        covariance = np.linalg.inv(whole)
        mean = (covariance @ cross[:, None, :, None])[..., 0]
        left = (self.y @ self.precision @ self.y)[:, None] - (mean * cross[:, None]).sum(-1)
        log_prior = (LOG_RATIOS - 2 * np.log1p(self.ratios))[:, None] + log_weight
        volume = np.linalg.slogdet(penalty)[1] - np.linalg.slogdet(whole)[1]
        log_term = log_prior + (volume - self.log_det[:, None] - self.freedom * np.log(left)) / 2
        spread = np.eye(d0 + mask.size)[:, np.append([True] * d0, mask)]
        return {
            "log_term": log_term,
            "mean": mean @ spread.T,
            "covariance": spread @ covariance @ spread.T,
            "left": left,
        }

    def _field(self, name):
        return np.array([part[name] for part in self.parts])

    def inclusion(self):
        return self.weight.sum((1, 2)) @ self.models

    def coefficients(self):
        """Their means and sds, those of Z first."""
        means = self._field("mean")
        mean = np.tensordot(self.weight, means, 3)
        noise = self._field("left")[..., None] / (self.freedom - 2)
        variances = noise * np.linalg.diagonal(self._field("covariance")) + (means - mean) ** 2
        return mean, np.sqrt(np.tensordot(self.weight, variances, 3))

    def ratio_mean(self, function):
        return self.weight.sum((0, 2)) @ function(self.ratios)

    def predictive(self, row, label, noise=1.0):
        """The Student law at each node of a new y, by kriging. The row holds Z's columns too."""
        shared = self.ratios[:, None] * (self.labels == label)
        pull = (self.precision @ shared[..., None])[..., 0]
        rest = row - pull @ np.column_stack([self.Z, self.X])
        mean = (self._field("mean") * rest[:, None]).sum(-1) + (pull @ self.y)[:, None]
        variance = np.einsum("ti,mteij,tj->mte", rest, self._field("covariance"), rest)
        variance += (noise + self.ratios - (pull * shared).sum(1))[:, None]
        return stats.t(self.freedom, mean, np.sqrt(variance * self._field("left") / self.freedom))

    def average(self, values):
        return (self.weight * values).sum()
