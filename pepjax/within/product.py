"""The posterior under a non-local prior, from the weighted draws that estimate its Bayes factor."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from pepjax.execution import costs, memory
from pepjax.execution.backend import Array, Scalar, logsumexp, scan, xp
from pepjax.execution.batches import map_batches
from pepjax.execution.costs import Cost
from pepjax.execution.pytrees import static
from pepjax.integration.product import Product
from pepjax.integration.product_sampling import Proposal, draw, fixed_shift, lattice, propose
from pepjax.numerics import linalg
from pepjax.numerics.arrays import block_diagonal, diagonal_matrix
from pepjax.numerics.spectrum import Columns
from pepjax.within.base import Conjugate, Moments, Posterior, Predictive
from pepjax.within.product_predictive import ProductPredictive

_EFFECTIVE = 10_000
"""Effective draws for moments, over all models together: a standard error of 1% of an sd."""

_FEWEST_EFFECTIVE = 16
"""For any one model or component. Picking among fewer would lean towards the proposal."""

_AT_ONCE = 2**14
"""The draws of one block. Moments add up many blocks, and a component is picked from one."""

_MOST_DRAWS = 2**22
"""Some seconds for one model."""

_BLUR = 0.1
_SHARP = 1e6
"""A component is one draw. Each slope is blurred by this share of its sd given the others, and σ²
gets this shape, so that the mixture has a density. That adds at most 1% to a variance."""

_TYPICAL_SIZE = 10
"""The slopes of a probable model, for timings."""


class ProductPosterior(Posterior):
    """It has no numerical error. A result is accurate if it rests on enough effective draws."""

    product: Product
    draws: int = static(default=64)

    def shape(self, size: Scalar) -> Scalar:
        return (self.product.power + 1) / 2 + 0 * size

    def moments(self, columns: Columns) -> Moments:
        """By a fixed lattice, so that they do not change from call to call."""
        proposal = propose(self.product, columns.T)
        reference = self.statistics.reference
        shift = fixed_shift(columns.T, self.statistics.p)

        def of_block(_: None, index: Array) -> tuple[None, tuple[Array, ...]]:
            gamma, h, log_weight = draw(self.product, proposal, lattice(shift, index[:, None]))
            log_mass = logsumexp(log_weight)
            weight = xp.exp(log_weight - log_mass).T
            slopes = (gamma / h).T
            mean = weight[:, None] @ slopes
            covariance = (slopes - mean).mT @ ((slopes - mean) * weight[..., None])
            return None, (log_mass, mean, covariance, (weight / h.T**2).sum(1), (weight**2).sum(1))

        blocks = xp.arange(self.draws).reshape(-1, min(self.draws, _AT_ONCE))
        log_mass, means, covariances, noise, squares = scan(of_block, None, blocks)[1]
        share = xp.exp(log_mass - logsumexp(log_mass))
        mean = (share[..., None, None] * means).sum(0)
        gaps = means - mean
        to_slots = _to_slots(proposal)
        covariance = (share[..., None, None] * (covariances + gaps.mT * gaps)).sum(0)
        return Moments(
            mean=self._after_reference((mean @ to_slots.mT)[:, 0]),
            covariance=block_diagonal(
                (share * noise).sum(0)[:, None, None] * reference.variance,
                to_slots @ covariance @ to_slots.mT,
            ),
            error=xp.zeros(len(columns)),
            ess=1 / (share**2 * squares).sum(0),
        )

    def components(
        self, columns: Columns, uniform: Float[Array, " models"], noise: Any
    ) -> Conjugate:
        """One of each model's draws, picked by weight."""

        def resample(own: tuple[Array, Array, Array]) -> tuple[Array, ...]:
            columns, uniform, shift = own
            proposal = propose(self.product, columns)
            index = xp.arange(min(self.draws, _AT_ONCE))
            gamma, h, log_weight = draw(
                self.product, proposal, lattice(shift[:, None], index[:, None])
            )
            weight = xp.exp(log_weight - logsumexp(log_weight))
            every = xp.arange(len(uniform))
            picked = (xp.cumsum(weight, 0)[:-1] < uniform).sum(0)
            gamma = xp.einsum("msj,jm->sm", _to_slots(proposal), gamma[:, picked, every])
            return gamma, h[picked, every], (weight**2).sum(0)

        gamma, h, squares = map_batches(
            resample, (columns.T, uniform, noise), bytes_each=memory.CACHE / self.batch
        )
        # The columns have length 1.
        blur = _BLUR * xp.minimum(xp.abs(gamma.T), 1 / xp.sqrt(1 + self.product.slope.precision))
        return Conjugate(
            mean=self._after_reference((gamma / h).T),
            root=block_diagonal(
                linalg.cholesky(self.statistics.reference.variance), diagonal_matrix(blur)
            ),
            shape=xp.full_like(h, _SHARP),
            scale=_SHARP / h**2,
            error=xp.zeros_like(h),
            ess=1 / squares,
        )

    def predictive(self) -> Predictive:
        return ProductPredictive(self.product, self.statistics.reference)

    def noise(self, random: Any, models: int, largest: int) -> Any:
        return random.random((1 + 2 * largest, models))

    def padded(self, noise: Any, slots: int) -> Any:
        return np.pad(noise, ((0, 1 + 2 * slots - len(noise)), (0, 0)))

    def is_accurate(self, found: Moments | Conjugate, slack: Any = 1.0) -> Bool[Array, " models"]:
        assert found.ess is not None
        if isinstance(found, Moments):
            return found.ess * slack >= _EFFECTIVE
        # Once a whole block is drawn no more can be, and a quarter as many will do.
        return found.ess >= _FEWEST_EFFECTIVE / (4 if self.draws >= _AT_ONCE else 1)

    def slack(self, weight: np.ndarray | None, count: int) -> np.ndarray | float:
        """The models' errors are independent, so each needs draws in proportion to its weight."""
        return np.minimum(
            count**0.5 if weight is None else 1 / weight, _EFFECTIVE / _FEWEST_EFFECTIVE
        )

    def finer(self) -> Posterior | None:
        if self.draws >= _MOST_DRAWS:
            return None
        return dataclasses.replace(self, draws=4 * self.draws)

    @property
    def batch(self) -> int:
        return max(_AT_ONCE // self.draws, 1)

    @property
    def moments_cost(self) -> Cost:
        return costs.SAMPLED_SLOPE * (self.draws * min(self.statistics.p, _TYPICAL_SIZE))

    @property
    def component_cost(self) -> Cost:
        return self.moments_cost

    def _after_reference(self, slopes: Float[Array, "models slots"]) -> Float[Array, "models d"]:
        mean = self.statistics.reference.mean
        return xp.concatenate([xp.broadcast_to(mean, (len(slopes), len(mean))), slopes], 1)


def _to_slots(proposal: Proposal) -> Float[Array, "models slots slots"]:
    """Undoes the proposal's order."""
    return (proposal.order.T[:, None] == xp.arange(len(proposal.order))[:, None]).astype(float)
