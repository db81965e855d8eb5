"""The law that importance sampling draws a model's coefficients from.

It is a mixture of normal laws, whose first is Laplace's N(μ, Σ). Some others are only wider. Under
complete separation the posterior fills a cone, with tails like Cauchy's, so some are the first one
magnified about the origin. Under quasi-complete separation it fills a tube, so some are magnified
only along the axes in which it is far from normal. Pilot draws adapt μ, Σ and the shares, as in
Cappé and others (2008).

Models of different sizes share a batch. Nothing is drawn in a model's unused slots.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt64

from pepjax.execution.backend import Array, xp
from pepjax.families.glm.mixing import LOG_NEGLIGIBLE
from pepjax.families.glm.newton import log_determinant
from pepjax.numerics import counter, linalg
from pepjax.numerics.arrays import diagonal_matrix

_WIDER = np.array([1.4, 2.2, 5.0, 15.0])
_CONE = 1.6 ** np.array([-1, *range(1, 15)])
_TUBE = 1.6 ** np.array([1, 2, 3, 4, 5.5, 7, 9])
"""The scales of the components. Neighbours overlap, and the cone reaches 700 times as far as Σ."""
_SCALE = np.concatenate([[1.0], _WIDER, _CONE, _TUBE])[:, None]
_CORE, _IS_WIDER, _IS_CONE, _IS_TUBE = range(4)
_KIND = np.repeat(np.arange(4), [1, _WIDER.size, _CONE.size, _TUBE.size])[:, None]

_KEPT_SHARE = 0.1
"""Each component keeps this much of its first share, whatever the pilot draws say."""

_CAUCHY = np.where(_KIND == _IS_CONE, np.minimum(_SCALE, 4) * _SCALE**-0.8, 0)[:, 0]
"""Pilot draws seldom go far, so half of the cone's share is spread as its tail is known to be."""

_HALF_IN_TAILS = 1.3
_HALF_FAR = 0.5
"""At this `unadapted` variance half of the draws go to the tails; and at this unevenness, half of
those go to the cone and the tube."""
_LEAST_UNEVENNESS = 1e-100
"""Far out under separation, b″ may underflow in every row."""
_FLATTENINGS = 7
"""Each raises the weights to the power 0.8, so that they can fall to their fifth root."""

TILE = 1024
"""So many pairs are drawn at a time, and fit the cache. This is part of what a seed gives."""
_KOROBOV = 373
_MOST_LATTICE_AXES = 32
"""Of all lattices of `TILE` points i·(1, a, a², …), this a lies most evenly in up to so many
dimensions, by the weighted criterion P₂ (Sloan and Joe, 1994)."""

_COUNTERS_A_PAIR = 2**20
"""More than any model has columns."""

_ByAxis = Float[Array, "models components d"]


def unadapted(unevenness: Array) -> Array:
    """Roughly the variance of the weights before any adapting, as measured on varied data."""
    return unevenness**1.5


class ProposalNoise(NamedTuple):
    """All that is random in some antithetic pairs of draws."""

    uniform: Float[Array, "models pairs"]
    """It picks the component."""
    normal: Float[Array, "models pairs d"]

    @classmethod
    def of(
        cls,
        key: UInt64[Array, " models"],
        number: Int[Array, "models pairs"],
        total: Int[Array, " models"],
        slots: int,
    ) -> "ProposalNoise":
        """The pairs with these numbers, out of each model's `total`. They lie in one `TILE`.

        Each component gets its share of a tile's pairs, to within one. A whole tile is a lattice
        with a random shift. Each of its points still has the right law, but together they lie
        evenly, which cuts a mean's variance by a factor of 2 to 30.
        """
        key = counter.hashed(key[:, None], number[:, :1] // TILE)
        point = number % TILE
        uniform = (point / xp.minimum(total, TILE)[:, None] + counter.uniform(key, 0)) % 1

        axis = np.arange(slots, 0, -1)  # the last is the most uneven, and gets the lattice's best
        generator = np.array([pow(_KOROBOV, int(each), TILE) for each in axis])
        is_lattice = (total >= TILE)[:, None, None] & (axis <= _MOST_LATTICE_AXES)
        lattice = xp.where(is_lattice, point[..., None] * generator % TILE / TILE, 0.0)
        index = axis + xp.where(is_lattice, 0, point[..., None] * _COUNTERS_A_PAIR)
        points = lattice + counter.uniform(key[..., None], index)
        return cls(uniform, counter.normal_quantile(points - (points >= 1)))


class ProposedDraws(NamedTuple):
    """Draw j and draw j + draws/2 are an antithetic pair."""

    beta: Float[Array, "models draws d"]
    log_density: Float[Array, "models draws"]
    which: Int[Array, "models pairs"]
    normal: Float[Array, "models pairs d"]
    terms: Float[Array, "models components draws"]
    """Each component's part of the density, on some scale."""


class MixtureProposal(NamedTuple):
    """β = spread·(shift·centre + scale·z), for a random component and a standard normal z."""

    spread: Float[Array, "models d d"]
    log_volume: Float[Array, " models"]
    centre: Float[Array, "models d"]
    shift: _ByAxis
    scale: _ByAxis
    share: Float[Array, "models components"]
    first_share: Float[Array, "models components"]
    is_axis: Bool[Array, "models d"]
    """Those of the unused slots come first."""

    @classmethod
    def around(cls, mode: Array, root: Array, change: Array, is_used: Array) -> "MixtureProposal":
        """root: the Cholesky factor of Σ⁻¹. change: the `curvature_change`."""
        unevenness = xp.linalg.diagonal(change).sum(1) / is_used.sum(1)
        tilt = 1e-5 * np.sqrt(np.arange(1, mode.shape[1] + 1))  # or rounding would break ties
        # The axes are those of the change, and the most uneven comes last.
        size = xp.maximum(unevenness, _LEAST_UNEVENNESS)[:, None]
        along, axes = linalg.eigh(change + diagonal_matrix(size * xp.where(is_used, tilt, -1.0)))
        is_axis = is_used[:, ::-1]
        centre = xp.einsum("mij,mi,mjk->mk", root, mode, axes)
        # With axes that point along μ, the draws ignore the signs of the columns and the labels.
        sign = xp.where(centre + 1e-4 * tilt @ axes < 0, -1.0, 1.0)
        spread = linalg.invert_upper(root.mT) @ (axes * sign[:, None])
        # An even axis must hardly move, since μ may lie many sds out along it.
        in_tube = (along / along[:, -1:]) ** 2
        scale = _SCALE ** xp.where(_KIND == _IS_TUBE, in_tube[:, None], 1.0)
        scale = xp.where(is_axis[:, None], scale, 1.0)
        tails = (unadapted(unevenness) / (unadapted(unevenness) + _HALF_IN_TAILS))[:, None]
        far = (unevenness / (unevenness + _HALF_FAR))[:, None]
        kinds = 1 - tails, tails * (1 - far), tails * far / 2, tails * far / 2
        within = xp.ones(1), _WIDER**-2.0, xp.minimum(1 / _CONE, _CONE**4), _TUBE**-1.5
        share = xp.hstack([a * b / b.sum() for a, b in zip(kinds, within, strict=True)])
        shift = xp.where(_KIND <= _IS_WIDER, 1.0, scale)
        log_volume = -log_determinant(root)
        return cls(spread, log_volume, abs(centre), shift, scale, share, share, is_axis)

    def core(self) -> "MixtureProposal":
        """The first component alone."""
        return self._replace(share=xp.broadcast_to(1.0 * (_KIND[:, 0] == _CORE), self.share.shape))

    def draw(self, noise: ProposalNoise) -> ProposedDraws:
        models = len(self.centre)
        d = self.is_axis.sum(1, keepdims=True)
        normal = noise.normal * self.is_axis[:, None]
        moves = (self.shift - 1) * self.centre[:, None]
        which = (self.share.cumsum(1)[:, :-1, None] < noise.uniform[:, None]).sum(1)
        own = (xp.arange(models)[:, None], which)
        moved = moves[own]
        scaled = self.scale[own] * normal
        gap = xp.hstack([moved + scaled, moved - scaled])
        precision = self.scale**-2
        constant = xp.log(self.share) + (xp.log(precision) - precision * moves**2).sum(2) / 2
        logs = xp.dstack([-precision / 2, precision * moves]) @ xp.dstack([gap**2, gap]).mT
        logs += constant[..., None]
        top = logs.max(1)
        logs -= top[:, None]
        terms = xp.exp(xp.maximum(logs, LOG_NEGLIGIBLE))
        log_density = top + xp.log(terms.sum(1)) - d / 2 * np.log(2 * np.pi)
        log_density -= self.log_volume[:, None]
        beta = (gap + self.centre[:, None]) @ self.spread.mT
        return ProposedDraws(beta, log_density, which, normal, terms)

    def adapted(
        self, draws: ProposedDraws, log_weight: Float[Array, "models draws"]
    ) -> "MixtureProposal":
        """Matched to the weighted draws, as far as their effective number warrants."""
        models, count, _ = draws.beta.shape
        d = self.is_axis.sum(1, keepdims=True)
        weight = xp.exp(log_weight - log_weight.max(1, keepdims=True))
        for _ in range(_FLATTENINGS):  # while few draws count, aim only part of the way
            weight /= weight.sum(1, keepdims=True)
            ess = 1 / (weight**2).sum(1, keepdims=True)
            weight **= xp.where(ess < xp.minimum(count / 6, 4 * d * d), 0.8, 1.0)
        weight /= weight.sum(1, keepdims=True)
        share = (draws.terms @ (weight / draws.terms.sum(1))[..., None])[..., 0]
        cone = share * (_CAUCHY > 0)
        share += (cone.sum(1, keepdims=True) * _CAUCHY / _CAUCHY.sum() - cone) / 2
        share = self.share + ess / (ess + 8) * (share - self.share)

        noise = xp.hstack([draws.normal, -draws.normal])
        own = xp.tile(draws.which, 2)
        pull = (self.shift / self.scale)[xp.arange(models)[:, None], own]
        move = (weight[:, None] @ (pull * noise) / (weight[:, None] @ pull**2))[:, 0]
        noise -= pull * move[:, None]
        covariance = (noise * weight[..., None]).mT @ noise
        trust = (ess / (ess + 4 + d * d / 2))[..., None]
        size = xp.trace(covariance, axis1=1, axis2=2)[:, None] / d
        even = diagonal_matrix(xp.where(self.is_axis, (1 - trust[..., 0]) * xp.fmax(size, 1), 1.0))
        # A lower triangle leaves the last axes pointing as they did.
        root = linalg.cholesky(trust * covariance + even)
        centre = self.centre + ess / (ess + 2 + d / 2) * move
        return self._replace(
            spread=self.spread @ root,
            log_volume=self.log_volume + xp.log(xp.linalg.diagonal(root)).sum(1),
            centre=xp.linalg.solve(root, centre[..., None])[..., 0],
            share=(1 - _KEPT_SHARE) * share + _KEPT_SHARE * self.first_share,
        )
