"""The product moment and inverse moment priors of Johnson and Rossell (2012).

They apply to the slopes of standardised columns, with y centred and σ² ~ IG(0.005, 0.005).
"""

import abc
import math
from typing import ClassVar

import numpy as np

from pepjax.errors import one_of, positive_number
from pepjax.execution.backend import Array, Scalar, fori_loop, gammaln, logsumexp, xp
from pepjax.execution.pytrees import static
from pepjax.integration.laplace import Laplace, LaplaceRule, Site
from pepjax.integration.scorer import MaskSummariser, Scorer
from pepjax.numerics import linalg
from pepjax.numerics.statistics import Reference, Statistics
from pepjax.priors.base import Prior
from pepjax.within.base import Posterior
from pepjax.within.laplace import LaplacePosterior

_VAGUE = 0.005
_MOST_WEAK = 3
"""Slopes with |t| < 2. The approximation treats their signs one at a time, and fails on more."""


class _NonLocal(Prior):
    takes_factors: ClassVar[bool] = False
    has_model_cautions: ClassVar[bool] = True

    tau: Scalar

    @abc.abstractmethod
    def _site(self, tau: Scalar) -> Site:
        """The prior of one slope over σ, at this dispersion."""

    def _laplace(self, statistics: Statistics) -> Laplace:
        reference = statistics.reference
        freedom = reference.n - reference.dimension
        gram = statistics.data.T @ statistics.data
        b = _VAGUE / reference.scale / reference.scale
        return Laplace(gram, self._site(self.tau * freedom), freedom + 2 * _VAGUE, b)

    def scorer(self, statistics: Statistics, largest: int, effort: int = 0) -> Scorer:
        rule = LaplaceRule(self._laplace(statistics), largest)
        return Scorer(statistics.data[None], MaskSummariser(), rule, statistics.p)

    def posterior(self, statistics: Statistics) -> Posterior:
        return LaplacePosterior(statistics, self._laplace(statistics))

    def log_reference_marginal(self, reference: Reference) -> Scalar:
        """Of the centred y, as if it were n independent values."""
        half = (reference.n - reference.dimension + 1) / 2
        log_scale = xp.logaddexp(math.log(_VAGUE), 2 * xp.log(reference.scale) - math.log(2))
        constant = _VAGUE * math.log(_VAGUE) - math.lgamma(_VAGUE) - half * math.log(2 * math.pi)
        return constant + gammaln(_VAGUE + half) - (_VAGUE + half) * log_scale

    def model_cautions(self, statistics: Statistics, columns: np.ndarray) -> list[str]:
        factor = linalg.r_factor(np.asarray(statistics.data[:, np.append(columns, statistics.p)]))
        inverse, reference = np.linalg.inv(factor[:-1, :-1]), statistics.reference
        noise = factor[-1, -1] ** 2 / (reference.n - reference.dimension - columns.size)
        weak = ((inverse @ factor[:-1, -1]) ** 2 < 4 * noise * (inverse**2).sum(1)).sum()
        if weak <= _MOST_WEAK:
            return []
        return [
            f"{type(self).__name__}'s Laplace approximation may be off by several units of log "
            f"Bayes factor: a leading model has {weak} slopes whose signs are in doubt. Do not "
            "rely on these probabilities. Limit the models with max_size, or use JPEP()."
        ]

    def cautions(self, reference: Reference, rss: float) -> list[str]:
        if reference.n * _VAGUE / reference.scale / reference.scale < rss * math.log(2):
            return []
        return [
            "The prior IG(0.005, 0.005) on σ² distorts the evidence, since it is large beside the "
            "residuals. Rescale y to a larger spread, or use JPEP()."
        ]


class PMOM(_NonLocal):
    """Each slope has the density β^(2r)·N(β; 0, τσ²), normalised.

    Bayes factors are approximate, and can be far off for a model with many needless terms.

    r: the order, 1 or 2.
    tau: 0.348 for r = 1 and 0.072 for r = 2 by default, which makes |β| > 0.2σ 99% probable.
    """

    r: int = static()

    def __init__(self, r: int = 1, tau: Scalar | None = None) -> None:
        self.r = int(one_of("r", r, (1, 2)))
        self.tau = {1: 0.348, 2: 0.072}[self.r] if tau is None else positive_number("tau", tau)

    def _site(self, tau: Scalar) -> Site:
        return _Moment(tau, self.r)

    def describe(self, reference: Reference) -> str:
        return f"pMOM (r = {self.r}, τ = {self.tau:g}), by a corrected Laplace approximation"


class PIMOM(_NonLocal):
    """Each slope has the density √(τσ²/π)·β⁻²·exp(−τσ²/β²). By default τ = 0.133.

    Bayes factors are approximate, and can be far off for a model with many needless terms.
    """

    def __init__(self, tau: Scalar | None = None) -> None:
        self.tau = 0.133 if tau is None else positive_number("tau", tau)

    def _site(self, tau: Scalar) -> Site:
        return _InverseMoment(tau)

    def describe(self, reference: Reference) -> str:
        return f"piMOM (τ = {self.tau:g}), by a corrected Laplace approximation"


class _Moment(Site):
    """The factor is x^(2r)·exp(`_constant`)."""

    tau: Scalar
    r: int = static()

    @property
    def precision(self) -> Scalar:
        return 1 / self.tau

    def _constant(self) -> Array:
        return -(self.r + 0.5) * xp.log(self.tau) - math.log((2 * self.r - 1) * math.tau**0.5)

    def slopes(self, x: Array) -> tuple[Array, Array]:
        return 2 * self.r / x, 2 * self.r / x**2

    def start(self, mean: Array, variance: Array) -> Array:
        return (mean + xp.sqrt(mean**2 + 8 * self.r * variance)) / 2

    def log_average(self, mean: Array, variance: Array) -> Array:
        square = mean**2
        moment = (
            square + variance if self.r == 1 else (square + 3 * variance) ** 2 - 6 * variance**2
        )
        return xp.log(moment) + self._constant()


class _InverseMoment(Site):
    """The factor is √(τ/π)·x⁻²·exp(−τ/x²)."""

    tau: Scalar

    @property
    def precision(self) -> Scalar:
        return 0.0

    def slopes(self, x: Array) -> tuple[Array, Array]:
        ratio = self.tau / x**2
        return 2 * (ratio - 1) / x, xp.maximum(6 * ratio - 2, 0.0) / x**2

    def start(self, mean: Array, variance: Array) -> Array:
        reach = xp.minimum(xp.sqrt(2 * self.tau * variance), self.tau)
        return (mean + xp.sqrt(mean**2 + 4 * reach)) / 2

    def log_average(self, mean: Array, variance: Array) -> Array:
        """By a Gauss-Hermite rule in log|x| at the mode of each half-line."""
        mean = xp.stack([mean, -mean])

        def newton(_: int, x: Array) -> tuple[Array, Array]:
            pull, ratio = x * (x - mean) / variance, self.tau / x**2
            curvature = (x**2 / variance) + xp.maximum(pull, 0.0) + 4 * ratio
            return x * xp.exp(xp.clip((2 * ratio - 1 - pull) / curvature, -1, 1)), curvature

        x = self.start(xp.maximum(mean, -2 * xp.sqrt(variance)), variance)
        x, curvature = newton(0, fori_loop(0, 3, lambda *now: newton(*now)[0], x))
        nodes, weights = (each[:, None, None] for each in np.polynomial.hermite_e.hermegauss(5))
        log_x = xp.log(x) + nodes / xp.sqrt(curvature)
        x = xp.exp(log_x)
        log_terms = -log_x - self.tau / x**2 - (x - mean) ** 2 / (2 * variance)
        log_terms += np.log(weights) + nodes**2 / 2 - xp.log(curvature) / 2
        return (
            logsumexp(log_terms, (0, 1)) + xp.log(self.tau / variance / 2) / 2 - math.log(math.pi)
        )
