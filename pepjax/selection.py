"""`select`: check the request, search the models, and report."""

from collections.abc import Iterable, Mapping
from contextlib import closing
from typing import Any

import numpy as np

from pepjax.data.names import listing
from pepjax.errors import instance_of, warn
from pepjax.execution.runtime import computing
from pepjax.messages import Call, Option
from pepjax.numerics.forward import forward_selection
from pepjax.posterior.fit import Fit
from pepjax.priors.base import Prior
from pepjax.problem.methods import Integration, MonteCarlo
from pepjax.problem.problem import Mask, Problem
from pepjax.problem.rank_cautions import rank_cautions
from pepjax.problem.scores import score_models, weight_cautions
from pepjax.problem.task import Candidates, make_task
from pepjax.progress import ProgressBar
from pepjax.request import read_problem
from pepjax.search.automatic import choose
from pepjax.search.base import DEFAULT_STANDARD_ERROR, WORST_R_HAT, Search
from pepjax.search.correction import correction_cautions, run_corrected
from pepjax.search.findings import Findings
from pepjax.search.model_priors import ModelPrior

_PRESSING = 0.01
"""With more probability at the cap on size, a higher cap could move the second decimal."""


def select(
    X: Any,
    y: Any = None,
    *,
    family: str = "gaussian",
    link: str | None = None,
    prior: Prior | None = None,
    model_prior: ModelPrior | None = None,
    search: Search | None = None,
    integration: Integration | None = None,
    always: str | Iterable[str] | None = None,
    max_size: int | None = None,
    heredity: bool = False,
    groups: Mapping[str, Iterable[str]] | None = None,
    cluster: Any = None,
    weights: Any = None,
    trials: Any = None,
    offset: Any = None,
    event: Any = None,
    missing: str = "raise",
    seed: int = 0,
    progress: bool | None = None,
) -> Fit:
    """The posterior over all linear models of y on subsets of the terms, with an intercept.

    X, y: a frame or an array of shape (n, p), and n numbers; or a formula and a frame. An
        array's columns are named X1, X2, ... A text or categorical column is one term. A
        constant term is left out, and collinear ones are scored by their rank.
        Or `Summaries`, with no y.
    family: "gaussian"; "binomial", for 0 and 1, booleans, two labels (the last is the event) or
        successes; "poisson", for counts; "negative-binomial", for overdispersed ones; or "cox",
        for survival times.
    link: of a binomial response: "logit" (the default), "probit" or "cloglog".
    prior: on the coefficients; by default `JPEP()`, or `LPEP()` for the other families.
    model_prior: `BetaBinomial(1, 1)` by default.
    search: by default, `Enumerate()` if that takes seconds and `MC3()` if not.
    integration: `Quadrature()` by default.
    always: terms that every model holds. They join the reference model.
    max_size: the most terms that a model may hold, counting those in `always`. If the full
        model has too few rows, it is by default about n/2, and at most 100.
    heredity: whether an interaction may be in only with its lower-order terms.
    groups: terms that enter and leave a model together, by the name of the one term that they
        become, as in {"police": ["Po1", "Po2"]}. A formula can say group(Po1, Po2).
    cluster: labels, or the name of their column, whose rows share a random intercept. A formula
        can say (1 | site). It is for a Gaussian response, under J-PEP or a g-prior.
    weights: each row's precision, on any scale, or for the other families its frequency; or the
        name of their column.
    trials: of a binomial response: one number, one for each row, or the name of their column.
    offset: a known part of the linear predictor, given in the same ways.
    event: beside a survival time, 1 for an event and 0 if it is censored, given in the same ways.
        A formula says Surv(time, event), and may add strata(g).
    missing: "raise" or "drop" the rows that have a missing value.
    seed: fixes everything random: the rows of X*, Monte-Carlo draws and chains.
    progress: whether to show a bar on standard error. By default, only long runs do.
    """
    with computing():
        problem = read_problem(
            X,
            y,
            family,
            prior,
            link=link,
            integration=integration,
            always=always,
            missing=missing,
            seed=seed,
            heredity=heredity,
            groups=groups,
            cluster=cluster,
            weights=weights,
            trials=trials,
            offset=offset,
            event=event,
        )
        candidates = Candidates.build(problem, model_prior, max_size, heredity)
        fit = explore(problem, candidates, search, progress)
    warn(fit.warnings)
    return fit


def explore(
    problem: Problem, candidates: Candidates, search: Search | None, progress: bool | None
) -> Fit:
    """Run the search. The warnings are kept, and not issued."""
    if search is not None:
        instance_of("search", search, Search, "Enumerate() or MC3()")
    with computing(), closing(ProgressBar(progress)) as bar, problem.regression.explaining():
        candidates.require_answer(problem)
        task = make_task(problem, candidates.space)
        findings = run_corrected(search or choose(task), task, bar)
    return Fit(problem, candidates, findings, tuple(_cautions(problem, candidates, findings)))


def _good_model(problem: Problem, candidates: Candidates) -> Mask:
    """One that fits well whatever the prior, which may have drowned the evidence for it."""
    if candidates.has_full_model:
        return problem.full_model
    ranking, useful = forward_selection(problem.statistics)
    space = candidates.space
    terms = space.owners()[ranking[: min(useful, space.largest)]]
    return np.isin(np.arange(space.p), terms) & (np.array(space.widths) == 1)


def _cautions(problem: Problem, candidates: Candidates, findings: Findings) -> list[str]:
    best = findings.best
    cautions = problem.design_cautions(candidates.space.links is not None)
    cautions += problem.regression.cautions(
        best.mask[:, best.log_bf.argmax()], _good_model(problem, candidates)
    )
    cautions += problem.regression.posterior_cautions(findings)
    cautions += rank_cautions(problem, findings.met_deficient)
    if candidates.is_capped and findings.size[-1] > _PRESSING:
        cautions.append(
            f"The posterior presses against the default cap on size: models of "
            f"{candidates.space.largest} optional terms, the most allowed, have a probability of "
            f"{findings.size[-1]:.2f}. So the result depends on the cap. Set "
            + Option("max_size")
            + ", or favour small models, as with "
            + Option("model_prior", Call("BetaBinomial", f"1, {candidates.space.p}"))
            + "."
        )
    cautions += _sampling_cautions(problem, findings)
    if isinstance(problem.integration, MonteCarlo):
        shares = np.exp(best.log_weight[:256] - best.log_weight[0])
        cautions += weight_cautions(problem, score_models(problem, best.mask[:, :256]), shares)
    return cautions + correction_cautions(findings)


def _sampling_cautions(problem: Problem, findings: Findings) -> list[str]:
    if (chains := findings.chains) is None:
        return []
    cautions = []
    error = findings.inclusion_standard_error
    if (r_hat := chains.r_hat).max() > WORST_R_HAT:
        worst = problem.terms(r_hat == r_hat.max(), always=False)[0]
        cautions.append(
            f"The chains disagree (R-hat is {r_hat.max():.2f} for {worst!r}), so the probabilities "
            "and their errors may be far off. Run more iterations, or set "
            + Option("search", Call("MC3", "tolerance=..."))
            + "."
        )
    if chains.is_cut_short:
        worst = problem.terms(error == error.max(), always=False)[0]
        cautions.append(
            f"The sampler stopped at its cap on work, with an error of {error.max():.4f} for "
            f"{worst!r} where it aims for {DEFAULT_STANDARD_ERROR}. To go on, set "
            + Option("search", Call("MC3", f"tolerance={DEFAULT_STANDARD_ERROR}"))
            + "."
        )
    if chains.missed is not None:
        model = listing(problem.terms(chains.missed, always=False), 20) or "no optional terms"
        cautions.append(
            f"The chains missed a mode: the model of {model} outweighs what they found. The "
            "probabilities and their errors may be far off. Use "
            + Option("search", Call("MC3", "start=[...]"))
            + " with that model, more iterations and the informed moves, or "
            + Option("search", Call("Enumerate"))
            + "."
        )
    return cautions
