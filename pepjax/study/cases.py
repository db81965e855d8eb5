"""Many selections that differ only in their data and in n*."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.data.beside import read_request
from pepjax.data.design import Design, is_constant, read_design
from pepjax.errors import InputError, instance_of
from pepjax.posterior.fit import Fit
from pepjax.priors.base import Prior
from pepjax.priors.pep import PEP
from pepjax.priors.training import with_n_star
from pepjax.problem.kinds import make_problem
from pepjax.problem.problem import Problem
from pepjax.problem.task import Candidates, require_full_rank
from pepjax.search.base import Search
from pepjax.selection import explore
from pepjax.study.batch import Case

Indices = Int[np.ndarray, " cases"]


@dataclasses.dataclass(frozen=True)
class DataSets:
    """Data sets of one shape, which have not been checked yet."""

    X: Float[np.ndarray, "sets n columns"]
    y: Float[np.ndarray, "sets n"]
    weights: Float[np.ndarray, "sets n"] | None
    typical: Design
    """A sound one of that shape, on which the settings are checked."""
    design: Callable[[int], Design]
    """Checks one."""

    @classmethod
    def one(cls, design: Design) -> "DataSets":
        weights = None if design.weights is None else design.weights[None]
        return cls(design.X[None], design.y[None], weights, design, lambda _: design)

    @classmethod
    def of_arrays(
        cls, X: np.ndarray, y: np.ndarray, weights: np.ndarray | None = None, missing: str = "raise"
    ) -> "DataSets":
        """X and the weights may be shared by all."""
        if y.ndim != 2 or X.shape[:-1] not in (y.shape, y.shape[1:]) or not y.size:
            raise InputError(
                "X must have shape (replicates, n, p) and y (replicates, n), "
                f"not {X.shape} and {y.shape}."
            )
        if weights is not None and weights.shape not in (y.shape, y.shape[1:]):
            raise InputError(
                f"The weights must have shape {y.shape} or {y.shape[1:]}, not {weights.shape}."
            )
        X = np.broadcast_to(X, (*y.shape, X.shape[-1]))
        weights = None if weights is None else np.broadcast_to(weights, y.shape)
        noise = np.random.default_rng(0).standard_normal((y.shape[1], X.shape[2] + 1))
        typical = read_design(noise[:, 1:], noise[:, 0], None, missing)
        return cls(X, y, weights, typical, functools.partial(_read, X, y, weights, missing))

    def of_family(self, family: str, trials: Any, offset: Any) -> "DataSets":
        """The same arrays, for a binomial or Poisson response. The rest is as for `select_many`."""
        beside = read_request(family, trials, offset)
        if family == "gaussian":
            return self
        beside = {name: by_replicate(beside[name], name, self.y.shape) for name in beside}
        # No columns can separate counts that are neither 0 nor the most that is possible.
        counts = 1 + np.arange(self.y.shape[1]) % 2
        kind = {"family": "poisson"} if trials is None else {"family": family, "trials": 3}
        return dataclasses.replace(
            self,
            typical=read_design(self.typical.X, counts, **kind),
            design=functools.partial(_read_family, self.X, self.y, family, beside),
        )

    def is_plain(self, sets: Indices) -> Bool[np.ndarray, " cases"]:
        """Whether each passes the checks that a kernel does not make."""
        return self._is_plain[sets]

    @functools.cached_property
    def _is_plain(self) -> Bool[np.ndarray, " sets"]:
        is_flat = is_constant(self.X.swapaxes(0, 1)).any(1) | is_constant(self.y.T)
        return ~is_flat if self.weights is None else ~is_flat & (self.weights > 0).all(1)


def by_replicate(values: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """One value for each row of each replicate, from one for all or one for each row."""
    if isinstance(values, str) or np.shape(values) not in (shape, shape[1:], ()):
        raise InputError(
            f"{name} must be one number, or have shape {shape} or {shape[1:]}, not "
            f"{values if isinstance(values, str) else np.shape(values)!r}."
        )
    return np.broadcast_to(values, shape)


def _read(X: np.ndarray, y: np.ndarray, weights: np.ndarray | None, missing: str, r: int) -> Design:
    return read_design(X[r], y[r], None if weights is None else weights[r], missing)


def _read_family(
    X: np.ndarray, y: np.ndarray, family: str, beside: dict[str, Any], r: int
) -> Design:
    return read_design(X[r], y[r], family=family, **{name: beside[name][r] for name in beside})


@dataclasses.dataclass(frozen=True)
class Cases:
    """Every data set with every prior. Case c has the data set c // len(priors)."""

    data: DataSets
    seeds: Sequence[int]
    """By data set."""
    priors: Sequence[Prior]
    """They differ only in n*."""
    template: Problem
    """The settings, on `data.typical`."""
    candidates: Candidates
    search: Search | None

    def __post_init__(self) -> None:
        if self.search is not None:
            instance_of("search", self.search, Search, "Enumerate() or MC3()")

    def __len__(self) -> int:
        return len(self.seeds) * len(self.priors)

    def fit(self, case: int) -> Fit:
        """What `select` gives."""
        (r, k), template = divmod(case, len(self.priors)), self.template
        always = template.terms(np.zeros(len(template.widths), bool))
        settings = self.priors[k], template.integration, self.seeds[r], always
        problem = make_problem(self.data.design(r), *settings)
        if self.candidates.has_rank:
            require_full_rank(problem)
        return explore(problem, self.candidates, self.search, False)

    @functools.cached_property
    def common_prior(self) -> Prior:
        """For a kernel, which reads n* from the rows."""
        prior = self.priors[0]
        return with_n_star(prior, None) if isinstance(prior, PEP) else prior

    @functools.cached_property
    def n_star(self) -> Int[np.ndarray, " priors"]:
        n, p = self.data.X.shape[1:]
        each = (prior.training_rows(n, p, 0) for prior in self.priors)
        return np.array([n if rows is None else rows.shape[-1] for rows in each])

    def inputs(self, cases: Indices, has_rows: bool) -> Case:
        """These cases for a kernel. Without rows, X* must be X."""
        (sets, kinds), data, weights = divmod(cases, len(self.priors)), self.data, None
        if data.weights is not None:
            weights = data.weights[sets] / data.weights[sets].max(1, keepdims=True)
            weights /= weights.mean(1, keepdims=True)
        if not has_rows:
            return Case(data.X[sets], data.y[sets], weights, None)
        draws = [(self.seeds[r], k) for r, k in zip(sets.tolist(), kinds.tolist(), strict=True)]
        rows = {draw: self._rows(*draw) for draw in set(draws)}
        return Case(data.X[sets], data.y[sets], weights, np.stack([rows[draw] for draw in draws]))

    def _rows(self, seed: int, kind: int) -> np.ndarray:
        n, p = self.data.X.shape[1:]
        rows = self.priors[kind].training_rows(n, p, seed)
        if rows is not None and rows.ndim > 1:
            return rows
        marks = np.zeros(n, bool)
        marks[slice(None) if rows is None else rows] = True
        return marks
