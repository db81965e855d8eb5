"""y ~ Binomial(N, μ(η)): binary responses, and successes in trials."""

import abc
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from jaxtyping import Float
from scipy import special

from pepjax.data import tables
from pepjax.data.names import listing
from pepjax.data.response import Column, Computed, Response
from pepjax.errors import InputError
from pepjax.execution.backend import Array, log_sigmoid, sigmoid, xp
from pepjax.families.glm.family import GLM, read_counts, require_variation
from pepjax.messages import Option
from pepjax.numerics.logarithm import fast_log
from pepjax.problem.family import BatchedSelection, Binning

if TYPE_CHECKING:
    from pepjax.problem.problem import Problem
    from pepjax.search.space import ModelSpace

_SURE_LOGIT = 40.0
"""Past this, a probability is 1 in float64."""


def _jeffreys_interval(events: np.ndarray, size: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return np.asarray(special.betaincinv(events + 0.5, size - events + 0.5, levels))


class Binomial(GLM):
    """ℓ = r·log μ + (1 − r)·log(1 − μ). A link needs `link` and `logs`."""

    name: ClassVar[str] = "binomial"
    link_name: ClassVar[str]
    roles: ClassVar[tuple[str, ...]] = ("weights", "trials", "offset")
    takes_labels: ClassVar[bool] = True
    largest_mean: ClassVar[float] = 1.0
    log_prior_mass: ClassVar[float] = math.log(math.pi)
    """√v·dt = dμ/√(μ(1 − μ)), under any link."""
    binning: ClassVar[Binning] = Binning("probability", "proportion", 1.0, _jeffreys_interval)

    @abc.abstractmethod
    def logs(self, eta: Array) -> tuple[Array, Array, Array]:
        """log μ, log(1 − μ) and log μ′, which keep their digits far into the tails."""

    def mean(self, eta: Array) -> Array:
        return xp.exp(self.logs(eta)[0])

    def log_likelihood(self, rate: Array, eta: Array) -> Array:
        log_success, log_failure, _ = self.logs(eta)
        return rate * log_success + (1 - rate) * log_failure

    def score(self, rate: Array, eta: Array) -> Array:
        log_success, log_failure, log_slope = self.logs(eta)
        return rate * xp.exp(log_slope - log_success) - (1 - rate) * xp.exp(log_slope - log_failure)

    def information(self, eta: Array) -> Array:
        log_success, log_failure, log_slope = self.logs(eta)
        return xp.exp(2 * log_slope - log_success - log_failure)

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def saturated(self, rate: Column) -> Column:
        return special.xlogy(rate, rate) + special.xlogy(1 - rate, 1 - rate)

    def log_constant(self, y: Column, size: Column) -> Column:
        return -np.log1p(size) - special.betaln(y + 1, size - y + 1)

    def cdf(self, y: np.ndarray, size: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return np.where(y < size, special.betainc(np.maximum(size - y, 1), y + 1, 1 - mean), 1.0)

    def read(self, values: Any, label: str, beside: Mapping[str, Column]) -> Response:
        trials = beside.get("trials")
        labels = _labels(values, label) if trials is None else None
        response = Response(_successes(values, label, labels, trials), beside, labels)
        require_variation(response, label, 1.0 if trials is None else trials)
        return response

    def read_new(self, values: Any, fitted: Response, beside: Mapping[str, Column]) -> Column:
        return _successes(values, "The response y", fitted.labels, beside["trials"])

    def response_cautions(
        self, response: Response, name: str, computed: Mapping[str, Computed]
    ) -> list[str]:
        """The warning for frequencies that were given as trials."""
        trials = response.beside.get("trials")
        is_from_failures = "trials" in computed and computed["trials"].source.steps
        if trials is None or is_from_failures or response.y.max() > 1 or trials.max() == 1:
            return []
        return [
            f"The response {listing([name])} is only ever 0 or 1, and with "
            + Option("trials", ...)
            + " that means at most one success in all of a row's trials. If each row stands for "
            "so many equal ones, give those numbers in " + Option("weights", ...) + "."
        ]

    def batched(self, problem: "Problem", space: "ModelSpace") -> BatchedSelection | None:
        from pepjax.families.glm.many import BinarySelection

        return BinarySelection.of(self, problem, space)

    def describe(self, response: Response) -> str:
        start = f"binomial, {self.link_name} link"
        if "trials" in response.beside:
            trials = (response.beside["trials"] * response.beside.get("weights", 1)).sum()
            return f"{start}; successes in {trials:,.0f} trials"
        other, event = response.labels or ("0", "1")
        return f"{start}; the event is {event!r}, against {other!r}"


class Logistic(Binomial):
    """The canonical link, for which b(η) = log(1 + e^η). All after `logs` is only for speed."""

    link_name: ClassVar[str] = "logit"
    is_self_concordant: ClassVar[bool] = True

    def link(self, mean: Array) -> Array:
        return xp.log(mean) - xp.log1p(-mean)

    def logs(self, eta: Array) -> tuple[Array, Array, Array]:
        return log_sigmoid(eta), log_sigmoid(-eta), log_sigmoid(eta) + log_sigmoid(-eta)

    def mean(self, eta: Array) -> Array:
        return sigmoid(eta)

    def information(self, eta: Array) -> Array:
        odds = xp.exp(-xp.abs(eta))
        return odds / (1 + odds) ** 2

    def cumulant(self, rate: Array, eta: Array) -> Array:
        return xp.maximum(fast_log(1 + xp.exp(xp.minimum(eta, _SURE_LOGIT))), eta)

    def slope(self, rate: Array, eta: Array) -> Array:
        return sigmoid(eta)

    def expansion(self, rate: Array, eta: Array) -> tuple[Array, Array, Array]:
        odds = xp.exp(xp.minimum(eta, _SURE_LOGIT))
        total = 1 + odds
        mean = odds / total
        return xp.maximum(fast_log(total), eta), mean, mean / total

    def least_information(self, log_likelihood: Array, y: Array, size: Array) -> Array:
        """At a maximum, −ℓ is the sum of the trials' entropies, each at most 2·log 2·√b″."""
        return np.minimum(log_likelihood, 0) ** 2 / (4 * math.log(2) ** 2 * size.sum())

    def log_most_density(
        self, precision: float, d: Float[np.ndarray, " sizes"], alpha: float
    ) -> tuple[Float[np.ndarray, " sizes"], Float[np.ndarray, " sizes"]]:
        """v ≤ 1/4, and ∫ √v dt = π."""
        return d / 2 * np.log(precision / 4 / (2 * np.pi)) + np.log(np.pi), np.zeros(d.size)


def _successes(values: Any, label: str, labels: list[str] | None, trials: Column | None) -> Column:
    """A response, old or new, as numbers of events."""
    if labels is not None:
        codes, found = tables.as_labels(values)
        if set(found) <= set(labels):
            return np.array([labels.index(each) for each in found], float)[codes]
        # 0 and 1 may stand for the labels, unless either is itself a label.
        is_binary = tables.is_numeric(values) and np.isin(np.asarray(values, float), (0, 1)).all()
        if not is_binary or {"0", "1"}.intersection(labels):
            strange = listing(each for each in found if each not in labels)
            raise InputError(f"{label} holds {strange}, but the labels are {listing(labels)}.")
    y = read_counts(values, label, 0)
    trials = np.ones(y.size) if trials is None else trials
    is_over = y > trials
    if is_over.any():
        row = int(is_over.argmax())
        raise InputError(
            f"{label} has more successes than trials in {is_over.sum()} of {y.size} rows (first at "
            f"position {row}: {y[row]:g} of {trials[row]:g}). Give each row's number of trials in "
            + Option("trials", ...)
            + "."
        )
    return y


def _labels(values: Any, label: str) -> list[str] | None:
    """The last of two is the event, as in R. Numbers that are 0 and 1 need no labels."""
    if tables.is_numeric(values) and not tables.is_logical(values):
        numbers = tables.finite(values, label)
        if np.isin(numbers, (0, 1)).all():
            return None
        if (numbers % 1).any():
            raise InputError(
                f"{label} holds fractions, such as {numbers[(numbers % 1).argmax()]:g}. Give 0 "
                "and 1, or numbers of successes with " + Option("trials", ...) + "."
            )
    levels = tables.as_labels(values).levels
    if len(levels) == 1:
        raise InputError(f"{label} is constant: there is nothing to explain.")
    if len(levels) > 2:
        raise InputError(
            f"{label} has {len(levels)} different values ({listing(levels)}), but a binomial one "
            "needs two labels. Merge some, or give numbers of successes with "
            + Option("trials", ...)
            + "."
        )
    return levels
