"""Control variates, which take most of the noise out of the inclusion probabilities.

A move's expected change in each term has mean zero at stationarity. Its sum over a block tells how
much luck there was in that term's flips, and such luck spreads to the terms that depend on it.
docs/mathematics.md derives the weights.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pepjax.execution.backend import Array
from pepjax.search.mc3.block import Trace

_LARGEST_SCALE = 2.0

_Terms = Float[np.ndarray, " p"]
_Batches = Float[np.ndarray, "batches p"]


class Dependence(NamedTuple):
    """Sums over blocks, which tell how the terms move together."""

    products: Float[np.ndarray, "p+1 p+1"]
    """Σ weight × (mask, 1) × (inclusion, 1)."""
    flips: _Terms
    """The expected number of each term's flips."""

    @classmethod
    def empty(cls, p: int) -> "Dependence":
        return cls(np.zeros((p + 1, p + 1)), np.zeros(p))

    @classmethod
    def of(cls, sums: Float[np.ndarray, "chains 3 p"], trace: Trace, kept: slice) -> "Dependence":
        """Of one block, from the `kept` iterations."""
        left, right = (_and_ones(each[kept]) for each in (trace.mask, trace.inclusion))
        right *= trace.weight[kept].reshape(-1, 1) * kept.step
        return cls(left.T @ right, sums[:, 1:].sum((0, 1)))

    def merge(self, other: "Dependence") -> "Dependence":
        return Dependence(self.products + other.products, self.flips + other.flips)

    def covariance(self) -> Float[np.ndarray, "p p"]:
        """Of the terms (rows) with their estimators (columns)."""
        moments = self.products / max(self.products[-1, -1], np.finfo(float).tiny)
        return moments[:-1, :-1] - np.outer(moments[:-1, -1], moments[-1, :-1])

    def luck(self, sums: Float[np.ndarray, "chains 3 p"]) -> Float[np.ndarray, "chains p"]:
        """What to add to a later block's Σ weight × inclusion.

        On the blocks that these sums came from it would be biased, by several standard errors
        when terms are many.
        """
        spell = 2 * self.products[-1, -1] / np.where(self.flips >= 1, self.flips, np.inf)
        return (sums[:, 1] - sums[:, 2]) * spell @ self.covariance()


def correction(gaps: _Batches, luck: _Batches) -> tuple[_Terms, _Terms]:
    """What to add to each estimate, and the variance that it then has.

    `gaps` are the batches' shares of the estimates' errors. One scale a term is fitted to them,
    so luck that was poorly weighted can do next to no harm.
    """
    centred = luck - luck.mean(0)
    square = (centred**2).sum(0)
    scale = np.divide(-(gaps * centred).sum(0), square, out=np.zeros_like(square), where=square > 0)
    scale = np.clip(scale, 0.0, _LARGEST_SCALE)
    left = ((gaps + scale * centred) ** 2).sum(0)
    return scale * luck.sum(0), left * len(gaps) / (len(gaps) - 3)


def _and_ones(values: Array) -> Float[np.ndarray, "draws p+1"]:
    rows = np.ones((*values.shape[:-1], values.shape[-1] + 1), np.float32)
    rows[..., :-1] = values
    return rows.reshape(-1, rows.shape[-1])
