"""The priors on a Jeffreys baseline: J-PEP, and J-EPP, its ancestor without the power."""

from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np

from pepjax.errors import InputError, one_of
from pepjax.execution.backend import Array, Scalar, gammaln, log_sigmoid, logsumexp, xp
from pepjax.execution.pytrees import static
from pepjax.integration.g_mixture import GMixture, without_atom
from pepjax.integration.mixture import Mixture, NarrowMixture, Nodes, Sizes
from pepjax.integration.ridge_path import Ridged
from pepjax.integration.series import Expansion, Moments, SeriesMixture
from pepjax.messages import Call, Option
from pepjax.numerics.statistics import Reference
from pepjax.numerics.trapezoid import DROP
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
        extra = d0 if self.baseline == "dependence" else 0
        freedom = reference.n - d0 + extra
        return JeffreysMixture(freedom, reference.n_star, self.power(reference), d0, bool(extra))

    def simulated_baseline(self, reference: Reference) -> None:
        if self.baseline == "dependence":
            raise InputError(
                "The Monte-Carlo schemes are not defined for the dependence-Jeffreys baseline. "
                "Use " + Option("integration", Call("Quadrature")) + ", which is exact."
            )

    def describe(self, reference: Reference) -> str:
        baseline = ", dependence-Jeffreys baseline" if self.baseline == "dependence" else ""
        return f"J-PEP (n* = {reference.n_star:.0f}, δ = {self.power(reference):g}{baseline})"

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
        return f"J-EPP (n* = {reference.n_star:.0f})"

    def cautions(self, reference: Reference, rss: float) -> list[str]:
        return []


class JeffreysMixture(GMixture, SeriesMixture):
    """g = δ/u, with the u of `jeffreys_density`."""

    degrees: ClassVar[tuple[int, ...]] = (16,)

    n_star: Scalar
    delta: Scalar
    d0: int = static()
    dependence: bool = static()

    def along(self, t: Array, size: Sizes) -> tuple[Array, Array]:
        log_u, log_density = jeffreys_density(t, self.n_star, size, self.d0, self.dependence)
        return log_u - xp.log(self.delta), log_density

    def largest_ridge(self) -> Scalar:
        return 1 / self.delta

    def bend(self, n: Scalar) -> Scalar | None:
        return None

    def measure(self) -> NarrowMixture:
        return self

    def measure_nodes(self, size: Sizes, effort: int) -> Nodes:
        """A Beta law's place and tails are known, so these nodes need no search."""
        count = 256 * 2**effort + 1
        first, second = _shapes(self.n_star, size, self.d0, self.dependence)
        width, least = xp.sqrt(1 / first + 1 / second), xp.minimum(first, second)
        reach = xp.arcsinh(xp.sqrt(2 * DROP) + DROP / least / width)
        t = reach * np.linspace(-1, 1, count)[:, None]
        logit = xp.log(first / second) + width * xp.sinh(t)
        log_u, log_rest = log_sigmoid(logit), log_sigmoid(-logit)
        log_terms = first * log_u + second * log_rest + xp.log(xp.cosh(t))
        log_terms -= logsumexp(log_terms)
        ridge = xp.exp(log_u) / self.delta
        return without_atom(ridge, log_terms + size / 2 * (log_u - xp.log(self.delta)))

    def moments(self, size: Sizes, degree: int) -> Moments:
        """t is u, and the factor ε^(k/2) makes its law Beta(first + k/2, second)."""
        first, second = _shapes(self.n_star, size, self.d0, self.dependence)
        total = first + size / 2 + second
        log_mass = gammaln(first + size / 2) - gammaln(first) - size / 2 * xp.log(self.delta)
        log_mass += gammaln(first + second) - gammaln(total)
        mean = (first + size / 2) / total
        central = [xp.ones_like(size), xp.zeros_like(size)]
        for i in range(1, degree):  # by parts, from the Beta density
            both = (1 - 2 * mean) * central[i] + mean * (1 - mean) * central[i - 1]
            central.append(i * both / (total + i))
        return Moments(log_mass, mean, 0 * size, xp.stack(central)[:, None])

    def expansion(self, fit: Ridged, r: Array) -> Expansion:
        return Expansion(self.freedom / 2, fit.rss, [xp.exp(fit.log_det / 2)])


def jeffreys_density(
    logit: Array, n_star: Scalar, size: Scalar, d0: int, dependence: bool
) -> tuple[Array, Array]:
    """log u and the log density of logit u, where u = σ²/(σ² + σ₀²).

    u ~ Beta(m/2, m/2) with m = n* − k − d₀, or Beta((n* − k)/2, (n* − d₀)/2) with `dependence`.
    """
    first, second = _shapes(n_star, size, d0, dependence)
    log_u, log_rest = log_sigmoid(logit), log_sigmoid(-logit)
    constant = gammaln(first + second) - gammaln(first) - gammaln(second)
    return log_u, constant + first * log_u + second * log_rest


def _shapes(n_star: Scalar, size: Scalar, d0: int, dependence: bool) -> tuple[Scalar, Scalar]:
    if dependence:
        return (n_star - size) / 2, (n_star - d0) / 2
    return (n_star - size - d0) / 2, (n_star - size - d0) / 2


def read_baseline(baseline: str) -> str:
    """The name of a Jeffreys baseline, checked."""
    name = baseline.removesuffix(" Jeffreys") if isinstance(baseline, str) else baseline
    return one_of("baseline", name, ("independence", "dependence"))
