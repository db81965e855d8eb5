"""The hyper-g priors of Liang, Paulo, Molina, Clyde and Berger (2008)."""

from pepjax.errors import InputError, positive_number
from pepjax.execution.backend import Array, Scalar, log_sigmoid, xp
from pepjax.integration.declared import broadcasts
from pepjax.messages import Description
from pepjax.numerics.statistics import Reference
from pepjax.priors.base import GMixturePrior


class HyperG(GMixturePrior):
    """p(g) = (α − 2)/2 · (1 + g)^(−α/2), for α > 2, in `GPrior`."""

    alpha: Scalar

    def __init__(self, alpha: Scalar = 3.0) -> None:
        self.alpha = positive_number("alpha", alpha)
        if isinstance(self.alpha, float) and self.alpha <= 2:
            raise InputError(f"alpha must exceed 2, or the prior is improper; it is {alpha!r}.")

    @broadcasts
    def along(self, t: Array, size: Scalar, n: Scalar, d0: int) -> tuple[Array, Array]:
        return t, xp.log(self.alpha / 2 - 1) + self.alpha / 2 * log_sigmoid(t) - t

    def describe(self, reference: Reference) -> str:
        return Description("hyper-g", f"α = {self.alpha:g}")


class HyperGN(HyperG):
    """p(g) = (α − 2)/(2n) · (1 + g/n)^(−α/2), for α > 2, in `GPrior`."""

    def __init__(self, alpha: Scalar = 3.0) -> None:
        super().__init__(alpha)

    @broadcasts
    def along(self, t: Array, size: Scalar, n: Scalar, d0: int) -> tuple[Array, Array]:
        return t - xp.log(n), super().along(t, size, n, d0)[1]

    def describe(self, reference: Reference) -> str:
        return Description("hyper-g/n", f"α = {self.alpha:g}")
