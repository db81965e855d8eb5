"""What every prior says of the coefficients and σ² within a model.

The coefficients θ are those of `Units`: the reference model's d₀ first, and then one slope a slot.
Here the model axis comes first, as stacks of matrices need.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import betaln

from pepjax.execution import costs
from pepjax.execution.backend import Array, Scalar, add_at, xp
from pepjax.execution.costs import Cost
from pepjax.execution.pytrees import Module
from pepjax.integration.scorer import TOLERANCE
from pepjax.numerics.spectrum import Columns
from pepjax.numerics.statistics import Reference, Statistics
from pepjax.within.shrinkage import Shrinkage

_MOST_SLACK = 1e4
"""Beyond this, an estimate of the error is itself in doubt."""


class Moments(NamedTuple):
    """Posterior means and covariances."""

    mean: Float[Array, "models d"]
    covariance: Float[Array, "models d d"]
    error: Float[Array, " models"]
    ess: Float[Array, " models"] | None = None
    """The effective number of draws, if they come from importance sampling."""


class Conjugate(NamedTuple):
    """θ | σ² ~ N(mean, σ²·root·rootᵀ), σ² ~ IG(shape, scale): one component of each posterior."""

    mean: Float[Array, "models d"]
    root: Float[Array, "models d d"]
    shape: Float[Array, " models"]
    scale: Float[Array, " models"]
    error: Float[Array, " models"]
    ess: Float[Array, " models"] | None = None
    """The effective number of draws that it was picked from, if it was."""
    ratio: Float[Array, " models"] | None = None
    """The variance of any random intercept, over σ²."""

    def draw(self, random: Any) -> tuple[Float[Array, "models d"], Float[Array, " models"]]:
        """θ and σ², from a generator like NumPy's."""
        variance = self.scale / random.standard_gamma(self.shape, self.shape.shape)
        noise = self.root @ random.standard_normal((*self.mean.shape, 1))
        return self.mean + xp.sqrt(variance)[:, None] * noise[..., 0], variance


def log_student(residual: Any, variance: Any, shape: Any, scale: Any) -> np.ndarray:
    """The log density of a residual that is N(0, σ²·variance), where σ² ~ IG(shape, scale)."""
    width = np.sqrt(2 * scale * variance)
    tail = (2 * shape + 1) * np.log(np.hypot(1, residual / width))
    return -betaln(shape, 0.5) - np.log(width) - tail


class NewRows(NamedTuple):
    """New observations y ~ N(x·θ, σ²·noise), with y in units of `Reference.scale`."""

    x: Float[np.ndarray, "d0+p rows"]
    y: Float[np.ndarray, " rows"]
    noise: Float[np.ndarray, " rows"]

    def under_reference(self, reference: Reference) -> tuple[np.ndarray, np.ndarray]:
        """Each row's residual from the reference model's fit, and its variance over σ²."""
        z = self.x[: reference.dimension]
        return self.y - reference.mean @ z, self.noise + (z * (reference.variance @ z)).sum(0)


class Predictive(abc.ABC):
    """A model's predictive density as a ratio of marginal likelihoods: m(y, y_new)/m(y).

    The prior is the same in both, X* and all. A far y_new moves the posterior to where none of
    its components lies, so only this ratio is right in the tails.
    """

    is_rough: ClassVar[bool] = False
    """Whether m(y_new, y) is sampled, and m(y) is the score of the prior's `RoughRule`."""

    @abc.abstractmethod
    def __call__(
        self, masks: Bool[np.ndarray, "p models"], weight: np.ndarray, rows: NewRows
    ) -> Float[np.ndarray, "models rows"]:
        """The log densities, as accurately as the models' shares `weight` of an average need."""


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

    def predictive(self) -> Predictive | None:
        """None if `components` tell it all, as when each posterior is one conjugate law."""
        return None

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

    def is_accurate(self, found: Moments | Conjugate, slack: Any = 1.0) -> Bool[Array, " models"]:
        """Which models need not be redone by `finer`, given their `slack`."""
        return found.error <= TOLERANCE * slack

    def slack(self, weight: np.ndarray | None, count: int) -> np.ndarray | float:
        """How much more each of `count` models' moments may err, given any shares of an average.

        One lighter than most may err more in proportion, which at most doubles the average's error.
        """
        return 1.0 if weight is None else np.clip(1 / (weight * count), 1, _MOST_SLACK)

    def finer(self) -> "Posterior | None":
        """A slower way, for the models that this one cannot do accurately."""
        return None

    def shrinkage(self, largest: int, effort: int = 0) -> Shrinkage | None:
        """All models' moments in closed form, if a model's size and RSS are enough for that."""
        return None


def by_column(
    columns: Columns, values: Float[Array, "models d"], p: int
) -> Float[Array, "models d0+p"]:
    """Coefficients by slot, as coefficients by column."""
    models = len(values)
    d0 = values.shape[1] - columns.shape[1]
    slopes = add_at((models, p), (xp.arange(models)[:, None], columns), values[:, d0:])
    return xp.concatenate([values[:, :d0], slopes], 1)
