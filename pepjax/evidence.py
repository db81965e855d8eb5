"""Bayes factors and marginal likelihoods of chosen models."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from pepjax.errors import InputError, warn
from pepjax.families.catalogue import find_family
from pepjax.families.gaussian.weights import precisions
from pepjax.integration.monte_carlo import MonteCarloEstimate
from pepjax.priors.base import Prior
from pepjax.priors.pep import PEP
from pepjax.priors.zpep import ZPEP
from pepjax.problem.methods import Integration, MonteCarlo
from pepjax.problem.problem import Problem
from pepjax.problem.rank_cautions import repeat_cautions
from pepjax.problem.scores import score_models, weight_cautions
from pepjax.request import read_problem


def log_bayes_factor(
    X: Any,
    y: Any,
    models: Any,
    prior: Prior | None = None,
    *,
    integration: Integration | None = None,
    groups: Mapping[str, Iterable[str]] | None = None,
    weights: Any = None,
    family: str = "gaussian",
    link: str | None = None,
    trials: Any = None,
    offset: Any = None,
    event: Any = None,
    cluster: Any = None,
    seed: int = 0,
) -> Float[np.ndarray, " models"]:
    """Log Bayes factors against the constant model.

    X, y, groups, cluster, weights, family, link, trials, offset, event: as for `select`.
        With `Summaries`, y is None.
    models: booleans of shape (M, p), one row a model. A single row is one model. One in which a
        term adds nothing to the rank gets −inf, with a warning.
    prior: `JPEP()` by default, or `LPEP()` for a binomial or Poisson family.
    integration: `Quadrature()` by default.
    seed: fixes the rows of X* and any Monte-Carlo draws, just as in `select`.
    """
    beside = {
        "weights": weights,
        "trials": trials,
        "offset": offset,
        "cluster": cluster,
        "event": event,
    }
    problem = read_problem(
        X, y, family, prior, link=link, integration=integration, seed=seed, groups=groups, **beside
    )
    estimate, cautions = _evaluate(problem, models)
    warn(cautions)
    return np.asarray(estimate.value)


def log_marginal_likelihood(
    X: Any,
    y: Any,
    models: Any,
    prior: Prior | None = None,
    *,
    integration: Integration | None = None,
    groups: Mapping[str, Iterable[str]] | None = None,
    weights: Any = None,
    seed: int = 0,
) -> Float[np.ndarray, " models"]:
    """log m(y) under a proper prior, `ZPEP()` by default. Arguments are `log_bayes_factor`'s."""
    prior = ZPEP() if prior is None else prior
    problem = read_problem(
        X, y, prior=prior, integration=integration, seed=seed, groups=groups, weights=weights
    )
    reference = problem.prior.log_reference_marginal(problem.statistics.reference)
    relative = precisions(problem.design)
    if relative is not None:
        reference += np.log(relative).sum() / 2
    estimate, cautions = _evaluate(problem, models)
    warn(cautions)
    return np.asarray(estimate.value + reference)


def estimate_log_bayes_factor(
    X: Any,
    y: Any,
    models: Any,
    prior: Prior | None = None,
    *,
    integration: Integration | None = None,
    groups: Mapping[str, Iterable[str]] | None = None,
    weights: Any = None,
    family: str = "gaussian",
    link: str | None = None,
    trials: Any = None,
    offset: Any = None,
    event: Any = None,
    cluster: Any = None,
    seed: int = 0,
) -> MonteCarloEstimate:
    """`log_bayes_factor` with its noise: the arrays `value`, `standard_error` and `ess`.

    For a PEP prior the default is `MonteCarlo()`. The non-local priors and `LPEP` have their own
    importance sampling. An exact value has the error 0, and an infinite `ess`.
    """
    if integration is None and isinstance(prior or find_family(family).default_prior(), PEP):
        integration = MonteCarlo()
    beside = {
        "weights": weights,
        "trials": trials,
        "offset": offset,
        "cluster": cluster,
        "event": event,
    }
    problem = read_problem(
        X, y, family, prior, link=link, integration=integration, seed=seed, groups=groups, **beside
    )
    estimate, cautions = _evaluate(problem, models)
    warn(cautions)
    return estimate


def _evaluate(problem: Problem, models: Any) -> tuple[MonteCarloEstimate, list[str]]:
    is_kept = problem.design.is_kept
    masks = _read_models(models, is_kept.size).T[is_kept]
    if masks.size == 0:
        return MonteCarloEstimate(*np.zeros((3, 0))), []
    slots = problem.columns(masks).sum(0).max()
    problem.require_rows(slots)
    scores = score_models(problem, masks)
    closest = masks[:, np.where(scores.deficient, np.inf, scores.rss).argmin()]
    cautions = [*problem.design.notes, *repeat_cautions(problem, masks[:, scores.deficient])]
    if not scores.deficient.all():
        cautions += problem.regression.cautions(closest)
    return scores.estimate, cautions + weight_cautions(problem, scores)


def _read_models(models: Any, p: int) -> Bool[np.ndarray, "models p"]:
    try:
        masks = np.atleast_2d(np.asarray(models))
    except ValueError:
        raise InputError(f"Each row of models must have {p} entries, one a term.") from None
    if masks.dtype.kind not in "biuf" or not np.isin(masks, (0, 1)).all():
        raise InputError(
            "models must be booleans (or 0 and 1) that mark each model's terms, "
            "not names or column numbers."
        )
    if masks.shape[1:] != (p,):
        raise InputError(f"models has shape {masks.shape}, but X has {p} terms: use (M, {p}).")
    return masks.astype(bool)
