"""The Cauchy prior of Zellner and Siow (1980)."""

import math

from pepjax.execution.backend import Array, Scalar, xp
from pepjax.integration.declared import broadcasts
from pepjax.numerics.statistics import Reference
from pepjax.priors.base import GMixturePrior


class ZellnerSiow(GMixturePrior):
    """g ~ IG(1/2, n/2) in `GPrior`, which makes the slopes multivariate Cauchy."""

    @broadcasts
    def along(self, t: Array, size: Scalar, n: Scalar, d0: int) -> tuple[Array, Array]:
        return t - xp.log(n / 2), t / 2 - xp.exp(t) - math.log(math.pi) / 2

    def describe(self, reference: Reference) -> str:
        return "Zellner-Siow"
