"""The contract of a family. No code outside `families/` knows more of one.

| Class | Answers | For |
|---|---|---|
| `Family` | how to read a response, and which priors it takes | any data |
| `Regression` | how to score a model, and when one has no answer | one `Problem` |
| `Coefficients` | the posterior of the coefficients, and predictions | one `ModelAverage` |

`families/fitted/` fills in most of the last two, for any likelihood that is fitted to the rows.
"""

import abc
import functools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pepjax.data.new_data import NewData
from pepjax.data.response import Column, ResponseReader
from pepjax.errors import InputError
from pepjax.execution.backend import Array
from pepjax.execution.costs import Cost
from pepjax.execution.pytrees import Module
from pepjax.integration.scorer import Scorer
from pepjax.numerics.statistics import Statistics
from pepjax.priors.base import Prior
from pepjax.problem.methods import Integration
from pepjax.search.base import Models, Task
from pepjax.search.findings import Findings
from pepjax.search.mc3.chains import MarkovChains
from pepjax.search.mc3.target import Target
from pepjax.search.models import ModelSample
from pepjax.search.neighbours import Neighbours
from pepjax.search.space import ModelSpace
from pepjax.within.base import Posterior

if TYPE_CHECKING:
    from pepjax.problem.problem import Problem

Mask = Bool[np.ndarray, " p"]
"""One model, over the free terms."""

Cautioned = tuple[np.ndarray, list[str]]
"""Results, and any warnings about them."""


class Binning(NamedTuple):
    """How to set the rows of a bin against their predictions, for a response that is a count."""

    predicted: str
    observed: str
    """What to call each."""
    largest: float
    interval: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    """The quantiles of a bin's rate, from its events, its size and some levels."""
    inflation: Callable[[np.ndarray, np.ndarray], Any] = lambda predicted, parameters: 1.0
    """Each row's variance over what `interval` assumes, at the means of `Family.reported`."""


class RowStatistics(Statistics):
    """What `pepjax.core` needs of traced data, if least squares do not settle a model.

    The fields that it inherits tell only ranks.
    """

    @abc.abstractmethod
    def default_prior(self) -> Prior: ...

    @abc.abstractmethod
    def scorer(self, prior: Prior, largest: int, effort: int) -> Scorer:
        """One that has a derivative, and whose `error` covers all of its own."""


class Selection(NamedTuple):
    """Over the free terms. The rest means nothing unless `is_accurate`."""

    is_accurate: Bool[Array, "*cases"]
    inclusion: Float[Array, "*cases p"]
    map_model: Bool[Array, "*cases p"]
    log_evidence: Float[Array, "*cases"]


class BatchedSelection(Module):
    """A whole selection as a pure function of the data, with nothing beside the response.

    It must not be `is_accurate` where `select` would warn or refuse.
    """

    @abc.abstractmethod
    def __call__(self, X: Float[Array, "n columns"], y: Float[Array, " n"]) -> Selection: ...

    @abc.abstractmethod
    def cost(self, n: int) -> Cost:
        """Of one data set."""


class Family(ResponseReader, Module):
    """A law of the response, given a linear predictor."""

    name: ClassVar[str]

    has_intercept: ClassVar[bool] = True

    parameters: ClassVar[tuple[str, ...]] = ()
    """What a posterior draw holds after the coefficients, such as "sigma2"."""

    reported: ClassVar[tuple[str, ...]] = ()
    """Those of them that have a row in `coef`, and a line in the summary."""

    is_least_squares: ClassVar[bool] = False
    """Whether least squares settles each model. Only then is there an n*, and `empirical_bayes`."""

    is_survival: ClassVar[bool] = False
    """Whether the response is a censored time, so that a fit has curves, and no residuals."""

    binning: ClassVar[Binning | None] = None
    """With one, the fit is checked by a calibration plot, and not by its residuals."""

    @abc.abstractmethod
    def default_prior(self) -> Prior: ...

    def require_settings(self, prior: Prior, integration: Integration) -> None:
        """Refuse a prior or a method of integration that has no meaning here. It needs no data."""

    @abc.abstractmethod
    def regression(self, problem: "Problem") -> "Regression": ...

    def traced_statistics(
        self, X: Array, y: Array, beside: Mapping[str, Array], always: int
    ) -> RowStatistics:
        """For `pepjax.core`. The data are not checked."""
        raise InputError(f"pepjax.core does not cover the {self.name} family.")

    def batched(self, problem: "Problem", space: ModelSpace) -> BatchedSelection | None:
        """For `select_many`, if data sets like this one suit it. Least squares need none."""
        return None

    def require_least_squares(self, reason: str) -> None:
        if not self.is_least_squares:
            raise InputError(f"The family must be Gaussian here, not {self.name}: {reason}")


class ModelAverage(NamedTuple):
    """The models that coefficients are averaged over: the whole posterior, or just one."""

    inclusion: Float[np.ndarray, " p"]
    kept: Mask
    """The terms that the masks of `models` are over."""
    models: Callable[[], ModelSample]
    """It may take another search, so it is called only if need be."""
    task: Task
    findings: Findings | None
    """None for a single model."""


class Regression(abc.ABC):
    """A family on one data set, under one prior."""

    def __init__(self, problem: "Problem") -> None:
        self.problem = problem

    @abc.abstractmethod
    def statistics(self) -> Statistics:
        """A least-squares problem, from which a search learns ranks and an order of the terms."""

    @abc.abstractmethod
    def scorer(self, statistics: Statistics, slots: int) -> Scorer:
        """The plain scorer of models of up to `slots` of the columns of these statistics."""

    @abc.abstractmethod
    def neighbours(self, task: Task) -> Neighbours:
        """The scores as chains need them."""

    @abc.abstractmethod
    def explained(self, models: Models) -> Float[np.ndarray, " models"]:
        """R², or the family's like of it."""

    @abc.abstractmethod
    def coefficients(self, average: ModelAverage) -> "Coefficients": ...

    @property
    def parameters(self) -> tuple[str, ...]:
        """As `Family.parameters`, with any that these data add."""
        return self.problem.family.parameters

    def posterior(self) -> Posterior:
        """Within each model, if least squares settles it."""
        return self.problem.prior.posterior(self.problem.statistics)

    def own_chains(
        self, task: Task, target: Target, count: int, random: np.random.Generator
    ) -> MarkovChains | None:
        """Any chains that do better than those on the `neighbours` alone."""
        return None

    def takes(self, prior: Prior) -> bool:
        """Whether a prior that the family takes has a meaning for these data too."""
        return True

    @property
    def can_leave_out(self) -> bool:
        """Whether `Coefficients.leave_one_out` has an answer."""
        return False

    def require_reference(self) -> None:
        """Refuse terms in `always` that cannot be fitted."""

    def require_answer(self, mask: Mask) -> None:
        """Refuse a model that has no Bayes factor, though its columns have full rank."""

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Turn the faults that a search meets into errors that name the terms."""
        yield

    def cautions(self, *masks: Mask) -> list[str]:
        """The warnings about the closest fit among these models."""
        return []

    def posterior_cautions(self, findings: Findings) -> list[str]:
        """The warnings that depend on what a search found."""
        return []

    def facts(self) -> dict[str, str]:
        """Any lines that the family adds to a summary, by their headings."""
        return {}

    def posterior_facts(self, average: Callable[[], "Coefficients"]) -> dict[str, str]:
        """The same for lines that need the averaged posterior: by default, `Family.reported`."""
        names = self.problem.family.reported
        table = average().parameter_summary(0.95).T if names else ()
        return {
            name.capitalize(): f"{mean:.3g}, with a 95% interval from {lower:.3g} to {upper:.3g}"
            for name, (mean, _, lower, upper, *_) in zip(names, table, strict=True)
        }


class Coefficients(abc.ABC):
    """One posterior. The coefficients are any intercept, and then the design's columns."""

    def __init__(self, problem: "Problem", average: ModelAverage) -> None:
        self.problem = problem
        self.average = average._replace(models=functools.cache(average.models))

    @abc.abstractmethod
    def summary(self, level: float, conditional: bool) -> Cautioned:
        """The rows mean, sd, lower, upper, positive and negative, by coefficient."""

    @abc.abstractmethod
    def mean(self) -> Float[np.ndarray, " coefficients"]: ...

    @abc.abstractmethod
    def mass(self) -> Float[np.ndarray, " coefficients"]:
        """The probability of not being 0."""

    @abc.abstractmethod
    def slab(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        """The means and sds of normal laws that make up one coefficient's, if it is not 0."""

    @abc.abstractmethod
    def sample(
        self, masks: Bool[np.ndarray, "kept draws"], random: np.random.Generator
    ) -> Float[np.ndarray, "draws values"]:
        """One draw from each of these models: the coefficients, and then `Family.parameters`."""

    @abc.abstractmethod
    def closest(self, masks: Bool[np.ndarray, "p models"]) -> int:
        """Which of these models has fitted values nearest to this posterior's."""

    @abc.abstractmethod
    def predict(self, new: NewData) -> Cautioned:
        """The posterior mean of each row's mean."""

    @abc.abstractmethod
    def interval(self, new: NewData, level: float, is_observation: bool) -> Cautioned:
        """The rows mean, lower and upper; of each row's mean, or of a new observation."""

    @abc.abstractmethod
    def log_predictive(self, new: NewData, y: Column) -> Cautioned: ...

    def survival(self, new: NewData, times: Float[np.ndarray, " times"], level: float) -> Cautioned:
        """The mean, lower and upper chance of outliving each time, by row; if `is_survival`."""
        raise NotImplementedError

    def parameter_summary(self, level: float) -> Float[np.ndarray, "6 reported"]:
        """As `summary`, for `Family.reported`."""
        return np.zeros((6, 0))

    def leave_one_out(self, own: NewData) -> Cautioned:
        """The columns of `Fit.leave_one_out`, as rows. own: the data's rows."""
        raise InputError(
            "Leave-one-out checks are for a Gaussian response, whose rows can be taken out of a "
            "posterior in closed form. Score held-out rows by log_predictive."
        )

    def standard_errors(self, new: NewData | None = None) -> np.ndarray:
        """The chains' Monte-Carlo error in `mean`; or for new rows, in `predict`."""
        raise InputError(
            "errors=True tells the error of the chains alone, but the coefficients of this family "
            "come from random draws too. Compare seeds."
        )
