"""A `Problem` whose response is binary or a count."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp

from pepjax.data.design import Design
from pepjax.data.names import listing
from pepjax.data.outcome import Outcome
from pepjax.errors import AccuracyError, InputError
from pepjax.execution.runtime import computing
from pepjax.glm.dispersion import overdispersion
from pepjax.glm.family import FAMILIES
from pepjax.glm.far_values import are_too_far
from pepjax.glm.laplace import LaplaceRule
from pepjax.glm.newton import anchored
from pepjax.glm.observations import Observations
from pepjax.glm.rule import GLMRule, Unfitted
from pepjax.glm.separation import is_separated
from pepjax.glm.traps import trapped_terms
from pepjax.integration.scorer import MaskSummariser, Scorer, Summary, refine
from pepjax.numerics.statistics import Statistics
from pepjax.numerics.wide import statistics_by_blocks
from pepjax.priors.base import Prior
from pepjax.priors.families import glm_rule
from pepjax.priors.lpep import LPEP
from pepjax.problem.conditioning import collinearity
from pepjax.problem.methods import Integration, MonteCarlo
from pepjax.problem.problem import Mask, Problem
from pepjax.search.base import Findings, Task
from pepjax.search.mc3.remembered import RememberedNeighbours

_MOST_EVENTS = 1e9
_UNEXPLAINED = 1.01
"""The least squares can explain no more than 1 over this, of the response."""
_MOST_TRIED_ALONE = 100


class GLMStatistics(Statistics):
    """The rows, beside a least-squares problem that tells ranks and orders the terms."""

    observations: Observations

    def restricted(self, columns: Int[np.ndarray, " kept"]) -> "GLMStatistics":
        rows = self.observations.restricted(columns)
        return GLMStatistics(**vars(super().restricted(columns)), observations=rows)


class GLMProblem(Problem):
    @classmethod
    def build(
        cls,
        design: Design,
        prior: Prior | None,
        integration: Integration | None,
        seed: int,
        always: str | Iterable[str] | None = None,
    ) -> Problem:
        if isinstance(integration, MonteCarlo):
            raise InputError(
                "The Monte-Carlo schemes simulate Gaussian imaginary data. For a binomial or "
                "Poisson response, leave integration at its default."
            )
        return super().build(design, LPEP() if prior is None else prior, integration, seed, always)

    @property
    def outcome(self) -> Outcome:
        assert self.design.outcome is not None
        return self.design.outcome

    @property
    def frequency(self) -> Float[np.ndarray, " n"]:
        """How many equal rows each one stands for."""
        weights = self.design.weights
        return np.ones(self.design.y.size) if weights is None else weights

    @functools.cached_property
    def offset_level(self) -> float:
        """The part of the offset that `observations` move into the intercept."""
        if (offset := self.outcome.offset) is None:
            return 0.0
        if self.outcome.family == "poisson":
            return float(logsumexp(offset, b=self.frequency / self.frequency.sum()))
        return float(np.average(offset, weights=self._size))

    @functools.cached_property
    def standardisation(self) -> Float[np.ndarray, "3 columns"]:
        """A unit for each column, which keeps its squares in range, and its mean and sd in that."""
        X, size = self.design.X, self._size
        unit = np.ldexp(1.0, np.frexp(np.maximum(X.max(0), -X.min(0)))[1] - 1)
        mean = size @ (scaled := X / unit) / size.sum()
        return np.stack([unit, mean, np.sqrt(size @ (scaled - mean) ** 2 / size.sum())])

    def standardised(self, X: Float[np.ndarray, "n columns"]) -> Float[np.ndarray, "columns+2 n"]:
        """`Observations.Z` for any rows."""
        unit, mean, sd = self.standardisation
        Z = np.zeros((X.shape[1] + 2, len(X)))
        Z[0], Z[1:-1] = 1.0, ((X / unit - mean) / sd).T[self.order]
        return Z

    @functools.cached_property
    @computing()
    def statistics(self) -> GLMStatistics:
        """The least squares are those of the first Newton step from the constant model."""
        X, outcome, size = self.design.X, self.outcome, self._size
        y = self.frequency * self.design.y
        offset = None
        if outcome.family == "binomial" and outcome.offset is not None:
            offset = outcome.offset - self.offset_level
        family, d0 = FAMILIES[outcome.family], 1 + self.always
        data = anchored(Observations.build(family, self.standardised(X), y, size, offset, d0))
        eta = np.add(data.intercept, 0.0 if offset is None else offset)
        _, mean, variance = family.moments(eta)
        plain = statistics_by_blocks(
            X, y / size - mean, None, self.always, size / size.mean(), self.order
        )
        # A row of its own keeps y from being fitted exactly, which here would be no fault.
        spread = np.nan_to_num(plain.reference.scale**2) * size.mean()
        share = spread / max(spread, (size * variance).sum()) / _UNEXPLAINED
        factor = np.pad(np.nan_to_num(plain.data), ((0, 1), (0, 0)))
        factor[:, -1] *= np.sqrt(share)
        factor[-1, -1] = np.sqrt(1 - share)
        n = float(np.round(data.n))
        reference = dataclasses.replace(plain.reference, n=n, n_star=n, mean=np.zeros(d0))
        return GLMStatistics(reference, plain.units, factor, None, None, data)

    def rule(self, slots: int | None = None, statistics: Statistics | None = None) -> GLMRule:
        """The Bayes factors of models of up to `slots` free columns; by default, of any."""
        statistics = statistics or self.statistics
        assert isinstance(statistics, GLMStatistics)
        slots = self.room if slots is None else slots
        rule = glm_rule(self.prior, statistics.observations, statistics.reference, slots)
        return dataclasses.replace(rule, reference=self._log_reference)

    def scorer(self, statistics: Statistics, slots: int) -> Scorer:
        rule = self.rule(slots, statistics)
        return Scorer(statistics.data[None], MaskSummariser(), rule, statistics.p)

    def make_neighbours(self, task: Task) -> RememberedNeighbours:
        return RememberedNeighbours(task.scorer, task.space, self.design.y.size)

    @property
    def room(self) -> int:
        """With no σ² to estimate, a model may fit every row exactly."""
        return min(sum(self.widths), self.design.y.size - 1 - self.always)

    @property
    def is_wide(self) -> bool:
        return sum(self.widths) > self.room

    def require_rows(self, slots: int, advice: str) -> None:
        if slots > self.room:
            size = slots + self.always
            raise InputError(
                f"Too few rows: a model of {size} columns needs at least {size + 1}, and the data "
                f"have {self.design.y.size}. Add rows, or {advice.format(most=self.most_terms)}."
            )

    @contextmanager
    def explaining(self) -> Iterator[None]:
        try:
            yield
        except Unfitted as fault:
            raise self._unfitted(fault.columns) from None

    def closeness(self, mask: Mask) -> tuple[float, list[str]]:
        """A model whose estimates the prior needs, and that has none, is refused."""
        rule, columns = self.rule(), self.columns(mask[:, None])
        if not isinstance(rule, LaplaceRule):
            with self.explaining(), computing():
                summary = Summary.of_masks(columns)
                refine(rule, summary, rule(summary))
        return 1.0, []

    def cautions(self, *masks: Mask) -> list[str]:
        rule, found = self.rule(), []
        with computing():
            fits = (rule.linear_predictor(self.columns(mask)) for mask in masks)
            ratio = overdispersion(rule.data, self.frequency, fits)
        if ratio is not None:
            found.append(
                f"The counts are overdispersed: their variance is {ratio:.1f} times what the "
                "family allows (Pearson's statistic over its degrees of freedom). So too many "
                "terms are selected, and intervals are too narrow. Add what is missing from the "
                "candidates, or fit a transformed response by least squares."
            )
        if (events := rule.data.y.sum()) > _MOST_EVENTS:
            found.append(
                f"With {events:.1e} events, rounding may put the log Bayes factors off by about "
                f"{events * 1e-15:.0e}, more than the usual 1e-6."
            )
        return found + self._far_values()

    def posterior_cautions(self, findings: Findings) -> list[str]:
        rule = self.rule()
        if not (isinstance(rule, LaplaceRule) and rule.data.family.is_unbounded):
            return []
        best = findings.best
        with computing():
            trapped = trapped_terms(rule, best.mask, best.log_weight, np.array(self.widths))
        events, found = rule.data.y.sum(), []
        if trapped.in_the_tail.any():
            found.append(
                f"With a mean count of {events / rule.data.n:.3g} the prior is narrow, and the "
                "larger effects lie in its tail, where it is much harder on every other term. That "
                f"is likely to be why {listing(self.terms(trapped.in_the_tail, always=False))} "
                "fell below one half. Check with prior=BIC() or GPrior()."
            )
        is_default = isinstance(self.prior, LPEP) and self.prior.delta is None
        if trapped.by_few_rows.any() and is_default and self._is_table():
            found.append(
                f"The prior's δ is the number of rows, {rule.data.n:,.0f}, so it depends on how "
                f"finely the {events:,.0f} events were tabulated. With δ as the number of events, "
                f"{listing(self.terms(trapped.by_few_rows, always=False))} would probably fall "
                f"below one half. Check with LPEP(delta={events:.0f})."
            )
        return found

    def _is_table(self) -> bool:
        """Whether rows look like groups: they have exposures, or every column has few values."""
        distinct = 1 + (np.diff(np.sort(self.design.X, 0), axis=0) > 0).sum(0)
        return self.outcome.offset is not None or bool(2 * distinct.max() <= self.design.y.size)

    def _far_values(self) -> list[str]:
        is_far = are_too_far(np.asarray(self.statistics.observations.Z[1:-1]))
        if not is_far.any():
            return []
        return [
            f"Column {listing(self._ordered_names[is_far])} has values a billion times as far out "
            "as its typical ones, so float64 cannot resolve an effect among the rest. Recode them "
            "if they mean missing, or take logarithms."
        ]

    @computing()
    def explained(self, masks: np.ndarray) -> Float[np.ndarray, " models"]:
        """The share of the constant model's deviance that each model explains."""
        data, rule = self.statistics.observations, self.rule()
        alone = dataclasses.replace(rule, data=dataclasses.replace(data, d0=1))
        constant = alone.log_likelihood(np.zeros((alone.data.p, 1), bool))
        best = data.family.saturated(data.y, data.size).sum()
        best -= 0.0 if data.offset is None else data.y @ data.offset
        share = (rule.log_likelihood(self.columns(masks)) - constant) / (best - constant)
        return np.clip(np.nan_to_num(share), 0, 1) * (masks.any(0) | (self.always > 0))

    def is_separated(self, mask: Mask) -> bool:
        columns = self.columns(mask[:, None])
        with computing():
            has_maximum = self.rule().maxima(columns)[2][0]
        return not has_maximum and is_separated(self.statistics.observations, columns.nonzero()[0])

    @functools.cached_property
    def _size(self) -> Float[np.ndarray, " n"]:
        if self.outcome.family == "poisson" and self.outcome.offset is not None:
            return self.frequency * np.exp(self.outcome.offset - self.offset_level)
        return self.frequency * self.outcome.sizes(self.design.y.size)

    @functools.cached_property
    def _log_reference(self) -> float:
        statistics = self.statistics
        with self.explaining(), computing():
            rule = glm_rule(self.prior, statistics.observations, statistics.reference, 0)
            return float(rule.calibrated().reference)

    def _require_reference(self) -> None:
        names = self._ordered_names[: self.always].tolist()
        if names and (fault := collinearity(self._reference_columns()[:, :-1], names)):
            raise InputError(f"The terms in always are rank-deficient: {fault}. Drop one of them.")
        if self.room < 0:
            raise InputError(f"Too few rows: the terms in always need {self.always + 1}.")
        self.rule()

    def _unfitted(self, columns: Int[np.ndarray, " size"]) -> Exception:
        """Why Newton's method failed on a model."""
        data = dataclasses.replace(self.statistics.observations, d0=1)
        owners = np.repeat(np.arange(len(self.names)), self.design.recipe.widths())[self.order]
        held = set(owners[np.append(np.arange(self.always), self.always + columns)].tolist())

        def separates(terms: Iterable[int]) -> bool:
            return is_separated(data, np.flatnonzero(np.isin(owners, list(terms))))

        if isinstance(self.prior, LPEP) or not separates(held):
            if far := self._far_values():
                return AccuracyError(far[0])
            return AccuracyError(
                "Newton's method did not converge to the needed accuracy for the model "
                f"{listing(self.names[term] for term in sorted(held))}. Its columns may be nearly "
                "collinear, or may nearly separate the response. Drop some of them."
            )
        # Terms that separate on their own; or else a set from which none can be spared.
        if not (needed := [term for term in sorted(held)[:_MOST_TRIED_ALONE] if separates([term])]):
            needed = sorted(held)
            for term in sorted(held, reverse=True):
                needed = rest if separates(rest := [j for j in needed if j != term]) else needed
        return InputError(
            f"The response is separated by {listing(self.names[term] for term in needed)}: some "
            "maximum-likelihood estimates are infinite, and "
            f"{type(self.prior).__name__} is built on them. Use prior=LPEP(), which has an answer "
            "under separation."
        )
