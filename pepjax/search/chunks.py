"""The compiled steps of an enumeration: fit a chunk of models, and fold it into sums."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pepjax.numerics.arrays import Estimate, map_batches, namespace
from pepjax.numerics.projection import Factors, Projection, project_models
from pepjax.numerics.tree import project_subsets
from pepjax.priors.scorer import Reader, Summary
from pepjax.search.space import ModelSpace

_FLOOR = -1e300
"""Stands in for the log weight of a chunk with no weight, where −inf would breed NaN."""


class Fitted(NamedTuple):
    """A chunk's models, ready to be scored."""

    summary: Summary
    deficient: Bool[Array, " models"] | None
    singular_training: Bool[Array, " models"] | None
    """Of the models that are not deficient. Both are None when no model can be."""


class Sums(NamedTuple):
    """Sums of posterior weights, in units of exp(shift)."""

    shift: Float[Array, ""]
    """The log of the largest weight."""
    pairwise: Float[Array, "p p"]
    size: Float[Array, " sizes"]

    def __add__(self, other: "Sums") -> "Sums":  # type: ignore[override]
        xp = namespace(self, other)
        shift = xp.maximum(self.shift, other.shift)
        mine, theirs = xp.exp(self.shift - shift), xp.exp(other.shift - shift)
        pairwise = mine * self.pairwise + theirs * other.pairwise
        return Sums(shift, pairwise, mine * self.size + theirs * other.size)

    @classmethod
    def empty(cls, space: ModelSpace) -> "Sums":
        return cls(np.array(_FLOOR), np.zeros((space.p, space.p)), np.zeros(space.largest + 1))


class Folded(NamedTuple):
    """A chunk's share of the posterior."""

    sums: Sums
    log_weight: Float[Array, " models"]
    error: Float[Array, ""]
    """The largest error of a model that counts."""
    deficient: Int[Array, ""] | int
    """How many models would count, were they not rank-deficient."""


def _fitted(reader: Reader, models: Projection) -> Fitted:
    if models.singular is None:
        return Fitted(reader.read(models), None, None)
    deficient = models.singular[0]
    return Fitted(reader.read(models), deficient, models.singular[-1] & ~deficient)


@functools.partial(jax.jit, static_argnums=(3, 4))
def fit_subsets(
    reader: Reader, factors: Factors, fixed: Bool[Array, " p-depth"], depth: int, gram: bool
) -> Fitted:
    """Fit the 2^depth models that agree with `fixed` on the later columns."""
    return _fitted(reader, project_subsets(factors, fixed, depth, gram))


@functools.partial(jax.jit, static_argnums=3)
def fit_models(
    reader: Reader, factors: Factors, masks: Bool[Array, "p models"], largest: int
) -> Fitted:
    """Fit any models of at most `largest` columns."""
    numbers = factors.shape[0] * factors.shape[1] * (largest + factors.shape[2] - masks.shape[0])
    return map_batches(
        lambda batch: _fitted(reader, project_models(factors, batch, largest)),
        masks,
        max(2**17 >> numbers.bit_length(), 1),
    )


def _fold(
    log_prior: Float[Array, " models"],
    estimate: Estimate,
    deficient: Bool[Array, " models"] | None,
    add_up: Callable[[Array], tuple[Array, Array]],
) -> Folded:
    """Weigh the models; `add_up` takes weights to their sums by pair of terms and by size."""
    counts, dropped = log_prior > -jnp.inf, 0
    if deficient is not None:
        counts, dropped = counts & ~deficient, (counts & deficient).sum()
    log_weight = jnp.where(counts, estimate.value + log_prior, -jnp.inf)
    shift = jax.lax.stop_gradient(jnp.maximum(log_weight.max(), _FLOOR))
    is_number = jnp.isfinite(estimate.value + estimate.error)
    error = jnp.where(counts, jnp.where(is_number, estimate.error, jnp.inf), 0.0).max()
    return Folded(Sums(shift, *add_up(jnp.exp(log_weight - shift))), log_weight, error, dropped)


@jax.jit
def fold_subsets(
    space: ModelSpace, fixed: Bool[Array, " p-depth"], estimate: Estimate, deficient: Array | None
) -> Folded:
    """Fold the models of `fit_subsets`.

    They form a grid, whose rows decide the later terms and whose columns the earlier ones. All
    sums then follow from the grid's margins and one small matrix product.
    """
    depth = space.p - fixed.shape[0]
    split = depth // 2
    across, down = _all_masks(split), _all_masks(depth - split)
    down = jnp.column_stack([down, jnp.broadcast_to(fixed, (down.shape[0], fixed.shape[0]))])
    size_across = across.sum(1)
    sizes = down.sum(1)[:, None] + np.arange(split + 1)
    log_prior = (
        space.log_size_prior(sizes)[:, size_across]
        + jnp.where(across, space.log_in[:split], space.log_out[:split]).sum(1)
        + jnp.where(down, space.log_in[split:], space.log_out[split:]).sum(1)[:, None]
    )

    def add_up(weight: Array) -> tuple[Array, Array]:
        grid, early, late = (
            weight.reshape(log_prior.shape),
            across.astype(float),
            down.astype(float),
        )
        by_row = grid @ np.column_stack([early, np.eye(split + 1)[size_across]])
        by_term, by_size = by_row[:, :split], by_row[:, split:]
        mixed = late.T @ by_term
        pairwise = jnp.block(
            [[early.T * grid.sum(0) @ early, mixed.T], [mixed, late.T * by_size.sum(1) @ late]]
        )
        return pairwise, _sum_by_size(space, sizes, by_size)

    return _fold(log_prior.ravel(), estimate, deficient, add_up)


@jax.jit
def fold_models(
    space: ModelSpace,
    columns: Int[Array, "models largest"],
    log_prior: Float[Array, " models"],
    estimate: Estimate,
    deficient: Array | None,
) -> Folded:
    """Fold models that are given by their columns, padded with p."""

    def add_up(weight: Array) -> tuple[Array, Array]:
        pairs = jnp.zeros((space.p, space.p)).at[columns[:, :, None], columns[:, None, :]]
        pairwise = pairs.add(weight[:, None, None], mode="drop")
        return pairwise, _sum_by_size(space, (columns < space.p).sum(1), weight)

    return _fold(log_prior, estimate, deficient, add_up)


def _sum_by_size(space: ModelSpace, size: Array, weight: Array) -> Float[Array, " sizes"]:
    return jnp.zeros(space.largest + 1).at[size].add(weight, mode="drop")


def _all_masks(terms: int) -> Bool[np.ndarray, "2**terms terms"]:
    return (np.arange(2**terms)[:, None] >> np.arange(terms)) & 1 == 1
