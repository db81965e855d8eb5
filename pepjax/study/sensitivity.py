"""`sensitivity`: how the inclusion probabilities depend on the size of the imaginary sample."""

import collections
import dataclasses
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pepjax.data.design import read_design
from pepjax.data.summaries import Summaries
from pepjax.data.tables import as_array
from pepjax.errors import InputError, instance_of, warn, whole_number
from pepjax.execution.runtime import computing
from pepjax.families.catalogue import find_family
from pepjax.messages import Either, Option, message_of
from pepjax.priors.base import Prior
from pepjax.priors.jpep import JPEP
from pepjax.priors.training import with_n_star
from pepjax.problem.methods import Integration
from pepjax.problem.problem import Problem
from pepjax.problem.rank_cautions import rank_cautions
from pepjax.problem.task import Candidates
from pepjax.search.base import Search
from pepjax.search.model_priors import ModelPrior
from pepjax.study.cases import Cases, DataSets
from pepjax.study.fits import real_array
from pepjax.study.outcome import Outcome

_MOST_SIZES = 40
"""By default."""


def sensitivity(
    X: Any,
    y: Any = None,
    *,
    n_star: int | Iterable[int] | None = None,
    family: str = "gaussian",
    prior: Prior | None = None,
    model_prior: ModelPrior | None = None,
    search: Search | None = None,
    integration: Integration | None = None,
    always: str | Iterable[str] | None = None,
    max_size: int | None = None,
    heredity: bool = False,
    groups: Mapping[str, Iterable[str]] | None = None,
    weights: Any = None,
    missing: str = "raise",
    seed: int | Iterable[int] = 0,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Inclusion probabilities by n* and term. Each row is `select`'s, with that n* and the seed.

    X, y: as for `select`. Or many data sets, as for `select_many`, and then the rows are indexed
        by replicate and n*.
    n_star: the sizes of X*. By default they run from the least that the models allow up to n: all
        of them, or 40 that are evenly spaced in the logarithm.
    prior: one that has an `n_star`, which must be left unset; `JPEP()` by default.
    family: only "gaussian", since no prior of another has an n*.
    seed: one for all data sets, or one for each.

    The other arguments are those of `select`. A row that `select` would refuse, as it does a
    singular X*, holds NaN, with a warning. If it would refuse them all, so does this.
    """
    kind = find_family(family)
    kind.require_least_squares("LPEP has no n*. To vary its δ, give several to compare.")
    if isinstance(X, Summaries):
        raise InputError("An X* of n* < n needs the rows of the data, which Summaries lack.")
    prior = _unsized(prior)
    is_many = _is_many(X, y)
    if is_many and groups is not None:
        raise InputError("groups is for one data set: in a batch of many, each column is a term.")
    if is_many:
        weights = None if weights is None else real_array(weights, "The weights")
        data = DataSets.of_arrays(
            real_array(X, "X"), real_array(y, "y"), kind, missing, weights=weights
        )
    else:
        data = DataSets.one(read_design(X, y, kind, missing, groups, weights=weights), kind)
    design = data.typical
    if design.beside("cluster") is not None:
        raise InputError(
            "With a random intercept the imaginary data share the clusters, so X* = X and there is "
            "no n* to vary. To vary δ, give several priors to compare."
        )
    seeds = _seeds(seed, len(data.y))
    n = data.y.shape[1]
    always = () if always is None else always
    always = [design.names[j] for j in np.flatnonzero(design.term_mask(always))]
    with computing():
        template = Problem.build(
            design, kind, with_n_star(prior, n), integration, seeds[0], always, heredity
        )
        candidates = Candidates.build(template, model_prior, max_size, heredity)
        candidates.require_answer(template)
        slots = min(candidates.space.slots, template.most_columns)
        sizes = _sizes(n_star, slots + template.always + 2, n)
        priors = [with_n_star(prior, size) for size in sizes]
        for each in priors[np.argmax(sizes)], priors[np.argmin(sizes)]:
            rows = each.training_rows(n, design.X.shape[1], seeds[0])
            extreme = dataclasses.replace(template, rows=rows)
            extreme.require_rows(slots, is_for_search=True)
    outcome = Outcome(Cases(data, seeds, priors, template, candidates, search), progress, "fits")
    if len(outcome.failures) == len(outcome.cases):
        raise outcome.failures[0]

    index = pd.Index(sizes, name="n_star")
    if is_many:
        index = pd.MultiIndex.from_product(
            [range(len(seeds)), index], names=["replicate", "n_star"]
        )
    of_design = template.design_cautions(candidates.space.links is not None)
    of_design = [] if is_many else of_design + rank_cautions(template)
    failures = {
        case: ["NaN stands for a fit that failed. " + message_of(why)]
        for case, why in outcome.failures.items()
    }
    found = {c: [w for w in each if w not in of_design] for c, each in outcome.warnings.items()}
    cautions = [*of_design, *_by_kind(failures, index), *_by_kind(found, index)]

    def alone(replicate: int) -> list[str]:
        cases = range(replicate * len(sizes), (replicate + 1) * len(sizes))
        own = (
            {k: texts[case] for k, case in enumerate(cases) if case in texts}
            for texts in (failures, found)
        )
        return [text for texts in own for text in _by_kind(texts, index[: len(sizes)])]

    # Alone, a data set that fails at every n* would be refused, which a study must find out.
    failed = collections.Counter(case // len(sizes) for case in failures)
    if outcome.group is not None and len(sizes) not in failed.values():
        outcome.group.tell(cautions, alone)
    warn(cautions)
    return pd.DataFrame(outcome.all_inclusion(), index, pd.Index(template.names, name="term"))


def _is_many(X: Any, y: Any) -> bool:
    """A column of responses is one data set, as it is for `select`."""
    if isinstance(X, str) or isinstance(y, pd.Series):
        return False
    shape = as_array(y, "y").shape
    return len(shape) > 1 and (shape[-1] > 1 or as_array(X, "X").ndim > 2)


def _unsized(prior: Prior | None) -> Prior:
    prior = JPEP() if prior is None else prior
    instance_of("prior", prior, Prior, "JPEP() or ZPEP()")
    if not hasattr(prior, "n_star"):
        raise InputError(
            f"{type(prior).__name__} has no training sample whose size could vary. Use JPEP() or "
            "ZPEP()."
        )
    if prior.n_star is not None or getattr(prior, "rows", None) is not None:
        raise InputError(
            "The prior must leave n_star and rows unset. Give the sizes as "
            + Either("sensitivity's n_star", Option("n_star"))
            + "."
        )
    return prior


def _seeds(seed: Any, count: int) -> list[int]:
    listed = list(seed) if np.iterable(seed) and not isinstance(seed, str) else [seed] * count
    if len(listed) != count:
        raise InputError(f"Give one seed, or one for each of {count} data sets, not {len(listed)}.")
    return [whole_number("seed", each, 0) for each in listed]


def _sizes(n_star: Any, least: int, n: int) -> list[int]:
    if n_star is None:
        if n - least < _MOST_SIZES:
            return list(range(least, n + 1))
        return np.unique(np.geomspace(least, n, _MOST_SIZES).round().astype(int)).tolist()
    listed = n_star if np.iterable(n_star) and not isinstance(n_star, str) else [n_star]
    sizes = []
    for size in listed:
        sizes.append(whole_number("n_star", size, 2))
        if sizes[-1] > n:  # the list may be endless, and this one will be refused
            break
    if not sizes:
        raise InputError(f"n_star lists no sizes. Give some from {least} to {n}.")
    return sizes


def _by_kind(messages: dict[int, list[str]], index: pd.Index) -> list[str]:
    """One warning for the messages that differ only in their numbers, saying where they arose."""
    kinds: dict[str, tuple[str, list[int]]] = {}
    for case, texts in messages.items():
        for text in texts:
            kinds.setdefault(re.sub(r"\d[\d.,e+-]*", "", text), (text, []))[1].append(case)
    found = []
    for text, cases in kinds.values():
        label = "(replicate, n*)" if index.nlevels > 1 else "n*"
        shown = ", ".join(map(str, index[cases[:6]].tolist())) + ", …" * (len(cases) > 6)
        found.append(f"At {label} = {shown} ({len(cases):,} of {len(index):,} rows): " + text)
    return found
