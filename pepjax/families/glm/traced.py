"""Generalised linear models as pure functions of traced data, for `pepjax.core`.

No loop of Newton's method has a reverse-mode derivative. So each fit runs with its gradient
stopped, and only what follows it depends on the data and the prior.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from pepjax.execution.backend import Array, logsumexp, stop_gradient, xp
from pepjax.execution.pytrees import fields_of, tree_map
from pepjax.families.glm.family import GLM
from pepjax.families.glm.laplace import LaplaceRule
from pepjax.families.glm.mixing import BANDS
from pepjax.families.glm.newton import Mode, differentiable
from pepjax.families.glm.observations import Columns, Observations
from pepjax.families.glm.priors import glm_rule, require_prior
from pepjax.families.glm.proposal import TILE
from pepjax.families.glm.strata import GAIN, Strata, stratify
from pepjax.families.glm.wald import WaldRule
from pepjax.families.glm.weights import DrawPairs, ModelPosteriors, first_proposal
from pepjax.integration.scorer import MaskSummariser, Scorer, Summary
from pepjax.numerics import counter
from pepjax.numerics.arrays import Estimate
from pepjax.numerics.statistics import sufficient_statistics
from pepjax.priors.base import Prior
from pepjax.problem.family import RowStatistics

_REPLICATES = 8
"""Of a model's importance sampling. Each takes one stratum, and their spread tells the error."""
_PAIRS = 32
"""Of each replicate, at the effort 0. An ordinary model's standard error is then about 0.01."""
_MODELS_A_BATCH = 8
"""Their draws fill a CPU's cache."""

_Beside = Mapping[str, Float[Array, " n"]]


def observe(
    family: GLM, X: Float[Array, "n columns"], y: Float[Array, " n"], beside: _Beside, always: int
) -> Observations:
    """What `GLMRegression.observations` is for checked data."""
    frequency: Any = beside.get("weights", xp.ones(y.shape))
    size = frequency * beside.get("trials", 1.0)
    offset = beside.get("offset")
    if offset is not None and family.offset_is_exposure:
        size = size * xp.exp(offset - stop_gradient(offset.max()))
        size *= frequency.sum() / size.sum()
        offset = None
    share = size / size.sum()
    centred = X - share @ X
    columns = centred / xp.sqrt(share @ centred**2)
    Z = xp.vstack([xp.ones(y.shape), columns.T, xp.zeros(y.shape)])
    offset = None if offset is None else offset - share @ offset
    # QR has no derivative where a row is 0, as the last is.
    data = Observations.build(family, stop_gradient(Z), frequency * y, size, offset, 1 + always)
    factor = Z * xp.sqrt(share)
    gram = None if data.gram is None else factor @ factor.T
    data = dataclasses.replace(data, Z=Z, totals=Z @ data.y, factor=factor, gram=gram)
    return family.widened(data, frequency)


class GLMStatistics(RowStatistics):
    rows: Observations

    @classmethod
    def of(cls, rows: Observations, X: Float[Array, "n columns"], always: int) -> "GLMStatistics":
        """Least squares only tell ranks, so their response is one that no column can fit."""
        X = stop_gradient(X)
        plain = sufficient_statistics(X, np.cos(np.arange(len(X))), None, always, None)
        columns = xp.pad(plain.data[:, :-1], ((0, 1), (0, 0)))
        data = xp.column_stack([columns, np.arange(len(columns)) == len(plain.data)])
        reference = dataclasses.replace(plain.reference, n=rows.n, n_star=rows.n)
        return cls(reference, plain.units, data, None, None, rows)

    def default_prior(self) -> Prior:
        return self.rows.family.default_prior()

    def scorer(self, prior: Prior, largest: int, effort: int) -> Scorer:
        require_prior(prior)
        plain = glm_rule(prior, self.rows, self.reference)
        kind: Any = SampledRule if isinstance(plain, LaplaceRule) else DifferentiableWald
        rule = kind(**fields_of(plain) | {"effort": effort}, reference_error=0.0)
        value, error = rule.integrate(rule.columns(np.zeros((self.p, 1), bool)))[0]
        rule = dataclasses.replace(rule, reference=value[0], reference_error=error[0])
        return Scorer(
            self.data[None], MaskSummariser(), dataclasses.replace(rule, largest=largest), self.p
        )


class DifferentiableWald(WaldRule):
    reference_error: Float[Array, ""]

    def __call__(self, models: Summary) -> Estimate:
        value, error = super().__call__(models)
        return Estimate(value, error + (models.size > 0) * self.reference_error)

    def fit(self, columns: Columns) -> Mode:
        mode = WaldRule.fit(*stop_gradient((self, columns)))
        return differentiable(self.data, columns, mode)


class SampledRule(LaplaceRule):
    """Importance sampling with a fixed number of draws. Its `error` is a standard error.

    Each replicate takes a stratum, with a chance that goes by the root of its mass. The draws
    follow from the model alone, so its value is the same wherever it is asked for. With the draws
    held fixed, the derivative of the estimate is an estimate of the derivative.
    """

    reference_error: Float[Array, ""]

    def __call__(self, models: Summary) -> Estimate:
        value, error = super().__call__(models)
        return Estimate(value, xp.hypot(error, (models.size > 0) * self.reference_error))

    def rough(self) -> None:  # type: ignore[override]
        return None

    def columns(self, masks: Bool[Array, "p models"]) -> Columns:
        return self.data.columns(masks, self.largest, orthonormal=True)

    @property
    def batch(self) -> int:
        return _MODELS_A_BATCH

    def integrate(self, columns: Columns) -> tuple[Estimate, Mode]:
        posteriors = ModelPosteriors(self.data, self.prior, 0)
        fixed, held = stop_gradient((posteriors, columns))
        strata = stratify(fixed.data, fixed.prior, held)
        of_columns = counter.hashed(np.zeros(1, np.uint64), columns.ids)
        key = xp.where(columns.is_used, of_columns, np.uint64(0)).sum(1, dtype=np.uint64)
        band, log_chance = _chosen_strata(strata, counter.uniform(key, _REPLICATES))

        model = np.repeat(np.arange(len(key)), _REPLICATES)
        stop = xp.where(band + 1 == strata.used[model], BANDS, band + 1)
        own, mode = tree_map(lambda leaf: xp.asarray(leaf)[model], (columns, strata.best))
        own = own._replace(bands=xp.column_stack([band, stop]))
        held = stop_gradient(own)
        proposal, _ = first_proposal(fixed, (held, mode._replace(beta=strata.beta[model, band])))
        pairs = min(_PAIRS * 2**self.effort, TILE)
        keys = counter.hashed(key[:, None], np.arange(_REPLICATES)).ravel()

        number = np.tile(np.arange(pairs), (model.size, 1))
        draws = DrawPairs(held, proposal, keys, number, np.full(model.size, pairs)).proposed()
        log_weight = posteriors.log_density(own, draws.beta) - draws.log_density
        log_weight = (log_weight - log_chance[:, None]).reshape(-1, _REPLICATES, 2, pairs)
        value = logsumexp(log_weight, (1, 2, 3)) - np.log(2 * pairs * _REPLICATES)

        paired = stop_gradient(xp.exp(log_weight - value[:, None, None, None])).mean(2)
        within = paired.var(2, ddof=1).mean(1) / pairs
        between = xp.where(strata.used > 1, paired.mean(2).var(1, ddof=1), 0.0)
        error = xp.sqrt(xp.maximum(within, between) / _REPLICATES)
        is_sound = (strata.best.distance <= GAIN) & self.prior.has_enough_nodes & (error < np.inf)
        return Estimate(value, xp.where(is_sound, error, np.inf)), strata.best


def _chosen_strata(strata: Strata, start: Float[Array, " models"]) -> tuple[Array, Array]:
    """A systematic sample of each model's bands, and the log of the chance of each."""
    log_chance = strata.log_mass / 2 - logsumexp(strata.log_mass / 2, 1)[:, None]
    points = (np.arange(_REPLICATES) + start[:, None]) / _REPLICATES
    band = (xp.exp(log_chance).cumsum(1)[:, None] < points[..., None]).sum(2)
    band = xp.minimum(band, strata.used[:, None] - 1)
    return band.ravel(), xp.take_along_axis(log_chance, band, 1).ravel()
