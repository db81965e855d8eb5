"""What every prior says of the coefficients and σ² within a model.

The coefficients θ are those of `Units`: the reference model's d₀ first, and then one slope a slot.
Here the model axis comes first, as stacks of matrices need.
"""

import abc
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from pepjax.execution import costs
from pepjax.execution.backend import Array, Scalar, add_at, xp
from pepjax.execution.costs import Cost
from pepjax.execution.pytrees import Module
from pepjax.numerics.spectrum import Columns
from pepjax.numerics.statistics import Statistics
from pepjax.within.shrinkage import Shrinkage

_MOST_SLACK = 1e4
"""Beyond this, an estimate of the error is itself in doubt."""


class Moments(NamedTuple):
    """Posterior means and covariances."""

    mean: Float[Array, "models d"]
    covariance: Float[Array, "models d d"]
    error: Float[Array, " models"]


class Conjugate(NamedTuple):
    """θ | σ² ~ N(mean, σ²·root·rootᵀ), σ² ~ IG(shape, scale): one component of each posterior."""

    mean: Float[Array, "models d"]
    root: Float[Array, "models d d"]
    shape: Float[Array, " models"]
    scale: Float[Array, " models"]
    error: Float[Array, " models"]

    def draw(self, random: Any) -> tuple[Float[Array, "models d"], Float[Array, " models"]]:
        """θ and σ², from a generator like NumPy's."""
        variance = self.scale / random.standard_gamma(self.shape, self.shape.shape)
        noise = self.root @ random.standard_normal((*self.mean.shape, 1))
        return self.mean + xp.sqrt(variance)[:, None] * noise[..., 0], variance


class Posterior(Module):
    """One prior's posteriors on one data set."""

    statistics: Statistics

    @abc.abstractmethod
    def moments(self, columns: Columns) -> Moments:
        """The means and covariances. The latter mean nothing unless `shape` exceeds 1."""

    @abc.abstractmethod
    def components(
        self, columns: Columns, uniform: Float[Array, " models"], noise: Any
    ) -> Conjugate:
        """A random component of each. Spreading `uniform` evenly over (0, 1) stratifies them."""

    def noise(self, random: Any, models: int, largest: int) -> Any:
        """What else `components` needs at random, model axis last, for up to `largest` columns."""
        return None

    def padded(self, noise: Any, slots: int) -> Any:
        """The same noise, for the same models in more slots."""
        return noise

    @abc.abstractmethod
    def shape(self, size: Scalar) -> Scalar:
        """The shape of σ² that sets the tails: moments exist below twice this order."""

    @property
    def batch(self) -> int:
        """How many models' moments a CPU's cache can hold."""
        return 256

    @property
    def moments_cost(self) -> Cost:
        return costs.MOMENTS

    @property
    def component_cost(self) -> Cost:
        return costs.COMPONENT

    def slack(self, weight: np.ndarray | None, count: int) -> np.ndarray | float:
        """How much more each of `count` models' moments may err, given any shares of an average.

        One lighter than most may err more in proportion, which at most doubles the average's error.
        """
        return 1.0 if weight is None else np.clip(1 / (weight * count), 1, _MOST_SLACK)

    def for_many(self, largest: int) -> "Posterior":
        """A quicker way to the moments of models of up to `largest` columns, if there is one."""
        return self

    def finer(self) -> "Posterior | None":
        """A dearer way, for the models that this one cannot do accurately."""
        return None

    def shrinkage(self, largest: int, effort: int = 0) -> Shrinkage | None:
        """All models' posteriors as one table, if a model's size and RSS are enough for that."""
        return None


def by_column(
    columns: Columns, values: Float[Array, "models d"], p: int
) -> Float[Array, "models d0+p"]:
    """Coefficients by slot, as coefficients by column."""
    models, d0 = len(values), values.shape[1] - columns.shape[1]
    slopes = add_at((models, p), (xp.arange(models)[:, None], columns), values[:, d0:])
    return xp.concatenate([values[:, :d0], slopes], 1)
