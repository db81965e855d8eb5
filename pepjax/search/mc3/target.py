"""The posterior over models, as chains see it from where they stand."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution.backend import Array, is_known, is_tracing, xp
from pepjax.execution.pytrees import Module
from pepjax.search.neighbours import STEERING_TOLERANCE, Diagnostics, Fault, Neighbours, State
from pepjax.search.space import ModelSpace

_ERROR_MARGIN = 100
"""An estimate of an error that is large may itself be far too small."""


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
    """Whether the prior allows the model's size, one less and one more. None if it allows all."""
    health: Diagnostics
    overrating: Float[Array, "chains flips"] | None
    """As in `Scores`."""


class Target(Module):
    """What the chains sample.

    A model prior may give some sizes probability 0, which single flips could not get past. Such a
    size is given a weight between its neighbours': chains may cross it, and estimates ignore it.
    """

    neighbours: Neighbours
    space: ModelSpace
    """With those weights."""
    by_size: Float[Array, "sizes 3"]
    """The size's part of the log prior, and its changes with a term less and a term more."""
    counts: Bool[Array, "sizes 3"] | None
    by_term: Float[Array, " p"] | None
    """Each term's prior log odds, unless all are 0."""

    @classmethod
    def build(cls, neighbours: Neighbours, space: ModelSpace) -> "Target":
        is_seen = is_known(space)
        own: Any = np if is_seen else xp
        sizes = np.arange(space.largest + 1)
        is_allowed = space.by_size > -np.inf
        # The allowed sizes, and then places beyond the largest, so that no shape depends on them.
        knots = own.sort(own.where(is_allowed, sizes, sizes + sizes.size))
        heights = own.where(is_allowed, space.by_size, 0.0)[knots % sizes.size]
        # One size below the least lets terms swap.
        is_needed = (sizes >= knots[0] - 1) & (sizes <= (sizes * is_allowed).max())
        filled = own.where(is_needed, own.interp(1.0 * sizes, 1.0 * knots, heights), -np.inf)

        around = np.add.outer(sizes, [1, 0, 2])
        steps = own.pad(filled, 1, constant_values=-np.inf)[around]
        steps = steps - own.where(is_needed, filled, 0.0)[:, None] * np.array([0, 1, 1])
        counts = own.pad(is_allowed, 1)[around]
        odds = space.log_in - space.log_out
        if is_seen and is_needed.sum() == is_allowed.sum():
            counts = None
        crossable = dataclasses.replace(space, by_size=filled)
        if is_seen and not odds.any():
            steps[:, 0] += np.sum(space.log_out)
            return cls(neighbours, crossable, steps, counts, None)
        return cls(neighbours, crossable, steps, counts, odds)

    def odds(self, state: State, terms: Int[Array, "chains flips"] | None = None) -> Odds:
        """Weigh each model, and its neighbours along `terms` (by default, all)."""

        def chosen(values: Array) -> Array:
            return values if terms is None else xp.take_along_axis(values, terms, 1)

        mask = self.neighbours.masks(state)
        space = self.space
        log_bf, error, faults, rss, overrating, fitted = self.neighbours.scores(state, terms)
        size = mask.sum(1)
        own, down, up = xp.asarray(self.by_size)[size].T[..., None]
        log_weight = own[:, 0] + log_bf[:, -1]
        is_in = chosen(mask)
        if self.by_term is not None:
            log_weight += xp.where(mask, space.log_in, space.log_out).sum(1)
            by_term = self.by_term if terms is None else xp.asarray(self.by_term)[terms]
            down = down - by_term
            up = up + by_term
        log_prior = xp.where(is_in, down, up)
        is_wanted = log_prior > -np.inf
        if space.blocks_flips:
            is_wanted &= ~chosen(space.blocked(mask))
        is_open = is_wanted & (faults <= Fault.DOUBTFUL.value)
        log_odds = xp.where(is_open, log_bf[:, :-1] - log_bf[:, -1:] + log_prior, -np.inf)
        steering_error = _steering_error(error, log_bf, log_odds, is_open)
        health = Diagnostics(steering_error, faults * is_wanted, fitted)
        counts = None if self.counts is None else xp.asarray(self.counts)[size]
        return Odds(mask, log_bf[:, -1], rss, log_weight, log_odds, counts, health, overrating)


def _steering_error(error: Array, log_bf: Array, log_odds: Array, is_open: Array) -> Array:
    """A bound on what the scores' numerical errors change in the probability of each flip.

    A flip's probability goes by min(1, o), for the neighbour's odds o. An error e in log o moves
    that by at most e·exp(x), with x = min(log o + e, 0). So an improbable neighbour need not be
    scored finely. Two things make the bound safer and quicker: in x, the estimate e is multiplied
    by `_ERROR_MARGIN`; and exp(x) ≤ (1 − x/8)⁻⁸, which takes three squarings and no exponential.
    The error of the chain's own model is in every odds, and counts in full.
    """
    if not is_tracing() and error.max() <= STEERING_TOLERANCE and np.isfinite(log_bf.sum()):
        return error[:, :-1]
    error = xp.where(xp.isfinite(log_bf + error), error, np.inf)
    others = error[:, :-1]
    own = error[:, -1:]
    x = xp.fmin(log_odds + _ERROR_MARGIN * others, 0.0)
    bound = others / (((1 - x / 8) ** 2) ** 2) ** 2
    return xp.maximum(xp.where(is_open, bound, 0.0), own)
