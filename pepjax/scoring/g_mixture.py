"""Mixtures of g-priors on the slopes, with the prior 1/σ² on the rest."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from pepjax.numerics.arrays import Array, Scalar
from pepjax.numerics.logarithm import fast_log
from pepjax.numerics.quadrature import line_nodes
from pepjax.scoring.mixture import Mixture, Nodes
from pepjax.scoring.path import Ridged


class GMixture(Mixture):
    """BF = E[ε^(k/2)·exp(L(ε)/2)·S(ε)^(−freedom/2)], over a law of the ridge ε = 1/g."""

    freedom: Scalar
    """The rows, less the reference model's columns."""

    @abc.abstractmethod
    def along(self, t: Array, size: Scalar) -> tuple[Array, Array]:
        """log ε and the log density of t, for a t that ranges over the real line."""

    def log_likelihood(self, fit: Ridged, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return fit.log_det / 2 - self.freedom / 2 * fast_log(fit.rss)

    def bend(self, n: Scalar) -> Scalar | None:
        return 16 / n

    def variance_shape(self, size: Scalar) -> Scalar:
        return self.freedom / 2 + 0 * size

    def nodes(self, size: Scalar, fit: Callable[[Array], Ridged], effort: int) -> Nodes:
        def log_integrand(t: Array) -> Array:
            log_ridge, log_density = self.along(t, size)
            likelihood = self.log_likelihood(fit(jnp.exp(log_ridge)), jnp.zeros(()))
            return log_density + size / 2 * log_ridge + likelihood

        t, log_weights = line_nodes(log_integrand, 64 * 2**effort + 1)
        log_terms = jax.vmap(log_integrand)(t) + log_weights
        log_terms = jnp.pad(log_terms, (1, 0), constant_values=-jnp.inf)[:, None]
        ridge = jnp.pad(jnp.exp(self.along(t, size)[0]), (1, 0))
        return Nodes(ridge, jnp.zeros_like(log_terms), log_terms)


class FixedG(Mixture):
    """The mixture that is a single g."""

    freedom: Scalar
    g: Scalar

    def variance_shape(self, size: Scalar) -> Scalar:
        return self.freedom / 2 + 0 * size

    def nodes(self, size: Scalar, fit: Callable[[Array], Ridged], effort: int) -> Nodes:
        ridge = jnp.asarray(1 / self.g)
        ridged = fit(ridge)
        log_volume = size * jnp.log(ridge) + ridged.log_det
        return _atom(ridge, (log_volume - self.freedom * jnp.log(ridged.rss)) / 2)


class Unshrunk(Mixture):
    """The Jeffreys posterior, which centres on least squares, scored by BIC."""

    n: Scalar
    d0: int = eqx.field(static=True)

    def variance_shape(self, size: Scalar) -> Scalar:
        return (self.n - self.d0 - size) / 2

    def nodes(self, size: Scalar, fit: Callable[[Array], Ridged], effort: int) -> Nodes:
        ridge = jnp.zeros(())
        return _atom(ridge, -(self.n * jnp.log(fit(ridge).rss) + size * jnp.log(self.n)) / 2)


def _atom(ridge: Array, log_term: Array) -> Nodes:
    return Nodes(ridge[None], jnp.zeros((1, 1)), log_term[None, None])
