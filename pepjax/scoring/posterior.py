"""The posterior of the coefficients and σ² within one model.

Coefficients are those of `Units`: the reference model's first, and then one slope a slot.
"""

import abc
import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from pepjax.numerics import linalg
from pepjax.numerics.arrays import Array, Scalar
from pepjax.numerics.spectrum import Spectrum, spectrum
from pepjax.numerics.statistics import Statistics
from pepjax.scoring.mixture import MixtureRule, Weights
from pepjax.scoring.path import Path, Ridged, diagonalise
from pepjax.scoring.scorer import Summary


class Moments(NamedTuple):
    """A posterior mean and covariance."""

    columns: Int[Array, "*models slots"]
    """Each slot's column, or p for none."""
    mean: Float[Array, "*models d"]
    covariance: Float[Array, "*models d d"]
    error: Float[Array, "*models"]


class Conjugate(NamedTuple):
    """θ | σ² ~ N(mean, σ²·root·rootᵀ), σ² ~ IG(shape, scale): one component of a posterior."""

    columns: Int[Array, "*draws slots"]
    mean: Float[Array, "*draws d"]
    root: Float[Array, "*draws d d"]
    shape: Float[Array, "*draws"]
    scale: Float[Array, "*draws"]
    error: Float[Array, "*draws"]

    def draw(self, key: PRNGKeyArray) -> tuple[Float[Array, " d"], Float[Array, ""]]:
        """θ and σ²."""
        gamma_key, normal_key = jax.random.split(key)
        variance = self.scale / jax.random.gamma(gamma_key, self.shape)
        noise = self.root @ jax.random.normal(normal_key, self.mean.shape)
        return self.mean + jnp.sqrt(variance) * noise, variance


class Posterior(eqx.Module):
    """One prior's posteriors on one data set, for models of at most `slots` columns."""

    statistics: Statistics
    slots: int = eqx.field(static=True)

    @abc.abstractmethod
    def moments(self, mask: Bool[Array, " p"]) -> Moments:
        """The mean and covariance. The latter means nothing unless `shape` exceeds 1."""

    @abc.abstractmethod
    def component(self, mask: Bool[Array, " p"], uniform: Scalar, key: PRNGKeyArray) -> Conjugate:
        """A random component. Spreading `uniform` evenly over (0, 1) stratifies the draws."""

    @abc.abstractmethod
    def shape(self, size: Scalar) -> Scalar:
        """The shape of σ² that sets the tails: moments exist below twice this order."""

    def finer(self) -> "Posterior | None":
        """A dearer way, for the models that this one cannot do accurately. Not traceable."""
        return None


class SpectralPath(Path):
    """The exact fit at any ridge, from a `Spectrum`."""

    @staticmethod
    def summary(model: Spectrum) -> Summary:
        detail = jnp.vstack([model.used, model.values, model.fit, model.shift])
        return Summary(model.used.sum(dtype=jnp.int32), model.rss, detail)

    def at(self, models: Summary, ridge: Float[Array, "*ridges"]) -> Ridged:
        def one(detail: Array, rss: Array) -> Ridged:
            used, values, fit, shift = detail[0], detail[1], detail[2], detail[3:]
            shrink = 1 / (1 + ridge[..., None] * values)
            mean = self.reference.mean + (shrink * fit) @ shift.T
            variance = self.reference.variance + (shrink[..., None, :] * shift) @ shift.T
            return Ridged(
                jnp.log(values * shrink) @ used,
                rss + ridge * (shrink @ (values * fit**2)),
                *diagonalise(jnp.moveaxis(mean, -1, 0), jnp.moveaxis(variance, (-2, -1), (0, 1))),
            )

        assert models.detail is not None
        return (jax.vmap(one, -1, -1) if models.size.ndim else one)(models.detail, models.rss)


class MixturePosterior(Posterior):
    """The posterior under a `Mixture`, whose rule has a `SpectralPath`."""

    rule: MixtureRule

    def shape(self, size: Scalar) -> Scalar:
        return self.rule.mixture.variance_shape(size)

    def finer(self) -> Posterior | None:
        rule = self.rule.finer()
        return None if rule is None else dataclasses.replace(self, rule=rule)

    def moments(self, mask: Bool[Array, " p"]) -> Moments:
        """Given (ε, z), θ has the mean m − K·W⁻¹μ and the covariance σ²·(D − K·W⁻¹·Kᵀ).

        There m and D are those under a flat prior on the reference model, and K = D·[I, Δᵀ]ᵀ.
        """
        model, reference = spectrum(self.statistics, mask, self.slots), self.statistics.reference
        summary = SpectralPath.summary(model)
        weights = self.rule.weights(summary)
        weight, noise = weights.weight, weights.weight * mean_variance(self.rule, summary, weights)
        shrink = 1 / (1 + weights.ridge[:, None] * model.values)
        flat = jnp.hstack([jnp.tile(reference.mean, (shrink.shape[0], 1)), shrink * model.fit])
        share, noise_share = weight.real.sum(1), noise.real.sum(1)
        covariance = block_diag(
            noise_share.sum() * reference.variance, jnp.diag(noise_share @ shrink)
        )
        pull = jnp.zeros_like(flat)
        if self.rule.mixture.has_contour:
            link = jnp.hstack([jnp.eye(reference.dimension), model.shift])
            gain = jax.vmap(lambda each: block_diag(reference.variance, jnp.diag(each)) @ link.T)(
                shrink
            )
            values, turn = linalg.eigh(link @ gain)
            gain, z = gain @ turn, weights.z[..., None]
            precision = z / (1 + z * (values[:, None] - reference.n_star / reference.n))
            h = precision * ((flat @ link.T)[:, None] @ turn)
            pull = jnp.einsum("uij,uj->ui", gain, (weight[..., None] * h).real.sum(1))
            spread = jnp.einsum("uz,uzi,uzj->uij", weight, h, h).real
            spread -= jax.vmap(jnp.diag)((noise[..., None] * precision).real.sum(1))
            covariance += jnp.einsum("uia,uab,ujb->ij", gain, spread, gain)
        mean = share @ flat - pull.sum(0)
        gap = flat - mean
        covariance += (share * gap.T) @ gap - gap.T @ pull - pull.T @ gap
        to_slots = block_diag(jnp.eye(reference.dimension), model.axes)
        return Moments(
            model.columns, to_slots @ mean, to_slots @ covariance @ to_slots.T, weights.error
        )

    def component(self, mask: Bool[Array, " p"], uniform: Scalar, key: PRNGKeyArray) -> Conjugate:
        """The posterior given a ridge, which is drawn from the nodes of the model's own rule."""
        model, reference = spectrum(self.statistics, mask, self.slots), self.statistics.reference
        summary = SpectralPath.summary(model)
        weights = self.rule.weights(summary)
        ladder = jnp.cumsum(weights.weight[:, 0])
        ridge = jnp.asarray(weights.ridge)[(ladder < uniform * ladder[-1]).sum()]
        shrink = 1 / (1 + ridge * model.values)
        return Conjugate(
            columns=model.columns,
            mean=jnp.concatenate([reference.mean, model.axes @ (shrink * model.fit)]),
            root=block_diag(linalg.cholesky(reference.variance), model.axes * jnp.sqrt(shrink)),
            shape=jnp.asarray(self.shape(summary.size.astype(float))),
            scale=self.rule.path.at(summary, ridge).rss / 2,
            error=weights.error,
        )


def mean_variance(rule: MixtureRule, model: Summary, weights: Weights) -> Array:
    """E[σ²] at each node, or a finite stand-in where there is none."""
    fit = jax.tree.map(lambda field: field[..., None], rule.path.at(model, weights.ridge))
    shape = rule.mixture.variance_shape(model.size.astype(float))
    return rule.mixture.variance_scale(fit, weights.z) / jnp.where(shape > 1, shape - 1, 1.0)
