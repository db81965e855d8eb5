"""The `Fit` of a binary or count response, and the choice between it and the plain one."""

import functools
import os
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from jaxtyping import Float

from pepjax.data.outcome import read_trials
from pepjax.data.tables import finite, is_missing, read_vector
from pepjax.errors import InputError, flag, one_of, probability, warn
from pepjax.execution.runtime import computing
from pepjax.posterior import storage
from pepjax.posterior.fit import Fit
from pepjax.posterior.glm_draws import GLMCoefficients
from pepjax.posterior.summary import Report
from pepjax.posterior.using import Posteriors, Using, is_average
from pepjax.problem.glm import GLMProblem
from pepjax.problem.problem import Mask, Problem
from pepjax.problem.task import Candidates
from pepjax.search.base import Findings

_CANDIDATES, _DRAWS_EACH = 256, 128
"""The "best" model is sought among so many, by so many draws."""


class GLMPosteriors(Posteriors):
    _problem: GLMProblem

    def __call__(self, using: Using) -> Any:
        return super().__call__(using)

    def summary(self, using: Using, level: float, conditional: bool) -> np.ndarray:
        return self(using).summary(level, conditional and is_average(using))

    def gaps(self, using: Using) -> NoReturn:
        raise InputError(
            "errors=True tells the error of the chains alone, but the coefficients of this family "
            "come from random draws too. Compare seeds."
        )

    def coverage_cautions(self, using: Using) -> list[str]:
        if not self(using).is_separated:
            return []
        return [
            "The response is separated, so only the prior bounds some coefficients, and their "
            "means and variances may be infinite. Those shown count the outer 0.05% of each tail "
            "as if it lay at its start. Use the intervals."
        ]

    def lacks_variance(self, using: Using) -> bool:
        return False

    def _law(self, *arguments: Any) -> Any:
        return GLMCoefficients(self._problem, *arguments[:3])

    @functools.cached_property
    @computing()
    def _closest(self) -> Mask:
        problem, kept = self._problem, self._findings.best.mask[:, :_CANDIDATES]
        factor, distance = problem.statistics.observations.factor, np.empty(kept.shape[1])
        average, counts = (
            self("average").fitted_coefficients() @ factor,
            np.full(distance.size, _DRAWS_EACH),
        )
        random = np.random.default_rng([problem.seed, 3])
        for drawn in problem.rule().draws(problem.columns(kept), counts, random):
            means = drawn.weight[:, None] @ drawn.beta @ factor[drawn.ids]
            distance[drawn.places] = ((means[:, 0] - average) ** 2).sum(1)
        return kept[:, distance.argmin()]


class GLMFit(Fit):
    """Predictions are probabilities or rates, and there is no σ².

    New rows take their `trials` and `offset` from those arguments, or else from the columns that
    `select` was given by name. Failing both, they have one trial and an offset of 0.
    """

    _problem: GLMProblem
    _posteriors: GLMPosteriors
    _kind_of_posteriors = GLMPosteriors
    _nuisance = ()

    def predict(
        self, new: Any = None, using: Using = "average", *, errors: bool = False, offset: Any = None
    ) -> Any:
        """The posterior mean of each row's probability or rate; by default for the data's own."""
        if flag("errors", errors):
            self._posteriors.gaps(using)
        X, offset, _, cautions = self._rows(new, offset, 1, None)
        warn(cautions)
        return self._posteriors(using).predict(X, offset)

    def predict_interval(
        self,
        new: Any = None,
        level: float = 0.95,
        kind: str = "observation",
        using: Using = "average",
        *,
        weights: Any = None,
        trials: Any = None,
        offset: Any = None,
    ) -> pd.DataFrame:
        """The `mean`, `lower` and `upper` of a new "observation", or of its "mean".

        An observation is a count, so its interval holds at least `level`. The mean is a
        probability or a rate.
        """
        level, law = probability("level", level), self._posteriors(using)
        is_count = one_of("kind", kind, ("observation", "mean")) == "observation"
        X, offset, trials, cautions = self._rows(new, offset, trials if is_count else 1, weights)
        lower, upper = law.predict_interval(X, offset, trials if is_count else None, level)
        warn(cautions)
        columns = {"mean": trials * law.predict(X, offset), "lower": lower, "upper": upper}
        return pd.DataFrame(columns, new.index if isinstance(new, pd.DataFrame) else None)

    def log_predictive(
        self,
        new: Any,
        y: Any,
        using: Using = "average",
        *,
        weights: Any = None,
        trials: Any = None,
        offset: Any = None,
    ) -> Float[np.ndarray, " rows"]:
        """Each new row's log predictive probability. y holds counts, or the fit's two labels."""
        X, offset, trials, cautions = self._rows(new, offset, trials, weights)
        y = self._counts(y, new, trials)
        warn(cautions)
        return self._posteriors(using).log_predictive(X, offset, trials, y)

    def _counts(self, y: Any, new: Any, trials: np.ndarray) -> np.ndarray:
        y = read_vector([y] if np.isscalar(y) else y, "y", new, len(trials))
        if is_missing(y).any():
            raise InputError("The response y has missing (NaN) values. Drop those rows.")
        return self._problem.outcome.counts(y, "The response y", trials)

    def _r2(self, count: int) -> np.ndarray:
        return self._problem.explained(self._findings.best.mask[:, :count])

    def _report(self) -> Report:
        report = super()._report()
        data, *rest = report.facts.items()
        family = self._problem.outcome.describe() + "; R² is the share of the deviance"
        return report._replace(facts=dict([data, ("Family", family), *rest]))

    def _rows(
        self, new: Any, offset: Any, trials: Any, weights: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]:
        """The columns, the offset and the trials of new rows, and any warning."""
        design, outcome = self._problem.design, self._problem.outcome
        if weights is not None:
            raise InputError(f"weights have no meaning for a {outcome.family} response.")
        if outcome.family == "poisson" and not (
            trials is None or (np.isscalar(trials) and trials == 1)
        ):
            raise InputError('trials has a meaning only with family="binomial".')
        X = design.new_rows(new)[0]
        offset = design.beside(new, "offset", offset, len(X))
        trials = design.beside(new, "trials", trials, len(X))
        cautions = [
            "The fit has an offset and the new rows have none, so theirs is taken as 0, which is "
            "one unit of exposure. Give it in offset=."
        ] * (offset is None and outcome.offset is not None)
        offset = np.zeros(len(X)) if offset is None else finite(offset, "The offset")
        return X, offset, np.ones(len(X)) if trials is None else read_trials(trials), cautions


def make_fit(
    problem: Problem, candidates: Candidates, findings: Findings, warnings: tuple[str, ...]
) -> Fit:
    kind = GLMFit if isinstance(problem, GLMProblem) else Fit
    return kind(problem, candidates, findings, warnings)


def load(path: str | os.PathLike[str]) -> Fit:
    """The fit that `Fit.save` wrote. No code in the file is ever run."""
    return make_fit(*storage.read(path))
