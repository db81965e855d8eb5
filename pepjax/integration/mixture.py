"""Bayes factors that are integrals over a ridge."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

from jaxtyping import Float, Inexact

from pepjax.execution.backend import Array, Scalar, stop_gradient, xp
from pepjax.execution.pytrees import Module, tree_map
from pepjax.integration.ridge_path import Ridged, RidgePath
from pepjax.integration.scorer import Rule, Summary

Sizes = Float[Array, " models"]


class Nodes(NamedTuple):
    """Each model's quadrature rule: its marginal likelihood is Re Σ exp(log_terms).

    The first row is an atom. Any others are `line_nodes` along the ridge, and each is either a
    single term or `contour_nodes` in a second variable z.
    """

    ridge: Float[Array, "outer models"]
    z: Inexact[Array, "outer inner models"]
    log_terms: Inexact[Array, "outer inner models"]

    def terms(self) -> tuple[Float[Array, " models"], Inexact[Array, "outer inner models"]]:
        """A log scale, and the terms divided by that scale."""
        shift = stop_gradient(self.log_terms.real.max((0, 1)))
        return shift, xp.exp(self.log_terms - shift)


class Weights(NamedTuple):
    """Each model's posterior over (ε, z). Its weights add up to 1, and may be complex."""

    ridge: Float[Array, "outer #models"]
    z: Inexact[Array, "#outer inner #models"]
    weight: Inexact[Array, "outer inner models"]
    error: Float[Array, " models"]

    def mean(self, values: Inexact[Array, "#outer #inner #models"]) -> Float[Array, " models"]:
        return (self.weight * values).real.sum((0, 1))


class Mixture(Module):
    """A prior that mixes conjugate ones, over a measure that depends on the model's size alone.

    Given (ε, z) the slopes have the prior precision ε·G*/σ². The reference model's coefficients
    have a flat prior when z = 0, and otherwise a normal one with a precision of about z/σ².
    """

    has_contour: ClassVar[bool] = False
    """Whether there is a z to integrate over."""

    @abc.abstractmethod
    def nodes(self, size: Sizes, fit: Callable[[Array], Ridged], effort: int) -> Nodes:
        """A rule placed on each model's integrand. Each step of `effort` halves its spacing."""

    def log_reference(self, null: Ridged) -> Scalar:
        """The reference model's log marginal likelihood, on the scale of `nodes`."""
        return 0.0

    @abc.abstractmethod
    def variance_shape(self, size: Scalar) -> Scalar:
        """The shape of σ²'s inverse-gamma posterior, given (ε, z)."""

    def variance_scale(self, fit: Ridged, z: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
        """Its scale."""
        return fit.rss / 2 + 0 * z

    def with_new_row(self) -> "tuple[Mixture, Scalar] | None":
        """The same prior for data of one more row; and the log of the constant that `nodes` then
        leave out of the marginal likelihood, less the one that they leave out now.

        None if the posterior is one conjugate law, whose predictive density needs no integral.
        """
        return None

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
    def measure_nodes(self, size: Sizes, effort: int) -> Nodes:
        """A rule for ν alone, called on `measure()`."""

    def z_range(self, largest: int) -> tuple[Scalar, Scalar]:
        """A real interval about which ν is centred, for sizes up to `largest`."""
        return -1.0, 1.0


class MixtureRule(Rule):
    """A rule that integrates over a mixture, and so also knows its posterior."""

    mixture: Mixture
    path: RidgePath

    @abc.abstractmethod
    def weights(self, models: Summary) -> Weights:
        """Each model's posterior."""

    @abc.abstractmethod
    def finer(self) -> "MixtureRule | None": ...

    def mean_variance(self, models: Summary, weights: Weights) -> Array:
        """E[σ²] at each node, or a finite stand-in where there is none."""
        fit = tree_map(lambda field: field[..., None, :], self.path.at(models, weights.ridge))
        shape = self.mixture.variance_shape(models.size.astype(float))
        return self.mixture.variance_scale(fit, weights.z) / xp.where(shape > 1, shape - 1, 1.0)
