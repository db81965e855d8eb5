"""What the Bayes factors of all logistic and Poisson models share.

To a search they are one more `Rule`. It fits each model by least squares as usual, which tells the
rank and orders the terms, and the rule then fits the model's columns to the rows.
"""

import abc
import dataclasses
import functools
from collections.abc import Iterator
from typing import ClassVar, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution import costs, work
from pepjax.execution.backend import Array, Scalar, is_tracing, xp
from pepjax.execution.batches import pieces
from pepjax.execution.costs import Cost
from pepjax.execution.pytrees import static
from pepjax.execution.work import Sampling
from pepjax.families.fitted.coefficients import Drawn
from pepjax.families.glm.additions import Added
from pepjax.families.glm.likelihood import Beta, in_parts, merged
from pepjax.families.glm.newton import Mode, maximise
from pepjax.families.glm.observations import Columns, NewRow, Observations
from pepjax.integration.scorer import CeilingByModel, Preview, Rule, Summary, exact_at_null
from pepjax.numerics.arrays import EPSILON, Estimate
from pepjax.numerics.neighbourhood import Terms

Masks = Bool[np.ndarray, "p models"]

_FINEST = 4
"""The last effort. Past it, the tolerance of a fit would be below rounding."""
_CONVERGED = 1e-6
"""Of a root mean square change in η: the accuracy of every other Bayes factor."""
_USABLE = 1e-3
"""With a larger error in its score, a fit is no basis for a preview."""
_MODELS_A_BATCH = 512
_FEW_SLOTS = 24
"""So many models share the products of pairs of columns; and half as many, if they are larger."""
_ENTRIES_A_BATCH = 2**15
"""In the matrices of `by_size`, for each size. Each batch has its own random stream, so this is
part of what a seed gives."""


class Unfitted(Exception):
    """Newton's method failed on these free columns. The front explains it by name."""

    def __init__(self, columns: Int[np.ndarray, " size"]) -> None:
        self.columns = columns


class GLMRule(Rule):
    """One prior on one data set. With any `effort`, models have orthonormal columns."""

    needs_maximum: ClassVar[bool]
    """Whether the prior is built on the maximum-likelihood estimate."""

    data: Observations
    reference: Scalar
    """The reference model's log marginal likelihood, as `integrate` gives it."""
    largest: int = static()
    effort: int = static()

    @abc.abstractmethod
    def integrate(self, columns: Columns) -> tuple[Estimate, Mode]:
        """Log marginal likelihoods, up to one constant; and each model's highest point."""

    def fit(self, columns: Columns) -> Mode:
        return self.integrate(columns)[1]

    @abc.abstractmethod
    def gains(self, columns: Columns, beta: Beta, added: Added, terms: Terms) -> Preview:
        """`preview`, with the arguments of `additions`."""

    @abc.abstractmethod
    def draws(
        self, masks: Masks, counts: Int[np.ndarray, " models"], random: np.random.Generator
    ) -> Iterator[Drawn]:
        """At least so many draws from each model's posterior."""

    @abc.abstractmethod
    def ceiling(self, masks: Masks, sizes: Int[np.ndarray, "sizes models"]) -> np.ndarray:
        """A `CeilingByModel`."""

    @abc.abstractmethod
    def log_predictive(self, masks: Masks, weight: np.ndarray, row: NewRow, seed: int) -> float:
        """log Σ weight·E[exp(N·ℓ)] for a new row, under each model's posterior, however small."""

    def ceiling_by_model(self) -> CeilingByModel | None:
        family = self.data.family
        return self.ceiling if family.is_self_concordant or family.log_prior_mass < np.inf else None

    def __call__(self, models: Summary) -> Estimate:
        assert models.detail is not None
        return self.fitted(models.detail)[0]

    def fitted(self, masks: Bool[Array, "p models"]) -> tuple[Estimate, Beta]:
        columns = self.columns(masks)
        (value, error), mode = self.integrate(columns)
        estimate = exact_at_null(Summary.of_masks(masks), value - self.reference, error)
        return estimate, xp.where(error[:, None] < _USABLE, columns.plain(mode.beta), np.nan)

    def within(self, largest: int) -> Self:
        return dataclasses.replace(self, largest=largest)

    def preview(
        self, masks: Array, coefficients: Array, columns: Array, widths: tuple[int, ...]
    ) -> Preview:
        own = self.data.columns(masks, self.largest if is_tracing() else self.data.p)
        slots = own.ids.shape[1]
        beta = xp.pad(coefficients, ((0, 0), (0, slots)))[:, :slots]
        d0 = self.data.d0
        added = slice(d0, -1) if columns.size == self.data.p else d0 + columns  # a slice is no copy
        gains = functools.partial(self.gains, added=added, terms=Terms.of(widths))
        return in_parts(gains, self.data, 1, own, beta)

    def columns(self, masks: Bool[Array, "p models"]) -> Columns:
        return self.data.columns(masks, self.largest, self.effort > 0)

    def calibrated(self) -> Self:
        """The rule with its `reference` set."""
        null = np.zeros((self.data.p, 1), bool)
        rule = self.finer()
        while rule is not None:
            value, error = rule.integrate(rule.columns(null))[0]
            if error[0] <= _CONVERGED / 10:
                return dataclasses.replace(self, reference=float(value[0]))
            rule = rule.finer()
        raise Unfitted(np.zeros(0, int))

    def log_likelihood(self, masks: Masks) -> Float[np.ndarray, " models"]:
        """At each model's `fit`."""
        found = np.empty(masks.shape[1])
        for places, columns in self.by_size(masks):
            found[places] = self.fit(columns).log_likelihood
        return found

    def linear_predictor(self, mask: Bool[np.ndarray, " p"]) -> tuple[Float[Array, " n"], int]:
        """At one model's `fit`, with its number of coefficients."""
        ((_, columns),) = self.by_size(mask[:, None])
        offset = self.data.offset
        beta = columns.plain(self.fit(columns).beta)[0]
        return beta @ self.data.Z[columns.ids[0]] + (0.0 if offset is None else offset), beta.size

    def by_size(self, masks: Masks) -> Iterator[tuple[np.ndarray, Columns]]:
        """Batches of models of one size, on orthonormal columns, with their places."""
        sizes = masks.sum(0)
        for size in np.unique(sizes).tolist():
            places = np.flatnonzero(sizes == size)
            count = _ENTRIES_A_BATCH // (self.data.d0 + size + 8) ** 2
            for some in pieces(places, count):
                yield some, self.data.columns(masks[:, some], size, orthonormal=True)

    def maxima(self, masks: Masks) -> tuple[Columns, Mode, Bool[Array, " models"]]:
        """Maximum-likelihood fits of models of any size, and which of them exist."""
        columns = self.data.columns(masks, self.data.p, self.effort > 0)
        mode = maximise(self.data, columns, _CONVERGED)
        return columns, mode, mode.distance + rounding(self.data, columns, mode) <= 2 * _CONVERGED

    @property
    def batch(self) -> int:
        return _MODELS_A_BATCH // (1 if self.data.d0 + self.largest <= _FEW_SLOTS else 2)

    @property
    def cost(self) -> Cost:
        rows = self._weighed(self.data.y.shape[0])
        return self.timed(costs.newton(rows, self.data.d0 + self.largest))

    @property
    def work(self) -> float:
        rows = self.data.y.shape[0]
        slots = self.data.d0 + self.largest
        of_risk_sets = 0.0 if self.data.are_independent else work.RUNNING_SUM * rows * slots
        return work.newton(self._weighed(rows), slots) + of_risk_sets

    def sampling_work(self, mask: Bool[np.ndarray, " p"]) -> Sampling:
        """Of `draws`, in models like this one. Draws without weights cost little."""
        slots = self.data.d0 + int(mask.sum())
        return work.importance_sampling(self._distinct_rows, slots)._replace(draw=0.0)

    @functools.cached_property
    def _distinct_rows(self) -> int:
        """Work is counted by these, so that grouping equal rows changes no result."""
        return self._weighed(merged(self.data, np.arange(len(self.data.Z))).y.size)

    def timed(self, cost: Cost) -> Cost:
        """A user's family may be written with SciPy, so it is compiled only on request."""
        is_shipped = type(self.data.family).__module__.startswith("pepjax.")
        return cost if is_shipped else dataclasses.replace(cost, compiling=np.inf)

    def _weighed(self, rows: int) -> int:
        """As many rows of a logistic regression take as long."""
        return round(rows * self.data.family.row_work)

    def finer(self) -> Self | None:
        return None if self.effort >= _FINEST else dataclasses.replace(self, effort=self.effort + 1)

    def refuse(self, model: Summary) -> None:
        assert model.detail is not None
        raise Unfitted(np.asarray(self.data.origin)[np.asarray(model.detail)])


def rounding(data: Observations, columns: Columns, mode: Mode) -> Float[Array, " models"]:
    """The relative error of the curvature in its flattest direction.

    It is large if columns are nearly collinear, or if the likelihood has flattened out.
    """
    least = xp.where(columns.is_used, xp.linalg.diagonal(mode.root), np.inf).min(1)
    return 4 * EPSILON * data.n * data.information / least**2


def or_larger(bounds: Array) -> np.ndarray:
    """Bounds along the first axis, turned into bounds for each place or any later one."""
    return np.maximum.accumulate(bounds[::-1])[::-1]
