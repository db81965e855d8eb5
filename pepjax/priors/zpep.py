"""Z-PEP: the PEP prior on Zellner's g-prior baseline. docs/mathematics.md derives the integral."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float, Inexact

from pepjax.errors import positive_number
from pepjax.execution.backend import Array, Scalar, gammaln, sigmoid, xp
from pepjax.execution.pytrees import static
from pepjax.integration.imaginary import Baseline
from pepjax.integration.mixture import NarrowMixture, Nodes, Sizes
from pepjax.integration.ridge_path import Ridged
from pepjax.numerics.logarithm import fast_log
from pepjax.numerics.statistics import Reference, Statistics
from pepjax.numerics.trapezoid import LogIntegrand, contour_nodes, line_nodes, saddle
from pepjax.priors.pep import PEP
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

    def mixture(self, reference: Reference) -> "ZellnerMixture":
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
        g, a, b = self.simulated_baseline(reference)

        def loss(added: Scalar) -> float:
            return float(reference.n / 2 * (math.log1p(added / rss) - math.log1p(added)))

        cautions = self._saturation(reference, rss)
        if (cost := loss(_intercept_term(reference, g))) > _DISTORTION:
            cautions.append(
                "Z-PEP's intercept term distorts the evidence: its baseline centres the intercept "
                "(and any term in `always`) at 0, and y lies far from there, which costs a good "
                f"model about {cost:.3g} in log Bayes factor. Centre y, raise g, or use JPEP()."
            )
        # A large b is no accident when b/a, the prior's guess at σ², agrees with the data.
        if (cost := loss(2 * b)) > _DISTORTION and b / a > 4 * rss / reference.n:
            cautions.append(
                f"Z-PEP's b term distorts the evidence: b = {self.b:g} has the units of y² and is "
                f"large beside the residuals, which costs a good model about {cost:.3g} in log "
                "Bayes factor. Rescale y to a larger spread, lower b, or use JPEP()."
            )
        return cautions


def _intercept_term(reference: Reference, g: Scalar) -> Scalar:
    """What centring the reference model's coefficients at 0 adds to every RSS/S₀."""
    spread = reference.variance + g * xp.eye(reference.mean.shape[0])
    return reference.mean @ xp.linalg.solve(spread, reference.mean)


class ZellnerMixture(NarrowMixture):
    """The marginal likelihood as an atom at u = 0 plus a double integral.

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

    def _ridge(self, u: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return 1 / self.g + u / self.delta

    def largest_ridge(self) -> Scalar:
        return 1 / self.g + 1 / self.delta

    @property
    def _weight(self) -> Scalar:
        return self.g / (self.g + self.delta)

    def _z(self, r: Any) -> Any:
        return r / (self._weight * (self.g + self.delta * r) + r * (self.n_star / self.n))

    def _r(self, z: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
        return self._weight * self.g / (1 / z - self._weight * self.delta - self.n_star / self.n)

    def _stretch_and_scale(self, fit: Ridged, r: Array, z: Array) -> tuple[Array, Array]:
        """The eigenvalues of z·W, and b·r + (S + μᵀW⁻¹μ)/2."""
        stretch = 1 + z * (fit.variance - self.n_star / self.n)
        return stretch, self.b * r + (fit.rss + z * (fit.mean_square / stretch).sum(0)) / 2

    def _log_phi(self, fit: Ridged, r: Array, z: Array) -> Array:
        """log Φ + (d₀/2)·log(r/z). Every logarithm's argument has a positive real part."""
        stretch, scale = self._stretch_and_scale(fit, r, z)
        return (fit.log_det - fast_log(stretch).sum(0)) / 2 - (self.a + self.n / 2) * fast_log(
            scale
        )

    def log_likelihood(self, fit: Ridged, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return self._log_phi(fit, self._r(z), z)

    def variance_shape(self, size: Scalar) -> Scalar:
        return self.a + self.n / 2 + 0 * size

    def variance_scale(self, fit: Ridged, z: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
        return self._stretch_and_scale(fit, self._r(z), z)[1]

    def _log_full_phi(self, fit: Ridged, r: Array) -> Array:
        z = self._z(r)
        return self._log_phi(fit, r, z) - self.d0 / 2 * fast_log(r / z)

    def log_reference(self, null: Ridged) -> Scalar:
        return self._log_full_phi(null, xp.ones(()))

    def nodes(self, size: Sizes, fit: Callable[[Array], Ridged], effort: int) -> Nodes:
        shape = self.a + self.n_star / 2
        m = self.n_star - size - self.d0
        gamma = self.delta / self.g
        inner = 32 * 2**effort + 1

        def over_q(logit: Array) -> LogIntegrand:
            u, remainder = sigmoid(logit), sigmoid(-logit)
            ridged = fit(self._ridge(u)[None])  # the new axis is that of q
            outer = xp.log(shape * u) + (m + size) / 2 * xp.log(remainder)

            def log_integrand(q: Array, rest: Array) -> Array:
                kernel = (shape - 1) * fast_log(gamma + u / rest) - 2 * fast_log(rest)
                phi = self._log_full_phi(ridged, q / remainder)
                return outer + kernel - m / 2 * fast_log(q) + phi

            return log_integrand

        def log_height(logit: Array) -> Array:
            log_integrand = over_q(logit)
            q, rest, width = saddle(log_integrand, logit.shape)
            return log_integrand(q[None], rest[None])[0] + xp.log(width)

        logits, log_weights = line_nodes(log_height, 48 * 2**effort + 1, len(size))
        q, log_terms = contour_nodes(over_q(logits), inner, logits.shape)
        r, log_terms = (x.swapaxes(0, 1) for x in (q / sigmoid(-logits), log_terms + log_weights))
        at_zero = self._log_full_phi(fit(self._ridge(0 * size)), xp.ones_like(size))
        atom = xp.where(np.arange(inner)[:, None] == 0, shape * xp.log(gamma) + at_zero, -np.inf)
        constant = shape * xp.log(self._weight) - size / 2 * xp.log(self.delta * self._weight)
        return Nodes(
            ridge=self._ridge(xp.concatenate([0 * size[None], sigmoid(logits)])),
            z=self._z(xp.concatenate([xp.ones_like(r[:1]), r])),
            log_terms=xp.concatenate([atom[None], log_terms]) + constant,
        )

    def measure(self) -> NarrowMixture:
        return dataclasses.replace(self, b=0.0)

    def measure_nodes(self, size: Sizes, effort: int) -> Nodes:
        def flat(ridge: Array) -> Ridged:  # with this fit and b = 0, Φ is flat
            zeros = xp.zeros((self.d0, *[1] * ridge.ndim))
            return Ridged(zeros[0], zeros[0] + 2, zeros, zeros + self.n_star / self.n)

        return self.nodes(size, flat, effort)

    def z_range(self, largest: int) -> tuple[Scalar, Scalar]:
        # r is about m/(n* − d₀), which is 1 for the reference model and falls with size.
        margin = self.n_star**-0.5
        lowest = 1 - largest / (self.n_star - self.d0) - margin
        return self._z(xp.maximum(lowest, 0.0)), self._z(1 + margin)
