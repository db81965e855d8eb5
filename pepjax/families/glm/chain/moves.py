"""Metropolis-Hastings moves on the model γ and its coefficients β.

A term comes in along the part of its columns that the others do not explain, and goes out the same
way. That is a reversible jump with the Jacobian 1, and for a normal posterior it is as good as
integrating β out.

A flip picks term j at the rate rⱼ = P(the flip | rest) + ε/p, by the normal approximation. As in
Zanella and Roberts (2019), the chains follow the posterior times R = Σ rⱼ, and a draw has the
weight 1/R. So they spend no time at a model that they would seldom leave.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pepjax.execution.backend import Array, Scalar, logsumexp, select_items, sigmoid, xp
from pepjax.execution.pytrees import Module
from pepjax.families.glm.chain.density import JointDensity, Point, Whole
from pepjax.families.glm.chain.quadratic import ByTerm, Factored, LocalNormal, Masks, Quadratic
from pepjax.families.glm.chain.sweeps import SweptModel
from pepjax.numerics.arrays import running_sum
from pepjax.search.space import ModelSpace

_EXPLORATION = 0.05
"""ε, and the share of swaps whose partner is blind. It guards against a poor approximation."""

RESCALING = 0.3
"""The share of `refresh` moves that rescale. One direction needs fewer than all the others."""

_Each = Float[Array, " chains"]


class ChainState(NamedTuple):
    """Each chain's γ and β, with all that the moves need of them."""

    model: Factored
    point: Point
    normal: LocalNormal
    chance: ByTerm
    """P(the flip | rest), by the approximation."""
    rate: ByTerm
    log_posterior: _Each


class MoveNoise(NamedTuple):
    """The random numbers of one move."""

    first: Float[Array, "*moves chains"]
    second: Float[Array, "*moves chains"]
    accept: Float[Array, "*moves chains"]
    """Each is uniform."""
    normal: Float[Array, "*moves chains rank"]


class Proposed(NamedTuple):
    state: ChainState
    log_ratio: _Each
    """The log density of proposing the way back, less that of the way there."""
    is_too_large: Bool[Array, " chains"]
    """Whether the model would not fit the slots, so that the move must be made again with more."""

    def acceptance(self, now: ChainState) -> _Each:
        new = self.state
        log_ratio = new.log_posterior - now.log_posterior + self.log_ratio
        ratio = xp.exp(log_ratio) * new.rate.sum(1) / now.rate.sum(1)
        return xp.where(ratio > 0, xp.minimum(ratio, 1.0), 0.0)  # NaN is refused


class JointMoves(Module):
    density: JointDensity
    quadratic: Quadratic
    space: ModelSpace
    step: Scalar
    """The typical h in `refresh`."""
    stretch: Scalar
    """The sd of log c in `refresh`."""

    def state(self, model: Factored, beta: Whole) -> ChainState:
        point = self.density.at(beta, model.swept.is_in)
        normal = self.quadratic.about(point)
        log_odds = self._log_odds(model, normal)
        chance = sigmoid(log_odds)
        rate = xp.where(log_odds > -np.inf, chance + _EXPLORATION / self.space.p, 0.0)
        has_rank = ~(xp.isnan(model.log_ratio) & model.mask).any(1)
        log_prior = model.swept.log_determinant[:, 1] / 2 + self.space.log_prior(model.mask)
        log_posterior = xp.where(has_rank, point.value + log_prior, -np.inf)
        return ChainState(model, point, normal, chance, rate, log_posterior)

    def log_weight(self, state: ChainState) -> _Each:
        """log (prior × marginal likelihood), roughly: Laplace's method on the approximation."""
        swept = state.model.swept
        gradient = state.point.gradient
        scale = state.normal.scale
        gain = (gradient * swept.solve(gradient)).sum(1) / scale
        log_volume = swept.is_in.sum(1) * xp.log(2 * np.pi / scale) - swept.log_determinant[:, 0]
        return state.log_posterior + (gain + log_volume) / 2

    def flip(self, now: ChainState, noise: MoveNoise) -> Proposed:
        """One term comes in or goes out."""
        chosen = _pick(now.rate, noise.first)
        model, is_too_large = self._factored(now.model.mask ^ chosen, now.model)
        common = select_items((chosen & now.model.mask).any(1), model.swept, now.model.swept)
        new, log_ratio = self._transported(now, common, model, noise)
        log_ratio += _log_share(new.rate, chosen) - _log_share(now.rate, chosen)
        return Proposed(new, log_ratio, is_too_large)

    def swap(self, now: ChainState, noise: MoveNoise) -> Proposed:
        """Any term goes out, and another comes in by its odds in the model that is left."""
        going = _pick(1.0 * now.model.mask, noise.first)
        smaller = self.quadratic.factor(now.model.mask & ~going, now.model)

        def partners(state: ChainState) -> ByTerm:
            log_odds = xp.where(state.model.mask, -np.inf, self._log_odds(smaller, state.normal))
            is_open = log_odds > -np.inf
            informed = xp.exp(log_odds - logsumexp(log_odds, 1)[:, None])
            return xp.where(is_open, informed + _EXPLORATION / is_open.sum(1, keepdims=True), 0.0)

        there = partners(now)
        coming = _pick(there, noise.second)
        model, is_too_large = self._factored(smaller.mask | coming, smaller)
        new, log_ratio = self._transported(now, smaller.swept, model, noise)
        log_ratio += _log_share(partners(new), going) - _log_share(there, coming)
        return Proposed(new, log_ratio, is_too_large)

    def jump(self, now: ChainState, masks: Masks, noise: MoveNoise) -> Proposed:
        """To any other models. The caller adds the log ratio of proposing them."""
        common = self.quadratic.factor(now.model.mask & masks, now.model)
        model, is_too_large = self._factored(masks, common)
        return Proposed(*self._transported(now, common.swept, model, noise), is_too_large)

    def refresh(self, now: ChainState, noise: MoveNoise) -> Proposed:
        """New coefficients in the same model, by one of two moves.

        Langevin: β′ ~ N(β + h·V·g/s, h·(2 − h)·V/s), which a normal posterior would always accept.
        Rescaling: β′ = c·β, which travels along the cone that a separated posterior fills.
        """
        swept = now.model.swept
        d = swept.is_in.sum(1)
        step = self.step ** (0.5 + noise.first)  # varied, since no one h suits every region
        variance = step * (2 - step)

        def centre(state: ChainState) -> Whole:
            newton = swept.solve(state.point.gradient) / state.normal.scale[:, None]
            return state.point.beta + step[:, None] * newton

        def log_density(start: ChainState, end: ChainState) -> _Each:
            precision = start.normal.scale / variance
            square = self._square(end.point.beta - centre(start))
            return (d * xp.log(precision) - precision * square) / 2

        drawn = centre(now) + swept.solve(self._jitter(now, noise)) * xp.sqrt(variance)[:, None]
        log_factor = self.stretch * noise.normal[:, 0]
        rescales = noise.second < RESCALING
        beta = xp.where(rescales[:, None], now.point.beta * xp.exp(log_factor)[:, None], drawn)
        new = self.state(now.model, beta)
        langevin = log_density(new, now) - log_density(now, new)
        return Proposed(new, xp.where(rescales, d * log_factor, langevin), xp.zeros_like(rescales))

    def _log_odds(self, model: Factored, normal: LocalNormal) -> ByTerm:
        """Of each flip, approximately; and −inf exactly where it is not allowed."""
        space = self.space
        size = model.mask.sum(1, keepdims=True)
        around = space.log_size_prior(xp.maximum(size + np.array([-1, 0, 1]), 0))
        gain = self.quadratic.log_bayes_factors(model, normal) + (space.log_in - space.log_out)
        log_odds = xp.where(model.mask, around[:, :1] - gain, around[:, 2:] + gain) - around[:, 1:2]
        if space.blocks_flips:
            log_odds = xp.where(space.blocked(model.mask), -np.inf, log_odds)
        return xp.where(log_odds > -np.inf, log_odds, -np.inf)  # NaN too

    def _factored(self, masks: Masks, near: Factored) -> tuple[Factored, Bool[Array, " chains"]]:
        quadratic = self.quadratic
        is_too_large = quadratic.columns(masks).sum(1) > quadratic.sweeper.slots
        return quadratic.factor(
            xp.where(is_too_large[:, None], near.mask, masks), near
        ), is_too_large

    def _transported(
        self, now: ChainState, common: SweptModel, model: Factored, noise: MoveNoise
    ) -> tuple[ChainState, _Each]:
        """The state in another model, and the log ratio of the draws that lead back and there.

        β keeps its projection on the `common` columns, in A's inner product. The rest is drawn from
        the approximation.
        """
        times = self.quadratic.sweeper.curvature_times
        kept = common.solve(times(now.point.beta))

        def rest(swept: SweptModel, right: Whole) -> Whole:
            return swept.solve(right) - common.solve(right)

        def log_density(end: ChainState, normal: LocalNormal) -> _Each:
            swept = end.model.swept
            square = self._square(end.point.beta - kept - rest(swept, normal.right))
            width = swept.is_in.sum(1) - common.is_in.sum(1)
            log_determinant = (swept.log_determinant - common.log_determinant)[:, 0]
            log_precision = width * xp.log(normal.scale / (2 * np.pi)) + log_determinant
            return (log_precision - normal.scale * square) / 2

        beta = kept + rest(model.swept, now.normal.right + self._jitter(now, noise))
        new = self.state(model, self.quadratic.on_basis(model, beta))
        return new, log_density(now, new.normal) - log_density(new, now.normal)

    def _jitter(self, now: ChainState, noise: MoveNoise) -> Whole:
        """A draw from N(0, A/s). V times it is one from N(0, V/s), in any model."""
        return noise.normal @ self.quadratic.sweeper.roots[0].T / xp.sqrt(now.normal.scale)[:, None]

    def _square(self, beta: Whole) -> _Each:
        """βᵀAβ."""
        return ((beta @ self.quadratic.sweeper.roots[0]) ** 2).sum(1)


def _pick(rate: ByTerm, uniform: _Each) -> Masks:
    """One term in proportion to its rate, or none if all are 0."""
    ladder = running_sum(rate)
    place = (ladder <= uniform[:, None] * ladder[:, -1:]).sum(1, keepdims=True)
    return place == np.arange(rate.shape[1])


def _log_share(rate: ByTerm, chosen: Masks) -> _Each:
    return xp.log((rate * chosen).sum(1) / rate.sum(1))
