"""The plain Bayes factor of a prior that mixes conjugate priors over a ridge ε = 1/g.

Read it from top to bottom. `Mixture` is what such a prior must say. `GMixture` is the integrand of
J-PEP and of every mixture of g-priors. `AdaptiveRule` sums any mixture's integrand by the trapezoid
rule. It is right everywhere, and every speed-up in `fast/` is held to it.

A model has k columns beyond the reference model's d₀. Its least-squares fit enters through L(ε) and
S(ε), which `ridge_path.py` defines; with X* = X they are −k·log(1 + ε) and (1 − R² + ε)/(1 + ε).
Equation numbers are those of Fouskakis, Ntzoufras and Draper (2015); see docs/mathematics.md.
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact
from scipy.special import betaln

from pepjax.execution import costs, work
from pepjax.execution.backend import Array, Scalar, stop_gradient, xp
from pepjax.execution.costs import Cost
from pepjax.execution.pytrees import Module, static, tree_map
from pepjax.integration.ridge_path import InterpolatedPath, ProportionalPath, Ridged, RidgePath
from pepjax.integration.scorer import Rule, Scorer, Summary, exact_at_null
from pepjax.numerics.arrays import Estimate
from pepjax.numerics.logarithm import fast_log
from pepjax.numerics.statistics import Statistics
from pepjax.numerics.trapezoid import (
    LogIntegrand,
    contour_error,
    contour_nodes,
    line_error,
    line_nodes,
    saddle,
)

Sizes = Float[Array, " models"]
"""Each model's k."""

FitAt = Callable[[Array], Ridged]
"""The models' fits at some ridges."""

_STEPS = 64
_OUTER_STEPS = 48
_CONTOUR_STEPS = 32
"""The trapezoid steps of a single integral, and of the two in a double one, at the effort 0. They
need not always suffice, since a model whose error estimate is too large gets twice as many."""

_MOST_EFFORT = 5
"""That is 32 times the steps. An integral that still fails has lost its digits to rounding."""


class MixtureNodes(NamedTuple):
    """Each model's quadrature rule: its marginal likelihood is Re Σ exp(log_terms).

    The first row is an atom. Any others are `line_nodes` along the ridge, and each is either a
    single term or `contour_nodes` in a second variable z.
    """

    ridge: Float[Array, "outer models"]
    z: Inexact[Array, "outer inner models"]
    log_terms: Inexact[Array, "outer inner models"]

    @classmethod
    def atom(
        cls, ridge: Float[Array, " models"], log_term: Float[Array, " models"]
    ) -> "MixtureNodes":
        """The rule of a single ridge."""
        return cls(ridge[None], xp.zeros_like(ridge)[None, None], log_term[None, None])

    @classmethod
    def without_atom(
        cls, ridge: Float[Array, "outer models"], log_terms: Float[Array, "outer models"]
    ) -> "MixtureNodes":
        """The rule on these ridges, with no z, and an atom of no mass."""
        first_row = (1, 0), (0, 0)
        log_terms = xp.pad(log_terms, first_row, constant_values=-np.inf)[:, None]
        return cls(xp.pad(ridge, first_row), xp.zeros_like(log_terms), log_terms)

    def terms(self) -> tuple[Float[Array, " models"], Inexact[Array, "outer inner models"]]:
        """A log scale, and the terms divided by that scale."""
        shift = stop_gradient(self.log_terms.real.max((0, 1)))
        return shift, xp.exp(self.log_terms - shift)


class Mixture(Module):
    """A prior that mixes conjugate ones, over a measure that depends on the model's size alone.

    Given (ε, z) the slopes have the prior precision ε·G*/σ². The reference model's coefficients
    have a flat prior when z = 0, and otherwise a normal one with a precision of about z/σ².
    """

    has_contour: ClassVar[bool] = False
    """Whether there is a z to integrate over."""

    @abc.abstractmethod
    def nodes(self, size: Sizes, fit: FitAt, effort: int) -> MixtureNodes:
        """A rule placed on each model's integrand. Each step of `effort` halves its spacing."""

    def log_reference(self, null: Ridged) -> Scalar:
        """The reference model's log marginal likelihood, on the scale of `nodes`."""
        return 0.0

    def largest_ridge(self) -> Scalar:
        """Where the measure ends. It must be finite if X* may differ from X."""
        return math.inf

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


class GMixture(Mixture):
    """A mixture of g-priors on the slopes, with the prior 1/σ² on the rest:

    BF = E[ε^(k/2)·exp(L(ε)/2)·S(ε)^(−freedom/2)], over a law of the ridge ε = 1/g.
    """

    freedom: Scalar
    """n − d₀."""

    @abc.abstractmethod
    def along(self, t: Array, size: Sizes) -> tuple[Array, Array]:
        """log ε and the log density of t, for a t that ranges over the real line."""

    def log_likelihood(self, fit: Ridged, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The part of the integrand that holds the data. There is no z."""
        return fit.log_det / 2 - self.freedom / 2 * fast_log(fit.rss)

    def nodes(self, size: Sizes, fit: FitAt, effort: int) -> MixtureNodes:
        """Under J-PEP with n* = δ = n, this integral is equation (32), in t = logit(sin²φ)."""

        def log_integrand(t: Array) -> Array:
            log_ridge, log_density = self.along(t, size)
            log_likelihood = self.log_likelihood(fit(xp.exp(log_ridge)), xp.zeros(()))
            return log_density + size / 2 * log_ridge + log_likelihood

        t, log_weights = line_nodes(log_integrand, _STEPS * 2**effort + 1, len(size))
        log_ridge, _ = self.along(t, size)
        return MixtureNodes.without_atom(xp.exp(log_ridge), log_integrand(t) + log_weights)

    def log_reference(self, null: Ridged) -> Scalar:
        return null.log_det / 2 - self.freedom / 2 * xp.log(null.rss)

    def variance_shape(self, size: Scalar) -> Scalar:
        return self.freedom / 2 + 0 * size

    def with_new_row(self) -> tuple[Mixture, Scalar]:
        """The constant is Γ(freedom/2)·π^(−freedom/2)."""
        return dataclasses.replace(self, freedom=self.freedom + 1), -betaln(self.freedom / 2, 0.5)


def double_nodes(
    log_integrand: Callable[[Array], LogIntegrand], models: int, effort: int
) -> tuple[
    Float[Array, "outer models"],
    Inexact[Array, "inner outer models"],
    Inexact[Array, "inner outer models"],
]:
    """t, q and the log terms of ∫ dt ∫ dq/2πi, with t real and q up a line in 0 < Re q < 1.

    `log_integrand(t)` is a function of q. The nodes in t are placed on the saddle-point
    approximation to the inner integral, and those in q on the line through that saddle.
    """

    def log_saddle_point(t: Array) -> Array:
        of_q = log_integrand(t)
        q, rest, width = saddle(of_q, t.shape)
        return of_q(q[None], rest[None])[0] + xp.log(width)

    t, log_weights = line_nodes(log_saddle_point, _OUTER_STEPS * 2**effort + 1, models)
    q, log_terms = contour_nodes(log_integrand(t), _CONTOUR_STEPS * 2**effort + 1, t.shape)
    return t, q, log_terms + log_weights


class MixtureWeights(NamedTuple):
    """Each model's posterior over (ε, z). Its weights add up to 1, and may be complex."""

    ridge: Float[Array, "outer #models"]
    z: Inexact[Array, "#outer inner #models"]
    weight: Inexact[Array, "outer inner models"]
    error: Float[Array, " models"]

    def mean(self, values: Inexact[Array, "#outer #inner #models"]) -> Float[Array, " models"]:
        return (self.weight * values).real.sum((0, 1))


class MixtureRule(Rule):
    """A rule that integrates over a mixture, and so also knows its posterior."""

    mixture: Mixture
    path: RidgePath

    @abc.abstractmethod
    def weights(self, models: Summary) -> MixtureWeights:
        """Each model's posterior."""

    @abc.abstractmethod
    def finer(self) -> "MixtureRule | None": ...

    def mean_variance(self, models: Summary, weights: MixtureWeights) -> Array:
        """E[σ²] at each node, or a finite stand-in where there is none."""
        fit = tree_map(lambda field: field[..., None, :], self.path.at(models, weights.ridge))
        shape = self.mixture.variance_shape(models.size.astype(float))
        return self.mixture.variance_scale(fit, weights.z) / xp.where(shape > 1, shape - 1, 1.0)


class AdaptiveRule(MixtureRule):
    """A mixture's Bayes factors from its own `nodes`. Each step of `effort` doubles them."""

    effort: int = static(default=0)

    def __call__(self, models: Summary) -> Estimate:
        _, shift, terms, error = self._integrate(models)
        log_marginal = shift + xp.log(terms.real.sum((0, 1)))
        log_bayes_factor = log_marginal - self.mixture.log_reference(self.path.null())
        return exact_at_null(models, log_bayes_factor, error)

    def weights(self, models: Summary) -> MixtureWeights:
        nodes, _, terms, error = self._integrate(models)
        return MixtureWeights(nodes.ridge, nodes.z, terms / terms.real.sum((0, 1)), error)

    def _integrate(self, models: Summary) -> tuple[MixtureNodes, Array, Array, Array]:
        """The nodes, their `terms`, and the relative error of their sum."""
        size = models.size.astype(float)
        nodes = self.mixture.nodes(size, lambda ridge: self.path.at(models, ridge), self.effort)
        shift, terms = nodes.terms()
        shares = terms.real[1:] / terms.real.sum((0, 1))  # the atom is exact
        error = self.path.error + xp.zeros_like(size)
        if len(shares):
            error += line_error(shares.sum(1))
        if self.mixture.has_contour:
            error += contour_error(shares.swapaxes(0, 1)).sum(0)
        else:  # without slopes, the ridge changes nothing
            error = xp.where(models.size == 0, 0.0, error)
        return nodes, shift, terms, error

    @property
    def batch(self) -> int:
        """In inverse proportion to a model's nodes."""
        return max(32 >> 2 * self.effort, 1) if self.mixture.has_contour else 256 >> self.effort

    @property
    def cost(self) -> Cost:
        if self.mixture.has_contour:
            return costs.ADAPTIVE_CONTOUR * 4**self.effort
        return costs.ADAPTIVE * 2**self.effort

    @property
    def work(self) -> float:
        if self.mixture.has_contour:
            return work.ADAPTIVE_CONTOUR * 4**self.effort
        return work.ADAPTIVE * 2**self.effort

    def finer(self) -> MixtureRule | None:
        if self.effort >= _MOST_EFFORT:
            return None
        return dataclasses.replace(self, effort=self.effort + 1)


def mixture_scorer(mixture: Mixture, statistics: Statistics, effort: int) -> Scorer:
    """The plain scorer of a mixture on one data set."""
    path: RidgePath = ProportionalPath(statistics.reference)
    if statistics.training is not None:
        path = InterpolatedPath.up_to(statistics, mixture.largest_ridge(), effort)
    return Scorer(path.factors(statistics), path, AdaptiveRule(mixture, path, effort), statistics.p)
