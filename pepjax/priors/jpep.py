"""The priors on a Jeffreys baseline: J-PEP, and J-EPP, its ancestor without the power.

Equation numbers are those of Fouskakis, Ntzoufras and Draper (2015); see docs/mathematics.md.
The paper's d_ℓ is k + d₀ here: a model has k columns beyond the d₀ of the reference model.

The baseline is (9), and (10) gives the prior as an integral over the imaginary data y*. Given the
reference model's variance σ₀², the paper does that integral, in (31). There the slopes are normal
with the covariance δ·(σ² + σ₀²)·(X*ᵀX*)⁻¹, and u = σ²/(σ² + σ₀²) has a Beta law. That is a g-prior
with g = δ/u. So this file gives only the law of 1/g, and `GMixture`, in `integration/mixture.py`,
integrates over it.
"""

from collections.abc import Iterable
from typing import Any

from pepjax.errors import InputError, one_of
from pepjax.execution.backend import Array, Scalar, gammaln, log_sigmoid, xp
from pepjax.execution.pytrees import static
from pepjax.integration.mixture import GMixture, Mixture, Sizes
from pepjax.messages import Call, Description, Option
from pepjax.numerics.statistics import Reference
from pepjax.priors.pep import PEP


class JPEP(PEP):
    """β | u, σ² ~ N(0, (δ/u)·σ²·(X*ᵀX*)⁻¹), u ~ Beta(m/2, m/2), with m = n* − d for d coefficients.

    This is the PEP prior on the Jeffreys baseline 1/σ²: the baseline's posterior given n*
    imaginary responses y*, whose likelihood has the power 1/δ, averaged over y* from the reference
    model. It does not depend on y's origin or units.

    n_star: the number of rows of X*, drawn from the seed. By default X* = X.
    delta: the power δ; n* by default, which gives the prior the weight of one observation.
    rows: the row numbers of X*, counted from 0, in place of a random draw.
    baseline: "independence" for 1/σ², or "dependence" for 1/σ^(d + 2).
    """

    baseline: str = static()

    def __init__(
        self,
        n_star: int | None = None,
        delta: Scalar | None = None,
        rows: Iterable[int] | None = None,
        baseline: str = "independence",
    ) -> None:
        self._set_training(n_star, delta, rows)
        self.baseline = read_baseline(baseline)

    def mixture(self, reference: Reference) -> Mixture:
        d0 = reference.dimension
        dependence = self.baseline == "dependence"
        freedom = reference.n if dependence else reference.n - d0
        return JeffreysMixture(freedom, reference.n_star, self.power(reference), d0, dependence)

    def simulated_baseline(self, reference: Reference) -> None:
        if self.baseline == "dependence":
            raise InputError(
                "The Monte-Carlo schemes are not defined for the dependence-Jeffreys baseline. "
                "Use " + Option("integration", Call("Quadrature")) + ", which is exact."
            )

    def describe(self, reference: Reference) -> str:
        baseline = ", dependence-Jeffreys baseline" if self.baseline == "dependence" else ""
        return Description(
            "J-PEP", f"n* = {reference.n_star:.0f}, δ = {self.power(reference):g}{baseline}"
        )

    def cautions(self, reference: Reference, rss: float) -> list[str]:
        return [] if reference.n_star < reference.n else self._saturation(reference, rss)

    def may_caution(self, reference: Reference, rss: Scalar) -> Any:
        return (reference.n_star == reference.n) & super().may_caution(reference, rss)


class JEPP(JPEP):
    """β | u, σ² ~ N(0, σ²·(X*ᵀX*)⁻¹/u): `JPEP` with δ = 1, the expected-posterior prior.

    n_star: the number of rows of X*; by default the full model's minimal sample, p + 2.
    rows: the row numbers of X*, counted from 0, in place of a random draw.
    """

    def __init__(self, n_star: int | None = None, rows: Iterable[int] | None = None) -> None:
        super().__init__(n_star, 1.0, rows)

    @property
    def row_axes(self) -> tuple[int, ...]:
        return (1,)

    def tunable(self, reference: Reference) -> dict[str, Scalar]:
        return {}

    def describe(self, reference: Reference) -> str:
        return Description("J-EPP", f"n* = {reference.n_star:.0f}")

    def cautions(self, reference: Reference, rss: float) -> list[str]:
        return []


class JeffreysMixture(GMixture):
    """The law of the ridge ε = 1/g = u/δ, along t = logit u."""

    n_star: Scalar
    delta: Scalar
    d0: int = static()
    dependence: bool = static()

    def along(self, t: Array, size: Sizes) -> tuple[Array, Array]:
        log_u, log_density = jeffreys_density(t, self.n_star, size, self.d0, self.dependence)
        return log_u - xp.log(self.delta), log_density

    def largest_ridge(self) -> Scalar:
        return 1 / self.delta


def jeffreys_density(
    logit: Array, n_star: Scalar, size: Scalar, d0: int, dependence: bool
) -> tuple[Array, Array]:
    """log u, and the log density of logit u.

    This is the density of σ² given σ₀² in equation (31), written for u = σ²/(σ² + σ₀²).
    """
    first, second = beta_shapes(n_star, size, d0, dependence)
    log_u = log_sigmoid(logit)
    log_rest = log_sigmoid(-logit)  # of 1 − u
    constant = gammaln(first + second) - gammaln(first) - gammaln(second)
    return log_u, constant + first * log_u + second * log_rest


def beta_shapes(n_star: Scalar, size: Scalar, d0: int, dependence: bool) -> tuple[Scalar, Scalar]:
    """u ~ Beta(m/2, m/2) with m = n* − k − d₀; with `dependence`, Beta((n* − k)/2, (n* − d₀)/2)."""
    if dependence:
        return (n_star - size) / 2, (n_star - d0) / 2
    m = n_star - size - d0
    return m / 2, m / 2


def read_baseline(baseline: str) -> str:
    """The name of a Jeffreys baseline, checked."""
    name = baseline.removesuffix(" Jeffreys") if isinstance(baseline, str) else baseline
    return one_of("baseline", name, ("independence", "dependence"))
