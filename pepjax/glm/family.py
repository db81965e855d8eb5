"""The laws of a response, with their canonical links."""

import abc
import math
from typing import ClassVar

import numpy as np
from scipy import special

from pepjax.execution.backend import Array, sigmoid, xp
from pepjax.execution.pytrees import Module
from pepjax.numerics.logarithm import fast_log

_SURE_LOGIT = 40.0
"""Past this, a probability is 1 in float64."""
_LARGEST_LOG_RATE = 300.0
"""A rate is held below this, so that its square cannot overflow."""


class Family(Module):
    """A row of N trials, or of exposure N, has the log likelihood y·η − N·b(η).

    For each unit of N, its mean is b′(η) and its variance b″(η).
    """

    most_variance: ClassVar[float] = math.inf

    @property
    def is_unbounded(self) -> bool:
        """Whether a count has no upper limit."""
        return self.most_variance == math.inf

    @abc.abstractmethod
    def cumulant(self, eta: Array) -> Array:
        """b(η)."""

    @abc.abstractmethod
    def moments(self, eta: Array) -> tuple[Array, Array, Array]:
        """b(η), the mean and the variance."""

    def mean(self, eta: Array) -> Array:
        return self.moments(eta)[1]

    def variance(self, eta: Array) -> Array:
        return self.moments(eta)[2]

    @abc.abstractmethod
    def link(self, mean: Array) -> Array:
        """The η of a mean."""

    @abc.abstractmethod
    def saturated(self, y: Array, size: Array) -> Array:
        """The most that y·η − N·b(η) can be."""

    @abc.abstractmethod
    def log_constant(self, y: Array, size: Array) -> Array:
        """What turns that log likelihood into the log probability of y."""

    @abc.abstractmethod
    def cdf(self, y: Array, size: Array, mean: Array) -> Array:
        """The probability of y or less."""

    @abc.abstractmethod
    def least_information(self, log_likelihood: Array, y: Array, size: Array) -> Array:
        """A lower bound on Σ N·b″ at the maximum of any model that fits no better than this."""


class Binomial(Family):
    """b(η) = log(1 + e^η)."""

    most_variance: ClassVar[float] = 0.25

    def cumulant(self, eta: Array) -> Array:
        return xp.maximum(fast_log(1 + xp.exp(xp.minimum(eta, _SURE_LOGIT))), eta)

    def moments(self, eta: Array) -> tuple[Array, Array, Array]:
        odds = xp.exp(xp.minimum(eta, _SURE_LOGIT))
        total = 1 + odds
        mean = odds / total
        return xp.maximum(fast_log(total), eta), mean, mean / total

    def mean(self, eta: Array) -> Array:
        return sigmoid(eta)

    def variance(self, eta: Array) -> Array:
        odds = xp.exp(-xp.abs(eta))
        return odds / (1 + odds) ** 2

    def link(self, mean: Array) -> Array:
        return special.logit(mean)

    def saturated(self, y: Array, size: Array) -> Array:
        return special.xlogy(y, y / size) + special.xlogy(size - y, 1 - y / size)

    def log_constant(self, y: Array, size: Array) -> Array:
        return -np.log1p(size) - special.betaln(y + 1, size - y + 1)

    def cdf(self, y: Array, size: Array, mean: Array) -> Array:
        return np.where(y < size, special.betainc(np.maximum(size - y, 1), y + 1, 1 - mean), 1.0)

    def least_information(self, log_likelihood: Array, y: Array, size: Array) -> Array:
        """At a maximum, −ℓ is the sum of the trials' entropies, each at most 2·log 2·√b″."""
        return np.minimum(log_likelihood, 0) ** 2 / (4 * math.log(2) ** 2 * size.sum())


class Poisson(Family):
    """b(η) = e^η."""

    def cumulant(self, eta: Array) -> Array:
        return xp.exp(xp.minimum(eta, _LARGEST_LOG_RATE))

    def moments(self, eta: Array) -> tuple[Array, Array, Array]:
        return (rate := self.cumulant(eta)), rate, rate

    def link(self, mean: Array) -> Array:
        return np.log(mean)

    def saturated(self, y: Array, size: Array) -> Array:
        return special.xlogy(y, y / size) - y

    def log_constant(self, y: Array, size: Array) -> Array:
        return special.xlogy(y, size) - special.gammaln(y + 1)

    def cdf(self, y: Array, size: Array, mean: Array) -> Array:
        return special.gammaincc(y + 1, size * mean)

    def least_information(self, log_likelihood: Array, y: Array, size: Array) -> Array:
        """At a maximum, the fitted counts add up to the observed ones."""
        return np.full(np.shape(log_likelihood), y.sum())


FAMILIES: dict[str, Family] = {"binomial": Binomial(), "poisson": Poisson()}
