"""The models that a predictive density is averaged over.

The density is Σ w(γ)·p(y_new | γ). For a far y_new that sum can be ruled by models of a minute
posterior probability w, which the list behind `coef` has dropped.
"""

import abc
import dataclasses
import functools
from contextlib import closing
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import logsumexp

from pepjax.data.response import Response
from pepjax.families.gaussian.law import CoefficientLaw
from pepjax.families.gaussian.weights import precisions
from pepjax.problem.problem import Mask, Problem
from pepjax.problem.scores import score_models
from pepjax.problem.task import make_task
from pepjax.progress import ProgressBar
from pepjax.search.automatic import choose
from pepjax.search.base import Search, Task
from pepjax.search.enumeration.search import Enumerate
from pepjax.search.findings import MOST_MODELS, Findings
from pepjax.search.models import ModelSample
from pepjax.search.space import ModelSpace

_FARTHEST = 1e4
"""A search sees a new row at most so many times as far out as the data reach. Going farther no
longer changes which models it finds, and rounding would make the columns collinear."""


class ObservedRows(NamedTuple):
    """New rows, in the user's units."""

    X: Float[np.ndarray, "rows columns"]
    y: Float[np.ndarray, " rows"]
    weights: Float[np.ndarray, " rows"]
    """On the scale on which the data's have a mean of 1."""

    def take(self, index: np.ndarray) -> "ObservedRows":
        return ObservedRows(*(field[index] for field in self))


class ListedModels(NamedTuple):
    """Models and their posterior weights.

    Under a `RoughRule` a weight is prior × rough Bayes factor, over the accurate evidence.
    """

    problem: Problem
    """Within the terms that the masks are over."""
    masks: Bool[np.ndarray, "kept models"]
    log_weight: Float[np.ndarray, " models"]
    is_by_chance: Bool[np.ndarray, " models"] | bool = False
    """Whether a model is so light that others like it may be missing."""


@dataclasses.dataclass(frozen=True)
class PredictiveModels(abc.ABC):
    """The lists of models for one `using`."""

    problem: Problem
    law: CoefficientLaw

    @property
    @abc.abstractmethod
    def usual(self) -> ListedModels:
        """Enough for any row that is not far out."""

    @property
    @abc.abstractmethod
    def complete(self) -> ListedModels | None:
        """Every model, if they are few enough."""

    def for_row(self, row: ObservedRows) -> ListedModels:
        """Enough for this row, however far out."""
        assert self.complete is not None
        return self.complete

    def smaller(self, listed: ListedModels) -> tuple[Bool[np.ndarray, "kept models"], np.ndarray]:
        """The models that lack one term of the heaviest of these, with their log weights."""
        return listed.masks[:, :0], np.zeros(0)


class OneModel(PredictiveModels):
    @functools.cached_property
    def usual(self) -> ListedModels:
        problem = self.law.problem
        masks = self.law.models().masks
        rough = score_models(problem, masks, roughly=True).estimate.value
        accurate = score_models(problem, masks).estimate.value
        return ListedModels(problem, masks, np.asarray(rough - accurate))

    @property
    def complete(self) -> ListedModels:
        return self.usual


class _Found(NamedTuple):
    """A posterior over the models of the terms `kept`, by the scores that a search uses."""

    kept: Mask
    models: ModelSample
    log_evidence: float

    def masks(self, kept: Mask) -> Bool[np.ndarray, "kept models"]:
        """Over more terms."""
        masks = np.zeros((kept.sum(), self.models.weight.size), bool)
        masks[self.kept[kept]] = self.models.masks
        return masks


@dataclasses.dataclass(frozen=True)
class AllModels(PredictiveModels):
    space: ModelSpace
    findings: Findings

    @functools.cached_property
    def usual(self) -> ListedModels:
        kept, models, _ = self._posterior
        masks = models.masks
        weight = models.weight
        log_weight = np.log(weight[weight > 0]) - self.findings.log_correction
        return ListedModels(self.problem.within(kept), masks[:, weight > 0], log_weight)

    @functools.cached_property
    def complete(self) -> ListedModels | None:
        if (count := self.space.restricted(self.findings.covered).count()) > MOST_MODELS:
            return None
        found = _run(Enumerate(keep=count), self._task(self.problem))
        masks = np.zeros((self.space.p, found.best.log_weight.size), bool)
        masks[self.findings.covered] = found.best.mask
        log_weight = found.best.log_weight - found.log_evidence - self.findings.log_correction
        return ListedModels(self.problem, masks, log_weight)

    def for_row(self, row: ObservedRows) -> ListedModels:
        """Importance sampling from both w and q, the posterior of the data with the new row.

        The two lists together stand for w + q, so a model's weight in them is multiplied by
        w/(w + q). That is right for any q, so q's prior need not be exactly the fit's.
        """
        if self.complete is not None:
            return self.complete
        longer = _with_row(self.problem, row)
        before = self._thorough
        after = self._search(longer)
        kept = before.kept | after.kept
        both = ModelSample.of(
            np.hstack([before.masks(kept), after.masks(kept)]),
            np.append(before.models.weight, after.models.weight),
        )
        merged, _ = both.distinct()
        masks = merged.masks
        weight = merged.weight
        problem = self.problem.within(kept)
        # Both lack the model prior, which cancels.
        log_w = score_models(problem, masks, roughly=True).estimate.value - before.log_evidence
        log_q = score_models(longer.within(kept), masks, roughly=True).estimate.value
        log_q -= after.log_evidence
        log_weight = np.log(weight) + log_w - np.logaddexp(log_w, log_q)
        has_rank = log_w > -np.inf
        log_weight -= logsumexp(log_weight[has_rank]) + self.findings.log_correction
        is_by_chance = weight[has_rank] < 2 / MOST_MODELS
        return ListedModels(problem, masks[:, has_rank], log_weight[has_rank], is_by_chance)

    def smaller(self, listed: ListedModels) -> tuple[Bool[np.ndarray, "kept models"], np.ndarray]:
        best = listed.masks[:, listed.log_weight.argmax(), None]
        masks = np.hstack([best, best & (np.arange(best.size)[:, None] != np.flatnonzero(best))])
        space = self.space.restricted(listed.problem.is_free[self.problem.is_free])
        log_weight = space.log_prior(masks.T) + score_models(listed.problem, masks).estimate.value
        log_weight = np.asarray(log_weight[1:] - log_weight[0] + listed.log_weight.max())
        is_possible = log_weight > -np.inf
        return masks[:, 1:][:, is_possible], log_weight[is_possible]

    @functools.cached_property
    def _posterior(self) -> _Found:
        if self.findings.correction is None:
            return _Found(self.law.kept, self.law.models(), self.findings.log_evidence)
        return self._search(self.problem)

    @functools.cached_property
    def _thorough(self) -> _Found:
        """A far row magnifies the error of short chains, so the default search replaces them."""
        if self.findings.chains is not None and self.findings.correction is None:
            return self._search(self.problem)
        return self._posterior

    def _task(self, problem: Problem) -> Task:
        return make_task(problem, self.space).restricted(self.findings.covered)

    def _search(self, problem: Problem) -> _Found:
        task = self._task(problem)
        found = _run(choose(task), task)
        held = found.held
        kept = self.findings.covered.copy()
        kept[kept] = held
        with closing(ProgressBar(None)) as bar:
            own = _Found(kept, found.models(task, held, bar), found.log_evidence)
        kept = kept | self.law.kept  # which is never empty
        return own._replace(kept=kept, models=ModelSample.of(own.masks(kept), own.models.weight))


def _run(search: Search, task: Task) -> Findings:
    with closing(ProgressBar(None)) as bar:
        return search.run(task, bar)


def _with_row(problem: Problem, row: ObservedRows) -> Problem:
    design = problem.design
    data = np.column_stack(design.any_rows)
    m = len(data)  # n, or fewer stand-ins
    centre = data.mean(0)
    step = np.append(row.X, row.y) - centre
    spread = np.ptp(data, axis=0)
    reach = (abs(step) / np.where(spread > 0, spread, np.inf)).max() * np.sqrt(row.weights[0])
    data = np.vstack([data, centre + step / max(reach / _FARTHEST, 1)])
    own = precisions(design)
    weights = np.append(np.full(m, design.n / m) if own is None else own, row.weights)
    longer = dataclasses.replace(design, n=design.n + 1)
    if design.stand_ins is None:
        rows = data[:, :-1], Response(data[:, -1], {"weights": weights})
        longer = dataclasses.replace(longer, rows=rows)
    else:
        stand_ins = design.stand_ins._replace(X=data[:, :-1], y=data[:, -1], weights=weights)
        longer = dataclasses.replace(longer, stand_ins=stand_ins)
    return dataclasses.replace(problem, design=longer)
