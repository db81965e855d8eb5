"""What every prior on the coefficients provides."""

import abc
from typing import ClassVar

import numpy as np
from jaxtyping import Int

from pepjax.errors import InputError
from pepjax.execution.backend import Array, Scalar
from pepjax.execution.pytrees import Module
from pepjax.integration.declared import DeclaredMixture
from pepjax.integration.mixture import GMixture, Mixture, mixture_scorer
from pepjax.integration.scorer import Scorer
from pepjax.numerics.statistics import Reference, Statistics
from pepjax.within.base import Posterior
from pepjax.within.mixture import MixturePosterior


class Prior(Module):
    """A prior on each model's coefficients and σ². Sizes count columns outside the reference."""

    takes_factors: ClassVar[bool] = True
    """Whether a term may have several columns: the prior must not depend on their coding."""

    @abc.abstractmethod
    def scorer(self, statistics: Statistics, largest: int, effort: int = 0) -> Scorer:
        """The Bayes factors of models of up to `largest` columns. `effort` doubles any nodes."""

    @abc.abstractmethod
    def posterior(self, statistics: Statistics) -> Posterior:
        """The posterior within each model."""

    @abc.abstractmethod
    def describe(self, reference: Reference) -> str:
        """The prior's name and settings, for a summary."""

    @property
    def row_axes(self) -> tuple[int, ...]:
        """How many axes `training_rows` may have, where 0 stands for None."""
        return (0,)

    def tunable(self, reference: Reference) -> dict[str, Scalar]:
        """The hyper-parameters that empirical Bayes may choose, with their values now."""
        return {}

    def training_rows(self, n: int, p: int, seed: int) -> Int[np.ndarray, "*samples n_star"] | None:
        """The `rows` of `sufficient_statistics`, for data of n rows and p columns."""
        return None

    def cautions(self, reference: Reference, rss: float) -> list[str]:
        """Warnings for data on which a good model leaves the share `rss` of S₀."""
        return []

    def log_reference_marginal(self, reference: Reference) -> Scalar:
        """The reference model's log marginal likelihood, if the prior is proper."""
        raise InputError(
            f"{type(self).__name__} is improper, so its marginal likelihoods are defined only up "
            "to a constant. Use log_bayes_factor, or the proper prior ZPEP()."
        )


class MixturePrior(Prior):
    """A prior that is a `Mixture`, and so is integrated by quadrature."""

    @abc.abstractmethod
    def mixture(self, reference: Reference) -> Mixture:
        """The prior, for data of this size and scale."""

    def scorer(self, statistics: Statistics, largest: int, effort: int = 0) -> Scorer:
        return mixture_scorer(self.mixture(statistics.reference), statistics, effort)

    def posterior(self, statistics: Statistics) -> Posterior:
        rule = MixturePosterior.plain_rule(self.mixture(statistics.reference), statistics)
        return MixturePosterior(statistics, rule)


class GMixturePrior(MixturePrior):
    """β | g, σ² ~ N(0, g·σ²·(XᵀX)⁻¹), with a law for g. A new one needs `along` and `describe`."""

    @abc.abstractmethod
    def along(self, t: Array, size: Scalar, n: Scalar, d0: int) -> tuple[Array, Array]:
        """log(1/g) and the log density of t, for a t that ranges over the real line.

        size: the model's number of columns beyond the reference model's d0.

        Write it for one t with `jax.numpy`. Or, to run without JAX, write it with `xp` for arrays
        of t and of sizes, and mark it `@broadcasts`.
        """

    def mixture(self, reference: Reference) -> GMixture:
        d0 = reference.dimension
        return DeclaredMixture(reference.n - d0, self, reference.n, d0)


def saturation(reference: Reference, rss: float, ridge: Scalar, advice: str) -> list[str]:
    """The warning for a fit so close that the prior's own ridge outweighs the residual."""
    if rss >= ridge:
        return []
    return [
        f"The Bayes factors saturate: with 1 − R² = {rss:.2g} and n = {reference.n:.0f}, a "
        "closer fit earns almost no more evidence, so real but smaller effects may be "
        f"dropped. {advice}"
    ]
