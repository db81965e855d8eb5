"""The product moment and inverse moment priors of Johnson and Rossell (2012).

They apply to the slopes of standardised columns, with y centred and σ² ~ IG(0.005, 0.005).
"""

import abc
import math
from typing import Any, ClassVar

from pepjax.errors import one_of, positive_number
from pepjax.execution.backend import Array, Scalar, gammaln, xp
from pepjax.execution.pytrees import static
from pepjax.integration.product import Product, SlopePrior
from pepjax.integration.product_rule import ProductRule
from pepjax.integration.scorer import MaskSummariser, Scorer
from pepjax.numerics.statistics import Reference, Statistics
from pepjax.priors.base import Prior
from pepjax.within.base import Posterior
from pepjax.within.product import ProductPosterior

_VAGUE = 0.005


class NonLocal(Prior):
    """Independent slopes, whose density is 0 at 0. Bayes factors come from importance sampling."""

    takes_factors: ClassVar[bool] = False

    tau: Scalar

    @abc.abstractmethod
    def _slope(self, tau: Scalar) -> SlopePrior:
        """The prior of one slope over σ, at this dispersion."""

    def _product(self, statistics: Statistics, gram: Array | None) -> Product:
        reference = statistics.reference
        freedom = reference.n - reference.dimension
        b = _VAGUE / reference.scale / reference.scale
        slope = self._slope(self.tau * freedom)  # the columns have length 1, not variance 1
        return Product(statistics.data, gram, slope, freedom + 2 * _VAGUE, b)

    def scorer(self, statistics: Statistics, largest: int, effort: int = 0) -> Scorer:
        rule = ProductRule(self._product(statistics, statistics.data.T @ statistics.data), largest)
        return Scorer(statistics.data[None], MaskSummariser(), rule, statistics.p)

    def posterior(self, statistics: Statistics) -> Posterior:
        return ProductPosterior(statistics, self._product(statistics, None))

    def log_reference_marginal(self, reference: Reference) -> Scalar:
        """Of the centred y, as if it were n independent values."""
        half = (reference.n - reference.dimension + 1) / 2
        log_scale = xp.logaddexp(math.log(_VAGUE), 2 * xp.log(reference.scale) - math.log(2))
        constant = _VAGUE * math.log(_VAGUE) - math.lgamma(_VAGUE) - half * math.log(2 * math.pi)
        return constant + gammaln(_VAGUE + half) - (_VAGUE + half) * log_scale

    def cautions(self, reference: Reference, rss: float) -> list[str]:
        if reference.n * _VAGUE / reference.scale / reference.scale < rss * math.log(2):
            return []
        return [
            "The prior IG(0.005, 0.005) on σ² distorts the evidence, since it is large beside the "
            "residuals. Rescale y to a larger spread, or use JPEP()."
        ]


class PMOM(NonLocal):
    """Each slope has the density β^(2r)·N(β; 0, τσ²), normalised.

    r: the order, 1 or 2.
    tau: 0.348 for r = 1 and 0.072 for r = 2 by default, which makes |β| > 0.2σ 99% probable.
    """

    r: int = static()

    def __init__(self, r: int = 1, tau: Scalar | None = None) -> None:
        self.r = int(one_of("r", r, (1, 2)))
        self.tau = {1: 0.348, 2: 0.072}[self.r] if tau is None else positive_number("tau", tau)

    def _slope(self, tau: Scalar) -> SlopePrior:
        return _Moment(tau, self.r)

    def describe(self, reference: Reference) -> str:
        return f"pMOM (r = {self.r}, τ = {self.tau:g})"


class PIMOM(NonLocal):
    """Each slope has the density √(τσ²/π)·β⁻²·exp(−τσ²/β²). By default τ = 0.133."""

    def __init__(self, tau: Scalar | None = None) -> None:
        self.tau = 0.133 if tau is None else positive_number("tau", tau)

    def _slope(self, tau: Scalar) -> SlopePrior:
        return _InverseMoment(tau)

    def describe(self, reference: Reference) -> str:
        return f"piMOM (τ = {self.tau:g})"


class _Moment(SlopePrior):
    """The factor is (x²/τ)^r / ((2r − 1)·√(2πτ)), for r = 1 or 2."""

    tau: Scalar
    r: int = static()

    @property
    def precision(self) -> Scalar:
        return 1 / self.tau

    def outline(self, variance: Array) -> tuple[int, Array]:
        return self.r, variance

    def magnitude(self, t: Array, sd: Array, e: Array) -> tuple[Array, Array, Any]:
        """z is normal, just above the mode of z^(2r)·exp(−z²/2)·cosh(t·z). Below 0 it is void."""
        pull = t * xp.tanh(1.5 * t)
        centre = (pull + xp.sqrt(pull**2 + (8 * self.r + 2))) / 2
        width = centre / xp.sqrt(centre**2 + 2 * self.r)
        z = centre + width * e
        constant = (sd**2 / self.tau) ** self.r / ((2 * self.r - 1) * xp.sqrt(math.tau * self.tau))
        return abs(z), (xp.maximum(z, 0.0) ** 2) ** self.r * width * constant, 0.0


class _InverseMoment(SlopePrior):
    """The factor is √(τ/π)·x⁻²·exp(−τ/x²)."""

    tau: Scalar

    @property
    def precision(self) -> Scalar:
        return 0.0

    def outline(self, variance: Array) -> tuple[int, Array]:
        return -1, self.tau + variance

    def magnitude(self, t: Array, sd: Array, e: Array) -> tuple[Array, Array, Any]:
        """w = z − κ/z is normal, with κ = √(2τ)/sd, since exp(−w²/2) has both of z's tails.

        Its log density is t·z − w²/2 − log(z² + κ). Two steps lead near enough to the mode.
        """
        kappa = xp.sqrt(2 * self.tau) / sd
        pull = t * xp.tanh(t * xp.sqrt(xp.minimum(kappa, kappa**2) + 0.3))
        w = 0.75 * pull
        for _ in range(2):
            root = xp.sqrt(w**2 + 4 * kappa)
            w = (pull - 2 / root) * (w + root) / (2 * root)
        width = 1 / xp.sqrt(xp.maximum(1 - 2 * kappa * pull / (root * root**2), 0.6))
        w = w + width * e
        root = xp.sqrt(w**2 + 4 * kappa)
        larger = (abs(w) + root) / 2
        z = xp.where(w > 0, larger, kappa / larger)
        constant = xp.sqrt(self.tau / math.pi) / sd**2
        return z, width * constant / (z * root), -((kappa / z) ** 2) / 2
