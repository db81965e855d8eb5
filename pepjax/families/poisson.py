"""y ~ Poisson(N·e^η): counts, where N is any exposure."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float
from scipy import special

from pepjax.data.response import Column, Response
from pepjax.execution.backend import Array, logsumexp, xp
from pepjax.families.glm.family import GLM, read_counts, require_variation
from pepjax.families.glm.regression import GLMRegression
from pepjax.families.glm.traps import trap_cautions
from pepjax.messages import Option
from pepjax.problem.family import Binning
from pepjax.search.findings import Findings

LARGEST_LOG_RATE = 300.0
"""A rate is held below this, so that its square cannot overflow."""

_BEYOND = np.append(0, np.geomspace(1e-12, 1e3, 3000))
"""Steps of t above α, for an upper sum. They span the narrowest spike, and any rise in rate."""


def _jeffreys_interval(events: np.ndarray, size: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return np.asarray(special.gammaincinv(events + 0.5, levels) / size)


class Counts(GLM):
    """The log link, with the logarithm of an exposure as the offset."""

    offset_is_exposure: ClassVar[bool] = True
    binning: ClassVar[Binning | None] = Binning(
        "count", "mean count", np.inf, _jeffreys_interval, lambda mean, more: 1 + more.sum() * mean
    )
    """Any further parameter is a dispersion."""

    def mean(self, eta: Array) -> Array:
        return xp.exp(xp.minimum(eta, LARGEST_LOG_RATE))

    def link(self, mean: Array) -> Array:
        return xp.log(mean)

    def refusal(self, role: str) -> str:
        return (
            Option("trials")
            + " has a meaning only with "
            + Option("family", "binomial")
            + ", and cbind(successes, failures) needs "
            + Option("family", "binomial")
            + " too. For an exposure, give its logarithm in "
            + Option("offset", ...)
            + "."
        )

    def read(self, values: Any, label: str, beside: Mapping[str, Column]) -> Response:
        response = Response(read_counts(values, label, 0), beside)
        require_variation(response, label, np.inf)
        return response

    def read_new(self, values: Any, fitted: Response, beside: Mapping[str, Column]) -> Column:
        return read_counts(values, "The response y", 0)


class Poisson(Counts):
    """ℓ = r·η − e^η."""

    name: ClassVar[str] = "poisson"
    is_self_concordant: ClassVar[bool] = True

    def log_likelihood(self, rate: Array, eta: Array) -> Array:
        return rate * eta - self.mean(eta)

    def score(self, rate: Array, eta: Array) -> Array:
        return rate - self.mean(eta)

    def information(self, eta: Array) -> Array:
        return self.mean(eta)

    def variance(self, mean: Array) -> Array:
        return mean

    def saturated(self, rate: Column) -> Column:
        return special.xlogy(rate, rate) - rate

    def log_constant(self, y: Column, size: Column) -> Column:
        return special.xlogy(y, size) - special.gammaln(y + 1)

    def cdf(self, y: np.ndarray, size: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return special.gammaincc(y + 1, size * mean)

    def cumulant(self, rate: Array, eta: Array) -> Array:
        return self.mean(eta)

    def slope(self, rate: Array, eta: Array) -> Array:
        return self.mean(eta)

    def expansion(self, rate: Array, eta: Array) -> tuple[Array, Array, Array]:
        mean = self.mean(eta)
        return mean, mean, mean

    def least_information(self, log_likelihood: Array, y: Array, size: Array) -> Array:
        """At a maximum, the fitted counts add up to the observed ones."""
        return np.full(np.shape(log_likelihood), y.sum())

    def log_most_density(
        self, precision: float, d: Float[np.ndarray, " sizes"], alpha: float
    ) -> tuple[Float[np.ndarray, " sizes"], Float[np.ndarray, " sizes"]]:
        """Take t = α + u, and s = (d + 1)/2. The density is at most √v·(λ/2π)^(d/2) at α, times

            1/s + ∫₀^∞ exp(s·u − λ·eᵘ·u²/2) du.

        A larger intercept only raises λ in that integral.
        """
        ridge = precision * np.exp(alpha)
        slope = (d + 1) / 2
        low = _BEYOND[:-1, None]
        high = _BEYOND[1:, None]
        upper = logsumexp(np.log(high - low) + slope * high - ridge * np.exp(low) * low**2 / 2)
        at_alpha = alpha / 2 + d / 2 * np.log(ridge / (2 * np.pi))
        return at_alpha + np.logaddexp(-np.log(slope), upper), slope

    def describe(self, response: Response) -> str:
        return "Poisson, log link"

    def posterior_cautions(self, regression: GLMRegression, findings: Findings) -> list[str]:
        return trap_cautions(regression, findings.best)
