"""The `Regression` of any likelihood that each model must be fitted to.

A new family writes `rule`, `draws`, `mean` and `explained`. Both searches, `coef`, `sample` and
`predict` then work. Everything else here has a default.
"""

import abc
import dataclasses
import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.data.new_data import NewData
from pepjax.data.response import Column
from pepjax.errors import InputError
from pepjax.execution import work
from pepjax.execution.runtime import computing
from pepjax.families.fitted.coefficients import Drawn, DrawnCoefficients
from pepjax.integration.scorer import MaskSummariser, Rule, Scorer
from pepjax.messages import Option
from pepjax.numerics.statistics import Statistics
from pepjax.numerics.wide import statistics_by_blocks
from pepjax.problem.family import Cautioned, Mask, ModelAverage, Regression
from pepjax.search.base import Task
from pepjax.search.mc3.remembered import RememberedNeighbours

_MOST_EXPLAINED = 0.99
"""Of the working response. A search takes an exact least-squares fit for a fault, which here it is
not, so one more row holds a residual that no column can fit."""


class Scales(NamedTuple):
    """The way from the design's columns to standardised ones: (x/unit − centre)/sd."""

    unit: Float[np.ndarray, " columns"]
    """A power of two, which changes no digit and keeps any finite square in range."""
    centre: Float[np.ndarray, " columns"]
    """0 without an intercept."""
    sd: Float[np.ndarray, " columns"]


class Screening(Statistics):
    """Least squares on a working response. They tell ranks and order the terms, and no more."""

    origin: Int[np.ndarray, " p"]
    """Each column's place among the problem's free ones."""

    def restricted(self, columns: Int[np.ndarray, " kept"]) -> "Screening":
        return Screening(**vars(super().restricted(columns)), origin=self.origin[columns])


class FittedRegression(Regression):
    """Coefficients are those of the rows of `standardised`."""

    @abc.abstractmethod
    def rule(self, columns: Int[np.ndarray, " some"], slots: int) -> Rule:
        """The Bayes factors of models of up to `slots` of these free columns.

        It finds each model's mask over them in `Summary.detail`. Bounds and previews are optional.
        """

    @abc.abstractmethod
    def draws(
        self,
        masks: Bool[np.ndarray, "columns models"],
        counts: Int[np.ndarray, " models"],
        random: np.random.Generator,
    ) -> Iterable[Drawn]:
        """At least so many weighted draws from each model's posterior."""

    @abc.abstractmethod
    def mean(self, eta: np.ndarray) -> np.ndarray:
        """What is predicted at a linear predictor. It must rise with η."""

    def observation_interval(self, law: DrawnCoefficients, new: NewData, level: float) -> Cautioned:
        """The rows mean, lower and upper, of new responses."""
        raise InputError(
            "This family has no law of a new observation. Use " + Option("kind", "mean") + "."
        )

    def log_predictive(self, law: DrawnCoefficients, new: NewData, y: Column) -> Cautioned:
        raise InputError("This family has no law of a new observation.")

    def sampling_work(self, mask: Bool[np.ndarray, " columns"]) -> work.Sampling:
        """Of `draws`, in models like this one."""
        slots = 1 + self.problem.always + int(mask.sum())
        return work.importance_sampling(self.problem.design.n, slots)

    def is_separated(self, mask: Mask) -> bool:
        """Whether only the prior bounds some of a model's coefficients."""
        return False

    @property
    def has_log_link(self) -> bool:
        """Whether the mean grows as e^η, so that its posterior mean may not exist."""
        return False

    @property
    def row_weights(self) -> Column:
        """How many observations each row holds."""
        return np.ones(self.problem.design.n)

    @property
    def offset_level(self) -> float:
        """The part of the offset that the family's own intercept has taken in."""
        return 0.0

    @property
    def screened(self) -> Float[np.ndarray, "n columns"]:
        """The columns whose least squares tell the ranks."""
        return self.problem.design.X

    def working_response(self) -> tuple[Column, float]:
        """Values whose least-squares fit ranks the terms; and their total square under the null.

        Forward selection takes a term that explains more of that total than BIC asks for.
        """
        return self.problem.design.y, 0.0

    @functools.cached_property
    def units(self) -> Float[np.ndarray, " columns"]:
        """As in `Scales`."""
        X = self.problem.design.X
        return np.ldexp(1.0, np.frexp(np.maximum(X.max(0), -X.min(0)))[1] - 1)

    @functools.cached_property
    def scales(self) -> Scales:
        X = self.problem.design.X
        share = self.row_weights / self.row_weights.sum()
        unit = self.units
        scaled = X / unit
        centre = share @ scaled * self.problem.family.has_intercept
        return Scales(unit, centre, np.sqrt(share @ (scaled - centre) ** 2))

    def standardised(self, X: Float[np.ndarray, "n columns"]) -> Float[np.ndarray, "columns+2 n"]:
        """Rows of ones, of the columns in `always`, of the free ones, and of zeros for padding."""
        unit, centre, sd = self.scales
        order = self.problem.order
        Z = np.zeros((order.size + 2, len(X)))
        Z[0] = 1.0
        Z[1:-1] = (X / unit - centre).T[order] / sd[order, None]
        return Z

    @computing()
    def statistics(self) -> Screening:
        problem = self.problem
        weights = self.row_weights
        working, total = self.working_response()
        plain = statistics_by_blocks(
            self.screened, working, None, problem.always, weights / weights.mean(), problem.order
        )
        observed = np.nan_to_num(plain.reference.scale**2) * weights.mean()
        share = _MOST_EXPLAINED * observed / (max(observed, total) or 1.0)
        factor = np.pad(np.nan_to_num(plain.data), ((0, 1), (0, 0)))
        factor[:, -1] *= np.sqrt(share)
        factor[-1, -1] = np.sqrt(1 - share)
        n = float(np.round(weights.sum()))
        mean = np.zeros(1 + problem.always)
        reference = dataclasses.replace(plain.reference, n=n, n_star=n, mean=mean)
        return Screening(reference, plain.units, factor, None, None, np.arange(plain.p))

    def scorer(self, statistics: Statistics, slots: int) -> Scorer:
        assert isinstance(statistics, Screening)
        rule = self.rule(statistics.origin, slots)
        return Scorer(statistics.data[None], MaskSummariser(), rule, statistics.p)

    def neighbours(self, task: Task) -> RememberedNeighbours:
        return RememberedNeighbours(task.scorer, task.space, self.problem.design.n)

    def coefficients(self, average: ModelAverage) -> DrawnCoefficients:
        return DrawnCoefficients(self, average)
