"""Sums over all models, from their rough sums and the accurate scores of some of them.

Model m has the rough probability wₘ, and its accurate Bayes factor is ρₘ times its rough one. It
was scored with the chance πₘ. For any f, with R = Σ wₘ·fₘ as the search found it,

    Σ wₘ·ρₘ·fₘ  ≈  ρ̄·R + Σ_scored (wₘ/πₘ)·(ρₘ − ρ̄)·fₘ,

where ρ̄ is the typical ratio of the models that were left to chance. This is the difference
estimator of survey sampling. Its error shrinks with that of the rough score.

Were the models chosen independently, the Horvitz-Thompson estimate of that sum's variance would be

    Σ_scored (1 − πₘ)·[(wₘ/πₘ)·(ρₘ − ρ̄)·fₘ]².

Its factor 1 − πₘ is the finite-population correction, `fpc` below: 0 for a model that was certain
to be scored. Each estimated ρₘ adds its own variance.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.search.findings import Chains, within_frechet_bounds
from pepjax.search.mc3.batch_means import LEAST_BATCHES, batch_numbers


class Reweighting(NamedTuple):
    """The terms of that formula, scaled so that the weights of all models add up to 1."""

    masks: Bool[np.ndarray, "p scored"]
    weight: Float[np.ndarray, " scored"]
    """w·ρ/π."""
    change: Float[np.ndarray, " scored"]
    """w·(ρ − ρ̄)/π."""
    typical: float
    """ρ̄."""
    log_total: float
    """What the log evidence gains."""

    @classmethod
    def of(
        cls, masks: np.ndarray, weight: np.ndarray, log_ratio: np.ndarray, fpc: np.ndarray
    ) -> "Reweighting":
        """weight: w/π. ρ̄ is the mean of ρ by the weights (1 − π)·w/π, or by w/π if every π is 1."""
        shift = log_ratio[weight > 0].max()
        ratio = np.exp(np.minimum(log_ratio - shift, 0))
        by_chance = weight * (fpc + 1e-12)
        typical = by_chance @ ratio / by_chance.sum()
        # Were the weights to add up to over 1, a large ρ̄ could take the total below 0.
        excess = weight.sum() - 1
        if excess > 0:
            typical = min(typical, weight @ ratio / (2 * excess))
        change = weight * (ratio - typical)
        total = typical + change.sum()
        log_total = float(shift + np.log(total))
        return cls(masks, weight * ratio / total, change / total, typical / total, log_total)

    def inclusion(self, rough: Float[np.ndarray, " p"]) -> Float[np.ndarray, " p"]:
        return np.clip(self.typical * rough + _sums(self.masks, self.change), 0, 1)

    def size(self, rough: Float[np.ndarray, " sizes"]) -> Float[np.ndarray, " sizes"]:
        size = self.typical * rough + np.bincount(self.masks.sum(0), self.change, rough.size)
        return np.maximum(size, 0) / np.maximum(size, 0).sum()

    def pairwise(self, rough: Float[np.ndarray, "p p"]) -> Float[np.ndarray, "p p"]:
        inclusion = self.inclusion(np.diag(rough))
        met = np.flatnonzero(self.masks.any(1))
        both = self.typical * rough
        both[np.ix_(met, met)] += self.masks[met] * self.change @ self.masks[met].T
        both = within_frechet_bounds((both + both.T) / 2, inclusion)
        np.fill_diagonal(both, inclusion)
        return both

    def noise(self, standard_error: np.ndarray, fpc: np.ndarray) -> Float[np.ndarray, " scored"]:
        """Each model's part of the variance of `log_total`."""
        return (self.weight * standard_error) ** 2 + self.change**2 * fpc

    def variance(
        self, inclusion: np.ndarray, standard_error: np.ndarray, fpc: np.ndarray
    ) -> Float[np.ndarray, " p"]:
        """Of each inclusion probability, from the scores' errors and from the choice of models."""
        each = self.noise(standard_error, fpc)
        within = _sums(self.masks, each)
        return within * (1 - inclusion) ** 2 + np.maximum(each.sum() - within, 0) * inclusion**2

    def chain_variance(
        self, inclusion: np.ndarray, chains: Chains, place: Int[np.ndarray, "draws chains"]
    ) -> Float[np.ndarray, " p"]:
        """Of the change, from the spread between chains, or between stretches of a few.

        place: each draw's among the scored models, or their number if it is none of them.
        """
        scored = self.change.size
        batch = batch_numbers(*place.shape)
        batch = batch % LEAST_BATCHES if place.shape[1] > LEAST_BATCHES else batch
        cells = (batch * (scored + 1) + place).ravel()
        visits = np.bincount(cells, chains.weight.ravel(), (batch.max() + 1) * (scored + 1))
        visits = visits.reshape(-1, scored + 1)[:, :-1]
        parts = visits * (self.change / np.maximum(visits.sum(0), np.finfo(float).tiny))
        gaps = np.array([_sums(self.masks, part) - part.sum() * inclusion for part in parts])
        return gaps.var(0) * len(gaps) ** 2 / max(len(gaps) - 1, 1)


def _sums(masks: Bool[np.ndarray, "p models"], values: np.ndarray) -> Float[np.ndarray, " p"]:
    """masks @ values, without a copy of the masks as floats."""
    return np.einsum("pm,m->p", masks, values)
