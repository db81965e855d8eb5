"""Bayes factors that are integrals over a ridge, and the rule that adapts to each model."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from pepjax.numerics.arrays import Array, Estimate, Scalar, namespace, widen
from pepjax.numerics.quadrature import contour_error, line_error
from pepjax.scoring.path import Path, Ridged
from pepjax.scoring.scorer import Rule, Summary

_FINEST = 5


class Nodes(NamedTuple):
    """One model's quadrature rule: its marginal likelihood is Re Σ exp(log_terms).

    The first row is an atom. Any others are `line_nodes` along the ridge, and each is either a
    single term or `contour_nodes` in a second variable z.
    """

    ridge: Float[Array, " outer"]
    z: Inexact[Array, "outer inner"]
    log_terms: Inexact[Array, "outer inner"]

    def terms(self) -> tuple[Float[Array, ""], Inexact[Array, "outer inner"]]:
        """A log scale, and the terms divided by that scale."""
        xp, shift = namespace(self), self.log_terms.real.max()
        shift = shift if xp is np else jax.lax.stop_gradient(shift)
        return shift, xp.exp(self.log_terms - shift)


class Weights(NamedTuple):
    """One model's posterior over (ε, z). The weights add up to 1, and may be complex."""

    ridge: Float[Array, " outer"]
    z: Inexact[Array, "#outer inner"]
    weight: Inexact[Array, "outer inner"]
    error: Float[Array, ""]


class Mixture(eqx.Module):
    """A prior that mixes conjugate ones, over a measure that depends on the model's size alone.

    Given (ε, z) the slopes have the prior precision ε·G*/σ². The reference model's coefficients
    have a flat prior when z = 0, and otherwise a normal one with a precision of about z/σ².
    """

    has_contour: ClassVar[bool] = False
    """Whether there is a z to integrate over."""

    @abc.abstractmethod
    def nodes(self, size: Scalar, fit: Callable[[Array], Ridged], effort: int) -> Nodes:
        """A rule placed on one model's integrand. Each step of `effort` halves its spacing."""

    def log_reference(self, null: Ridged) -> Scalar:
        """The reference model's log marginal likelihood, on the scale of `nodes`."""
        return 0.0

    @abc.abstractmethod
    def variance_shape(self, size: Scalar) -> Scalar:
        """The shape of σ²'s inverse-gamma posterior, given (ε, z)."""

    def variance_scale(self, fit: Ridged, z: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
        """Its scale."""
        return fit.rss / 2 + 0 * z

    def bend(self, n: Scalar) -> Scalar | None:
        """The R² at which the Bayes factor bends, if the prior lets g be small."""
        return None


class NarrowMixture(Mixture):
    """A mixture over ridges so small that the likelihood is nearly a polynomial across them.

    m(y) = ∫ exp(log_likelihood(fit at ε, z)) dν_k(ε, z), and models can share their nodes.
    """

    @abc.abstractmethod
    def largest_ridge(self) -> Scalar:
        """Where ν ends."""

    @abc.abstractmethod
    def log_likelihood(self, fit: Ridged, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The part of the integrand that holds the data, at real z."""

    @abc.abstractmethod
    def measure(self) -> "NarrowMixture":
        """This mixture without anything that came from y, so that data sets can share it."""

    @abc.abstractmethod
    def measure_nodes(self, size: Scalar, effort: int) -> Nodes:
        """A rule for ν alone, called on `measure()`."""

    def z_range(self, largest: int) -> tuple[Scalar, Scalar]:
        """A real interval about which ν is centred, for sizes up to `largest`."""
        return -1.0, 1.0


class MixtureRule(Rule):
    """A rule that integrates over a mixture, and so also knows its posterior."""

    mixture: Mixture
    path: Path

    @abc.abstractmethod
    def weights(self, model: Summary) -> Weights:
        """The posterior of one model."""

    @abc.abstractmethod
    def finer(self) -> "MixtureRule | None": ...


class AdaptiveRule(MixtureRule):
    """Quadrature placed on each model's own integrand: right everywhere, and the dearest."""

    effort: int = eqx.field(static=True, default=0)

    def __call__(self, models: Summary) -> Estimate:
        return jax.vmap(lambda model: self._integrate(model)[0], -1)(models)

    def weights(self, model: Summary) -> Weights:
        return self._integrate(model)[1]

    def _integrate(self, model: Summary) -> tuple[Estimate, Weights]:
        size = model.size.astype(float)
        nodes = self.mixture.nodes(size, lambda ridge: self.path.at(model, ridge), self.effort)
        shift, terms = nodes.terms()
        total = terms.real.sum()
        value = shift + jnp.log(total) - self.mixture.log_reference(self.path.null())
        shares, error = terms.real[1:] / total, jnp.asarray(self.path.error)
        if shares.size:
            error += line_error(shares.sum(1))
        if self.mixture.has_contour:
            error += contour_error(shares).sum()
        else:  # without slopes, the ridge changes nothing
            error = jnp.where(model.size == 0, 0.0, error)
        weights = Weights(nodes.ridge, nodes.z, terms / total, error)
        return exact_at_null(model, value, error), weights

    @property
    def batch(self) -> int:
        is_dear = self.mixture.has_contour
        return widen(max(16 >> 2 * self.effort, 1) if is_dear else 256 >> self.effort)

    def finer(self) -> MixtureRule | None:
        if self.effort >= _FINEST:
            return None
        return AdaptiveRule(self.mixture, self.path, self.effort + 1)


def exact_at_null(models: Summary, value: Array, error: Array) -> Estimate:
    """The estimate, with the reference model's log Bayes factor set to exactly 0."""
    is_null = models.size == 0
    return Estimate(jnp.where(is_null, 0.0, value), jnp.where(is_null, 0.0, error))
