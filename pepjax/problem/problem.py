"""One design under one prior: its statistics, and what they can support."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Bool, Int

from pepjax.data.design import Design
from pepjax.data.names import listing, term_mask
from pepjax.errors import InputError, instance_of, whole_number
from pepjax.integration.scorer import Scorer
from pepjax.numerics import linalg
from pepjax.numerics.statistics import Statistics
from pepjax.numerics.wide import statistics_by_blocks
from pepjax.priors.base import Prior
from pepjax.priors.jpep import JPEP
from pepjax.problem.conditioning import collinearity, rounding_cautions, unit_columns
from pepjax.problem.methods import Integration, Quadrature
from pepjax.search.base import Findings, SingularTraining

Mask = Bool[np.ndarray, " p"]
"""One model, over the free terms."""


@dataclasses.dataclass(frozen=True)
class Problem:
    """Terms in `always` are part of the reference model; the statistics cover the free ones."""

    design: Design
    is_free: Bool[np.ndarray, " terms"]
    rows: Int[np.ndarray, "*samples n_star"] | None
    """The row numbers of X*, or None for all."""
    prior: Prior
    integration: Integration
    seed: int
    make_neighbours: ClassVar[Any] = None
    """As in `Task`."""

    @classmethod
    def build(
        cls,
        design: Design,
        prior: Prior | None,
        integration: Integration | None,
        seed: int,
        always: str | Iterable[str] | None = None,
    ) -> "Problem":
        prior = JPEP() if prior is None else prior
        integration = Quadrature() if integration is None else integration
        instance_of("prior", prior, Prior, "JPEP() or ZPEP()")
        instance_of("integration", integration, Integration, "Quadrature() or MonteCarlo()")
        seed = whole_number("seed", seed, 0)
        is_free = ~term_mask(design.names, () if always is None else always)
        rows = prior.training_rows(design.y.size, design.X.shape[1], seed)
        problem = cls(design, is_free, rows, prior, integration, seed)
        if not prior.takes_factors and max(problem.widths, default=1) > 1:
            wide = problem.terms(np.array(problem.widths) > 1, always=False)
            raise InputError(
                f"{type(prior).__name__} depends on how a factor or a basis is coded, so it is not "
                f"defined for {listing(wide)}. Give those columns one by one, or use JPEP()."
            )
        problem._require_reference()
        return problem

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return self.design.names

    @functools.cached_property
    def widths(self) -> tuple[int, ...]:
        """Each free term's number of columns."""
        return tuple(itertools.compress(self.design.recipe.widths(), self.is_free))

    @functools.cached_property
    def order(self) -> Int[np.ndarray, " columns"]:
        """The design's columns as the statistics take them: those in `always` first."""
        return np.argsort(np.repeat(self.is_free, self.design.recipe.widths()), kind="stable")

    @property
    def always(self) -> int:
        """The number of columns in `always`."""
        return self.order.size - sum(self.widths)

    @functools.cached_property
    def statistics(self) -> Statistics:
        X, y, weights = self.design[:3]
        order = self.order if self.always else None
        return statistics_by_blocks(
            X, y, self.rows, self.always, self.design.relative(weights), order
        )

    @functools.cached_property
    def reference_rss(self) -> float:
        """1 − R² of the reference model."""
        if not self.always:
            return 1.0
        return float(linalg.r_factor(self._reference_columns())[-1, -1] ** 2)

    def within(self, kept: Mask) -> "Problem":
        """A view for sums over models of only these free terms. It cannot name them."""
        if kept.all():
            return self
        view, columns = dataclasses.replace(self), np.flatnonzero(self.columns(kept))
        vars(view).update(
            widths=tuple(itertools.compress(self.widths, kept)),
            order=np.append(self.order[: self.always], self.order[self.always + columns]),
            statistics=self.statistics.restricted(columns),
        )
        return view

    def terms(self, mask: Mask, always: bool = True) -> tuple[str, ...]:
        """A model's terms in the user's order, with or without those in `always`."""
        chosen = ~self.is_free & always
        chosen[self.is_free] = mask
        return tuple(self.names[place] for place in np.flatnonzero(chosen))

    def mask(self, terms: str | Iterable[str]) -> Mask:
        """The model of these terms, if the rows can support it."""
        mask = term_mask(self.names, terms)[self.is_free]
        self.require_rows(self.columns(mask).sum(), "ask for a model of at most {most} terms")
        return mask

    def columns(self, masks: Bool[np.ndarray, "p *models"]) -> Bool[np.ndarray, "columns *models"]:
        """Masks over the free terms, as masks over their columns."""
        return np.repeat(masks, np.array(self.widths, int), 0)

    def scorer(self, statistics: Statistics, slots: int) -> Scorer:
        """The plain scorer of models of up to `slots` free columns."""
        return self.integration.scorer(statistics, self.prior, slots, self.seed)

    @property
    def room(self) -> int:
        """The most free columns that leave a residual in both X and X*."""
        return min(sum(self.widths), self._n_star - self.always - 2)

    @property
    def is_wide(self) -> bool:
        """Whether the data have too few rows for the full model."""
        return self.order.size > self.design.y.size - 2

    @property
    def most_terms(self) -> int:
        """The largest `max_size` for which there is room."""
        fitting = (np.cumsum(sorted(self.widths, reverse=True)) <= self.room).sum()
        return int(fitting + (~self.is_free).sum())

    def require_rows(self, slots: int, advice: str) -> None:
        """Refuse models of `slots` free columns, if there is no room for them."""
        if slots <= self.room:
            return
        size, n = slots + self.always, self.design.y.size
        advice = advice.format(most=self.most_terms)
        if size > n - 2:
            raise InputError(
                f"Too few rows: a model of {size} columns needs at least {size + 2}, and the data "
                f"have {n}. Add rows, or {advice}."
            )
        raise InputError(
            f"Too few rows in X*: a model of {size} columns needs n_star ≥ {size + 2}, and "
            f"n_star is {self._n_star}. Raise n_star, or {advice}."
        )

    def require_rank(self, mask: Mask, advice: str) -> None:
        """Refuse a model whose columns are collinear, in X or in X*."""
        index = np.flatnonzero(self.columns(mask))
        if fault := collinearity(
            np.asarray(self.statistics.data[:, index]), self._column_names(index)
        ):
            raise InputError(f"X is rank-deficient: {fault}. {advice}")
        self._require_training_rank(index)

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Turn the faults that a search meets into errors that name the terms."""
        try:
            yield
        except SingularTraining as fault:
            raise self.singular_training(fault.mask) from None

    def singular_training(self, mask: Mask) -> InputError:
        """Why X* is singular for this model, or for one with a term more."""
        try:
            for grown in np.vstack([mask, mask | np.eye(mask.size, dtype=bool)]):
                index = np.flatnonzero(self.columns(grown))
                if not collinearity(
                    np.asarray(self.statistics.data[:, index]), self._column_names(index)
                ):
                    self._require_training_rank(index)
        except InputError as fault:
            return fault
        return self._singular("the columns of some model are collinear")

    def closeness(self, mask: Mask) -> tuple[float, list[str]]:
        """1 − adjusted R² at full rank, and any warning of rounding. An exact fit is refused."""
        statistics, index = self.statistics, np.flatnonzero(self.columns(mask))
        factor = linalg.r_factor(np.asarray(statistics.data[:, np.append(index, statistics.p)]))
        found = rounding_cautions(factor, self._column_names(index), self.design.y.size)
        return statistics.reference.adjusted(factor[-1, -1] ** 2, index.size), found

    def cautions(self, *masks: Mask) -> list[str]:
        """The warnings about the closest fit among these models."""
        rss, found = min(map(self.closeness, masks))
        return found + self.prior.cautions(self.statistics.reference, rss)

    def posterior_cautions(self, findings: Findings) -> list[str]:
        """The warnings that depend on what a search found."""
        return []

    @property
    def _n_star(self) -> int:
        return self.design.y.size if self.rows is None else self.rows.shape[-1]

    @functools.cached_property
    def _ordered_names(self) -> np.ndarray:
        return np.array(self.design.recipe.columns(), object)[self.order]

    def _column_names(self, index: np.ndarray) -> list[str]:
        return self._ordered_names[self.always + index].tolist()

    def _require_training_rank(self, index: np.ndarray) -> None:
        statistics, names = self.statistics, self._column_names(index)
        for training in statistics.training_designs():
            if fault := collinearity(np.asarray(training[:, index]), names):
                raise self._singular(fault)
        for sample in () if statistics.samples is None else statistics.samples:
            if collinearity(sample[:, np.append(index, statistics.p)], [*names, "y"]):
                raise self._singular("the response is constant or is fitted exactly")

    def _singular(self, fault: str) -> InputError:
        return InputError(
            f"X* is singular: on its {self._n_star} rows, {fault}. Raise n_star, choose other "
            "rows or another seed, or use a prior with X* = X."
        )

    def _reference_columns(self) -> np.ndarray:
        X, y, weights = self.design[:3]
        columns = np.column_stack([X[:, self.order[: self.always]], y])
        return unit_columns(columns, self.design.relative(weights))

    def _require_reference(self) -> None:
        """Refuse terms in `always` that cannot be fitted."""
        if not self.always:
            return
        names = self._ordered_names[: self.always].tolist()
        if self.always > self._n_star - 2:
            raise InputError(
                f"Too few rows: the terms in always need {self.always + 2}, and "
                f"{'the data have' if self.rows is None else 'X* has'} {self._n_star}."
            )
        columns = self._reference_columns()
        if fault := collinearity(columns[:, :-1], names):
            raise InputError(f"The terms in always are rank-deficient: {fault}. Drop one of them.")
        rounding_cautions(linalg.r_factor(columns), names, self.design.y.size)
        if self.rows is None:
            return
        plain = unit_columns(self.design.X[:, self.order[: self.always]], None)
        for rows in np.atleast_2d(self.rows):
            if fault := collinearity(plain[rows] - plain[rows].mean(0), names):
                raise self._singular(fault)
