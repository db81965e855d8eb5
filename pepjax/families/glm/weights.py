"""The kernels of importance sampling under `LPEP`: a first proposal, and its draws' weights.

They are pure functions of their `ProposalNoise`, for models of one size on orthonormal columns.
"""

from jaxtyping import Float

from pepjax.execution.backend import Array, xp
from pepjax.families.glm.likelihood import at_draws, curvature_change
from pepjax.families.glm.mixing import Mixing
from pepjax.families.glm.newton import Mode
from pepjax.families.glm.observations import Columns, Observations
from pepjax.families.glm.proposal import MixtureProposal, ProposalNoise, ProposedDraws
from pepjax.numerics import linalg

UNEVEN = 0.3
"""Of the typical variance of a row's η. Below it, a posterior is near to normal."""


def first_proposal(
    data: Observations, prior: Mixing, columns: Columns, mode: Mode
) -> tuple[MixtureProposal, Float[Array, " models"]]:
    """A proposal about Laplace's approximation, and the trace κ of each `curvature_change`."""
    beta = mode.beta + mode.step
    d = beta.shape[1]
    change = curvature_change(data, columns, beta, linalg.invert_upper(mode.root.mT))
    trace = xp.linalg.diagonal(change).sum(1)
    # The prior's t follows the intercept, which so does not feel the prior's curvature.
    ridge = xp.where(trace / d < UNEVEN, prior.pull(columns, beta).ridge, 0.0)
    on_intercept = ridge[:, None, None] * xp.diag(xp.arange(d) == 0)
    freed = linalg.cholesky(mode.root @ mode.root.mT - on_intercept)
    is_freed = (ridge > 0) & xp.isfinite(freed).all((1, 2))
    root = xp.where(is_freed[:, None, None], freed, mode.root)
    return MixtureProposal.around(beta, data.covering(beta, root), change), trace


def weighted_draws(
    data: Observations,
    prior: Mixing,
    columns: Columns,
    proposal: MixtureProposal,
    noise: ProposalNoise,
) -> tuple[ProposedDraws, Float[Array, "models draws"]]:
    """Draws, and their log weights. A weight is L·π/q, and its mean is the marginal likelihood."""
    draws = proposal.draw(noise)
    return draws, log_posterior(data, prior, columns, draws.beta) - draws.log_density


def log_posterior(
    data: Observations, prior: Mixing, columns: Columns, beta: Float[Array, "models draws d"]
) -> Float[Array, "models draws"]:
    """log L(β)·π(β)."""
    return at_draws(data, columns, beta) + prior.log_density(beta, columns.bands)
