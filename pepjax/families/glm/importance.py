"""Importance sampling of the posteriors under `LPEP`, from a `MixtureProposal`."""

import collections
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution.backend import Array, logsumexp
from pepjax.execution.batches import pieces
from pepjax.execution.engine import in_parallel
from pepjax.execution.pytrees import tree_map
from pepjax.families.fitted.coefficients import Drawn
from pepjax.families.glm.likelihood import at_draws, curvature_change
from pepjax.families.glm.mixing import Mixing
from pepjax.families.glm.observations import Columns, Observations
from pepjax.families.glm.proposal import MixtureProposal, ProposedDraws, unadapted
from pepjax.families.glm.strata import Stratum
from pepjax.numerics import linalg

Result = TypeVar("Result")

_UNEVEN = 0.3
_VERY_UNEVEN = 1.0
"""Of the typical variance of a row's η. Past the second, a model may be separated."""
_NORMAL = 0.01
"""Below this `curvature_change`, a posterior's draws need no weights."""
_PAIRS_A_BATCH = 1024
"""They fit the cache. Each batch has its own stream, so this is part of what a seed gives."""

_PILOTS = 3
"""Rounds of adapting. A long run has a few more."""
_PILOT_NOISE = 3
"""Adapting a parameter adds about this much, over the pilot's pairs, to the weights' variance."""
_FEWEST_PILOT_PAIRS = 64
_MOST_PILOT_PAIRS = 1024
"""A pilot is an eighth of its run, within these limits: enough to estimate a covariance."""

_FEWEST_DRAWS = 8
"""Four antithetic pairs, from which a standard error can be told."""
_LEAST_SHARE = 1 / 64
"""Of the draws that are asked for, however near to normal a posterior is."""
_FEWEST_UNEVEN = 256
_MORE_IF_UNEVEN = 4
"""Weights that are scaled within a model need enough draws to be free of bias."""
_CHEAP_ROWS = 2000
_ENOUGH_TO_ADAPT = 512
"""With more rows an estimate gets fewer draws. Its standard error tells if it needs more."""

_INTERCEPT_STEP = 0.05
_INTERCEPT_REACH = 5.0
"""Of a trapezoid rule in arcsinh(α), for α in units of its posterior's width."""

_Each = Float[np.ndarray, " models"]


class _StrataBatch(NamedTuple):
    """Strata of models of one size. Most models are a single stratum."""

    places: Int[np.ndarray, " strata"]
    """Of their models."""
    columns: Columns
    proposal: MixtureProposal
    change: _Each
    """Their `curvature_change`."""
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
            enough = np.maximum(wanted * _CHEAP_ROWS / self._data.y.size, _ENOUGH_TO_ADAPT)
            wanted = np.minimum(wanted, enough)
            return 2 ** np.log2(np.maximum(wanted, _FEWEST_DRAWS) / 2).round()

        if not draws.size:
            return np.zeros((3, 0))
        parts = self._each(pairs_for, self._estimated, random)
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
            more = np.maximum(_MORE_IF_UNEVEN * count, _FEWEST_UNEVEN) * batch.allotted
            is_uneven = (batch.unevenness > _UNEVEN) | (batch.columns.bands is not None)
            wanted = np.where(is_uneven, np.maximum(more, _FEWEST_DRAWS), np.maximum(count, 2))
            return 2 ** np.ceil(np.log2(wanted / 2))

        strata = collections.defaultdict(list)
        for batch, beta, log_weight in self._each(pairs_for, self._drawn, random):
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
        s = np.arange(-_INTERCEPT_REACH, _INTERCEPT_REACH, _INTERCEPT_STEP)
        beta = proposal.spread * (proposal.centre[:, None] + np.sinh(s)[:, None])
        log_step = proposal.log_volume[:, None] + np.log(_INTERCEPT_STEP * np.cosh(s))
        return float(logsumexp(self._log_posterior(columns, beta) + log_step, (0, 1)))

    def _prepared(self, places: np.ndarray, strata: Stratum) -> _StrataBatch:
        owner, columns, mode, share = strata
        beta = mode.beta + mode.step
        spread = linalg.invert_upper(mode.root.mT)
        change = np.asarray(curvature_change(self._data, columns, beta, spread))
        unevenness = change / beta.shape[1]
        root = self._free_intercept(columns, beta, mode.root, unevenness < _UNEVEN)
        # By the root of the share, in case Laplace's method underrates a stratum.
        allotted = np.sqrt(share) / np.bincount(owner, np.sqrt(share))[owner]
        proposal = MixtureProposal.around(beta, root, unevenness)
        return _StrataBatch(places[owner], columns, proposal, change, allotted)

    def _free_intercept(
        self, columns: Columns, beta: Array, root: Array, is_even: Bool[np.ndarray, " strata"]
    ) -> np.ndarray:
        """The root of the curvature without the prior's on the intercept, since t follows that."""
        ridge = self._prior.pull(columns, beta).ridge
        some = np.flatnonzero(is_even)
        curvature = np.array(root[some] @ root[some].mT)
        curvature[:, 0, 0] -= ridge[some]
        freed = np.array(root)
        freed[some] = linalg.cholesky(curvature)
        return np.where(np.isfinite(freed).all((1, 2), keepdims=True), freed, root)

    def _each(
        self,
        pairs_for: Callable[[_StrataBatch], _Each],
        work: Callable[[_StrataBatch, int, np.random.Generator], Result],
        random: np.random.Generator,
    ) -> Iterator[Result]:
        """`work` on batches of models that have one number of pairs, with adapted proposals."""

        def jobs() -> Iterator[tuple[_StrataBatch, int, np.random.Generator]]:
            for batch in self._batches:
                pairs = pairs_for(batch).astype(int)
                for count in np.unique(pairs).tolist():
                    for some in pieces(np.flatnonzero(pairs == count), _PAIRS_A_BATCH // count):
                        yield batch.take(some), count, random.spawn(1)[0]

        return in_parallel(lambda job: work(self._adapted(*job), *job[1:]), jobs())

    def _estimated(
        self, batch: _StrataBatch, pairs: int, random: np.random.Generator
    ) -> tuple[np.ndarray, _Each, _Each, _Each]:
        tiles = np.stack([logs for _, logs in self._tiles(batch, pairs, random)], 1)
        shift = tiles.max((1, 2))
        weight = np.exp(tiles - shift[:, None, None])
        paired = np.add(*np.split(weight, 2, 2)).reshape(shift.size, -1) / 2
        mean = paired.mean(1)
        error = paired.std(1, ddof=1) / mean / np.sqrt(pairs)
        ess = weight.sum((1, 2)) ** 2 / (weight**2).sum((1, 2))
        return batch.places, shift + np.log(mean), error, ess

    def _drawn(
        self, batch: _StrataBatch, pairs: int, random: np.random.Generator
    ) -> tuple[_StrataBatch, np.ndarray, np.ndarray]:
        """ProposedDraws, and log weights that add up to an estimate of each stratum's mass."""
        if batch.change.max() < _NORMAL and batch.columns.bands is None:
            beta = batch.proposal.core().draw(pairs, random).beta
            log_weight = np.zeros(beta.shape[:2])
        else:
            parts = [(each.beta, logs) for each, logs in self._tiles(batch, pairs, random)]
            beta, log_weight = map(np.hstack, zip(*parts, strict=True))
        return batch, np.asarray(batch.columns.plain(beta)), log_weight - np.log(2 * pairs)

    def _adapted(
        self, batch: _StrataBatch, pairs: int, random: np.random.Generator
    ) -> _StrataBatch:
        """The pilot draws are thrown away, so the estimates stay unbiased."""
        d = batch.columns.ids.shape[1]
        pilot = int(np.clip(pairs // 8, _FEWEST_PILOT_PAIRS, _MOST_PILOT_PAIRS))
        noise = _PILOT_NOISE * d * (d + 3) / 2 / pilot
        is_worth_it = (batch.unevenness > _VERY_UNEVEN) | (unadapted(batch.unevenness) > noise)
        uneven = np.flatnonzero(is_worth_it)
        if pairs < 2 * _FEWEST_PILOT_PAIRS or not uneven.size:
            return batch
        _, columns, proposal, *_ = batch.take(uneven)
        for _ in range(_PILOTS + int(np.log2(pairs / pilot)) // 2):
            draws = proposal.draw(pilot, random)
            log_weight = self._log_posterior(columns, draws.beta) - draws.log_density
            proposal = proposal.adapted(draws, log_weight)
        whole = tree_map(np.array, batch.proposal)
        for field, new in zip(whole, proposal, strict=True):
            field[uneven] = new
        return batch._replace(proposal=whole)

    def _tiles(
        self, batch: _StrataBatch, pairs: int, random: np.random.Generator
    ) -> Iterator[tuple[ProposedDraws, Float[np.ndarray, "models draws"]]]:
        """Draws and their log weights, so few at a time that they stay in the cache."""
        for _ in range(-(-pairs // _PAIRS_A_BATCH)):
            draws = batch.proposal.draw(min(pairs, _PAIRS_A_BATCH), random)
            yield draws, self._log_posterior(batch.columns, draws.beta) - draws.log_density

    def _log_posterior(
        self, columns: Columns, beta: Float[np.ndarray, "models draws d"]
    ) -> Float[np.ndarray, "models draws"]:
        log_prior = self._prior.log_density(beta, columns.bands)
        return np.asarray(at_draws(self._data, columns, beta)) + log_prior


def _normalised(places: np.ndarray, ids: Array, beta: np.ndarray, log_weight: np.ndarray) -> Drawn:
    return Drawn(places, ids, beta, np.exp(log_weight - logsumexp(log_weight, 1)[:, None]))
