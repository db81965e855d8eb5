"""Posterior draws under Z-PEP, by a Markov chain over the imaginary data y*.

The chain is our reconstruction. The paper leaves its own to a web appendix, which we have not seen.

Quadrature gives Z-PEP's moments, but its weights are complex, and cannot be drawn from. Given
y* the posterior is conjugate. A model sees y* only through its coordinates η on the columns of
X*, and its residual sum of squares ρ, and these have the density that follows from
the paper's equation (21):

    ρ^(m/2 − 1) · Q^A · (Q + SS)^(−A − n/2) · Q₀^(−A),      A = a + n*/2,  m = n* − d,

where Q and Q₀ are 2b + SS* under the model and the reference model, and SS is what y then leaves.
Every draw is the end of its own short chain, so the draws are independent of each other.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pepjax.execution import costs
from pepjax.execution.backend import Array, Scalar, gammaln, once_each, scan, xp
from pepjax.execution.costs import Cost
from pepjax.execution.pytrees import tree_map
from pepjax.integration.imaginary import Baseline
from pepjax.numerics import linalg
from pepjax.numerics.arrays import block_diagonal, diagonal_matrix
from pepjax.numerics.gamma import TRIES, log_gamma
from pepjax.numerics.spectrum import Columns, spectrum
from pepjax.numerics.statistics import Reference
from pepjax.within.base import Conjugate
from pepjax.within.mixture import MixturePosterior

_ITERATIONS = 64
"""The tests hold the moments of the chains' ends to those from quadrature."""

_UNADJUSTED = 16
"""Far from equilibrium good moves are rejected, so the first iterations accept them all."""

_Each = Float[Array, " chains"]
_Groups = Float[Array, "2 chains"]
"""For the reference model's coordinates of η, and for the slopes'."""


class _Sample(NamedTuple):
    """All that Q and Q₀ see of y*."""

    squares: _Groups
    rho: _Each


class _ChainNoise(NamedTuple):
    """The random numbers of each iteration."""

    normal: Float[Array, "*iterations 2 d chains"]
    gamma: Float[Array, "*iterations 2 chains"]
    uniform: Float[Array, "*iterations 8 chains"]
    tries: Float[Array, "*iterations TRIES chains"]
    tests: Float[Array, "*iterations TRIES+1 chains"]


class ZellnerPosterior(MixturePosterior):
    """Moments by quadrature, and components by MCMC."""

    baseline: Baseline
    delta: Scalar

    def noise(self, random: Any, models: int, largest: int) -> _ChainNoise:
        reference = self.statistics.reference
        shapes = self.baseline.a + (reference.n_star + xp.array([[reference.n], [0]])) / 2
        return _ChainNoise(
            random.standard_normal((_ITERATIONS, 2, reference.dimension + largest, models)),
            random.standard_gamma(shapes, (_ITERATIONS, 2, models)),
            1 - random.random((_ITERATIONS, 8, models)),
            random.standard_normal((_ITERATIONS, TRIES, models)),
            1 - random.random((_ITERATIONS, TRIES + 1, models)),
        )

    def padded(self, noise: _ChainNoise, slots: int) -> _ChainNoise:
        missing = self.statistics.reference.dimension + slots - noise.normal.shape[2]
        return noise._replace(normal=np.pad(noise.normal, ((0, 0), (0, 0), (0, missing), (0, 0))))

    @property
    def component_cost(self) -> Cost:
        return costs.IMAGINARY_CHAIN

    def components(self, columns: Columns, uniform: _Each, noise: _ChainNoise) -> Conjugate:
        matrices = once_each(self._matrices, columns)
        return _ImaginaryChains(matrices, self.statistics.reference, self.baseline, self.delta).run(
            noise
        )

    def _matrices(self, columns: Columns) -> "_Matrices":
        model = spectrum(self.statistics, columns)
        reference = self.statistics.reference
        count, width = columns.shape
        d0 = reference.dimension
        variance = self.delta * self.baseline.g / (self.baseline.g + self.delta)
        link = block_diagonal(xp.eye(d0), diagonal_matrix(xp.sqrt(model.values) * model.used))
        link += xp.pad(model.shift, ((0, 0), (0, width), (d0, 0)))
        root = block_diagonal(linalg.cholesky(reference.variance), xp.eye(width))
        loading = link @ root / xp.sqrt(variance)
        identity = xp.eye(d0 + width)
        root = root @ linalg.whitening(identity + loading.mT @ loading).mT
        fit = xp.concatenate([xp.broadcast_to(reference.mean, (count, d0)), model.fit], 1)
        to_slots = block_diagonal(xp.eye(d0), model.axes)
        return _Matrices(
            used=xp.pad(model.used, ((0, 0), (d0, 0)), constant_values=True),
            rss=model.rss,
            centre=(link @ fit[..., None])[..., 0],
            whiten=linalg.whitening(identity + loading @ loading.mT),
            spread=link @ root,
            fit=(to_slots @ fit[..., None])[..., 0],
            root=to_slots @ root,
        )


class _Matrices(NamedTuple):
    """Given y*, θ is normal about `fit` + root·spreadᵀ·(w·η − centre)/(wδ), with σ·root."""

    used: Bool[Array, "chains d"]
    rss: _Each
    centre: Float[Array, "chains d"]
    """The least-squares coefficients, on the axes of η."""
    whiten: Float[Array, "chains d d"]
    """Makes the coordinates of w·η − centre independent."""
    spread: Float[Array, "chains d d"]
    """`root`, on the axes of η."""
    fit: Float[Array, "chains d"]
    root: Float[Array, "chains d d"]


class _ImaginaryChains:
    """One chain for each draw. They run side by side, along the last axis."""

    def __init__(
        self, matrices: _Matrices, reference: Reference, baseline: Baseline, delta: Scalar
    ) -> None:
        self.matrices = matrices
        self.d0 = reference.dimension
        g, a, self.b = baseline
        self.used, self.rss, self.centre, self.whiten, self.spread = (
            xp.moveaxis(each, 0, -1).copy() for each in matrices[:5]
        )
        self.delta = delta
        self.total = g + delta
        self.weight = g / (g + delta)
        self.shape = a + reference.n_star / 2
        self.n = reference.n
        self.counts = self._by_group(self.used.astype(float))
        self.m = reference.n_star - self.counts.sum(0)
        self.null_precision = xp.array([[1 / self.total], [1 / delta]])

    def run(self, noise: _ChainNoise) -> Conjugate:
        """The posterior given each chain's last y*: the paper's equation (22), with SS of (23)."""
        start = self.centre, self.delta * self.m * self.rss / self.n
        forced = xp.arange(_ITERATIONS) < _UNADJUSTED
        (eta, rho), _ = scan(
            lambda now, each: (self._iterate(*now, *each), None), start, (forced, noise)
        )
        gap = self.weight * eta - self.centre
        matrices = self.matrices
        pull = _apply(self.spread.swapaxes(0, 1), gap).T / (self.weight * self.delta)
        left = self._left(_dot(*[_apply(self.whiten, gap)] * 2))
        return Conjugate(
            mean=matrices.fit + (matrices.root @ pull[..., None])[..., 0],
            root=matrices.root,
            shape=self.shape + self.n / 2 + 0 * rho,
            scale=(self._q(_Sample(self._by_group(eta**2), rho)) + left) / 2,
            error=0 * rho,
        )

    def _by_group(self, values: Float[Array, "d chains"]) -> _Groups:
        return xp.stack([values[: self.d0].sum(0), values[self.d0 :].sum(0)])

    def _by_coordinate(self, values: _Groups) -> Float[Array, "d chains"]:
        return values[(np.arange(len(self.used)) >= self.d0).astype(int)]

    def _left(self, whitened_square: _Each) -> _Each:
        """SS."""
        return self.rss + whitened_square / (self.weight * self.delta)

    def _q(self, sample: _Sample) -> _Each:
        return 2 * self.b + sample.rho / self.delta + sample.squares.sum(0) / self.total

    def _null_q(self, sample: _Sample) -> _Each:
        return 2 * self.b + sample.rho / self.delta + (self.null_precision * sample.squares).sum(0)

    def _iterate(
        self, eta: Array, rho: _Each, forced: Array, noise: _ChainNoise
    ) -> tuple[Array, _Each]:
        """A Gibbs step for θ, 1/σ² and 1/σ₀², then Metropolis steps for y*."""
        now = _Sample(self._by_group(eta**2), rho)
        whitened = _apply(self.whiten, self.weight * eta - self.centre)
        precision = 2 * noise.gamma[0] / (self._q(now) + self._left(_dot(whitened, whitened)))
        null_precision = 2 * noise.gamma[1] / self._null_q(now)
        theta = self.weight * eta - _apply(self.whiten.swapaxes(0, 1), whitened)
        theta += _apply(self.spread, noise.normal[0]) / xp.sqrt(precision)
        pull = precision / self.delta * theta
        pull_squares = self._by_group(pull**2)
        plain = precision / self.delta + null_precision * self.null_precision
        rate = (precision + null_precision) / (2 * self.delta)

        # But for Q^A, η is normal and ρ is gamma. Each proposal holds a tangent to that factor.
        # An excess is the log target at `end`, less the log proposal from `source`.
        def eta_precision(source: _Sample) -> _Groups:
            return xp.maximum(plain - 2 * self.shape / (self.total * self._q(source)), plain / 10)

        def eta_excess(end: _Sample, source: _Sample) -> _Each:
            tilted = eta_precision(source)
            terms = (tilted - plain) * end.squares + pull_squares / tilted
            return (
                self.shape * xp.log(self._q(end))
                + (terms - self.counts * xp.log(tilted)).sum(0) / 2
            )

        def rho_shape(source: _Sample) -> _Each:
            return self.m / 2 + self.shape * source.rho / (self.delta * self._q(source))

        def rho_excess(end: _Sample, source: _Sample) -> _Each:
            shape = rho_shape(source)
            tangent = (shape - self.m / 2) * xp.log(rate * end.rho) - gammaln(shape)
            return self.shape * xp.log(self._q(end)) - tangent

        threshold = xp.where(forced, -np.inf, xp.log(noise.uniform[:2]))
        sd = self._by_coordinate(eta_precision(now) ** -0.5)
        new_eta = (pull * sd + noise.normal[1]) * sd * self.used
        new = _Sample(self._by_group(new_eta**2), rho)
        accepted = eta_excess(new, now) - eta_excess(now, new) > threshold[0]
        eta = xp.where(accepted, new_eta, eta)
        now = _either(accepted, new, now)
        new = now._replace(rho=xp.exp(log_gamma(rho_shape(now), noise.tries, noise.tests)) / rate)
        now = _either(rho_excess(new, now) - rho_excess(now, new) > threshold[1], new, now)
        return self._stretch(eta, now, noise.uniform[2:])

    def _stretch(self, eta: Array, now: _Sample, uniform: Array) -> tuple[Array, _Each]:
        """Stretch y*'s slopes, with and then without its residual: this crosses plateaus in σ₀."""
        whitened = _apply(self.whiten, self.weight * eta - self.centre)
        moving = self.weight * _apply(self.whiten[:, self.d0 :], eta[self.d0 :])
        a = _dot(whitened, whitened)
        b = _dot(whitened, moving)
        c = _dot(moving, moving)

        def stretched(logs: _Groups) -> _Each:
            """The log density of y* with its slopes and its residual scaled by exp(logs)."""
            more = xp.expm1(logs[0])
            factor = xp.exp(2 * logs)
            squares = xp.stack([now.squares[0], now.squares[1] * factor[0]])
            end = _Sample(squares, now.rho * factor[1])
            q = self._q(end)
            left = self._left(a + more * (2 * b + more * c))
            ratio = self.shape * xp.log(q / self._null_q(end))
            fit = -(self.shape + self.n / 2) * xp.log(q + left)
            return self.m * logs[1] + self.counts[1] * logs[0] + ratio + fit

        logs = xp.zeros_like(now.squares)
        density = stretched(logs)
        for (size, step, test), with_residual in (uniform[:3], 1.0), (uniform[3:], 0.0):
            reach = 3 * (2 * self.shape) ** (-size / 2)
            new_logs = logs + reach * (2 * step - 1) * np.array([[1.0], [with_residual]])
            new_density = stretched(new_logs)
            accepted = new_density - density > xp.log(test)
            logs, density = _either(accepted, (new_logs, new_density), (logs, density))
        factor = xp.stack([xp.ones_like(a), xp.exp(logs[0])])
        return eta * self._by_coordinate(factor), now.rho * xp.exp(2 * logs[1])


def _apply(matrix: Float[Array, "a b chains"], vector: Float[Array, "b chains"]) -> Array:
    return xp.einsum("abc,bc->ac", matrix, vector)


def _dot(first: Float[Array, "d chains"], second: Float[Array, "d chains"]) -> _Each:
    return xp.einsum("dc,dc->c", first, second)


def _either(is_first: Bool[Array, " chains"], first: Any, second: Any) -> Any:
    return tree_map(lambda one, other: xp.where(is_first, one, other), first, second)
