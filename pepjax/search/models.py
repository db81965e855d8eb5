"""The posterior over models as a weighted list, to average over and to draw from."""

from contextlib import closing
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution.runtime import computing
from pepjax.numerics.streams import stream
from pepjax.progress import ProgressBar
from pepjax.search.base import Chains, Findings, Task
from pepjax.search.enumeration.pruning import NEGLIGIBLE
from pepjax.search.enumeration.search import weighted_models

MOST_MODELS = 2**15


class Weighted(NamedTuple):
    """Models over the free terms, with weights that add up to 1."""

    masks: Bool[np.ndarray, "p models"]
    weight: Float[np.ndarray, " models"]

    @classmethod
    def single(cls, mask: Bool[np.ndarray, " p"]) -> "Weighted":
        return cls(mask[:, None], np.ones(1))

    def that_matter(self) -> "Weighted":
        """Without the lightest models, whose weights add up to a negligible share."""
        order = np.argsort(self.weight)
        kept = order[np.cumsum(self.weight[order]) > NEGLIGIBLE]
        return Weighted(self.masks[:, kept], self.weight[kept] / self.weight[kept].sum())

    def pick(self, uniform: Float[np.ndarray, " draws"]) -> Bool[np.ndarray, "p draws"]:
        """The models at these places along the cumulated weights."""
        return self.masks[:, places(self.weight, uniform)]


def places(weight: Float[np.ndarray, " models"], uniform: np.ndarray) -> Int[np.ndarray, " draws"]:
    ladder = np.cumsum(weight)
    return np.minimum(np.searchsorted(ladder, uniform * ladder[-1], "right"), weight.size - 1)


def whole_posterior(task: Task, findings: Findings, kept: Bool[np.ndarray, " p"]) -> Weighted:
    """Every model that matters; or, of more than `MOST_MODELS`, a sample that stands for all.

    kept: the terms that the masks are over. They include `held_terms`.
    """
    if findings.correction is not None:
        return Weighted(findings.correction.masks(task.space.p)[kept], findings.correction.weight)
    if findings.chains is not None:
        return _of_chains(findings.chains, kept, task.seed)
    weight = np.exp(findings.best.log_weight - findings.log_evidence)
    if weight.sum() > 1 - NEGLIGIBLE:
        return Weighted(findings.best.mask[kept], weight / weight.sum())
    with computing(), closing(ProgressBar(None)) as bar:
        reduced = task.restricted(findings.covered)
        within, weight = weighted_models(reduced, findings.log_evidence, MOST_MODELS, bar)
    masks = np.zeros((kept.sum(), weight.size), bool)
    masks[findings.covered[kept]] = within
    return Weighted(masks, weight)


def held_terms(findings: Findings) -> Bool[np.ndarray, " p"]:
    """The terms that the models of an average may hold."""
    if findings.chains is None:
        return findings.covered
    return np.isin(np.arange(findings.covered.size), findings.chains.terms)


def distinct_draws(chains: Chains) -> tuple[np.ndarray, Int[np.ndarray, " draws"]]:
    """The bits of the distinct models among the kept draws, and each draw's place among them."""
    bits = chains.bits.reshape(chains.weight.size, -1)
    keys = np.ascontiguousarray(bits).view(f"V{bits.shape[1]}").ravel()
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return bits[first], which


def _of_chains(chains: Chains, kept: Bool[np.ndarray, " p"], seed: int) -> Weighted:
    bits, which = distinct_draws(chains)
    weight = np.bincount(which, chains.weight.ravel())
    if weight.size > MOST_MODELS:
        even = (np.arange(MOST_MODELS) + stream(seed, "thinning").random()) / MOST_MODELS
        weight = np.bincount(places(weight, even), minlength=weight.size).astype(float)
    return Weighted(chains.unpack(bits[weight > 0], kept), weight[weight > 0] / weight.sum())
