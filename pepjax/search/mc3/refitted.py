"""The compiled form of `RememberedNeighbours`, which makes the same moves and remembers nothing.

In each step every chain fits its model, the smaller neighbours, and the additions whose previews
are surprising. That is more fits than NumPy makes, but all at once, and with no visit to the host.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution import costs
from pepjax.execution.backend import Array, only_if, set_at, while_loop, xp
from pepjax.execution.batches import map_problems
from pepjax.execution.costs import Cost
from pepjax.execution.pytrees import static
from pepjax.integration.scorer import Rule, Scorer
from pepjax.numerics.arrays import slots
from pepjax.search.fitting import fit_models
from pepjax.search.neighbours import (
    STEERING_TOLERANCE,
    Fault,
    MaskNeighbours,
    Masks,
    ModelScores,
    Scores,
)
from pepjax.search.space import ModelSpace

_ADDITIONS = 4
"""For each chain, that are fitted at once. About three idle terms are surprising."""

_Models = Bool[Array, "models p"]


class _Refits(NamedTuple):
    log_bf: Float[Array, " models"]
    """0 for a model that the space forbids."""
    faults: Int[Array, " models"]
    coefficients: Float[Array, "models slots"]


def is_fitted(log_gain: Array, surprise: Array, least_surprise: Array) -> Array:
    """Whether a preview is set aside for a fit."""
    return ~((surprise < least_surprise) & xp.isfinite(log_gain))


class RefittedNeighbours(MaskNeighbours):
    """It runs only inside a trace. An inaccurate fit is `Fault.DOUBTFUL`, and every `rss` is 1."""

    tells_fits: ClassVar[bool] = True

    scorer: Scorer
    space: ModelSpace
    least_surprise: Float[Array, " p"]
    rows: int = static()
    has_dependencies: bool = static()
    room: int = static()
    """The most terms in a model. A larger one is `Fault.FULL`."""

    def score_models(self, masks: _Models) -> ModelScores:
        found = self._fit(masks)
        is_deficient = found.faults == Fault.DEFICIENT.value
        error = xp.where((found.faults > 0) & ~is_deficient, np.inf, 0.0)
        return ModelScores(found.log_bf, error, xp.ones(len(masks)), is_deficient)

    def scores(self, state: Masks, terms: Int[Array, "chains flips"] | None) -> Scores:
        if terms is not None:
            return super().scores(state, terms)
        chains, p = state.shape
        chain = xp.arange(chains)[:, None]
        held, is_held = slots(state, self.room)  # an empty slot holds p, and so flips nothing
        smaller = (state[:, None] ^ (held[..., None] == xp.arange(p))).reshape(-1, p)
        fits = self._fit(xp.vstack([state, smaller]))
        own = _Refits._make(field[:chains] for field in fits)
        without = _Refits._make(field[chains:] for field in fits)

        gain, surprise = self._preview(state, own.coefficients, None)
        is_notable = is_fitted(gain, surprise, self.least_surprise) & ~state
        log_bf, faults = self._with_additions(state, is_notable, own.log_bf[:, None] + gain)

        def by_term(by_slot: Array, otherwise: Array) -> Array:
            padded = xp.pad(otherwise, ((0, 0), (0, 1)))
            return set_at(padded, (chain, held), by_slot.reshape(held.shape))[:, :p]

        back = self._gains_back(smaller, without.coefficients, xp.minimum(held, p - 1).ravel())
        overrating = without.log_bf + back - xp.repeat(own.log_bf, self.room)
        overrating = by_term(xp.nan_to_num(overrating, nan=0.0), xp.zeros((chains, p)))
        faults = by_term(without.faults, faults)
        faults |= Fault.FULL.where(~state & is_held.all(1, keepdims=True))
        log_bf = xp.column_stack([by_term(without.log_bf, log_bf), own.log_bf])
        error = xp.zeros_like(log_bf) + xp.where(own.faults > 0, np.inf, 0.0)[:, None]
        return Scores(log_bf, error, faults, xp.ones(chains), overrating, is_notable)

    def cost(self, scored: int, flips: int) -> Cost:
        """By this `RememberedNeighbours` weighs this form against its own."""
        fit = self._rule.cost
        fits = 1 + self.room + _ADDITIONS if flips == 1 else scored
        previews = 1 if sum(self.space.widths) == self.space.p else 1 + self.room
        entries = previews * self.rows * self.scorer.p * self._slots
        each = fit * (costs.REFITTING_FACTOR * fits) + costs.PREVIEWED_ENTRY * entries
        return dataclasses.replace(each, compiling=each.compiling + fit.compiling)

    def work(self, scored: int, flips: int) -> float:
        """No run is planned by it."""
        return self._rule.work * scored

    @property
    def _slots(self) -> int:
        return sum(sorted(self.space.widths, reverse=True)[: self.room])

    @property
    def _rule(self) -> Rule:
        return self.scorer.rule.within(self._slots)

    def _fit(self, masks: _Models) -> _Refits:
        is_allowed = self.space.allows(masks)
        is_full = is_allowed & (masks.sum(1) > self.room)
        columns = self.space.columns(masks.T) & is_allowed & ~is_full

        def deficient(columns: Array) -> Array:
            return xp.asarray(fit_models(self.scorer, columns, self._slots).deficient)

        if self.has_dependencies:  # a fit to collinear columns would spend its every step
            is_deficient = deficient(columns)
            columns &= ~is_deficient
        (value, error), coefficients = self._rule.fitted(columns)
        is_accurate = (error <= STEERING_TOLERANCE) & xp.isfinite(value)
        if not self.has_dependencies:
            is_deficient = only_if(~is_accurate.all(), deficient, columns) & ~is_accurate
        faults = (
            Fault.DOUBTFUL.where(~is_accurate & ~is_deficient)
            | Fault.FULL.where(is_full)
            | Fault.DEFICIENT.where(is_deficient)
        )
        coefficients = xp.where(is_allowed[:, None], coefficients, np.nan)
        return _Refits(xp.where(is_accurate, value, 0.0), faults, coefficients)

    def _preview(
        self, masks: _Models, coefficients: Array, terms: Int[Array, " terms"] | None
    ) -> tuple[Array, Array]:
        """For all terms, or for these of one column each."""
        widths = self.space.widths if terms is None else (1,) * terms.size
        columns = np.arange(sum(widths)) if terms is None else terms
        return self._rule.preview(self.space.columns(masks.T), coefficients, columns, widths)

    def _gains_back(
        self, smaller: _Models, coefficients: Array, terms: Int[Array, " models"]
    ) -> Float[Array, " models"]:
        """What each model seems to gain by its own term of these. NaN if it would be fitted."""

        def of_one(model: tuple[Array, ...]) -> tuple[Array, ...]:
            return tuple(each[0, 0] for each in self._preview(*(each[None] for each in model)))

        if sum(self.space.widths) == self.space.p:
            gain, surprise = map_problems(of_one, (smaller, coefficients, terms), terms.size)
        else:  # a term's width would be a shape, so all are previewed
            found = self._preview(smaller, coefficients, None)
            gain, surprise = (xp.asarray(each)[xp.arange(terms.size), terms] for each in found)
        return xp.where(is_fitted(gain, surprise, self.least_surprise[terms]), np.nan, gain)

    def _with_additions(
        self, state: Masks, is_wanted: Bool[Array, "chains p"], log_bf: Float[Array, "chains p"]
    ) -> tuple[Array, Array]:
        """`log_bf` with the wanted additions fitted, a batch at a time; and their faults."""
        chains, p = state.shape

        def fit_some(now: tuple[Array, ...]) -> tuple[Array, ...]:
            is_left, log_bf, faults = now
            # A short batch repeats its first.
            places = xp.flatnonzero(is_left, size=_ADDITIONS * chains, fill_value=-1)
            chain, term = divmod(xp.where(places < 0, places[0], places), p)
            found = self._fit(state[chain] | (term[:, None] == xp.arange(p)))
            return (
                set_at(is_left, (chain, term), False),
                set_at(log_bf, (chain, term), found.log_bf),
                set_at(faults, (chain, term), found.faults),
            )

        start = is_wanted, log_bf, xp.zeros((chains, p), np.uint8)
        _, log_bf, faults = while_loop(lambda now: now[0].any(), fit_some, start)
        return log_bf, faults
