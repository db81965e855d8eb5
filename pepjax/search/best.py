"""The most probable models met so far."""

import threading
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from pepjax.numerics.arrays import take_models


class Candidates(NamedTuple):
    """`Models`, with each mask in whatever integers are cheapest for the search."""

    identity: Int[np.ndarray, "words models"]
    log_bf: Float[np.ndarray, " models"]
    log_rss: Float[np.ndarray, " models"]
    log_weight: Float[np.ndarray, " models"]


class Best:
    """Keeps the `keep` models of greatest weight. The order of adding them does not matter."""

    def __init__(self, keep: int) -> None:
        self.keep = keep
        self.threshold = -np.finfo(float).max
        """No model of a lower log weight can be kept."""
        self.models: Candidates | None = None
        """The kept models, best first."""
        self._lock = threading.Lock()

    def worth_adding(self, log_weight: Float[np.ndarray, " models"]) -> Int[np.ndarray, " few"]:
        """Which of these models may be among the best."""
        index = np.flatnonzero(log_weight >= self.threshold)
        if index.size > self.keep:
            values = log_weight[index]
            index = index[values >= np.partition(values, -self.keep)[-self.keep]]
        return index

    def add(self, models: Candidates) -> None:
        """Add models that have not been added before. Any thread may call this."""
        with self._lock:
            if self.models is not None:
                models = jax.tree.map(lambda *both: np.concatenate(both, -1), self.models, models)
            order = np.lexsort((*models.identity, -models.log_weight))
            self.models = take_models(models, order[: self.keep])
            if order.size >= self.keep:
                self.threshold = self.models.log_weight[-1]
