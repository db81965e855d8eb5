"""The most probable models met so far."""

import jax
import numpy as np
from jaxtyping import Float, Int

from pepjax.numerics.arrays import take_models
from pepjax.search.base import Models


class Best:
    """Keeps the `keep` models of greatest weight. Ties go to the one that was added first."""

    def __init__(self, p: int, keep: int) -> None:
        self.keep = keep
        self.threshold = -np.inf
        """No model of this log weight or less can be kept."""
        self._parts = [Models(np.zeros((p, 0), bool), *np.zeros((3, 0)))]
        self._waiting = 0

    def candidates(self, log_weight: Float[np.ndarray, " models"]) -> Int[np.ndarray, " few"]:
        """Which of these models are worth adding."""
        index = np.flatnonzero(log_weight > self.threshold)
        if index.size > self.keep:
            values = log_weight[index]
            index = index[values >= np.partition(values, -self.keep)[-self.keep]]
        return index

    def add(self, models: Models) -> None:
        self._parts.append(models)
        self._waiting += models.log_weight.size
        if self._waiting >= self.keep:
            self.models()

    def models(self) -> Models:
        """The kept models, best first."""
        joined = jax.tree.map(lambda *parts: np.concatenate(parts, -1), *self._parts)
        kept = take_models(joined, np.argsort(-joined.log_weight, kind="stable")[: self.keep])
        self._parts, self._waiting = [kept], 0
        if kept.log_weight.size == self.keep:
            self.threshold = kept.log_weight[-1]
        return kept
