"""Clustered data, reduced to a few rows that can be whitened for any variance ratio τ.

Split each column into its deviations from the clusters' means, and those means. For cluster j of
size nⱼ, which is the sum of its weights,

    aᵀΣ⁻¹b = (the deviations' product) + Σⱼ nⱼ·āⱼ·b̄ⱼ/(1 + nⱼτ),    |Σ| ∝ ∏ⱼ (1 + nⱼτ).

So the deviations are compressed by one QR, and the means by one for each distinct size. Whitening
then only scales rows. Nothing is n × n, and nothing here grows with the rows in a cluster.

τ is carried as its place x = log(1 + τ·max nⱼ), from 0 up. Every function of the whitened data is
analytic in x for |Im x| < π, since Σ is singular only at τ ≤ −1/max nⱼ.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pepjax.execution import memory
from pepjax.execution.backend import Array, Scalar, xp
from pepjax.execution.batches import pieces
from pepjax.execution.pytrees import Module, static
from pepjax.numerics import linalg
from pepjax.numerics.projection import Factors
from pepjax.numerics.statistics import Statistics

Places = Float[Array, " places"]


class ClusterMeans(NamedTuple):
    """Each cluster's size, and its weighted means of the columns of θ and of y."""

    sizes: Float[np.ndarray, " clusters"]
    x: Float[np.ndarray, "clusters d"]
    y: Float[np.ndarray, " clusters"]

    @classmethod
    def of(
        cls, table: Float[np.ndarray, "n d+1"], codes: Int[np.ndarray, " n"], weights: np.ndarray
    ) -> "ClusterMeans":
        sizes = np.bincount(codes, weights)
        totals = np.column_stack([np.bincount(codes, weights * each) for each in table.T])
        means = totals / sizes[:, None]
        return cls(sizes, means[:, :-1], means[:, -1])


class ClusterSums(Module):
    """The columns are those of θ, the reference model's d₀ first, and then y.

    From y, the fit of the reference model in `Reference.mean` has been taken out.
    """

    rows: Float[Array, "rows d0+p+1"]
    row_sizes: Float[Array, " rows"]
    """The size of the clusters whose means a row stands for; 0 for one of deviations."""
    sizes: Float[Array, " distinct"]
    counts: Float[Array, " distinct"]
    """Of the clusters of each size."""
    n: Scalar
    freedom: Scalar
    """n − d₀, the power of σ⁻¹ that is left once the reference model is integrated out."""
    d0: int = static()

    @classmethod
    def of(
        cls,
        table: Float[np.ndarray, "n d0+p+1"],
        codes: Int[np.ndarray, " n"],
        weights: Float[np.ndarray, " n"],
        freedom: Scalar,
        d0: int,
    ) -> "ClusterSums":
        n, columns = table.shape
        sizes, *means = ClusterMeans.of(table, codes, weights)
        mean = np.column_stack(means)

        def deviations(block: np.ndarray) -> np.ndarray:
            return np.sqrt(weights[block, None]) * (table[block] - mean[codes[block]])

        step = max(memory.how_many(memory.NUMBER * columns, memory.CACHE), 8 * columns)
        factors = [_compressed(deviations(block)) for block in pieces(np.arange(n), step)]
        between = np.sqrt(sizes[:, None]) * mean
        distinct, counts = np.unique(sizes, return_counts=True)
        by_size = np.split(between[np.argsort(sizes, kind="stable")], counts.cumsum()[:-1])
        parts = [_compressed(np.vstack(factors)), *map(_compressed, by_size)]
        row_sizes = np.repeat(np.append(0.0, distinct), list(map(len, parts)))
        return cls(np.vstack(parts), row_sizes, distinct, 1.0 * counts, float(n), freedom, d0)

    @property
    def p(self) -> int:
        return self.rows.shape[1] - self.d0 - 1

    def ratio(self, place: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """τ."""
        return xp.expm1(place) / self.sizes[-1]

    def whitening(self, place: Places) -> Float[Array, "places rows 1"]:
        """What each row is multiplied by."""
        return 1 / xp.sqrt(1 + self.ratio(place)[:, None] * self.row_sizes)[..., None]

    def triangles(self, places: Places) -> Float[np.ndarray, "places side d0+p+1"]:
        """The R factors of the whitened rows."""
        batches = pieces(np.asarray(places), memory.how_many(self.rows.nbytes))
        return np.concatenate([linalg.r_factor(self.whitening(x) * self.rows) for x in batches])

    def factors(self, places: Places) -> Factors:
        """As `Statistics.data`: unit columns, with the reference model projected out."""
        tail = self.triangles(places)[:, self.d0 :, self.d0 :]
        return tail / lengths(tail)[:, None]

    def log_reference(self, places: Places) -> Float[np.ndarray, " places"]:
        """log p(x) + log m(y | x) for the reference model, with the design Z₀, up to a constant:

        m(y | τ) ∝ |Σ|^(−1/2) · |Z₀ᵀΣ⁻¹Z₀|^(−1/2) · S₀(τ)^(−freedom/2),    p(τ) = (1 + τ)⁻².
        """
        ratio = np.asarray(self.ratio(places))
        upper = self.restricted(np.zeros(0, int)).triangles(places)
        log_pivots = np.log(abs(np.linalg.diagonal(upper)))
        log_det = np.array([self.counts @ np.log1p(each * self.sizes) for each in ratio])
        log_prior = np.asarray(places) - 2 * np.log1p(ratio)
        return (
            log_prior - log_det / 2 - log_pivots[:, :-1].sum(1) - self.freedom * log_pivots[:, -1]
        )

    def restricted(self, columns: Int[np.ndarray, " kept"]) -> "ClusterSums":
        """Of some of the p columns."""
        kept = np.concatenate([np.arange(self.d0), self.d0 + columns, [-1]])
        return dataclasses.replace(self, rows=self.rows[:, kept])

    def whitened(self, statistics: Statistics, place: float) -> tuple[Statistics, "ClusterSums"]:
        """The ordinary statistics at one place, and these sums in the θ of those statistics.

        statistics: any in whose θ the sums are now.
        """
        d0 = self.d0
        (upper,) = self.triangles(np.array([place]))
        basis = np.linalg.inv(upper[:d0, :d0])
        loadings = basis @ upper[:d0, d0:]
        length = lengths(upper[d0:, d0:])
        before, after = np.hsplit(np.asarray(self.rows), [d0])
        rows = np.hstack([before @ basis, (after - before @ loadings) / length])

        reference = statistics.reference
        reference = dataclasses.replace(
            reference,
            scale=reference.scale * length[-1],
            mean=(upper[:d0, :d0] @ reference.mean + upper[:d0, -1]) / length[-1],
        )
        units = statistics.units
        units = dataclasses.replace(
            units,
            reference=units.reference @ basis,
            loadings=units.loadings + units.reference @ loadings[:, :-1] * units.length,
            length=units.length * length[:-1],
        )
        found = Statistics(reference, units, upper[d0:, d0:] / length, None, None)
        return found, dataclasses.replace(self, rows=rows)


def lengths(columns: Float[np.ndarray, "*many rows columns"]) -> Float[np.ndarray, "*many columns"]:
    """Those by which to make unit columns. One of zeros stays so, and counts as collinear."""
    length = np.linalg.norm(columns, axis=-2)
    return np.where(length > 0, length, 1.0)


def _compressed(rows: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "fewer columns"]:
    return linalg.r_factor(rows) if len(rows) > rows.shape[1] else rows
