"""The Bayes factors of `LPEP`: Laplace's method for searches, and importance sampling after it."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution import costs, work
from pepjax.execution.backend import gammaln, logsumexp, xp
from pepjax.execution.engine import NUMPY, Engine
from pepjax.families.fitted.coefficients import Drawn
from pepjax.families.glm.additions import Added, additions, log_gram
from pepjax.families.glm.importance import ImportanceSampler
from pepjax.families.glm.likelihood import Beta, merged
from pepjax.families.glm.mixing import Mixing
from pepjax.families.glm.newton import Mode
from pepjax.families.glm.observations import Columns, NewRow
from pepjax.families.glm.rule import GLMRule, Masks, or_larger, rounding
from pepjax.families.glm.sampling_calls import SamplingCalls
from pepjax.families.glm.strata import GAIN, stratify
from pepjax.families.glm.weights import ModelPosteriors, fit_strata
from pepjax.integration.monte_carlo import MonteCarloEstimate
from pepjax.integration.rough import STANDARD_ERROR, RoughRule
from pepjax.integration.scorer import Preview
from pepjax.numerics import linalg
from pepjax.numerics.arrays import LOG_TINY, Estimate
from pepjax.numerics.neighbourhood import Terms
from pepjax.numerics.streams import stream

_WORST_ROUNDING = 1e-4
"""Of the curvature. With more, a model is fitted again on orthonormal columns."""
_REFERENCE_ERROR = STANDARD_ERROR / 4
"""The reference model's error is in every Bayes factor, to which it then adds 3%."""
_REFERENCE_DRAWS = 2 ** np.arange(13, 22, 2)
"""Tried in turn. Each halves the error."""
_RATIO_DRAWS = 2**14
_FEWEST_RATIO_DRAWS = 2**8
"""For a predictive probability, which is then good to about 0.01; and for any one model in it."""
_USUAL_MODELS = 256
_USUAL_DRAWS = 2**15
"""About what the correction and the coefficients take together, in many requests."""
_PROBES = 16
"""So many models tell the share that is slow to within about 0.1."""
_LEAST_EIGENVALUE = 1e-8
"""Of a probe's G. With a smaller one its columns count as collinear."""
_RADII = np.exp(np.arange(-4, 12, 0.02))
"""Of the shells in `ceiling`."""


class LaplaceRule(GLMRule, RoughRule):
    needs_maximum: ClassVar[bool] = False

    prior: Mixing

    def integrate(self, columns: Columns) -> tuple[Estimate, Mode]:
        strata = stratify(self.data, self.prior, columns)
        value = logsumexp(strata.log_mass, 1)
        is_exact = rounding(self.data, columns, strata.best) < _WORST_ROUNDING
        is_sound = (
            (strata.best.distance <= GAIN) & (is_exact | (self.effort > 0)) & (value < np.inf)
        )
        return Estimate(value, xp.where(is_sound, 0.0, np.inf)), strata.best

    def gains(self, columns: Columns, beta: Beta, added: Added, terms: Terms) -> Preview:
        """S/2, and the log ratio of the posterior's volume to the prior's, on the new columns."""
        pull = self.prior.pull(columns, beta)
        found = additions(self.data, columns, beta, added, terms, pull)
        log_precision = terms.widths * xp.log(pull.ridge)[:, None]
        log_precision += log_gram(self.data, columns, added, terms)
        return Preview((found.score + log_precision - found.log_information) / 2, found.surprise)

    def sample(
        self, masks: Masks, draws: Int[np.ndarray, " models"], random: np.random.Generator
    ) -> MonteCarloEstimate:
        found = np.zeros((3, masks.shape[1]))
        is_free = masks.any(0)
        found[2, ~is_free] = np.inf
        sampler = self._sampler(masks[:, is_free], draws[is_free])
        found[:, is_free] = sampler.integrals(draws[is_free], random)
        found[0, is_free] -= self._accurate_reference
        return MonteCarloEstimate(*found)

    def draws(
        self, masks: Masks, counts: Int[np.ndarray, " models"], random: np.random.Generator
    ) -> Iterator[Drawn]:
        return iter(self._sampler(masks, counts).draws(counts, random))

    def sampling_work(self, mask: Bool[np.ndarray, " p"]) -> work.Sampling:
        ((_, columns),) = self.by_size(mask[:, None])
        slots = columns.ids.shape[1]
        rows = self._distinct_rows + self.prior.work_in_rows
        return work.importance_sampling(rows, slots, self._further_fits(columns))

    def slowdown(self) -> float:
        """Judged by a few models of the commonest size. Separated ones take many times longer."""
        p = self.data.p
        size = min(p // 2, self.largest)
        masks = np.random.default_rng(0).random((p, _PROBES)).argsort(0) < size
        columns = self.data.columns(masks, size)
        has_full_rank = np.linalg.eigvalsh(columns.gram)[:, 0] > _LEAST_EIGENVALUE
        if not has_full_rank.any():
            return work.laplace_slowdown(0.0)
        columns = self.data.columns(masks[:, has_full_rank], size)
        return work.laplace_slowdown(self._further_fits(columns))

    def fitting_slowdown(self, masks: Masks) -> float:
        return work.strata_slowdown(self._further_fits(self.data.columns(masks, self.data.p)))

    def log_predictive(self, masks: Masks, weight: np.ndarray, row: NewRow, seed: int) -> float:
        """Each model's marginal likelihood with the row, over that without it.

        Laplace's method gives every ratio, and sampling corrects those that carry the sum.
        """
        longer = dataclasses.replace(self, data=self.data.with_row(row))
        log_ratio = np.empty(weight.size)
        for places, columns in self.by_size(masks):
            log_ratio[places] = (
                longer.integrate(columns)[0].value - self.integrate(columns)[0].value
            )
        log_terms = np.log(weight) + np.nan_to_num(log_ratio, nan=np.inf)
        share = np.nan_to_num(np.exp(log_terms - logsumexp(log_terms)), nan=1.0)
        draws = (_RATIO_DRAWS * share).astype(int)
        heavy = draws >= _FEWEST_RATIO_DRAWS
        random = stream(seed, "importance sampling")
        after, before = (
            rule._sampler(masks[:, heavy], draws[heavy]).integrals(draws[heavy], random)[0]
            for rule in (longer, self)
        )
        log_terms[heavy] = np.log(weight[heavy]) + after - before
        return float(logsumexp(log_terms) + self.data.left_out(row))

    def ceiling(self, masks: Masks, sizes: Int[np.ndarray, "sizes models"]) -> np.ndarray:
        """An upper sum over shells about the maximum, of the prior density times the likelihood.

        Since |b‴| ≤ b″, the log likelihood at a distance ρ from its maximum, in the norm of the
        information H there, is lower by at least ρ²/(2 + R·ρ), where R² is the largest xᵀH⁻¹x
        (Bach, 2010). A smaller model is a slice, and H ≥ γ·G on it if that holds on the whole.
        """
        columns, mode, exists = dataclasses.replace(self, effort=0).maxima(masks)
        family = self.data.family
        highest = np.where(exists, mode.value + 2 * mode.gain, np.inf) - self.reference
        if not family.is_self_concordant:
            return np.broadcast_to(highest + family.log_prior_mass, sizes.shape)
        d = np.arange(max(sizes.max(), self.largest) + 1) + self.data.d0
        integral = np.full((d.size, exists.size), np.inf)
        alpha = float(max(mode.beta[exists, 0], default=self.data.intercept))
        log_most, growth = family.log_most_density(float(self.prior.precision), d, alpha)
        for model in np.flatnonzero(exists):
            used = np.flatnonzero(columns.is_used[model])
            whiten = linalg.invert(mode.root[model][np.ix_(used, used)])
            reach = np.sqrt(((whiten @ self.data.Z[columns.ids[model, used]]) ** 2).sum(0).max())
            gram = whiten @ columns.gram[model][np.ix_(used, used)] @ whiten.T
            # The intercept is off by at most ρ times its standard error.
            shells = _log_shells(
                d, family.concordance * reach, growth * np.linalg.norm(whiten[:, 0])
            )
            integral[:, model] = log_most + shells + d / 2 * np.log(np.linalg.eigvalsh(gram)[-1])
        bound = np.take_along_axis(or_larger(integral), sizes, 0)
        return highest + bound

    def _further_fits(self, columns: Columns) -> float:
        strata = stratify(merged(self.data, columns.ids), self.prior, columns)
        return float(strata.further_fits.mean())

    def _sampler(self, masks: Masks, draws: np.ndarray) -> ImportanceSampler:
        """On the engine that suits so many draws, or a whole analysis's if those are more."""
        posteriors = ModelPosteriors(self.data, self.prior, 0)
        cost = costs.importance_sampling(
            self._weighed(self.data.y.size),
            self._distinct_rows,
            self.data.d0 + int(masks.sum(0).max(initial=0)),
            max(draws.size, _USUAL_MODELS),
            max(int(draws.sum()), _USUAL_DRAWS),
        )
        engine = Engine.choose(fit_strata, posteriors, self.timed(cost), "importance sampling")
        return ImportanceSampler(SamplingCalls(posteriors, engine, self._distinct_rows), masks)

    @functools.cached_property
    def _accurate_reference(self) -> float:
        """One small model repays no compiling."""
        calls = SamplingCalls(ModelPosteriors(self.data, self.prior, 0), NUMPY, self._distinct_rows)
        sampler = ImportanceSampler(calls, np.zeros((self.data.p, 1), bool))
        if self.data.d0 == self.data.first_slope:
            return sampler.intercept_integral()
        random = np.random.default_rng(0)
        for draws in _REFERENCE_DRAWS:
            value, error, _ = sampler.integrals(np.array([draws]), random)[:, 0]
            if error <= _REFERENCE_ERROR:
                break
        return float(value)


def _log_shells(
    d: Int[np.ndarray, " sizes"], reach: float, growth: Float[np.ndarray, " sizes"]
) -> Float[np.ndarray, " sizes"]:
    """A bound on log ∫ exp(growth·ρ − ρ²/(2 + reach·ρ)) over any flat slice of d dimensions.

    The integrand is raised to one that falls with ρ, and is constant on each shell. That is a sum
    of balls, each as high as the fall at its edge, and no slice holds more of one than the middle.
    """
    inner = np.append(0, _RADII[:-1])[:, None]
    height = or_larger(growth * _RADII[:, None] - inner**2 / (2 + reach * inner))
    fall = height[:-1] + np.log(-np.expm1(np.diff(height, axis=0)))
    balls = logsumexp(d * np.log(_RADII[:-1, None]) + fall)
    balls += d / 2 * np.log(np.pi) - gammaln(d / 2 + 1)
    return np.where(height[-1] + d * np.log(_RADII[-1]) < LOG_TINY, balls, np.inf)
