"""The rows of a regression, which no smaller statistic can replace, and their likelihood.

`Observations` has independent rows, and no parameters but the coefficients. All else in this folder
reaches the likelihood through its methods, so a subclass may have a further parameter, as the
negative binomial does, or rows that depend on each other, as Cox's risk sets do.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution.backend import Array, Scalar, is_tracing, look_up, xp
from pepjax.execution.pytrees import Module, static
from pepjax.families.fitted.coefficients import Drawn, inner_product_factor
from pepjax.families.glm.family import GLM
from pepjax.numerics import linalg
from pepjax.numerics.arrays import diagonal_matrix, slots

Beta = Float[Array, "models slots"]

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


class Rows(NamedTuple):
    """A block of `Observations`."""

    Z: Float[Array, "columns rows"]
    size: Float[Array, " rows"]
    rate: Float[Array, " rows"]
    offset: Float[Array, " rows"] | None

    def design(
        self, columns: Columns, some: slice = slice(None)
    ) -> Float[Array, "models slots rows"]:
        own = self.Z[columns.ids[some]]
        return own if columns.basis is None else columns.basis[some].mT @ own

    def shifted(self, eta: Array) -> Array:
        return eta if self.offset is None else eta + self.offset


class Expansion(NamedTuple):
    """Of Σ N·b(η) over a block of rows, to the second order."""

    cumulant: Float[Array, " models"]
    """The sum itself."""
    mean: Float[Array, "models rows"]
    """∂b/∂η."""
    variance: Float[Array, "models rows"]
    """∂²b/∂η²."""
    mixed: Float[Array, "models rows"] | None = None
    """∂²b/∂η∂u, for any further parameter u."""
    further: Float[Array, "models 2"] | None = None
    """The sum's first two derivatives by u."""


class Local(NamedTuple):
    """A log likelihood near a point. Terms that are the same in all models are left out."""

    value: Float[Array, " models"]
    gradient: Beta
    information: Float[Array, "models slots slots"]


class NewRow(NamedTuple):
    """One more row, on the scales of `Observations`."""

    z: Float[np.ndarray, " columns+2"]
    y: float
    size: float
    offset: float


class Observations(Module):
    """Columns are centred and scaled to variance 1, with the weights N.

    The log likelihood is `totals`·β − Σ N·b(η) + `beyond_rows`(β).
    """

    further: ClassVar[int] = 0
    """1 if the family has a parameter u of its own. It has the slot after the intercept's."""
    are_independent: ClassVar[bool] = True
    """Whether rows may be taken a block at a time, and equal ones merged."""

    family: GLM
    Z: Float[Array, "columns+2 n"]
    """The intercept, zeros for any u, the columns in `always`, the free ones, and zeros for unused
    slots."""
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
    """The reference model's number of slots."""

    @classmethod
    def build(
        cls,
        family: GLM,
        Z: Array,
        y: Array,
        size: Array,
        offset: Array | None,
        d0: int,
    ) -> "Observations":
        n = size.sum()
        factor = inner_product_factor(Z, size)
        gram = factor @ factor.T if len(Z) <= _MOST_GRAM_COLUMNS else None
        intercept = family.link(y.sum() / n)
        origin = np.arange(len(Z) - 1 - d0)
        extent = xp.maximum(Z.max(1), -Z.min(1))
        return cls(
            family, Z, y, size, offset, n, intercept, Z @ y, factor, gram, None, extent, origin, d0
        )

    @property
    def p(self) -> int:
        """The number of free columns."""
        return self.Z.shape[0] - 1 - self.d0

    @property
    def first_slope(self) -> int:
        return 1 + self.further

    @property
    def prior_weights(self) -> Float[Array, " n"]:
        """The N of G."""
        return self.size

    @property
    def information(self) -> Scalar:
        """In a trial or a unit of exposure, at the mean response."""
        return self.family.information(xp.asarray(self.intercept))

    def fourth_moments(self, columns: Int[Array, " some"] | slice) -> Float[Array, " some"]:
        """`kurtosis` of these columns. Nothing may be cached in a trace."""
        if is_tracing():
            return self.Z[columns] ** 4 @ (self.size / self.n)
        return self.kurtosis[columns]

    @functools.cached_property
    def kurtosis(self) -> Float[np.ndarray, " columns+2"]:
        """Each column's fourth moment."""
        return np.einsum("cn,cn,cn,cn,n->c", self.Z, self.Z, self.Z, self.Z, self.size / self.n)

    @property
    def rows(self) -> Rows:
        return Rows(self.Z, self.size, self.y / self.size, self.offset)

    def constant(self, slots: int) -> Float[Array, " slots"]:
        """The constant model's coefficients, or near them."""
        return self.intercept * (np.arange(slots) == 0)

    def is_coefficient(self, columns: Columns) -> Bool[Array, "models slots"]:
        """Which slots hold the intercept or a slope."""
        return columns.is_used & ((columns.ids == 0) | (columns.ids >= self.first_slope))

    def cumulant(
        self, rows: Rows, eta: Float[Array, "*models rows"], beta: Float[Array, "*models slots"]
    ) -> Float[Array, "*models"]:
        """Σ N·b(η). Of β, only the slots before the slopes are read."""
        return self.family.cumulant(rows.rate, eta) @ rows.size

    def slope(self, rows: Rows, eta: Float[Array, "models rows"]) -> Float[Array, "models rows"]:
        """The `mean` of `expansion` alone. It is not asked for if there is a further parameter."""
        return self.family.slope(rows.rate, eta)

    def expansion(self, rows: Rows, eta: Float[Array, "models rows"], beta: Beta) -> Expansion:
        cumulant, mean, variance = self.family.expansion(rows.rate, eta)
        return Expansion(cumulant @ rows.size, mean, variance)

    def beyond_rows(self, beta: Float[Array, "*models slots"]) -> Float[Array, "*models"] | float:
        """Any part of the log likelihood that depends only on the slots before the slopes."""
        return 0.0

    def whole_gradient(self, beta: Beta, of_rows: Beta, further: Array | None) -> Beta:
        """The gradient, from its part through η and the sum of `Expansion.further`."""
        return of_rows

    def whole_information(
        self, columns: Columns, beta: Beta, found: Local, mixed: Beta | None, further: Array | None
    ) -> Float[Array, "models slots slots"]:
        """The information, from Σ N·b″·x·xᵀ in `found`, and the other sums of `Expansion`."""
        return found.information

    def folded(self, beta: Beta) -> Beta:
        """Of the points that have the same likelihood by symmetry, the one that is fitted."""
        return beta

    def normal_root(self, beta: Beta, root: Array) -> Float[Array, "models slots slots"]:
        """From the Cholesky factor of the curvature at a mode, that of a normal approximation."""
        return root

    def covering(self, beta: Beta, root: Array) -> Float[Array, "models slots slots"]:
        """The same for a proposal, which must not be narrower than the posterior."""
        return root

    def further_change(
        self, beta: Beta, spread: Array
    ) -> Float[Array, "models slots slots"] | float:
        """What a further parameter adds to `curvature_change`."""
        return 0.0

    def roots(
        self, information: Float[np.ndarray, " n"], ridge: float, beta: np.ndarray
    ) -> Float[np.ndarray, "2 columns+2 rows"]:
        """Rows whose inner products are a posterior's curvature near these β; and others with G.

        information: the rows' typical b″ there.
        """
        weights = np.stack([information * self.size, 0 * self.size])
        weights += np.outer([ridge, 1.0], self.prior_weights / self.n)
        return np.asarray(self.Z) * np.sqrt(weights)[:, None]

    def magnitude(self, beta: Beta) -> Float[Array, " models"]:
        """About the size of the terms that cancel in the log likelihood."""
        return self.n * (1 + xp.abs(beta).max(1))

    def distance(self, columns: Columns, beta: Beta, step: Beta) -> Float[Array, " models"]:
        """How far a step goes: the root mean square of the change in η."""
        return xp.sqrt(abs(xp.einsum("mi,mij,mj->m", step, columns.gram, step)))

    def reported(self, drawn: Drawn) -> Drawn:
        """Draws of all the slots, as the family's coefficients and parameters."""
        return drawn

    def margins(self, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows, and the way that each one's η may move at no loss: 1 for up, −1 for down, or 0."""
        is_full = self.y == self.size * self.family.largest_mean
        return design, np.asarray(1.0 * is_full - (self.y == 0))

    def families(self, mean: np.ndarray, sd: np.ndarray) -> Iterator[tuple[GLM, float]]:
        """The family at the nodes of a rule for a normal law of any u, with their log weights."""
        yield self.family, 0.0

    def left_out(self, row: NewRow) -> float:
        """The part of a row's N·ℓ that `totals` lacks."""
        return row.y * row.offset

    def largest_move(
        self, columns: Columns, step: Float[Array, "models slots"]
    ) -> Float[Array, " models"]:
        """A bound on how far a step moves any row's η: by its columns, or by the sum of squares."""
        by_column = (xp.abs(columns.plain(step)) * xp.asarray(self.extent)[columns.ids]).sum(1)
        mean_square = xp.einsum("mi,mij,mj->m", step, columns.gram, step)
        return xp.minimum(by_column, xp.sqrt(abs(mean_square) * self.n / self.size.min()))

    def with_row(self, row: NewRow) -> Self:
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

    def restricted(self, columns: Int[np.ndarray, " kept"]) -> Self:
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
