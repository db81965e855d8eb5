"""One design, one family and one prior: which models they can support."""

import dataclasses
import functools
from collections.abc import Callable, Iterable

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.data import cautions
from pepjax.data.design import Design
from pepjax.data.names import listing
from pepjax.errors import InputError, instance_of, whole_number
from pepjax.messages import Option
from pepjax.numerics.overlap import Overlap
from pepjax.numerics.statistics import Statistics
from pepjax.priors.base import Prior
from pepjax.problem.aliasing import always_aliased
from pepjax.problem.conditioning import collinearity
from pepjax.problem.dependencies import Dependencies
from pepjax.problem.family import Family, Mask, Regression
from pepjax.problem.methods import Integration, Quadrature
from pepjax.search.models import ModelSample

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
    is_aliased: Bool[np.ndarray, " columns"]
    """The design's columns that no model can use. Their coefficients are 0."""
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
        heredity: bool = False,
    ) -> "Problem":
        """The problem, once its settings are known to suit each other and the data."""
        prior = family.default_prior() if prior is None else prior
        integration = Quadrature() if integration is None else integration
        instance_of("prior", prior, Prior, "JPEP() or ZPEP()")
        instance_of("integration", integration, Integration, "Quadrature() or MonteCarlo()")
        family.require_settings(prior, integration)
        seed = whole_number("seed", seed, 0)
        is_free = ~design.term_mask(() if always is None else always)
        if not isinstance(heredity, bool | np.bool_ | None):
            raise InputError(f"heredity must be True or False, not {heredity!r}.")
        if heredity:
            _require_hierarchy(design)
        is_aliased = always_aliased(design, family, ~is_free, bool(heredity))
        if is_aliased.any():
            owners = design.recipe.owners()
            is_kept = ~is_free | np.isin(np.arange(is_free.size), owners[~is_aliased])
            design = design.only(is_kept, "determined by lower-order terms")
            is_free = is_free[is_kept]
            is_aliased = is_aliased[is_kept[owners]]
        rows = prior.training_rows(design.n, int((~is_aliased).sum()), seed)
        if rows is not None:
            design.require_rows(
                f"{type(prior).__name__} with a training sample", " Use JPEP(), with X* = X."
            )
        problem = cls(design, family, is_free, rows, prior, integration, seed, is_aliased)
        if not prior.takes_factors and max(problem.widths, default=1) > 1:
            wide = problem.terms(np.array(problem.widths) > 1, always=False)
            raise InputError(
                f"{type(prior).__name__} depends on how a factor, a basis or a group is coded, so "
                f"it is not defined for {listing(wide)}. Give those columns one by one, or use "
                "JPEP()."
            )
        if problem.room < 0:
            raise InputError(
                f"Too few rows: the terms in always need {problem._rows_needed(0)}, and "
                f"{'the data have' if rows is None else 'X* has'} {problem.n_star}."
            )
        if design.has_data:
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
        columns = self.whole.by_column(self.is_free[self.whole.is_free])
        return self.whole.statistics.restricted(np.flatnonzero(columns))

    @functools.cached_property
    def dependencies(self) -> Dependencies:
        statistics = self.statistics
        data = np.asarray(statistics.data[:, : statistics.p])
        return Dependencies(data, self.widths, self.design.n - self._idle_rows - 1 - self.always)

    @functools.cached_property
    def overlap(self) -> Overlap | None:
        whole = self.whole
        if whole is None:
            return self.dependencies.overlap if self.design.has_data else None
        if whole.overlap is None:
            return None
        owners = whole.by_column(np.arange(len(whole.widths)))
        return whole.overlap.restricted(self.is_free[whole.is_free], owners)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return self.design.names

    @functools.cached_property
    def is_always(self) -> Bool[np.ndarray, " terms"]:
        return ~(self.whole or self).is_free

    @functools.cached_property
    def widths(self) -> tuple[int, ...]:
        """Each free term's number of columns, less any that are always aliased."""
        owners = self.design.recipe.owners()[~self.is_aliased]
        return tuple(np.bincount(owners, minlength=self.is_free.size)[self.is_free].tolist())

    @functools.cached_property
    def order(self) -> Int[np.ndarray, " columns"]:
        """The design's columns as the statistics take them: those in `always`, then the free."""
        owners = self.design.recipe.owners()
        parts = (terms[owners] & ~self.is_aliased for terms in (self.is_always, self.is_free))
        return np.concatenate(list(map(np.flatnonzero, parts)))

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

    @functools.cached_property
    def most_columns(self) -> int:
        """Of the full model's basis. Its rank is sought only if the rows would not carry more."""
        count = sum(self.widths)
        if count <= self.room or not self.design.has_data or self.dependencies.null is None:
            return count
        return count - self.dependencies.null.nullity

    @property
    def is_wide(self) -> bool:
        """Whether the data have too few rows for the full model."""
        return self._rows_needed(self.most_columns) > self.design.n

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
        """The columns that each model is fitted on: those of its terms, less the aliased ones."""
        columns = self.by_column(masks)
        return columns if self.overlap is None else columns & ~self.overlap.aliased(masks)

    def by_column(self, values: np.ndarray) -> np.ndarray:
        """Values by free term, along the first axis, repeated for each of its columns."""
        return np.repeat(values, np.array(self.widths, int), 0)

    def by_coefficient(self, free: np.ndarray, always: float) -> Float[np.ndarray, " 1+columns"]:
        """Values for the free columns, among those for the intercept and all the design's."""
        values = np.zeros(1 + self.is_aliased.size)
        values[0] = always
        values[1 + self.order] = np.append(np.full(self.always, always), free)
        return values

    def unaliased(self, models: Callable[[], ModelSample]) -> Float[np.ndarray, " columns"]:
        """Each free column's probability of being in the basis, given that its term is in."""
        if self.overlap is None:
            return np.ones(sum(self.widths))
        sample = models()
        held = self.by_column(sample.masks @ sample.weight)
        aliased = self.overlap.aliased(sample.masks) @ sample.weight
        return 1 - np.minimum(aliased / np.where(held > 0, held, 1.0), 1.0)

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

    @functools.cached_property
    def full_model(self) -> Mask:
        """One that spans all the free terms."""
        return self.without_redundant(np.ones(len(self.widths), bool))

    def without_redundant(self, mask: Mask) -> Mask:
        """The model of the same span in which every term adds to the rank."""
        return self.dependencies.without_redundant(mask)

    def collinearity(self, mask: Mask) -> str | None:
        """Which column of a model's basis depends on which, if any still does."""
        index = np.flatnonzero(self.columns(mask))
        names = self.column_names[self.always + index].tolist()
        return collinearity(np.asarray(self.statistics.data[:, index]), names)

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
        return 1 + self.always + slots + self.family.spare_rows + self._idle_rows

    @functools.cached_property
    def _idle_rows(self) -> int:
        return 0 if self.design.rows is None else self.family.idle_rows(self.design.response)


def _require_hierarchy(design: Design) -> None:
    """Refuse groups that each hold a lower-order term of the other."""
    links = set(map(tuple, design.recipe.links().T.tolist())) if design.recipe.members else set()
    for higher, lower in sorted(links):
        if (lower, higher) in links:
            raise InputError(
                f"With heredity, {listing([design.names[higher], design.names[lower]])} each need "
                "the other, so neither can enter a model first. Merge them into one group."
            )
