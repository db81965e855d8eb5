"""Every model's posterior moments from one table, when X* = X.

Put into the formulas of `within/shrinkage.py`, its values must equal `MixturePosterior.moments`.
"""

from pepjax.execution.backend import Scalar, is_tracing, xp
from pepjax.execution.costs import Cost
from pepjax.fast.table import NODE_TOLERANCE, ModelTable
from pepjax.integration.mixture import MixtureRule
from pepjax.integration.scorer import Rule, Summary, refined, score_in_batches
from pepjax.numerics.arrays import Estimate
from pepjax.numerics.statistics import Statistics
from pepjax.within.shrinkage import Shrinkage, ShrinkageMeans

_ENTRIES_WITHOUT_Z = 4


class ShrinkageTable(Shrinkage):
    """The table. Variances are held relative to σ², so its error is theirs as a share."""

    table: ModelTable
    n: Scalar
    fit: Scalar
    """1 + |μ|."""

    @classmethod
    def build(
        cls, rule: MixtureRule, statistics: Statistics, largest: int, effort: int
    ) -> "ShrinkageTable":
        """The table for models of up to `largest` columns."""
        entries = _Entries(rule)

        def evaluate(models: Summary) -> Estimate:
            found = score_in_batches(entries, models)
            return (
                found if is_tracing() else refined(entries, models, found, True, NODE_TOLERANCE)[0]
            )

        table = ModelTable.build(evaluate, rule.mixture, statistics, largest, effort)
        return cls(table, statistics.reference.n, 1 + xp.linalg.norm(statistics.reference.mean))

    @property
    def has_z(self) -> bool:
        return len(self.table.table.coefficients) > _ENTRIES_WITHOUT_Z

    @property
    def error(self) -> Scalar:
        return self.table.error

    def __call__(self, models: Summary) -> ShrinkageMeans:
        log_noise, s, s_variance, noise_s, *rest = self.table.outputs(models)
        noise = xp.exp(log_noise)
        z, z_variance, covariance, noise_z = rest or [xp.zeros_like(s)] * 4
        return ShrinkageMeans(
            s=s,
            s_square=s * s + s_variance * noise / (1 - models.rss + 1 / self.n),
            noise_s=noise * noise_s,
            z=z,
            z_square=z * z + z_variance * noise / self.fit**2,
            sz=s * z + covariance * noise / self.fit,
            noise_t=noise * (1 - noise_z),
        )


class _Entries(Rule):
    """What the table holds of each model, in the order in which `ShrinkageTable` unpacks it."""

    rule: MixtureRule

    def __call__(self, models: Summary) -> Estimate:
        # The reference model has but one RSS, and no rule is held to its accuracy at any other.
        models = models._replace(rss=xp.where(models.size == 0, 1.0, models.rss))
        reference = self.rule.path.reference
        weights = self.rule.weights(models)
        mean = weights.mean
        noise = self.rule.mean_variance(models, weights)
        scale = mean(noise)
        lost = (weights.ridge / (1 + weights.ridge))[:, None]  # 1 − s, without cancellation
        s_gap = mean(lost) - lost
        relative = [mean(s_gap**2) * (1 - models.rss + 1 / reference.n), mean(noise * (1 - lost))]
        entries = [xp.log(scale), 1 - mean(lost), *(each / scale for each in relative)]
        if self.rule.mixture.has_contour:
            z = weights.z
            z_gap = z - mean(z)
            fit = 1 + xp.linalg.norm(reference.mean)
            relative = [mean(z_gap**2) * fit**2, mean(s_gap * z_gap) * fit, mean(noise * z)]
            entries += [mean(z), *(each / scale for each in relative)]
        return Estimate(xp.stack(entries), weights.error)

    def finer(self) -> Rule | None:
        finer = self.rule.finer()
        return None if finer is None else _Entries(finer)

    @property
    def batch(self) -> int:
        return self.rule.batch

    @property
    def cost(self) -> Cost:
        return self.rule.cost

    @property
    def work(self) -> float:
        return self.rule.work
