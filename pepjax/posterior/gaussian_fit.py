"""The `Fit` of a Gaussian response."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from pepjax.data.tables import finite, read_vector
from pepjax.errors import flag, one_of, probability, warn
from pepjax.posterior.errors import standard_error
from pepjax.posterior.fit import Fit
from pepjax.posterior.gaussian_using import GaussianPosteriors
from pepjax.posterior.predictive_models import Observations
from pepjax.posterior.using import Using


class GaussianFit(Fit):
    _posteriors: GaussianPosteriors
    _kind_of_posteriors = GaussianPosteriors
    _nuisance = ("sigma2",)

    def predict(self, new: Any = None, using: Using = "average", *, errors: bool = False) -> Any:
        law, X = self._posteriors(using), self._problem.design.new_rows(new)[0]
        if not flag("errors", errors):
            return law.predict(X)
        error = standard_error(law.predict(X, self._posteriors.gaps(using).T).T)
        index = new.index if isinstance(new, pd.DataFrame) else None
        return pd.DataFrame({"mean": law.predict(X), "error": error}, index)

    def predict_interval(
        self,
        new: Any = None,
        level: float = 0.95,
        kind: str = "observation",
        using: Using = "average",
        *,
        weights: Any = None,
    ) -> pd.DataFrame:
        level, law = probability("level", level), self._posteriors(using)
        is_noisy = one_of("kind", kind, ("observation", "mean")) == "observation"
        X, weight = self._problem.design.new_rows(new, weights)
        lower, upper = law.predict_interval(X, is_noisy / weight, level)
        warn(self._posteriors.coverage_cautions(using))
        index = new.index if isinstance(new, pd.DataFrame) else None
        return pd.DataFrame({"mean": law.predict(X), "lower": lower, "upper": upper}, index)

    def log_predictive(
        self, new: Any, y: Any, using: Using = "average", *, weights: Any = None
    ) -> Float[np.ndarray, " rows"]:
        X, weight = self._problem.design.new_rows(new, weights)
        y = [y] if np.isscalar(y) else y
        y = finite(read_vector(y, "y", new, len(X)), "The response y")
        found, doubts = self._posteriors.log_predictive(using, Observations(X, y, weight))
        warn(doubts)
        return found
