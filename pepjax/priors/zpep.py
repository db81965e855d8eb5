"""Z-PEP: the PEP prior on Zellner's g-prior baseline, and its marginal likelihood.

Equation numbers are those of Fouskakis, Ntzoufras and Draper (2015); see docs/mathematics.md.
The paper's d_ℓ is k + d₀ here: a model has k columns beyond the d₀ of the reference model. Its a_ℓ
and b_ℓ are the same for all models, and w is its own g/(g + δ).

The baseline is (17), and (20) gives the prior as an integral over the imaginary data y*. The paper
estimates the marginal likelihood (25) by drawing y*. We integrate y* out, as docs/mathematics.md
derives, which leaves the double integral of `ZellnerMixture`. `integration/mixture.py` sums it.
"""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float, Inexact
from scipy.special import betaln

from pepjax.errors import positive_number
from pepjax.execution.backend import Array, Scalar, gammaln, sigmoid, xp
from pepjax.execution.pytrees import static
from pepjax.integration.imaginary import Baseline
from pepjax.integration.mixture import FitAt, Mixture, MixtureNodes, Sizes, double_nodes
from pepjax.integration.ridge_path import Ridged
from pepjax.messages import Description
from pepjax.numerics.logarithm import fast_log
from pepjax.numerics.statistics import Reference, Statistics
from pepjax.numerics.trapezoid import LogIntegrand
from pepjax.priors.pep import PEP
from pepjax.within.base import Posterior
from pepjax.within.zpep_chain import ZellnerPosterior

_DISTORTION = math.log(2)
"""A term of the baseline is warned of when it halves a good model's Bayes factor."""

_PLAUSIBLE_VARIANCE = 4
"""b/a is the prior's value for σ². Up to twice the residual sd, a large b is taken to be meant."""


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
        """Equation (17), for y in units of √S₀, with the default g of section 2.2.3."""
        g = self.power(reference) * reference.n_star if self.g is None else self.g
        return Baseline(g, self.a, self.b / reference.scale / reference.scale)

    def tunable(self, reference: Reference) -> dict[str, Scalar]:
        return {"g": self.simulated_baseline(reference).g, **super().tunable(reference)}

    def mixture(self, reference: Reference) -> "ZellnerMixture":
        g, a, b = self.simulated_baseline(reference)
        delta = self.power(reference)
        return ZellnerMixture(reference.n, reference.n_star, delta, g, a, b, reference.dimension)

    def posterior(self, statistics: Statistics) -> Posterior:
        reference = statistics.reference
        rule = ZellnerPosterior.plain_rule(self.mixture(reference), statistics)
        baseline = self.simulated_baseline(reference)
        return ZellnerPosterior(statistics, rule, baseline, self.power(reference))

    def describe(self, reference: Reference) -> str:
        return Description(
            "Z-PEP",
            f"n* = {reference.n_star:.0f}, δ = {self.power(reference):g}, "
            f"g = {self.simulated_baseline(reference).g:g}, a = {self.a:g}, b = {self.b:g}",
        )

    def log_reference_marginal(self, reference: Reference) -> Scalar:
        """Equation (26) for the reference model, whose PEP prior is its baseline."""
        g, a, b = self.simulated_baseline(reference)
        n = reference.n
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
        if of_intercept > _DISTORTION:
            cautions.append(
                "Z-PEP's intercept term distorts the evidence: its baseline centres the intercept "
                "(and any term in `always`) at 0, and y lies far from there, so a good model "
                f"loses about {of_intercept:.3g} in log Bayes factor. Centre y, raise g, or "
                "use JPEP()."
            )
        if of_b > _DISTORTION:
            cautions.append(
                f"Z-PEP's b term distorts the evidence: b = {self.b:g} has the units of y² and is "
                f"large beside the residuals, so a good model loses about {of_b:.3g} in log "
                "Bayes factor. Rescale y to a larger spread, lower b, or use JPEP()."
            )
        return cautions

    def may_caution(self, reference: Reference, rss: Scalar) -> Any:
        is_distorted = xp.maximum(*self._distortions(reference, rss)) > _DISTORTION
        return is_distorted | super().may_caution(reference, rss)

    def _distortions(self, reference: Reference, rss: Scalar) -> tuple[Scalar, Scalar]:
        """The log Bayes factor that a model of this RSS loses to the intercept term, and to b."""
        g, a, b = self.simulated_baseline(reference)

        def loss(added: Scalar) -> Scalar:
            return reference.n / 2 * (xp.log1p(added / rss) - xp.log1p(added))

        is_accident = b / a > _PLAUSIBLE_VARIANCE * rss / reference.n
        return loss(_intercept_term(reference, g)), loss(2 * b) * is_accident


def _intercept_term(reference: Reference, g: Scalar) -> Scalar:
    """What centring the reference model's coefficients at 0 adds to every RSS/S₀."""
    spread = reference.variance + g * xp.eye(reference.mean.shape[0])
    return reference.mean @ xp.linalg.solve(spread, reference.mean)


class ZellnerMixture(Mixture):
    """The marginal likelihood of equation (25), as an atom at u = 0 plus a double integral.

    With A = a + n*/2, m = n* − k − d₀, w = g/(g + δ), γ = δ/g, ε = 1/g + u/δ and r = q/(1 − u),

        m(y) ∝ (δw)^(−k/2)·w^A·[ γ^A·Φ(1/g, 1) + ∫ du (1 − u)^((m + k)/2 − 1)
                                  · A/2πi ∫ dq (γ + u/(1 − q))^(A − 1)·(1 − q)^−2·q^(−m/2)·Φ(ε, r) ]

        Φ(ε, r) = exp(L/2)·|rW|^(−1/2)·(b·r + (S + μᵀW⁻¹μ)/2)^(−a − n/2),  W = V + w(δ + g/r)·I

    and q runs up a vertical line. In z = 1/(n*/n + w(δ + g/r)), which is about the prior
    precision of the intercept, Φ is very nearly a polynomial of low degree.
    """

    has_contour: ClassVar[bool] = True

    n: Scalar
    n_star: Scalar
    delta: Scalar
    g: Scalar
    a: Scalar
    b: Scalar
    d0: int = static()

    def nodes(self, size: Sizes, fit: FitAt, effort: int) -> MixtureNodes:
        A = self.a + self.n_star / 2
        m = self.n_star - size - self.d0
        gamma = self.delta / self.g

        def log_integrand(logit: Array) -> LogIntegrand:
            u = sigmoid(logit)
            one_less_u = sigmoid(-logit)
            ridged = fit(self._ridge(u)[None])  # the new axis is that of q
            # Since du = u·(1 − u)·d(logit u), each of those has one more power.
            of_u = xp.log(A * u) + (m + size) / 2 * xp.log(one_less_u)

            def of_q(q: Array, one_less_q: Array) -> Array:
                kernel = (A - 1) * fast_log(gamma + u / one_less_q) - 2 * fast_log(one_less_q)
                return of_u + kernel - m / 2 * fast_log(q) + self._log_phi(ridged, q / one_less_u)

            return of_q

        logit, q, log_terms = double_nodes(log_integrand, len(size), effort)
        r = (q / sigmoid(-logit)).swapaxes(0, 1)

        # The atom is at u = 0 and r = 1. It takes the first place in a row of its own.
        atom = A * xp.log(gamma) + self._log_phi(fit(self._ridge(0 * size)), xp.ones_like(size))
        atom_row = xp.where(np.arange(len(q))[:, None] == 0, atom, -np.inf)
        constant = A * xp.log(self.w) - size / 2 * xp.log(self.delta * self.w)
        return MixtureNodes(
            ridge=self._ridge(xp.concatenate([0 * size[None], sigmoid(logit)])),
            z=self.z(xp.concatenate([xp.ones_like(r[:1]), r])),
            log_terms=xp.concatenate([atom_row[None], log_terms.swapaxes(0, 1)]) + constant,
        )

    def log_reference(self, null: Ridged) -> Scalar:
        """Φ for k = 0 and r = 1, which is equation (26) without the constant of all models."""
        return self._log_phi(null, xp.ones(()))

    def _log_phi(self, fit: Ridged, r: Array) -> Array:
        z = self.z(r)
        return self._log_likelihood(fit, r, z) - self.d0 / 2 * fast_log(r / z)

    def log_likelihood(self, fit: Ridged, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The part of the integrand that holds the data, at a real z."""
        return self._log_likelihood(fit, self._r(z), z)

    def _log_likelihood(self, fit: Ridged, r: Array, z: Array) -> Array:
        """log Φ + (d₀/2)·log(r/z). Every logarithm's argument has a positive real part."""
        stretch, scale = self._stretch_and_scale(fit, r, z)
        log_volume = fit.log_det - fast_log(stretch).sum(0)
        return log_volume / 2 - (self.a + self.n / 2) * fast_log(scale)

    def _stretch_and_scale(self, fit: Ridged, r: Array, z: Array) -> tuple[Array, Array]:
        """The eigenvalues of z·W, and b·r + (S + μᵀW⁻¹μ)/2."""
        stretch = 1 + z * (fit.variance - self.n_star / self.n)
        return stretch, self.b * r + (fit.rss + z * (fit.mean_square / stretch).sum(0)) / 2

    @property
    def w(self) -> Scalar:
        return self.g / (self.g + self.delta)

    def _ridge(self, u: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return 1 / self.g + u / self.delta

    def largest_ridge(self) -> Scalar:
        return 1 / self.g + 1 / self.delta

    def z(self, r: Any) -> Any:
        return r / (self.w * (self.g + self.delta * r) + r * (self.n_star / self.n))

    def _r(self, z: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
        return self.w * self.g / (1 / z - self.w * self.delta - self.n_star / self.n)

    def variance_shape(self, size: Scalar) -> Scalar:
        return self.a + self.n / 2 + 0 * size

    def variance_scale(self, fit: Ridged, z: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
        return self._stretch_and_scale(fit, self._r(z), z)[1]

    def with_new_row(self) -> tuple[Mixture, Scalar]:
        """The constant is Γ(a + n/2)·(2π)^(−n/2)."""
        log_constant = -betaln(self.a + self.n / 2, 0.5) - np.log(2) / 2
        return dataclasses.replace(self, n=self.n + 1), log_constant
