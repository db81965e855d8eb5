"""The g-priors of Li and Clyde (2018), whose covariance is g times that of the MLE.

With ℓ̂ the maximum log likelihood, J the intercept's information there, Q the Wald statistic of the
k slopes and u = 1/(1 + g),

    log m = ℓ̂ − ½·log J + log E[u^(k/2)·exp(−u·Q/2)].

Columns in `always` count among the slopes. None of this exists under separation.
"""

import abc
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution import costs, work
from pepjax.execution.backend import Array, Scalar, log_sigmoid, logsumexp, xp
from pepjax.execution.costs import Cost
from pepjax.execution.pytrees import Module
from pepjax.families.fitted.coefficients import Drawn
from pepjax.families.glm.additions import Added, additions
from pepjax.families.glm.likelihood import Beta
from pepjax.families.glm.newton import Mode, maximise
from pepjax.families.glm.normal_laws import NormalLaws, NormalPosteriors
from pepjax.families.glm.observations import Columns, NewRow
from pepjax.families.glm.one_row import log_normal_mean
from pepjax.families.glm.rule import GLMRule, Masks, or_larger, rounding
from pepjax.integration.mixture import GMixture
from pepjax.integration.scorer import Preview
from pepjax.numerics import linalg
from pepjax.numerics.arrays import Estimate
from pepjax.numerics.neighbourhood import Terms
from pepjax.numerics.trapezoid import line_error, line_nodes

_TOLERANCE = 3e-8
"""Of the change in η. Times a typical Wald statistic, it leaves a log Bayes factor good to 1e-6."""
_TYPICAL_SCORE = 4.0
"""About where a term starts to matter. A preview is linear in Q, and exact at this rise."""
_Each = Float[Array, " models"]


class ShrinkageNodes(NamedTuple):
    """The values of u, and their terms in E[u^(k/2)·exp(−u·Q/2)]."""

    u: Float[Array, "nodes models"]
    log_terms: Float[Array, "nodes models"]

    @classmethod
    def at(cls, log_u: Array, k: _Each, wald: _Each) -> "ShrinkageNodes":
        u = xp.exp(log_u)
        return cls(u, (k * log_u - u * wald) / 2)


class LawOfG(Module):
    counts_intercept: ClassVar[bool] = True
    """Whether log m has the term −½·log J."""

    @abc.abstractmethod
    def nodes(self, k: _Each, wald: _Each, effort: int) -> ShrinkageNodes:
        """For models of k slopes."""


class OneG(LawOfG):
    g: Scalar

    def nodes(self, k: _Each, wald: _Each, effort: int) -> ShrinkageNodes:
        return ShrinkageNodes.at(0 * k[None] - xp.log1p(self.g), k, wald)


class EmpiricalG(LawOfG):
    """g = max(Q/k − 1, 0)."""

    def nodes(self, k: _Each, wald: _Each, effort: int) -> ShrinkageNodes:
        return ShrinkageNodes.at(-xp.log(xp.maximum(wald / xp.maximum(k, 1), 1.0))[None], k, wald)


class MixedG(LawOfG):
    mixture: GMixture

    def nodes(self, k: _Each, wald: _Each, effort: int) -> ShrinkageNodes:
        def along(t: Array) -> ShrinkageNodes:
            log_ridge, log_density = self.mixture.along(t, k)
            u, log_terms = ShrinkageNodes.at(log_sigmoid(log_ridge), k, wald)
            return ShrinkageNodes(u, log_terms + log_density)

        t, log_weights = line_nodes(lambda t: along(t).log_terms, 64 * 2**effort + 1, len(k))
        u, log_terms = along(t)
        return ShrinkageNodes(u, log_terms + log_weights)


class Schwarz(LawOfG):
    """BIC: log m = ℓ̂ − k/2·log n, and nothing is shrunk."""

    n: Scalar
    counts_intercept: ClassVar[bool] = False

    def nodes(self, k: _Each, wald: _Each, effort: int) -> ShrinkageNodes:
        return ShrinkageNodes(0 * k[None], -k[None] / 2 * xp.log(self.n))


class WaldRule(GLMRule):
    needs_maximum: ClassVar[bool] = True

    law: LawOfG

    def fit(self, columns: Columns) -> Mode:
        return maximise(self.data, columns, _TOLERANCE / 30 ** min(self.effort, 2))

    def integrate(self, columns: Columns) -> tuple[Estimate, Mode]:
        mode = self.fit(columns)
        k = self._slopes(columns)
        wald = self._wald(mode.root, mode.beta + mode.step)
        u, log_terms = self.law.nodes(k, wald, self.effort)
        total = logsumexp(log_terms)
        shares = xp.exp(log_terms - total)
        sensitivity = (1 + (shares * u).sum(0) * wald) / 2
        error = sensitivity * (mode.distance + rounding(self.data, columns, mode))
        if len(shares) > 1:
            error += xp.where(k > 0, line_error(shares), 0.0)
        value = mode.value + mode.gain + xp.where(k > 0, total, 0.0)
        return Estimate(value - self.law.counts_intercept * xp.log(mode.root[:, 0, 0]), error), mode

    def gains(self, columns: Columns, beta: Beta, added: Added, terms: Terms) -> Preview:
        """A term adds about S/2 to ℓ̂, and S to Q. The rest is taken as linear in k and in Q."""
        found = additions(self.data, columns, beta, added, terms)
        k = self._slopes(columns)
        wald = self._wald(found.root, beta)
        statistics = xp.hstack([wald, wald, wald + _TYPICAL_SCORE])
        nodes = self.law.nodes(xp.hstack([k, k + 1, k + 1]), statistics, 0)
        now, larger, stronger = logsumexp(nodes.log_terms).reshape(3, -1, 1)
        by_width = terms.widths * (larger - xp.where(k[:, None] > 0, now, 0.0))
        by_score = found.score * (0.5 + (stronger - larger) / _TYPICAL_SCORE)
        return Preview(by_width + by_score, found.surprise)

    def ceiling(self, masks: Masks, sizes: Int[np.ndarray, "sizes models"]) -> np.ndarray:
        """No model fits better than one that holds it, J has a lower bound, and Q ≥ 0."""
        data = self.data
        _, mode, exists = self.maxima(masks)
        best = mode.value + 2 * mode.gain
        if self.law.counts_intercept:
            # The value leaves out y·offset, and the entropies lack it for the fitted means.
            slack = 0.0 if data.offset is None else np.maximum(data.offset, 0) @ data.size
            best -= np.log(data.family.least_information(best + slack, data.y, data.size)) / 2
        k = np.arange(max(sizes.max(), self.largest) + 1.0) + data.d0 - data.first_slope
        penalty = np.where(k > 0, logsumexp(self.law.nodes(k, 0 * k, 2).log_terms), 0.0)
        return (
            np.where(exists, best, np.inf) + or_larger(np.fmin(penalty, 0))[sizes] - self.reference
        )

    def draws(
        self, masks: Masks, counts: Int[np.ndarray, " models"], random: np.random.Generator
    ) -> Iterator[Drawn]:
        return iter(NormalPosteriors(self, masks).draws(counts, random))

    def log_predictive(self, masks: Masks, weight: np.ndarray, row: NewRow, seed: int) -> float:
        """Given u, the row's η is normal. So the rest is an integral along η."""
        log_mean = np.empty(weight.size)
        for places, (ids, _, u, share, centre, back) in NormalPosteriors(self, masks).laws():
            loading = (row.z[ids][:, None] @ back)[:, 0]
            kept = 1 - u.T[..., None] * (np.arange(loading.shape[1]) >= self.data.first_slope)
            mean = (kept * loading * centre).sum(-1) + row.offset
            variance = (kept * loading**2).sum(-1)
            further = back[:, self.data.further]
            of_further = np.einsum("ms,ms->m", further, centre), np.linalg.norm(further, axis=1)
            laws = self.data.families(*of_further)
            log_terms = [log_normal_mean(law, row, mean, variance) + log for law, log in laws]
            log_mean[places] = logsumexp(np.log(share.T) + np.array(log_terms), (0, 1))
        return float(logsumexp(np.log(weight) + log_mean))

    def normal_laws(self, masks: Bool[Array, "p models"]) -> NormalLaws:
        columns = self.data.columns(masks, self.largest, orthonormal=True)
        mode = self.fit(columns)
        mle = mode.beta + mode.step
        u, log_terms = self.law.nodes(self._slopes(columns), self._wald(mode.root, mle), 1)
        root = self.data.normal_root(mle, mode.root)
        return NormalLaws(
            ids=columns.ids,
            is_used=columns.is_used,
            u=u.T,
            share=xp.exp(log_terms - logsumexp(log_terms)).T,
            centre=xp.einsum("mji,mj->mi", root, mle),
            back=columns.basis @ linalg.invert_upper(root.mT),
        )

    def _slopes(self, columns: Columns) -> _Each:
        """k."""
        return columns.is_used.sum(1) - float(self.data.first_slope)

    def _wald(self, root: Float[Array, "models d d"], beta: Beta) -> _Each:
        """The slopes come last, so their corner of the Cholesky factor is their precision's."""
        return (xp.einsum("mji,mj->mi", root, beta)[:, self.data.first_slope :] ** 2).sum(1)

    @property
    def cost(self) -> Cost:
        return super().cost + costs.CHORD_ROW * self.data.y.shape[0]

    @property
    def work(self) -> float:
        return super().work + work.CHORD_ROW * self.data.y.shape[0]
