"""The posterior within each of many models, a batch at a time: moments, and components."""

import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.errors import AccuracyError
from pepjax.execution import costs
from pepjax.execution.batches import pieces, take_models
from pepjax.execution.costs import Cost
from pepjax.execution.dispatch import Job, Kernel, call
from pepjax.execution.engine import Engine
from pepjax.execution.memory import NUMBER, how_many
from pepjax.execution.pytrees import leaves, tree_map
from pepjax.families.gaussian.normals import Normals
from pepjax.fast.choice import quickest_posterior
from pepjax.numerics.arrays import slots
from pepjax.problem.problem import Problem
from pepjax.within.base import Conjugate, Moments, Posterior

_Masks = Bool[np.ndarray, "p models"]
_FEW = 8
"""So few models do not repay the set-up of a quicker rule."""

_DRAWS = 2048
"""The most in a batch. Noise is drawn by the batch, so this is part of what a seed gives."""


class ModelBatch(NamedTuple):
    """Some of the models, which were taken in order of size."""

    places: Int[np.ndarray, " models"]
    """Among all that were asked for."""
    columns: Int[np.ndarray, "models slots"]
    found: Any

    def unit_normals(self) -> Normals:
        """Its `Conjugate` components, at σ = 1."""
        law = self.found
        entries = places_in_theta(self.columns, law.mean.shape[1] - self.columns.shape[1])
        ones = np.ones(self.places.size)
        return Normals(self.places, entries, law.mean, law.root, ones, law.ratio)


def moments(
    problem: Problem, masks: _Masks, weight: np.ndarray | None = None
) -> Iterator[ModelBatch]:
    """The models' `Moments`, as accurately as any shares `weight` of an average need."""
    posterior = problem.regression.posterior()
    columns = columns_of(problem, masks)
    if len(columns) > _FEW:
        posterior = quickest_posterior(posterior, columns.shape[1])
    return _batches(
        _moments_kernel,
        posterior,
        columns,
        posterior.batch,
        lambda *_: (),
        lambda p: p.moments_cost,
        posterior.slack(weight, len(columns)),
    )


def components(
    problem: Problem,
    masks: _Masks,
    uniform: Float[np.ndarray, " models"],
    random: np.random.Generator,
) -> Iterator[ModelBatch]:
    """One random `Conjugate` component of each model's posterior."""
    posterior = problem.regression.posterior()

    def randomness(places: np.ndarray, largest: int, width: int) -> tuple[Any, ...]:
        noise = posterior.noise(random, places.size, largest)
        return uniform[places], noise if width == largest else posterior.padded(noise, width)

    columns = columns_of(problem, masks)
    return _batches(
        _components_kernel, posterior, columns, _DRAWS, randomness, lambda p: p.component_cost
    )


def places_in_theta(columns: Int[np.ndarray, "models slots"], d0: int) -> np.ndarray:
    """The place in θ of each entry of a batch's means. One past the end stands for none."""
    return np.hstack([np.broadcast_to(np.arange(d0), (len(columns), d0)), d0 + columns])


def _moments_kernel(posterior: Posterior, batch: tuple[Any, ...]) -> Moments:
    return posterior.moments(batch[0].T)


def _components_kernel(posterior: Posterior, batch: tuple[Any, ...]) -> Conjugate:
    return posterior.components(batch[0].T, *batch[1:])


def columns_of(problem: Problem, masks: _Masks) -> Int[np.ndarray, "models largest"]:
    """Each model's, in slots."""
    masks = problem.columns(masks).T
    return np.asarray(slots(masks, int(masks.sum(1).max()))[0])


def _batches(
    kernel: Kernel,
    posterior: Posterior,
    columns: Int[np.ndarray, "models largest"],
    size: int,
    randomness: Callable[[np.ndarray, int, int], tuple[Any, ...]],
    cost: Callable[[Posterior], Cost],
    slack: np.ndarray | float = 1.0,
) -> Iterator[ModelBatch]:
    """NumPy fits each batch's shape to its models. Compiled batches are padded to one shape.

    An accelerator takes many batches in one call. Their noise is still drawn one batch at a time,
    so that it does not depend on the device.
    """
    count, largest = columns.shape
    p = posterior.statistics.p
    sizes = (columns < p).sum(1)
    slacks = np.broadcast_to(slack, count)
    order = np.lexsort((*columns.T, sizes))  # equal models come together
    size = min(size, how_many(2 * NUMBER * (largest + 1) ** 2))  # a matrix and its factor
    groups = pieces(order, size)
    padded = min(8 * (largest // 8 + 1), p), size if count > _FEW else _FEW
    shapes = posterior, np.empty(padded, bool)
    engine = Engine.choose(kernel, shapes, cost(posterior) * count, "coefficients")
    columns = np.pad(columns, ((0, 0), (0, padded[0] - largest)), constant_values=p)
    together = engine.device.side_by_side(len(groups), costs.CASE_BYTES)

    def job(parts: list[tuple[np.ndarray, Any]]) -> Job[list[ModelBatch]]:
        if not engine.compiles:
            return [finish(*parts[0], (yield from call(parts[0][1])))]
        filled = [take_models(own, np.arange(padded[1]) % places.size) for places, own in parts]
        filled += filled[-1:] * (together - len(parts))
        found = yield from call(tree_map(lambda *each: np.concatenate(each, -1), *filled))
        return [
            finish(*part, tree_map(operator.itemgetter(slice(j * padded[1], None)), found))
            for j, part in enumerate(parts)
        ]

    def finish(places: np.ndarray, own: tuple[Any, ...], found: Any) -> ModelBatch:
        found = tree_map(lambda leaf: np.array(leaf[: places.size]), found)
        _redo_inaccurate(kernel, posterior, own, found, slacks[places], cost)
        most = int(sizes[places[-1]])
        kept = slice(posterior.statistics.reference.dimension + most)
        found = tree_map(lambda leaf: leaf[(slice(None), *[kept] * (leaf.ndim - 1))], found)
        return ModelBatch(places, own[0].T[:, :most], found)

    def inputs(places: np.ndarray) -> tuple[Any, ...]:
        most = int(sizes[places[-1]])
        width = padded[0] if engine.compiles else most
        return columns[places, :width].T, *randomness(places, most, width)

    calls = (groups[start : start + together] for start in range(0, len(groups), together))
    jobs = (job([(places, inputs(places)) for places in each]) for each in calls)
    return itertools.chain.from_iterable(engine.run(kernel, posterior, jobs))


def _redo_inaccurate(
    kernel: Kernel,
    posterior: Posterior,
    own: Any,
    found: Any,
    slack: np.ndarray,
    cost: Callable[[Posterior], Cost],
) -> None:
    while (pending := np.flatnonzero(~posterior.is_accurate(found, slack))).size:
        if (finer := posterior.finer()) is None:
            raise AccuracyError(
                "The posterior of the coefficients could not be computed accurately. "
                "Standardise y, drop nearly collinear columns, and use hyper-parameters nearer "
                "to their defaults."
            )
        posterior = finer
        shapes = posterior, own[0][:, 0]
        engine = Engine.choose(kernel, shapes, cost(posterior) * pending.size, "coefficients")
        size = posterior.batch
        groups = pieces(pending, size)
        filled = (np.resize(group, size) if engine.compiles else group for group in groups)
        jobs = (call(take_models(own, group)) for group in filled)
        for group, redone in zip(groups, engine.run(kernel, posterior, jobs), strict=True):
            for field, new in zip(leaves(found), leaves(redone), strict=True):
                field[group] = new[: group.size]
