"""The posterior over models, as a chain sees it from where it stands."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pepjax.numerics.arrays import Scalar, unfused
from pepjax.numerics.neighbourhood import Neighbourhood, Solver
from pepjax.priors.scorer import Scorer, score
from pepjax.search.fitting import read
from pepjax.search.space import ModelSpace

_DOUBTFUL_PIVOT = 1e-9
"""With a smaller squared residual, a Gram matrix costs more digits than a chain can spare."""


class Health(NamedTuple):
    """What went wrong, as data. Each field is the worst over the moves that it covers."""

    error: Float[Array, "*chains"]
    """Of a log Bayes factor."""
    doubtful: Bool[Array, "*chains"]
    """A neighbour was too nearly collinear for Gram matrices."""
    full: Bool[Array, "*chains"]
    """A neighbour was barred for want of a slot."""
    deficient: Bool[Array, "*chains"]
    singular_training: Int[Array, "*chains"]
    """The term whose addition would make X* singular, or −1."""


class Survey(NamedTuple):
    """A model, and the models one flip away."""

    log_bf: Float[Array, ""]
    log_rss: Float[Array, ""]
    allowed: Bool[Array, ""]
    """False on a bridge: a size of prior 0, which chains may cross but estimates ignore."""
    log_ratio: Float[Array, " terms"]
    """Of each neighbour's weight to the model's; −inf where the chain cannot go."""
    neighbour_allowed: Bool[Array, " terms"]
    health: Health


class Target(eqx.Module):
    """What the chains sample."""

    scorer: Scorer
    space: ModelSpace
    bridged: ModelSpace
    """`space`, with the gaps in its sizes filled so that flips can reach every model."""
    solver: Solver
    floor: Scalar
    """A column whose squared residual is at most this is collinear with the model's."""

    @classmethod
    def build(cls, scorer: Scorer, space: ModelSpace, solver: Solver, floor: float) -> "Target":
        return cls(scorer, space, _bridged(space), solver, floor)

    def survey(self, state: Neighbourhood, terms: Int[Array, " terms"] | None = None) -> Survey:
        """Score the model, and its neighbours along `terms` (by default, all)."""
        chosen = slice(None) if terms is None else terms
        summary, deficient, singular = read(self.scorer, state.project(terms, self.floor))
        assert deficient is not None and singular is not None
        value, error = unfused(lambda models: score(self.scorer.rule, models), summary)

        is_in, size = state.mask[chosen], summary.size[-1]
        odds = (self.space.log_in - self.space.log_out)[chosen]
        here, down, up = self.bridged.log_size_prior(jnp.abs(size + np.array([0, -1, 1])))
        log_prior = jnp.where(is_in, down - here - odds, up - here + odds)
        wanted = log_prior > -jnp.inf
        has_slot = is_in | (size < self.solver.slots)
        is_open = wanted & has_slot & ~deficient[:-1] & ~singular[:-1]
        allowed = self.space.log_size_prior(jnp.abs(size + np.array([0, -1, 1]))) > -jnp.inf
        error = jnp.where(jnp.isfinite(value + error), error, jnp.inf)
        health = Health(
            error=jnp.where(jnp.append(is_open, True), error, 0.0).max(),
            doubtful=(is_open & ~is_in & (state.diagonal[:, chosen] < _DOUBTFUL_PIVOT)).any(),
            full=(wanted & ~has_slot).any(),
            deficient=(wanted & deficient[:-1]).any(),
            singular_training=jnp.where(
                wanted & singular[:-1], jnp.arange(self.space.p)[chosen], -1
            ).max(),
        )
        return Survey(
            log_bf=value[-1],
            log_rss=summary.log_rss[-1],
            allowed=allowed[0],
            log_ratio=jnp.where(is_open, value[:-1] - value[-1] + log_prior, -jnp.inf),
            neighbour_allowed=jnp.where(is_in, allowed[1], allowed[2]),
            health=health,
        )


def _bridged(space: ModelSpace) -> ModelSpace:
    """The space with weight between its allowed sizes, and just below them so terms can swap."""
    by_size, sizes = np.asarray(space.by_size), np.arange(space.largest + 1)
    allowed = sizes[by_size > -np.inf]
    is_needed = (sizes >= allowed[0] - 1) & (sizes <= allowed[-1])
    filled = np.where(is_needed, np.interp(sizes, allowed, by_size[allowed]), -np.inf)
    return ModelSpace(filled, space.log_in, space.log_out)
