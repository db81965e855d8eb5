"""The law that importance sampling draws a model's coefficients from.

It is a mixture of normal laws N(a·μ, s²·Σ), which start from Laplace's μ and Σ. One has a = s = 1.
Some are only wider. The rest have a = s, and so are the first one seen through a magnifying glass
at the origin: under complete separation the posterior fills a cone, with tails like Cauchy's.
Pilot draws adapt μ, Σ and the shares, by the EM steps of Cappé and others (2008).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pepjax.execution.backend import Array
from pepjax.numerics import linalg

_WIDER = np.array([1.4, 2.2, 4.0, 9.0, 25.0])
_MAGNIFIED = 1.6 ** np.array([-1, *range(1, 13), 14, 16.0])
_SHIFT = np.concatenate([np.ones(1 + _WIDER.size), _MAGNIFIED])
_SCALE = np.concatenate([[1.0], _WIDER, _MAGNIFIED])

_KEPT_SHARE = 0.1
"""Each component keeps this much of its first share, whatever the pilot draws say."""


class Draws(NamedTuple):
    """Draw j and draw j + draws/2 are an antithetic pair."""

    beta: Float[np.ndarray, "models draws d"]
    log_density: Float[np.ndarray, "models draws"]
    standard: Float[np.ndarray, "models draws d"]
    """Σ^(−1/2)·β."""
    terms: Float[np.ndarray, "models components draws"]
    """Each component's part of the density, on some scale."""


class Proposal(NamedTuple):
    spread: Float[np.ndarray, "models d d"]
    """Σ^(1/2)."""
    log_volume: Float[np.ndarray, " models"]
    centre: Float[np.ndarray, "models d"]
    """Σ^(−1/2)·μ."""
    share: Float[np.ndarray, "models components"]
    first_share: Float[np.ndarray, "models components"]

    @classmethod
    def around(cls, mode: Array, root: Array, unevenness: np.ndarray) -> "Proposal":
        """root: the Cholesky factor of Σ⁻¹. unevenness: the typical variance of a row's η."""
        centre = np.einsum("mji,mj->mi", root, mode)
        # With axes that point along μ, the draws ignore the signs of the columns and the labels.
        spread = linalg.invert_upper(root.mT) * np.where(centre < 0, -1.0, 1.0)[:, None]
        tails, cone = (unevenness / (unevenness + np.array([[0.8], [1.0]])))[..., None]
        wider, magnified = _WIDER**-2.0, np.minimum(_MAGNIFIED**-1.0, _MAGNIFIED**4)
        share = np.hstack(
            [
                1 - tails,
                tails * (1 - cone) * wider / wider.sum(),
                tails * cone * magnified / magnified.sum(),
            ]
        )
        return cls(spread, -np.log(np.linalg.diagonal(root)).sum(1), abs(centre), share, share)

    def draw(self, pairs: int, random: np.random.Generator) -> Draws:
        models, d = self.centre.shape
        uniform = (np.arange(pairs) + random.random((models, 1))) / pairs
        which = (self.share.cumsum(1)[:, :-1, None] < uniform[:, None]).sum(1)
        noise = _SCALE[which][..., None] * random.standard_normal((models, pairs, d))
        moved = (_SHIFT[which] - 1)[..., None] * self.centre[:, None]
        gap = np.hstack([moved + noise, moved - noise])
        square, along = np.einsum("mdi,mdi->md", gap, gap), (gap @ self.centre[..., None])[..., 0]
        by_component = np.stack([-0.5 / _SCALE**2, (_SHIFT - 1) / _SCALE**2], 1)
        length = (self.centre**2).sum(1, keepdims=True)
        constant = (
            np.log(self.share) - d * np.log(_SCALE) - length * ((_SHIFT - 1) / _SCALE) ** 2 / 2
        )
        logs = by_component @ np.stack([square, along], 1) + constant[..., None]
        shift = logs.max(1)
        terms = np.exp(np.maximum(logs - shift[:, None], -700.0))
        log_density = shift + np.log(terms.sum(1)) - d / 2 * np.log(2 * np.pi)
        standard = gap + self.centre[:, None]
        beta = standard @ self.spread.mT
        return Draws(beta, log_density - self.log_volume[:, None], standard, terms)

    def adapted(self, draws: Draws, log_weight: Float[np.ndarray, "models draws"]) -> "Proposal":
        """One EM step, cut short as far as the draws are few in effect."""
        count, d = draws.standard.shape[1:]
        weight = np.exp(log_weight - log_weight.max(1, keepdims=True))
        weight = np.minimum(weight, weight.mean(1, keepdims=True) * np.sqrt(count))
        weight /= weight.sum(1, keepdims=True)
        ess = 1 / (weight**2).sum(1, keepdims=True)
        parts = draws.terms * (weight / draws.terms.sum(1))[:, None]
        powers = _SHIFT ** np.arange(3)[:, None] / _SCALE**2
        plain, once, twice = (powers @ parts).swapaxes(0, 1)
        total = twice.sum(1, keepdims=True)
        centre = (once[:, None] @ draws.standard)[:, 0] / total
        second = (draws.standard * plain[..., None]).mT @ draws.standard
        covariance = second - total[..., None] * centre[..., None] * centre[:, None]
        trust = (ess / (ess + 4 + d * d / 2))[..., None]
        size = np.trace(covariance, axis1=1, axis2=2)[:, None, None] / d
        root = np.linalg.cholesky(trust * covariance + (1 - trust) * np.fmax(size, 1) * np.eye(d))
        centre = self.centre + ess / (ess + 2 + d / 2) * (centre - self.centre)
        share = self.share + ess / (ess + 8) * (parts.sum(2) - self.share)
        return Proposal(
            self.spread @ root,
            self.log_volume + np.log(np.linalg.diagonal(root)).sum(1),
            np.linalg.solve(root, centre[..., None])[..., 0],
            (1 - _KEPT_SHARE) * share + _KEPT_SHARE * self.first_share,
            self.first_share,
        )
