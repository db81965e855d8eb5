"""The result of `select_many`."""

import operator
from collections.abc import Iterable
from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from pepjax.data.tables import as_array
from pepjax.errors import InputError, warn
from pepjax.execution.runtime import computing
from pepjax.posterior.fit import Fit
from pepjax.posterior.using import Using
from pepjax.progress import ProgressBar
from pepjax.study.cases import Cases, by_replicate
from pepjax.study.means import batched_means
from pepjax.study.outcome import Outcome


class Fits:
    """Results by replicate. `fits[r]` is replicate r's whole `Fit`."""

    def __init__(self, cases: Cases, progress: bool | None) -> None:
        self._cases = cases
        self._template = cases.template
        self._progress = progress
        self._outcome = Outcome(cases, progress, "data sets")
        self.failures = {r: str(fault) for r, fault in self._outcome.failures.items()}
        """Why each replicate that failed did so."""
        self.warnings = self._outcome.warnings
        """What `select` would have warned of, for the replicates where it would."""
        self._means: dict[Any, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self._cases)

    def __getitem__(self, replicate: int) -> Fit:
        return self._cases.fit(range(len(self))[operator.index(replicate)])

    @property
    def inclusion(self) -> pd.DataFrame:
        """Posterior inclusion probabilities, by replicate and term."""
        terms = pd.Index(self._template.names, name="term")
        return pd.DataFrame(self._outcome.all_inclusion(), self._index, terms)

    @property
    def map_model(self) -> pd.Series:
        """Each replicate's most probable model, as a tuple of terms; None if it failed."""
        return self._models(self._outcome.map_model, "map_model")

    @property
    def median_model(self) -> pd.Series:
        return self._models(self._outcome.inclusion >= 0.5, "median_model")

    @property
    def log_evidence(self) -> pd.Series:
        return pd.Series(self._outcome.log_evidence, self._index, name="log_evidence", copy=True)

    def coef(self, using: Using = "average") -> pd.DataFrame:
        """Posterior means, by replicate and column, "Intercept" first. `using` is as for `Fit`."""
        key = tuple(using) if isinstance(using, Iterable) and not isinstance(using, str) else using
        if key not in self._means:
            self._means[key] = self._coefficients(key)
        names = pd.Index([*self._intercept, *self._template.names], name="column")
        return pd.DataFrame(self._means[key], self._index, names, copy=True)

    def predict(
        self, new: Any, using: Using = "average", *, offset: Any = None
    ) -> Float[np.ndarray, "replicates rows"]:
        """Posterior means for new data of shape (replicates, rows, p), or (rows, p) for all.

        offset: of the new rows, for a family that has one; by replicate, or for all.
        """
        new = real_array(new, "The new data")
        p = len(self._template.names)
        if new.ndim < 2 or new.shape[-1] != p or new.shape[:-2] not in ((), (len(self),)):
            raise InputError(
                f"The new data need the shape ({len(self)}, rows, {p}) or (rows, {p})."
            )
        if np.isinf(new).any():
            column = np.isinf(new).reshape(-1, p).any(0).argmax()
            raise InputError(f"Column 'X{column + 1}' of the new data is infinite.")
        family = self._template.family
        family.require_roles([] if offset is None else ["offset"])
        if not family.is_least_squares:
            return self._predict_each(new, using, offset)
        means = self.coef(using).to_numpy()
        found = means[:, :1] + (np.nan_to_num(new) @ means[:, 1:, None])[..., 0]
        has_gap = (np.isnan(new) @ (means[:, 1:, None] != 0))[..., 0]
        if has_gap.any():
            warn([f"{has_gap.sum():,} predictions are NaN, since their rows have missing values."])
        return np.where(has_gap, np.nan, found)

    def __repr__(self) -> str:
        mean = self.inclusion.mean().round(3).to_string()
        return (
            f"{len(self):,} fits, {len(self.failures)} failed. Mean inclusion probability by {mean}"
        )

    @property
    def _index(self) -> pd.Index:
        return pd.RangeIndex(len(self), name="replicate")

    @property
    def _intercept(self) -> list[str]:
        return ["Intercept"] if self._template.family.has_intercept else []

    def _predict_each(self, new: np.ndarray, using: Using, offset: Any) -> np.ndarray:
        """The mean of a curve is no curve of the coefficients' means."""
        new = np.broadcast_to(new, (len(self), *new.shape[-2:]))
        found = np.full(new.shape[:2], np.nan)
        if offset is not None:
            offset = by_replicate(offset, "offset", found.shape)
        for r in sorted(set(range(len(self))) - set(self.failures)):
            found[r] = self[r].predict(new[r], using, offset=None if offset is None else offset[r])
        return found

    def _models(self, masks: np.ndarray, name: str) -> pd.Series:
        models = [
            None if r in self.failures else self._template.terms(mask)
            for r, mask in enumerate(masks)
        ]
        return pd.Series(models, self._index, object, name)

    def _coefficients(self, using: Any) -> np.ndarray:
        outcome = self._outcome
        means = np.full((len(self), len(self._intercept) + len(self._template.names)), np.nan)
        models = {"map": outcome.map_model, "median": outcome.inclusion >= 0.5}.get(using)
        if isinstance(using, tuple):
            models = np.broadcast_to(self._template.mask(using), outcome.map_model.shape)
        with computing(), closing(ProgressBar(self._progress)) as bar:
            if self._intercept and (models is not None or using == "average"):
                means = batched_means(outcome, models, lambda n: bar(n, len(self), "data sets"))
            rest = [
                r for r in np.flatnonzero(np.isnan(means[:, 0])).tolist() if r not in self.failures
            ]
            for done, replicate in enumerate(rest, len(self) - len(rest) + 1):
                fit = self[replicate]
                kept = np.append(np.ones(len(self._intercept), bool), self._cases.places(fit))
                means[replicate] = 0.0
                means[replicate, kept] = fit._posteriors(using).mean()
                bar(done, len(self), "data sets")
        return means


def real_array(values: Any, label: str) -> np.ndarray:
    array = as_array(values, label)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{label} must be an array of real numbers, not of type {array.dtype}.")
    return array.astype(float)
