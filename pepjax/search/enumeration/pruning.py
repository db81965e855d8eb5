"""Skipping the chunks that provably cannot matter.

With X* = X every prior here is spherically symmetric in the slopes, so among models of one size
the Bayes factor falls as the RSS rises. No model of a chunk has a smaller RSS than its largest
one. That, and the prior mass of each size, bound the chunk's total weight. A rule that fits
each model may bring its own bound from that largest model.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution import memory
from pepjax.execution.backend import logsumexp
from pepjax.execution.batches import blocks
from pepjax.integration.scorer import Scorer
from pepjax.numerics import linalg
from pepjax.numerics.null_space import NullSpace, reduce_rows
from pepjax.numerics.projection import orthogonalise, project_models
from pepjax.search.base import Task
from pepjax.search.enumeration.plan import LOG_ZERO, Plan
from pepjax.search.enumeration.tree_plan import TreePlan
from pepjax.search.fitting import fit_models
from pepjax.search.models import NEGLIGIBLE
from pepjax.search.space import log_subset_weights

FITTED_NEGLIGIBLE = 5e-9
"""Takes the place of `NEGLIGIBLE` when each model must be fitted to the rows. The sizes that are
left out may have as much again."""

_BLOCK = 2**12
"""The chunks whose bounds are held, and sorted, at once."""
_PROBES = 32
"""Chunks, to tell what share can be skipped. That is then known to about 0.1."""
_FEWEST_TO_CUT = 2**13
_FEWEST_CHUNKS = 16
"""With fewer models, or chunks, a bound takes about as long as it could save."""


def can_prune(plan: Plan, scorer: Scorer) -> bool:
    if not isinstance(plan, TreePlan) or plan.chunks < _FEWEST_CHUNKS:
        return False
    rule = scorer.rule
    is_narrow = plan.gram or scorer.p < scorer.factors.shape[1]  # or the largest models fit exactly
    return rule.ceiling_by_model() is not None or (is_narrow and rule.ceiling_by_rss() is not None)


def drops_negligible(plan: Plan, scorer: Scorer) -> bool:
    """Whether models are too costly to fit just to lengthen the list of the best."""
    return can_prune(plan, scorer) and scorer.rule.ceiling_by_model() is not None


def without_large_models(task: Task) -> Task:
    """The task without the sizes that cannot rival the reference model, as in weak data."""
    space = task.space
    ceiling = task.scorer.rule.ceiling_by_model()
    if ceiling is None or space.largest < space.p or space.subsets < _FEWEST_TO_CUT:
        return task
    mass = space.log_size_mass()
    full = _spanning(task.scorer, np.ones((task.scorer.p, 1), bool))
    bound = mass + ceiling(full, np.arange(mass.size)[:, None])[:, 0]
    larger = np.logaddexp.accumulate(bound[::-1])[::-1]
    count = (~(larger < mass[0] + math.log(FITTED_NEGLIGIBLE))).sum()
    if count == mass.size:
        return task
    return dataclasses.replace(
        task, space=dataclasses.replace(space, by_size=space.by_size[:count])
    )


def live_share(plan: Plan, task: Task) -> float:
    """About the share of the chunks that must be visited, if models are fitted to the rows.

    Some chunks' bounds are set against the weight of the model that forward selection finds.
    """
    scorer = task.scorer
    if not drops_negligible(plan, scorer):
        return 1.0
    space = task.space
    ranking, useful = task.forward
    mask = space.completed(np.isin(np.arange(space.p), space.owners()[ranking[:useful]])[None])
    log_prior = float(space.log_prior(mask)[0])
    if log_prior == -np.inf:
        return 1.0
    value, error = scorer.rule(fit_models(scorer, space.columns(mask.T), space.slots).summary)
    chunks = np.random.default_rng(0).choice(plan.chunks, min(plan.chunks, _PROBES), replace=False)
    bound = Ceiling(plan.prepared(task.statistics), scorer)(chunks)
    allowed = log_prior + value[0] - error[0] + math.log(FITTED_NEGLIGIBLE / plan.chunks)
    return float(((~(bound < allowed)).sum() + 1) / (chunks.size + 1))


class LiveChunks(NamedTuple):
    """Some consecutive chunks, and those of them that must be visited."""

    span: range
    live: Int[np.ndarray, " chunks"]


def live_chunks(
    plan: Plan, scorer: Scorer, start: int, log_evidence: float, threshold: float = math.inf
) -> Iterator[LiveChunks]:
    """The chunks from `start` on that may matter, given a lower bound on the log evidence.

    Each block skips its lightest chunks, up to its share of `NEGLIGIBLE`, but none that may hold a
    log weight of `threshold`. Its heaviest come first, so that the best models are soon known.
    """
    ceiling = Ceiling(plan, scorer) if can_prune(plan, scorer) else None
    negligible = NEGLIGIBLE
    if drops_negligible(plan, scorer):
        threshold = math.inf
        negligible = FITTED_NEGLIGIBLE
    for first in range(start, plan.chunks, _BLOCK):
        span = range(first, min(first + _BLOCK, plan.chunks))
        chunks = np.arange(span.start, span.stop)
        if ceiling is not None:
            bound = np.nan_to_num(ceiling(chunks), nan=np.inf, posinf=np.inf, neginf=-np.inf)
            order = np.argsort(bound, kind="stable")
            allowed = log_evidence + math.log(negligible * len(span) / plan.chunks)
            is_light = np.logaddexp.accumulate(bound[order]) < allowed
            chunks = chunks[order[~(is_light & (bound[order] < threshold))][::-1]]
        yield LiveChunks(span, chunks)


class Ceiling:
    """An upper bound on the log of each chunk's total weight."""

    def __init__(self, plan: Plan, scorer: Scorer) -> None:
        assert isinstance(plan, TreePlan)
        self._plan = plan
        self._scorer = scorer
        self._rule = scorer.rule
        space = plan.space
        free, self._terms = np.split(np.asarray(plan.order), [len(plan.widths)])
        self._free_mass = log_subset_weights(space.log_in[free], space.log_out[free], free.size)
        columns = np.argsort(np.argsort(plan.order)[space.owners()], kind="stable")
        data = np.asarray(scorer.factors)[0][:, np.append(columns, -1)]
        left = orthogonalise(data[None, ..., None], np.ones((sum(plan.widths), 1), bool))[0]
        self._corner = linalg.r_factor(left[0, ..., 0])
        """The fixed columns and y, less what the free columns explain."""

    def __call__(self, chunks: Int[np.ndarray, " chunks"]) -> Float[np.ndarray, " chunks"]:
        space = self._plan.space
        terms = self._terms
        fixed = self._plan.fixed_terms(chunks)
        columns = np.repeat(fixed, np.array(space.widths)[terms], 0)
        more = np.arange(self._free_mass.size)[:, None]
        by_term = np.where(fixed.T, space.log_in[terms], space.log_out[terms]).sum(1)
        log_prior = by_term + self._free_mass[:, None] + space.log_size_prior(fixed.sum(0) + more)
        by_model = self._rule.ceiling_by_model()
        by_rss = self._rule.ceiling_by_rss()
        smallest = self._plan.masks(chunks * self._plan.width)
        least_rank = np.asarray(space.columns(smallest)).sum(0)
        if space.overlap is not None:
            log_prior[:, space.overlap.repeats(smallest.T)] = -np.inf
        if by_model is not None:
            largest = self._plan.masks((chunks + 1) * self._plan.width - 1)
            log_bf = by_model(
                _spanning(self._scorer, np.asarray(largest)[space.owners()]), least_rank + more
            )
        else:
            assert by_rss is not None
            log_bf = by_rss(least_rank + more, self._least_rss(columns))
        return logsumexp(
            np.where(log_prior > LOG_ZERO, log_prior + log_bf, LOG_ZERO).clip(LOG_ZERO)
        )

    def _least_rss(self, columns: Bool[np.ndarray, "columns chunks"]) -> np.ndarray:
        """Of each chunk's largest model, whose collinear columns are passed over."""
        corner = self._corner
        if not self._plan.gram:
            batches = blocks(columns.shape[1], memory.how_many(corner.nbytes))
            fits = (
                project_models(corner[None], columns[:, some], len(columns)) for some in batches
            )
            return np.concatenate([each.residual[0, 0, 0] for each in fits])

        # Neighbours share the later columns, and so the work.
        corner = corner[:, np.roll(np.arange(len(corner))[::-1], -1)]  # y stays last
        gram = (corner.T @ corner)[..., None]
        node = np.zeros(columns.shape[1], int)
        for taken in columns[::-1]:
            grown, node = np.unique(2 * node + taken, return_inverse=True)
            gram = gram[..., grown // 2]
            gram = gram[1:, 1:] - gram[1:, :1] * (gram[:1, 1:] * (grown % 2 / gram[0, 0]))
        return gram[0, 0, node]


def _spanning(
    scorer: Scorer, columns: Bool[np.ndarray, "p models"]
) -> Bool[np.ndarray, "p models"]:
    """A basis of each model's columns. A fit to collinear ones would fail, and bound nothing."""
    data = np.asarray(scorer.factors)[0, :, : scorer.p]
    if scorer.p > len(data):
        return columns
    null = NullSpace.of(data)
    stack = np.broadcast_to(null.basis, (columns.shape[1], *null.basis.shape))
    own = reduce_rows(stack, ~columns.T, null.tolerance).residuals
    return columns & ~np.asarray(reduce_rows(own, columns.T, null.tolerance).is_pivot).T
