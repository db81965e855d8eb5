"""The kind of `Problem` that a design's family needs."""

from collections.abc import Iterable

from pepjax.data.design import Design
from pepjax.priors.base import Prior
from pepjax.problem.glm import GLMProblem
from pepjax.problem.methods import Integration
from pepjax.problem.problem import Problem


def kind_of_problem(design: Design) -> type[Problem]:
    return Problem if design.outcome is None else GLMProblem


def make_problem(
    design: Design,
    prior: Prior | None,
    integration: Integration | None,
    seed: int,
    always: str | Iterable[str] | None = None,
) -> Problem:
    return kind_of_problem(design).build(design, prior, integration, seed, always)
