"""Whole enumerations of many small data sets with a binary response, as one kernel.

It does what is plain: every model has one mode, which Newton's method finds, and the columns are
far from collinear. Any other data set is left to `select`.

Under `LPEP`, Laplace's method gives each model a rough probability wₘ. A systematic sample of the
models, by those, gets their ratios ρ of the true Bayes factor to the rough one. Then, as in
`search/reweighting.py`, a term's probability is its rough one plus Cov(ρ, γ)/E[ρ].
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, UInt64

from pepjax.execution import costs
from pepjax.execution.backend import Array, add_at, logsumexp, xp
from pepjax.execution.batches import map_batches
from pepjax.execution.costs import Cost
from pepjax.execution.pytrees import static
from pepjax.families.glm.family import GLM
from pepjax.families.glm.laplace import LaplaceRule
from pepjax.families.glm.newton import anchored
from pepjax.families.glm.observations import Columns
from pepjax.families.glm.priors import glm_rule
from pepjax.families.glm.rule import GLMRule
from pepjax.families.glm.strata import first_mode, laplace
from pepjax.families.glm.traced import observe
from pepjax.families.glm.weights import DrawPairs, ModelPosteriors, first_proposal, weighted_draws
from pepjax.numerics import counter, linalg
from pepjax.numerics.statistics import Reference
from pepjax.numerics.streams import stream
from pepjax.priors.base import Prior
from pepjax.problem.family import BatchedSelection, Selection
from pepjax.problem.problem import Problem
from pepjax.search.space import ModelSpace

_MOST_TERMS = 12
_MOST_CELLS = 2**23
"""Models times rows. Past either, `select` gains more by skipping models than a batch would."""
_SAMPLED = 128
_PAIRS = 32
"""So many models, and pairs of draws in each, usually leave standard errors under 0.001."""
_WORST_STANDARD_ERROR = 0.0025
"""Of an inclusion probability under `LPEP`."""
_MEAN_ERROR = 1e-6
_WORST_ERROR = 1e-3
"""Of the log Bayes factors under a g-prior. One that errs by more may have no maximum."""
_LEAST_PIVOT = 1e-3
_FARTHEST_MEAN = 1e4
"""Of the standardised columns' Cholesky factor; and of a column's mean, in its sds. Both are
far short of where `select` has anything to say."""
_FOR_REFERENCE = 16
"""So many more samples are of the reference model, whose error is in the evidence."""


class BinarySelection(BatchedSelection):
    family: GLM
    prior: Prior
    template: GLMRule
    """On typical data. Its nodes serve all."""
    masks: Bool[Array, "p models"]
    """All that the model prior allows, the smallest first."""
    log_prior: Float[Array, " models"]
    order: Int[Array, " columns"]
    keys: UInt64[Array, " samples"]
    always: int = static()

    @classmethod
    def of(cls, family: GLM, problem: Problem, space: ModelSpace) -> "BinarySelection | None":
        n = problem.design.n
        columns = problem.order.size
        if not 0 < space.p <= _MOST_TERMS or n << space.p > _MOST_CELLS or n <= 2 * columns + 2:
            return None
        masks = (np.arange(2**space.p) >> np.arange(space.p)[:, None]) % 2 == 1
        masks = masks[:, np.argsort(masks.sum(0), kind="stable")]
        log_prior = np.asarray(space.log_prior(masks.T))
        is_allowed = log_prior > -np.inf
        # Nearly even events have the most information, and so need the finest nodes.
        frequencies = {"weights": np.array([0.45, 0.55]) * n}
        typical = observe(family, np.eye(2, 1), np.array([0.0, 1.0]), frequencies, 0)
        return cls(
            family=family,
            prior=problem.prior,
            template=glm_rule(problem.prior, typical, _reference(n)),
            masks=masks[:, is_allowed],
            log_prior=log_prior[is_allowed],
            order=problem.order,
            keys=counter.new_keys(stream(problem.seed, "correction"), _FOR_REFERENCE + _SAMPLED),
            always=problem.always,
        )

    def cost(self, n: int) -> Cost:
        slots = 1 + self.order.size
        each = costs.newton(n, slots) * self.log_prior.size
        if isinstance(self.template, LaplaceRule):
            each += costs.importance_sampling(n, n, slots, _SAMPLED, 2 * _PAIRS * _SAMPLED)
        # Threads of NumPy queue for Python's lock on arrays so small.
        return self.template.timed(dataclasses.replace(each, numpy=2 * each.numpy))

    def __call__(self, X: Float[Array, "n columns"], y: Float[Array, " n"]) -> Selection:
        data = anchored(observe(self.family, X[:, self.order], y, {}, self.always))
        rule = dataclasses.replace(self.template, data=data, largest=data.p)
        found = self._corrected(rule) if isinstance(rule, LaplaceRule) else self._exact(rule)
        factor = linalg.cholesky(data.factor[:-1] @ data.factor[:-1].T)
        is_plain = (
            ((y == 0) | (y == 1)).all()
            & (xp.linalg.diagonal(factor).min() > _LEAST_PIVOT)
            & (xp.abs(X.mean(0)) < _FARTHEST_MEAN * X.std(0)).all()
        )
        return found._replace(is_accurate=found.is_accurate & is_plain)

    def _exact(self, rule: GLMRule) -> Selection:
        finer = dataclasses.replace(rule, effort=1)  # the fewest nodes in g often fall short

        def scores(masks: Array) -> Any:
            return finer.integrate(rule.columns(masks))[0]

        masks = xp.pad(self.masks, ((0, 0), (1, 0)))  # the reference model, allowed or not
        value, error = map_batches(scores, masks, bytes_each=rule.bytes_each)
        log_weight = value[1:] - value[0] + self.log_prior
        log_evidence = logsumexp(log_weight)
        weight = xp.exp(log_weight - log_evidence)
        is_accurate = (error[0] + weight @ error[1:] < _MEAN_ERROR) & (error.max() < _WORST_ERROR)
        best = xp.asarray(self.masks)[:, log_weight.argmax()]
        return Selection(is_accurate, xp.minimum(self.masks @ weight, 1), best, log_evidence)

    def _corrected(self, rule: LaplaceRule) -> Selection:
        data = rule.data
        prior = dataclasses.replace(rule.prior, centre=data.intercept)
        posteriors = ModelPosteriors(data, prior, 0)
        masks = xp.asarray(self.masks)

        def rough(masks: Array) -> tuple[Array, Array]:
            columns = rule.columns(masks)
            mode, in_doubt = first_mode(data, prior, columns)
            return laplace(columns, mode), in_doubt

        value, in_doubt = map_batches(rough, masks, bytes_each=rule.bytes_each)
        log_weight = value + self.log_prior
        log_total = logsumexp(log_weight)
        weight = xp.exp(log_weight - log_total)
        points = (np.arange(_SAMPLED) + counter.uniform(self.keys[:1], -1)) / _SAMPLED
        chosen = xp.minimum(xp.searchsorted(weight.cumsum(), points), weight.size - 1)

        sampled = xp.pad(masks[:, chosen], ((0, 0), (_FOR_REFERENCE, 0)))
        log_marginal = self._sampled(posteriors, data.columns(sampled, data.p, orthonormal=True))
        log_reference = logsumexp(log_marginal[:_FOR_REFERENCE]) - np.log(_FOR_REFERENCE)
        ratio = xp.exp(log_marginal[_FOR_REFERENCE:] - value[chosen])
        typical = ratio.mean()
        roughly = masks @ weight
        changes = (masks[:, chosen] - roughly[:, None]) * (ratio / typical - 1)
        is_precise = changes.std(1).max() / np.sqrt(_SAMPLED) < _WORST_STANDARD_ERROR

        # A model's own ratio is the mean of those that were drawn for it, and of the typical one.
        sums, counts = (add_at(weight.shape, (chosen,), each) for each in (ratio, 1.0 + 0 * ratio))
        best = masks[:, (weight * (sums + typical) / (counts + 1)).argmax()]
        return Selection(
            is_accurate=is_precise & ~in_doubt.any() & prior.has_enough_nodes,
            inclusion=xp.clip(roughly + changes.mean(1), 0, 1),
            map_model=best,
            log_evidence=log_total + xp.log(typical) - log_reference,
        )

    def _sampled(self, posteriors: ModelPosteriors, columns: Columns) -> Float[Array, " models"]:
        """Log marginal likelihoods, whose exponentials are unbiased."""
        mode, _ = first_mode(posteriors.data, posteriors.prior, columns)
        proposal, _ = first_proposal(posteriors, (columns, mode))
        number = np.tile(np.arange(_PAIRS), (self.keys.size, 1))
        pairs = DrawPairs(columns, proposal, self.keys, number, np.full(self.keys.size, _PAIRS))
        return logsumexp(weighted_draws(posteriors, pairs)[1], 1) - np.log(2 * _PAIRS)


def _reference(n: int) -> Reference:
    return Reference(float(n), float(n), 1.0, np.zeros(1), np.ones((1, 1)))
