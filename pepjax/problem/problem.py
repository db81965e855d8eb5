"""One design, one family and one prior: which models they can support."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Int

from pepjax.data import cautions
from pepjax.data.design import Design
from pepjax.data.names import listing
from pepjax.errors import InputError, instance_of, whole_number
from pepjax.messages import Option
from pepjax.numerics.statistics import Statistics
from pepjax.priors.base import Prior
from pepjax.problem.conditioning import collinearity
from pepjax.problem.family import Family, Mask, Regression
from pepjax.problem.methods import Integration, Quadrature

__all__ = ["Mask", "Problem"]


@dataclasses.dataclass(frozen=True)
class Problem:
    """Terms in `always` are part of the reference model; the statistics cover the free ones."""

    design: Design
    family: Family
    is_free: Bool[np.ndarray, " terms"]
    rows: Int[np.ndarray, "*samples n_star"] | None
    """The row numbers of X*, or None for all."""
    prior: Prior
    integration: Integration
    seed: int
    whole: "Problem | None" = None
    """If it is given, this problem has only some of that one's free terms."""

    @classmethod
    def build(
        cls,
        design: Design,
        family: Family,
        prior: Prior | None = None,
        integration: Integration | None = None,
        seed: int = 0,
        always: str | Iterable[str] | None = None,
    ) -> "Problem":
        """The problem, once its settings are known to suit each other and the data."""
        prior = family.default_prior() if prior is None else prior
        integration = Quadrature() if integration is None else integration
        instance_of("prior", prior, Prior, "JPEP() or ZPEP()")
        instance_of("integration", integration, Integration, "Quadrature() or MonteCarlo()")
        family.require_settings(prior, integration)
        seed = whole_number("seed", seed, 0)
        is_free = ~design.term_mask(() if always is None else always)
        rows = prior.training_rows(design.n, sum(design.recipe.widths()), seed)
        problem = cls(design, family, is_free, rows, prior, integration, seed)
        if not prior.takes_factors and max(problem.widths, default=1) > 1:
            wide = problem.terms(np.array(problem.widths) > 1, always=False)
            raise InputError(
                f"{type(prior).__name__} depends on how a factor or a basis is coded, so it is not "
                f"defined for {listing(wide)}. Give those columns one by one, or use JPEP()."
            )
        if problem.room < 0:
            raise InputError(
                f"Too few rows: the terms in always need {problem._rows_needed(0)}, and "
                f"{'the data have' if rows is None else 'X* has'} {problem.n_star}."
            )
        if design.rows is not None:
            problem.regression.require_reference()
        return problem

    def within(self, kept: Mask) -> "Problem":
        """The problem of the models that hold no free terms but these."""
        if kept.all():
            return self
        is_free = self.is_free.copy()
        is_free[self.is_free] = kept
        return dataclasses.replace(self, is_free=is_free, whole=self.whole or self)

    @functools.cached_property
    def regression(self) -> Regression:
        return self.family.regression(self)

    @functools.cached_property
    def statistics(self) -> Statistics:
        if self.whole is None:
            return self.regression.statistics()
        columns = self.whole.columns(self.is_free[self.whole.is_free])
        return self.whole.statistics.restricted(np.flatnonzero(columns))

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return self.design.names

    @functools.cached_property
    def is_always(self) -> Bool[np.ndarray, " terms"]:
        return ~(self.whole or self).is_free

    @functools.cached_property
    def widths(self) -> tuple[int, ...]:
        """Each free term's number of columns."""
        return tuple(itertools.compress(self.design.recipe.widths(), self.is_free))

    @functools.cached_property
    def order(self) -> Int[np.ndarray, " columns"]:
        """The design's columns as the statistics take them: those in `always`, then the free."""
        widths = self.design.recipe.widths()
        parts = (
            np.flatnonzero(np.repeat(terms, widths)) for terms in (self.is_always, self.is_free)
        )
        return np.concatenate(list(parts))

    @functools.cached_property
    def column_names(self) -> np.ndarray:
        """In that order."""
        return np.array(self.design.recipe.columns(), object)[self.order]

    @property
    def always(self) -> int:
        """The number of columns in `always`."""
        return self.order.size - sum(self.widths)

    @property
    def n_star(self) -> int:
        return self.design.n if self.rows is None else self.rows.shape[-1]

    @property
    def room(self) -> int:
        """The most free columns that the rows of both X and X* can carry."""
        return min(sum(self.widths), self.n_star - self._rows_needed(0))

    @property
    def is_wide(self) -> bool:
        """Whether the data have too few rows for the full model."""
        return self._rows_needed(sum(self.widths)) > self.design.n

    @property
    def most_free_terms(self) -> int:
        """The largest number for which any free terms fit the `room`."""
        return int((np.cumsum(sorted(self.widths, reverse=True)) <= self.room).sum())

    def terms(self, mask: Mask, always: bool = True) -> tuple[str, ...]:
        """A model's terms in the user's order, with or without those in `always`."""
        chosen = self.is_always & always
        chosen[self.is_free] = mask
        return tuple(self.names[place] for place in np.flatnonzero(chosen))

    def mask(self, terms: str | Iterable[str]) -> Mask:
        """The model of these terms, if the rows can support it."""
        mask = self.design.term_mask(terms)[self.is_free]
        self.require_rows(self.columns(mask).sum())
        return mask

    def columns(self, masks: Bool[np.ndarray, "p *models"]) -> Bool[np.ndarray, "columns *models"]:
        """Masks over the free terms, as masks over their columns."""
        return np.repeat(masks, np.array(self.widths, int), 0)

    def require_rows(self, slots: int, is_for_search: bool = False) -> None:
        """Refuse models of `slots` free columns, if there is no room for them."""
        if slots <= self.room:
            return
        size = slots + self.always
        needed = self._rows_needed(slots)
        most = self.most_free_terms + self.is_always.sum()
        advice = f"use a model of at most {most} terms."
        if is_for_search:
            advice = "set " + Option("max_size") + f" to at most {most}."
        if needed > self.design.n:
            raise InputError(
                f"Too few rows: a model of {size} columns needs at least {needed}, and the data "
                f"have {self.design.n}. Add rows, or " + advice
            )
        raise InputError(
            f"Too few rows in X*: a model of {size} columns needs n_star ≥ {needed}, and "
            f"n_star is {self.n_star}. Raise n_star, or " + advice
        )

    def collinearity(self, mask: Mask) -> str | None:
        """Which of a model's columns depends on which, if any does."""
        index = np.flatnonzero(self.columns(mask))
        names = self.column_names[self.always + index].tolist()
        return collinearity(np.asarray(self.statistics.data[:, index]), names)

    def require_model(self, mask: Mask, advice: str) -> None:
        """Refuse a model whose columns are collinear, or that has no answer in this family."""
        fault = self.collinearity(mask)
        if fault:
            raise InputError(f"X is rank-deficient: {fault}. " + advice)
        self.regression.require_answer(mask)

    def design_cautions(self, has_heredity: bool) -> list[str]:
        """The warnings that hold under any prior."""
        design = self.design
        found = [*design.notes, *cautions.alike_levels(design.recipe)]
        if design.rows is not None:
            found += self.family.response_cautions(
                design.response, design.response_name, design.computed
            )
        return found + cautions.reference_levels(design.recipe, self.is_free, has_heredity)

    def _rows_needed(self, slots: int) -> int:
        """One for each coefficient, and any that the family must leave over."""
        return 1 + self.always + slots + self.family.spare_rows
