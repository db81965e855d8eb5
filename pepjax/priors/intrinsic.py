"""The intrinsic prior."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp

from pepjax.numerics.arrays import Array, Scalar
from pepjax.numerics.statistics import Reference
from pepjax.priors.base import GMixturePrior
from pepjax.priors.jpep import jeffreys_density, read_baseline
from pepjax.scoring.g_mixture import GMixture


class Intrinsic(GMixturePrior):
    """J-EPP with each model's own minimal sample, n* = d + 1, and X*ᵀX* = (n*/n)·XᵀX.

    baseline: as for `JPEP`.
    """

    baseline: str = eqx.field(static=True)

    def __init__(self, baseline: str = "independence") -> None:
        self.baseline = read_baseline(baseline)

    def along(self, t: Array, size: Scalar, n: Scalar, d0: int) -> tuple[Array, Array]:
        n_star = size + d0 + 1
        log_u, log_density = jeffreys_density(t, n_star, size, d0, self.baseline == "dependence")
        return log_u + jnp.log(n_star / n), log_density

    def mixture(self, reference: Reference) -> GMixture:
        mixture = super().mixture(reference)
        if self.baseline == "dependence":
            return dataclasses.replace(mixture, freedom=reference.n)
        return mixture

    def describe(self, reference: Reference) -> str:
        is_dependent = self.baseline == "dependence"
        return "intrinsic" + (" (dependence-Jeffreys baseline)" if is_dependent else "")
