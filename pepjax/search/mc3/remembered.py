"""The neighbours of models that are dear to score: on NumPy, each is scored once and remembered."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Float

from pepjax.execution import costs
from pepjax.execution.backend import Array, is_tracing, xp
from pepjax.execution.costs import Cost
from pepjax.execution.dispatch import call
from pepjax.execution.engine import NUMPY
from pepjax.execution.pytrees import static
from pepjax.integration.scorer import Scorer, refine, score
from pepjax.search.base import Task
from pepjax.search.fitting import fit_models
from pepjax.search.neighbours import (
    STEERING_TOLERANCE,
    Diagnostics,
    MaskNeighbours,
    Masks,
    ModelScores,
    Neighbours,
)
from pepjax.search.space import ModelSpace

_FEWEST_SHARED = 48
"""Fewer models do not repay a second thread."""


class RememberedNeighbours(MaskNeighbours):
    """Chains keep to a few models, so most of their neighbours have been met before."""

    scorer: Scorer
    space: ModelSpace
    slots: int = static()
    """The most columns in a model that compiled code can score."""
    each: Cost = static()

    @classmethod
    def build(cls, task: Task, each: Cost) -> "RememberedNeighbours":
        """each: what it costs to score a model of the usual size."""
        return cls(task.scorer, task.space, task.space.slots, each)

    def score_models(self, masks: Bool[Array, "models p"]) -> ModelScores:
        if is_tracing():
            masks &= (masks.sum(1) <= self.space.largest)[:, None]
            summary, deficient, _ = fit_models(self.scorer, self.space.columns(masks.T), self.slots)
            return ModelScores(
                *score(self.scorer.rule, summary), summary.rss, xp.asarray(deficient)
            )
        bits = np.packbits(np.ascontiguousarray(masks), 1)
        keys, known = bits.view(f"V{bits.shape[1]}").ravel().tolist(), self._known
        found = list(map(known.get, keys))
        if new := {keys[j]: j for j, each in enumerate(found) if each is None}:
            learnt = dict(
                zip(new, self._scored(np.asarray(masks)[list(new.values())]), strict=True)
            )
            found = [
                learnt[key] if each is None else each for key, each in zip(keys, found, strict=True)
            ]
            if len(known) * (100 + bits.shape[1]) > costs.MOST_REMEMBERED:
                known.clear()
            known.update(learnt)
        values = np.array(found, complex)
        return ModelScores(values.real, np.zeros(len(keys)), values.imag, values.imag < 0)

    def cost(self, scored: int, flips: int) -> Cost:
        """Compiled code remembers nothing, which only an accelerator makes up for."""
        seconds = scored * (costs.RECALL + costs.NEW_SHARE * self.each.numpy)
        return Cost(seconds, seconds, self.each.compiling)

    def more_careful(
        self, found: Diagnostics, masks: Masks, rss: Array | None
    ) -> Neighbours | None:
        if found.error.max() <= STEERING_TOLERANCE:
            return None
        if (finer := self.scorer.rule.finer()) is None:
            flips = np.eye(self.space.p, dtype=bool)
            self.score_models(
                (masks[:, None] ^ flips).reshape(-1, self.space.p)
            )  # it names a cause
            return super().more_careful(found, masks, rss)
        return dataclasses.replace(self, scorer=dataclasses.replace(self.scorer, rule=finer))

    @functools.cached_property
    def _known(self) -> dict[bytes, complex]:
        """By packed mask, log_bf + i·rss, which is small and quick to read. An rss of −1 marks a
        model that is rank-deficient."""
        return {}

    def _scored(self, masks: Bool[np.ndarray, "models p"]) -> list[complex]:
        """Models that the space forbids are left at 0. Those of one size go together."""
        values, sizes = np.zeros(len(masks), complex), masks.sum(1)
        is_near = sizes <= self.space.largest
        if (links := self.space.links) is not None:
            is_near &= ~(masks[:, links[0]] & ~masks[:, links[1]]).any(1)
        order = np.flatnonzero(is_near)[np.argsort(sizes[is_near], kind="stable")]
        size = min(max(order.size // 2 + 1, _FEWEST_SHARED), self.scorer.rule.batch)
        groups = [order[start : start + size] for start in range(0, order.size, size)]
        jobs = (call(self.space.columns(masks[group].T)) for group in groups)
        for group, found in zip(groups, NUMPY.run(_exactly, self.scorer, jobs), strict=True):
            values[group] = found
        return values.tolist()


def _exactly(
    scorer: Scorer, columns: Bool[np.ndarray, "columns models"]
) -> Float[np.ndarray, " models"]:
    summary, deficient, _ = fit_models(scorer, columns, int(columns.sum(0).max()) or 1)
    assert deficient is not None
    value = refine(scorer.rule, summary, score(scorer.rule, summary), ~deficient)
    return np.where(deficient, -1j, value + 1j * summary.rss)
