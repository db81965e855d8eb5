"""The probit and complementary log-log links of a binomial response.

Neither is canonical, so the curvature of a row's log likelihood depends on its response. Newton's
method uses that curvature, and not Fisher's information, which vanishes in a row that is far on the
wrong side. Both μ and 1 − μ are log-concave, so it is never negative.
"""

import abc
import math
from typing import ClassVar, NamedTuple

from pepjax.execution.backend import Array, erfcx, log_sigmoid, ndtri, sigmoid, xp
from pepjax.families.binomial import Binomial
from pepjax.numerics.arrays import LOG_TINY
from pepjax.numerics.logarithm import fast_log

_FAR_TAIL = 1e4
"""Past this, the probit's curvature is nearer to 1 than rounding would leave its formula."""
_LARGEST_LOG_HAZARD = 300.0
"""e^η is held below this, so that its square cannot overflow."""


class _LogChance(NamedTuple):
    """The log probability of a success, or of a failure, near some η."""

    log: Array
    slope: Array
    curvature: Array
    """Minus the second derivative."""


class _Link(Binomial):
    @abc.abstractmethod
    def outcomes(self, eta: Array) -> tuple[_LogChance, _LogChance]:
        """Of a success, and of a failure."""

    @abc.abstractmethod
    def of_logit(self, logit: Array) -> Array:
        """The η at which μ has this logit."""

    def score(self, rate: Array, eta: Array) -> Array:
        success, failure = self.outcomes(eta)
        return rate * success.slope + (1 - rate) * failure.slope

    def expansion(self, rate: Array, eta: Array) -> tuple[Array, Array, Array]:
        each = zip(*self.outcomes(eta), strict=True)
        log, slope, curvature = (rate * success + (1 - rate) * failure for success, failure in each)
        return rate * eta - log, rate - slope, curvature

    def canonical(self, eta: Array) -> Array:
        log_success, log_failure, _ = self.logs(eta)
        return log_success - log_failure

    def of_canonical(self, theta: Array) -> tuple[Array, Array]:
        eta = self.of_logit(theta)
        log_success, log_failure, log_slope = self.logs(eta)
        return eta, xp.exp(log_success + log_failure - log_slope)


class Probit(_Link):
    """μ = Φ(η). The outcome on the far side of 0 is the tail, and the other is the body."""

    link_name: ClassVar[str] = "probit"
    tail_step: ClassVar[float] = 0.2
    """It is 1/η, and a row is lost among the others from about η = 5."""
    row_work: ClassVar[float] = 3.0

    def link(self, mean: Array) -> Array:
        return ndtri(mean)

    def of_logit(self, logit: Array) -> Array:
        return -xp.sign(logit) * ndtri(sigmoid(-xp.abs(logit)))

    def logs(self, eta: Array) -> tuple[Array, Array, Array]:
        _, log_tail, tail = _normal_tail(eta)
        log_body = xp.log1p(-tail)
        log_success = xp.where(eta < 0, log_tail, log_body)
        log_failure = xp.where(eta < 0, log_body, log_tail)
        return log_success, log_failure, -(eta**2 + math.log(2 * math.pi)) / 2

    def log_likelihood(self, rate: Array, eta: Array) -> Array:
        _, log_tail, tail = _normal_tail(eta)
        in_tail = xp.where(eta < 0, rate, 1 - rate)
        return in_tail * log_tail + (1 - in_tail) * fast_log(1 - tail)

    def outcomes(self, eta: Array) -> tuple[_LogChance, _LogChance]:
        """With the hazard h = φ/Φ at ±η, the slope is ±h, and the curvature h·(h ± η)."""
        scaled, log_tail, tail = _normal_tail(eta)
        of_tail = 1 / (math.sqrt(2 * math.pi) * scaled)
        of_body = of_tail * tail / (1 - tail)
        log_body = xp.log1p(-tail)

        def outcome(sign: float) -> _LogChance:
            margin = sign * eta
            is_tail = (eta < 0) == (sign > 0)
            hazard = xp.where(is_tail, of_tail, of_body)
            curvature = xp.where(margin < -_FAR_TAIL, 1.0, hazard * (hazard + margin))
            return _LogChance(xp.where(is_tail, log_tail, log_body), sign * hazard, curvature)

        return outcome(1.0), outcome(-1.0)


def _normal_tail(eta: Array) -> tuple[Array, Array, Array]:
    """Φ(−|η|): times e^(η²/2), in the log, and as it is."""
    scaled = erfcx(xp.abs(eta) / math.sqrt(2)) / 2
    log_tail = fast_log(scaled) - eta**2 / 2
    return scaled, log_tail, xp.exp(xp.maximum(log_tail, LOG_TINY))


class CLogLog(_Link):
    """μ = 1 − exp(−e^η): the chance of at least one event, at the Poisson rate e^η."""

    link_name: ClassVar[str] = "cloglog"
    tail_step: ClassVar[float] = 0.07
    """It is e^(−η) for a success, which is lost among the other rows from about e^η = 14."""
    row_work: ClassVar[float] = 2.0

    def link(self, mean: Array) -> Array:
        return xp.log(-xp.log1p(-mean))

    def of_logit(self, logit: Array) -> Array:
        return xp.log(-log_sigmoid(-logit))

    def logs(self, eta: Array) -> tuple[Array, Array, Array]:
        rate, _, log_success = _first_event(eta)
        return log_success, -rate, eta - rate

    def outcomes(self, eta: Array) -> tuple[_LogChance, _LogChance]:
        rate, mean, log_success = _first_event(eta)
        slope = rate * xp.exp(-rate) / mean
        curvature = slope * xp.maximum(rate + slope - 1, 0.0)
        return _LogChance(log_success, slope, curvature), _LogChance(-rate, -rate, rate)


def _first_event(eta: Array) -> tuple[Array, Array, Array]:
    """e^η, μ and log μ."""
    rate = xp.exp(xp.clip(eta, LOG_TINY, _LARGEST_LOG_HAZARD))
    mean = -xp.expm1(-rate)
    return rate, mean, fast_log(mean) + xp.minimum(eta - LOG_TINY, 0.0)
