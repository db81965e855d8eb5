"""The kernels of importance sampling under `LPEP`, in the order in which they run.

Each is a pure function of the `ModelPosteriors` and of a batch, whose first axis is its models or
their strata. Models are on orthonormal columns. The random numbers follow from each stratum's key,
so they stay on the device, and do not depend on the batches.
"""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int, UInt64

from pepjax.execution.backend import Array, select_items, while_each, xp
from pepjax.execution.pytrees import Module, static
from pepjax.families.glm.likelihood import at_draws, curvature_change, merged
from pepjax.families.glm.mixing import Mixing
from pepjax.families.glm.newton import Mode, settled
from pepjax.families.glm.observations import Columns, Observations
from pepjax.families.glm.proposal import MixtureProposal, ProposalNoise, ProposedDraws
from pepjax.families.glm.strata import GAIN, Strata, stratify
from pepjax.numerics import counter, linalg

UNEVEN = 0.3
"""Of the typical variance of a row's η. Below it, a posterior is near to normal."""

_MOST_ROUNDS = 16
"""Of adapting. No run that fits in memory asks for so many."""

_Each = Float[Array, " strata"]
_ByDraw = Float[Array, "strata draws"]


class ModelPosteriors(Module):
    """Those of the models of up to `largest` free columns."""

    data: Observations
    prior: Mixing
    largest: int = static()

    def log_density(self, columns: Columns, beta: Float[Array, "strata draws slots"]) -> _ByDraw:
        """log L(β)·π(β)."""
        d = columns.is_used.sum(1, keepdims=True)
        log_likelihood = at_draws(merged(self.data, columns.ids), columns, beta)
        return log_likelihood + self.prior.log_density(beta, columns.bands, d)


class DrawPairs(NamedTuple):
    """Some antithetic pairs of draws in each of some strata."""

    columns: Columns
    proposal: MixtureProposal
    key: UInt64[Array, " strata"]
    number: Int[Array, "strata pairs"]
    total: Int[Array, " strata"]
    """These are the numbers of the pairs, among so many."""

    def proposed(self) -> ProposedDraws:
        slots = self.columns.ids.shape[1]
        return self.proposal.draw(ProposalNoise.of(self.key, self.number, self.total, slots))


class Adapting(NamedTuple):
    pairs: DrawPairs
    rounds: Int[Array, " strata"]
    least_variance: _Each
    """A proposal whose first weights have a smaller relative variance is left as it is."""


def fit_strata(
    posteriors: ModelPosteriors, masks: Bool[Array, "models p"]
) -> tuple[Columns, Strata]:
    columns = posteriors.data.columns(masks.T, posteriors.largest, orthonormal=True)
    return columns, stratify(merged(posteriors.data, columns.ids), posteriors.prior, columns)


def first_proposal(
    posteriors: ModelPosteriors, strata: tuple[Columns, Mode]
) -> tuple[MixtureProposal, _Each]:
    """A proposal about Laplace's approximation, and the trace κ of each `curvature_change`."""
    columns, mode = strata
    data = merged(posteriors.data, columns.ids)
    prior = posteriors.prior
    if columns.bands is not None:
        mode = settled(data, columns, mode.beta, GAIN, prior.pull)
    beta = mode.beta + mode.step
    change = curvature_change(data, columns, beta, linalg.invert_upper(mode.root.mT))
    trace = xp.linalg.diagonal(change).sum(1)
    # The prior's t follows the intercept, which so does not feel the prior's curvature.
    is_even = trace / columns.is_used.sum(1) < UNEVEN
    ridge = xp.where(is_even, prior.pull(columns, beta).ridge, 0.0)
    on_intercept = ridge[:, None, None] * xp.diag(xp.arange(beta.shape[1]) == 0)
    freed = linalg.cholesky(mode.root @ mode.root.mT - on_intercept)
    is_freed = (ridge > 0) & xp.isfinite(freed).all((1, 2))
    root = data.covering(beta, xp.where(is_freed[:, None, None], freed, mode.root))
    return MixtureProposal.around(beta, root, change, columns.is_used), trace


def adapted_proposal(posteriors: ModelPosteriors, pilot: Adapting) -> MixtureProposal:
    """The pilot draws are thrown away, so the estimates stay unbiased."""
    State = tuple[MixtureProposal, Array]

    def advance(pilot: Adapting, state: State) -> State:
        proposal, left = state
        key = counter.hashed(pilot.pairs.key, -1 - left)  # the tiles that count are from 0 up
        pairs = pilot.pairs._replace(proposal=proposal, key=key)
        draws, log_weight = _weighed(posteriors, pairs)
        weight = xp.exp(log_weight - log_weight.max(1, keepdims=True))
        variance = weight.var(1) / weight.mean(1) ** 2
        is_wanted = (left < pilot.rounds) | (variance >= pilot.least_variance)
        new = select_items(is_wanted, proposal.adapted(draws, log_weight), proposal)
        return new, xp.where(is_wanted, left - 1, 0)

    start: State = pilot.pairs.proposal, pilot.rounds
    return while_each(lambda state: state[1] > 0, advance, pilot, start, _MOST_ROUNDS)[0]


def weighted_draws(
    posteriors: ModelPosteriors, pairs: DrawPairs
) -> tuple[Float[Array, "strata draws slots"], _ByDraw]:
    """Coefficients, and log weights. A weight is L·π/q, and its mean is the marginal likelihood."""
    draws, log_weight = _weighed(posteriors, pairs)
    return pairs.columns.plain(draws.beta), log_weight


def normal_draws(
    posteriors: ModelPosteriors, pairs: DrawPairs
) -> tuple[Float[Array, "strata draws slots"], _ByDraw]:
    """The same from Laplace's approximation alone, which takes no pass over the rows."""
    draws = pairs._replace(proposal=pairs.proposal.core()).proposed()
    return pairs.columns.plain(draws.beta), xp.zeros_like(draws.log_density)


def _weighed(posteriors: ModelPosteriors, pairs: DrawPairs) -> tuple[ProposedDraws, _ByDraw]:
    draws = pairs.proposed()
    return draws, posteriors.log_density(pairs.columns, draws.beta) - draws.log_density
