"""The two scores that need no integral: Zellner's g-prior and BIC."""

from pepjax.errors import positive_number
from pepjax.numerics.arrays import Scalar
from pepjax.numerics.statistics import Reference
from pepjax.priors.base import MixturePrior, saturation
from pepjax.scoring.g_mixture import FixedG, Unshrunk


class GPrior(MixturePrior):
    """The slopes are N(0, g·σ²·(XᵀX)⁻¹), for centred X. By default g = n."""

    g: Scalar | None

    def __init__(self, g: Scalar | None = None) -> None:
        self.g = None if g is None else positive_number("g", g)

    def mixture(self, reference: Reference) -> FixedG:
        return FixedG(reference.n - reference.dimension, reference.n if self.g is None else self.g)

    def tunable(self, reference: Reference) -> dict[str, Scalar]:
        return {"g": self.mixture(reference).g}

    def describe(self, reference: Reference) -> str:
        return f"g-prior (g = {self.mixture(reference).g:g})"

    def cautions(self, reference: Reference, rss: float) -> list[str]:
        ridge = 1 / max(self.mixture(reference).g, reference.n)
        return saturation(reference, rss, ridge, "Check with HyperGN() or Robust(), which do not.")


class BIC(MixturePrior):
    """log BF = −(n·log(RSS/S₀) + k·log n)/2. Within a model, the prior is 1/σ²."""

    def mixture(self, reference: Reference) -> Unshrunk:
        return Unshrunk(reference.n, reference.dimension)

    def describe(self, reference: Reference) -> str:
        return "BIC"
