"""The calls of the kernels in `weights.py`, in batches that suit an engine.

Nothing here changes a result beyond rounding. NumPy takes any shape, and so draws just what is
asked. Compiled code takes few shapes, so it is given draws in strips of one length.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution.batches import call_batches
from pepjax.execution.dispatch import Kernel
from pepjax.execution.engine import Engine
from pepjax.execution.pytrees import tree_map
from pepjax.families.glm import weights
from pepjax.families.glm.mixing import SLOTS_ALIKE
from pepjax.families.glm.newton import Mode
from pepjax.families.glm.observations import Columns
from pepjax.families.glm.proposal import TILE, MixtureProposal
from pepjax.families.glm.strata import Strata
from pepjax.families.glm.weights import Adapting, DrawPairs, ModelPosteriors

_FEW_ROWS = 2000
"""With fewer, NumPy's calls cost more than a batch's unused slots, so sizes share batches."""
_ENTRIES_A_BATCH = 2**18
"""In the matrices of the models that NumPy fits at once."""
_COMPILED_MODELS = 32
_STRIP = 32
"""Compiled code fits so many models at once, and draws so many pairs at a time in each stratum.
A search's correction seldom has fewer than 64 models, and most of them get under 64 draws."""

_Strata = Int[np.ndarray, " strata"]


class SamplingCalls:
    def __init__(self, posteriors: ModelPosteriors, engine: Engine, distinct_rows: int) -> None:
        self.posteriors = posteriors
        self._engine = engine
        self._resident = engine.resident(posteriors)
        self._sizes_alike = SLOTS_ALIKE if engine.compiles or distinct_rows < _FEW_ROWS else 1

    def fit_strata(
        self, masks: Bool[np.ndarray, "p models"]
    ) -> Iterator[tuple[Int[np.ndarray, " models"], Columns, Strata]]:
        """The places of some models of like sizes, with their fits."""
        data = self.posteriors.data
        sizes = masks.sum(0)
        groups = -(-(data.d0 + sizes) // self._sizes_alike)
        for group in np.unique(groups).tolist():
            places = np.flatnonzero(groups == group)
            largest = min(group * self._sizes_alike - data.d0, data.p)
            places = places[np.argsort(sizes[places], kind="stable")]
            batches = self._batches(
                weights.fit_strata,
                lambda some: masks.T[some],
                places,
                self._models_at_once(data.d0 + largest),
                largest,
            )
            fits = [(some, columns, strata) for some, (columns, strata) in batches]
            for slots in dict.fromkeys(columns.ids.shape[1] for _, columns, _ in fits):
                yield _joined([fit for fit in fits if fit[1].ids.shape[1] == slots])

    def first_proposal(self, columns: Columns, mode: Mode) -> tuple[MixtureProposal, np.ndarray]:
        count, slots = columns.ids.shape
        inputs = _taking((columns, mode))
        return self._run(
            weights.first_proposal, inputs, np.arange(count), self._models_at_once(slots)
        )

    def adapted_proposal(
        self, pilots: Adapting, is_tried: Bool[np.ndarray, " strata"]
    ) -> MixtureProposal:
        """The strata that are not tried keep theirs."""
        whole = tree_map(np.array, pilots.pairs.proposal)
        total = np.asarray(pilots.pairs.total)
        for width in np.unique(total[is_tried]).tolist():
            strata = np.flatnonzero(is_tried & (total == width))
            number = np.broadcast_to(np.arange(width), (total.size, width))
            inputs = _taking(pilots._replace(pairs=pilots.pairs._replace(number=number)))
            found = self._run(weights.adapted_proposal, inputs, strata, TILE // width)
            for field, new in zip(whole, found, strict=True):
                field[strata] = new
        return whole

    def log_weights(
        self, pairs: DrawPairs
    ) -> Iterator[tuple[_Strata, Float[np.ndarray, "strata draws"]]]:
        """Of the strata that have one number of pairs. Draws j and j + draws/2 are a pair."""
        every = np.arange(len(pairs.total))
        return self._in_strips(weights.weighted_draws, pairs, every, lambda found: found[1])

    def draws(
        self, pairs: DrawPairs, is_normal: Bool[np.ndarray, " strata"]
    ) -> Iterator[tuple[_Strata, Float[np.ndarray, "strata draws slots"], np.ndarray]]:
        """The same with the coefficients."""
        for kernel, is_own in (
            (weights.weighted_draws, ~is_normal),
            (weights.normal_draws, is_normal),
        ):
            strata = np.flatnonzero(is_own)
            for some, (beta, log_weight) in self._in_strips(kernel, pairs, strata, tuple):
                yield some, beta, log_weight

    def _in_strips(
        self, kernel: Kernel, pairs: DrawPairs, strata: _Strata, kept: Callable[[Any], Any]
    ) -> Iterator[tuple[_Strata, Any]]:
        """kept: picks what is wanted of the kernel's results, so that the rest takes no memory."""
        total = np.asarray(pairs.total)
        widths = np.full(total.size, _STRIP) if self._engine.compiles else np.minimum(total, TILE)
        for width in np.unique(widths[strata]).tolist():
            own = strata[widths[strata] == width]
            strips = -(-total[own] // width)
            first = strips.cumsum() - strips
            stratum = np.repeat(own, strips)
            start = width * (np.arange(stratum.size) - np.repeat(first, strips))

            def inputs(
                some: np.ndarray, stratum: _Strata = stratum, start: Any = start, width: int = width
            ) -> DrawPairs:
                number = start[some, None] + np.arange(width)
                return _taking(pairs)(stratum[some])._replace(number=number)

            batches = self._batches(kernel, inputs, np.arange(stratum.size), TILE // width)
            found = _joined([kept(part) for _, part in batches])
            for count in np.unique(total[own]).tolist():
                has_count = total[own] == count
                yield own[has_count], _by_stratum(found, first[has_count], count, width)

    def _models_at_once(self, slots: int) -> int:
        return _COMPILED_MODELS if self._engine.compiles else _ENTRIES_A_BATCH // (slots + 8) ** 2

    def _run(
        self, kernel: Kernel, inputs: Callable[[np.ndarray], Any], items: np.ndarray, at_once: int
    ) -> Any:
        return _joined([part for _, part in self._batches(kernel, inputs, items, at_once)])

    def _batches(
        self,
        kernel: Kernel,
        inputs: Callable[[np.ndarray], Any],
        items: np.ndarray,
        at_once: int,
        largest: int = 0,
    ) -> Iterator[tuple[np.ndarray, Any]]:
        shared = dataclasses.replace(self._resident, largest=largest)
        for some, part in call_batches(
            kernel, shared, inputs, items, engine=self._engine, bytes_each=0, most=max(at_once, 1)
        ):
            yield some, _taking(part)(slice(some.size))


def _by_stratum(found: Any, first: _Strata, pairs: int, width: int) -> Any:
    """From strips of `width` pairs, to strata that have so many pairs from these strips on."""
    pair = np.tile(np.arange(pairs), 2)
    place = pair % width + np.repeat([0, width], pairs)
    return _taking(found)((first[:, None] + pair // width, place))


def _taking(tree: Any) -> Callable[[Any], Any]:
    return lambda some: tree_map(lambda leaf: leaf[some], tree)


def _joined(parts: list[Any]) -> Any:
    return tree_map(lambda *each: np.concatenate(each), *parts)
