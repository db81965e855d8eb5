"""Z-PEP's marginal likelihood as a double integral. docs/mathematics.md derives it."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float, Inexact
from scipy.special import betaln, comb

from pepjax.execution.backend import Array, Scalar, gammaln, log_sigmoid, sigmoid, xp
from pepjax.execution.pytrees import static
from pepjax.integration.mixture import Mixture, NarrowMixture, Nodes, Sizes
from pepjax.integration.ridge_path import Ridged
from pepjax.integration.series import Expansion, Moments, SeriesMixture
from pepjax.numerics import series
from pepjax.numerics.logarithm import fast_log
from pepjax.numerics.trapezoid import LogIntegrand, contour_nodes, line_error, line_nodes, saddle

_MOMENT_NODES, _MOMENT_REACH = 257, 80.0
"""The trapezoid rule for the moments, and how far it goes each way in logit B."""

_HALF_RULE_ERROR = 1e-5
"""Of every other one of those nodes. The error of all is about its square."""


class ZellnerMixture(SeriesMixture):
    """The marginal likelihood as an atom at u = 0 plus a double integral.

    With A = a + n*/2, m = n* − k − d₀, w = g/(g + δ), γ = δ/g, ε = 1/g + u/δ and r = q/(1 − u),

        m(y) ∝ (δw)^(−k/2)·w^A·[ γ^A·Φ(1/g, 1) + ∫ du (1 − u)^((m + k)/2 − 1)
                                  · A/2πi ∫ dq (γ + u/(1 − q))^(A − 1)·(1 − q)^−2·q^(−m/2)·Φ(ε, r) ]

        Φ(ε, r) = exp(L/2)·|rW|^(−1/2)·(b·r + (S + μᵀW⁻¹μ)/2)^(−a − n/2),  W = V + w(δ + g/r)·I

    and q runs up a vertical line. In z = 1/(n*/n + w(δ + g/r)), which is about the prior
    precision of the intercept, Φ is very nearly a polynomial of low degree.
    """

    has_contour: ClassVar[bool] = True
    degrees: ClassVar[tuple[int, ...]] = 12, 10, 9, 7, 6, 4, 2, 1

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
        log_volume = fit.log_det - fast_log(stretch).sum(0)
        return log_volume / 2 - (self.a + self.n / 2) * fast_log(scale)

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

    def with_new_row(self) -> tuple[Mixture, Scalar]:
        """The constant is Γ(a + n/2)·(2π)^(−n/2)."""
        log_constant = -betaln(self.a + self.n / 2, 0.5) - np.log(2) / 2
        return dataclasses.replace(self, n=self.n + 1), log_constant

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

    def suits_series(self, n_star: int) -> bool:
        has_moments = (n_star - self.d0) / 2 >= len(self.degrees)
        return self.d0 == 1 and has_moments and super().suits_series(n_star)

    def moments(self, size: Sizes, degree: int) -> Moments:
        """∫ (1 − u)ⁱ·rʲ dν = (δw)^(−k/2)·E[h], for h = (w(γ + B))^A and B ~ Beta(β − j, α + i).

        Here α = k/2 and β = m/2. Since β − j may be negative, it is raised to β by parts:

            E[h] = Σₗ C(j, l)·(−A)ₗ/(α + i + β − j)ₗ · E[h·((1 − B)/(γ + B))ˡ], B ~ Beta(β, α + i).
        """
        in_t, in_r = np.arange(degree + 1.0), np.arange(len(self.degrees) * 1.0)
        shape, gamma = self.a + self.n_star / 2, self.delta / self.g
        alpha, beta = size / 2, (self.n_star - size - self.d0) / 2
        logit, log_step = _about_peak(beta + self._weight * shape, alpha + 3)
        log_rest, base = log_sigmoid(-logit), xp.log(gamma + sigmoid(logit))
        log_terms = log_step + beta * (logit + log_rest) + alpha * log_rest + shape * base
        shift = log_terms.max(0)
        by_i = xp.exp((log_terms - shift)[..., None] + log_rest[..., None] * in_t)
        by_l = xp.exp((log_rest - base)[..., None] * in_r)
        sums = xp.einsum("nki,nkl->kil", by_i, by_l)
        mass, both = sums[:, 0, 0], alpha + beta
        lowered = series.rising(both[:, None, None] + (in_t[:, None] - in_r), in_r.size - 1)
        by_parts = comb(in_r[:, None], in_r) * series.rising(-shape, in_r.size - 1) / lowered
        lift = series.rising(both, in_t.size - 1) / series.rising(alpha, in_t.size - 1)
        raw = (by_parts * sums[:, :, None]).sum(-1) * (lift / mass[:, None])[..., None]

        rest, r = raw[:, 1, 0], xp.maximum(raw[:, 0, 1], 0.01)
        central = series.centring(rest, in_t.size - 1) @ raw @ series.centring(r, in_r.size - 1).mT
        stretch = -1 / (self.delta * self.largest_ridge())  # t = 1 + stretch·(1 − u)
        central *= (xp.abs(stretch) ** in_t * (-1) ** in_t)[:, None]
        log_mass = shift + xp.log(mass) + gammaln(both) - gammaln(alpha) - gammaln(beta)
        log_mass += shape * xp.log(self._weight) - alpha * xp.log(self.delta * self._weight)
        hardest = by_i[..., -1] * by_l[..., -1] / sums[:, -1, -1]
        error = line_error(by_i[..., 0] / mass) + line_error(hardest)
        log_mass = xp.where(error < _HALF_RULE_ERROR, log_mass, np.nan)
        return Moments(log_mass, 1 + stretch * rest, r, xp.moveaxis(central, 0, -1))

    def expansion(self, fit: Ridged, r: Array) -> Expansion:
        """At r + s, rW is in proportion to 1 + ps, and T·rW to 1 + q₁s + q₂s²."""
        power, fixed = self.a + self.n / 2, self._weight * self.g
        growth = fit.variance[0] + self._weight * self.delta
        inverse = 1 / (fixed + r * growth)
        pull = fit.mean_square[0] * inverse / 2
        base = fit.rss / 2 + r * (self.b + pull)
        p, per_base = growth * inverse, 1 / base
        rise = (self.b + pull * fixed * inverse) * per_base
        q1, q2 = p + rise, p * self.b * per_base
        # So Φ′/Φ = (N − 1/2)·p/(1 + ps) − N·(q₁ + 2q₂s)/(1 + q₁s + q₂s²).
        left = [q1 + p, q2 + q1 * p, q2 * p]
        right = [-power * rise - p / 2, -2 * power * q2 - p * q1 / 2, -(power + 0.5) * p * q2]
        start = xp.exp(fit.log_det / 2) * xp.sqrt(inverse)
        return Expansion(power, base, series.solve(start, left, right, len(self.degrees) - 1))


def _about_peak(first: Array, second: Array) -> tuple[Array, Array]:
    """Nodes in logit B, closest at the peak of Beta(first, second), and their log weights."""
    width = 2 * xp.sqrt(1 / first + 1 / second)
    reach = xp.arcsinh(_MOMENT_REACH / width)
    t = reach * np.linspace(-1, 1, _MOMENT_NODES)[:, None]
    step = 2 * reach / (_MOMENT_NODES - 1) * width * xp.cosh(t)
    return xp.log(first / second) + width * xp.sinh(t), xp.log(step)
