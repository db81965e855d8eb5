"""Posterior moments when X* = X: E[β] = E[g/(1 + g)]·β̂, with the factor tabulated by size and RSS.

Given (ε, z) the slopes are N(s·β̂, σ²·s·G⁻¹), with s = 1/(1 + ε), and the reference model's
coefficients are N((1 − z)·μ, σ²·(1 − z)·I).
"""

import abc
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pepjax.execution.backend import Array, Scalar, is_tracing, xp
from pepjax.execution.batches import run_batches, take_models
from pepjax.execution.pytrees import Module
from pepjax.integration.mixture import MixtureRule
from pepjax.integration.scorer import TOLERANCE, Summary
from pepjax.integration.table_rule import ModelTable
from pepjax.numerics.arrays import Estimate
from pepjax.numerics.statistics import Statistics


class Means(NamedTuple):
    """Each model's posterior means."""

    s: Float[Array, " models"]
    s_square: Float[Array, " models"]
    noise_s: Float[Array, " models"]
    """Of σ²·s."""
    z: Float[Array, " models"]
    z_square: Float[Array, " models"]
    sz: Float[Array, " models"]
    noise_t: Float[Array, " models"]
    """Of σ²·(1 − z)."""


class Shrinkage(Module):
    """The `Means`, as functions of a model's size and RSS."""

    @abc.abstractmethod
    def __call__(self, models: Summary) -> Means: ...

    @property
    def has_z(self) -> bool:
        return False

    @property
    def error(self) -> Scalar:
        return 0.0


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

        def evaluate(models: Summary, rule: MixtureRule = rule) -> Estimate:
            value, error = run_batches(
                _entries, rule, models, bytes_each=rule.bytes_each, cost_each=rule.cost
            )
            if is_tracing() or not (pending := np.flatnonzero(~(error <= TOLERANCE / 4))).size:
                return Estimate(value, error)
            if (finer := rule.finer()) is not None:
                value[:, pending], error[pending] = evaluate(take_models(models, pending), finer)
            return Estimate(value, error)

        table = ModelTable.build(evaluate, rule.mixture, statistics, largest, effort)
        return cls(table, statistics.reference.n, 1 + xp.linalg.norm(statistics.reference.mean))

    @property
    def has_z(self) -> bool:
        return len(self.table.table.coefficients) > 4

    @property
    def error(self) -> Scalar:
        return self.table.error

    def __call__(self, models: Summary) -> Means:
        log_noise, s, s_variance, noise_s, *rest = self.table.outputs(models)
        noise = xp.exp(log_noise)
        z, z_variance, covariance, noise_z = rest or [xp.zeros_like(s)] * 4
        return Means(
            s=s,
            s_square=s * s + s_variance * noise / (1 - models.rss + 1 / self.n),
            noise_s=noise * noise_s,
            z=z,
            z_square=z * z + z_variance * noise / self.fit**2,
            sz=s * z + covariance * noise / self.fit,
            noise_t=noise * (1 - noise_z),
        )


def _entries(rule: MixtureRule, models: Summary) -> Estimate:
    # The reference model has but one RSS, and no rule is held to its accuracy at any other.
    models = models._replace(rss=xp.where(models.size == 0, 1.0, models.rss))
    reference, weights = rule.path.reference, rule.weights(models)
    fit, mean = 1 + xp.linalg.norm(reference.mean), weights.mean
    noise, z = rule.mean_variance(models, weights), weights.z
    lost = (weights.ridge / (1 + weights.ridge))[:, None]  # 1 − s, without cancellation
    s_gap, z_gap, scale = mean(lost) - lost, z - mean(z), mean(noise)
    relative = [mean(s_gap**2) * (1 - models.rss + 1 / reference.n), mean(noise * (1 - lost))]
    entries = [xp.log(scale), 1 - mean(lost), *(each / scale for each in relative)]
    if rule.mixture.has_contour:
        relative = [mean(z_gap**2) * fit**2, mean(s_gap * z_gap) * fit, mean(noise * z)]
        entries += [mean(z), *(each / scale for each in relative)]
    return Estimate(xp.stack(entries), weights.error)
