"""Importance sampling of the posteriors under `LPEP`, from a `MixtureProposal`.

This file shares out the draws, and batches them for the kernels in `weights.py`. The batches have
too many shapes to repay compiling.
"""

import collections
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

from pepjax.execution.backend import Array, logsumexp
from pepjax.execution.batches import pieces
from pepjax.execution.engine import in_parallel
from pepjax.execution.pytrees import tree_map
from pepjax.families.fitted.coefficients import Drawn
from pepjax.families.glm.likelihood import merged
from pepjax.families.glm.mixing import Mixing
from pepjax.families.glm.observations import Columns, Observations
from pepjax.families.glm.proposal import (
    TILE,
    MixtureProposal,
    ProposalNoise,
    ProposedDraws,
    unadapted,
)
from pepjax.families.glm.strata import Stratum
from pepjax.families.glm.weights import UNEVEN, first_proposal, log_posterior, weighted_draws

Result = TypeVar("Result")

_VERY_UNEVEN = 1.0
"""Of the typical variance of a row's η. Past it, a model may be separated."""
_NORMAL = 0.01
"""Below this κ, a posterior's draws need no weights."""

_FEWEST_TILES = 8
_GAIN_A_TILE = 0.5
"""From so many tiles on, their spread tells the variance. That is itself noisy, so the lattices are
credited with a gain over independent draws of at most this, times the number of tiles."""

_PILOTS = 3
"""Rounds of adapting. A long run has a few more."""
_PILOT_NOISE = 3
"""Adapting a parameter adds about this much, over the pilot's pairs, to the weights' variance."""
_FEWEST_PILOT_PAIRS = 64
"""A pilot is an eighth of its run, from this up to a tile: enough to estimate a covariance."""

_FEWEST_DRAWS = 8
"""Four antithetic pairs, from which a standard error can be told."""
_LEAST_SHARE = 1 / 64
"""Of the draws that are asked for, however near to normal a posterior is."""
_MORE_IF_UNEVEN = 2
"""Uneven weights leave about half of the draws effective."""
_FEWEST_UNEVEN = 256
_MOST_TIMES_MORE = 8
"""Weights that are scaled within a model need so many draws to be free of bias. A model of which
few are asked counts for little, and gets only so many times more."""

_INTERCEPT_RULES = (0.05, 5.0), (0.25, 7.0)
"""The step and the reach of a trapezoid rule in arcsinh(α), for α in units of its posterior's
width. The second is for a product of two, with a further parameter."""

_Each = Float[np.ndarray, " models"]


class _StrataBatch(NamedTuple):
    """Strata of models of one size. Most models are a single stratum."""

    places: Int[np.ndarray, " strata"]
    """Of their models."""
    columns: Columns
    proposal: MixtureProposal
    change: _Each
    """The trace κ of their `curvature_change`."""
    allotted: _Each
    """Each one's share of its model's draws."""

    @property
    def unevenness(self) -> _Each:
        return self.change / self.columns.ids.shape[1]

    def take(self, some: np.ndarray) -> "_StrataBatch":
        return tree_map(lambda leaf: leaf[some], self)


class ImportanceSampler:
    """For some fitted models. They come in batches, on orthonormal columns, with their places."""

    def __init__(
        self, data: Observations, prior: Mixing, fits: Iterable[tuple[np.ndarray, list[Stratum]]]
    ) -> None:
        self._data = data
        self._prior = prior
        each = ((places, strata) for places, lists in fits for strata in lists)
        self._batches = list(in_parallel(lambda fit: self._prepared(*fit), each))

    def integrals(
        self, draws: Int[np.ndarray, " models"], random: np.random.Generator
    ) -> Float[np.ndarray, "3 models"]:
        """Log marginal likelihoods, their standard errors, and the effective numbers of draws."""

        def pairs_for(batch: _StrataBatch) -> _Each:
            """The draws of a nearly normal posterior are worth many each."""
            least = _LEAST_SHARE if batch.columns.bands is None else 1.0
            wanted = draws[batch.places] * batch.allotted * np.clip(batch.change, least, 1)
            return _whole_batches(np.maximum(wanted, _FEWEST_DRAWS) / 2, np.round)

        if not draws.size:
            return np.zeros((3, 0))
        parts = self._each(pairs_for, _SamplingRun.estimated, random)
        model, log_mass, error, ess = map(np.concatenate, zip(*parts, strict=True))
        total = np.full(draws.size, -np.inf)
        np.logaddexp.at(total, model, log_mass)
        share = np.exp(log_mass - total[model])
        variance = np.bincount(model, (share * error) ** 2)
        return np.stack([total, np.sqrt(variance), 1 / np.bincount(model, share**2 / ess)])

    def draws(
        self, counts: Int[np.ndarray, " models"], random: np.random.Generator
    ) -> Iterator[Drawn]:
        """At least so many weighted draws from each model's posterior."""

        def pairs_for(batch: _StrataBatch) -> _Each:
            count = counts[batch.places]
            fewest = np.minimum(_MOST_TIMES_MORE * count, _FEWEST_UNEVEN)
            more = np.maximum(_MORE_IF_UNEVEN * count, fewest) * batch.allotted
            is_uneven = (batch.unevenness > UNEVEN) | (batch.columns.bands is not None)
            wanted = np.where(is_uneven, np.maximum(more, _FEWEST_DRAWS), np.maximum(count, 2))
            return _whole_batches(wanted / 2, np.ceil)

        strata = collections.defaultdict(list)
        for batch, beta, log_weight in self._each(pairs_for, _SamplingRun.drawn, random):
            if batch.columns.bands is None:
                yield _normalised(batch.places, batch.columns.ids, beta, log_weight)
                continue
            for place, *own in zip(batch.places, batch.columns.ids, beta, log_weight, strict=True):
                strata[place].append(own)
        for place, parts in strata.items():
            ids, betas, log_weights = zip(*parts, strict=True)
            joined = np.vstack(betas)[None], np.concatenate(log_weights)[None]
            yield _normalised(np.array([place]), ids[0][None], *joined)

    def intercept_integral(self) -> float:
        """The constant model's log marginal likelihood, by quadrature. It must be the only one."""
        ((_, columns, proposal, *_),) = self._batches
        d = columns.ids.shape[1]
        step, reach = _INTERCEPT_RULES[d - 1]
        along = np.arange(-reach, reach, step)
        s = np.stack(np.meshgrid(*[along] * d), -1).reshape(-1, d)
        beta = (proposal.centre[:, None] + np.sinh(s)) @ proposal.spread.mT
        log_step = proposal.log_volume[:, None] + np.log(step * np.cosh(s)).sum(1)
        log_height = log_posterior(self._data, self._prior, columns, beta)
        return float(logsumexp(log_height + log_step, (0, 1)))

    def _prepared(self, places: np.ndarray, strata: Stratum) -> _StrataBatch:
        owner, columns, mode, share = strata
        proposal, change = first_proposal(self._data, self._prior, columns, mode)
        # By the root of the share, in case Laplace's method underrates a stratum.
        allotted = np.sqrt(share) / np.bincount(owner, np.sqrt(share))[owner]
        return _StrataBatch(places[owner], columns, proposal, np.asarray(change), allotted)

    def _each(
        self,
        pairs_for: Callable[[_StrataBatch], _Each],
        work: Callable[["_SamplingRun"], Result],
        random: np.random.Generator,
    ) -> Iterator[Result]:
        """`work` on batches of strata that have one number of pairs, each with its own stream."""

        def jobs() -> Iterator[tuple[_StrataBatch, int, np.random.Generator]]:
            for batch in self._batches:
                pairs = pairs_for(batch).astype(int)
                for count in np.unique(pairs).tolist():
                    for some in pieces(np.flatnonzero(pairs == count), TILE // count):
                        yield batch.take(some), count, random.spawn(1)[0]

        return in_parallel(lambda job: work(_SamplingRun(self._data, self._prior, *job)), jobs())


class _SamplingRun:
    """So many antithetic pairs of draws in each of some strata."""

    def __init__(
        self,
        data: Observations,
        prior: Mixing,
        batch: _StrataBatch,
        pairs: int,
        random: np.random.Generator,
    ) -> None:
        self._data = merged(data, batch.columns.ids)
        self._prior = prior
        self._batch = batch
        self._pairs = pairs
        self._random = random

    def estimated(self) -> tuple[np.ndarray, _Each, _Each, _Each]:
        """The places, and each stratum's log mass, standard error and effective number of draws."""
        tiles = np.stack([log_weight for _, log_weight in self._tiles()], 1)
        shift = tiles.max((1, 2))
        weight = np.exp(tiles - shift[:, None, None])
        paired = np.add(*np.split(weight, 2, 2)) / 2
        mean = paired.mean((1, 2))
        variance = paired.var((1, 2), ddof=1) / self._pairs
        count = tiles.shape[1]
        if count >= _FEWEST_TILES:
            between_tiles = paired.mean(2).var(1, ddof=1) / count
            variance = np.maximum(between_tiles, variance / (_GAIN_A_TILE * count))
        ess = weight.sum((1, 2)) ** 2 / (weight**2).sum((1, 2))
        return self._batch.places, shift + np.log(mean), np.sqrt(variance) / mean, ess

    def drawn(self) -> tuple[_StrataBatch, np.ndarray, np.ndarray]:
        """Draws, and log weights that add up to an estimate of each stratum's mass."""
        batch = self._batch
        if batch.change.max() < _NORMAL and batch.columns.bands is None:
            core = batch.proposal.core()
            beta = np.hstack([core.draw(noise).beta for noise in self._noises()])
            log_weight = np.zeros(beta.shape[:2])
        else:
            parts = [(draws.beta, log_weight) for draws, log_weight in self._tiles()]
            beta, log_weight = map(np.hstack, zip(*parts, strict=True))
        return batch, np.asarray(batch.columns.plain(beta)), log_weight - np.log(2 * self._pairs)

    def _tiles(self) -> Iterator[tuple[ProposedDraws, Float[Array, "models draws"]]]:
        """Draws and their log weights."""
        proposal = self._adapted()
        for noise in self._noises():
            yield weighted_draws(self._data, self._prior, self._batch.columns, proposal, noise)

    def _noises(self) -> Iterator[ProposalNoise]:
        models, d = self._batch.columns.ids.shape
        for _ in range(-(-self._pairs // TILE)):
            yield ProposalNoise.of(self._random, models, min(self._pairs, TILE), d)

    def _adapted(self) -> MixtureProposal:
        """The pilot draws are thrown away, so the estimates stay unbiased."""
        batch = self._batch
        d = batch.columns.ids.shape[1]
        pilot = int(np.clip(self._pairs // 8, _FEWEST_PILOT_PAIRS, TILE))
        added = _PILOT_NOISE * d * (d + 3) / 2 / pilot
        is_worth_it = (batch.unevenness > _VERY_UNEVEN) | (unadapted(batch.unevenness) > added)
        if self._pairs < 2 * _FEWEST_PILOT_PAIRS:
            return batch.proposal
        if self._pairs >= TILE and not is_worth_it.all() and batch.change.max() > UNEVEN:
            # One uneven direction among many spoils the weights too. A long run can afford to look.
            _, log_weight = self._pilot(batch.columns, batch.proposal, pilot)
            weight = np.exp(log_weight - log_weight.max(1, keepdims=True))
            is_worth_it |= weight.var(1) / weight.mean(1) ** 2 > added
        uneven = np.flatnonzero(is_worth_it)
        if not uneven.size:
            return batch.proposal
        _, columns, proposal, *_ = batch.take(uneven)
        for _ in range(_PILOTS + int(np.log2(self._pairs / pilot)) // 2):
            proposal = proposal.adapted(*self._pilot(columns, proposal, pilot))
        whole = tree_map(np.array, batch.proposal)
        for field, new in zip(whole, proposal, strict=True):
            field[uneven] = new
        return whole

    def _pilot(
        self, columns: Columns, proposal: MixtureProposal, pairs: int
    ) -> tuple[ProposedDraws, Float[Array, "models draws"]]:
        models, d = columns.ids.shape
        noise = ProposalNoise.of(self._random, models, pairs, d)
        return weighted_draws(self._data, self._prior, columns, proposal, noise)


def _whole_batches(pairs: _Each, rounded: Callable[[_Each], _Each]) -> _Each:
    """Whole tiles; or below one, powers of 2, so that many strata share a batch."""
    return np.where(pairs < TILE, 2 ** rounded(np.log2(pairs)), TILE * rounded(pairs / TILE))


def _normalised(places: np.ndarray, ids: Array, beta: np.ndarray, log_weight: np.ndarray) -> Drawn:
    return Drawn(places, ids, beta, np.exp(log_weight - logsumexp(log_weight, 1)[:, None]))
