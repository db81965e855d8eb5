"""The Bayes factor of a g-prior at each model's own best g, which is max(F − 1, 0)."""

from pepjax.execution import costs, work
from pepjax.execution.backend import Array, Scalar, xp
from pepjax.execution.costs import Cost
from pepjax.integration.scorer import ALL_AT_ONCE, Rule, Summary
from pepjax.numerics.arrays import Estimate
from pepjax.numerics.logarithm import fast_log


def mean_squares(models: Summary, freedom: Scalar) -> tuple[Array, Array]:
    """F's numerator and denominator, over the reference model's mean square. Both 1 if F ≤ 1."""
    size = xp.maximum(models.size, 1)
    fitted = (1 - models.rss) * freedom / size
    is_useful = (fitted > 1) & (models.size > 0)
    residual = models.rss * freedom / xp.maximum(freedom - size, 1)
    return xp.where(is_useful, fitted, 1.0), xp.where(is_useful, residual, 1.0)


class LocalEBRule(Rule):
    """BF = fitted^(−k/2) · residual^(−(freedom − k)/2), in the `mean_squares`.

    It has a kink at F = 1, which a table could not follow.
    """

    freedom: Scalar

    def __call__(self, models: Summary) -> Estimate:
        fitted, residual = map(fast_log, mean_squares(models, self.freedom))
        value = -(models.size * fitted + (self.freedom - models.size) * residual) / 2
        return Estimate(value, xp.zeros_like(value))

    @property
    def batch(self) -> int:
        return ALL_AT_ONCE

    @property
    def cost(self) -> Cost:
        return costs.TABLE

    @property
    def work(self) -> float:
        return work.TABLE
