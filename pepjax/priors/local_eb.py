"""The local empirical Bayes g-prior of Hansen and Yu (2001) and Liang and others (2008)."""

from jaxtyping import Float

from pepjax.execution import costs, work
from pepjax.execution.backend import Array, Scalar, xp
from pepjax.execution.costs import Cost
from pepjax.integration.scorer import Rule, Scorer, Summariser, Summary
from pepjax.numerics.arrays import Estimate
from pepjax.numerics.logarithm import fast_log
from pepjax.numerics.statistics import Reference, Statistics
from pepjax.priors.base import Prior
from pepjax.within.base import Posterior
from pepjax.within.plug_in import PlugIn, PlugInPosterior


class LocalEB(Prior):
    """`GPrior` with each model's own best g = max(F − 1, 0), for its F statistic.

    A model with F ≤ 1 has slopes of exactly 0, and a Bayes factor of 1. So the data never speak
    for the constant model, however many they are.
    """

    def scorer(self, statistics: Statistics, largest: int, effort: int = 0) -> Scorer:
        rule = _BestG(statistics.reference.n - statistics.reference.dimension)
        return Scorer(statistics.data[None], Summariser(), rule, statistics.p)

    def posterior(self, statistics: Statistics) -> Posterior:
        reference = statistics.reference
        return PlugInPosterior(statistics, _BestShrinkage(reference.n - reference.dimension))

    def describe(self, reference: Reference) -> str:
        return "local empirical Bayes"


def _mean_squares(models: Summary, freedom: Scalar) -> tuple[Array, Array]:
    """F's numerator and denominator, over the reference model's mean square. Both 1 if F ≤ 1."""
    size = xp.maximum(models.size, 1)
    fitted = (1 - models.rss) * freedom / size
    is_useful = (fitted > 1) & (models.size > 0)
    residual = models.rss * freedom / xp.maximum(freedom - size, 1)
    return xp.where(is_useful, fitted, 1.0), xp.where(is_useful, residual, 1.0)


class _BestG(Rule):
    """BF = fitted^(−k/2) · residual^(−(freedom − k)/2), in the `_mean_squares`.

    It has a kink at F = 1, which a table could not follow.
    """

    freedom: Scalar

    def __call__(self, models: Summary) -> Estimate:
        fitted, residual = map(fast_log, _mean_squares(models, self.freedom))
        value = -(models.size * fitted + (self.freedom - models.size) * residual) / 2
        return Estimate(value, xp.zeros_like(value))

    @property
    def batch(self) -> int:
        return 2**24

    @property
    def cost(self) -> Cost:
        return costs.TABLE

    @property
    def work(self) -> float:
        return work.TABLE


class _BestShrinkage(PlugIn):
    def lost(self, models: Summary) -> Float[Array, " models"]:
        fitted, residual = _mean_squares(models, self.freedom)
        return residual / fitted
