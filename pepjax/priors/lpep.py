"""The Laplace power-expected-posterior prior, for binary responses and counts."""

from typing import NoReturn

from pepjax.errors import InputError, positive_number
from pepjax.execution.backend import Scalar
from pepjax.messages import Call, Description, Either, Option
from pepjax.numerics.statistics import Reference, Statistics
from pepjax.priors.base import Prior


class LPEP(Prior):
    """β | t ~ N(t·e₀, (δ + 1)/v(t)·(XᵀNX)⁻¹), with π(t) ∝ √v(t), for all coefficients β.

    t is the constant model's linear predictor, v(t) the variance of a response there, and N holds
    the trials or exposures. This is the large-sample form of the prior of Porwal and Rodríguez. It
    is proper for a binary response, and so has an answer under separation.

    delta: by default the number of trials, or of counts.
    """

    delta: Scalar | None

    def __init__(self, delta: Scalar | None = None) -> None:
        self.delta = None if delta is None else positive_number("delta", delta)

    def power(self, reference: Reference) -> Scalar:
        """δ."""
        return reference.n if self.delta is None else self.delta

    def describe(self, reference: Reference) -> str:
        return Description("LPEP", f"δ = {self.power(reference):g}")

    def scorer(self, statistics: Statistics, largest: int, effort: int = 0) -> NoReturn:
        self.posterior(statistics)

    def posterior(self, statistics: Statistics) -> NoReturn:
        raise InputError(
            "LPEP is for "
            + Option("family", "binomial")
            + Either(' or "poisson"', " or poisson")
            + ". For a Gaussian response, use "
            + Option("prior", Call("JPEP"))
            + "."
        )
