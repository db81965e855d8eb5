"""The intrinsic prior."""

import dataclasses

from pepjax.execution.backend import Array, Scalar, xp
from pepjax.execution.pytrees import static
from pepjax.integration.declared import broadcasts
from pepjax.integration.mixture import GMixture
from pepjax.messages import Description
from pepjax.numerics.statistics import Reference
from pepjax.priors.base import GMixturePrior
from pepjax.priors.jpep import jeffreys_density, read_baseline


class Intrinsic(GMixturePrior):
    """g = n/((d + 1)·u) with u ~ Beta(1/2, 1/2), in `GPrior`, for d coefficients.

    That is `JEPP` with each model's own minimal sample, n* = d + 1, and X*ᵀX* = (n*/n)·XᵀX.

    baseline: as for `JPEP`.
    """

    baseline: str = static()

    def __init__(self, baseline: str = "independence") -> None:
        self.baseline = read_baseline(baseline)

    @broadcasts
    def along(self, t: Array, size: Scalar, n: Scalar, d0: int) -> tuple[Array, Array]:
        n_star = size + d0 + 1
        log_u, log_density = jeffreys_density(t, n_star, size, d0, self.baseline == "dependence")
        return log_u + xp.log(n_star / n), log_density

    def mixture(self, reference: Reference) -> GMixture:
        mixture = super().mixture(reference)
        if self.baseline == "dependence":
            return dataclasses.replace(mixture, freedom=reference.n)
        return mixture

    def describe(self, reference: Reference) -> str:
        is_dependent = self.baseline == "dependence"
        return Description("intrinsic", "dependence-Jeffreys baseline" if is_dependent else "")
