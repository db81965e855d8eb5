"""The neighbours of models that are costly to fit.

On NumPy a model is fitted once, and remembered. Most terms that a model lacks are idle, and their
additions are only previewed. `Informed` makes up for that exactly, given `Scores.overrating`.
Compiled code fits every neighbour.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import chdtri

from pepjax.execution import costs, memory, work
from pepjax.execution.backend import Array, is_tracing, xp
from pepjax.execution.batches import call_batches, pieces
from pepjax.execution.costs import Cost
from pepjax.execution.engine import NUMPY
from pepjax.execution.pytrees import static
from pepjax.integration.scorer import Rule, Scorer, Summary, refine, score, score_in_batches
from pepjax.numerics.null_space import NullSpace
from pepjax.numerics.refit import refit
from pepjax.search.fitting import fit_models
from pepjax.search.neighbours import (
    STEERING_TOLERANCE,
    Diagnostics,
    Fault,
    MaskNeighbours,
    Masks,
    ModelScores,
    Neighbours,
    Scores,
)
from pepjax.search.space import ModelSpace

_IDLE_FITS = 3
_MOST_IDLE_SHARE = 0.01
"""An addition is fitted if it is so surprising that only this many idle terms, or this share of
them, would be."""
_MOST_UNDERRATING = 2.0
"""In the log. A term that is underrated by less only comes in more slowly."""
_FIRST_FITS = 6
"""About what one new model takes: itself, its smaller neighbours, and a few additions."""
_ENTRY_BYTES = 400
"""What Python spends on one remembered model, beside its key and any long arrays."""

_Models = Bool[np.ndarray, "models p"]


class _ScoredModel(NamedTuple):
    log_bf: float
    """NaN marks a rank-deficient model."""
    coefficients: Float[np.ndarray, " slots"]
    """NaN where they cannot be trusted."""


class _Memory:
    """The values of a function of models. It forgets them all when they take too much room."""

    def __init__(self, learn: Callable[[_Models], Iterable[Any]], bytes_each: int) -> None:
        self._learn = learn
        self._most = memory.how_many(bytes_each, memory.BUDGET)
        self._known: dict[bytes, Any] = {}
        self._asked = list[int]()  # threads can append safely, and cannot add
        self._forgotten = 0

    @property
    def asked(self) -> int:
        return sum(self._asked)

    @property
    def learnt(self) -> int:
        """How many models were new. Both counts are the same however threads take turns."""
        return self._forgotten + len(self._known)

    def forget(self) -> None:
        self._forgotten += len(self._known)
        self._known.clear()

    def __call__(self, masks: _Models) -> list[Any]:
        bits = np.packbits(np.ascontiguousarray(masks), 1)
        keys = bits.view(f"V{bits.shape[1]}").ravel().tolist()
        found = list(map(self._known.get, keys))
        self._asked.append(len(keys))
        new = {keys[j]: j for j, each in enumerate(found) if each is None}
        if new:
            learnt = dict(zip(new, self._learn(masks[list(new.values())]), strict=True))
            found = list(map(learnt.get, keys, found))
            if len(self._known) > self._most:
                self.forget()
            self._known.update(learnt)
        return found


class RememberedNeighbours(MaskNeighbours):
    """The rule must report an error if a model's columns are collinear. Every `rss` is 1."""

    least_seconds: ClassVar[float] = 3.0

    scorer: Scorer
    space: ModelSpace
    rows: int = static()

    def score_models(self, masks: Bool[Array, "models p"]) -> ModelScores:
        if is_tracing():
            masks &= (masks.sum(1) <= self.space.largest)[:, None]
            columns = self.space.columns(masks.T)
            summary, deficient, _ = fit_models(self.scorer, columns, self.space.slots)
            found = score(self.scorer.rule, summary)
            return ModelScores(*found, xp.ones(len(masks)), xp.asarray(deficient))
        values = _log_bfs(self._fits(np.asarray(masks)))
        zeros = np.zeros(len(masks))
        return ModelScores(np.nan_to_num(values), zeros, zeros + 1, np.isnan(values))

    def scores(self, state: Masks, terms: Int[Array, "chains flips"] | None) -> Scores:
        if is_tracing() or terms is not None:
            return super().scores(state, terms)
        log_bf, overrating = np.stack(self._previews(np.asarray(state)), 1)
        faults = Fault.DEFICIENT.where(np.isnan(log_bf[:, :-1]))
        ones = np.ones(len(state))
        return Scores(
            np.nan_to_num(log_bf), np.zeros_like(log_bf), faults, ones, overrating[:, :-1]
        )

    def exact(self, masks: Masks) -> tuple[np.ndarray, np.ndarray]:
        models = Summary.of_masks(np.asarray(self.space.columns(masks.T)))
        return refine(self._rule, models, score_in_batches(self._rule, models)), np.ones(len(masks))

    def cost(self, scored: int, flips: int) -> Cost:
        return self._flip_in(costs) * flips

    def work(self, scored: int, flips: int) -> float:
        return self._flip_in(work) * flips

    def _flip_in(self, table: Any) -> Any:
        """The mean that a flip has taken so far, in the units of `table`: `costs` or `work`.

        It counts as if the chains had begun with one new model.
        """
        previews = self._previews.learnt + 1
        fits = self._fits.learnt + _FIRST_FITS
        total = table.glm_steps(self.rows, sum(self.space.widths), previews, fits)
        return total * (1 / (self._previews.asked + 1))

    def audit(self, mask: Bool[np.ndarray, " p"]) -> bool:
        """A term whose preview underrates it is always fitted from now on.

        One far value in a column can swamp its score test, and hide a decisive effect. So every
        addition is fitted here: to the empty model, and to this one less its weakest term, which
        may be standing in for the hidden one.
        """
        ((log_bf, _),) = self._previews(mask[None])
        smaller = mask.copy()
        can_go = mask if self.space.links is None else mask & ~self.space.blocked(mask[None])[0]
        smaller[np.where(can_go, log_bf[:-1], -np.inf).argmax()] = False
        is_underrated = self._underrated(smaller) | self._underrated(np.zeros_like(mask))
        if is_underrated.any():
            self._least_surprise[is_underrated] = -np.inf
            self._previews.forget()
        return bool(is_underrated.any())

    def more_careful(
        self, found: Diagnostics, starts: Masks, masks: Masks, rss: Array | None
    ) -> Neighbours | None:
        if found.error.max() <= STEERING_TOLERANCE:
            return None
        finer = self.scorer.rule.finer()
        if finer is None:
            flipped = np.asarray(masks)[:, None] ^ np.eye(self.space.p, dtype=bool)
            self._fits(flipped.reshape(-1, self.space.p))  # the rule may name a cause
            return super().more_careful(found, starts, masks, rss)
        return dataclasses.replace(self, scorer=dataclasses.replace(self.scorer, rule=finer))

    @property
    def _rule(self) -> Rule:
        return self.scorer.rule

    @functools.cached_property
    def _has_dependencies(self) -> bool:
        """Among fewer columns than rows. Those of wide data seldom meet in one model."""
        data = np.asarray(self.scorer.factors)[0, :, : self.scorer.p]
        return self.scorer.p <= len(data) and NullSpace.of(data).nullity > 0

    @functools.cached_property
    def _fits(self) -> _Memory:
        return _Memory(self._fit, _ENTRY_BYTES + self.space.p // 8)

    @functools.cached_property
    def _previews(self) -> _Memory:
        return _Memory(self._all_flips, _ENTRY_BYTES + 16 * self.space.p)

    @functools.cached_property
    def _least_surprise(self) -> Float[np.ndarray, " p"]:
        least = chdtri(self.space.widths, min(_IDLE_FITS / self.space.p, _MOST_IDLE_SHARE))
        if self.space.overlap is not None:  # their previews would count aliased columns
            least[self.space.overlap.terms] = -np.inf
        return least

    def _underrated(self, mask: Bool[np.ndarray, " p"]) -> Bool[np.ndarray, " p"]:
        ((previewed, _),) = self._previews(mask[None])
        found = np.zeros(self.space.p, bool)
        for terms in pieces(np.flatnonzero(~mask), memory.how_many(self.space.p)):
            larger = _flipped(mask[None], np.zeros_like(terms), terms)
            gap = _log_bfs(self._fits(larger)) - previewed[terms]
            found[terms] = self.space.allows(larger) & (gap > _MOST_UNDERRATING)
        return found

    def _all_flips(self, masks: _Models) -> Float[np.ndarray, "models 2 p+1"]:
        """`log_bf` and `overrating`, for all flips and then for the model itself."""
        count = len(masks)
        model, term = np.nonzero(masks)
        smaller = _flipped(masks, model, term)
        fits = self._fits(np.vstack([masks, smaller]))
        own, without = np.split(_log_bfs(fits), [count])

        found = np.zeros((count, 2, self.space.p + 1))
        log_bf, overrating = found.swapaxes(0, 1)
        gain, is_fitted = self._preview(masks, fits[:count], np.ones(self.space.p, bool))
        log_bf[:, :-1] = own[:, None] + gain
        log_bf[:, -1] = own
        notable = np.nonzero(is_fitted & ~masks)
        log_bf[notable] = _log_bfs(self._fits(_flipped(masks, *notable)))
        if term.size:
            is_held = np.isin(np.arange(self.space.p), term)
            back = np.arange(term.size), is_held.cumsum()[term] - 1
            gain, is_fitted = (each[back] for each in self._preview(smaller, fits[count:], is_held))
            log_bf[model, term] = without
            overrating[model, term] = np.where(is_fitted, 0.0, without + gain - own[model])
        return found

    def _preview(
        self, masks: _Models, fits: list[_ScoredModel], terms: Bool[np.ndarray, " p"]
    ) -> tuple[Float[np.ndarray, "models terms"], Bool[np.ndarray, "models terms"]]:
        """What adding each of these terms seems to gain, and whether it must be fitted instead."""
        lengths = np.array([fit.coefficients.size for fit in fits])
        coefficients = np.zeros((len(fits), lengths.max()))
        coefficients[np.arange(lengths.max()) < lengths[:, None]] = np.concatenate(
            [fit.coefficients for fit in fits]
        )
        log_gain, surprise = self._rule.preview(
            np.asarray(self.space.columns(masks.T)),
            coefficients,
            np.flatnonzero(terms[self.space.owners()]),
            tuple(np.array(self.space.widths)[terms].tolist()),
        )
        return log_gain, ~((surprise < self._least_surprise[terms]) & np.isfinite(log_gain))

    def _fit(self, masks: _Models) -> list[_ScoredModel]:
        """Models that the space forbids are left at 0. Those of one size go together.

        A size whose prior is 0 is still fitted, since a chain may cross it.
        """
        fits = [_ScoredModel(0.0, np.full(1, np.nan))] * len(masks)
        sizes = masks.sum(1)
        is_allowed = self.space.allows(masks)
        order = np.flatnonzero(is_allowed)[np.argsort(sizes[is_allowed], kind="stable")]
        if not order.size:
            return fits
        batches = call_batches(
            RememberedNeighbours._fit_batch,
            self,
            masks.__getitem__,
            order,
            engine=NUMPY,
            bytes_each=self._rule.bytes_each,
            most=max(order.size // 2 + 1, costs.LEAST_THREAD_CELLS // self.rows),
        )
        for batch, (log_bf, coefficients) in batches:
            for place, *fit in zip(batch.tolist(), log_bf.tolist(), coefficients, strict=True):
                fits[place] = _ScoredModel(*fit)
        return fits

    def _fit_batch(self, masks: _Models) -> tuple[np.ndarray, Array]:
        columns = np.asarray(self.space.columns(masks.T))
        is_deficient = np.zeros(len(masks), bool)
        if self._has_dependencies:  # a fit to collinear columns would spend its every step
            is_deficient |= np.asarray(refit(self.scorer.factors, columns.T).singular)[0]
            columns = columns & ~is_deficient
        found, coefficients = self._rule.fitted(columns)
        is_doubtful = ~((found.error <= STEERING_TOLERANCE) & np.isfinite(found.value))
        if is_doubtful.any():
            doubtful = columns[:, is_doubtful]
            largest = int(doubtful.sum(0).max())
            is_deficient[is_doubtful] = fit_models(self.scorer, doubtful, largest).deficient
        models = Summary.of_masks(columns)
        log_bf = refine(self._rule, models, found, ~is_deficient, STEERING_TOLERANCE)
        return np.where(is_deficient, np.nan, log_bf), coefficients


def _log_bfs(fits: list[_ScoredModel]) -> Float[np.ndarray, " models"]:
    return np.array([fit.log_bf for fit in fits], float)


def _flipped(masks: _Models, models: Int[np.ndarray, " flips"], terms: np.ndarray) -> _Models:
    flipped = masks[models]
    flipped[np.arange(models.size), terms] ^= True
    return flipped
