"""The Bayes factors of `LPEP`: Laplace's method for searches, and importance sampling after it."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pepjax.execution import costs
from pepjax.execution.backend import gammaln, logsumexp, xp
from pepjax.execution.dispatch import Job
from pepjax.execution.engine import NUMPY
from pepjax.execution.pytrees import tree_map
from pepjax.glm.likelihood import at_draws, curvature_change
from pepjax.glm.mixing import Mixing
from pepjax.glm.newton import Mode, log_determinant, maximise
from pepjax.glm.observations import Columns
from pepjax.glm.proposal import Draws, Proposal
from pepjax.glm.rule import Drawn, GLMRule, Masks, Unfitted, log_volume, or_larger, rounding
from pepjax.integration.monte_carlo import MonteCarloEstimate
from pepjax.integration.rough import RoughRule
from pepjax.numerics import linalg
from pepjax.numerics.arrays import Estimate

_GAIN = 5e-3
"""Newton's method stops when a step would gain less than this."""

_WORST_ROUNDING = 1e-4

_UNEVEN = 0.3
"""Where a row's η typically has a larger variance than this, proposals need adapting."""

_NORMAL = 0.01
"""Below this `curvature_change`, a posterior's draws need no weights."""

_PILOTS, _PILOT_PAIRS = 3, (64, 1024)
_REFERENCE_ERROR, _REFERENCE_DRAWS = 5e-4, 2 ** np.arange(13, 22, 2)


class _Sampled(NamedTuple):
    """A batch of models, ready for importance sampling."""

    places: Int[np.ndarray, " models"]
    columns: Columns
    proposal: Proposal
    change: Float[np.ndarray, " models"]
    """Their `curvature_change`."""

    @property
    def unevenness(self) -> Float[np.ndarray, " models"]:
        return self.change / self.columns.ids.shape[1]


class LaplaceRule(GLMRule, RoughRule):
    prior: Mixing

    def fit(self, columns: Columns) -> Mode:
        return maximise(self.data, columns, _GAIN, self.prior.pull)

    def log_marginal(self, columns: Columns) -> Estimate:
        mode, d = self.fit(columns), columns.is_used.sum(1)
        volume = d / 2 * np.log(2 * np.pi) + log_volume(columns) - log_determinant(mode.root)
        is_sound = (mode.distance <= _GAIN) & (rounding(self.data, columns, mode) < _WORST_ROUNDING)
        return Estimate(mode.value + mode.gain + volume, xp.where(is_sound, 0.0, np.inf))

    def sample(
        self, masks: Masks, draws: Int[np.ndarray, " models"], random: np.random.Generator
    ) -> MonteCarloEstimate:
        found, is_free = np.array([[0.0], [0.0], [np.inf]]).repeat(masks.shape[1], 1), masks.any(0)
        found[:, is_free] = self._integrals(masks[:, is_free], draws[is_free], random)
        found[0, is_free] -= self._sampled_reference
        return MonteCarloEstimate(*found)

    def draws(
        self, masks: Masks, counts: Int[np.ndarray, " models"], random: np.random.Generator
    ) -> Iterator[Drawn]:
        def wanted(batch: _Sampled) -> np.ndarray:
            """Weights that are scaled within a model need enough draws to be free of bias."""
            is_uneven, count = batch.unevenness > _UNEVEN, counts[batch.places]
            return np.where(is_uneven, np.maximum(4 * count, 256), count) * 2**0.49

        def drawn(batch: _Sampled, pairs: int, random: np.random.Generator) -> Drawn:
            if is_normal := batch.change.max() < _NORMAL:
                core = np.eye(batch.proposal.share.shape[1])[0] + 0 * batch.proposal.share
                beta = batch.proposal._replace(share=core).draw(pairs, random).beta
            else:
                parts = [(each.beta, logs) for each, logs in self._tiles(batch, pairs, random)]
                beta, log_weight = map(np.hstack, zip(*parts, strict=True))
            log_weight = np.zeros(beta.shape[:2]) if is_normal else log_weight
            weight = np.exp(log_weight - logsumexp(log_weight, 1)[:, None])
            assert batch.columns.basis is not None
            return Drawn(batch.places, batch.columns.ids, beta @ batch.columns.basis.mT, weight)

        return self._each_batch(masks, wanted, drawn, random)

    def ceiling(self, masks: Masks, sizes: Int[np.ndarray, "sizes models"]) -> np.ndarray:
        """The largest prior density, times a bound on the integral of the likelihood.

        Since |b‴| ≤ b″, the log likelihood at a distance ρ from its maximum, in the norm of the
        information H there, is lower by at least ρ²/(2 + R·ρ), where R² is the largest xᵀH⁻¹x
        (Bach, 2010). A smaller model is a slice, and H ≥ γ·G on it if that holds on the whole.
        """
        if self.data.family.most_variance == np.inf:  # then the prior density has no bound
            return np.full(sizes.shape, np.inf)
        columns, mode, exists = dataclasses.replace(self, effort=0).maxima(masks)
        d, rho = (
            np.arange(max(sizes.max(), self.largest) + 1) + self.data.d0,
            np.exp(np.arange(-4, 12, 0.02)),
        )
        integral = np.full((d.size, exists.size), np.inf)
        for model in np.flatnonzero(exists):
            used = np.flatnonzero(columns.is_used[model])
            whiten = linalg.invert(mode.root[model][np.ix_(used, used)])
            reach = np.sqrt(((whiten @ self.data.Z[columns.ids[model, used]]) ** 2).sum(0).max())
            gram = whiten @ columns.gram[model][np.ix_(used, used)] @ whiten.T
            # An upper sum over shells: each ball's volume, times the fall in height at its edge.
            height = -(rho**2) / (2 + reach * rho)
            fall = np.append(0, height[:-1]) + np.log(-np.expm1(np.diff(height, prepend=0)))
            balls = logsumexp(d[:, None] * np.log(rho) + fall, 1) + _log_unit_ball(d)
            integral[:, model] = balls + d / 2 * np.log(np.linalg.eigvalsh(gram)[-1])
        bound = np.take_along_axis(or_larger(integral + self.prior.log_most(d)[:, None]), sizes, 0)
        return np.where(exists, mode.value + 2 * mode.gain + bound, np.inf) - self.reference

    @functools.cached_property
    def _sampled_reference(self) -> float:
        """Its error is in every Bayes factor, so it is made far smaller than theirs."""
        null, random = np.zeros((self.data.p, 1), bool), np.random.default_rng(0)
        for draws in _REFERENCE_DRAWS:
            value, error, _ = self._integrals(null, np.array([draws]), random)[:, 0]
            if error <= _REFERENCE_ERROR:
                break
        return float(value)

    def _integrals(
        self, masks: Masks, draws: np.ndarray, random: np.random.Generator
    ) -> Float[np.ndarray, "3 models"]:
        """Log marginal likelihoods, their standard errors, and the effective numbers of draws."""

        def wanted(batch: _Sampled) -> np.ndarray:
            """The draws of a nearly normal posterior are worth many each, and they are dear."""
            return np.maximum(draws[batch.places] * np.clip(batch.change, 1 / 64, 1), 8)

        def estimated(batch: _Sampled, pairs: int, random: np.random.Generator) -> Any:
            tiles = np.stack([logs for _, logs in self._tiles(batch, pairs, random)], 1)
            shift = tiles.max((1, 2))
            weight = np.exp(tiles - shift[:, None, None])
            paired = (sum(np.split(weight, 2, 2)) / 2).reshape(shift.size, -1)  # type: ignore[union-attr]
            mean = paired.mean(1)
            error = paired.std(1, ddof=1) / mean / np.sqrt(pairs)
            ess = weight.sum((1, 2)) ** 2 / (weight**2).sum((1, 2))
            return batch.places, (shift + np.log(mean), error, ess)

        found = np.empty((3, masks.shape[1]))
        for places, values in self._each_batch(masks, wanted, estimated, random):
            found[:, places] = values
        return found

    def _each_batch(
        self,
        masks: Masks,
        wanted: Callable[[_Sampled], np.ndarray],
        work: Callable[[_Sampled, int, np.random.Generator], Any],
        random: np.random.Generator,
    ) -> Iterator[Any]:
        """`work` on batches of models of one size and one number of pairs, in threads."""

        def job(function: Callable[..., Any], *arguments: Any) -> Job[Any]:
            return (yield functools.partial(function, *arguments))

        def adapted(batch: _Sampled, pairs: int, random: np.random.Generator) -> Any:
            return work(self._adapted(batch, pairs, random), pairs, random)

        def jobs(batch: _Sampled) -> Iterator[Job[Any]]:
            pairs = 2 ** np.maximum(np.log2(wanted(batch) / 2).round(), 0).astype(int)
            for count in np.unique(pairs).tolist():
                places, step = np.flatnonzero(pairs == count), max(costs.GLM_PAIRS // count, 1)
                for some in np.split(places, range(step, places.size, step)):
                    own = tree_map(lambda leaf, some=some: leaf[some], batch)
                    yield job(adapted, own, count, random.spawn(1)[0])

        fits = NUMPY.run(_apply, None, (job(self._prepared, *each) for each in self.by_size(masks)))
        return NUMPY.run(_apply, None, (each for batch in list(fits) for each in jobs(batch)))

    def _prepared(self, places: np.ndarray, columns: Columns) -> _Sampled:
        mode = self.fit(columns)
        if (failed := np.flatnonzero(~(mode.distance <= _GAIN))).size:
            free = columns.ids[failed[0], self.data.d0 :] - self.data.d0
            raise Unfitted(np.asarray(self.data.origin)[free])
        beta, d = mode.beta + mode.step, mode.beta.shape[1]
        change = np.asarray(
            curvature_change(self.data, columns, beta, linalg.invert_upper(mode.root.mT))
        )
        return _Sampled(places, columns, Proposal.around(beta, mode.root, change / d), change)

    def _adapted(self, batch: _Sampled, pairs: int, random: np.random.Generator) -> _Sampled:
        """The pilot draws are thrown away, so the estimates stay unbiased."""
        uneven = np.flatnonzero((batch.unevenness > _UNEVEN) | (pairs >= 2 * _PILOT_PAIRS[1]))
        if pairs < 2 * _PILOT_PAIRS[0] or not uneven.size:
            return batch
        columns, proposal = tree_map(lambda leaf: leaf[uneven], (batch.columns, batch.proposal))
        pilot = int(np.clip(pairs // 8, *_PILOT_PAIRS))
        for _ in range(_PILOTS + int(np.log2(pairs / pilot)) // 2):
            draws = proposal.draw(pilot, random)
            proposal = proposal.adapted(draws, self._log_weight(columns, draws))
        whole = tree_map(np.array, batch.proposal)
        for field, new in zip(whole, proposal, strict=True):
            field[uneven] = new
        return batch._replace(proposal=whole)

    def _tiles(
        self, batch: _Sampled, pairs: int, random: np.random.Generator
    ) -> Iterator[tuple[Draws, np.ndarray]]:
        for _ in range(-(-pairs // costs.GLM_PAIRS)):
            draws = batch.proposal.draw(min(pairs, costs.GLM_PAIRS), random)
            yield draws, self._log_weight(batch.columns, draws)

    def _log_weight(self, columns: Columns, draws: Draws) -> Float[np.ndarray, "models draws"]:
        log_posterior = at_draws(self.data, columns, draws.beta) + self.prior.log_density(
            draws.beta
        )
        return np.asarray(log_posterior - draws.log_density)


def _apply(_: None, function: Callable[[], Any]) -> Any:
    return function()


def _log_unit_ball(d: np.ndarray) -> np.ndarray:
    return d / 2 * np.log(np.pi) - gammaln(d / 2 + 1)
