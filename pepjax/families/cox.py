"""Cox's proportional hazards, by Efron's partial likelihood ℓ(β) = Σ η − Σ log S(η), over events.

With I₀ the information at β = 0 and δ the number of events, `LPEP` is β ~ N(0, (δ + 1)·I₀⁻¹).

The gradient is that of a Poisson regression whose means are the rows' expected events (Whitehead,
1980). So the rows are weighted by those at β = 0, and n is their sum, the number of events. The
partial likelihood ignores an intercept α. Its slot is kept, and pinned by the factor exp(−n·α²/2),
whose integral is the same in every model.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float, Int

from pepjax.data import tables
from pepjax.data.names import listing
from pepjax.data.new_data import NewData
from pepjax.data.response import Column, Response
from pepjax.errors import InputError
from pepjax.execution.backend import Array, Scalar, stop_gradient, xp
from pepjax.execution.batches import map_items
from pepjax.execution.memory import NUMBER
from pepjax.execution.pytrees import fields_of
from pepjax.execution.runtime import computing
from pepjax.families.fitted.coefficients import Drawn, DrawnCoefficients
from pepjax.families.fitted.regression import Scales
from pepjax.families.glm.mixing import Mixing
from pepjax.families.glm.newton import Pull, anchored
from pepjax.families.glm.observations import Beta, Columns, Expansion, Local, Observations, Rows
from pepjax.families.glm.regression import GLMRegression
from pepjax.families.poisson import Poisson
from pepjax.families.survival import SurvivalCoefficients
from pepjax.messages import Option
from pepjax.numerics import linalg
from pepjax.numerics.arrays import block_diagonal
from pepjax.numerics.risk_sets import RiskSets, at_risk
from pepjax.problem.family import Binning, Cautioned, Mask, ModelAverage, RowStatistics
from pepjax.problem.problem import Problem
from pepjax.search.findings import Findings

_NEVER_AT_RISK = 1e-30
"""The weight of such a row, where traced code cannot drop it."""


class Cox(Poisson):
    """The response is a time, at which the event happened or the row was censored."""

    name: ClassVar[str] = "cox"
    roles: ClassVar[tuple[str, ...]] = ("event", "strata", "weights", "offset")
    label_roles: ClassVar[tuple[str, ...]] = ("strata",)
    has_intercept: ClassVar[bool] = False
    has_deviance: ClassVar[bool] = False
    is_survival: ClassVar[bool] = True
    offset_is_exposure: ClassVar[bool] = False
    binning: ClassVar[Binning | None] = None
    row_work: ClassVar[float] = 2.0
    concordance: ClassVar[float] = 2.0
    """A risk set's third cumulant is at most its variance times the range of η."""
    separation: ClassVar[str] = "The partial likelihood is monotone in"
    constancy: ClassVar[str] = "constant within every risk set"

    def log_most_density(
        self, precision: float, d: Float[np.ndarray, " sizes"], alpha: float
    ) -> tuple[Float[np.ndarray, " sizes"], Float[np.ndarray, " sizes"]]:
        return (d - 1) / 2 * np.log(precision / (2 * np.pi)), np.zeros(d.size)

    def lpep(self, data: Observations, delta: Scalar) -> "NormalDensity":
        return NormalDensity(
            **fields_of(dataclasses.replace(Mixing.build(data, delta), may_split=False))
        )

    def regression(self, problem: Problem) -> "CoxRegression":
        return CoxRegression(problem, self)

    def traced_statistics(
        self, X: Array, y: Array, beside: Mapping[str, Array], always: int
    ) -> RowStatistics:
        if "event" not in beside or {"weights", "strata"} & set(beside):
            raise InputError(
                "In pepjax.core, Cox's model needs the events, and takes no weights or strata: "
                "they would set the shapes of its sums. Repeat rows, or use select."
            )
        from pepjax.families.glm.traced import GLMStatistics

        order = xp.lexsort((beside["event"], -y))
        event = beside["event"][order]
        offset = beside.get("offset", xp.zeros(y.shape))[order]
        sets = RiskSets.of_single_rows(y[order], event)
        size = stop_gradient(sets.expected(offset[None])[1][0])
        share = size / size.sum()
        centred = X[order] - share @ X[order]
        Z = xp.vstack([xp.ones(y.shape), (centred / xp.sqrt(share @ centred**2)).T, 0 * size])
        poisson = Observations.build(
            self, Z, event, xp.maximum(size, _NEVER_AT_RISK), offset, 1 + always
        )
        rows = PartialLikelihood.of(stop_gradient(poisson), sets).following(Z, offset)
        return GLMStatistics.of(
            rows, xp.where(size[:, None] > 0, X[order] - X[order[0]], 0.0), always
        )

    def refusal(self, role: str) -> str:
        return Option(role) + " has no meaning for survival times."

    def read_beside(self, role: str, values: Any, fitted: Column | None = None) -> Column:
        if role == "event":
            return _read_event(values)
        return (
            np.asarray(values, float)
            if role == "strata"
            else super().read_beside(role, values, fitted)
        )

    def read(self, values: Any, label: str, beside: Mapping[str, Column]) -> Response:
        time = tables.finite(values, label).copy()
        is_negative = time < 0
        if is_negative.any():
            raise InputError(
                f"{label} is a survival time, but {is_negative.sum()} of {time.size} are negative "
                f"(first at position {is_negative.argmax()}: {time[is_negative.argmax()]:g})."
            )
        if "event" not in beside:
            raise InputError(
                "Survival times need to say which are censored. Write Surv(time, event) in a "
                "formula, or give "
                + Option("event", ...)
                + ", which is 1 for an event and 0 if not."
            )
        if not beside["event"].any():
            raise InputError(
                "There are no events: every time is censored, so no rows are compared."
            )
        response = Response(time, beside)
        if not _contrasts(response):
            raise InputError("No event has another row at risk with it, so no rows are compared.")
        return response

    def read_new(self, values: Any, fitted: Response, beside: Mapping[str, Column]) -> Column:
        raise InputError(_NO_LAW + "Use survival for the chance of outliving a time.")

    def stand_in(self, role: str) -> tuple[float, str | None]:
        if role == "offset":
            return 0.0, "theirs is taken as 0"
        return (-1.0, None) if role == "strata" else super().stand_in(role)

    def are_empty(self, values: Any, beside: Mapping[str, Any]) -> np.ndarray:
        frequencies = {role: each for role, each in beside.items() if role == "weights"}
        return super().are_empty(np.ones(len(values)), frequencies)

    def is_tabulated(self, response: Response) -> bool:
        return "weights" in response.beside

    def compared(self, X: np.ndarray, response: Response) -> np.ndarray:
        """Each row at risk less its stratum's first. Halving keeps a difference finite."""
        stratum, _, _ = timeline = _timeline(response)
        rows = at_risk(*timeline)
        first = rows[stratum[rows].searchsorted(stratum[rows])]
        found = np.zeros(X.shape)
        found[rows] = X[rows] / 2 - X[first] / 2
        return found * ~tables.is_constant(X[rows])

    def idle_rows(self, response: Response) -> int:
        return response.y.size - 1 - _contrasts(response)

    def describe(self, response: Response) -> str:
        stratum, _, events = _timeline(response)
        strata = f" in {stratum.max() + 1:,} strata" if "strata" in response.beside else ""
        return f"Cox, with Efron's rule for ties; {events.sum():,.0f} events{strata}"

    def posterior_cautions(self, regression: GLMRegression, findings: Findings) -> list[str]:
        best = findings.best.mask[:, 0]
        if not GLMRegression.is_separated(regression, best):
            return []
        return [
            f"The partial likelihood of the best model, {listing(regression.problem.terms(best))}, "
            "is monotone, as when a group has no events. So only the prior bounds some of its "
            "hazard ratios on one side, and the far ends of their intervals depend on it."
        ]


_NO_LAW = "Cox's model leaves the baseline hazard free, so a new time has no density or interval. "


def _read_event(values: Any) -> Column:
    advice = 'Say which value is the event, as in Surv(time, status == 2) or status == "dead".'
    if not (tables.is_numeric(values) or tables.is_logical(values)):
        raise InputError("The event must be 0 or 1, but it is text. " + advice)
    event = tables.finite(values, "The event").copy()
    is_other = ~np.isin(event, (0, 1))
    if is_other.any():
        raise InputError(
            f"The event must be 0 (censored) or 1, but {is_other.sum()} of {event.size} are not "
            f"(first at position {is_other.argmax()}: {event[is_other.argmax()]:g}). " + advice
        )
    return event


def _timeline(response: Response) -> tuple[Int[np.ndarray, " n"], Column, Column]:
    """Each row's stratum, its time, and how many events it stands for."""
    beside = response.beside
    stratum = beside.get("strata", np.zeros(response.y.size)).astype(int)
    return stratum, response.y, beside["event"] * beside.get("weights", 1.0)


def _contrasts(response: Response) -> int:
    """The rows at risk, less one for each of their strata. No more slopes can be told apart."""
    timeline = _timeline(response)
    rows = at_risk(*timeline)
    return rows.size - np.unique(timeline[0][rows]).size


class PartialLikelihood(Observations):
    """The rows at risk, in order. `y` is their events, and the `offset` holds any frequencies.

    The columns are centred within strata, and G = I₀/n.
    """

    are_independent: ClassVar[bool] = False

    sets: RiskSets

    @classmethod
    def of(cls, poisson: Observations, sets: RiskSets) -> "PartialLikelihood":
        """I₀ is taken on orthonormal columns, so that collinearity costs no digits."""
        assert poisson.offset is not None
        root = xp.sqrt(poisson.size)
        basis, upper = linalg.qr((poisson.Z[1:] * root).T)
        between = sets.mean_products(poisson.offset[None], (basis.T / root)[None])[0]
        values, vectors = linalg.eigh(xp.eye(len(upper)) - between)
        of_slopes = upper.T @ vectors * xp.sqrt(xp.maximum(values, 0.0) / poisson.n)
        factor = xp.pad(of_slopes, ((1, 0), (1, 0)))
        factor += np.outer(*(np.arange(size) == 0 for size in factor.shape))
        gram = None if poisson.gram is None else factor @ factor.T
        changes: dict[str, Any] = {"factor": factor, "gram": gram, "intercept": 0.0}
        return cls(**fields_of(poisson) | changes, sets=sets)

    def following(self, Z: Array, offset: Array) -> "PartialLikelihood":
        """The same values, with derivatives by the columns and the offset, which QR lacks here.

        If G = F·Fᵀ has full rank, then F + ½·dG·F⁺ᵀ has the products G + dG.
        """
        expected = self.sets.expected(offset[None])[1]
        between = self.sets.mean_products(offset[None], Z[None])[0]
        gram = (Z * expected @ Z.T - between) / self.n
        change = gram - stop_gradient(gram)
        return dataclasses.replace(
            self,
            Z=Z,
            offset=offset,
            totals=Z @ self.y,
            factor=self.factor + change @ xp.linalg.pinv(self.factor).T / 2,
            gram=None if self.gram is None else self.gram + change,
        )

    def cumulant(self, rows: Rows, eta: Array, beta: Array) -> Float[Array, "*models"]:
        log_totals = self.sets.log_totals(eta.reshape(-1, eta.shape[-1]))
        return (log_totals @ self.sets.count).reshape(eta.shape[:-1])

    def slope(self, rows: Rows, eta: Float[Array, "models rows"]) -> Float[Array, "models rows"]:
        return self.sets.expected(eta)[1] / rows.size

    def expansion(self, rows: Rows, eta: Float[Array, "models rows"], beta: Beta) -> Expansion:
        """Its variance is Poisson's, which overstates the information by the risk sets' means."""
        log_totals, expected = self.sets.expected(eta)
        mean = expected / rows.size
        return Expansion(log_totals @ self.sets.count, mean, mean)

    def beyond_rows(self, beta: Float[Array, "*models slots"]) -> Float[Array, "*models"]:
        return -self.n * beta[..., 0] ** 2 / 2

    def whole_gradient(self, beta: Beta, of_rows: Beta, further: Array | None) -> Beta:
        return xp.where(np.arange(beta.shape[1]) == 0, -self.n * beta, of_rows)

    def whole_information(
        self, columns: Columns, beta: Beta, found: Local, mixed: Beta | None, further: Array | None
    ) -> Float[Array, "models slots slots"]:
        rows = self.rows

        def between(columns: Columns, beta: Beta) -> Array:
            own = rows.design(columns)
            return self.sets.mean_products(rows.shifted((beta[:, None] @ own)[:, 0]), own[:, 1:])

        bytes_each = 2 * NUMBER * rows.size.size * beta.shape[1]
        of_slopes = found.information[:, 1:, 1:] - map_items(between, bytes_each, columns, beta)
        return block_diagonal(self.n * xp.ones((1, 1)), of_slopes)

    def roots(self, information: np.ndarray, ridge: float, beta: np.ndarray) -> np.ndarray:
        weights = information * self.size
        centred = self.Z - np.average(self.Z, 1, weights)[:, None]
        of_rows = centred * np.sqrt(weights)
        pinned = ridge + self.n * (np.arange(len(self.Z)) == 0)
        curvature = np.hstack([of_rows, self.factor * np.sqrt(pinned)[:, None]])
        return np.stack([curvature, np.hstack([0 * of_rows, self.factor])])

    def reported(self, drawn: Drawn) -> Drawn:
        return drawn._replace(ids=drawn.ids[:, 1:], beta=drawn.beta[..., 1:])

    def margins(self, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The likelihood never falls if each event has the highest η at risk, so that ties agree.

        Each row is set against the last of the next events. That one is set against the one before.
        """
        sets = self.sets
        row = np.arange(len(design))
        leader = np.asarray(sets.last)[sets.first_term]
        earlier = np.asarray(sets.last)[sets.first_whole_term]
        is_leader = leader == row
        against = np.where(is_leader & (sets.first_whole_term >= 0), earlier, leader)
        return design[against] - design, 1.0 * (is_leader | (self.y == 0))


class NormalDensity(Mixing):
    """N(0, (λ·G)⁻¹) on the slopes, with λ = n/(δ + 1). It is flat in the pinned intercept."""

    is_mixture: ClassVar[bool] = False

    def ridge(self, t: Array | float) -> Array:
        return self.precision * xp.ones_like(t)

    def pull_at(self, beta: Beta, q: Array, d: Array, slots: int, bands: Array | None) -> Pull:
        ridge = self.ridge(q)
        return Pull(self._log_normal(q, d), ridge, ridge * beta[:, 0])

    def log_density(
        self, beta: Array, bands: Array | None = None, d: Array | None = None
    ) -> Float[Array, "*draws"]:
        return self._log_normal((beta[..., 1:] ** 2).sum(-1), beta.shape[-1] if d is None else d)

    def _log_normal(self, q: Array, d: Array | int) -> Array:
        return ((d - 1) * xp.log(self.precision / (2 * np.pi)) - self.precision * q) / 2


class CoxRegression(GLMRegression):
    """η is 0 at the means of the columns and of the offset."""

    @functools.cached_property
    def order(self) -> Int[np.ndarray, " rows"]:
        """The design's rows, as `sets` has them."""
        return at_risk(*self._timeline)

    @functools.cached_property
    def sets(self) -> RiskSets:
        return RiskSets.of(*(each[self.order] for each in self._timeline))

    @functools.cached_property
    def offset_level(self) -> float:
        offset = self.problem.design.beside("offset")
        return 0.0 if offset is None else float(np.average(offset, weights=self.frequency))

    @functools.cached_property
    @computing()
    def row_weights(self) -> Column:
        """The expected events at β = 0."""
        weights = np.zeros(self.problem.design.n)
        weights[self.order] = self.sets.expected(self._offset[None])[1][0]
        return weights

    @functools.cached_property
    def screened(self) -> Float[np.ndarray, "n columns"]:
        """The columns, centred within strata, and on any scale."""
        design = self.problem.design
        stratum = self._timeline[0][self.order]
        weights = self.row_weights[self.order, None]
        starts = np.flatnonzero(self.sets.depth == 0)
        found = self.family.compared(design.X, design.response) / (self.units / 2)
        means = np.add.reduceat(found[self.order] * weights, starts) / np.add.reduceat(
            weights, starts
        )
        found[self.order] -= means[stratum[starts].searchsorted(stratum)]
        return found

    @functools.cached_property
    def scales(self) -> Scales:
        centre = np.average(self.problem.design.X / self.units, 0, self.frequency)
        return Scales(
            self.units, centre, np.sqrt(np.average(self.screened**2, 0, self.row_weights))
        )

    @functools.cached_property
    @computing()
    def observations(self) -> Observations:
        columns = self.problem.order
        Z = np.zeros((columns.size + 2, self.order.size))
        Z[0] = 1.0
        Z[1:-1] = self.screened[np.ix_(self.order, columns)].T / self.scales.sd[columns, None]
        events = self._timeline[2][self.order]
        size = self.row_weights[self.order]
        d0 = 1 + self.problem.always
        poisson = Observations.build(self.family, Z, events, size, self._offset, d0)
        return anchored(PartialLikelihood.of(poisson, self.sets))

    def working_response(self) -> tuple[Column, float]:
        """The martingale residuals, over the expected events."""
        expected = self.row_weights
        residual = self._timeline[2] - expected
        return residual / np.where(expected > 0, expected, 1.0), float(expected.sum())

    def coefficients(self, average: ModelAverage) -> SurvivalCoefficients:
        return SurvivalCoefficients(self, average)

    def is_separated(self, mask: Mask) -> bool:
        """A monotone likelihood leaves the prior's normal tails, and so every moment."""
        return False

    def observation_interval(self, law: DrawnCoefficients, new: NewData, level: float) -> Cautioned:
        raise InputError(
            _NO_LAW + "For the relative hazard's, use " + Option("kind", "mean") + "; and for the "
            "chance of outliving a time, survival."
        )

    @functools.cached_property
    def _timeline(self) -> tuple[np.ndarray, Column, Column]:
        return _timeline(self.problem.design.response)

    @functools.cached_property
    def _offset(self) -> Column:
        offset = self.problem.design.beside("offset")
        centred = 0.0 if offset is None else offset - self.offset_level
        return (np.log(self.frequency) + centred)[self.order]
