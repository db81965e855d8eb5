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
from pepjax.integration.scorer import TOLERANCE, Scorer, Summary, refine, score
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

_Scores = Float[np.ndarray, " models"]


class RememberedNeighbours(MaskNeighbours):
    """Chains keep to a few models, so most of their neighbours have been met before.

    The scorer's rule must need only a model's columns, and must report an error if they are
    collinear. Every `rss` is 1.
    """

    scorer: Scorer
    space: ModelSpace
    slots: int = static()
    """The most columns in a model."""
    each: Cost = static()
    """Of one neighbour, allowing for those that are remembered."""

    def score_models(self, masks: Bool[Array, "models p"]) -> ModelScores:
        if is_tracing():
            masks &= (masks.sum(1) <= self.space.largest)[:, None]
            summary, deficient, _ = fit_models(self.scorer, self.space.columns(masks.T), self.slots)
            found = score(self.scorer.rule, summary)
            return ModelScores(*found, xp.ones(len(masks)), xp.asarray(deficient))
        values = self._recalled(np.ascontiguousarray(masks))
        zeros = np.zeros(len(masks))
        return ModelScores(np.nan_to_num(values), zeros, zeros + 1, np.isnan(values))

    def cost(self, scored: int, flips: int) -> Cost:
        return self.each * scored

    def more_careful(
        self, found: Diagnostics, masks: Masks, rss: Array | None
    ) -> Neighbours | None:
        if found.error.max() <= STEERING_TOLERANCE:
            return None
        if (finer := self.scorer.rule.finer()) is None:
            flipped = np.asarray(masks)[:, None] ^ np.eye(self.space.p, dtype=bool)
            self._recalled(flipped.reshape(-1, self.space.p))  # the rule may name a cause
            return super().more_careful(found, masks, rss)
        return dataclasses.replace(self, scorer=dataclasses.replace(self.scorer, rule=finer))

    @functools.cached_property
    def _known(self) -> dict[bytes, float]:
        """By packed mask. NaN marks a rank-deficient model."""
        return {}

    def _recalled(self, masks: Bool[np.ndarray, "models p"]) -> _Scores:
        bits, known = np.packbits(masks, 1), self._known
        keys = bits.view(f"V{bits.shape[1]}").ravel().tolist()
        found = list(map(known.get, keys))
        if new := {keys[j]: j for j, each in enumerate(found) if each is None}:
            learnt = dict(zip(new, self._scored(masks[list(new.values())]).tolist(), strict=True))
            found = list(map(learnt.get, keys, found))
            if len(known) * (120 + bits.shape[1]) > costs.MOST_REMEMBERED:
                known.clear()
            known.update(learnt)
        return np.array(found, float)

    def _scored(self, masks: Bool[np.ndarray, "models p"]) -> _Scores:
        """Models that the space forbids are left at 0. Those of one size go together."""
        values, sizes = np.zeros(len(masks)), masks.sum(1)
        is_allowed = sizes <= self.space.largest
        if (links := self.space.links) is not None:
            is_allowed &= ~(masks[:, links[0]] & ~masks[:, links[1]]).any(1)
        order = np.flatnonzero(is_allowed)[np.argsort(sizes[is_allowed], kind="stable")]
        size = min(max(order.size // 2 + 1, costs.FEWEST_IN_A_THREAD), self.scorer.rule.batch)
        groups = [order[start : start + size] for start in range(0, order.size, size)]
        jobs = (call(self.space.columns(masks[group].T)) for group in groups)
        for group, found in zip(groups, NUMPY.run(_exactly, self.scorer, jobs), strict=True):
            values[group] = found
        return values


def _exactly(scorer: Scorer, columns: Bool[np.ndarray, "columns models"]) -> _Scores:
    models = Summary(columns.sum(0), np.ones(columns.shape[1]), columns)
    found = score(scorer.rule, models)
    is_deficient = np.array(~((found.error <= TOLERANCE) & np.isfinite(found.value)))
    if is_deficient.any():
        doubtful = columns[:, is_deficient]
        largest = int(doubtful.sum(0).max())
        is_deficient[is_deficient] = fit_models(scorer, doubtful, largest).deficient
    return np.where(is_deficient, np.nan, refine(scorer.rule, models, found, ~is_deficient))
