"""The models of highest priority among those met so far."""

import threading
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pepjax.execution.batches import take_models
from pepjax.numerics import counter
from pepjax.numerics.arrays import EPSILON
from pepjax.numerics.streams import stream
from pepjax.search.base import Models
from pepjax.search.enumeration.folding import Picked, Picker, ScoredChunk
from pepjax.search.enumeration.plan import Plan


class Kept(NamedTuple):
    """Models by their rank in a plan, highest priority first."""

    rank: Int[np.ndarray, " models"]
    log_bf: Float[np.ndarray, " models"]
    rss: Float[np.ndarray, " models"]
    log_weight: Float[np.ndarray, " models"]
    priority: Float[np.ndarray, " models"]


class Best:
    """Keeps the `keep` models of greatest weight. The order of offering them does not matter."""

    def __init__(self, keep: int) -> None:
        self._parts = [Kept(np.zeros(0, int), *np.zeros((4, 0)))]
        self._keep = keep
        self._least = -np.finfo(float).max
        self._lock = threading.Lock()

    @property
    def threshold(self) -> float:
        """A chunk whose log weights are all lower need not be offered."""
        return float(self._least)

    def models(self) -> Kept:
        kept = self._merged()
        return take_models(kept, np.lexsort((kept.rank, -kept.priority))[: self._keep])

    @property
    def picker(self) -> Picker:
        """`pick` for an accelerator."""
        return Picker(None, 0.0, self._keep)

    def pick(self, plan: Plan, chunk: int, scored: ScoredChunk) -> Picked:
        """The chunk's models that may be kept."""
        priority = np.asarray(self.picker.priority(plan, chunk, np.asarray(scored.log_weight)))
        index = np.flatnonzero(priority >= self._least)
        return Picked.of(scored, priority, index[_highest(priority[index], self._keep)])

    def offer(self, first: int, picked: Picked) -> None:
        """Consider a chunk's models once, given the rank of its first. Any thread may call this."""
        index, *fields = map(np.asarray, picked)
        new = take_models(Kept(first + index, *fields), fields[-1] >= self._least)
        with self._lock:
            self._parts.append(new)
            if 2 * sum(part.rank.size for part in self._parts[1:]) >= self._keep:
                self._merged()

    def _merged(self) -> Kept:
        kept = Kept._make(map(np.concatenate, zip(*self._parts, strict=True)))
        kept = take_models(kept, _highest(kept.priority, self._keep))
        if kept.rank.size >= self._keep:
            self._least = kept.priority.min()
        self._parts = [kept]
        return kept


class PrioritySample(Best):
    """A weighted sample that stands for all models (Duffield, Lund and Thorup, 2007).

    It keeps the models with the greatest weight / uniform. Heavy models keep their own weight,
    and light ones stand in for those that were passed over, so that all sums are unbiased.
    """

    def __init__(self, size: int, log_total: float, least_share: float, seed: int, p: int) -> None:
        """Models with less than `least_share` of the total may be passed over."""
        super().__init__(size + 1)
        self._log_total = log_total
        self._log_share = np.log(least_share)
        self._keys = counter.new_keys(stream(seed, "priority sample"), p)

    @classmethod
    def of(cls, models: Models, size: int, seed: int) -> "PrioritySample":
        """Of a list of models, whose places in it are their ranks."""
        sample = cls(size, models.log_weight.max(), EPSILON, seed, 0)
        noise = stream(seed, "priority sample", 0).standard_exponential(models.log_weight.size)
        priority = models.log_weight + noise
        sample.offer(0, Picked(np.arange(priority.size), *models[1:], priority))
        return sample

    @property
    def threshold(self) -> float:
        return self._log_total + self._log_share

    @property
    def picker(self) -> Picker:
        return Picker(self._keys, self.threshold, self._keep)

    def sample(self) -> tuple[Int[np.ndarray, " models"], Float[np.ndarray, " models"]]:
        """The models' ranks, and their weights, which add up to 1."""
        models = take_models(self.models(), slice(self._keep - 1))
        weight = np.exp(np.maximum(models.log_weight, self._least) - self._log_total)
        return models.rank, weight / weight.sum()


def _highest(values: np.ndarray, count: int) -> np.ndarray | slice:
    """The `count` highest values, with any that tie."""
    if values.size <= count:
        return slice(None)
    return np.flatnonzero(values >= np.partition(values, -count)[-count])
