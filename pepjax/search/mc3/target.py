"""The posterior over models, as chains see it from where they stand."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution.backend import Array, is_tracing, xp
from pepjax.execution.pytrees import Module
from pepjax.search.neighbours import STEERING_TOLERANCE, Diagnostics, Fault, Neighbours, State
from pepjax.search.space import ModelSpace


class Odds(NamedTuple):
    """Each chain's model, and the odds of the models one flip away."""

    mask: Bool[Array, "chains p"]
    log_bf: Float[Array, " chains"]
    rss: Float[Array, " chains"]
    log_weight: Float[Array, " chains"]
    """The log Bayes factor plus the log prior."""
    log_odds: Float[Array, "chains flips"]
    """Of each neighbour against the model; −inf where the chain cannot go."""
    counts: Bool[Array, "chains 3"] | None
    """Whether the model is off a bridge, and those a term smaller and larger. None: no bridges."""
    health: Diagnostics
    overrating: Float[Array, "chains flips"] | None
    """As in `Scores`."""


class Target(Module):
    """What the chains sample.

    A model prior may give some sizes probability 0, which single flips could not get past. Such a
    size is given weight, as a bridge: chains may cross it, and estimates ignore it.
    """

    neighbours: Neighbours
    space: ModelSpace
    """With its bridges."""
    by_size: Float[Array, "sizes 3"]
    """The size's part of the log prior, and its changes with a term less and a term more."""
    counts: Bool[Array, "sizes 3"] | None
    by_term: Float[Array, " p"] | None
    """Each term's prior log odds, unless all are 0."""

    @classmethod
    def build(cls, neighbours: Neighbours, space: ModelSpace) -> "Target":
        by_size, sizes = np.asarray(space.by_size), np.arange(space.largest + 1)
        allowed, around = sizes[by_size > -np.inf], np.add.outer(sizes, [1, 0, 2])
        is_needed = (sizes >= allowed[0] - 1) & (sizes <= allowed[-1])  # one below lets terms swap
        filled = np.where(is_needed, np.interp(sizes, allowed, by_size[allowed]), -np.inf)
        steps = np.pad(filled, 1, constant_values=-np.inf)[around]
        steps[:, 1:] -= np.where(is_needed, filled, 0.0)[:, None]
        counts = np.pad(by_size > -np.inf, 1)[around] if is_needed.sum() > allowed.size else None
        odds = np.asarray(space.log_in - space.log_out)
        if not odds.any():
            steps[:, 0] += np.sum(space.log_out)
        bridged = dataclasses.replace(space, by_size=filled)
        return cls(neighbours, bridged, steps, counts, odds if odds.any() else None)

    def odds(self, state: State, terms: Int[Array, "chains flips"] | None = None) -> Odds:
        """Weigh each model, and its neighbours along `terms` (by default, all)."""

        def chosen(values: Array) -> Array:
            return values if terms is None else xp.take_along_axis(values, terms, 1)

        mask, space = self.neighbours.masks(state), self.space
        log_bf, error, faults, rss, overrating = self.neighbours.scores(state, terms)
        size = mask.sum(1)
        own, down, up = xp.asarray(self.by_size)[size].T[..., None]
        log_weight, is_in = own[:, 0] + log_bf[:, -1], chosen(mask)
        if self.by_term is not None:
            log_weight += xp.where(mask, space.log_in, space.log_out).sum(1)
            by_term = self.by_term if terms is None else xp.asarray(self.by_term)[terms]
            down, up = down - by_term, up + by_term
        log_prior = xp.where(is_in, down, up)
        is_wanted = log_prior > -np.inf
        if space.links is not None:
            is_wanted &= ~chosen(space.blocked(mask))
        is_open = is_wanted & (faults <= Fault.DOUBTFUL.value)
        log_odds = xp.where(is_open, log_bf[:, :-1] - log_bf[:, -1:] + log_prior, -np.inf)
        health = Diagnostics(_felt(error, log_bf, log_odds, is_open), faults * is_wanted)
        counts = None if self.counts is None else xp.asarray(self.counts)[size]
        return Odds(mask, log_bf[:, -1], rss, log_weight, log_odds, counts, health, overrating)


def _felt(error: Array, log_bf: Array, log_odds: Array, is_open: Array) -> Array:
    """An error matters less in a neighbour that is improbable even allowing for it."""
    if not is_tracing() and error.max() <= STEERING_TOLERANCE and np.isfinite(log_bf.sum()):
        return error[:, :-1]
    error = xp.where(xp.isfinite(log_bf + error), error, np.inf)
    others, own = error[:, :-1], error[:, -1:]
    discount = 1 - xp.fmin(log_odds + 100 * others, 0.0) / 8
    return xp.maximum(xp.where(is_open, others / ((discount**2) ** 2) ** 2, 0.0), own)
