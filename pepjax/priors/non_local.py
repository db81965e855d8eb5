"""The product moment and inverse moment priors of Johnson and Rossell (2012).

They apply to the slopes of standardised columns, with y centred and σ² ~ IG(0.005, 0.005).
"""

import abc
import math
from typing import ClassVar

from pepjax.errors import one_of, positive_number
from pepjax.execution.backend import Array, Scalar, gammaln, xp
from pepjax.execution.pytrees import static
from pepjax.integration.product import Product, SlopePrior
from pepjax.integration.product_rule import ProductRule
from pepjax.integration.product_slopes import InverseMomentSlope, MomentSlope
from pepjax.integration.scorer import MaskSummariser, Scorer
from pepjax.messages import Description
from pepjax.numerics.statistics import Reference, Statistics
from pepjax.priors.base import Prior
from pepjax.within.base import Posterior
from pepjax.within.product import ProductPosterior

_VAGUE = 0.005
"""The shape and the scale of σ²'s inverse-gamma prior."""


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
        return MomentSlope(tau, self.r)

    def describe(self, reference: Reference) -> str:
        return Description("pMOM", f"r = {self.r}, τ = {self.tau:g}")


class PIMOM(NonLocal):
    """Each slope has the density √(τσ²/π)·β⁻²·exp(−τσ²/β²). By default τ = 0.133."""

    def __init__(self, tau: Scalar | None = None) -> None:
        self.tau = 0.133 if tau is None else positive_number("tau", tau)

    def _slope(self, tau: Scalar) -> SlopePrior:
        return InverseMomentSlope(tau)

    def describe(self, reference: Reference) -> str:
        return Description("piMOM", f"τ = {self.tau:g}")
