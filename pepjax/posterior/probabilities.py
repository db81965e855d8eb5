"""What a fit says about the models."""

from collections.abc import Iterable
from contextlib import closing

import numpy as np
import pandas as pd

from pepjax.data.names import term_mask
from pepjax.errors import InputError, flag, probability, require_memory, warn, whole_number
from pepjax.execution.batches import take_models
from pepjax.execution.runtime import computing
from pepjax.posterior.using import Posteriors
from pepjax.problem.methods import MonteCarlo
from pepjax.problem.problem import Problem
from pepjax.problem.rank_cautions import repeat_cautions
from pepjax.problem.scores import score_models, weight_cautions
from pepjax.problem.task import Candidates
from pepjax.progress import ProgressBar
from pepjax.search.credible import credible_sets
from pepjax.search.findings import Chains, Findings


class ModelProbabilities:
    """The half of `Fit` that needs no coefficients."""

    def __init__(self, problem: Problem, candidates: Candidates, findings: Findings) -> None:
        self._problem = problem
        self._candidates = candidates
        self._findings = findings
        self._posteriors = Posteriors(problem, candidates.space, findings)

    @property
    def inclusion(self) -> pd.Series:
        """Each term's posterior inclusion probability."""
        return self._by_term(self._findings.inclusion, 1.0, "inclusion")

    @property
    def inclusion_error(self) -> pd.Series:
        """The Monte-Carlo standard error of `inclusion`; 0 after enumerating exact scores."""
        return self._by_term(self._findings.inclusion_standard_error, 0.0, "inclusion_error")

    @property
    def prior_inclusion(self) -> pd.Series:
        """Each term's prior inclusion probability."""
        return self._by_term(self._candidates.space.prior_inclusion(), 1.0, "prior_inclusion")

    @property
    def renormalised_inclusion(self) -> pd.Series:
        """The paper's estimate: the visited models' exact weights, scaled to add up to 1."""
        return self._by_term(self._findings.renormalised, 1.0, "renormalised_inclusion")

    @property
    def pairwise_inclusion(self) -> pd.DataFrame:
        """The posterior probability that both terms are in the model."""
        names = self.inclusion.index
        require_memory("terms", len(names), 16 * len(names))
        return pd.DataFrame(self._both(np.arange(len(names))), names, names)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """Each term's split `r_hat` and effective sample size `ess`, after sampling."""
        chains = self._chains()
        columns = (
            self._by_term(chains.r_hat, 1.0, "r_hat"),
            self._by_term(chains.ess, np.inf, "ess"),
        )
        return pd.concat(columns, axis=1)

    @property
    def model_size(self) -> pd.DataFrame:
        """The `prior` and `posterior` probability of each number of terms."""
        space = self._candidates.space
        sizes = np.arange(space.largest + 1) + (~self._problem.is_free).sum()
        columns = {"prior": np.exp(space.log_size_mass()), "posterior": self._findings.size}
        return pd.DataFrame(columns, pd.Index(sizes, name="size"))

    @property
    def model_size_error(self) -> pd.Series:
        """The chains' Monte-Carlo standard error of each size's posterior; 0 without chains."""
        standard_error = self._findings.size_standard_error()
        return pd.Series(standard_error, self.model_size.index, name="model_size_error")

    @property
    def log_evidence(self) -> float:
        """log Σ prior × Bayes factor.

        After sampling, read it as a lower bound: it estimates the sum over the modes that the
        chains reached, and knows nothing of any other.
        """
        return self._findings.log_evidence

    @property
    def map_model(self) -> tuple[str, ...]:
        """The terms of the most probable model."""
        return self._problem.terms(self._findings.best.mask[:, 0])

    @property
    def median_model(self) -> tuple[str, ...]:
        """The terms whose inclusion probability is at least one half."""
        return self._problem.terms(self._findings.inclusion >= 0.5)

    @property
    def training_rows(self) -> np.ndarray:
        """The row numbers of X*, which a prior takes back as `rows`. EIBF has one list a sample."""
        rows = self._problem.rows
        if rows is None:
            return np.arange(self._problem.design.n)
        return np.array(rows[0] if len(rows) == 1 else rows)

    def top(self, count: int = 10, *, errors: bool = False) -> pd.DataFrame:
        """The most probable models, best first: terms, size, probability, log_bf and r2.

        After sampling, `renormalised` is the probability among the visited models. With
        Monte-Carlo integration or a non-local prior, `standard_error` and `ess` of log_bf follow.
        No more models are listed than the search kept.

        errors: add `error`, the chains' Monte-Carlo standard error of `probability`.
        """
        count = whole_number("count", count, 0)
        best = self._findings.best
        masks = best.mask[:, :count]
        log_weight = best.log_weight[:count]
        terms = [self._problem.terms(mask) for mask in masks.T]
        columns = {
            "terms": pd.Series(terms, dtype=object),
            "size": np.array([len(model) for model in terms], int),
            "probability": np.exp(log_weight - self.log_evidence),
            "log_bf": best.log_bf[:count],
            "r2": self._problem.regression.explained(take_models(best, slice(count))),
        }
        if self._findings.chains is not None:
            columns["renormalised"] = np.exp(log_weight - self._findings.chains.log_visited)
        if isinstance(self._problem.integration, MonteCarlo) and terms:
            estimate = score_models(self._problem, masks).estimate
            columns |= {"standard_error": estimate.standard_error, "ess": estimate.ess}
        if (correction := self._findings.correction) is not None:
            columns["standard_error"] = correction.standard_error[:count]
            columns["ess"] = correction.ess[:count]
        if flag("errors", errors):
            relative = (
                0.0 if self._findings.chains is None else self._chains().evidence_standard_error
            )
            if relative is None:
                raise InputError("This fit was saved without that error. Fit it again.")
            columns["error"] = relative * np.exp(log_weight - self.log_evidence)
        return pd.DataFrame(columns)

    def any_of(self, terms: str | Iterable[str]) -> float:
        """The probability that at least one of these terms is in the model.

        Correlated terms share their probability, so that each alone looks weak. After an
        enumeration it is exact, which for three terms or more may take an eighth of that again.
        """
        chosen = term_mask(self._problem.names, terms)
        is_free = self._problem.is_free
        if (chosen & ~is_free).any():
            return 1.0
        with closing(ProgressBar(None)) as bar:
            return self._findings.any_of(
                self._posteriors.task, np.flatnonzero(chosen[is_free]), bar
            )

    def credible_sets(self, level: float = 0.95) -> pd.DataFrame:
        """Small sets of `terms` that hold an effect with at least this `probability`, best first.

        A set's probability is `any_of` its terms, whose correlations are all 0.5 or more in size.
        The sets are disjoint, of any size, and leave out those in `always`.
        """
        sets = self._credible_sets(probability("level", level), np.inf)
        terms = pd.Series([terms for terms, _ in sets], dtype=object)
        return pd.DataFrame({"terms": terms, "probability": np.array([each for _, each in sets])})

    def log_bf(self, terms: str | Iterable[str], against: str | Iterable[str] = ()) -> float:
        """Any model's log Bayes factor against another: by default, the reference model.

        The terms in `always` are implied in both.
        """
        problem = self._problem
        masks = np.column_stack([problem.mask(terms), problem.mask(against)])
        scores = score_models(problem, masks)
        cautions = repeat_cautions(problem, masks[:, scores.deficient][:, -1:])
        if scores.deficient[1]:
            raise InputError(f"{cautions[0]} Compare against the smaller one.")
        warn(weight_cautions(problem, scores) + cautions)
        return float(scores.estimate.value[0] - scores.estimate.value[1])

    def jointness(self, first: str, second: str) -> float:
        """P(both terms are in) / P(either is), the measure of Ley and Steel (2007).

        It is near 1 for terms that go together, and near 0 for substitutes.
        """
        places = [term_mask(self._problem.names, [term]).argmax() for term in (first, second)]
        both = self._both(np.array(places))
        either = both[0, 0] + both[1, 1] - both[0, 1]
        return float(both[0, 1] / either) if either > 0 else 0.0

    def _credible_sets(self, level: float, most_work: float) -> list[tuple[tuple[str, ...], float]]:
        with computing(), closing(ProgressBar(None)) as bar:
            sets = credible_sets(self._posteriors.task, self._findings, level, bar, most_work)
        names = self._problem.names
        places = np.flatnonzero(self._problem.is_free)
        return [
            (tuple(names[j] for j in sorted(places[terms])), float(each)) for terms, each in sets
        ]

    def _both(self, places: np.ndarray) -> np.ndarray:
        """The pairwise probabilities of the terms at these places."""
        inclusion = self.inclusion.to_numpy()[places]
        is_free = self._problem.is_free
        both = np.outer(inclusion, inclusion)  # right wherever one term is always in
        free = (np.cumsum(is_free) - 1)[places[is_free[places]]]
        both[np.ix_(is_free[places], is_free[places])] = self._findings.pairwise(free)
        return both

    def _chains(self) -> Chains:
        if self._findings.chains is None:
            raise InputError("This fit enumerated its models, so it is exact and has no chains.")
        return self._findings.chains

    def _by_term(self, free: np.ndarray, always: float, name: str) -> pd.Series:
        values = np.full(len(self._problem.names), always)
        values[self._problem.is_free] = free
        return pd.Series(values, pd.Index(self._problem.names, name="term"), name=name)
