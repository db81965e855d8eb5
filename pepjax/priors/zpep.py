"""Z-PEP: the PEP prior on Zellner's g-prior baseline. docs/mathematics.md derives the integral."""

import math
from collections.abc import Iterable
from typing import Any

from pepjax.errors import positive_number
from pepjax.execution.backend import Scalar, gammaln, xp
from pepjax.integration.imaginary import Baseline
from pepjax.numerics.statistics import Reference, Statistics
from pepjax.priors.pep import PEP
from pepjax.priors.zpep_integral import ZellnerMixture
from pepjax.within.base import Posterior
from pepjax.within.zpep_chain import ZellnerPosterior

_DISTORTION = math.log(2)
"""A term of the baseline is warned of when it costs a good model half its Bayes factor."""


class ZPEP(PEP):
    """π(β, σ²) = ∫ π_N(β, σ² | y*, δ)·m₀(y* | δ) dy*, on Zellner's baseline π_N.

    That is β | σ² ~ N(0, g·σ²·(X*ᵀX*)⁻¹), σ² ~ IG(a, b). It is updated with n* imaginary responses
    y*, whose likelihood has the power 1/δ, and m₀ is their marginal under the reference model.

    The baseline covers the intercept, and b has the units of y², so standardise y first.

    n_star, delta, rows: as for `JPEP`.
    g: δ·n* by default.
    a, b: the shape and scale of σ²'s prior.
    """

    g: Scalar | None
    a: Scalar
    b: Scalar

    def __init__(
        self,
        n_star: int | None = None,
        delta: Scalar | None = None,
        rows: Iterable[int] | None = None,
        g: Scalar | None = None,
        a: Scalar = 0.01,
        b: Scalar = 0.01,
    ) -> None:
        self._set_training(n_star, delta, rows)
        self.g = None if g is None else positive_number("g", g)
        self.a = positive_number("a", a)
        self.b = positive_number("b", b)

    def simulated_baseline(self, reference: Reference) -> Baseline:
        g = self.power(reference) * reference.n_star if self.g is None else self.g
        return Baseline(g, self.a, self.b / reference.scale / reference.scale)

    def tunable(self, reference: Reference) -> dict[str, Scalar]:
        return {"g": self.simulated_baseline(reference).g, **super().tunable(reference)}

    def mixture(self, reference: Reference) -> ZellnerMixture:
        sizes = reference.n, reference.n_star, self.power(reference)
        return ZellnerMixture(*sizes, *self.simulated_baseline(reference), reference.dimension)

    def posterior(self, statistics: Statistics) -> Posterior:
        reference = statistics.reference
        rule = ZellnerPosterior.plain_rule(self.mixture(reference), statistics)
        baseline = self.simulated_baseline(reference)
        return ZellnerPosterior(statistics, rule, baseline, self.power(reference))

    def describe(self, reference: Reference) -> str:
        return (
            f"Z-PEP (n* = {reference.n_star:.0f}, δ = {self.power(reference):g}, "
            f"g = {self.simulated_baseline(reference).g:g}, a = {self.a:g}, b = {self.b:g})"
        )

    def log_reference_marginal(self, reference: Reference) -> Scalar:
        (g, a, b), n = self.simulated_baseline(reference), reference.n
        spread = xp.eye(reference.dimension) + g * xp.linalg.inv(reference.variance)
        return (
            a * (xp.log(self.b) - 2 * xp.log(reference.scale))
            + gammaln(a + n / 2)
            - gammaln(a)
            - n * (math.log(2 * math.pi) / 2 + xp.log(reference.scale))
            - xp.linalg.slogdet(spread)[1] / 2
            - (a + n / 2) * xp.log(b + (1 + _intercept_term(reference, g)) / 2)
        )

    def cautions(self, reference: Reference, rss: float) -> list[str]:
        cautions = self._saturation(reference, rss)
        of_intercept, of_b = self._distortions(reference, rss)
        if (cost := of_intercept) > _DISTORTION:
            cautions.append(
                "Z-PEP's intercept term distorts the evidence: its baseline centres the intercept "
                "(and any term in `always`) at 0, and y lies far from there, which costs a good "
                f"model about {cost:.3g} in log Bayes factor. Centre y, raise g, or use JPEP()."
            )
        if (cost := of_b) > _DISTORTION:
            cautions.append(
                f"Z-PEP's b term distorts the evidence: b = {self.b:g} has the units of y² and is "
                f"large beside the residuals, which costs a good model about {cost:.3g} in log "
                "Bayes factor. Rescale y to a larger spread, lower b, or use JPEP()."
            )
        return cautions

    def may_caution(self, reference: Reference, rss: Scalar) -> Any:
        is_distorted = xp.maximum(*self._distortions(reference, rss)) > _DISTORTION
        return is_distorted | super().may_caution(reference, rss)

    def _distortions(self, reference: Reference, rss: Scalar) -> tuple[Scalar, Scalar]:
        """What the intercept term and the b term cost a model of this RSS, in log Bayes factor."""
        g, a, b = self.simulated_baseline(reference)

        def loss(added: Scalar) -> Scalar:
            return reference.n / 2 * (xp.log1p(added / rss) - xp.log1p(added))

        # A large b is no accident when b/a, the prior's guess at σ², agrees with the data.
        return loss(_intercept_term(reference, g)), loss(2 * b) * (b / a > 4 * rss / reference.n)


def _intercept_term(reference: Reference, g: Scalar) -> Scalar:
    """What centring the reference model's coefficients at 0 adds to every RSS/S₀."""
    spread = reference.variance + g * xp.eye(reference.mean.shape[0])
    return reference.mean @ xp.linalg.solve(spread, reference.mean)
