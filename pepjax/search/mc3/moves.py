"""The samplers. Each has `noise`, which draws its random numbers, and a deterministic `step`."""

import abc
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution.backend import Array, scan, xp
from pepjax.execution.pytrees import Module, tree_map
from pepjax.numerics.arrays import running_sum
from pepjax.search.mc3.target import Odds, Target
from pepjax.search.neighbours import Diagnostics, State

_EXPLORATION = 2.0
"""The rate, summed over terms, at which flips are tried whatever their merit."""

_MOST_EXPLORED = 256
"""With more terms that rate falls: a blind pick is then useless, and its column is costly."""

_LARGEST_LOG = 600.0
"""exp(−600) is still a normal number, so that no draw has a weight of exactly 0."""
_STRETCH = 64
"""Of many terms, a stretch of this many is picked first. That spares a long running sum."""


class Info(NamedTuple):
    """Each chain's weighted draw. Posterior means are Σ weight·f / Σ weight over its draws."""

    mask: Bool[Array, "chains p"]
    weight: Float[Array, " chains"]
    inclusion: Float[Array, "chains p"]
    """An estimate of `mask` with the same mean, and no more variance."""
    chance: Float[Array, "chains p"]
    """Of each term being the next to flip; zeros if the sampler cannot tell."""
    log_bf: Float[Array, " chains"]
    rss: Float[Array, " chains"]
    health: Diagnostics
    log_weight: Float[Array, " chains"]
    """The log Bayes overrated plus the log prior."""
    log_density: Float[Array, " chains"]
    """Of the law that the unweighted draws follow, up to a constant."""


Step = tuple[State, Int[Array, " chains"], Info]
"""The next state is this state with these terms flipped.

A loop that makes that flip first, on its next pass, can update its matrices in place.
"""


class ModelSampler(Module):
    """A Markov kernel on the models, for several chains at once."""

    @abc.abstractmethod
    def noise(self, random: Any, shape: tuple[int, ...], p: int) -> Any:
        """The random numbers for steps and chains of this shape, from a NumPy generator."""

    @abc.abstractmethod
    def step(self, target: Target, state: State, noise: Any) -> Step:
        """One iteration, but for its last flip."""

    @abc.abstractmethod
    def per_iteration(self, p: int) -> tuple[int, int]:
        """The numbers of models scored and of flips in one iteration."""


class Informed(ModelSampler):
    """Weighted tempered Gibbs sampling (Zanella and Roberts, 2019). It never rejects.

    Term j is flipped at the rate (P(j in | rest) + c/p) / P(j as it is | rest), and a draw is
    weighted by its expected holding time. A term that is in is dropped at a steady rate however
    much it matters, and the next flip then chooses among its substitutes in proportion to their
    worth. So correlated terms swap places without having to cross a valley.

    If the odds of adding a term are approximate, so is its rate of coming in. Its rate of going out
    is then that rate over the exact odds, which keeps the balance, and the draws exact.
    """

    def noise(self, random: Any, shape: tuple[int, ...], p: int) -> Float[Array, "*shape"]:
        return random.random(shape)

    def step(self, target: Target, state: State, noise: Float[Array, " chains"]) -> Step:
        odds = target.odds(state)
        p = target.space.p
        # The weights of the model (here) and of each neighbour (there), scaled not to overflow.
        shift = xp.maximum(odds.log_odds.max(1, keepdims=True), 0.0)
        here = xp.exp(-xp.minimum(shift, _LARGEST_LOG))
        there = xp.exp(odds.log_odds - shift)
        overrated = None if odds.overrating is None else xp.exp(odds.overrating)
        rated = here if overrated is None else here * overrated
        within = xp.where(odds.mask, rated, there)
        both = rated + there
        # The rate over `here` is that of the docstring, since P(j as it is | rest) = here/both.
        rate = within + _EXPLORATION / p * min(_MOST_EXPLORED / p, 1) * both
        rate = xp.where(odds.log_odds > -np.inf, rate, 0.0)
        terms, total = _pick(rate, noise)
        can_move = total > 0
        total = xp.where(can_move, total, 1.0)
        weight = (here / total)[:, 0]
        inclusion = within / both
        if overrated is not None:  # what the smaller model gives the term, this one takes back
            inclusion = xp.where(odds.mask, 1 - overrated * there / both, inclusion)
        if odds.counts is not None:
            weight *= odds.counts[:, 0]
            counts = xp.where(odds.mask, odds.counts[:, 1:2], odds.counts[:, 2:])
            inclusion = xp.where(counts, inclusion, odds.mask)
        log_density = odds.log_weight + (shift + xp.log(total))[:, 0]
        info = _info(odds, weight, inclusion, rate * (1 / total), log_density)
        return state, xp.where(can_move[:, 0], terms, -1), info

    def per_iteration(self, p: int) -> tuple[int, int]:
        return p + 1, 1


class Metropolis(ModelSampler):
    """The paper's sampler: an iteration proposes to flip each term once, in random order."""

    def noise(
        self, random: Any, shape: tuple[int, ...], p: int
    ) -> tuple[Int[Array, "*shape p"], Float[Array, "*shape p"]]:
        order, uniform = random.random((2, *shape, p))
        return xp.argsort(order), xp.log(uniform)

    def step(self, target: Target, state: State, noise: tuple[Array, Array]) -> Step:
        def propose(state: State, item: tuple[Array, Array]) -> tuple[State, Any]:
            terms, log_uniform = item
            odds = target.odds(state, terms[:, None])
            accepted = xp.where(log_uniform < odds.log_odds[:, 0], terms, -1)
            return target.neighbours.flip(state, accepted), odds._replace(mask=None)  # type: ignore[arg-type]

        mask = target.neighbours.masks(state)
        places = xp.argsort(noise[0])
        state, each = scan(propose, state, (noise[0].T, noise[1].T))
        health = tree_map(lambda leaf: xp.take_along_axis(leaf[..., 0].T, places, 1), each.health)
        odds = tree_map(lambda leaf: leaf[0], each)._replace(mask=mask, health=health)
        weight = xp.ones(len(mask)) if odds.counts is None else odds.counts[:, 0].astype(float)
        info = _info(odds, weight, mask.astype(float), xp.zeros(mask.shape), odds.log_weight)
        return state, xp.full(len(mask), -1, np.int32), info

    def per_iteration(self, p: int) -> tuple[int, int]:
        return 2 * p, p


def _pick(
    rate: Float[Array, "chains p"], uniform: Float[Array, " chains"]
) -> tuple[Int[Array, " chains"], Float[Array, "chains 1"]]:
    """A term in proportion to its rate, and the total. Of many, a stretch is picked first."""
    chains, p = rate.shape
    if p > 4 * _STRETCH:
        stretches = xp.hstack([rate, xp.zeros((chains, -p % _STRETCH))]).reshape(
            chains, -1, _STRETCH
        )
        rate = stretches @ np.ones(_STRETCH)
    cumulated = running_sum(rate)
    height = uniform * cumulated[:, -1]
    place = (cumulated <= height[:, None]).sum(1, dtype=np.int32)
    if p > 4 * _STRETCH:
        at = xp.arange(chains), xp.minimum(place, rate.shape[1] - 1)
        rest = xp.clip(1 - (cumulated[at] - height) / rate[at], 0.0, 1 - 1e-15)
        place = _STRETCH * place + _pick(stretches[at], rest)[0]
    return place, cumulated[:, -1:]


def _info(odds: Odds, weight: Array, inclusion: Array, chance: Array, log_density: Array) -> Info:
    scores = odds.log_bf, odds.rss, odds.health, odds.log_weight
    return Info(odds.mask, weight, inclusion, chance, *scores, log_density)


SAMPLERS: dict[str, type[Informed | Metropolis]] = {"informed": Informed, "metropolis": Metropolis}
