"""The checked log Bayes factors of any chosen models."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pepjax.execution.batches import run_batches
from pepjax.execution.runtime import computing
from pepjax.fast.choice import quickest_scorer
from pepjax.integration.monte_carlo import MonteCarloEstimate, MonteCarloRule
from pepjax.integration.rough import WORST_ERROR, settle
from pepjax.integration.scorer import refine, score_in_batches
from pepjax.messages import Call, Option
from pepjax.numerics.statistics import RANK_TOLERANCE
from pepjax.problem.methods import MonteCarlo
from pepjax.problem.problem import Problem
from pepjax.search.base import SingularTraining
from pepjax.search.fitting import fit_in_batches

UNEVEN_SHARE = 0.05
"""Uneven Monte-Carlo weights are warned of when they carry more of the posterior than this."""

_MANY = 500
"""From this many models on, a table or shared nodes repay their set-up."""


class ScoredModels(NamedTuple):
    """Some models' log Bayes factors. They are −inf where a term is redundant."""

    estimate: MonteCarloEstimate
    size: np.ndarray
    rss: Float[np.ndarray, " models"]
    deficient: Bool[np.ndarray, " models"]


def score_models(
    problem: Problem, masks: Bool[np.ndarray, "p models"], roughly: bool = False
) -> ScoredModels:
    """Score any models that `Problem.require_rows` allows; `roughly`, as a search would."""
    columns = problem.columns(masks)
    count = masks.shape[1]
    # Sizes are rounded up, so that requests share their compiled code.
    slots = min(max(2 ** int(columns.sum(0).max()).bit_length(), 32), problem.room)
    with computing(), problem.regression.explaining():
        scorer = problem.regression.scorer(problem.statistics, slots)
        if count >= _MANY:
            scorer = quickest_scorer("search", scorer, problem.statistics, slots)
        summary, deficient, singular = fit_in_batches(scorer, columns)
        assert deficient is not None
        assert singular is not None
        if problem.overlap is not None:
            deficient = deficient | problem.overlap.repeats(masks.T)
        if singular.any():
            raise SingularTraining(masks[:, singular.argmax()])
        is_exact = ~deficient & ~(summary.rss > RANK_TOLERANCE**2)
        if is_exact.any():
            problem.regression.require_answer(masks[:, is_exact.argmax()])
        rule = scorer.rule
        rough = rule.rough()
        if isinstance(rule, MonteCarloRule):
            estimate = run_batches(
                MonteCarloRule.estimate,
                rule,
                summary,
                bytes_each=rule.bytes_each,
                cost_each=rule.cost,
            )
        elif rough is not None and not roughly:
            estimate = settle(rough, columns & ~deficient, problem.seed)
        else:
            value = refine(rule, summary, score_in_batches(rule, summary), ~deficient)
            estimate = MonteCarloEstimate(value, np.zeros(count), np.full(count, np.inf))
    estimate = estimate._replace(value=np.where(deficient, -np.inf, estimate.value))
    return ScoredModels(estimate, columns.sum(0), np.asarray(summary.rss), np.asarray(deficient))


def weight_cautions(
    problem: Problem, scores: ScoredModels, shares: np.ndarray | None = None
) -> list[str]:
    """A warning if Monte-Carlo weights are too uneven, for models of these posterior shares."""
    integration = problem.integration
    ess = np.asarray(scores.estimate.ess)
    if not isinstance(integration, MonteCarlo):
        return _unsettled(np.asarray(scores.estimate.standard_error))
    untrusted = integration.untrusted(problem.statistics, problem.prior, scores.size, ess)
    untrusted &= ~scores.deficient
    if shares is None:
        matters = untrusted.any()
        which = f"{untrusted.sum()} of {untrusted.size} models"
    else:
        share = shares[untrusted].sum() / shares.sum()
        matters = share > UNEVEN_SHARE
        which = f"{share:.0%} of the best models, by probability"
    if not matters:
        return []
    least = f"{ess[untrusted].min():.1f} of {integration.draws:,} draws"
    return [uneven_weights(f"{which} (the least effective sample size is {least})")]


def uneven_weights(which: str) -> str:
    return (
        f"The Monte-Carlo weights are too uneven to trust for {which}, so both the estimates and "
        "their standard errors may be far off. Use "
        + Option("integration", Call("Quadrature"))
        + ", which is exact."
    )


def _unsettled(standard_error: Float[np.ndarray, " models"]) -> list[str]:
    count = (standard_error > WORST_ERROR).sum()
    if not count:
        return []
    return [
        f"Importance sampling left {count:,} of {standard_error.size:,} log Bayes factors with "
        f"standard errors of up to {standard_error.max():.2g}. estimate_log_bayes_factor gives "
        "each one's. Asking for fewer models at a time leaves more draws for each."
    ]
