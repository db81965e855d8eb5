"""Least squares for each chain's model, and for all the models that differ from it by one term.

Sweeping the Gram matrix G on a model's columns S leaves −G_SS⁻¹ on S, regression coefficients
between S and the rest, and residual inner products on the rest. Let D be a term's diagonal block
of that matrix, and C its columns in the responses' rows. Whether the term comes in or goes out,
the responses' residual products then fall by C D⁻¹ Cᵀ, and log|XᵀX| grows by log|det D|.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution.backend import Array, xp
from pepjax.execution.pytrees import Module
from pepjax.numerics import linalg
from pepjax.numerics.arrays import EPSILON
from pepjax.numerics.logarithm import fast_log

_MOST_UNROLLED = 16
"""The columns of a wider term are eliminated by LAPACK, which is then quicker than a step each."""


class Neighbourhood(NamedTuple):
    """Each chain's model, and what its neighbours need of each factor's swept matrix."""

    mask: Bool[Array, "chains p"]
    """Over columns."""
    log_det: Float[Array, "chains factors"]
    blocks: Float[Array, "chains factors entries"]
    """The terms' diagonal blocks, at `Terms.left` and `Terms.right`."""
    responses: Float[Array, "chains factors q p+q"]
    """The last rows."""
    work: Any
    """Whatever else the solver keeps."""


class Terms(Module):
    """Which columns flip together. Terms of equal width form a group, so that none is padded."""

    columns: Int[Array, "terms widest"]
    """Each term's, padded with −1."""
    groups: tuple[Int[Array, "width members"], ...]
    """Empty if every term is one column, as are the next three."""
    left: Int[Array, " entries"]
    right: Int[Array, " entries"]
    place: Int[Array, " terms"]
    """Each term's, among the groups' members."""

    @classmethod
    def of(cls, widths: tuple[int, ...]) -> "Terms":
        width = np.array(widths)
        first = np.cumsum(width) - width
        within = np.arange(width.max())
        columns = np.where(within < width[:, None], first[:, None] + within, -1)
        if within.size == 1:
            return cls(columns, (), *np.zeros((3, 0), int))
        groups = tuple(columns[width == each, :each].T for each in np.unique(width))
        pairs = (np.broadcast_arrays(group[:, None], group) for group in groups)
        left, right = np.hstack([np.reshape(pair, (2, -1)) for pair in pairs])
        return cls(columns, groups, left, right, np.argsort(np.argsort(width, kind="stable")))

    @property
    def widths(self) -> Int[Array, " terms"]:
        return (self.columns >= 0).sum(1, dtype=np.int32)

    def sides(self, values: Float[Array, "*batch columns"]) -> tuple[Array, Array]:
        """The values of the row, and of the column, of each entry of the blocks."""
        if not self.groups:
            return (values[..., : len(self.columns)],) * 2
        return values[..., self.left], values[..., self.right]

    def blocks(self, matrix: Float[Array, "*batch columns columns"]) -> Array:
        """The entries of a matrix's diagonal blocks."""
        if not self.groups:
            return xp.diagonal(matrix, 0, -2, -1)[..., : len(self.columns)]
        return matrix[..., self.left, self.right]

    def by_group(self, blocks: Float[Array, "*batch entries"]) -> Iterator[tuple[Array, Array]]:
        """Each group's columns, and its blocks in the shape (*batch, width, width, members)."""
        start = 0
        for group in self.groups or (self.columns.T,):
            stop = start + len(group) * group.size
            entries = blocks[..., start:stop]
            start = stop
            yield group, entries.reshape(*blocks.shape[:-1], len(group), *group.shape)

    def masks(self, columns: Bool[Array, "chains p"]) -> Bool[Array, "chains terms"]:
        """Masks over columns, as masks over terms."""
        return columns[:, self.columns[:, 0]] if self.groups else columns


class Flipped:
    """The fits with one term flipped, and last each chain's own: a `Projection` of them all.

    A field is worked out when it is read, since most priors need neither `mask` nor `log_det`.

    chosen: the terms to flip, by default all.
    """

    def __init__(
        self, state: Neighbourhood, terms: Terms, chosen: Int[Array, "chains flips"] | None
    ) -> None:
        self._state = state
        self._terms = terms
        self._chosen = chosen
        self._is_in = terms.masks(state.mask)
        self.sizes = self._sizes()
        if not terms.groups:
            cross = state.responses[..., None, : len(terms.columns)]
            self._groups = [eliminate(state.blocks[:, :, None, None], cross)]
            return
        self._groups = [
            eliminate(corner, state.responses[..., group])
            for group, corner in terms.by_group(state.blocks)
        ]

    @property
    def pivot(self) -> Float[Array, "chains factors flips"]:
        """The least squared residual of a column that the flip adds; 1 if it adds none."""
        least = self._by_term([functools.reduce(xp.fmin, pivots) for _, pivots in self._groups])
        return xp.where(self._pick(self._is_in)[:, None], 1.0, least)

    def _sizes(self) -> Int[Array, "chains flips+1"]:
        step = 1 - 2 * self._is_in.astype(np.int32)
        if self._terms.groups:
            step *= self._terms.widths
        return self._state.mask.sum(1, dtype=np.int32)[:, None] + _and_own(self._pick(step))

    @property
    def size(self) -> Int[Array, " models"]:
        return self.sizes.ravel()

    @property
    def residual(self) -> Float[Array, "factors q q models"]:
        own = self._state.responses[..., self._state.mask.shape[1] :, None]
        residual = own - _and_own(self._by_term([fall for fall, _ in self._groups]))
        is_square = np.eye(own.shape[2], dtype=bool)[..., None]
        return _models_last(xp.maximum(residual, xp.where(is_square, EPSILON * own, -np.inf)))

    @property
    def log_det(self) -> Float[Array, "factors models"]:
        logs = [fast_log(xp.abs(xp.stack(pivots))).sum(0) for _, pivots in self._groups]
        return _models_last(self._state.log_det[..., None] + _and_own(self._by_term(logs)))

    @property
    def mask(self) -> Bool[Array, "p models"]:
        own = self._state.mask
        columns = xp.asarray(self._terms.columns)
        columns = columns[None] if self._chosen is None else columns[self._chosen]
        flipped = (xp.arange(own.shape[1])[:, None, None] == columns[:, None]).any(-1)
        return _models_last(own[..., None] ^ _and_own(flipped))

    def _by_term(self, by_group: list[Any]) -> Array:
        if not self._terms.groups:
            return self._pick(by_group[0])
        return self._pick(xp.concatenate(by_group, -1)[..., self._terms.place])

    def _pick(self, values: Array) -> Array:
        if self._chosen is None:
            return values
        index = self._chosen.reshape(len(values), *[1] * (values.ndim - 2), -1)
        return xp.take_along_axis(values, index, -1)


def eliminate(
    corner: Float[Array, "chains factors width width members"],
    cross: Float[Array, "chains factors q width members"],
) -> tuple[Float[Array, "chains factors q q members"], list[Array]]:
    """C D⁻¹ Cᵀ, and the pivots of D."""
    if corner.shape[2] > _MOST_UNROLLED:
        return _by_cholesky(corner, cross)
    falls = []
    pivots = []
    while True:
        pivots.append(corner[:, :, 0, 0])
        first = cross[:, :, :, 0]
        pivot = pivots[-1][:, :, None]
        falls.append(first[:, :, :, None] * (first / pivot)[:, :, None])
        if corner.shape[2] == 1:
            return functools.reduce(xp.add, falls), pivots
        ratio = (corner[:, :, 0, 1:] / pivot)[:, :, None]
        cross = cross[:, :, :, 1:] - first[:, :, :, None] * ratio
        corner = corner[:, :, 1:, 1:] - corner[:, :, 1:, :1] * ratio


def _by_cholesky(corner: Array, cross: Array) -> tuple[Array, list[Array]]:
    """D is definite: negative for a term that is in. One that is not has pivots of 0."""
    sign = xp.where(corner[:, :, 0, 0] < 0, -1.0, 1.0)[..., None, None]
    whitening = linalg.whitening(sign * xp.moveaxis(corner, -1, 2))
    root = whitening @ cross.transpose(0, 1, 4, 3, 2)
    pivots = xp.nan_to_num(sign[..., 0] / xp.linalg.diagonal(whitening) ** 2)
    return xp.moveaxis(sign * (root.mT @ root), 2, -1), list(xp.moveaxis(pivots, -1, 0))


def _and_own(changes: Array) -> Array:
    return xp.concatenate([changes, xp.zeros((*changes.shape[:-1], 1), changes.dtype)], -1)


def _models_last(values: Float[Array, "chains *fields flips"]) -> Float[Array, "*fields models"]:
    last = values.ndim - 1
    return values.transpose(*range(1, last), 0, last).reshape(*values.shape[1:-1], -1)
