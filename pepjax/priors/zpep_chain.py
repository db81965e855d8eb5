"""Posterior draws under Z-PEP, by the paper's MCMC over the imaginary data y*.

Quadrature gives Z-PEP's moments, but its weights are complex, and cannot be drawn from. Given
y* the posterior is conjugate. A model sees y* only through its coordinates η on the columns of
X*, and its residual sum of squares ρ, and these have the density

    ρ^(m/2 − 1) · Q^A · (Q + SS)^(−A − n/2) · Q₀^(−A),      A = a + n*/2,  m = n* − d,

where Q and Q₀ are 2b + SS* under the model and the reference model, and SS is what y then leaves.
Every draw is the end of its own short chain, so the draws are independent of each other.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jax.scipy.special import gammaln, ndtri
from jaxtyping import Bool, Float, PRNGKeyArray

from pepjax.numerics import linalg
from pepjax.numerics.arrays import Array, Scalar
from pepjax.numerics.gamma import TRIES, log_gamma
from pepjax.numerics.spectrum import Spectrum, spectrum
from pepjax.numerics.statistics import Reference
from pepjax.priors.pep import Baseline
from pepjax.scoring.posterior import Conjugate, MixturePosterior

_ITERATIONS = 64
_UNADJUSTED = 16
"""Far from equilibrium good moves are rejected, so the first iterations accept them all."""


class _Imaginary(NamedTuple):
    eta: Float[Array, " d"]
    rho: Float[Array, ""]


class ZellnerPosterior(MixturePosterior):
    """Moments by quadrature, and components by MCMC."""

    baseline: Baseline
    delta: Scalar

    def component(self, mask: Bool[Array, " p"], uniform: Scalar, key: PRNGKeyArray) -> Conjugate:
        model = spectrum(self.statistics, mask, self.slots)
        return _Chain(model, self.statistics.reference, self.baseline, self.delta).run(key)


class _Chain:
    """One model's chain. θ is on the axes of its `Spectrum`, and `link` takes it to those of η."""

    def __init__(
        self, model: Spectrum, reference: Reference, baseline: Baseline, delta: Scalar
    ) -> None:
        d0, (g, a, self.b) = reference.dimension, baseline
        self.model, self.delta, self.total = model, delta, g + delta
        self.weight = g / self.total
        self.used = jnp.pad(model.used, (d0, 0), constant_values=True)
        self.is_slope = self.used & (jnp.arange(self.used.shape[0]) >= d0)
        self.shape, self.n = a + reference.n_star / 2, reference.n
        self.m = reference.n_star - self.used.sum()
        self.null_precision = jnp.where(self.is_slope, 1 / delta, 1 / self.total)

        self.fit = jnp.concatenate([reference.mean, model.fit])
        self.link = block_diag(jnp.eye(d0), jnp.diag(jnp.sqrt(model.values) * model.used))
        self.link = self.link.at[:d0, d0:].set(model.shift)
        identity = jnp.eye(self.used.shape[0])
        root = block_diag(linalg.cholesky(reference.variance), jnp.eye(model.used.shape[0]))
        loading = self.link @ root / jnp.sqrt(self.weight * delta)
        inner, outer = (identity + each.T @ each for each in (loading, loading.T))
        self.root = root @ linalg.whitening(inner).T
        self.gain = self.root @ self.root.T @ self.link.T / (self.weight * delta)
        self.whiten = linalg.whitening(outer)

    def run(self, key: PRNGKeyArray) -> Conjugate:
        shapes, d = jnp.array([self.shape + self.n / 2, self.shape]), self.used.shape[0]
        uniform = jax.random.uniform(key, (_ITERATIONS, 2 * d + 6 * TRIES + 12), minval=2.0**-54)
        normal = ndtri(uniform[:, : 2 * d + 3 * TRIES])
        tries = normal[:, 2 * d :].reshape(-1, 3, TRIES)
        tests = uniform[:, normal.shape[1] : -9].reshape(-1, 3, TRIES + 1)
        noise = (
            jnp.arange(_ITERATIONS) < _UNADJUSTED,
            jnp.exp(log_gamma(shapes, tries[:, :2], tests[:, :2])),
            normal[:, : 2 * d].reshape(-1, 2, d),
            uniform[:, -9:].reshape(-1, 3, 3),
            (tries[:, 2], tests[:, 2]),
        )
        start = _Imaginary(self.link @ self.fit, self.delta * self.m * self.model.rss / self.n)
        state, _ = jax.lax.scan(lambda now, each: (self._iterate(now, *each), None), start, noise)
        to_slots = block_diag(jnp.eye(self.model.shift.shape[0]), self.model.axes)
        return Conjugate(
            columns=self.model.columns,
            mean=to_slots @ self._mean(state),
            root=to_slots @ self.root,
            shape=shapes[0],
            scale=(self._q(state) + self._left(state)) / 2,
            error=jnp.zeros(()),
        )

    def _gap(self, state: _Imaginary) -> Array:
        return self.weight * state.eta - self.link @ self.fit

    def _mean(self, state: _Imaginary) -> Array:
        return self.fit + self.gain @ self._gap(state)

    def _left(self, state: _Imaginary) -> Array:
        whitened = self.whiten @ self._gap(state)
        return self.model.rss + whitened @ whitened / (self.weight * self.delta)

    def _q(self, state: _Imaginary) -> Array:
        return 2 * self.b + state.rho / self.delta + state.eta @ state.eta / self.total

    def _null_q(self, state: _Imaginary) -> Array:
        return 2 * self.b + state.rho / self.delta + self.null_precision @ state.eta**2

    def _iterate(
        self,
        state: _Imaginary,
        forced: Array,
        gamma: Array,
        normal: Array,
        uniform: Array,
        for_rho: tuple[Array, Array],
    ) -> _Imaginary:
        """A Gibbs step for θ, 1/σ² and 1/σ₀², then Metropolis steps for y*."""
        precision = 2 * gamma[0] / (self._q(state) + self._left(state))
        null_precision = 2 * gamma[1] / self._null_q(state)
        theta = self.link @ (self._mean(state) + self.root @ normal[0] / jnp.sqrt(precision))
        pull = precision / self.delta * theta
        plain = precision / self.delta + null_precision * self.null_precision
        rate = (precision + null_precision) / (2 * self.delta)

        # But for Q^A, η is normal and ρ is gamma. Each proposal holds a tangent to that factor.
        def eta_precision(source: _Imaginary) -> Array:
            tilt = 2 * self.shape / (self.total * self._q(source))
            return jnp.maximum(plain - tilt, plain / 10)

        def eta_excess(end: _Imaginary, source: _Imaginary) -> Array:
            tilted = eta_precision(source)
            terms = (tilted - plain) * end.eta**2 + pull**2 / tilted - jnp.log(tilted)
            return self.shape * jnp.log(self._q(end)) + terms @ self.used / 2

        def rho_shape(source: _Imaginary) -> Array:
            return self.m / 2 + self.shape * source.rho / (self.delta * self._q(source))

        def rho_excess(end: _Imaginary, source: _Imaginary) -> Array:
            shape = rho_shape(source)
            tangent = (shape - self.m / 2) * jnp.log(rate * end.rho) - gammaln(shape)
            return self.shape * jnp.log(self._q(end)) - tangent

        threshold = jnp.where(forced, -jnp.inf, jnp.log(uniform[0]))
        tilted = eta_precision(state)
        eta = (pull / tilted + normal[1] / jnp.sqrt(tilted)) * self.used
        state = _metropolis(state, state._replace(eta=eta), eta_excess, threshold[0])
        rho = jnp.exp(log_gamma(rho_shape(state), *for_rho)) / rate
        state = _metropolis(state, state._replace(rho=rho), rho_excess, threshold[1])
        return self._rescale(self._rescale(state, uniform[1], True), uniform[2], False)

    def _rescale(self, state: _Imaginary, uniform: Array, residual: bool) -> _Imaginary:
        """Stretch y*'s slopes, with or without its residual: this crosses plateaus in σ₀."""
        reach = 3 * (2 * self.shape) ** (-uniform[0] / 2)
        step = reach * (2 * uniform[1] - 1)
        eta = state.eta * jnp.exp(step * self.is_slope)
        stretched = _Imaginary(eta, state.rho * jnp.exp(2 * step * residual))

        def log_density(end: _Imaginary, source: _Imaginary) -> Array:
            q = self._q(end)
            fit = -(self.shape + self.n / 2) * jnp.log(q + self._left(end))
            return self.m / 2 * jnp.log(end.rho) + self.shape * jnp.log(q / self._null_q(end)) + fit

        threshold = jnp.log(uniform[2]) - step * self.is_slope.sum()
        return _metropolis(state, stretched, log_density, threshold)


def _metropolis(
    old: _Imaginary,
    new: _Imaginary,
    excess: Callable[[_Imaginary, _Imaginary], Array],
    threshold: Array,
) -> _Imaginary:
    """`excess(end, source)` is the log target at `end`, less the log proposal from `source`."""
    accepted = excess(new, old) - excess(old, new) > threshold
    return jax.tree.map(lambda after, before: jnp.where(accepted, after, before), new, old)
