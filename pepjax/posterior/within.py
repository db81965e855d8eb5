"""The posterior within each of many models: its moments, and components to draw from."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from pepjax.errors import AccuracyError
from pepjax.numerics.arrays import Array, widen
from pepjax.problem.problem import Problem
from pepjax.scoring.posterior import Conjugate, Moments, Posterior
from pepjax.scoring.scorer import TOLERANCE
from pepjax.search.dispatch import Kernel, call, in_order

_Masks = Bool[np.ndarray, "p models"]
_FEW = 8


def moments_kernel(posterior: Posterior, batch: tuple[Any, ...]) -> Moments:
    return jax.vmap(posterior.moments)(*batch)


def components_kernel(posterior: Posterior, batch: tuple[Any, ...]) -> Conjugate:
    masks, uniform, key_data = batch
    keys = jax.random.wrap_key_data(key_data, impl="threefry2x32")
    return jax.vmap(posterior.component)(masks, uniform, keys)


def moments(problem: Problem, masks: _Masks) -> Iterator[Moments]:
    """The models' moments, a batch at a time."""
    return _batches(moments_kernel, problem, masks)


def components(
    problem: Problem,
    masks: _Masks,
    uniform: Float[np.ndarray, " models"],
    random: np.random.Generator,
) -> Iterator[Conjugate]:
    """One random component of each model's posterior, a batch at a time."""
    keys = random.integers(2**32, size=(uniform.size, 2), dtype=np.uint32)
    return _batches(components_kernel, problem, masks, uniform, keys)


def spread(index: Array, values: Array, p: int) -> Float[np.ndarray, "models d0+p"]:
    """Coefficients by slot, as coefficients by column."""
    d0 = values.shape[1] - index.shape[1]
    slopes = np.zeros((len(values), p + 1))
    np.put_along_axis(slopes, np.asarray(index), values[:, d0:], 1)
    return np.hstack([values[:, :d0], slopes[:, :p]])


def _batches(kernel: Kernel, problem: Problem, masks: _Masks, *extra: np.ndarray) -> Iterator[Any]:
    columns, statistics = problem.columns(masks).T, problem.statistics
    count, p = columns.shape
    # Few shapes are used, since each is compiled apart.
    slots = min(8 * (int(columns.sum(1).max()) // 8 + 1), p) if p > 16 else p
    size = 1 if count <= _FEW else max(min(widen(256), widen(2**21) // (slots + 1) ** 2), 1)
    with jax.enable_x64():
        posterior = problem.prior.posterior(statistics, slots, many=count > _FEW)

    def run(posterior: Posterior, index: np.ndarray, size: int) -> Iterator[tuple[np.ndarray, Any]]:
        groups = np.split(index, range(size, index.size, size))
        padded = (np.resize(group, size) for group in groups)
        jobs = (call(tuple(each[group] for each in (columns, *extra))) for group in padded)
        for group, result in zip(groups, in_order(kernel, posterior, jobs), strict=True):
            yield group, type(result)(*(np.array(field[: group.size]) for field in result))

    for group, result in run(posterior, np.arange(count), size):
        current: Posterior | None = posterior
        while (pending := np.flatnonzero(~(result.error <= TOLERANCE))).size:
            with jax.enable_x64():
                current = None if current is None else current.finer()
            if current is None:
                raise AccuracyError(
                    "The posterior of the coefficients could not be computed accurately. "
                    "Standardise y, and use hyper-parameters nearer to their defaults."
                )
            redone = [batch for _, batch in run(current, group[pending], 1)]
            for field, *parts in zip(result, *redone, strict=True):
                field[pending] = np.concatenate(parts)
        yield result
