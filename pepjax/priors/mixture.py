"""Bayes factors that are integrals over a ridge, and the rule that adapts to each model."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from pepjax.numerics.arrays import Estimate, Scalar
from pepjax.numerics.quadrature import contour_error, line_error
from pepjax.priors.path import Path, Ridged
from pepjax.priors.scorer import Rule, Summary

_FINEST = 5


class Nodes(NamedTuple):
    """One model's quadrature rule: its marginal likelihood is Re Σ exp(log_terms).

    The first row is an atom at u = 0. The others are `line_nodes` in logit u, and each is
    either a single term or `contour_nodes` in a second variable z.
    """

    u: Float[Array, " outer"]
    z: Inexact[Array, "outer inner"]
    log_terms: Inexact[Array, "outer inner"]

    def terms(self) -> tuple[Float[Array, ""], Inexact[Array, "outer inner"]]:
        """A log scale, and the terms divided by that scale."""
        shift = jax.lax.stop_gradient(self.log_terms.real.max())
        return shift, jnp.exp(self.log_terms - shift)


class Mixture(eqx.Module):
    """A prior under which m(y) = ∫ exp(log_likelihood(fit at ridge(u), z)) dν_k(u, z).

    The measure ν depends on the model's size k and not on the data, and u lies in [0, 1].
    """

    has_contour: ClassVar[bool] = False
    """Whether there is a z to integrate over."""

    @abc.abstractmethod
    def ridge(self, u: Float[Array, "*shape"] | float) -> Float[Array, "*shape"]:
        """The prior precision ε of the slopes, in units of G*/σ²."""

    @abc.abstractmethod
    def log_likelihood(self, fit: Ridged, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The part of the integrand that holds the data, at real z."""

    @abc.abstractmethod
    def log_reference(self, null: Ridged) -> Scalar:
        """The reference model's log marginal likelihood, on the scale of `nodes`."""

    @abc.abstractmethod
    def nodes(self, size: Scalar, fit: Callable[[Array], Ridged], effort: int) -> Nodes:
        """A rule placed on one model's integrand. Each step of `effort` halves its spacing."""

    @abc.abstractmethod
    def measure(self) -> "Mixture":
        """This mixture without anything that came from y, so that data sets can share it."""

    @abc.abstractmethod
    def flat_fit(self) -> Ridged:
        """A fit at which the `log_likelihood` of `measure()` is 0 for every z."""

    def z_range(self, largest: int) -> tuple[Scalar, Scalar]:
        """A real interval about which ν is centred, for sizes up to `largest`."""
        return -1.0, 1.0


class AdaptiveRule(Rule):
    """Quadrature placed on each model's own integrand: right everywhere, and the dearest."""

    mixture: Mixture
    path: Path
    effort: int = eqx.field(static=True, default=0)

    def __call__(self, models: Summary) -> Estimate:
        return jax.vmap(self._integrate, -1)(models)

    def nodes(self, model: Summary) -> Nodes:
        """The rule for one model."""
        return self.mixture.nodes(
            model.size.astype(float), lambda ridge: self.path.at(model, ridge), self.effort
        )

    def _integrate(self, model: Summary) -> Estimate:
        shift, terms = self.nodes(model).terms()
        total = terms.real.sum()
        value = shift + jnp.log(total) - self.mixture.log_reference(self.path.null())
        shares = terms.real[1:] / total
        error = line_error(shares.sum(1)) + self.path.error
        if self.mixture.has_contour:
            error += contour_error(shares).sum()
        return exact_at_null(model, value, error)

    @property
    def batch(self) -> int:
        return max(16 >> 2 * self.effort, 1) if self.mixture.has_contour else 256 >> self.effort

    def finer(self) -> Rule | None:
        if self.effort >= _FINEST:
            return None
        return AdaptiveRule(self.mixture, self.path, self.effort + 1)


def exact_at_null(models: Summary, value: Array, error: Array) -> Estimate:
    """The estimate, with the reference model's log Bayes factor set to exactly 0."""
    is_null = models.size == 0
    return Estimate(jnp.where(is_null, 0.0, value), jnp.where(is_null, 0.0, error))
