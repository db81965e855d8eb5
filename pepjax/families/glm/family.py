"""What a generalised linear model's family must say: its link, and the likelihood of one row.

A row holds N units (trials, or exposure), and r = y/N events a unit. Its log likelihood is
N·ℓ(r, η) plus a constant. The kernels write ℓ = r·η − b(r, η), so that y enters mostly through Xᵀy.
Under a canonical link b does not depend on r, and a family may say so in `expansion`, for speed.
"""

import abc
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from jaxtyping import Bool, Float

from pepjax.data import tables
from pepjax.data.response import Column, Response
from pepjax.errors import InputError
from pepjax.execution.backend import Array, Scalar, xp
from pepjax.priors.base import Prior
from pepjax.priors.lpep import LPEP
from pepjax.problem.family import Family, Regression, RowStatistics
from pepjax.problem.methods import Integration, Quadrature
from pepjax.problem.problem import Problem
from pepjax.search.findings import Findings

if TYPE_CHECKING:
    from pepjax.families.glm.mixing import Mixing
    from pepjax.families.glm.observations import Observations
    from pepjax.families.glm.regression import GLMRegression

_MOST_COUNT = 2.0**53
"""Past this, float64 skips whole numbers."""
_WIDEST_OFFSET = 100.0
"""No two rates differ by e¹⁰⁰, so such an offset is an exposure whose logarithm was not taken."""


class GLM(Family):
    """`mean`, `link` and those with an η are kernels, written with `xp`."""

    roles: ClassVar[tuple[str, ...]] = ("weights", "offset")
    has_frequencies: ClassVar[bool] = True

    largest_mean: ClassVar[float] = math.inf
    """Of one unit."""

    offset_is_exposure: ClassVar[bool] = False
    """Whether an offset just multiplies N by its exponential."""

    has_deviance: ClassVar[bool] = True
    """Whether all models are measured against one `saturated` fit, with a known variance."""

    log_prior_mass: ClassVar[float] = math.inf
    """Of `LPEP`, which is log ∫ √v dt. If it is finite, an enumeration can skip models, since no
    marginal likelihood passes that mass times the highest likelihood of a larger model."""

    row_work: ClassVar[float] = 1.0
    """Of a pass over the rows, against a logistic regression's."""

    tail_step: ClassVar[float] = 1.0
    """About how far a Newton step moves the η of a row that is fitted all but perfectly."""

    is_self_concordant: ClassVar[bool] = False
    """Whether the link is canonical and |b‴| ≤ b″. Enumerations can then skip more models, by
    the bounds `least_information` and `log_most_density`, which no other family needs."""

    concordance: ClassVar[float] = 1.0
    """The factor in that bound, in terms of the largest change in any row's η."""

    separation: ClassVar[str] = "The response is separated by"
    """How a message names the terms whose estimates are infinite."""

    @abc.abstractmethod
    def mean(self, eta: Array) -> Array:
        """μ(η), of one unit."""

    @abc.abstractmethod
    def link(self, mean: Array) -> Array:
        """The η of a mean."""

    @abc.abstractmethod
    def log_likelihood(self, rate: Array, eta: Array) -> Array:
        """ℓ(r, η). It must be concave in η."""

    @abc.abstractmethod
    def score(self, rate: Array, eta: Array) -> Array:
        """∂ℓ/∂η."""

    @abc.abstractmethod
    def information(self, eta: Array) -> Array:
        """v(η) = μ′²/variance: Fisher's information about η, in one unit."""

    @abc.abstractmethod
    def variance(self, mean: Array) -> Array:
        """Of one unit."""

    def saturated(self, rate: Column) -> Column:
        """The most that ℓ(r, η) can be, if the family `has_deviance`."""
        raise NotImplementedError

    @abc.abstractmethod
    def log_constant(self, y: Column, size: Column) -> Column:
        """What turns N·ℓ into the log probability of y."""

    @abc.abstractmethod
    def cdf(self, y: np.ndarray, size: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """The probability of y or less."""

    def cumulant(self, rate: Array, eta: Array) -> Array:
        """b(r, η)."""
        return rate * eta - self.log_likelihood(rate, eta)

    def slope(self, rate: Array, eta: Array) -> Array:
        """∂b/∂η."""
        return rate - self.score(rate, eta)

    def expansion(self, rate: Array, eta: Array) -> tuple[Array, Array, Array]:
        """b, ∂b/∂η and ∂²b/∂η². By default the information stands in, as in Fisher scoring."""
        return self.cumulant(rate, eta), self.slope(rate, eta), self.information(eta)

    def canonical(self, eta: Array) -> Array:
        """A θ(η) along which log v has a slope of at most about 1, as under the canonical link.

        `LPEP` is integrated on even steps of it. A steeper slope only costs more of them.
        """
        return eta

    def of_canonical(self, theta: Array) -> tuple[Array, Array]:
        """η and dη/dθ."""
        return theta, xp.ones_like(theta)

    def least_information(self, log_likelihood: Array, y: Array, size: Array) -> Array:
        """A lower bound on Σ N·b″ at the maximum of any model that fits no better than this."""
        return np.zeros(np.shape(log_likelihood))

    def log_most_density(
        self, precision: float, d: Float[np.ndarray, " sizes"], alpha: float
    ) -> tuple[Float[np.ndarray, " sizes"], Float[np.ndarray, " sizes"]]:
        """B and s, such that `LPEP`'s log density without |G| is at most B + s·max(β₀ − α, 0)."""
        return np.full(d.size, np.inf), np.zeros(d.size)

    def given(self, parameters: Float[Array, "*draws parameters"]) -> Self:
        """The family at some draws of its `parameters`."""
        return self

    def widened(self, data: "Observations", frequency: Column) -> "Observations":
        """The rows, with a slot for any further parameter."""
        return data

    def lpep(self, data: "Observations", delta: Scalar) -> "Mixing":
        """The density of `LPEP`."""
        from pepjax.families.glm.mixing import Mixing

        return Mixing.build(data, delta)

    def describe(self, response: Response) -> str:
        """For a summary."""
        return self.name

    def posterior_cautions(self, regression: "GLMRegression", findings: Findings) -> list[str]:
        return []

    def default_prior(self) -> Prior:
        return LPEP()

    def require_settings(self, prior: Prior, integration: Integration) -> None:
        from pepjax.families.glm.priors import require_prior

        require_prior(prior)
        if not isinstance(integration, Quadrature):
            raise InputError(
                "The Monte-Carlo schemes simulate Gaussian imaginary data. For any other "
                "family, leave integration at its default."
            )

    def regression(self, problem: Problem) -> Regression:
        from pepjax.families.glm.regression import GLMRegression

        return GLMRegression(problem, self)

    def traced_statistics(
        self, X: Array, y: Array, beside: Mapping[str, Array], always: int
    ) -> RowStatistics:
        from pepjax.families.glm.traced import GLMStatistics, observe

        return GLMStatistics.of(observe(self, X, y, beside, always), X, always)

    def read_beside(self, role: str, values: Any, fitted: Column | None = None) -> Column:
        if role == "weights":
            return read_counts(
                values, "For this family weights are frequencies, so their column", 0
            )
        if role == "trials":
            return read_counts(values, "The column of trials (successes plus failures)", 1)
        return _read_offset(values, fitted)

    def stand_in(self, role: str) -> tuple[float, str | None]:
        meanings = {
            "offset": "theirs is taken as 0, which is one unit of exposure",
            "trials": "each is taken as one trial",
        }
        return super().stand_in(role)[0], meanings.get(role)

    def are_empty(self, values: Any, beside: Mapping[str, Any]) -> Bool[np.ndarray, " n"]:
        """No events in no trials or in no exposure; or a frequency of 0."""

        def has(role: str, value: float) -> Any:
            return role in beside and tables.as_numbers(beside[role], f"The {role}") == value

        is_void = has("trials", 0) | has("offset", -np.inf)
        return np.asarray(is_void & (np.asarray(values) == 0) | has("weights", 0))

    def is_tabulated(self, response: Response) -> bool:
        return "weights" in response.beside or bool(response.y.max() > 1)


def read_counts(values: Any, label: str, least: int) -> Column:
    numbers = tables.finite(values, label)
    faults = {
        "negative" if least == 0 else "zero or negative": numbers < least - 0.5,
        "fractional": abs(numbers - numbers.round()) > 1e-9 * np.maximum(abs(numbers), 1),
        "too large to count exactly": numbers > _MOST_COUNT,
    }
    for fault, is_bad in faults.items():
        if is_bad.any():
            raise InputError(
                f"{label} must hold counts, which are whole numbers from {least} up, but "
                f"{is_bad.sum()} of {is_bad.size} are {fault} (first at position "
                f"{is_bad.argmax()}: {numbers[is_bad.argmax()]:g})."
            )
    return numbers.round()


def require_variation(response: Response, label: str, largest: Column | float) -> None:
    """Refuse counts that are all 0, or all their `largest`, or all equal in equal rows."""
    y = response.y
    are_alike = not {"trials", "offset"}.intersection(response.beside)
    if not y.any() or (y == largest).all() or (are_alike and (y == y[0]).all()):
        raise InputError(f"{label} is constant: there is nothing to explain.")


def _read_offset(values: Any, fitted: Column | None) -> Column:
    label = "The offset"
    is_empty = np.isneginf(tables.as_numbers(values, label))
    if is_empty.any():
        raise InputError(
            f"The offset is −inf in {is_empty.sum()} of {is_empty.size} rows (first at position "
            f"{is_empty.argmax()}), as the logarithm of an exposure of 0 is. No event can happen "
            "in such a row. Correct or drop it."
        )
    offset = tables.finite(values, label).copy()
    both = np.append(offset, [] if fitted is None else fitted)
    if both.size and np.ptp(both) > _WIDEST_OFFSET:
        raise InputError(
            f"The offset ranges from {both.min():g} to {both.max():g}, but it is on the scale of "
            "the linear predictor. For an exposure, give its logarithm."
        )
    return offset
