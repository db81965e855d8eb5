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
"""Past so many terms that rate falls: a blind pick is then useless, and its column is dear."""

_LARGEST_LOG = 600.0
_STRETCH = 64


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
    """The log Bayes factor plus the log prior."""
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
        seen, p = target.odds(state), target.space.p
        shift = xp.maximum(seen.log_odds.max(1, keepdims=True), 0.0)
        here, there = xp.exp(-xp.minimum(shift, _LARGEST_LOG)), xp.exp(seen.log_odds - shift)
        factor = None if seen.overrating is None else xp.exp(seen.overrating)
        rated = here if factor is None else here * factor
        within, both = xp.where(seen.mask, rated, there), rated + there
        rate = within + _EXPLORATION / p * min(_MOST_EXPLORED / p, 1) * both
        rate = xp.where(seen.log_odds > -np.inf, rate, 0.0)
        terms, total = _pick(rate, noise)
        can_move = total > 0
        total = xp.where(can_move, total, 1.0)
        weight, inclusion = (here / total)[:, 0], within / both
        if factor is not None:  # what the smaller model gives the term, this one takes back
            inclusion = xp.where(seen.mask, 1 - factor * there / both, inclusion)
        if seen.counts is not None:
            weight *= seen.counts[:, 0]
            counts = xp.where(seen.mask, seen.counts[:, 1:2], seen.counts[:, 2:])
            inclusion = xp.where(counts, inclusion, seen.mask)
        log_density = seen.log_weight + (shift + xp.log(total))[:, 0]
        info = _info(seen, weight, inclusion, rate * (1 / total), log_density)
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
            seen = target.odds(state, terms[:, None])
            accepted = xp.where(log_uniform < seen.log_odds[:, 0], terms, -1)
            return target.neighbours.flip(state, accepted), seen._replace(mask=None)  # type: ignore[arg-type]

        mask, places = target.neighbours.masks(state), xp.argsort(noise[0])
        state, each = scan(propose, state, (noise[0].T, noise[1].T))
        health = tree_map(lambda leaf: xp.take_along_axis(leaf[..., 0].T, places, 1), each.health)
        seen = tree_map(lambda leaf: leaf[0], each)._replace(mask=mask, health=health)
        weight = xp.ones(len(mask)) if seen.counts is None else seen.counts[:, 0].astype(float)
        info = _info(seen, weight, mask.astype(float), xp.zeros(mask.shape), seen.log_weight)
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
    ladder = running_sum(rate)
    height = uniform * ladder[:, -1]
    place = (ladder <= height[:, None]).sum(1, dtype=np.int32)
    if p > 4 * _STRETCH:
        at = xp.arange(chains), xp.minimum(place, rate.shape[1] - 1)
        rest = xp.clip(1 - (ladder[at] - height) / rate[at], 0.0, 1 - 1e-15)
        place = _STRETCH * place + _pick(stretches[at], rest)[0]
    return place, ladder[:, -1:]


def _info(seen: Odds, weight: Array, inclusion: Array, chance: Array, log_density: Array) -> Info:
    scores = seen.log_bf, seen.rss, seen.health, seen.log_weight
    return Info(seen.mask, weight, inclusion, chance, *scores, log_density)


SAMPLERS: dict[str, type[Informed | Metropolis]] = {"informed": Informed, "metropolis": Metropolis}
