"""Mixtures of g-priors on the slopes, with the prior 1/σ² on the rest."""

import abc
import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.special import betaln

from pepjax.execution.backend import Array, Scalar, xp
from pepjax.execution.pytrees import static
from pepjax.integration.mixture import Mixture, Nodes, Sizes
from pepjax.integration.ridge_path import Ridged
from pepjax.numerics.logarithm import fast_log
from pepjax.numerics.trapezoid import line_nodes


class GMixture(Mixture):
    """BF = E[ε^(k/2)·exp(L(ε)/2)·S(ε)^(−freedom/2)], over a law of the ridge ε = 1/g."""

    freedom: Scalar
    """The rows, less the reference model's columns."""

    @abc.abstractmethod
    def along(self, t: Array, size: Sizes) -> tuple[Array, Array]:
        """log ε and the log density of t, for a t that ranges over the real line."""

    def log_likelihood(self, fit: Ridged, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return fit.log_det / 2 - self.freedom / 2 * fast_log(fit.rss)

    def log_reference(self, null: Ridged) -> Scalar:
        return null.log_det / 2 - self.freedom / 2 * xp.log(null.rss)

    def with_new_row(self) -> tuple[Mixture, Scalar]:
        """The constant is Γ(freedom/2)·π^(−freedom/2)."""
        return dataclasses.replace(self, freedom=self.freedom + 1), -betaln(self.freedom / 2, 0.5)

    def bend(self, n: Scalar) -> Scalar | None:
        return 16 / n

    def variance_shape(self, size: Scalar) -> Scalar:
        return self.freedom / 2 + 0 * size

    def nodes(self, size: Sizes, fit: Callable[[Array], Ridged], effort: int) -> Nodes:
        def log_integrand(t: Array) -> Array:
            log_ridge, log_density = self.along(t, size)
            likelihood = self.log_likelihood(fit(xp.exp(log_ridge)), xp.zeros(()))
            return log_density + size / 2 * log_ridge + likelihood

        t, log_weights = line_nodes(log_integrand, 64 * 2**effort + 1, len(size))
        return without_atom(xp.exp(self.along(t, size)[0]), log_integrand(t) + log_weights)


class FixedG(Mixture):
    """The mixture that is a single g."""

    freedom: Scalar
    g: Scalar

    def variance_shape(self, size: Scalar) -> Scalar:
        return self.freedom / 2 + 0 * size

    def nodes(self, size: Sizes, fit: Callable[[Array], Ridged], effort: int) -> Nodes:
        ridge = 1 / self.g + 0 * size
        ridged = fit(ridge)
        log_volume = size * xp.log(ridge) + ridged.log_det
        return _atom(ridge, (log_volume - self.freedom * xp.log(ridged.rss)) / 2)


class Unshrunk(Mixture):
    """The Jeffreys posterior, which centres on least squares, scored by BIC."""

    n: Scalar
    d0: int = static()

    def variance_shape(self, size: Scalar) -> Scalar:
        return (self.n - self.d0 - size) / 2

    def nodes(self, size: Sizes, fit: Callable[[Array], Ridged], effort: int) -> Nodes:
        ridge = 0 * size
        return _atom(ridge, -(self.n * xp.log(fit(ridge).rss) + size * xp.log(self.n)) / 2)


def _atom(ridge: Array, log_term: Array) -> Nodes:
    return Nodes(ridge[None], xp.zeros_like(ridge)[None, None], log_term[None, None])


def without_atom(
    ridge: Float[Array, "outer models"], log_terms: Float[Array, "outer models"]
) -> Nodes:
    """The rule on these ridges, with no z, and an atom of no mass."""
    first = (1, 0), (0, 0)
    log_terms = xp.pad(log_terms, first, constant_values=-np.inf)[:, None]
    return Nodes(xp.pad(ridge, first), xp.zeros_like(log_terms), log_terms)
