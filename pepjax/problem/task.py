"""A problem with its model space: what a search is given."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from pepjax.data.names import listing
from pepjax.errors import InputError, instance_of, whole_number
from pepjax.messages import Option
from pepjax.problem.problem import Problem
from pepjax.search.base import Task
from pepjax.search.model_priors import BetaBinomial, Layout, ModelPrior
from pepjax.search.space import ModelSpace, links_among

_LARGEST_CAP = 100
"""A chain's move costs the square of its model's size, and larger models are seldom meant."""


class Candidates(NamedTuple):
    """The models that a request allows."""

    space: ModelSpace
    description: str
    has_full_model: bool = False
    """Whether even the full model must have a Bayes factor, as it must without `max_size`."""
    is_capped: bool = False
    """Whether the sizes end at `default_cap`, and not where the user said."""
    request: tuple[Any, ...] = ()
    """The arguments of `build` after the problem, to ask the same of other data."""

    @classmethod
    def build(
        cls, problem: Problem, model_prior: ModelPrior | None, max_size: int | None, heredity: bool
    ) -> "Candidates":
        """They depend on the terms and their rank, and not on the response."""
        request = model_prior, max_size, heredity
        model_prior = BetaBinomial() if model_prior is None else model_prior
        instance_of("model_prior", model_prior, ModelPrior, "BetaBinomial() or Uniform()")
        is_capped = max_size is None and problem.is_wide
        if is_capped:
            max_size = default_cap(problem)
        largest = _largest(problem, max_size)
        description = model_prior.describe()
        if largest < len(problem.widths):
            description += f", up to {max_size} terms"
            if is_capped:
                description += " (the default when the full model has too few rows)"
        links = _links(problem) if heredity else None
        design = problem.design
        is_free = design.is_kept
        is_free[design.is_kept] = problem.is_free
        layout = Layout(
            design.given_names, is_free, largest, problem.widths, links, len(design.left_out)
        )
        description += "" if links is None else ", with heredity"
        space = dataclasses.replace(ModelSpace.build(model_prior, layout), overlap=problem.overlap)
        return cls(space, description, max_size is None, is_capped, request)

    def require_answer(self, problem: Problem) -> None:
        """Without `max_size`, refuse data whose full model has no Bayes factor."""
        if self.has_full_model:
            problem.regression.require_answer(problem.full_model)


def default_cap(problem: Problem) -> int:
    """`max_size` when p > n − 2: half as many free terms as the rows can carry, and at most 100.

    Models that leave few spare rows fit any response, so their Bayes factors tell little.
    """
    free = min(problem.room // 2, problem.most_free_terms, _LARGEST_CAP)
    return int(max(free, 1) + problem.is_always.sum())


def make_task(problem: Problem, space: ModelSpace) -> Task:
    regression = problem.regression
    return Task(
        problem.statistics,
        space,
        regression.scorer,
        problem.seed,
        problem.mask,
        regression.neighbours,
        regression.own_chains,
        rank=problem.most_columns,
    )


def _largest(problem: Problem, max_size: int | None) -> int:
    """The most free terms in a model, once the rows are known to support such models."""
    p = len(problem.widths)
    always = int((~problem.is_free).sum())
    largest = p if max_size is None else min(whole_number("max_size", max_size, 0) - always, p)
    if largest < 0:
        raise InputError(
            Option("max_size")
            + f" is {max_size}, but it counts the {always} terms in always. Raise it."
        )
    slots = sum(sorted(problem.widths, reverse=True)[:largest])
    problem.require_rows(min(slots, problem.most_columns), is_for_search=True)
    return largest


def _links(problem: Problem) -> np.ndarray | None:
    links = problem.design.recipe.links()
    is_free = problem.is_free
    left_out = np.isin(np.flatnonzero(is_free), links[1, ~is_free[links[0]]])
    if left_out.any():
        raise InputError(
            "With heredity, an interaction in always needs its lower-order terms there too. "
            f"Add {listing(problem.terms(left_out, always=False))}."
        )
    return links_among(links, is_free)
