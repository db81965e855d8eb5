"""The kind of `Fit` that a problem's family needs, whether it is new or is read from a file."""

import os

from pepjax.posterior import storage
from pepjax.posterior.fit import Fit
from pepjax.posterior.gaussian_fit import GaussianFit
from pepjax.posterior.glm_fit import GLMFit
from pepjax.problem.glm import GLMProblem
from pepjax.problem.problem import Problem
from pepjax.problem.task import Candidates
from pepjax.search.base import Findings


def make_fit(
    problem: Problem, candidates: Candidates, findings: Findings, warnings: tuple[str, ...]
) -> Fit:
    kind = GLMFit if isinstance(problem, GLMProblem) else GaussianFit
    return kind(problem, candidates, findings, warnings)


def load(path: str | os.PathLike[str]) -> Fit:
    """The fit that `Fit.save` wrote. No code in the file is ever run."""
    return make_fit(*storage.read(path))
