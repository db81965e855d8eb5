"""The Cauchy prior of Zellner and Siow (1980)."""

import math

import jax.numpy as jnp

from pepjax.numerics.arrays import Array, Scalar
from pepjax.numerics.statistics import Reference
from pepjax.priors.base import GMixturePrior


class ZellnerSiow(GMixturePrior):
    """g ~ IG(1/2, n/2)."""

    def along(self, t: Array, size: Scalar, n: Scalar, d0: int) -> tuple[Array, Array]:
        return t - jnp.log(n / 2), t / 2 - jnp.exp(t) - math.log(math.pi) / 2

    def describe(self, reference: Reference) -> str:
        return "Zellner-Siow"
