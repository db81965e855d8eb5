"""The posterior under a prior that mixes conjugate ones over a ridge ε, and perhaps over z."""

import dataclasses
from typing import Any

from jaxtyping import Float, Inexact

from pepjax.execution import costs
from pepjax.execution.backend import Array, Scalar, once_each, xp
from pepjax.execution.costs import Cost
from pepjax.integration.mixture import AdaptiveRule, Mixture, MixtureRule, MixtureWeights
from pepjax.integration.ridge_path import ProportionalPath
from pepjax.numerics import linalg
from pepjax.numerics.arrays import block_diagonal, diagonal_matrix
from pepjax.numerics.spectrum import Columns, Spectrum, spectrum
from pepjax.numerics.statistics import Reference, Statistics
from pepjax.within.base import Conjugate, Moments, Posterior, Predictive
from pepjax.within.mixture_predictive import MixturePredictive
from pepjax.within.spectral_path import SpectralPath, summarise


class MixturePosterior(Posterior):
    """The posterior under a `Mixture`, by the weights of a quadrature rule."""

    rule: MixtureRule

    @staticmethod
    def plain_rule(mixture: Mixture, statistics: Statistics) -> AdaptiveRule:
        kind = ProportionalPath if statistics.training is None else SpectralPath
        return AdaptiveRule(mixture, kind(statistics.reference), effort=1)

    def shape(self, size: Scalar) -> Scalar:
        return self.rule.mixture.variance_shape(size)

    @property
    def batch(self) -> int:
        return self.rule.batch

    @property
    def moments_cost(self) -> Cost:
        return costs.MOMENTS + self.rule.cost

    def finer(self) -> Posterior | None:
        rule = self.rule.finer()
        return None if rule is None else dataclasses.replace(self, rule=rule)

    def predictive(self) -> Predictive | None:
        longer = self.rule.mixture.with_new_row()
        if longer is None:
            return None
        return MixturePredictive(self.statistics, self.rule, *longer)

    def moments(self, columns: Columns) -> Moments:
        """Given (ε, z), θ has the mean m − K·W⁻¹μ and the covariance σ²·(D − K·W⁻¹·Kᵀ).

        There m and D are those under a flat prior on the reference model, and K = D·[I, Δᵀ]ᵀ.
        """
        model = spectrum(self.statistics, columns)
        reference = self.statistics.reference
        summary = summarise(model)
        weights = self.rule.weights(summary)
        noise = weights.weight * self.rule.mean_variance(summary, weights)
        shrink = 1 / (1 + weights.ridge.T[..., None] * model.values[:, None])
        flat = _after(reference.mean, shrink * model.fit[:, None])
        share, noise_share = (each.real.sum(1).T[:, None] for each in (weights.weight, noise))
        covariance = block_diagonal(
            noise_share.sum(2, keepdims=True) * reference.variance,
            diagonal_matrix((noise_share @ shrink)[:, 0]),
        )
        mean = share @ flat
        pull = None
        if self.rule.mixture.has_contour:
            pull, spread = _pull_to_zero(model, reference, weights, noise, shrink)
            mean = mean - pull.sum(1, keepdims=True)
            covariance = covariance + spread
        gap = flat - mean
        covariance += (gap.mT * share) @ gap
        if pull is not None:
            cross = gap.mT @ pull
            covariance -= cross + cross.mT
        to_slots = block_diagonal(xp.eye(reference.dimension), model.axes)
        return Moments(
            (mean @ to_slots.mT)[:, 0], to_slots @ covariance @ to_slots.mT, weights.error
        )

    def components(
        self, columns: Columns, uniform: Float[Array, " models"], noise: Any
    ) -> Conjugate:
        """The posterior given a ridge, which is drawn from the nodes of the model's own rule."""

        def decomposed(columns: Columns) -> tuple[Spectrum, Array, Array, Array]:
            model = spectrum(self.statistics, columns)
            weights = self.rule.weights(summarise(model))
            return model, weights.ridge.T, xp.cumsum(weights.weight[:, 0], 0).T, weights.error

        model, ridges, ladder, error = once_each(decomposed, columns)
        summary = summarise(model)
        reference = self.statistics.reference
        rung = (ladder < (uniform * ladder[:, -1])[:, None]).sum(1)
        ridge = ridges[xp.arange(len(columns)), rung]
        shrink = 1 / (1 + ridge[:, None] * model.values)
        root = model.axes * xp.sqrt(shrink)[:, None]
        return Conjugate(
            mean=_after(reference.mean, (model.axes @ (shrink * model.fit)[..., None])[..., 0]),
            root=block_diagonal(linalg.cholesky(reference.variance), root),
            shape=xp.asarray(self.shape(summary.size.astype(float))),
            scale=self.rule.path.at(summary, ridge).rss / 2,
            error=error,
        )


def _pull_to_zero(
    model: Spectrum,
    reference: Reference,
    weights: MixtureWeights,
    noise: Inexact[Array, "outer inner models"],
    shrink: Float[Array, "models outer slots"],
) -> tuple[Float[Array, "models outer d"], Float[Array, "models d d"]]:
    """What a proper prior on the reference model does. With h = W⁻¹μ, that is each ridge's share
    of E[K·h], and E[K·(h·hᵀ − σ²·W⁻¹)·Kᵀ]. Along V's eigenvectors W is diagonal.
    """
    moved = model.shift[:, None] * shrink[:, :, None]
    values, turn = linalg.eigh(reference.variance + moved @ model.shift.mT[:, None])
    mean = reference.mean + (moved @ model.fit[:, None, :, None])[..., 0]
    gain = turn.mT @ _after(reference.variance, moved)
    z = weights.z
    precision = z / (1 + z * (values.T[:, :, None] - reference.n_star / reference.n))
    h = precision * (mean[..., None] * turn).sum(-2).T[:, :, None]
    first = (weights.weight * h).real.sum(2).T
    second = (weights.weight * h * h[:, None]).real.sum(3).T
    second -= diagonal_matrix((noise * precision).real.sum(2).T)
    left, right = (each.reshape(len(gain), -1, gain.shape[-1]) for each in (gain, second @ gain))
    return (first[..., None] * gain).sum(2), left.mT @ right


def _after(first: Array, slopes: Array) -> Array:
    """The reference model's part, which is the same for all, and then the slopes'."""
    return xp.concatenate(
        [xp.broadcast_to(first, (*slopes.shape[:-1], first.shape[-1])), slopes], -1
    )
