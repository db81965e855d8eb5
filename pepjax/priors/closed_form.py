"""The two scores that need no integral: Zellner's g-prior and BIC."""

from pepjax.errors import positive_number
from pepjax.execution.backend import Scalar, xp
from pepjax.execution.pytrees import static
from pepjax.integration.mixture import FitAt, Mixture, MixtureNodes, Sizes
from pepjax.messages import Description
from pepjax.numerics.statistics import Reference
from pepjax.priors.base import MixturePrior, saturation


class FixedG(Mixture):
    """The mixture that is a single g."""

    freedom: Scalar
    """n − d₀."""
    g: Scalar

    def nodes(self, size: Sizes, fit: FitAt, effort: int) -> MixtureNodes:
        ridge = 1 / self.g + 0 * size
        ridged = fit(ridge)
        log_volume = size * xp.log(ridge) + ridged.log_det
        return MixtureNodes.atom(ridge, (log_volume - self.freedom * xp.log(ridged.rss)) / 2)

    def variance_shape(self, size: Scalar) -> Scalar:
        return self.freedom / 2 + 0 * size


class GPrior(MixturePrior):
    """β | σ² ~ N(0, g·σ²·(XᵀX)⁻¹), for centred X: Zellner's prior. By default g = n.

    For k slopes, BF = (1 + g)^((n − 1 − k)/2) · (1 + g·(1 − R²))^(−(n − 1)/2).
    """

    g: Scalar | None

    def __init__(self, g: Scalar | None = None) -> None:
        self.g = None if g is None else positive_number("g", g)

    def mixture(self, reference: Reference) -> FixedG:
        return FixedG(reference.n - reference.dimension, reference.n if self.g is None else self.g)

    def tunable(self, reference: Reference) -> dict[str, Scalar]:
        return {"g": self.mixture(reference).g}

    def describe(self, reference: Reference) -> str:
        return Description("g-prior", f"g = {self.mixture(reference).g:g}")

    def cautions(self, reference: Reference, rss: float) -> list[str]:
        ridge = 1 / max(self.mixture(reference).g, reference.n)
        return saturation(reference, rss, ridge, "Check with HyperGN() or Robust(), which do not.")


class Unshrunk(Mixture):
    """The Jeffreys posterior, which centres on least squares, scored by BIC."""

    n: Scalar
    d0: int = static()

    def nodes(self, size: Sizes, fit: FitAt, effort: int) -> MixtureNodes:
        """The paper's equation (33), which is also J-PEP's limit for a large n."""
        ridge = 0 * size
        bic = self.n * xp.log(fit(ridge).rss) + size * xp.log(self.n)
        return MixtureNodes.atom(ridge, -bic / 2)

    def variance_shape(self, size: Scalar) -> Scalar:
        return (self.n - self.d0 - size) / 2


class BIC(MixturePrior):
    """log BF = −(n·log(1 − R²) + k·log n)/2. Within a model, the prior is 1/σ²."""

    def mixture(self, reference: Reference) -> Unshrunk:
        return Unshrunk(reference.n, reference.dimension)

    def describe(self, reference: Reference) -> str:
        return "BIC"
