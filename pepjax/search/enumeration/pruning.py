"""Skipping the chunks that provably cannot matter.

With X* = X every prior here is spherically symmetric in the slopes, so among models of one size
the Bayes factor falls as the RSS rises. No model of a chunk has a smaller RSS than its largest
one. That, and the prior mass of each size, bound the chunk's total weight.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Float, Int

from pepjax.integration.scorer import Scorer
from pepjax.integration.table_rule import TableRule
from pepjax.numerics import linalg
from pepjax.search.enumeration.plan import Plan
from pepjax.search.enumeration.tree_plan import TreePlan
from pepjax.search.space import log_subset_weights

NEGLIGIBLE = 1e-11
"""The most posterior probability that all skipped chunks can have together."""

_BLOCK = 512


def can_prune(plan: Plan, scorer: Scorer) -> bool:
    is_tree = isinstance(plan, TreePlan) and plan.gram and plan.chunks >= 16
    return is_tree and isinstance(scorer.rule, TableRule)


def live_runs(
    plan: Plan,
    scorer: Scorer,
    runs: Iterable[range],
    log_evidence: float,
    threshold: float = math.inf,
) -> Iterator[range]:
    """The parts of these runs that may matter, given a lower bound on the log evidence.

    A chunk that may hold a log weight of `threshold` is never skipped.
    """
    if not can_prune(plan, scorer):
        yield from runs
        return
    cutoff = min(threshold, log_evidence + math.log(NEGLIGIBLE / plan.chunks))
    ceiling, known, is_live = Ceiling(plan, scorer), range(0), np.zeros(0, bool)
    for run in runs:
        if run.stop > known.stop:
            known = range(run.start, min(max(run.stop, run.start + _BLOCK), plan.chunks))
            is_live = ~(ceiling(np.arange(known.start, known.stop)) < cutoff)
        own = is_live[run.start - known.start : run.stop - known.start]
        edges = run.start + np.flatnonzero(np.diff(own, prepend=False, append=False))
        yield from (range(*pair) for pair in edges.reshape(-1, 2).tolist())


class Ceiling:
    """An upper bound on the log of each chunk's total weight."""

    def __init__(self, plan: Plan, scorer: Scorer) -> None:
        assert isinstance(plan, TreePlan)
        assert isinstance(scorer.rule, TableRule)
        self._plan, self._table, space = plan, scorer.rule.table, plan.space
        free, self._terms = np.split(np.asarray(plan.order), [len(plan.widths)])
        self._free_mass = log_subset_weights(space.log_in[free], space.log_out[free], free.size)
        columns = np.argsort(np.argsort(plan.order)[space.owners()], kind="stable")
        corner = linalg.r_factor(np.asarray(scorer.factors)[0][:, np.append(columns, -1)])
        corner = corner[sum(plan.widths) :, sum(plan.widths) :]
        self._gram = corner.T @ corner

    def __call__(self, chunks: Int[np.ndarray, " chunks"]) -> Float[np.ndarray, " chunks"]:
        space, terms = self._plan.space, self._terms
        fixed = np.asarray(self._plan.masks(chunks * self._plan.width))[terms]
        columns, gram = np.repeat(fixed, np.array(space.widths)[terms], 0), self._gram[..., None]
        for taken in columns:
            gram = gram[1:, 1:] - gram[1:, :1] * (gram[:1, 1:] * (taken / gram[0, 0]))
        more = np.arange(self._free_mass.size)[:, None]
        by_term = np.where(fixed.T, space.log_in[terms], space.log_out[terms]).sum(1)
        log_prior = by_term + self._free_mass[:, None] + space.log_size_prior(fixed.sum(0) + more)
        return np.logaddexp.reduce(
            log_prior + self._table.ceiling(columns.sum(0) + more, gram[0, 0])
        )
