"""The result of `select`."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pepjax.data.design import listing, term_mask
from pepjax.errors import whole_number
from pepjax.posterior.summary import Report, as_text
from pepjax.priors.integration import MonteCarlo
from pepjax.problem.problem import Mask, Problem, warn
from pepjax.search.base import Findings
from pepjax.search.space import ModelSpace


class Fit:
    """A posterior over models. `select` makes it; print it for a summary."""

    def __init__(
        self,
        problem: Problem,
        space: ModelSpace,
        model_prior: str,
        findings: Findings,
        warnings: tuple[str, ...],
    ) -> None:
        self._problem = problem
        self._space = space
        self._model_prior = model_prior
        self._findings = findings
        self.warnings = warnings
        """What `select` warned of."""

    @property
    def inclusion(self) -> pd.Series:
        """Each term's posterior inclusion probability."""
        return self._by_term(np.diag(self._findings.pairwise), 1.0, "inclusion")

    @property
    def inclusion_error(self) -> pd.Series:
        """The search's Monte-Carlo standard error of `inclusion`; 0 when it enumerated."""
        return self._by_term(self._findings.inclusion_error, 0.0, "inclusion_error")

    @property
    def prior_inclusion(self) -> pd.Series:
        """Each term's prior inclusion probability."""
        return self._by_term(self._space.prior_marginals()[0], 1.0, "prior_inclusion")

    @property
    def pairwise_inclusion(self) -> pd.DataFrame:
        """The posterior probability that both terms are in the model."""
        inclusion, is_free = self.inclusion, self._problem.is_free
        both = np.outer(inclusion, inclusion)  # right wherever one term is always in
        both[np.ix_(is_free, is_free)] = self._findings.pairwise
        return pd.DataFrame(both, inclusion.index, inclusion.index)

    @property
    def model_size(self) -> pd.DataFrame:
        """The `prior` and `posterior` probability of each number of terms."""
        sizes = np.arange(self._space.largest + 1) + (~self._problem.is_free).sum()
        columns = {"prior": self._space.prior_marginals()[1], "posterior": self._findings.size}
        return pd.DataFrame(columns, pd.Index(sizes, name="size"))

    @property
    def log_evidence(self) -> float:
        """log Σ prior × Bayes factor. After sampling it covers the visited models only."""
        return self._findings.log_evidence

    @property
    def map_model(self) -> tuple[str, ...]:
        """The terms of the most probable model."""
        return self._problem.terms(self._findings.best.mask[:, 0])

    @property
    def median_model(self) -> tuple[str, ...]:
        """The terms whose inclusion probability is at least one half."""
        return self._problem.terms(np.diag(self._findings.pairwise) >= 0.5)

    @property
    def training_rows(self) -> np.ndarray:
        """The row numbers of X*, which a prior takes back as `rows`."""
        rows = self._problem.rows
        return np.arange(int(self._problem.statistics.reference.n)) if rows is None else rows.copy()

    def top(self, count: int = 10) -> pd.DataFrame:
        """The most probable models, best first: terms, size, probability, log_bf and r2.

        With Monte-Carlo integration, `standard_error` and `ess` of log_bf follow. No more models
        are listed than the search kept.
        """
        count, best = whole_number("count", count, 0), self._findings.best
        masks = best.mask[:, :count]
        terms = [self._problem.terms(mask) for mask in masks.T]
        columns = {
            "terms": pd.Series(terms, dtype=object),
            "size": np.array([len(model) for model in terms], int),
            "probability": np.exp(best.log_weight[:count] - self.log_evidence),
            "log_bf": best.log_bf[:count],
            "r2": np.maximum(1 - np.exp(best.log_rss[:count]) * self._problem.reference_rss, 0),
        }
        if isinstance(self._problem.integration, MonteCarlo) and terms:
            estimate = self._problem.score(masks).estimate
            columns |= {"standard_error": estimate.standard_error, "ess": estimate.ess}
        return pd.DataFrame(columns)

    def log_bf(self, terms: str | Iterable[str]) -> float:
        """Any model's log Bayes factor against the reference model. `always` is implied."""
        masks = self._mask(terms)[:, None]
        scores = self._problem.score(masks)
        cautions = self._problem.weight_cautions(masks, scores)
        if scores.deficient[0]:
            names = listing(self._problem.terms(masks[:, 0]))
            cautions.append(
                f"The model {names} is rank-deficient: its marginal likelihood is zero."
            )
        warn(cautions)
        return float(scores.estimate.value[0])

    def __repr__(self) -> str:
        return as_text(self._report())

    def _mask(self, terms: str | Iterable[str]) -> Mask:
        mask = term_mask(self._problem.names, terms)[self._problem.is_free]
        self._problem.require_rows(mask.sum(), "ask for a model of at most {most} terms")
        return mask

    def _by_term(self, free: np.ndarray, always: float, name: str) -> pd.Series:
        values = np.full(len(self._problem.names), always)
        values[self._problem.is_free] = free
        return pd.Series(values, pd.Index(self._problem.names, name="term"), name=name)

    def _report(self) -> Report:
        problem, reference = self._problem, self._problem.statistics.reference
        always = problem.terms(np.zeros(self._space.p, bool))
        facts = {
            "Data": f"{reference.n:,.0f} rows, {len(problem.names):,} terms",
            "Prior": f"{problem.prior.describe(reference)}, by {problem.integration.describe()}",
            "Model prior": self._model_prior,
            "Search": self._findings.description,
        }
        if self._space.largest < self._space.p:
            facts["Model prior"] += f", up to {self._space.largest + len(always)} terms"
        if always:
            facts["Always in"] = ", ".join(always)
        terms = pd.concat([self.prior_inclusion, self.inclusion, self.inclusion_error], axis=1)
        return Report(facts, terms, self.top(5), self.median_model, self.warnings)
