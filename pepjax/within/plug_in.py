"""The posterior under a g-prior whose g is worked out from each model's own fit."""

import abc
from typing import Any

from jaxtyping import Float

from pepjax.execution.backend import Array, Scalar, once_each, xp
from pepjax.integration.best_g import mean_squares
from pepjax.integration.scorer import Summary
from pepjax.numerics import linalg
from pepjax.numerics.arrays import block_diagonal
from pepjax.numerics.spectrum import Columns, spectrum
from pepjax.within.base import Conjugate, Moments, Posterior
from pepjax.within.shrinkage import Shrinkage, ShrinkageMeans


class PlugIn(Shrinkage):
    """With s = g/(1 + g), β ~ N(s·β̂, σ²·s·G⁻¹) and σ² ~ IG(freedom/2, (1 − s·R²)/2)."""

    freedom: Scalar

    @abc.abstractmethod
    def lost(self, models: Summary) -> Float[Array, " models"]:
        """1 − s."""

    def scale(self, models: Summary) -> Float[Array, " models"]:
        """Of σ²."""
        return (models.rss + self.lost(models) * (1 - models.rss)) / 2

    def __call__(self, models: Summary) -> ShrinkageMeans:
        s = 1 - self.lost(models)
        noise = self.scale(models) / xp.maximum(self.freedom / 2 - 1, 0.5)
        return ShrinkageMeans(s, s * s, noise * s, 0 * s, 0 * s, 0 * s, noise)


class LocalEBShrinkage(PlugIn):
    """g = max(F − 1, 0), so 1 − s = min(1/F, 1)."""

    def lost(self, models: Summary) -> Float[Array, " models"]:
        fitted, residual = mean_squares(models, self.freedom)
        return residual / fitted


class PlugInPosterior(Posterior):
    """One conjugate law a model."""

    plug_in: PlugIn

    def shape(self, size: Scalar) -> Scalar:
        return self.plug_in.freedom / 2 + 0 * size

    def shrinkage(self, largest: int, effort: int = 0) -> Shrinkage:
        return self.plug_in

    def moments(self, columns: Columns) -> Moments:
        law = self._law(columns)
        noise = law.scale / xp.maximum(law.shape - 1, 0.5)
        return Moments(law.mean, noise[:, None, None] * law.root @ law.root.mT, law.error)

    def components(
        self, columns: Columns, uniform: Float[Array, " models"], noise: Any
    ) -> Conjugate:
        return once_each(self._law, columns)

    def _law(self, columns: Columns) -> Conjugate:
        model = spectrum(self.statistics, columns)
        reference = self.statistics.reference
        summary = Summary(model.used.sum(1), model.rss)
        s = 1 - self.plug_in.lost(summary)[:, None, None]
        fixed = xp.broadcast_to(reference.mean, (len(columns), reference.dimension))
        return Conjugate(
            mean=xp.concatenate([fixed, (s * model.axes @ model.fit[..., None])[..., 0]], 1),
            root=block_diagonal(linalg.cholesky(reference.variance), xp.sqrt(s) * model.axes),
            shape=xp.asarray(self.shape(model.rss)),
            scale=self.plug_in.scale(summary),
            error=0 * model.rss,
        )
