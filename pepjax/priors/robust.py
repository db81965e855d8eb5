"""The robust prior of Bayarri, Berger, Forte and García-Donato (2012)."""

import math

from pepjax.execution.backend import Array, Scalar, log_sigmoid, xp
from pepjax.integration.declared import broadcasts
from pepjax.numerics.statistics import Reference
from pepjax.priors.base import GMixturePrior


class Robust(GMixturePrior):
    """1 + g = (1 + n)/(d·v), with v ~ Beta(1/2, 1), in `GPrior`, for d coefficients."""

    @broadcasts
    def along(self, t: Array, size: Scalar, n: Scalar, d0: int) -> tuple[Array, Array]:
        log_v = log_sigmoid(t)
        log_ridge = log_v - xp.log((1 + n) / (size + d0) - xp.exp(log_v))
        return log_ridge, log_v / 2 + log_sigmoid(-t) - math.log(2)

    def describe(self, reference: Reference) -> str:
        return "robust"
