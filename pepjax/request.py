"""The arguments that the public functions share, read into one `Problem`."""

from collections.abc import Iterable
from typing import Any

from pepjax.data.design import read_design
from pepjax.families.catalogue import find_family
from pepjax.priors.base import Prior
from pepjax.problem.family import Family
from pepjax.problem.methods import Integration
from pepjax.problem.problem import Problem


def read_problem(
    X: Any,
    y: Any,
    family: str | Family = "gaussian",
    prior: Prior | None = None,
    *,
    integration: Integration | None = None,
    always: str | Iterable[str] | None = None,
    missing: str = "raise",
    seed: int = 0,
    heredity: bool = False,
    groups: Any = None,
    **beside: Any,
) -> Problem:
    """The arguments are those of `select`. beside: any weights, trials and offset."""
    family = find_family(family)
    design = read_design(X, y, family, missing, groups, **beside)
    return Problem.build(design, family, prior, integration, seed, always, heredity)
