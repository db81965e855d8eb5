"""With X* = X a posterior is least squares, shrunk by amounts that a table can hold.

Given (ε, z) the slopes are N(s·β̂, σ²·s·G⁻¹), with s = 1/(1 + ε), and the reference model's
coefficients are N((1 − z)·μ, σ²·(1 − z)·I).
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from pepjax.numerics.arrays import (
    Array,
    Estimate,
    Scalar,
    call_in_batches,
    map_batches,
    take_models,
)
from pepjax.numerics.statistics import Statistics
from pepjax.scoring.mixture import MixtureRule
from pepjax.scoring.posterior import mean_variance
from pepjax.scoring.scorer import TOLERANCE, Summary
from pepjax.scoring.table_rule import ModelTable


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


class Shrinkage(eqx.Module):
    """The table. Variances are held relative to σ², so its error is theirs as a share."""

    table: ModelTable
    n: Scalar
    fit: Scalar
    """|μ|."""

    @classmethod
    def accurate(cls, rule: MixtureRule, statistics: Statistics, largest: int) -> "Shrinkage":
        """The table for models of up to `largest` columns. Not traceable."""

        def evaluate(models: Summary) -> Estimate:
            def by(rule: MixtureRule, models: Summary) -> Estimate:
                return call_in_batches(lambda batch: _entries(rule, batch), models, rule.batch)

            current: MixtureRule | None = rule
            value, error = map(np.array, by(rule, models))
            while (pending := np.flatnonzero(~(error <= TOLERANCE / 4))).size:
                if current is None or (current := current.finer()) is None:
                    break
                value[:, pending], error[pending] = by(current, take_models(models, pending))
            return Estimate(value, error)

        table = ModelTable.accurate(evaluate, rule.mixture, statistics, largest)
        reference = statistics.reference
        return cls(table, reference.n, 1 + float(np.linalg.norm(reference.mean)))

    @classmethod
    def traced(
        cls, rule: MixtureRule, statistics: Statistics, largest: int, pieces: int
    ) -> "Shrinkage":
        """A table of a set size, which reports whatever error it has."""

        def evaluate(models: Summary) -> Estimate:
            return map_batches(lambda batch: _entries(rule, batch), models, rule.batch)

        table = ModelTable.traced(evaluate, rule.mixture, statistics, largest, pieces)
        return cls(table, statistics.reference.n, 1 + jnp.linalg.norm(statistics.reference.mean))

    @property
    def has_z(self) -> bool:
        return len(self.table.table.coefficients) > 4

    def __call__(self, models: Summary) -> Means:
        log_noise, s, s_variance, noise_s, *rest = self.table.outputs(models)
        noise = jnp.exp(log_noise)
        z, z_variance, covariance, noise_z = rest or [jnp.zeros_like(s)] * 4
        return Means(
            s=s,
            s_square=s * s + s_variance * noise / (1 - models.rss + 1 / self.n),
            noise_s=noise * noise_s,
            z=z,
            z_square=z * z + z_variance * noise / self.fit**2,
            sz=s * z + covariance * noise / self.fit,
            noise_t=noise * (1 - noise_z),
        )


@jax.jit
def _entries(rule: MixtureRule, models: Summary) -> Estimate:
    reference = rule.path.reference
    fit = 1 + jnp.linalg.norm(reference.mean)

    def of_model(model: Summary) -> Estimate:
        weights = rule.weights(model)

        def mean(values: Array) -> Array:
            return (weights.weight * values).real.sum()

        noise, z = mean_variance(rule, model, weights), weights.z
        lost = (weights.ridge / (1 + weights.ridge))[:, None]  # 1 − s, without cancellation
        s_gap, z_gap, scale = mean(lost) - lost, z - mean(z), mean(noise)
        relative = [mean(s_gap**2) * (1 - model.rss + 1 / reference.n), mean(noise * (1 - lost))]
        entries = [jnp.log(scale), 1 - mean(lost), *(each / scale for each in relative)]
        if rule.mixture.has_contour:
            relative = [mean(z_gap**2) * fit**2, mean(s_gap * z_gap) * fit, mean(noise * z)]
            entries += [mean(z), *(each / scale for each in relative)]
        return Estimate(jnp.stack(entries), weights.error)

    return jax.vmap(of_model, -1, -1)(models)
