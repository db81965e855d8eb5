"""`select`: check the request, search the models, and report."""

from collections.abc import Iterable
from contextlib import closing
from typing import Any

import jax
import numpy as np

from pepjax.data.design import read_design
from pepjax.errors import InputError, instance_of, whole_number
from pepjax.posterior.fit import Fit
from pepjax.priors.integration import Integration, MonteCarlo
from pepjax.priors.pep import PEP
from pepjax.problem.problem import Problem, warn
from pepjax.progress import ProgressBar
from pepjax.search.base import Findings, Search, SingularTraining, Task
from pepjax.search.enumeration import Enumerate
from pepjax.search.model_priors import BetaBinomial, Layout, ModelPrior
from pepjax.search.space import ModelSpace


def select(
    X: Any,
    y: Any,
    *,
    prior: PEP | None = None,
    model_prior: ModelPrior | None = None,
    search: Search | None = None,
    integration: Integration | None = None,
    always: str | Iterable[str] | None = None,
    max_size: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Fit:
    """The posterior over all linear models of y on subsets of X's columns, with an intercept.

    X: a numeric frame, or an array of shape (n, p), whose columns are named X1, X2, ...
    y: n numbers.
    prior: on the coefficients; `JPEP()` by default.
    model_prior: `BetaBinomial(1, 1)` by default.
    search: by default, `Enumerate()` if that takes seconds and `MC3()` if not.
    integration: `Quadrature()` by default.
    always: terms that every model holds. They join the reference model.
    max_size: the most terms that a model may hold, counting those in `always`. With it, p may
        exceed n and columns may be collinear.
    seed: fixes everything random: the rows of X*, Monte-Carlo draws and chains.
    progress: whether to show a bar on standard error. By default, only long runs do.
    """
    model_prior = BetaBinomial() if model_prior is None else model_prior
    instance_of("model_prior", model_prior, ModelPrior, "BetaBinomial() or Uniform()")
    if search is not None:
        instance_of("search", search, Search, "Enumerate() or MC3()")
    problem = Problem.build(read_design(X, y), prior, integration, seed, always)
    largest = _largest(problem, max_size)
    space = ModelSpace.build(model_prior, Layout(problem.names, problem.is_free, largest))
    statistics = problem.statistics
    seconds = problem.integration.seconds(statistics)
    task = Task(statistics, space, lambda: problem.scorer(largest), seconds, problem.seed)
    search = Enumerate() if search is None else search

    with jax.enable_x64(), closing(ProgressBar(progress)) as bar:
        try:
            findings = search.run(task, bar)
        except SingularTraining as fault:
            problem.require_rank(fault.mask, "Drop one of them.")
            raise
    cautions = _cautions(problem, findings)
    warn(cautions)
    return Fit(problem, space, model_prior.describe(), findings, tuple(cautions))


def _largest(problem: Problem, max_size: int | None) -> int:
    """The most free terms in a model, once the data are known to support such models."""
    p, always = problem.statistics.p, problem.statistics.reference.dimension - 1
    largest = p if max_size is None else min(whole_number("max_size", max_size, 0) - always, p)
    if largest < 0:
        raise InputError(
            f"max_size is {max_size}, but it counts the {always} terms in always. Raise it."
        )
    problem.require_rows(largest, "set max_size to at most {most}")
    if max_size is None:
        full = np.ones(p, bool)
        problem.require_rank(full, "Drop one of them, or set max_size to skip such models.")
        problem.cautions(full)
    return largest


def _cautions(problem: Problem, findings: Findings) -> list[str]:
    best = findings.best
    cautions = problem.cautions(best.mask[:, best.log_bf.argmax()])
    if findings.deficient:
        cautions.append(
            f"The search met {findings.deficient:,} rank-deficient models, whose columns are "
            "collinear, and gave them a marginal likelihood of zero."
        )
    if isinstance(problem.integration, MonteCarlo):
        masks, log_weight = best.mask[:, :256], best.log_weight[:256]
        shares = np.exp(log_weight - log_weight[0])
        cautions += problem.weight_cautions(masks, problem.score(masks), shares)
    return cautions
