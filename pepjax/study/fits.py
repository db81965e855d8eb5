"""The result of `select_many`: batched where it can be, and fitted alone where not."""

import operator
from collections.abc import Iterable
from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from pepjax.data.design import is_constant, read_design
from pepjax.data.tables import as_array
from pepjax.errors import AccuracyError, InputError
from pepjax.execution.engine import Engine
from pepjax.execution.pytrees import tree_map
from pepjax.execution.runtime import computing
from pepjax.integration.scorer import TOLERANCE
from pepjax.posterior.fit import Fit
from pepjax.posterior.using import Using
from pepjax.priors.base import MixturePrior
from pepjax.problem.methods import Quadrature
from pepjax.problem.problem import Problem
from pepjax.problem.task import Candidates, make_task, require_full_rank
from pepjax.progress import ProgressBar
from pepjax.search.automatic import choose
from pepjax.search.base import Search
from pepjax.search.enumeration.schedule import Schedule
from pepjax.search.enumeration.search import Enumerate
from pepjax.selection import explore
from pepjax.study import batch

_LONGEST_SECONDS = 0.5
"""A data set that takes longer fills the machine by itself."""


class Fits:
    """Results by replicate. `fits[r]` is replicate r's whole `Fit`."""

    def __init__(
        self,
        X: np.ndarray,
        y: np.ndarray,
        template: Problem,
        candidates: Candidates,
        search: Search | None,
        progress: bool | None,
    ) -> None:
        self._X, self._y, self._template, self._candidates = X, y, template, candidates
        self._search, self._progress = search, progress
        self.failures: dict[int, str] = {}
        """Why each replicate that failed did so."""
        self.warnings: dict[int, tuple[str, ...]] = {}
        """What `select` would have warned of, for the replicates where it would."""
        shape = len(y), candidates.space.p
        self._inclusion, self._map = np.full(shape, np.nan), np.zeros(shape, bool)
        self._evidence, self._is_batched = np.full(len(y), np.nan), np.zeros(len(y), bool)
        self._means: dict[Any, np.ndarray] = {}
        with computing(), closing(ProgressBar(progress)) as bar:
            self._batch = self._plan_batches()
            if self._batch is not None:
                self._select_together(bar)
            for done, replicate in enumerate(rest := np.flatnonzero(~self._is_batched).tolist(), 1):
                self._select_alone(replicate)
                bar(len(y) - len(rest) + done, len(y), "data sets")

    def __len__(self) -> int:
        return len(self._y)

    def __getitem__(self, replicate: int) -> Fit:
        template, design = self._template, read_design(self._X[replicate], self._y[replicate])
        always = template.terms(np.zeros(len(template.widths), bool))
        problem = Problem.build(design, template.prior, template.integration, template.seed, always)
        if self._candidates.has_rank:
            require_full_rank(problem)
        return explore(problem, self._candidates, self._search, False)

    @property
    def inclusion(self) -> pd.DataFrame:
        """Posterior inclusion probabilities, by replicate and term."""
        values = np.ones((len(self), len(self._template.names)))
        values[:, self._template.is_free] = self._inclusion
        values[list(self.failures)] = np.nan
        return pd.DataFrame(values, self._index, pd.Index(self._template.names, name="term"))

    @property
    def map_model(self) -> pd.Series:
        """Each replicate's most probable model, as a tuple of terms; None if it failed."""
        return self._models(self._map, "map_model")

    @property
    def median_model(self) -> pd.Series:
        return self._models(self._inclusion >= 0.5, "median_model")

    @property
    def log_evidence(self) -> pd.Series:
        return pd.Series(self._evidence, self._index, name="log_evidence", copy=True)

    def coef(self, using: Using = "average") -> pd.DataFrame:
        """Posterior means, by replicate and column, "Intercept" first. `using` is as for `Fit`."""
        key = tuple(using) if isinstance(using, Iterable) and not isinstance(using, str) else using
        if key not in self._means:
            self._means[key] = self._coefficients(key)
        names = pd.Index(["Intercept", *self._template.names], name="column")
        return pd.DataFrame(self._means[key], self._index, names, copy=True)

    def predict(self, new: Any, using: Using = "average") -> Float[np.ndarray, "replicates rows"]:
        """Posterior means for new data of shape (replicates, rows, p), or (rows, p) for all."""
        new, p = real_array(new, "The new data"), self._X.shape[2]
        if new.ndim < 2 or new.shape[-1] != p or new.shape[:-2] not in ((), (len(self),)):
            raise InputError(
                f"The new data need the shape ({len(self)}, rows, {p}) or (rows, {p})."
            )
        if not np.isfinite(new).all():
            column = np.isfinite(new).reshape(-1, p).all(0).argmin()
            raise InputError(f"Column 'X{column + 1}' of the new data is missing or infinite.")
        means = self.coef(using).to_numpy()
        return means[:, :1] + (new @ means[:, 1:, None])[..., 0]

    def __repr__(self) -> str:
        mean = self.inclusion.mean().round(3).to_string()
        return (
            f"{len(self):,} fits, {len(self.failures)} failed. Mean inclusion probability by {mean}"
        )

    @property
    def _index(self) -> pd.Index:
        return pd.RangeIndex(len(self), name="replicate")

    def _models(self, masks: np.ndarray, name: str) -> pd.Series:
        models = [
            None if r in self.failures else self._template.terms(mask)
            for r, mask in enumerate(masks)
        ]
        return pd.Series(models, self._index, object, name)

    def _plan_batches(self) -> tuple[batch.Shared, float] | None:
        """What the batches share and a data set's cost, unless single fits suit the request."""
        template = self._template
        task = make_task(template, self._candidates.space)
        seconds, search = Schedule.of(task).cost.compiled, self._search or choose(task)
        is_exact = isinstance(search, Enumerate) and isinstance(template.integration, Quadrature)
        if not is_exact or task.is_rough or seconds > _LONGEST_SECONDS or not task.space.p:
            template.integration.require(template.statistics, template.prior)
            return None
        common = template.rows, template.order, template.prior, template.always
        plan = Schedule.of(task, Engine.jax()).plan.prepared(None)
        together = batch.together(seconds)
        return batch.Shared(plan, *common, together), seconds

    def _select_together(self, bar: ProgressBar) -> None:
        assert self._batch is not None
        found = batch.over_data_sets(batch.select_kernel, *self._batch, (self._X, self._y), bar)
        is_flat = is_constant(self._X.swapaxes(0, 1)).any(1) | is_constant(self._y.T)
        self._is_batched = good = (found.error <= TOLERANCE) & ~is_flat
        self._inclusion[good] = np.minimum(found.inclusion[good], 1)
        self._map[good] = found.map_model[good]
        self._evidence[good] = found.log_evidence[good]
        prior = self._template.prior
        for r in np.flatnonzero(good).tolist():
            reference = tree_map(operator.itemgetter(r), found.reference)
            cautions = prior.cautions(reference, found.rss[r])
            if cautions:
                self.warnings[r] = tuple(cautions)

    def _select_alone(self, replicate: int) -> None:
        try:
            fit = self[replicate]
        except (InputError, AccuracyError) as fault:
            self.failures[replicate] = str(fault)
            return
        findings = fit._findings
        self._inclusion[replicate] = findings.inclusion
        self._map[replicate] = findings.best.mask[:, 0]
        self._evidence[replicate] = findings.log_evidence
        if fit.warnings:
            self.warnings[replicate] = fit.warnings

    def _coefficients(self, using: Any) -> np.ndarray:
        template, means = self._template, np.full((len(self), 1 + self._X.shape[2]), np.nan)
        kernel: Any = batch.model_kernel
        given = {"map": self._map, "median": self._inclusion >= 0.5}.get(using)
        if isinstance(using, tuple):
            given = np.broadcast_to(template.mask(using), self._map.shape)
        elif (
            using == "average"
            and template.rows is None
            and isinstance(template.prior, MixturePrior)
        ):
            kernel, given = batch.average_kernel, self._evidence
        is_done = np.isin(np.arange(len(self)), list(self.failures))
        with computing(), closing(ProgressBar(self._progress)) as bar:
            if self._batch is not None and given is not None:
                found = batch.over_data_sets(kernel, *self._batch, (self._X, self._y, given), bar)
                good = self._is_batched & (found.error <= TOLERANCE)
                means[np.ix_(good, np.append(0, 1 + template.order))] = found.coefficients[good]
                is_done |= good
            for done, replicate in enumerate(rest := np.flatnonzero(~is_done).tolist(), 1):
                means[replicate] = self[replicate]._posteriors(using).mean()
                bar(len(self) - len(rest) + done, len(self), "data sets")
        return means


def real_array(values: Any, label: str) -> np.ndarray:
    array = as_array(values, label)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{label} must be an array of real numbers, not of type {array.dtype}.")
    return array.astype(float)
