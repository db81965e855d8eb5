"""The warning that intervals are too narrow, when the models leave few spare rows.

A prior that scales the slopes by σ gives σ² a posterior with about ν = n − d₀ degrees of freedom,
though a model of k columns leaves a residual of only m = ν − k. So σ² comes out near RSS/ν, and an
interval of t_ν standard errors covers the truth with the probability P(|t_m| < t_ν·√(m/ν)). The
prior's shrinkage adds a little to that. scripts/check_coverage.py simulates it.
"""

import numpy as np
from jaxtyping import Float
from scipy.special import stdtr, stdtrit

from pepjax.execution.runtime import computing
from pepjax.messages import Call, Either, Option
from pepjax.problem.problem import Problem

LEAST_COVERAGE = 0.89
"""Of a 95% interval, by that formula. In simulations it is then 90% or 91%."""


def coverage_cautions(
    problem: Problem, sizes: Float[np.ndarray, " sizes"], probability: Float[np.ndarray, " sizes"]
) -> list[str]:
    """A warning, if need be, for a posterior over models of these numbers of free columns."""
    reference = problem.statistics.reference
    spare = reference.n - reference.dimension - sizes
    with computing():
        freedom = 2 * np.asarray(problem.prior.posterior(problem.statistics).shape(sizes))
    reach = stdtrit(freedom, 0.975) * np.sqrt(spare / freedom)
    coverage = probability @ (2 * stdtr(spare, reach) - 1)
    if coverage >= LEAST_COVERAGE:
        return []
    left = "the model leaves" if sizes.size == 1 else "the probable models leave about"
    return [
        f"The intervals are too narrow: {left} {probability @ spare:.0f} spare rows of "
        f"{reference.n:.0f}, so a 95% interval may cover only about {coverage:.0%} of the time. "
        "For the classical intervals of one model, fit with "
        + Option("prior", Call("BIC"))
        + " and "
        + Either("name its terms in using", "predict with " + Option("using", "map"))
        + ". For an average, limit the models with "
        + Option("max_size")
        + "."
    ]
