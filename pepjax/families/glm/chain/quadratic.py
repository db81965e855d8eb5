"""A normal approximation to the posterior of every model near a chain's own.

One matrix A = Xᵀ(W + λ̄/ΣN)NX serves as the curvature everywhere, up to a factor s. W holds the
rows' typical information, which the pilot run finds. About a point β with the gradient g, the log
density is then that of least squares with the right side u = A·β + g/s. So for a model γ,

    β_γ ≈ N(V·u, V/s),  where V is the inverse of A's block on γ.

For a term of w columns that γ lacks, let D be its block of A and ũ its part of u, both less what γ
explains; and let D_G be the same block of the prior's G. Adding it has the log Bayes factor

    s·ũᵀD⁻¹ũ/2 + (w/2)·log(λ/s) + ½·log(|D_G|/|D|).

For a term that γ holds, the same formula with its blocks of V and G⁻¹, and its part of V·u, gives
what dropping it would lose. None of this need be accurate, since it only proposes moves.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution.backend import Array, Scalar, xp
from pepjax.execution.pytrees import Module
from pepjax.families.glm.chain.density import Point, Whole
from pepjax.families.glm.chain.sweeps import Held, Sweeper, SweptModel
from pepjax.families.glm.observations import Observations
from pepjax.numerics import linalg
from pepjax.numerics.estimable import Estimable, OverlapLayout
from pepjax.numerics.overlap import Overlap

LEAST_PIVOT = 1e-6
"""Of G. Sweeping a column in and out leaves errors of 1e-16 over its pivot, which must stay far
below that pivot. So a column that keeps less of its variance is taken as collinear."""

Masks = Bool[Array, "chains p"]
ByTerm = Float[Array, "chains p"]
_Each = Float[Array, " chains"]


class Factored(NamedTuple):
    """What the approximation needs of each chain's model, whatever its coefficients."""

    mask: Masks
    swept: SweptModel
    whitening: tuple[Float[Array, "chains members width width"], ...]
    """By group: T, where TᵀT is the inverse of D; or for a term that is in, of V's block."""
    log_ratio: ByTerm
    """½·log(|D_G|/|D|). It is NaN if the model with the term has collinear columns."""


class LocalNormal(NamedTuple):
    """The approximation about a point."""

    right: Whole
    """u."""
    scale: _Each
    """s."""
    ridge: _Each
    """λ."""


class Quadratic(Module):
    sweeper: Sweeper
    groups: tuple[Int[Array, "members width"], ...]
    """The columns of the terms of each width."""
    owners: Int[Array, " columns"]
    """Each column's term; p for the reference model's, and p + 1 for the last, which is padding."""
    widths: Int[Array, " p"]
    information: Scalar
    """The mean of W."""
    ridge: Scalar
    """λ̄."""
    layout: OverlapLayout | None = None
    """If terms overlap, each model is swept on a basis of its columns."""

    @classmethod
    def build(
        cls,
        data: Observations,
        widths: tuple[int, ...],
        information: Float[np.ndarray, " n"],
        ridge: float,
        beta: Float[np.ndarray, "chains columns"],
        slots: int,
        overlap: Overlap | None = None,
    ) -> "Quadratic":
        """beta: typical points. overlap: on the scale of `data`."""
        sweeper = Sweeper.build(data.roots(information, ridge, beta), widths, slots)
        terms = sweeper.terms
        groups = tuple(data.d0 + group.T for group in terms.groups or (terms.columns.T,))
        p = len(widths)
        return cls(
            sweeper=sweeper,
            groups=groups,
            owners=np.repeat([p, *range(p), p + 1], [data.d0, *widths, 1]),
            widths=np.array(widths),
            information=float(information @ data.size / data.n),
            ridge=ridge,
            layout=None if overlap is None else OverlapLayout.of(overlap, terms, data.p + 1),
        )

    def columns(self, masks: Masks) -> Held:
        """The bases of these models, with the reference model's columns."""
        columns = self._all_columns(masks)
        if self.layout is None:
            return columns
        is_aliased = self.layout.overlap.aliased(masks.T).T
        return columns & ~xp.pad(is_aliased, ((0, 0), (self.sweeper.d0, 1)))

    def on_basis(self, model: Factored, beta: Whole) -> Whole:
        """The same linear predictor, with 0 for the columns that are aliased in the model."""
        return (
            beta if self.layout is None else model.swept.solve(self.sweeper.curvature_times(beta))
        )

    def _estimable(self, masks: Masks, swept: SweptModel) -> Estimable:
        assert self.layout is not None
        return Estimable(self.layout, masks, swept.is_in[:, self.sweeper.d0 :])

    def _all_columns(self, masks: Masks) -> Held:
        ends = xp.zeros((len(masks), 2), bool) | np.array([True, False])
        return xp.concatenate([masks, ends], 1)[:, self.owners]

    def factor(self, masks: Masks, near: Factored | None = None) -> Factored:
        """Of models that fit the slots; if they are `near` others, by updating those."""
        is_in = self.columns(masks)
        sweeper = self.sweeper
        swept = sweeper.afresh(is_in) if near is None else sweeper.moved(near.swept, is_in)
        whitening = []
        log_roots: list[Array] = []
        entries = swept.blocks
        if self.layout is not None:
            entries = self._estimable(masks, swept).blocks(entries)
            is_in = self._all_columns(masks)
        by_group = sweeper.terms.by_group(entries)
        for group, (_, blocks) in zip(self.groups, by_group, strict=True):
            is_held = is_in[:, None, group[:, 0]]
            signed = xp.where(is_held, -1.0, 1.0)[..., None, None] * blocks.transpose(0, 1, 4, 2, 3)
            root = 1 / xp.sqrt(signed) if group.shape[1] == 1 else linalg.whitening(signed)
            diagonal = root.diagonal(0, -2, -1)
            pivots = xp.where(is_held[..., None], diagonal[:, 1:], 1 / diagonal[:, 1:]) ** 2
            is_sound = pivots.min(-1) > LEAST_PIVOT
            whitening.append(root[:, 0])
            log_roots.append(xp.where(is_sound, xp.log(diagonal).sum(-1), np.nan))
        of_curvature, of_prior = self._by_term(log_roots).swapaxes(0, 1)
        log_ratio = xp.where(masks, of_prior - of_curvature, of_curvature - of_prior)
        return Factored(masks, swept, tuple(whitening), log_ratio)

    def about(self, point: Point) -> LocalNormal:
        """The curvature follows the rows' information.

        Under complete separation that vanishes, but the posterior is still a narrow cone. Its width
        grows with the coefficients, as 1/√λ does.
        """
        in_cone = xp.minimum(point.ridge / self.ridge, 1.0)
        scale = xp.maximum(point.information / self.information, in_cone)
        right = self.sweeper.curvature_times(point.beta) + point.gradient / scale[:, None]
        return LocalNormal(right, scale, point.ridge)

    def log_bayes_factors(self, model: Factored, normal: LocalNormal) -> ByTerm:
        """Of each model with a term, against the same one without it."""
        fitted = model.swept.solve(normal.right)
        unexplained = normal.right - self.sweeper.curvature_times(fitted)
        left = xp.where(model.swept.is_in, fitted, unexplained)
        widths = self.widths
        if self.layout is not None:
            d0 = self.sweeper.d0
            estimable = self._estimable(model.mask, model.swept)
            left = xp.hstack([left[:, :d0], estimable.rows(left[:, None, None, d0:])[:, 0, 0]])
            widths = widths - estimable.shortfall
        occam = widths * xp.log(normal.ridge / normal.scale)[:, None] / 2 + model.log_ratio
        squares = [
            (_times(root, left[:, group]) ** 2).sum(-1)
            for group, root in zip(self.groups, model.whitening, strict=True)
        ]
        return normal.scale[:, None] * self._by_term(squares) / 2 + occam

    def _by_term(self, by_group: list[Array]) -> Array:
        if len(by_group) == 1:
            return by_group[0]
        return xp.concatenate(by_group, -1)[..., self.sweeper.terms.place]


def _times(matrices: Float[Array, "*batch w w"], vectors: Float[Array, "*batch w"]) -> Array:
    if vectors.shape[-1] == 1:
        return matrices[..., 0] * vectors
    return xp.einsum("...ij,...j->...i", matrices, vectors)
