"""Generalised linear models on one data set: their rows, their rule, and why a fit may fail."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import logsumexp

from pepjax.data.names import listing
from pepjax.data.new_data import NewData
from pepjax.data.response import Column
from pepjax.errors import AccuracyError, InputError
from pepjax.execution.runtime import computing
from pepjax.execution.work import Sampling
from pepjax.families.fitted.coefficients import Drawn, DrawnCoefficients
from pepjax.families.fitted.regression import FittedRegression
from pepjax.families.glm import predictive
from pepjax.families.glm.chain.chains import JointChains
from pepjax.families.glm.dispersion import dispersion_cautions
from pepjax.families.glm.family import GLM
from pepjax.families.glm.far_values import are_too_far
from pepjax.families.glm.laplace import LaplaceRule
from pepjax.families.glm.newton import anchored
from pepjax.families.glm.observations import Observations
from pepjax.families.glm.priors import glm_rule
from pepjax.families.glm.rule import GLMRule, Unfitted
from pepjax.families.glm.separation import is_separated
from pepjax.integration.scorer import Summary, refine
from pepjax.messages import Call, Option
from pepjax.problem.family import Cautioned, Mask
from pepjax.problem.problem import Problem
from pepjax.search.base import Models, Task
from pepjax.search.findings import Findings
from pepjax.search.mc3.target import Target

_ROUNDING_AN_EVENT = 1e-15
"""About what each event adds to the rounding of a log likelihood."""
_MOST_TRIED_ALONE = 100
"""Terms, when looking for one that separates. Each takes a fit of its own."""


class GLMRegression(FittedRegression):
    def __init__(self, problem: Problem, family: GLM) -> None:
        super().__init__(problem)
        self.family = family

    @functools.cached_property
    def frequency(self) -> Column:
        """How many equal rows each one stands for."""
        weights = self.problem.design.beside("weights")
        return np.ones(self.problem.design.n) if weights is None else weights

    @functools.cached_property
    def offset_level(self) -> float:
        """Its mean; or for exposures, the log of theirs."""
        offset = self.problem.design.beside("offset")
        if offset is None:
            return 0.0
        if self.family.offset_is_exposure:
            return float(logsumexp(offset, b=self.frequency / self.frequency.sum()))
        return float(np.average(offset, weights=self.row_weights))

    @functools.cached_property
    def row_weights(self) -> Column:
        """N: the trials, or the exposures scaled to a mean of 1; times the frequencies."""
        design = self.problem.design
        trials = design.beside("trials")
        offset = design.beside("offset")
        size = self.frequency if trials is None else self.frequency * trials
        if offset is not None and self.family.offset_is_exposure:
            return size * np.exp(offset - self.offset_level)
        return size

    @property
    def has_log_link(self) -> bool:
        return self.family.largest_mean == np.inf

    @functools.cached_property
    @computing()
    def observations(self) -> Observations:
        design = self.problem.design
        offset = None if self.family.offset_is_exposure else design.beside("offset")
        data = Observations.build(
            family=self.family,
            Z=self.standardised(design.X),
            y=self.frequency * design.y,
            size=self.row_weights,
            offset=None if offset is None else offset - self.offset_level,
            d0=1 + self.problem.always,
        )
        return anchored(self.family.widened(data, self.frequency))

    @functools.cached_property
    def whole_rule(self) -> GLMRule:
        """For any model."""
        problem = self.problem
        with self.explaining(), computing():
            rule = glm_rule(problem.prior, self.observations, problem.statistics.reference)
            return dataclasses.replace(rule.calibrated(), largest=problem.room)

    def rule(self, columns: Int[np.ndarray, " some"], slots: int) -> GLMRule:
        data = self.observations
        data = data if columns.size == data.p else data.restricted(columns)
        return dataclasses.replace(self.whole_rule, data=data, largest=slots)

    def draws(
        self,
        masks: Bool[np.ndarray, "columns models"],
        counts: Int[np.ndarray, " models"],
        random: np.random.Generator,
    ) -> Iterable[Drawn]:
        return map(self.observations.reported, self.whole_rule.draws(masks, counts, random))

    def sampling_work(self, mask: Bool[np.ndarray, " columns"]) -> Sampling:
        return self.whole_rule.sampling_work(mask)

    def own_chains(
        self, task: Task, target: Target, count: int, random: np.random.Generator
    ) -> JointChains | None:
        """Only `LPEP` is a density on the coefficients. No joint chain bridges a gap in sizes."""
        rule = task.scorer.rule
        if not isinstance(rule, LaplaceRule) or target.counts is not None:
            return None
        return JointChains(task, rule, target, count, random)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.asarray(self.family.mean(eta))

    def working_response(self) -> tuple[Column, float]:
        """The scores at the constant model, whose least squares are Newton's first step."""
        data = self.observations
        eta = np.add(data.intercept, 0.0 if data.offset is None else data.offset)
        score = self.family.score(data.y / data.size, eta)
        return np.asarray(score), float((data.size * self.family.information(eta)).sum())

    def observation_interval(self, law: DrawnCoefficients, new: NewData, level: float) -> Cautioned:
        return predictive.count_interval(self.family, law, new, level)

    def log_predictive(self, law: DrawnCoefficients, new: NewData, y: Column) -> Cautioned:
        with self.explaining():
            return predictive.log_predictive(self, law, new, y)

    @computing()
    def explained(self, models: Models) -> Float[np.ndarray, " models"]:
        """The share of the constant model's deviance that each model explains.

        Without a deviance it is Cox and Snell's 1 − exp(−2·gain/n), in the log likelihood's gain.
        """
        data = self.observations
        rule = self.whole_rule
        alone = dataclasses.replace(rule, data=dataclasses.replace(data, d0=data.first_slope))
        constant = alone.log_likelihood(np.zeros((alone.data.p, 1), bool))
        gain = rule.log_likelihood(self.problem.columns(models.mask)) - constant
        has_columns = models.mask.any(0) | (self.problem.always > 0)
        if not self.family.has_deviance:
            return -np.expm1(-2 * np.fmax(gain, 0) / data.n) * has_columns
        best = data.size @ self.family.saturated(np.asarray(data.y / data.size))
        best -= 0.0 if data.offset is None else data.y @ data.offset
        return np.clip(np.nan_to_num(gain / (best - constant)), 0, 1) * has_columns

    def is_separated(self, mask: Mask) -> bool:
        columns = self.problem.columns(mask[:, None])
        with computing():
            has_maximum = self.whole_rule.maxima(columns)[2][0]
        return not has_maximum and is_separated(self.observations, columns.nonzero()[0])

    def require_reference(self) -> None:
        self.require_answer(np.zeros(len(self.problem.widths), bool))

    def require_answer(self, mask: Mask) -> None:
        """A model whose estimates the prior needs, and that has none, is refused."""
        rule = self.whole_rule
        if rule.needs_maximum:
            with self.explaining(), computing():
                summary = Summary.of_masks(self.problem.columns(mask[:, None]))
                refine(rule, summary, rule(summary))

    @contextmanager
    def explaining(self) -> Iterator[None]:
        try:
            yield
        except Unfitted as fault:
            raise self._why_unfitted(fault.columns) from None

    @computing()
    def cautions(self, *masks: Mask) -> list[str]:
        fits = (self.whole_rule.linear_predictor(self.problem.columns(mask)) for mask in masks)
        if not self.family.has_deviance:
            return self._far_values()
        found = dispersion_cautions(self.observations, self.frequency, fits)
        events = self.observations.y.sum()
        if events * _ROUNDING_AN_EVENT > 1e-6:
            found.append(
                f"With {events:.1e} events, rounding may put the log Bayes factors off by about "
                f"{events * _ROUNDING_AN_EVENT:.0e}, more than the usual 1e-6."
            )
        return found + self._far_values()

    @computing()
    def posterior_cautions(self, findings: Findings) -> list[str]:
        return self.family.posterior_cautions(self, findings)

    def facts(self) -> dict[str, str]:
        design = self.problem.design
        offset = "" if design.beside("offset") is None else ", with an offset"
        described = self.family.describe(design.response)
        measure = "the share of the deviance" if self.family.has_deviance else "Cox and Snell's"
        return {"Family": f"{described}{offset}; R² is {measure}"}

    def _far_values(self) -> list[str]:
        data = self.observations
        is_far = are_too_far(np.asarray(data.Z[data.first_slope : -1]))
        if not is_far.any():
            return []
        return [
            f"Column {listing(self.problem.column_names[is_far])} has values a billion times as "
            "far out as its typical ones, so float64 cannot resolve an effect among the rest. "
            "Recode them if they mean missing, or take logarithms."
        ]

    def _why_unfitted(self, columns: Int[np.ndarray, " size"]) -> Exception:
        """Why Newton's method failed on a model."""
        problem = self.problem
        names = problem.names
        data = dataclasses.replace(self.observations, d0=self.observations.first_slope)
        owners = problem.design.recipe.owners()[problem.order]
        held = np.unique(owners[np.append(np.arange(problem.always), problem.always + columns)])

        def separates(terms: Iterable[int]) -> bool:
            return is_separated(data, np.flatnonzero(np.isin(owners, list(terms))))

        rule = glm_rule(problem.prior, self.observations, problem.statistics.reference)
        if not (rule.needs_maximum and separates(held)):
            failure = (
                "Newton's method did not converge to the needed accuracy for the model "
                f"{listing(names[term] for term in held)}. Its columns may be nearly "
                "collinear, or may nearly separate the response. Drop some of them."
            )
            return AccuracyError([*self._far_values(), failure][0])
        # Terms that separate on their own; or else a set from which none can be spared.
        needed = [term for term in held[:_MOST_TRIED_ALONE] if separates([term])]
        if not needed:
            needed = list(held)
            for term in held[::-1]:
                rest = [other for other in needed if other != term]
                needed = rest if separates(rest) else needed
        return InputError(
            f"{self.family.separation} {listing(names[term] for term in needed)}: some "
            "maximum-likelihood estimates are infinite, and "
            f"{type(problem.prior).__name__} is built on them. Use "
            + Option("prior", Call("LPEP"))
            + ", which has an answer under separation."
        )
