"""What shared nodes and the series know of the two PEP priors, beyond what the priors say.

Each prior's marginal likelihood is ∫ exp(log_likelihood(fit at ε, z)) dν_k(ε, z), where the measure
ν_k depends on the model's size k, and not on the data. Here are its nodes and its moments. Summed
against the likelihood, either must equal the sum of the mixture's own `nodes`.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import comb

from pepjax.execution.backend import Array, Scalar, gammaln, log_sigmoid, logsumexp, sigmoid, xp
from pepjax.execution.pytrees import Module
from pepjax.integration.mixture import Mixture, MixtureNodes, Sizes
from pepjax.integration.ridge_path import Ridged
from pepjax.numerics import series
from pepjax.numerics.trapezoid import DROP, line_error
from pepjax.priors.jpep import JeffreysMixture, beta_shapes
from pepjax.priors.zpep import ZellnerMixture

_STEPS = 256
"""Of a trapezoid rule over a Beta law. It is laid once a size, so it can afford many."""

_MOMENT_REACH = 80.0
"""How far the rule for Z-PEP's moments goes each way, in logit B. The slowest tail is
exp(−|logit B|/2), which has then fallen below e^−DROP."""

_HALF_RULE_ERROR = 1e-5
"""Of every other one of those nodes. The error of all is about its square."""

_LEAST_CENTRE = 0.01
"""The mean of r is 0 or less for the largest models, and Φ is expanded about a positive r."""


class MeasureMoments(NamedTuple):
    """Of each size's measure, in t = ε/(the largest ridge) and Z-PEP's r."""

    log_mass: Float[Array, " sizes"]
    """NaN if the moments are not accurate."""
    t: Float[Array, " sizes"]
    r: Float[Array, " sizes"]
    central: Float[Array, "in_t in_r sizes"]
    """About that t and r, for a mass of 1."""


class SeriesFit(NamedTuple):
    """A `Ridged`, with exp L in place of L."""

    volume: Float[Array, "ridges models"]
    rss: Float[Array, "ridges models"]
    mean_square: Any
    variance: Any


class LikelihoodSeries(NamedTuple):
    """The likelihood as T^(−N)·Σⱼ aⱼ·(r − r̄)ʲ: N, and T and the aⱼ at each ridge."""

    power: Scalar
    base: Float[Array, "ridges models"]
    amplitudes: list[Float[Array, "ridges models"]]


class Measure(Module):
    """The ν_k of a mixture whose ridge is bounded."""

    degrees: ClassVar[tuple[int, ...]]
    """For each power of r − r̄ that the series keeps, the highest power of t − t̄. They set only
    how many models the series can do, since its last terms tell when they are too few."""

    mixture: JeffreysMixture | ZellnerMixture

    def without_data(self) -> "Measure":
        """The same, with nothing in it that came from y, so that data sets can share it."""
        return self

    @abc.abstractmethod
    def nodes(self, size: Sizes, effort: int) -> MixtureNodes:
        """A rule for ν alone, called on `without_data()`."""

    def z_range(self, largest: int) -> tuple[Scalar, Scalar]:
        """A real interval about which ν is centred, for sizes up to `largest`."""
        return -1.0, 1.0

    @property
    def has_moments(self) -> bool:
        """Whether the moments that the series needs exist."""
        return True

    @abc.abstractmethod
    def moments(self, size: Sizes, degree: int) -> MeasureMoments:
        """Up to this power of t − t̄, for sizes of at least 1."""

    @abc.abstractmethod
    def expansion(self, fit: SeriesFit, r: Float[Array, " models"]) -> LikelihoodSeries:
        """The likelihood, in powers of the distance from this r."""

    def degrees_at(self, effort: int) -> list[int]:
        """Each step of effort adds as many powers of t − t̄ as the first row has."""
        return [degree + effort * self.degrees[0] for degree in self.degrees]


def measure_of(mixture: Mixture) -> Measure | None:
    """None for any other mixture. That includes subclasses, which may have changed the formulas."""
    if type(mixture) is JeffreysMixture:
        return JeffreysMeasure(mixture)
    if type(mixture) is ZellnerMixture:
        return ZellnerMeasure(mixture)
    return None


class JeffreysMeasure(Measure):
    """ε^(k/2) times the Beta law of u = δ·ε."""

    degrees: ClassVar[tuple[int, ...]] = (16,)

    mixture: JeffreysMixture

    def nodes(self, size: Sizes, effort: int) -> MixtureNodes:
        """A Beta law's place and tails are known, so these nodes need no search."""
        delta = self.mixture.delta
        first, second = self._shapes(size)
        width = xp.sqrt(1 / first + 1 / second)
        reach = xp.arcsinh(xp.sqrt(2 * DROP) + DROP / xp.minimum(first, second) / width)
        t = reach * np.linspace(-1, 1, _STEPS * 2**effort + 1)[:, None]
        logit = xp.log(first / second) + width * xp.sinh(t)
        log_u = log_sigmoid(logit)
        log_terms = first * log_u + second * log_sigmoid(-logit) + xp.log(xp.cosh(t))
        log_terms -= logsumexp(log_terms)
        log_terms += size / 2 * (log_u - xp.log(delta))
        return MixtureNodes.without_atom(xp.exp(log_u) / delta, log_terms)

    def moments(self, size: Sizes, degree: int) -> MeasureMoments:
        """t is u, and the factor ε^(k/2) makes its law Beta(first + k/2, second)."""
        first, second = self._shapes(size)
        total = first + size / 2 + second
        log_mass = (
            gammaln(first + size / 2) - gammaln(first) - size / 2 * xp.log(self.mixture.delta)
        )
        log_mass += gammaln(first + second) - gammaln(total)
        mean = (first + size / 2) / total
        central = [xp.ones_like(size), xp.zeros_like(size)]
        for i in range(1, degree):  # by parts, from the Beta density
            both = (1 - 2 * mean) * central[i] + mean * (1 - mean) * central[i - 1]
            central.append(i * both / (total + i))
        return MeasureMoments(log_mass, mean, 0 * size, xp.stack(central)[:, None])

    def expansion(self, fit: SeriesFit, r: Array) -> LikelihoodSeries:
        return LikelihoodSeries(self.mixture.freedom / 2, fit.rss, [xp.sqrt(fit.volume)])

    def _shapes(self, size: Sizes) -> tuple[Scalar, Scalar]:
        prior = self.mixture
        return beta_shapes(prior.n_star, size, prior.d0, prior.dependence)


class ZellnerMeasure(Measure):
    """All of `ZellnerMixture`'s integral but Φ. It is complex, and has an atom."""

    degrees: ClassVar[tuple[int, ...]] = 12, 10, 9, 7, 6, 4, 2, 1

    mixture: ZellnerMixture

    def without_data(self) -> Measure:
        return ZellnerMeasure(dataclasses.replace(self.mixture, b=0.0))

    def nodes(self, size: Sizes, effort: int) -> MixtureNodes:
        prior = self.mixture

        def flat(ridge: Array) -> Ridged:  # with this fit and b = 0, Φ is flat
            zeros = xp.zeros((prior.d0, *[1] * ridge.ndim))
            return Ridged(zeros[0], zeros[0] + 2, zeros, zeros + prior.n_star / prior.n)

        return prior.nodes(size, flat, effort)

    def z_range(self, largest: int) -> tuple[Scalar, Scalar]:
        """r is about m/(n* − d₀), which is 1 for the reference model and falls with size."""
        prior = self.mixture
        margin = prior.n_star**-0.5
        lowest = 1 - largest / (prior.n_star - prior.d0) - margin
        return prior.z(xp.maximum(lowest, 0.0)), prior.z(1 + margin)

    @property
    def has_moments(self) -> bool:
        """Those of rʲ exist for j < (n* − d₀)/2. `expansion` is written for d₀ = 1."""
        prior = self.mixture
        return prior.d0 == 1 and bool((prior.n_star - prior.d0) / 2 >= len(self.degrees))

    def moments(self, size: Sizes, degree: int) -> MeasureMoments:
        """∫ (1 − u)ⁱ·rʲ dν = (δw)^(−k/2)·E[h], for h = (w(γ + B))^A and B ~ Beta(β − j, α + i).

        Here α = k/2 and β = m/2. Since β − j may be negative, it is raised to β by parts:

            E[h] = Σₗ C(j, l)·(−A)ₗ/(α + i + β − j)ₗ · E[h·((1 − B)/(γ + B))ˡ], B ~ Beta(β, α + i).
        """
        prior = self.mixture
        in_t = np.arange(degree + 1.0)
        in_r = np.arange(len(self.degrees) * 1.0)
        shape = prior.a + prior.n_star / 2
        gamma = prior.delta / prior.g
        alpha = size / 2
        beta = (prior.n_star - size - prior.d0) / 2
        logit, log_step = _about_peak(beta + prior.w * shape, alpha + 3)
        log_rest = log_sigmoid(-logit)
        base = xp.log(gamma + sigmoid(logit))
        log_terms = log_step + beta * (logit + log_rest) + alpha * log_rest + shape * base
        shift = log_terms.max(0)
        by_i = xp.exp((log_terms - shift)[..., None] + log_rest[..., None] * in_t)
        by_l = xp.exp((log_rest - base)[..., None] * in_r)
        sums = xp.einsum("nki,nkl->kil", by_i, by_l)
        mass = sums[:, 0, 0]
        both = alpha + beta
        lowered = series.rising(both[:, None, None] + (in_t[:, None] - in_r), in_r.size - 1)
        by_parts = comb(in_r[:, None], in_r) * series.rising(-shape, in_r.size - 1) / lowered
        lift = series.rising(both, in_t.size - 1) / series.rising(alpha, in_t.size - 1)
        raw = (by_parts * sums[:, :, None]).sum(-1) * (lift / mass[:, None])[..., None]

        rest = raw[:, 1, 0]
        r = xp.maximum(raw[:, 0, 1], _LEAST_CENTRE)
        central = series.centring(rest, in_t.size - 1) @ raw @ series.centring(r, in_r.size - 1).mT
        stretch = -1 / (prior.delta * prior.largest_ridge())  # t = 1 + stretch·(1 − u)
        central *= (xp.abs(stretch) ** in_t * (-1) ** in_t)[:, None]
        log_mass = shift + xp.log(mass) + gammaln(both) - gammaln(alpha) - gammaln(beta)
        log_mass += shape * xp.log(prior.w) - alpha * xp.log(prior.delta * prior.w)
        hardest = by_i[..., -1] * by_l[..., -1] / sums[:, -1, -1]
        error = line_error(by_i[..., 0] / mass) + line_error(hardest)
        log_mass = xp.where(error < _HALF_RULE_ERROR, log_mass, np.nan)
        return MeasureMoments(log_mass, 1 + stretch * rest, r, xp.moveaxis(central, 0, -1))

    def expansion(self, fit: SeriesFit, r: Array) -> LikelihoodSeries:
        """At r + s, rW is in proportion to 1 + ps, and T·rW to 1 + q₁s + q₂s²."""
        prior = self.mixture
        power = prior.a + prior.n / 2
        fixed = prior.w * prior.g
        growth = fit.variance[0] + prior.w * prior.delta
        inverse = 1 / (fixed + r * growth)
        pull = fit.mean_square[0] * inverse / 2
        base = fit.rss / 2 + r * (prior.b + pull)
        p = growth * inverse
        per_base = 1 / base
        rise = (prior.b + pull * fixed * inverse) * per_base
        q1 = p + rise
        q2 = p * prior.b * per_base
        # So Φ′/Φ = (N − 1/2)·p/(1 + ps) − N·(q₁ + 2q₂s)/(1 + q₁s + q₂s²).
        left = [q1 + p, q2 + q1 * p, q2 * p]
        right = [-power * rise - p / 2, -2 * power * q2 - p * q1 / 2, -(power + 0.5) * p * q2]
        start = xp.sqrt(fit.volume * inverse)
        return LikelihoodSeries(
            power, base, series.solve(start, left, right, len(self.degrees) - 1)
        )


def _about_peak(first: Array, second: Array) -> tuple[Array, Array]:
    """Nodes in logit B, closest at the peak of Beta(first, second), and their log weights."""
    width = 2 * xp.sqrt(1 / first + 1 / second)
    reach = xp.arcsinh(_MOMENT_REACH / width)
    t = reach * np.linspace(-1, 1, _STEPS + 1)[:, None]
    step = 2 * reach / _STEPS * width * xp.cosh(t)
    return xp.log(first / second) + width * xp.sinh(t), xp.log(step)
