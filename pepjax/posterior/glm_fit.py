"""The `Fit` of a binary or count response."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from jaxtyping import Float

from pepjax.data.beside import read_offset, read_request, read_trials
from pepjax.data.names import listing
from pepjax.data.tables import is_missing, read_vector
from pepjax.errors import InputError, flag, one_of, probability, warn
from pepjax.execution.runtime import computing
from pepjax.numerics.streams import stream
from pepjax.posterior import glm_predictive
from pepjax.posterior.fit import Fit
from pepjax.posterior.glm_draws import GLMCoefficients
from pepjax.posterior.glm_predictive import NewRows
from pepjax.posterior.summary import Report
from pepjax.posterior.using import Posteriors, Using, is_average
from pepjax.problem.glm import GLMProblem
from pepjax.problem.problem import Mask
from pepjax.search.models import Weighted

_CANDIDATES, _DRAWS_EACH = 256, 128
"""The "best" model is sought among so many, by so many draws."""


class GLMPosteriors(Posteriors[GLMCoefficients]):
    _problem: GLMProblem

    def summary(
        self, using: Using, level: float, conditional: bool
    ) -> tuple[Float[np.ndarray, "6 coefficients"], list[str]]:
        law, cautions = self(using), []
        if law.is_separated:
            cautions.append(
                "The response is separated, so only the prior bounds some coefficients, and their "
                "means and variances may be infinite. Those shown count the outer 0.05% of each "
                "tail as if it lay at its start. Use the intervals."
            )
        return law.summary(level, conditional and is_average(using)), cautions

    def errors(self, using: Using) -> NoReturn:
        raise InputError(
            "errors=True tells the error of the chains alone, but the coefficients of this family "
            "come from random draws too. Compare seeds."
        )

    def _law(
        self, inclusion: np.ndarray, kept: Mask, models: Callable[[], Weighted], is_average: bool
    ) -> GLMCoefficients:
        return GLMCoefficients(self._problem, inclusion, kept, models)

    @functools.cached_property
    @computing()
    def _closest(self) -> Mask:
        problem, kept = self._problem, self._findings.best.mask[:, :_CANDIDATES]
        factor, distance = problem.statistics.observations.factor, np.empty(kept.shape[1])
        average = self("average").fitted_coefficients() @ factor
        counts = np.full(distance.size, _DRAWS_EACH)
        random = stream(problem.seed, "nearest model")
        for drawn in problem.rule().draws(problem.columns(kept), counts, random):
            means = drawn.weight[:, None] @ drawn.beta @ factor[drawn.ids]
            distance[drawn.places] = ((means[:, 0] - average) ** 2).sum(1)
        return kept[:, distance.argmin()]


class GLMFit(Fit):
    """Predictions are probabilities or rates, and there is no σ².

    New rows take their `trials` and `offset` from those arguments; or else from the columns that
    the fit's came from; or else from the fit, if it had one number. Failing all three, they have
    one trial and an offset of 0, with a warning.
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
            self._posteriors.errors(using)
        rows, cautions = self._rows(new, offset, None, has_counts=False)
        mean, doubts = glm_predictive.predict(self._posteriors(using), rows)
        warn(cautions + doubts)
        return mean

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
        rows, cautions = self._rows(new, offset, trials, weights, is_count)
        interval = glm_predictive.count_interval if is_count else glm_predictive.mean_interval
        mean, doubts = glm_predictive.predict(law, rows)
        lower, upper = interval(law, rows, level)
        warn(cautions + doubts)
        columns = {"mean": rows.trials * mean, "lower": lower, "upper": upper}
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
        rows, cautions = self._rows(new, offset, trials, weights)
        y = self._counts(y, new, rows.trials)
        found, doubts = glm_predictive.log_predictive(self._posteriors(using), rows, y)
        warn(cautions + doubts)
        return found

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
        self, new: Any, offset: Any, trials: Any, weights: Any = None, has_counts: bool = True
    ) -> tuple[NewRows, list[str]]:
        """New rows, and any warnings. Unless counts are wanted of them, each has one trial."""
        design, outcome, cautions = self._problem.design, self._problem.outcome, []
        read_request(outcome.family, trials, offset)
        if weights is not None:
            raise InputError("New rows are predicted one at a time, so they take no frequencies.")
        X = design.new_rows(new)[0]
        offset = design.beside(new, "offset", offset, len(X))
        trials = design.beside(new, "trials", trials, len(X)) if has_counts else None
        if offset is None and outcome.offset is not None:
            cautions.append(
                "The fit has an offset and the new rows have none, so theirs is taken as 0, which "
                f"is one unit of exposure. Give it in offset={self._or_columns('offset')}."
            )
        if trials is None and outcome.trials is not None and has_counts:
            cautions.append(
                "The fit has trials and the new rows have none, so each is taken as one trial. "
                f"Give them in trials={self._or_columns('trials')}."
            )
        offset = np.zeros(len(X)) if offset is None else read_offset(offset, outcome.offset)
        trials = np.ones(len(X)) if trials is None else read_trials(trials)
        return NewRows(X, offset, trials), cautions

    def _or_columns(self, role: str) -> str:
        computed = self._problem.outcome.computed.get(role)
        return "" if computed is None else f", or by {listing(computed.source.columns(()))}"
