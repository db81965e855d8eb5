"""Importance sampling of the posteriors under `LPEP`, from a `MixtureProposal`.

This file shares out the draws, and pools what the kernels in `weights.py` make of them.
"""

import collections
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt64

from pepjax.execution.backend import Array, logsumexp
from pepjax.execution.pytrees import tree_map
from pepjax.families.fitted.coefficients import Drawn
from pepjax.families.glm.observations import Columns
from pepjax.families.glm.proposal import TILE, MixtureProposal, unadapted
from pepjax.families.glm.rule import Unfitted
from pepjax.families.glm.sampling_calls import SamplingCalls
from pepjax.families.glm.strata import GAIN, Strata, that_matter
from pepjax.families.glm.weights import UNEVEN, Adapting, DrawPairs
from pepjax.numerics import counter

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
_PILOT_PAIRS = np.array([64, 256, TILE])
"""A pilot has the most of these that is at most an eighth of its run. The least is enough to
estimate a covariance, and a run of under twice that has none."""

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
    """Strata with one number of slots. Most models are a single stratum."""

    places: Int[np.ndarray, " strata"]
    """Of their models."""
    columns: Columns
    proposal: MixtureProposal
    change: _Each
    """The trace κ of their `curvature_change`."""
    allotted: _Each
    """Each one's share of its model's draws."""

    @property
    def sizes(self) -> Int[np.ndarray, " strata"]:
        return np.asarray(self.columns.is_used.sum(1))

    @property
    def unevenness(self) -> _Each:
        return self.change / self.sizes

    def take(self, some: np.ndarray) -> "_StrataBatch":
        return tree_map(lambda leaf: leaf[some], self)

    def pairs(self, keys: UInt64[np.ndarray, " models"], total: np.ndarray) -> DrawPairs:
        """With a stream for each stratum. The caller says which of the pairs to draw."""
        bands = self.columns.bands
        key = counter.hashed(keys[self.places], 0 if bands is None else bands[:, 0])
        return DrawPairs(self.columns, self.proposal, key, np.zeros((total.size, 0), int), total)


class ImportanceSampler:
    """For some models of full rank."""

    def __init__(self, calls: SamplingCalls, masks: Bool[np.ndarray, "p models"]) -> None:
        self._calls = calls
        self._count = masks.shape[1]
        self._batches = [batch for fit in calls.fit_strata(masks) for batch in self._prepared(*fit)]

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
        parts = [
            (batch.places[some], *_estimated(log_weight))
            for batch, pairs in self._adapted(pairs_for, random)
            for some, log_weight in self._calls.log_weights(pairs)
        ]
        model, log_mass, error, ess = map(np.concatenate, zip(*parts, strict=True))
        total = np.full(draws.size, -np.inf)
        np.logaddexp.at(total, model, log_mass)
        share = np.exp(log_mass - total[model])
        variance = np.bincount(model, (share * error) ** 2)
        return np.stack([total, np.sqrt(variance), 1 / np.bincount(model, share**2 / ess)])

    def draws(self, counts: Int[np.ndarray, " models"], random: np.random.Generator) -> list[Drawn]:
        """At least so many weighted draws from each model's posterior."""

        def pairs_for(batch: _StrataBatch) -> _Each:
            count = counts[batch.places]
            fewest = np.minimum(_MOST_TIMES_MORE * count, _FEWEST_UNEVEN)
            more = np.maximum(_MORE_IF_UNEVEN * count, fewest) * batch.allotted
            is_uneven = (batch.unevenness > UNEVEN) | (batch.columns.bands is not None)
            wanted = np.where(is_uneven, np.maximum(more, _FEWEST_DRAWS), np.maximum(count, 2))
            return _whole_batches(wanted / 2, np.ceil)

        found = []
        strata = collections.defaultdict(list)
        for batch, pairs in self._adapted(pairs_for, random):
            is_whole = batch.columns.bands is None
            for some, beta, log_weight in self._calls.draws(
                pairs, is_whole & (batch.change < _NORMAL)
            ):
                log_weight = log_weight - np.log(log_weight.shape[1])
                sizes = batch.sizes[some]
                for d in np.unique(sizes).tolist():
                    own = sizes == d
                    places = batch.places[some[own]]
                    ids = batch.columns.ids[some[own], :d]
                    drawn = places, ids, beta[own, :, :d], log_weight[own]
                    if is_whole:
                        found.append(_normalised(*drawn))
                        continue
                    for place, *stratum in zip(*drawn, strict=True):
                        strata[place].append(stratum)
        for place, parts in strata.items():
            every_ids, betas, log_weights = zip(*parts, strict=True)
            joined = np.vstack(betas)[None], np.concatenate(log_weights)[None]
            found.append(_normalised(np.array([place]), every_ids[0][None], *joined))
        return found

    def intercept_integral(self) -> float:
        """The constant model's log marginal likelihood, by quadrature. It must be the only one."""
        ((_, columns, proposal, *_),) = self._batches
        d = columns.ids.shape[1]
        step, reach = _INTERCEPT_RULES[d - 1]
        along = np.arange(-reach, reach, step)
        s = np.stack(np.meshgrid(*[along] * d), -1).reshape(-1, d)
        beta = (proposal.centre[:, None] + np.sinh(s)) @ proposal.spread.mT
        log_step = proposal.log_volume[:, None] + np.log(step * np.cosh(s)).sum(1)
        log_height = self._calls.posteriors.log_density(columns, beta)
        return float(logsumexp(log_height + log_step, (0, 1)))

    def _prepared(
        self, places: np.ndarray, columns: Columns, strata: Strata
    ) -> Iterator[_StrataBatch]:
        data = self._calls.posteriors.data
        is_sound = (strata.best.distance <= GAIN) & (strata.log_mass < np.inf).all(1)
        if not is_sound.all():
            model = is_sound.argmin()
            free = columns.ids[model, columns.is_used[model]][data.d0 :] - data.d0
            raise Unfitted(np.asarray(data.origin)[free])
        for owner, own, mode, share in that_matter(columns, strata):
            proposal, change = self._calls.first_proposal(own, mode)
            # By the root of the share, in case Laplace's method underrates a stratum.
            allotted = np.sqrt(share) / np.bincount(owner, np.sqrt(share))[owner]
            yield _StrataBatch(places[owner], own, proposal, change, allotted)

    def _adapted(
        self, pairs_for: Callable[[_StrataBatch], _Each], random: np.random.Generator
    ) -> Iterator[tuple[_StrataBatch, DrawPairs]]:
        """Each batch with its pairs, whose proposals are adapted where that is worth its draws."""
        keys = counter.new_keys(random, self._count)
        for batch in self._batches:
            total = pairs_for(batch).astype(int)
            pilot = _PILOT_PAIRS[np.maximum(_PILOT_PAIRS.searchsorted(total / 8, "right") - 1, 0)]
            added = _PILOT_NOISE * batch.sizes * (batch.sizes + 3) / 2 / pilot
            is_uneven = (batch.unevenness > _VERY_UNEVEN) | (unadapted(batch.unevenness) > added)
            # One uneven direction among many spoils the weights too. A long run can afford to look.
            is_in_doubt = (total >= TILE) & (batch.change > UNEVEN)
            is_tried = (is_uneven | is_in_doubt) & (total >= 2 * _PILOT_PAIRS[0])
            rounds = _PILOTS + np.log2(total / pilot).astype(int) // 2
            pilots = Adapting(batch.pairs(keys, pilot), rounds, np.where(is_uneven, 0.0, added))
            proposal = self._calls.adapted_proposal(pilots, is_tried)
            yield batch, batch.pairs(keys, total)._replace(proposal=proposal)


def _estimated(log_weight: Float[np.ndarray, "strata draws"]) -> tuple[_Each, _Each, _Each]:
    """Each stratum's log mass, its standard error, and the effective number of draws."""
    shift = log_weight.max(1)
    weight = np.exp(log_weight - shift[:, None])
    paired = np.add(*np.split(weight, 2, 1)) / 2
    pairs = paired.shape[1]
    mean = paired.mean(1)
    variance = paired.var(1, ddof=1) / pairs
    tiles = pairs // TILE
    if tiles >= _FEWEST_TILES:
        between_tiles = paired.reshape(-1, tiles, TILE).mean(2).var(1, ddof=1) / tiles
        variance = np.maximum(between_tiles, variance / (_GAIN_A_TILE * tiles))
    ess = weight.sum(1) ** 2 / (weight**2).sum(1)
    return shift + np.log(mean), np.sqrt(variance) / mean, ess


def _whole_batches(pairs: _Each, rounded: Callable[[_Each], _Each]) -> _Each:
    """Whole tiles; or below one, powers of 2, so that many strata share a batch."""
    return np.where(pairs < TILE, 2 ** rounded(np.log2(pairs)), TILE * rounded(pairs / TILE))


def _normalised(places: np.ndarray, ids: Array, beta: np.ndarray, log_weight: np.ndarray) -> Drawn:
    return Drawn(places, ids, beta, np.exp(log_weight - logsumexp(log_weight, 1)[:, None]))
