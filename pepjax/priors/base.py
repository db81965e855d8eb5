"""What every prior on the coefficients provides."""

import abc
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Int

from pepjax.errors import InputError
from pepjax.numerics.arrays import Array, Scalar
from pepjax.numerics.statistics import Reference, Statistics
from pepjax.scoring import quadrature
from pepjax.scoring.g_mixture import GMixture
from pepjax.scoring.mixture import Mixture
from pepjax.scoring.posterior import Posterior
from pepjax.scoring.quadrature import Effort
from pepjax.scoring.scorer import Scorer
from pepjax.scoring.shrinkage import Shrinkage


class Prior(eqx.Module):
    """A prior on each model's coefficients and σ². Sizes count columns outside the reference."""

    takes_factors: ClassVar[bool] = True
    """Whether a term may have several columns: the prior must not depend on their coding."""

    has_model_cautions: ClassVar[bool] = False
    """Whether `model_cautions` can have any, so that a batch must ask for each data set."""

    @abc.abstractmethod
    def scorer(
        self, statistics: Statistics, largest: int, many: bool, effort: Effort | None = None
    ) -> Scorer:
        """The scorer of models of up to `largest` columns; `many` makes set-up worth its time.

        Without an `effort` it looks at the data, to be accurate. With one it can be traced.
        """

    @abc.abstractmethod
    def posterior(self, statistics: Statistics, slots: int, many: bool) -> Posterior:
        """The posteriors of models of up to `slots` columns. It can be traced unless `many`."""

    @abc.abstractmethod
    def seconds(self, statistics: Statistics) -> float:
        """Roughly what a model costs in an enumeration on two cores."""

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

    def has_shrinkage(self, statistics: Statistics) -> bool:
        """Whether a model's size and RSS are enough to know its posterior."""
        return False

    def shrinkage(
        self, statistics: Statistics, largest: int, effort: Effort | None = None
    ) -> Shrinkage | None:
        """All models' posteriors as one table, if `has_shrinkage`. `effort` is as for `scorer`."""
        return None

    def cautions(self, reference: Reference, rss: float) -> list[str]:
        """Warnings for data on which a good model leaves the share `rss` of S₀."""
        return []

    def model_cautions(self, statistics: Statistics, columns: Int[np.ndarray, " k"]) -> list[str]:
        """Warnings about the score of one model of full rank, which the result rests on."""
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

    def scorer(
        self, statistics: Statistics, largest: int, many: bool, effort: Effort | None = None
    ) -> Scorer:
        mixture = self.mixture(statistics.reference)
        if effort is None:
            return quadrature.accurate_scorer(mixture, statistics, largest, many)
        return quadrature.traced_scorer(mixture, statistics, largest, many, effort)

    def posterior(self, statistics: Statistics, slots: int, many: bool) -> Posterior:
        return quadrature.posterior(self.mixture(statistics.reference), statistics, slots, many)

    def seconds(self, statistics: Statistics) -> float:
        return quadrature.seconds(self.mixture(statistics.reference), statistics)

    def has_shrinkage(self, statistics: Statistics) -> bool:
        return statistics.training is None

    def shrinkage(
        self, statistics: Statistics, largest: int, effort: Effort | None = None
    ) -> Shrinkage | None:
        if not self.has_shrinkage(statistics):
            return None
        return quadrature.shrinkage(self.mixture(statistics.reference), statistics, largest, effort)


class GMixturePrior(MixturePrior):
    """A mixture of g-priors. A new one needs only `along` and `describe`."""

    @abc.abstractmethod
    def along(self, t: Array, size: Scalar, n: Scalar, d0: int) -> tuple[Array, Array]:
        """log(1/g) and the log density of t, for a t that ranges over the real line."""

    def mixture(self, reference: Reference) -> GMixture:
        return _OfPrior(reference.n - reference.dimension, self, reference.n, reference.dimension)


class _OfPrior(GMixture):
    prior: GMixturePrior
    n: Scalar
    d0: int = eqx.field(static=True)

    def along(self, t: Array, size: Scalar) -> tuple[Array, Array]:
        return self.prior.along(t, size, self.n, self.d0)


def saturation(reference: Reference, rss: float, ridge: Scalar, advice: str) -> list[str]:
    """The warning for a fit so close that the prior's own ridge outweighs the residual."""
    if rss >= ridge:
        return []
    return [
        f"The Bayes factors saturate: with 1 − R² = {rss:.2g} and n = {reference.n:.0f}, a "
        "closer fit earns almost no more evidence, so real but smaller effects may be "
        f"dropped. {advice}"
    ]
