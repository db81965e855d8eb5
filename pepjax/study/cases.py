"""Many selections that differ only in their data and in n*."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.data.design import Design, read_design
from pepjax.data.recipe import Recipe
from pepjax.data.tables import is_constant
from pepjax.errors import InputError, instance_of
from pepjax.posterior.fit import Fit
from pepjax.priors.base import Prior
from pepjax.priors.pep import PEP
from pepjax.priors.training import with_n_star
from pepjax.problem.family import Family
from pepjax.problem.problem import Problem
from pepjax.problem.task import Candidates
from pepjax.search.base import Search
from pepjax.selection import explore
from pepjax.study.batch import Case

Indices = Int[np.ndarray, " cases"]


@dataclasses.dataclass(frozen=True)
class DataSets:
    """Data sets of one shape, which have not been checked yet."""

    family: Family
    X: Float[np.ndarray, "sets n columns"]
    y: Float[np.ndarray, "sets n"]
    weights: Float[np.ndarray, "sets n"] | None
    typical: Design
    """Of that shape. The settings are checked on it, and batches are planned for it."""
    design: Callable[[int], Design]
    """Checks one."""
    roles: tuple[str, ...] = ()
    """Of all that stands beside y."""

    @classmethod
    def one(cls, design: Design, family: Family) -> "DataSets":
        weights = design.beside("weights")
        weights = None if weights is None else weights[None]
        return cls(family, design.X[None], design.y[None], weights, design, lambda _: design)

    @classmethod
    def of_arrays(
        cls, X: np.ndarray, y: np.ndarray, family: Family, missing: str = "raise", **beside: Any
    ) -> "DataSets":
        """X, and what stands beside y, may be shared by all."""
        if y.ndim != 2 or X.shape[:-1] not in (y.shape, y.shape[1:]) or not y.size:
            raise InputError(
                "X must have shape (replicates, n, p) and y (replicates, n), "
                f"not {X.shape} and {y.shape}."
            )
        beside = {role: values for role, values in beside.items() if values is not None}
        family.require_roles(beside)
        beside = {role: by_replicate(values, role, y.shape) for role, values in beside.items()}
        X = np.broadcast_to(X, (*y.shape, X.shape[-1]))
        read = functools.partial(_read, X, y, family, missing, beside)
        return cls(
            family,
            X,
            y,
            beside.get("weights"),
            _typical(X.shape[1], X.shape[2], family, missing),
            read,
            tuple(beside),
        )

    def is_plain(self, sets: Indices) -> Bool[np.ndarray, " cases"]:
        """Whether each passes the checks that a kernel does not make."""
        return self._is_plain[sets]

    @functools.cached_property
    def _is_plain(self) -> Bool[np.ndarray, " sets"]:
        is_flat = is_constant(self.X.swapaxes(0, 1)).any(1) | is_constant(self.y.T)
        return ~is_flat if self.weights is None else ~is_flat & (self.weights > 0).all(1)


def _typical(n: int, p: int, family: Family, missing: str) -> Design:
    """Settings need no rows. A batch is planned on well-conditioned ones, as noise gives."""
    if not family.is_least_squares:
        return Design(Recipe([f"X{j + 1}" for j in range(p)], {}, []), "y", n)
    noise = np.random.default_rng(0).standard_normal((n, p + 1))
    return read_design(noise[:, 1:], noise[:, 0], family, missing)


def by_replicate(values: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """One value for each row of each replicate, from one for all or one for each row."""
    if isinstance(values, str) or np.shape(values) not in (shape, shape[1:], ()):
        raise InputError(
            f"{name} must be one number, or have shape {shape} or {shape[1:]}, not "
            f"{values if isinstance(values, str) else np.shape(values)!r}."
        )
    return np.broadcast_to(values, shape)


def _read(
    X: np.ndarray, y: np.ndarray, family: Family, missing: str, beside: dict[str, Any], r: int
) -> Design:
    return read_design(X[r], y[r], family, missing, **{role: beside[role][r] for role in beside})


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
        r, k = divmod(case, len(self.priors))
        template = self.template
        always = template.terms(np.zeros(len(template.widths), bool))
        settings = self.priors[k], template.integration, self.seeds[r], always
        model_prior, max_size, heredity = self.candidates.request
        problem = Problem.build(self.data.design(r), template.family, *settings, heredity)
        # A data set may have constant or collinear columns of its own.
        candidates = Candidates.build(problem, model_prior, max_size, heredity)
        return explore(problem, candidates, self.search, False)

    def places(self, fit: Fit) -> Bool[np.ndarray, " terms"]:
        """Which of the template's terms a fit has."""
        return np.isin(self.template.names, fit._problem.names)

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
        sets, kinds = divmod(cases, len(self.priors))
        data = self.data
        weights = None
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
