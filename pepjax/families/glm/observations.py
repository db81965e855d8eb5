"""The rows of a logistic or Poisson regression, which no smaller statistic can replace."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution.backend import Array, Scalar, is_tracing, look_up, xp
from pepjax.execution.pytrees import Module, static
from pepjax.families.fitted.coefficients import inner_product_factor
from pepjax.families.glm.family import GLM
from pepjax.numerics import linalg
from pepjax.numerics.arrays import diagonal_matrix, slots

_MOST_GRAM_COLUMNS = 256
"""With more, fitting the full model for the sake of a good start costs more than it saves."""


class Columns(NamedTuple):
    """Some models, each as a list of rows of `Observations.Z`. The model axis is the first."""

    ids: Int[Array, "models slots"]
    is_used: Bool[Array, "models slots"]
    gram: Float[Array, "models slots slots"]
    """G = XᵀNX/ΣN, with a 1 on the diagonal in each unused slot."""
    basis: Float[Array, "models slots slots"] | None = None
    """If given, the model's design is X·basis, and G is the identity."""
    bands: Int[Array, "models 2"] | None = None
    """If given, its prior is only the part from the first of these bands up to the second."""

    def plain(self, beta: Float[Array, "models *draws slots"]) -> Array:
        """Coefficients on the basis, as those of the rows of `Observations.Z`."""
        if self.basis is None:
            return beta
        return (beta.reshape(len(beta), -1, beta.shape[-1]) @ self.basis.mT).reshape(beta.shape)

    def block(self, matrix: Array) -> Float[Array, "models slots slots"]:
        """Each model's part of a matrix over all columns."""
        part = look_up(matrix.ravel(), self.ids[:, :, None] * matrix.shape[1] + self.ids[:, None])
        return part + diagonal_matrix(~self.is_used)


class NewRow(NamedTuple):
    """One more row, on the scales of `Observations`."""

    z: Float[np.ndarray, " columns+2"]
    y: float
    size: float
    offset: float


class Observations(Module):
    """Columns are centred and scaled to variance 1, with the weights N."""

    family: GLM
    Z: Float[Array, "columns+2 n"]
    """The intercept, the columns in `always`, the free ones, and zeros for unused slots."""
    y: Float[Array, " n"]
    size: Float[Array, " n"]
    """N: trials, or exposures with a mean of 1."""
    offset: Float[Array, " n"] | None
    """Of a binomial response, centred."""
    n: Scalar
    """ΣN: the number of trials, or of counts."""
    intercept: Scalar
    """The link of the mean response."""
    totals: Float[Array, " columns+2"]
    """Zy."""
    factor: Float[Array, "columns+2 rows"]
    """Its rows have the inner products G."""
    gram: Float[Array, "columns+2 columns+2"] | None
    """G, unless there are too many columns."""
    quadratic: Float[Array, "columns+3 columns+2"] | None
    """A curvature, and below it a slope at 0, that describe the log likelihood near a good fit."""
    extent: Float[Array, " columns+2"]
    """Each column's largest absolute value."""
    origin: Int[Array, " p"]
    """Each free column's number, before any were screened out."""
    d0: int = static()

    @classmethod
    def build(
        cls,
        family: GLM,
        Z: np.ndarray,
        y: np.ndarray,
        size: np.ndarray,
        offset: Array | None,
        d0: int,
    ) -> "Observations":
        n = float(size.sum())
        factor = inner_product_factor(Z, size)
        gram = factor @ factor.T if len(Z) <= _MOST_GRAM_COLUMNS else None
        intercept = float(family.link(y.sum() / n))
        origin = np.arange(len(Z) - 1 - d0)
        extent = np.maximum(Z.max(1), -Z.min(1))
        return cls(
            family, Z, y, size, offset, n, intercept, Z @ y, factor, gram, None, extent, origin, d0
        )

    @property
    def p(self) -> int:
        """The number of free columns."""
        return self.Z.shape[0] - 1 - self.d0

    @property
    def information(self) -> Scalar:
        """In a trial or a unit of exposure, at the mean response."""
        return self.family.information(xp.asarray(self.intercept))

    @functools.cached_property
    def kurtosis(self) -> Float[np.ndarray, " columns+2"]:
        """Each column's fourth moment."""
        return np.einsum("cn,cn,cn,cn,n->c", self.Z, self.Z, self.Z, self.Z, self.size / self.n)

    def largest_move(
        self, columns: Columns, step: Float[Array, "models slots"]
    ) -> Float[Array, " models"]:
        """A bound on how far a step moves any row's η: by its columns, or by the sum of squares."""
        by_column = (xp.abs(columns.plain(step)) * xp.asarray(self.extent)[columns.ids]).sum(1)
        mean_square = xp.einsum("mi,mij,mj->m", step, columns.gram, step)
        return xp.minimum(by_column, xp.sqrt(abs(mean_square) * self.n / self.size.min()))

    def with_row(self, row: NewRow) -> "Observations":
        """The likelihood of one row more. G and n, and so the prior, stay as they are."""
        offset = np.zeros(self.y.size) if self.offset is None else self.offset
        return dataclasses.replace(
            self,
            Z=np.column_stack([self.Z, row.z]),
            y=np.append(self.y, row.y),
            size=np.append(self.size, row.size),
            offset=np.append(offset, row.offset),
            totals=self.totals + row.y * row.z,
            extent=np.maximum(self.extent, abs(row.z)),
        )

    def restricted(self, columns: Int[np.ndarray, " kept"]) -> "Observations":
        kept = np.concatenate([np.arange(self.d0), self.d0 + columns, [self.d0 + self.p]])
        quadratic = self.quadratic
        return dataclasses.replace(
            self,
            Z=self.Z[kept],
            totals=self.totals[kept],
            factor=self.factor[kept],
            gram=None if self.gram is None else self.gram[np.ix_(kept, kept)],
            quadratic=None if quadratic is None else quadratic[np.ix_(np.append(kept, -1), kept)],
            extent=self.extent[kept],
            origin=self.origin[columns],
        )

    def columns(
        self, masks: Bool[Array, "p models"], largest: int, orthonormal: bool = False
    ) -> Columns:
        """Models of up to `largest` free columns. Any larger one becomes the reference model.

        orthonormal: go through QR, which costs more and loses nothing to collinearity.
        """
        masks = (masks & (masks.sum(0) <= largest)).T
        free, _ = slots(masks, largest if is_tracing() else int(masks.sum(1).max()))
        fixed = xp.broadcast_to(xp.arange(self.d0), (len(masks), self.d0))
        ids = xp.hstack([fixed, self.d0 + free])
        is_used = ids < self.d0 + self.p
        d = ids.shape[1]
        columns = Columns(ids, is_used, xp.broadcast_to(xp.eye(d), (len(ids), d, d)))
        if self.gram is not None and not orthonormal:
            return columns._replace(gram=columns.block(self.gram))
        own = xp.asarray(self.factor)[ids]
        unused = diagonal_matrix(~is_used)
        if not orthonormal:
            return columns._replace(gram=own @ own.mT + unused)
        upper = linalg.r_factor(xp.concatenate([own, unused], 2).mT)
        signs = xp.where(xp.linalg.diagonal(upper) < 0, -1.0, 1.0)
        return columns._replace(basis=linalg.invert_upper(upper * signs[..., None]))
