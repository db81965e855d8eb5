"""Overdispersed counts: y has the mean μ = N·e^η, and the variance μ + μ²/κ.

The dispersion 1/κ is common to all models, and each one integrates over it, or under the g-priors
and BIC maximises. `LPEP` has v(t, κ) = 1/(e^(−t) + 1/κ), and κ^(−1/2) is half-Cauchy.

Counts that are really Poisson have no finite estimate of κ, and a long tail in log κ. So the
parameter that is fitted and drawn is u, where

    κ^(−1/2) = |c·sinh u|.

That is log κ, up to sign and scale, where the counts are clearly overdispersed. Poisson's law is
the ordinary point u = 0. The likelihood is even in u, so an integral over u > 0 equals one over
the whole line with any weight ω(u) = 1 − ω(−u). A logistic ω leaves one mode, and light tails.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from pepjax.data.response import Column, Response
from pepjax.execution.backend import (
    Array,
    Scalar,
    is_known,
    is_tracing,
    log_sigmoid,
    logsumexp,
    sigmoid,
    xp,
)
from pepjax.execution.batches import map_batches
from pepjax.execution.memory import NUMBER
from pepjax.execution.pytrees import Module, fields_of, static
from pepjax.families.fitted.coefficients import Drawn
from pepjax.families.glm.family import GLM
from pepjax.families.glm.mixing import GROWTH, LOG_NEGLIGIBLE, Mixing, MixingNodes
from pepjax.families.glm.newton import Pull, solve
from pepjax.families.glm.observations import (
    Beta,
    Columns,
    Expansion,
    Local,
    NewRow,
    Observations,
    Rows,
)
from pepjax.families.poisson import LARGEST_LOG_RATE, Counts
from pepjax.numerics import linalg, stirling
from pepjax.numerics.arrays import EPSILON, diagonal_matrix
from pepjax.numerics.logarithm import fast_log

_FARTHEST = 100.0
"""Of u. It keeps κ within range, where the likelihood has long been 0."""
_LEAST_DISPERSION = 1e-7
"""In its own standard errors under Poisson's law. It keeps κ finite at u = 0, and changes a log
Bayes factor by about as much."""
_FOLDING = 6.0
"""ω(u) = 1/(1 + exp(−6u/h)). The mirror image of a mode at u = h then has under 1% of its mass."""
_NEAR_POISSON = 6.0
_WIDENING = 1.5
"""Within so many sds of u = 0 a posterior has a shoulder towards it, which a normal law covers
only if it is so much wider."""
_LEAST_CURVATURE = 1e-3
"""In u, where the likelihood is flat."""
_NORMAL_NODES = np.arange(-6.0, 6.5)
"""Of a trapezoid rule over a normal law of u."""
_PAST_THE_PEAK = 4
"""This far above both the centre and λ = 1, the prior's integrand is smooth on the scale of t."""
_ANY_FALL = 8
"""Of λ below 1, in the log, for traced data. It serves a mean count down to 1/3,000."""
_SPREADING = 28
"""So many nodes then go 1,000 times as far, which serves a κ of 1e-5."""

_Each = Float[Array, "*models"]


class NegativeBinomial(Counts):
    """The law of a count at a given κ, which may be an array."""

    name: ClassVar[str] = "negative-binomial"
    parameters: ClassVar[tuple[str, ...]] = ("dispersion",)
    reported: ClassVar[tuple[str, ...]] = ("dispersion",)
    has_deviance: ClassVar[bool] = False
    row_work: ClassVar[float] = 2.5
    log_prior_mass: ClassVar[float] = math.log(LARGEST_LOG_RATE**2 / 6)
    """Of the rates that a count can have. The mean of √v over κ is about t/π, for large t."""

    kappa: Scalar = 1.0

    def given(self, parameters: Float[Array, "*draws 1"]) -> Self:
        return dataclasses.replace(self, kappa=1 / parameters[..., 0])

    def log_likelihood(self, rate: Array, eta: Array) -> Array:
        """The whole log probability of a count, since κ is in its every term."""
        log_odds = eta - xp.log(self.kappa)
        ways = xp.where(rate > 0, _log_ways(xp.maximum(rate, 1), self.kappa), 0.0)
        return ways + rate * log_sigmoid(log_odds) + self.kappa * log_sigmoid(-log_odds)

    def log_constant(self, y: Column, size: Column) -> Column:
        return np.zeros(y.shape)

    def score(self, rate: Array, eta: Array) -> Array:
        return (rate - self.mean(eta)) / (1 + self.mean(eta) / self.kappa)

    def expansion(self, rate: Array, eta: Array) -> tuple[Array, Array, Array]:
        success = sigmoid(eta - xp.log(self.kappa))
        curvature = (rate + self.kappa) * success / (1 + self.mean(eta) / self.kappa)
        return self.cumulant(rate, eta), self.slope(rate, eta), curvature

    def information(self, eta: Array) -> Array:
        return 1 / (xp.exp(-eta) + 1 / self.kappa)

    def variance(self, mean: Array) -> Array:
        return mean + mean**2 / self.kappa

    def cdf(self, y: np.ndarray, size: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """The incomplete beta function, from whichever end is nearer."""
        kappa = self.kappa
        is_low = mean < kappa
        first = np.where(is_low, y + 1, kappa)
        second = np.where(is_low, kappa, y + 1)
        part = special.betainc(first, second, np.minimum(mean, kappa) / (mean + kappa))
        return np.where(is_low, 1 - part, part)

    def describe(self, response: Response) -> str:
        return "negative binomial, log link, with the variance μ + dispersion·μ²"

    def widened(self, data: Observations, frequency: Column) -> "DispersedCounts":
        return DispersedCounts.of(data, frequency)

    def lpep(self, data: Observations, delta: Scalar) -> "DispersedMixing":
        assert isinstance(data, DispersedCounts)
        return DispersedMixing.of(data, delta)


def _log_ways(y: Array, kappa: Array | float) -> Array:
    """log Γ(y + κ) − log Γ(κ) − log y!, for y ≥ 1."""
    kappa = xp.asarray(kappa)
    powers = y * xp.log1p(kappa / y) + (kappa - 0.5) * xp.log1p(y / kappa)
    remainders = stirling.remainder(y + kappa) - stirling.remainder(kappa) - stirling.remainder(y)
    return powers + remainders - xp.log(2 * np.pi * y) / 2


class _Kappa(NamedTuple):
    """κ at some u, with the derivatives of its logarithm by u."""

    value: _Each
    slope: _Each
    bend: _Each

    def by_u(self, first: _Each, second: _Each) -> Float[Array, "*models 2"]:
        """A function's first two derivatives by u, from those by log κ."""
        return xp.stack([first * self.slope, second * self.slope**2 + first * self.bend], -1)


class DispersionScale(Module):
    """1/κ = c²·(sinh² u + floor)."""

    unit: Scalar
    """c. It is the lesser of 1, and the κ^(−1/2) at which a typical count's variance doubles."""
    resolution: Scalar
    """h: about the largest u that the data could not tell from Poisson's law."""
    floor: Scalar

    @classmethod
    def of(cls, y: Array, frequency: Column) -> "DispersionScale":
        """At κ = ∞ the information about 1/κ is Σ μ²/2, and y·(y − 1) has the mean μ²."""
        n = frequency.sum()
        typical = xp.maximum(xp.sqrt(frequency @ (y * (y - 1)) / n), frequency @ y / n)
        unit = xp.maximum(typical, 1.0) ** -0.5
        standard_error = xp.sqrt(2 / n) / typical
        resolution = xp.minimum(xp.arcsinh(xp.sqrt(standard_error) / unit), 1.0)
        # The slope by u must stand out from the rounding of terms as large as the counts.
        least = xp.maximum(_LEAST_DISPERSION, 100 * EPSILON * xp.minimum(frequency @ y, 1e10))
        return cls(unit, resolution, least * resolution**2)

    def dispersion(self, u: Array) -> Array:
        return self.unit**2 * (xp.sinh(xp.clip(u, -_FARTHEST, _FARTHEST)) ** 2 + self.floor)

    def kappa(self, u: Array) -> _Kappa:
        u = xp.clip(u, -_FARTHEST, _FARTHEST)
        square = xp.sinh(u) ** 2 + self.floor
        slope = -xp.sinh(2 * u) / square
        return _Kappa(1 / self.dispersion(u), slope, slope**2 - 2 * xp.cosh(2 * u) / square)

    def log_prior(self, u: Array) -> tuple[Array, Array, Array]:
        """The log of ω(u) times the half-Cauchy law's density in u; its slope; and a curvature."""
        steepness = _FOLDING / self.resolution
        weight = sigmoid(steepness * u)
        of_weight = log_sigmoid(steepness * u)
        u = xp.clip(u, -_FARTHEST, _FARTHEST)
        cauchy = 1 + (self.unit * xp.sinh(u)) ** 2
        fall = self.unit**2 * xp.sinh(2 * u) / cauchy
        bend = 2 * self.unit**2 * xp.cosh(2 * u) / cauchy - fall**2 - xp.cosh(u) ** -2
        return (
            of_weight + xp.log(2 / np.pi * self.unit * xp.cosh(u) / cauchy),
            steepness * (1 - weight) + xp.tanh(u) - fall,
            steepness**2 * weight * (1 - weight) + xp.maximum(bend, 0.0),
        )


class DispersedCounts(Observations):
    """Slot 1 holds u. `size` is a row's frequency, and its exposure is in the `offset`.

    With the log odds z = η − log κ, a count y has b = y·log(1 + e^(−z)) + κ·log(1 + e^z). That is
    linear in y, and loses no digits to a large one, so `totals` is 0. The rest of the likelihood
    depends on κ and the counts alone.
    """

    further: ClassVar[int] = 1

    scale: DispersionScale
    start: Scalar
    """The constant model's u, by the method of moments."""
    counts: Float[Array, " distinct"]
    repeats: Float[Array, " distinct"]
    """The positive counts, and how many rows have each."""

    @classmethod
    def of(cls, poisson: Observations, frequency: Column) -> "DispersedCounts":
        y = xp.round(poisson.y / frequency)
        exposure = poisson.size / frequency
        scale = DispersionScale.of(y, frequency)
        mean = exposure * xp.exp(poisson.intercept)
        excess = frequency @ ((y - mean) ** 2 - y) / (frequency @ mean**2)
        start = xp.maximum(
            xp.arcsinh(xp.sqrt(xp.maximum(excess, 0)) / scale.unit), scale.resolution
        )
        counts: Array = xp.maximum(y, 1)
        repeats = frequency * (y > 0)
        if is_known(y):
            counts, place = np.unique(counts, return_inverse=True)
            repeats = np.bincount(place, repeats)

        def with_slot(rows: Array) -> Array:
            return xp.insert(rows, 1, 0.0, 0)

        factor = with_slot(poisson.factor)
        factor = xp.column_stack([factor, 1.0 * (np.arange(len(factor)) == 1)])
        changes: dict[str, Any] = {
            "family": NegativeBinomial(1 / scale.dispersion(start)),
            "Z": with_slot(poisson.Z),
            "size": frequency,
            "offset": xp.log(exposure),
            "totals": np.zeros(len(factor)),
            "factor": factor,
            "gram": None if poisson.gram is None else factor @ factor.T,
            "extent": with_slot(poisson.extent),
            "d0": poisson.d0 + 1,
        }
        return cls(
            **fields_of(poisson) | changes, scale=scale, start=start, counts=counts, repeats=repeats
        )

    @property
    def prior_weights(self) -> Float[Array, " n"]:
        assert self.offset is not None
        return self.size * xp.exp(self.offset)

    def constant(self, slots: int) -> Float[Array, " slots"]:
        return super().constant(slots) + self.start * (np.arange(slots) == 1)

    def cumulant(self, rows: Rows, eta: Array, beta: Array) -> _Each:
        dispersion = self.scale.dispersion(beta[..., 1])
        log_odds = eta + xp.log(dispersion)[..., None]
        return self._cumulant(rows, log_odds, xp.exp(-xp.abs(log_odds)), 1 / dispersion)[0]

    def expansion(self, rows: Rows, eta: Float[Array, "models rows"], beta: Beta) -> Expansion:
        """With p = e^z/(1 + e^z), ∂b/∂η = κ·p − y·(1 − p) and ∂²b/∂η² = (y + κ)·p·(1 − p)."""
        kappa = self.scale.kappa(beta[:, 1])
        column = kappa.value[:, None]
        log_odds = eta - xp.log(column)
        odds = xp.exp(xp.clip(log_odds, -LARGEST_LOG_RATE, LARGEST_LOG_RATE))
        failure = 1 / (1 + odds)
        success = odds * failure
        cumulant, of_kappa = self._cumulant(rows, log_odds, xp.minimum(odds, 1 / odds), kappa.value)
        expected = column * success
        mean = expected - rows.rate * failure
        variance = (rows.rate + column) * success * failure
        first = of_kappa - mean @ rows.size
        second = of_kappa + variance @ rows.size - 2 * expected @ rows.size
        mixed = (expected - variance) * kappa.slope[:, None]
        return Expansion(cumulant, mean, variance, mixed, kappa.by_u(first, second))

    def beyond_rows(self, beta: Float[Array, "*models slots"]) -> _Each:
        def summed(kappa: Float[Array, " models"]) -> Float[Array, " models"]:
            return _log_ways(self.counts, kappa[:, None]) @ self.repeats

        kappa = 1 / self.scale.dispersion(beta[..., 1])
        found = map_batches(summed, kappa.ravel(), bytes_each=4 * NUMBER * self.counts.size)
        return found.reshape(kappa.shape)

    def whole_gradient(self, beta: Beta, of_rows: Beta, further: Array | None) -> Beta:
        assert further is not None
        slope = self._ways_by_u(beta)[:, 0] - further[:, 0]
        return xp.where(np.arange(beta.shape[1]) == 1, slope[:, None], of_rows)

    def whole_information(
        self, columns: Columns, beta: Beta, found: Local, mixed: Beta | None, further: Array | None
    ) -> Float[Array, "models slots slots"]:
        """The likelihood is not concave in u. So its curvature there, given the coefficients, is
        raised until Newton's step is at most 1, and away from a trough is of a fair length.
        """
        assert mixed is not None
        assert further is not None
        is_own = np.arange(beta.shape[1]) == 1
        moves = solve(linalg.cholesky(found.information + np.diag(is_own)), mixed)
        is_sound = xp.isfinite(moves).all(1, keepdims=True)
        moves = xp.where(is_sound, moves, 0.0)
        mixed = xp.where(is_sound, mixed, 0.0)
        shared = (moves * mixed).sum(1)
        curvature = further[:, 1] - self._ways_by_u(beta)[:, 1] - shared
        slope = xp.abs(found.gradient[:, 1] - (moves * found.gradient).sum(1))
        longest = xp.clip(xp.abs(beta[:, 1]), self.scale.resolution, 1.0)
        curvature = xp.maximum(curvature, xp.maximum(slope / longest, _LEAST_CURVATURE))
        across = mixed[:, None] * is_own[:, None]
        own = diagonal_matrix((curvature + shared)[:, None] * is_own)
        return found.information + across + across.mT + own

    def folded(self, beta: Beta) -> Beta:
        return xp.where(np.arange(beta.shape[1]) == 1, xp.abs(beta), beta)

    def normal_root(self, beta: Beta, root: Array) -> Float[Array, "models slots slots"]:
        """At u = 0 the likelihood may be as flat as −(u/h)⁴/2, which no curvature tells."""
        resolution = self.scale.resolution
        least = xp.sqrt(3 / resolution**2 - 2.5) * (xp.abs(beta[:, 1]) < resolution)
        return _widened(root, xp.minimum(root[:, 1, 1] / least, 1.0))

    def covering(self, beta: Beta, root: Array) -> Float[Array, "models slots slots"]:
        root = self.normal_root(beta, root)
        is_near_poisson = xp.abs(beta[:, 1]) * root[:, 1, 1] < _NEAR_POISSON
        return _widened(root, xp.where(is_near_poisson, _WIDENING, 1.0))

    def further_change(self, beta: Beta, spread: Array) -> Float[Array, "models slots slots"]:
        """The law of u is skewed, and each coefficient's sd changes by about as much as u does."""
        axis = spread[:, 1]
        variance = (axis**2).sum(1)
        is_near_poisson = beta[:, 1] ** 2 < _NEAR_POISSON**2 * variance
        change = 2 * (beta != 0).sum(1) + 8 + is_near_poisson / variance
        return change[:, None, None] * axis[:, None] * axis[..., None]

    def roots(self, information: np.ndarray, ridge: float, beta: np.ndarray) -> np.ndarray:
        rows = self.rows
        further = self.expansion(rows, rows.shifted(beta @ self.Z), beta).further
        assert further is not None
        curvature = (
            further[:, 1] - self._ways_by_u(beta)[:, 1] + self.scale.log_prior(beta[:, 1])[2]
        )
        own = np.sqrt([max(np.median(curvature), 1.0), 1.0])
        is_own = np.arange(len(self.Z)) == 1
        return np.dstack([super().roots(information, ridge, beta), np.outer(own, is_own)])

    def magnitude(self, beta: Beta) -> Float[Array, " models"]:
        cancelling = xp.minimum(self.y.sum(), self.n / self.scale.dispersion(beta[:, 1]))
        return (self.n + cancelling / 100) * (1 + xp.abs(beta).max(1))

    def distance(self, columns: Columns, beta: Beta, step: Beta) -> Float[Array, " models"]:
        """A typical count's variance is cosh² u times Poisson's, so near 0 a step counts little."""
        farthest = xp.abs(beta[:, 1:2]) + xp.abs(step[:, 1:2])
        is_own = np.arange(beta.shape[1]) == 1
        return super().distance(columns, beta, xp.where(is_own, step * xp.tanh(farthest), step))

    def reported(self, drawn: Drawn) -> Drawn:
        return drawn._replace(
            ids=np.maximum(np.delete(drawn.ids, 1, -1) - 1, 0),
            beta=np.delete(drawn.beta, 1, -1),
            parameters=np.asarray(self.scale.dispersion(drawn.beta[..., 1:2])),
        )

    def families(self, mean: np.ndarray, sd: np.ndarray) -> Iterator[tuple[GLM, float]]:
        for node, log_weight in zip(
            _NORMAL_NODES, special.log_softmax(-(_NORMAL_NODES**2) / 2), strict=True
        ):
            yield NegativeBinomial(1 / self.scale.dispersion(mean + node * sd)), log_weight

    def with_row(self, row: NewRow) -> Self:
        return dataclasses.replace(
            super().with_row(row),
            totals=self.totals,
            counts=np.append(self.counts, max(row.y, 1)),
            repeats=np.append(self.repeats, row.y > 0),
        )

    def left_out(self, row: NewRow) -> float:
        return 0.0

    @staticmethod
    def _cumulant(rows: Rows, log_odds: Array, lesser: Array, kappa: _Each) -> tuple[_Each, _Each]:
        """Σ N·b, and its part Σ N·κ·log(1 + e^z). lesser: e^(−|z|)."""
        common = xp.log1p(lesser)
        above = xp.maximum(log_odds, 0.0)
        of_kappa = kappa * ((common + above) @ rows.size)
        return of_kappa + (above - log_odds + common) @ (rows.rate * rows.size), of_kappa

    def _ways_by_u(self, beta: Beta) -> Float[Array, "models 2"]:
        """The first two derivatives of `beyond_rows`."""
        kappa = self.scale.kappa(beta[:, 1])
        own = kappa.value[:, None]
        y = self.counts
        share = y / (y + own)
        slopes = stirling.remainder_slope(y + own) - stirling.remainder_slope(own)
        bends = stirling.remainder_curvature(y + own) - stirling.remainder_curvature(own)
        first = own * (xp.log1p(y / own) + slopes) + share / 2
        second = first - own * share - share * (1 - share / 2) + own**2 * bends
        return kappa.by_u(first @ self.repeats, second @ self.repeats)


def _widened(root: Array, factor: _Each) -> Float[Array, "models slots slots"]:
    """The Cholesky factor of a precision, once the sd of u has been multiplied by `factor`."""
    return root / xp.where(np.arange(root.shape[1]) == 1, factor[:, None], 1.0)[:, None]


class DispersedMixing(Mixing):
    """`LPEP`'s density given κ, times that of u. The bands are those at the constant model's κ.

    Above t = log κ the information levels off, and the integrand falls only as a normal law of the
    variance 1/κ. So there the nodes spread out.
    """

    first_slope: ClassVar[int] = 2
    work_in_rows: ClassVar[int] = 200

    scale: DispersionScale
    knee: int = static()
    """How far above the centre they begin to."""

    @classmethod
    def of(cls, data: DispersedCounts, delta: Scalar) -> "DispersedMixing":
        """Its nodes must serve any κ, and Poisson's law needs the finest."""
        poisson = Mixing.build(dataclasses.replace(data, family=NegativeBinomial(np.inf)), delta)
        ridge = poisson.ridge(poisson.centre)
        fall = max(-math.log(ridge), 0) if is_known(ridge) else _ANY_FALL
        knee = _PAST_THE_PEAK * (1 + math.ceil(fall / 4))
        return cls(
            **fields_of(dataclasses.replace(poisson, family=data.family)),
            scale=data.scale,
            knee=knee,
        )

    def pull_at(
        self, beta: Beta, q: Array, d: Array, slots: int, bands: Int[Array, "#models 2"] | None
    ) -> Pull:
        u = beta[:, 1]
        nodes = self.nodes(slots, bands is not None)
        logs, ridge, penalty = self._terms(nodes, beta[:, 0], u, q, d)
        if bands is not None:
            logs = xp.where(nodes.within(bands), logs, -np.inf)
        total = logsumexp(logs)
        share = xp.exp(xp.maximum(logs - total, LOG_NEGLIGIBLE))
        kappa = self.scale.kappa(u)
        change = ridge / self.precision / kappa.value * kappa.slope  # of log λ, by u
        log_prior, slope, curvature = self.scale.log_prior(u)
        slope += (share * change * (d / 2 - penalty)).sum(0)
        curvature += (share * change**2 * penalty).sum(0)
        pulled = share * ridge
        towards = (self.centre + nodes.gap) @ pulled
        return Pull(total + log_prior, pulled.sum(0), towards, (slope, curvature))

    def log_density(
        self,
        beta: Float[Array, "*draws slots"],
        bands: Int[Array, "models 2"] | None = None,
        d: Int[Array, "models 1"] | None = None,
    ) -> Float[Array, "*draws"]:
        slots = beta.shape[-1]
        nodes = self.nodes(slots, bands is not None)
        used = xp.zeros(beta.shape[:-1]) + (slots if d is None else d)
        if bands is not None and not is_tracing():  # shapes may vary, so leave out idle nodes
            is_used = nodes.within(bands).any(1)
            kept = {name: getattr(nodes, name)[is_used] for name in ("band", "gap", "width")}
            nodes = nodes._replace(**kept)
        by_model = beta.reshape(1 if bands is None else len(bands), -1, slots)
        q = (by_model[..., 2:] ** 2).sum(-1)

        def over_nodes(points: Float[Array, "4 models draws"]) -> Float[Array, "models draws"]:
            logs = self._terms(nodes, *points)[0]
            if bands is not None:
                logs = xp.where(nodes.within(bands)[..., None], logs, -np.inf)
            top = logs.max(0)
            return top + xp.log(xp.exp(xp.maximum(logs - top, LOG_NEGLIGIBLE)).sum(0))

        points = xp.stack([by_model[..., 0], by_model[..., 1], q, used.reshape(q.shape)])
        found = map_batches(over_nodes, points, bytes_each=4 * NUMBER * len(q) * nodes.gap.size)
        return found.reshape(beta.shape[:-1]) + self.scale.log_prior(beta[..., 1])[0]

    def grid(self, step: float, reach: int) -> tuple[Array, Array]:
        gap, width = super().grid(step, reach)
        past = np.arange(gap.size) - gap.size // 2 - self.knee / step - self.narrowing / GROWTH
        more = step * np.exp(GROWTH * past[past < _SPREADING])
        return gap[: more.size] + more / GROWTH, width[: more.size] + more

    def _terms(
        self, nodes: MixingNodes, alpha: Array, u: Array, q: Array, d: Array | int
    ) -> tuple[Array, Array, Array]:
        """By node, along a new first axis: the log of its term, λ, and λ·((α − t)² + q)/2.

        d counts the slot of u, which stands here for the factor √v.
        """
        gap, width = (each.reshape(-1, *[1] * q.ndim) for each in (nodes.gap, nodes.width))
        t = self.centre + gap
        ridge = self.precision / (xp.exp(-t) + self.scale.dispersion(u))
        penalty = ridge * ((alpha - t) ** 2 + q) / 2
        constant = xp.log(width) + xp.log(2 * np.pi / self.precision) / 2
        return constant + d / 2 * fast_log(ridge / (2 * np.pi)) - penalty, ridge, penalty
