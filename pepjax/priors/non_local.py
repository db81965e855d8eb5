"""The product moment and inverse moment priors of Johnson and Rossell (2012).

They apply to the slopes of standardised columns, with y centred and σ² ~ IG(0.005, 0.005).
"""

import abc
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from pepjax.errors import one_of, positive_number
from pepjax.numerics import linalg
from pepjax.numerics.arrays import Array, Scalar, namespace
from pepjax.numerics.statistics import Reference, Statistics
from pepjax.priors.base import Prior
from pepjax.scoring.laplace import Laplace, LaplacePosterior, LaplaceRule, Site
from pepjax.scoring.posterior import Posterior
from pepjax.scoring.quadrature import Effort
from pepjax.scoring.scorer import MaskReader, Scorer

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

    def scorer(
        self, statistics: Statistics, largest: int, many: bool, effort: Effort | None = None
    ) -> Scorer:
        rule = LaplaceRule(self._laplace(statistics), largest)
        return Scorer(statistics.data[None], MaskReader(), rule, statistics.p)

    def posterior(self, statistics: Statistics, slots: int, many: bool) -> Posterior:
        return LaplacePosterior(statistics, slots, self._laplace(statistics))

    def seconds(self, statistics: Statistics) -> float:
        return 1e-6 * min(statistics.p + 1, 40)

    def log_reference_marginal(self, reference: Reference) -> Scalar:
        """Of the centred y, as if it were n independent values."""
        xp = namespace(reference)
        gammaln = scipy.special.gammaln if xp is np else jax.scipy.special.gammaln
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

    r: int = eqx.field(static=True)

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
    r: int = eqx.field(static=True)

    @property
    def precision(self) -> Scalar:
        return 1 / self.tau

    def _constant(self) -> Array:
        return -(self.r + 0.5) * jnp.log(self.tau) - math.log((2 * self.r - 1) * math.tau**0.5)

    def slopes(self, x: Array) -> tuple[Array, Array]:
        return 2 * self.r / x, 2 * self.r / x**2

    def start(self, mean: Array, variance: Array) -> Array:
        return (mean + jnp.sqrt(mean**2 + 8 * self.r * variance)) / 2

    def log_average(self, mean: Array, variance: Array) -> Array:
        square = mean**2
        moment = (
            square + variance if self.r == 1 else (square + 3 * variance) ** 2 - 6 * variance**2
        )
        return jnp.log(moment) + self._constant()


class _InverseMoment(Site):
    """The factor is √(τ/π)·x⁻²·exp(−τ/x²)."""

    tau: Scalar

    @property
    def precision(self) -> Scalar:
        return 0.0

    def slopes(self, x: Array) -> tuple[Array, Array]:
        ratio = self.tau / x**2
        return 2 * (ratio - 1) / x, jnp.maximum(6 * ratio - 2, 0.0) / x**2

    def start(self, mean: Array, variance: Array) -> Array:
        reach = jnp.minimum(jnp.sqrt(2 * self.tau * variance), self.tau)
        return (mean + jnp.sqrt(mean**2 + 4 * reach)) / 2

    def log_average(self, mean: Array, variance: Array) -> Array:
        """By a Gauss-Hermite rule in log|x| at the mode of each half-line."""
        mean = jnp.stack([mean, -mean])

        def newton(_: int, x: Array) -> tuple[Array, Array]:
            pull, ratio = x * (x - mean) / variance, self.tau / x**2
            curvature = (x**2 / variance) + jnp.maximum(pull, 0.0) + 4 * ratio
            return x * jnp.exp(jnp.clip((2 * ratio - 1 - pull) / curvature, -1, 1)), curvature

        x = self.start(jnp.maximum(mean, -2 * jnp.sqrt(variance)), variance)
        x, curvature = newton(0, jax.lax.fori_loop(0, 3, lambda *now: newton(*now)[0], x))
        nodes, weights = (each[:, None, None] for each in np.polynomial.hermite_e.hermegauss(5))
        log_x = jnp.log(x) + nodes / jnp.sqrt(curvature)
        x = jnp.exp(log_x)
        log_terms = -log_x - self.tau / x**2 - (x - mean) ** 2 / (2 * variance)
        log_terms += np.log(weights) + nodes**2 / 2 - jnp.log(curvature) / 2
        return (
            jax.nn.logsumexp(log_terms, (0, 1))
            + jnp.log(self.tau / variance / 2) / 2
            - math.log(math.pi)
        )
