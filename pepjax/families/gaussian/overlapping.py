"""The neighbours of Gaussian models whose terms overlap, so that a model is swept on a basis."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Int

from pepjax.execution.backend import Array, is_tracing, xp
from pepjax.families.gaussian.neighbours import GaussianNeighbours
from pepjax.numerics.arrays import slots
from pepjax.numerics.estimable import Estimable, OverlapLayout
from pepjax.numerics.neighbourhood import Flipped, Neighbourhood
from pepjax.search.base import Task
from pepjax.search.neighbours import Masks
from pepjax.search.space import ModelSpace


class OverlappingNeighbours(GaussianNeighbours):
    """The state's mask is the model's basis, in which each of its terms has a column."""

    _: dataclasses.KW_ONLY
    space: ModelSpace
    layout: OverlapLayout

    @classmethod
    def build(cls, task: Task) -> "OverlappingNeighbours":
        plain = GaussianNeighbours.build(task)
        overlap = task.space.overlap
        assert overlap is not None
        return cls(
            **{field.name: getattr(plain, field.name) for field in dataclasses.fields(plain)},
            space=task.space,
            layout=OverlapLayout.of(overlap, plain.solver.terms, plain.scorer.factors.shape[-1]),
        )

    def masks(self, state: Neighbourhood) -> Masks:
        columns = self.solver.terms.columns
        return xp.any(state.mask[:, columns] & (columns >= 0), -1)

    def flip(self, state: Neighbourhood, terms: Int[Array, " chains"]) -> Neighbourhood:
        """Columns leave the basis before others join it, so that it is never singular.

        Each column of the term may displace one of another term.
        """
        basis = self._columns(self.masks(state) ^ (xp.arange(self.space.p) == terms[:, None]))
        changes = xp.concatenate([state.mask & ~basis, basis & ~state.mask], 1)
        most = 2 * self.solver.terms.columns.shape[1]
        count = most if is_tracing() else max(int(changes.sum(1).max()), 1)
        index, is_used = slots(changes, count)
        return self.solver.flip(state, xp.where(is_used, index % basis.shape[1], -1))

    def _flipped(self, state: Neighbourhood, terms: Int[Array, "chains flips"] | None) -> Flipped:
        masks = self.masks(state)
        estimable = Estimable(self.layout, masks, state.mask)
        rewritten = state._replace(
            mask=masks[:, self.space.owners()],
            blocks=estimable.blocks(state.blocks),
            responses=estimable.rows(state.responses),
        )
        gain = self.solver.terms.widths - estimable.shortfall
        return _FlippedOnBases(self, rewritten, terms, state.mask.sum(1, dtype=np.int32), gain)

    def _columns(self, masks: Masks) -> Bool[np.ndarray, "chains columns"]:
        return self.space.columns(masks.T).T  # type: ignore[return-value]


class _FlippedOnBases(Flipped):
    """rank: of each chain's model. gain: what each term adds to the model without it."""

    def __init__(
        self,
        neighbours: OverlappingNeighbours,
        state: Neighbourhood,
        chosen: Int[Array, "chains flips"] | None,
        rank: Int[Array, " chains"],
        gain: Int[Array, "chains p"],
    ) -> None:
        super().__init__(state, neighbours.solver.terms, chosen)
        self._space = neighbours.space
        step = self._pick(xp.where(self._is_in, -gain, gain))
        self.sizes = rank[:, None] + xp.pad(step, ((0, 0), (0, 1)))

    @property
    def mask(self) -> Bool[Array, "p models"]:
        first_columns = self._terms.columns[:, 0]
        return self._space.columns(super().mask[first_columns])
