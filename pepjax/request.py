"""The arguments that the public functions share, read into one `Problem`."""

from collections.abc import Iterable, Mapping
from typing import Any

from pepjax.data.design import read_design
from pepjax.data.summaries import Summaries, summarised_design
from pepjax.errors import InputError
from pepjax.families.catalogue import find_family
from pepjax.messages import Option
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
    link: str | None = None,
    integration: Integration | None = None,
    always: str | Iterable[str] | None = None,
    missing: str = "raise",
    seed: int = 0,
    heredity: bool = False,
    groups: Any = None,
    **beside: Any,
) -> Problem:
    """The arguments are those of `select`. beside: any weights, trials and offset."""
    family = find_family(family, link)
    if isinstance(X, Summaries) or isinstance(y, Summaries):
        _require_alone(X, y, family, beside)
        design = summarised_design(X, groups)
    else:
        design = read_design(X, y, family, missing, groups, **beside)
    return Problem.build(design, family, prior, integration, seed, always, heredity)


def _require_alone(X: Any, y: Any, family: Family, beside: Mapping[str, Any]) -> None:
    """Refuse, beside `Summaries`, whatever would need the rows."""
    if y is not None:
        raise InputError(
            "Summaries hold the response too, so give them first and alone. They take no formula, "
            "since new columns need the rows. Use " + Option("always") + " and groups instead."
        )
    family.require_least_squares("its likelihood needs the rows, which Summaries lack.")
    for role, given in beside.items():
        if given is not None:
            raise InputError(Option(role) + " needs the rows of the data, which Summaries lack.")
