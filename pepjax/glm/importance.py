"""Importance sampling of the posteriors under `LPEP`, from a `Proposal`. It runs on NumPy alone."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution import costs
from pepjax.execution.backend import logsumexp
from pepjax.execution.batches import pieces
from pepjax.execution.engine import in_parallel
from pepjax.execution.pytrees import tree_map
from pepjax.glm.likelihood import at_draws, curvature_change
from pepjax.glm.mixing import Mixing
from pepjax.glm.newton import Mode
from pepjax.glm.observations import Columns, Observations
from pepjax.glm.proposal import Draws, Proposal, unadapted
from pepjax.glm.rule import Drawn
from pepjax.numerics import linalg

Result = TypeVar("Result")

_UNEVEN, _VERY_UNEVEN = 0.3, 1.0
"""Of the typical variance of a row's η. Past the second, a model may be separated."""
_APART, _NEGLIGIBLE = 0.5, 8.0
"""Two modes count if they are so many standard deviations apart, and within this in log height."""
_PILOT_NOISE = 3
"""Adapting a parameter adds about this much, over the pilot's pairs, to the weights' variance."""
_NORMAL = 0.01
"""Below this `curvature_change`, a posterior's draws need no weights."""
_PILOTS, _FEWEST_PILOT_PAIRS, _MOST_PILOT_PAIRS = 3, 64, 1024
_FEWEST_DRAWS, _LEAST_SHARE = 8, 1 / 64
_FEWEST_UNEVEN, _MORE_IF_UNEVEN = 256, 4
"""Weights that are scaled within a model need enough draws to be free of bias."""
_CHEAP_ROWS, _ENOUGH_TO_ADAPT = 2000, 512
"""With more rows an estimate gets fewer draws. Its standard error tells if it needs more."""
_INTERCEPT_STEP, _INTERCEPT_REACH = 0.05, 5.0
"""Of a trapezoid rule in arcsinh(α), for α in units of its posterior's width."""

_Each = Float[np.ndarray, " models"]


class _Batch(NamedTuple):
    """Models of one size."""

    places: Int[np.ndarray, " models"]
    columns: Columns
    proposal: Proposal
    change: _Each
    """Their `curvature_change`."""
    has_two_modes: Bool[np.ndarray, " models"]
    """Such a proposal is never adapted, since a pilot could lose the lighter mode."""

    @property
    def unevenness(self) -> _Each:
        return self.change / self.columns.ids.shape[1]

    def take(self, some: np.ndarray) -> "_Batch":
        return tree_map(lambda leaf: leaf[some], self)


class Sampler:
    """For some fitted models. They come in batches, on orthonormal columns, with their places."""

    def __init__(
        self, data: Observations, prior: Mixing, fits: Iterable[tuple[np.ndarray, Columns, Mode]]
    ) -> None:
        self._data, self._prior = data, prior
        self._batches = list(in_parallel(lambda fit: self._prepared(*fit), fits))

    def integrals(
        self, draws: Int[np.ndarray, " models"], random: np.random.Generator
    ) -> Float[np.ndarray, "3 models"]:
        """Log marginal likelihoods, their standard errors, and the effective numbers of draws."""

        def pairs_for(batch: _Batch) -> _Each:
            """The draws of a nearly normal posterior are worth many each."""
            wanted = draws[batch.places] * np.clip(
                batch.change + batch.has_two_modes, _LEAST_SHARE, 1
            )
            enough = np.maximum(wanted * _CHEAP_ROWS / self._data.y.size, _ENOUGH_TO_ADAPT)
            wanted = np.minimum(wanted, enough)
            return 2 ** np.log2(np.maximum(wanted, _FEWEST_DRAWS) / 2).round()

        found = np.empty((3, draws.size))
        for places, values in self._each(pairs_for, self._estimated, random):
            found[:, places] = values
        return found

    def draws(
        self, counts: Int[np.ndarray, " models"], random: np.random.Generator
    ) -> Iterator[Drawn]:
        """At least so many weighted draws from each model's posterior."""

        def pairs_for(batch: _Batch) -> _Each:
            count = counts[batch.places]
            more = np.maximum(_MORE_IF_UNEVEN * count, _FEWEST_UNEVEN)
            is_uneven = (batch.unevenness > _UNEVEN) | batch.has_two_modes
            wanted = np.where(is_uneven, more, np.maximum(count, 2))
            return 2 ** np.ceil(np.log2(wanted / 2))

        return self._each(pairs_for, self._drawn, random)

    def intercept_integral(self) -> float:
        """The constant model's log marginal likelihood, by quadrature. It must be the only one."""
        ((_, columns, proposal, *_),) = self._batches
        s = np.arange(-_INTERCEPT_REACH, _INTERCEPT_REACH, _INTERCEPT_STEP)
        beta = proposal.spread * (proposal.centre + np.sinh(s))[..., None]
        log_step = proposal.log_volume + np.log(_INTERCEPT_STEP * np.cosh(s))
        return float(logsumexp(self._log_posterior(columns, beta)[0] + log_step))

    def _prepared(self, places: np.ndarray, columns: Columns, mode: Mode) -> _Batch:
        beta, spread = mode.beta + mode.step, linalg.invert_upper(mode.root.mT)
        change = np.asarray(curvature_change(self._data, columns, beta, spread))
        beta, root, unevenness = np.array(beta), np.array(mode.root), change / beta.shape[1]
        has_two = np.zeros(places.size, bool)
        if (even := np.flatnonzero(unevenness < _UNEVEN)).size:
            some = tree_map(lambda leaf: leaf[even], columns)
            beta[even], root[even], has_two[even] = self._spanning(some, beta[even], root[even])
        return _Batch(places, columns, Proposal.around(beta, root, unevenness), change, has_two)

    def _spanning(
        self, columns: Columns, beta: np.ndarray, root: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The centre and root of a normal law, which covers both modes if there are two.

        With large counts or a small δ, the prior is a spike that shrinks the slopes, beside a
        shoulder that leaves them free. Neither holds the intercept, since t follows it.
        """
        identity = np.eye(beta.shape[1])
        of_slopes, curvature = identity * (np.arange(len(identity)) > 0), root @ root.mT
        ridge = np.asarray(self._prior.pull(columns, beta).ridge)[:, None, None]
        spike = np.asarray(self._prior.ridge(beta[:, :1, None])) * of_slopes
        information = curvature - ridge * identity
        free = beta[..., None] + linalg.invert(information) @ (ridge * of_slopes @ beta[..., None])
        gap = linalg.invert(information + spike) @ spike @ free

        has_two = (gap.mT @ information @ gap)[:, 0, 0] > _APART**2
        if has_two.any():
            heights = self._log_posterior(columns, np.dstack([beta, free, free - gap]).mT)
            has_two &= heights[:, 1:].min(1) > heights[:, 0] - _NEGLIGIBLE - len(identity) / 2
        spanning = linalg.invert(linalg.invert(information) + gap @ gap.mT / 2)
        curvature = np.where(has_two[:, None, None], spanning, information + ridge * of_slopes)
        beta = np.where(has_two[:, None], (free - gap / 2)[..., 0], beta)
        return beta, linalg.cholesky(curvature), has_two

    def _each(
        self,
        pairs_for: Callable[[_Batch], _Each],
        work: Callable[[_Batch, int, np.random.Generator], Result],
        random: np.random.Generator,
    ) -> Iterator[Result]:
        """`work` on batches of models that have one number of pairs, with adapted proposals."""

        def jobs() -> Iterator[tuple[_Batch, int, np.random.Generator]]:
            for batch in self._batches:
                pairs = pairs_for(batch).astype(int)
                for count in np.unique(pairs).tolist():
                    for some in pieces(np.flatnonzero(pairs == count), costs.GLM_PAIRS // count):
                        yield batch.take(some), count, random.spawn(1)[0]

        return in_parallel(lambda job: work(self._adapted(*job), *job[1:]), jobs())

    def _estimated(
        self, batch: _Batch, pairs: int, random: np.random.Generator
    ) -> tuple[np.ndarray, tuple[_Each, _Each, _Each]]:
        tiles = np.stack([logs for _, logs in self._tiles(batch, pairs, random)], 1)
        shift = tiles.max((1, 2))
        weight = np.exp(tiles - shift[:, None, None])
        paired = np.add(*np.split(weight, 2, 2)).reshape(shift.size, -1) / 2
        mean = paired.mean(1)
        error = paired.std(1, ddof=1) / mean / np.sqrt(pairs)
        ess = weight.sum((1, 2)) ** 2 / (weight**2).sum((1, 2))
        return batch.places, (shift + np.log(mean), error, ess)

    def _drawn(self, batch: _Batch, pairs: int, random: np.random.Generator) -> Drawn:
        if batch.change.max() < _NORMAL and not batch.has_two_modes.any():
            beta = batch.proposal.core().draw(pairs, random).beta
            log_weight = np.zeros(beta.shape[:2])
        else:
            parts = [(each.beta, logs) for each, logs in self._tiles(batch, pairs, random)]
            beta, log_weight = map(np.hstack, zip(*parts, strict=True))
        weight = np.exp(log_weight - logsumexp(log_weight, 1)[:, None])
        return Drawn(batch.places, batch.columns.ids, np.asarray(batch.columns.plain(beta)), weight)

    def _adapted(self, batch: _Batch, pairs: int, random: np.random.Generator) -> _Batch:
        """The pilot draws are thrown away, so the estimates stay unbiased."""
        d = batch.columns.ids.shape[1]
        pilot = int(np.clip(pairs // 8, _FEWEST_PILOT_PAIRS, _MOST_PILOT_PAIRS))
        noise = _PILOT_NOISE * d * (d + 3) / 2 / pilot
        is_worth_it = (batch.unevenness > _VERY_UNEVEN) | (unadapted(batch.unevenness) > noise)
        uneven = np.flatnonzero(is_worth_it & ~batch.has_two_modes)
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
        self, batch: _Batch, pairs: int, random: np.random.Generator
    ) -> Iterator[tuple[Draws, Float[np.ndarray, "models draws"]]]:
        """Draws and their log weights, so few at a time that they stay in the cache."""
        for _ in range(-(-pairs // costs.GLM_PAIRS)):
            draws = batch.proposal.draw(min(pairs, costs.GLM_PAIRS), random)
            yield draws, self._log_posterior(batch.columns, draws.beta) - draws.log_density

    def _log_posterior(
        self, columns: Columns, beta: Float[np.ndarray, "models draws d"]
    ) -> Float[np.ndarray, "models draws"]:
        return np.asarray(at_draws(self._data, columns, beta)) + self._prior.log_density(beta)
