"""The plainest neighbours, for `pepjax.core`: every one is scored by the rule, at every step."""

from typing import NamedTuple

from jaxtyping import Bool, Int

from pepjax.execution.backend import Array, xp
from pepjax.execution.costs import Cost
from pepjax.execution.pytrees import static
from pepjax.integration.scorer import Scorer, score
from pepjax.search.fitting import fit_models
from pepjax.search.neighbours import MaskNeighbours, Masks, ModelScores, Scores


class AtModel(NamedTuple):
    mask: Masks


class ScoredNeighbours(MaskNeighbours):
    """Each term is one column. The state has a `mask`, as that of Gaussian chains has."""

    scorer: Scorer
    largest: int = static()

    def score_models(self, masks: Bool[Array, "models p"]) -> ModelScores:
        allowed = masks & (masks.sum(1) <= self.largest)[:, None]
        summary, deficient, _ = fit_models(self.scorer, allowed.T, self.largest)
        value, error = score(self.scorer.rule, summary)
        return ModelScores(value, error, xp.ones(len(masks)), xp.asarray(deficient))

    def init(self, masks: Masks) -> AtModel:  # type: ignore[override]
        return AtModel(masks)

    def masks(self, state: AtModel) -> Masks:  # type: ignore[override]
        return state.mask

    def flip(self, state: AtModel, terms: Int[Array, " chains"]) -> AtModel:  # type: ignore[override]
        return AtModel(super().flip(state.mask, terms))

    def scores(self, state: AtModel, terms: Int[Array, "chains flips"] | None) -> Scores:  # type: ignore[override]
        return super().scores(state.mask, terms)

    def cost(self, scored: int, flips: int) -> Cost:
        return self.scorer.rule.cost * scored

    def work(self, scored: int, flips: int) -> float:
        return self.scorer.rule.work * scored
