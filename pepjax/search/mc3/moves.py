"""The samplers. Each has `noise`, which draws its random numbers, and a deterministic `move`."""

import abc
from typing import Any, NamedTuple

import jax
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from pepjax.execution.backend import Array, scan, xp
from pepjax.execution.pytrees import Module
from pepjax.numerics.arrays import running_sum
from pepjax.numerics.neighbourhood import Neighbourhood
from pepjax.search.mc3.target import Health, Survey, Target

_EXPLORATION = 2.0
"""The rate, summed over terms, at which flips are tried whatever their merit."""


class Draw(NamedTuple):
    """One weighted draw. Posterior means are Σ weight·f / Σ weight over a chain's draws."""

    mask: Bool[Array, " p"]
    weight: Float[Array, ""]
    inclusion: Float[Array, " p"]
    """An estimate of `mask` with the same mean, and no more variance."""
    chance: Float[Array, " p"]
    """Of each term being the next to flip; zeros if the sampler cannot tell."""
    log_bf: Float[Array, ""]
    rss: Float[Array, ""]
    health: Health


class Move(NamedTuple):
    """The next state is `state` with `term` flipped.

    A loop that makes that flip first, on its next pass, can update its matrices in place.
    """

    state: Neighbourhood
    term: Int[Array, ""]
    draw: Draw


class Sampler(Module):
    """A Markov kernel on the models."""

    @abc.abstractmethod
    def noise(self, key: PRNGKeyArray, p: int, count: int) -> Any:
        """The random numbers for `count` moves, along the first axis."""

    @abc.abstractmethod
    def move(self, target: Target, state: Neighbourhood, noise: Any) -> Move:
        """One iteration, but for its last flip."""

    @abc.abstractmethod
    def cost(self, p: int) -> tuple[int, int]:
        """The numbers of models scored and of sweeps in one iteration."""


class Informed(Sampler):
    """Weighted tempered Gibbs sampling (Zanella and Roberts, 2019). It never rejects.

    Term j is flipped at the rate (P(j in | rest) + c/p) / P(j as it is | rest), and a draw is
    weighted by its expected holding time. A term that is in is dropped at a steady rate however
    much it matters, and the next flip then chooses among its substitutes in proportion to their
    worth. So correlated terms swap places without having to cross a valley.
    """

    def noise(self, key: PRNGKeyArray, p: int, count: int) -> Float[Array, " count"]:
        return jax.random.uniform(key, (count,))

    def move(self, target: Target, state: Neighbourhood, noise: Float[Array, ""]) -> Move:
        seen, mask = target.survey(state), target.mask(state)
        shift = xp.maximum(seen.log_ratio.max(), 0.0)
        here, there = xp.exp(-shift), xp.exp(seen.log_ratio - shift)
        rate = xp.where(mask, here, there) + _EXPLORATION / mask.shape[0] * (here + there)
        rate = xp.where(seen.log_ratio > -xp.inf, rate, 0.0)
        ladder = running_sum(rate)
        can_move = ladder[-1] > 0
        flip_probability = seen.neighbour_allowed * there / xp.maximum(here + there, 1e-300)
        draw = Draw(
            mask=mask,
            weight=seen.allowed * xp.where(can_move, here / ladder[-1], 1.0),
            inclusion=xp.where(mask, 1 - flip_probability, flip_probability),
            chance=rate / xp.where(can_move, ladder[-1], 1.0),
            log_bf=seen.log_bf,
            rss=seen.rss,
            health=seen.health,
        )
        term = (ladder <= noise * ladder[-1]).sum(dtype=xp.int32)
        return Move(state, xp.where(can_move, term, -1), draw)

    def cost(self, p: int) -> tuple[int, int]:
        return p + 1, 1


class Metropolis(Sampler):
    """The paper's sampler: an iteration proposes to flip each term once, in random order."""

    def noise(
        self, key: PRNGKeyArray, p: int, count: int
    ) -> tuple[Int[Array, "count p"], Float[Array, "count p"]]:
        order, uniform = jax.random.uniform(key, (2, count, p))
        return xp.argsort(order), xp.log(uniform)

    def move(self, target: Target, state: Neighbourhood, noise: tuple[Array, Array]) -> Move:
        def propose(
            state: Neighbourhood, item: tuple[Array, Array]
        ) -> tuple[Neighbourhood, Survey]:
            term, log_uniform = item
            seen = target.survey(state, term[None])
            return target.flip(state, xp.where(log_uniform < seen.log_ratio[0], term, -1)), seen

        moved, seen = scan(propose, state, noise)
        draw = Draw(
            mask=target.mask(state),
            weight=seen.allowed[0].astype(float),
            inclusion=target.mask(state).astype(float),
            chance=xp.zeros(target.space.p),
            log_bf=seen.log_bf[0],
            rss=seen.rss[0],
            health=seen.health.overall(1),
        )
        return Move(moved, xp.int32(-1), draw)

    def cost(self, p: int) -> tuple[int, int]:
        return 2 * p, p


SAMPLERS: dict[str, type[Informed | Metropolis]] = {"informed": Informed, "metropolis": Metropolis}
