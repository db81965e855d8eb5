"""The posterior over models, as a chain sees it from where it stands."""

import dataclasses
import enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution.backend import Array, unfused, xp
from pepjax.execution.pytrees import Module
from pepjax.integration.scorer import Scorer, score
from pepjax.numerics.neighbourhood import Neighbourhood, Solver
from pepjax.search.fitting import summarised
from pepjax.search.space import ModelSpace

_DOUBTFUL_PIVOT = 1e-9
"""With a smaller squared residual, a Gram matrix costs more digits than a chain can spare."""


class Fault(enum.IntFlag):
    """What a neighbour was."""

    DOUBTFUL = 1
    """Too nearly collinear for Gram matrices."""
    FULL = 2
    """Barred for want of a slot."""
    DEFICIENT = 4
    SINGULAR_TRAINING = 8


class Health(NamedTuple):
    """What went wrong, as data. A chain keeps each neighbour's apart, and sums up at the end."""

    error: Float[Array, "*neighbours"]
    """Of a log Bayes factor."""
    faults: Int[Array, "*neighbours"]
    """Bits of `Fault`."""

    def worst(self, other: "Health") -> "Health":
        return Health(xp.maximum(self.error, other.error), self.faults | other.faults)

    def overall(self, axis: int) -> "Health":
        return Health(self.error.max(axis), xp.bitwise_or.reduce(self.faults, axis=axis))

    def has(self, fault: Fault) -> Bool[Array, "*neighbours"]:
        return self.faults & fault.value > 0


class Survey(NamedTuple):
    """A model, and the models one flip away."""

    log_bf: Float[Array, ""]
    rss: Float[Array, ""]
    allowed: Bool[Array, ""]
    """False on a bridge: a size of prior 0, which chains may cross but estimates ignore."""
    log_ratio: Float[Array, " terms"]
    """Of each neighbour's weight to the model's; −inf where the chain cannot go."""
    neighbour_allowed: Bool[Array, " terms"]
    health: Health


class Target(Module):
    """What the chains sample."""

    scorer: Scorer
    space: ModelSpace
    bridged: ModelSpace
    """`space`, with the gaps in its sizes filled so that flips can reach every model."""
    solver: Solver
    floor: Float[Array, "factors 1"]
    """A column whose squared residual is at most this is collinear with the model's."""

    @classmethod
    def build(cls, scorer: Scorer, space: ModelSpace, solver: Solver, floor: Array) -> "Target":
        return cls(scorer, space, _bridged(space), solver, floor)

    def init(self, mask: Bool[Array, " p"]) -> Neighbourhood:
        """The state at a model of positive prior and full rank."""
        return self.solver.init(self.space.columns(mask))

    def mask(self, state: Neighbourhood) -> Bool[Array, "*chains p"]:
        """The state's terms."""
        flips = self._flips()
        return state.mask if flips.shape[1] == 1 else state.mask[..., flips[:, 0]]

    def flip(self, state: Neighbourhood, term: Int[Array, ""]) -> Neighbourhood:
        """Take a term in or out. The term −1 changes nothing."""
        flips = self._flips()
        if flips.shape[1] == 1:
            return self.solver.flip(state, term[None])
        return self.solver.flip(state, xp.where(term < 0, -1, xp.asarray(flips)[term]))

    def survey(self, state: Neighbourhood, terms: Int[Array, " terms"] | None = None) -> Survey:
        """Score the model, and its neighbours along `terms` (by default, all)."""
        chosen = slice(None) if terms is None else terms
        flips = self._flips()
        mask = self.mask(state)
        is_plain = terms is None and flips.shape[1] == 1
        models, pivot = state.project(None if is_plain else xp.asarray(flips)[chosen], self.floor)
        summary, deficient, singular = summarised(self.scorer, models)
        assert deficient is not None
        assert singular is not None
        value, error = unfused(lambda models: score(self.scorer.rule, models), summary)

        is_in = mask[chosen]
        sizes = xp.abs(mask.sum(dtype=xp.int32) + np.array([0, -1, 1], np.int32))
        odds = xp.asarray(self.space.log_in - self.space.log_out)[chosen]
        here, down, up = self.bridged.log_size_prior(sizes)
        log_prior = xp.where(is_in, down - here - odds, up - here + odds)
        wanted = log_prior > -xp.inf
        if self.space.needs is not None:
            wanted &= ~xp.where(mask, mask @ self.space.needs, self.space.needs @ ~mask)[chosen]
        has_slot = summary.size[:-1] <= self.solver.slots
        is_open = wanted & has_slot & ~deficient[:-1] & ~singular[:-1]
        allowed = self.space.log_size_prior(sizes) > -xp.inf
        log_ratio = xp.where(is_open, value[:-1] - value[-1] + log_prior, -xp.inf)
        # An error matters less in a neighbour that is improbable even allowing for it.
        error /= (1 - xp.minimum(xp.append(log_ratio, 0.0) + 100 * error, 0.0) / 8) ** 8
        error = xp.where(xp.isfinite(value + error), error, xp.inf)
        faults = {
            Fault.DOUBTFUL: is_open & (pivot[:-1] < _DOUBTFUL_PIVOT),
            Fault.FULL: ~has_slot,
            Fault.DEFICIENT: deficient[:-1],
            Fault.SINGULAR_TRAINING: singular[:-1],
        }
        health = Health(
            error=xp.maximum(xp.where(is_open, error[:-1], 0.0), error[-1]),
            faults=wanted * sum(np.int32(bit) * is_met for bit, is_met in faults.items()),
        )
        return Survey(
            log_bf=value[-1],
            rss=summary.rss[-1],
            allowed=allowed[0],
            log_ratio=log_ratio,
            neighbour_allowed=xp.where(is_in, allowed[1], allowed[2]),
            health=health,
        )

    def _flips(self) -> Int[np.ndarray, "p width"]:
        """Each term's columns, padded with −1."""
        widths = np.array(self.space.widths)[:, None]
        within = np.arange(widths.max())
        return np.where(within < widths, np.cumsum(widths)[:, None] - widths + within, -1)


def _bridged(space: ModelSpace) -> ModelSpace:
    """The space with weight between its allowed sizes, and just below them so terms can swap."""
    by_size, sizes = np.asarray(space.by_size), np.arange(space.largest + 1)
    allowed = sizes[by_size > -np.inf]
    is_needed = (sizes >= allowed[0] - 1) & (sizes <= allowed[-1])
    filled = np.where(is_needed, np.interp(sizes, allowed, by_size[allowed]), -np.inf)
    return dataclasses.replace(space, by_size=filled)
