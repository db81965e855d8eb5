"""The neighbours of models that are costly to fit.

On NumPy a model is fitted once, and remembered. Most terms that a model lacks are idle, and their
additions are only previewed. `Informed` makes up for that exactly, given `Scores.overrating`.
Compiled code makes the same moves without a memory: see `refitted.py`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8
from scipy.special import chdtri

from pepjax.execution import costs, memory, work
from pepjax.execution.backend import Array
from pepjax.execution.batches import call_batches, pieces
from pepjax.execution.costs import Cost
from pepjax.execution.engine import NUMPY
from pepjax.execution.pytrees import static
from pepjax.integration.scorer import Rule, Scorer, Summary, refine, score_in_batches
from pepjax.numerics.null_space import NullSpace
from pepjax.numerics.refit import refit
from pepjax.search.fitting import fit_models
from pepjax.search.mc3.refitted import RefittedNeighbours, is_fitted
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
_PROBES = 8
_FEWEST_BETWEEN_LOOKS = 256
"""So many models are fitted to count the work, which then adds at most 3% to it."""
_ENTRY_BYTES = 400
"""What Python spends on one remembered model, beside its key and any long arrays."""

_HASH_BYTES = 100
"""The same for one that is only counted."""
_SPARE_TERMS = 4
"""So that compiled chains can grow within a block, without its being redone in larger shapes."""
_TYPICAL_ROOM = 12
_MOST_DOUBTS = 3
"""After so many, the posterior needs the finer rules that only NumPy's loop can call on."""
_ALL_NEW_TERMS = 2000
_GUESS_FLIPS = 2000
"""For timings, the share of flips that reach a new model is first guessed to be p over the one,
and at most 1/2. The guess counts for as many flips as the other."""

_Models = Bool[np.ndarray, "models p"]


class _ScoredModel(NamedTuple):
    log_bf: float
    """NaN marks a rank-deficient model."""
    coefficients: Float[np.ndarray, " slots"]
    """NaN where they cannot be trusted."""


@dataclasses.dataclass
class _FitPace:
    slowdown: float = 1.0
    """Of a fit where the chains are, against one with a single mode."""
    next_look: int = 0
    """The number of fits at which to ask again."""


class _Memory:
    """The values of a function of models. It drops them all when they take too much room.

    It also counts the models, for the plan of a run. The counts are the same however threads take
    turns, and whether the models are asked for here or met by compiled code.
    """

    def __init__(self, learn: Callable[[_Models], Iterable[Any]], bytes_each: int) -> None:
        self._learn = learn
        self._most = memory.how_many(bytes_each, memory.BUDGET)
        self._known: dict[bytes, Any] = {}
        self._asked = list[int]()  # threads can append safely, and cannot add
        self._met = set[int]()
        self._forgotten = 0

    @property
    def asked(self) -> int:
        return sum(self._asked)

    @property
    def learnt(self) -> int:
        """How many models were new."""
        return self._forgotten + len(self._met)

    @property
    def is_full(self) -> bool:
        return len(self._met) > memory.how_many(_HASH_BYTES, memory.BUDGET)

    def forget(self) -> None:
        self._forgotten += len(self._met)
        self._met.clear()
        self._known.clear()

    def note(self, bits: UInt8[np.ndarray, "models bytes"]) -> list[int]:
        """Count these packed models without learning their values. Gives the new ones' places."""
        hashes = list(map(hash, _keys(bits)))
        new = {each: j for j, each in enumerate(hashes) if each not in self._met}
        self._asked.append(len(hashes))
        self._met.update(new)
        return list(new.values())

    def __call__(self, masks: _Models) -> list[Any]:
        keys = _keys(np.packbits(np.ascontiguousarray(masks), 1))
        found = list(map(self._known.get, keys))
        self._asked.append(len(keys))
        new = {keys[j]: j for j, each in enumerate(found) if each is None}
        if new:
            learnt = dict(zip(new, self._learn(masks[list(new.values())]), strict=True))
            found = list(map(learnt.get, keys, found))
            if len(self._known) > self._most:
                self._known.clear()
            self._known.update(learnt)
            self._met.update(map(hash, new))
        return found


@dataclasses.dataclass
class _Compiled:
    """How the compiled form has fared."""

    form: RefittedNeighbours | None = None
    may_shrink: bool = True
    """Its room does so only once, since each is another shape to compile."""
    doubts: int = 0
    """The blocks in a row that it could not do accurately."""
    must_rest: bool = False
    """For the block that it has just failed."""


class RememberedNeighbours(MaskNeighbours):
    """The rule must report an error if a model's columns are collinear. Every `rss` is 1."""

    least_seconds: ClassVar[float] = 3.0
    steps_a_flip: ClassVar[float] = 20.0  # two batches of fits, of ten Newton steps each

    scorer: Scorer
    space: ModelSpace
    rows: int = static()

    def score_models(self, masks: Bool[Array, "models p"]) -> ModelScores:
        values = _log_bfs(self._fits(np.asarray(masks)))
        zeros = np.zeros(len(masks))
        return ModelScores(np.nan_to_num(values), zeros, zeros + 1, np.isnan(values))

    def scores(self, state: Masks, terms: Int[Array, "chains flips"] | None) -> Scores:
        if terms is not None:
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
        """Plain Metropolis leaves no record of its fits, so it is compiled only on request."""
        guess = _GUESS_FLIPS * min(self.space.p / _ALL_NEW_TERMS, 0.5)
        previews = self._previews.learnt + guess
        fits = self._fits.learnt + _FIRST_FITS * guess
        seconds = costs.glm_steps(self.rows, sum(self.space.widths), previews, fits)
        seconds *= flips / (self._previews.asked + _GUESS_FLIPS)
        refitted = (self._compiled.form or self._with_room(_TYPICAL_ROOM)).cost(scored, flips)
        compiled = max(refitted.compiled, seconds)  # on a CPU it has never been the quicker
        return Cost(compiled, seconds, refitted.compiling if flips == 1 else math.inf)

    def work(self, scored: int, flips: int) -> float:
        """By the mean of the flips so far, as if the chains had begun with one new model."""
        previews = self._previews.learnt + 1
        fits = (self._fits.learnt + _FIRST_FITS) * self._pace.slowdown
        total = work.glm_steps(self.rows, sum(self.space.widths), previews, fits)
        return total * (1 / (self._previews.asked + 1)) * flips

    def sized_for(self, masks: Masks) -> "RememberedNeighbours":
        """Whenever the fits have doubled, a few of these models tell what one takes."""
        rough = self._rule.rough()
        pace = self._pace
        if rough is not None and self._fits.learnt >= pace.next_look:
            models = np.unique(masks, axis=0)
            probes = models[:: -(-len(models) // _PROBES)]
            pace.slowdown = rough.fitting_slowdown(np.asarray(self.space.columns(probes.T)))
            pace.next_look = 2 * self._fits.learnt + _FEWEST_BETWEEN_LOOKS
        return self

    @functools.cached_property
    def _pace(self) -> "_FitPace":
        return _FitPace()

    def compiled_form(self, masks: Masks) -> RefittedNeighbours | None:
        now = self._compiled
        if now.must_rest or now.doubts >= _MOST_DOUBTS:
            now.must_rest = False
            return None
        size = int(masks.sum(1).max())
        wanted = self._with_room(size + _SPARE_TERMS)
        if now.form is None or now.form.room < min(size + 1, wanted.room):
            now.form = wanted
        elif now.may_shrink and 2 * now.form.room >= 3 * wanted.room:
            now.form = wanted
            now.may_shrink = False
        return now.form

    def accepts(self, found: Diagnostics, bits: Array, fitted: Array | None) -> bool:
        now = self._compiled
        assert now.form is not None
        is_accurate = found.error.max() <= STEERING_TOLERANCE
        may_be_full = found.has(Fault.FULL).any() or (fitted is None and not is_accurate)
        if may_be_full and now.form.room < self.space.largest:
            now.form = self._with_room(now.form.room * 3 // 2)
            now.may_shrink = False
            return False
        if found.has(Fault.DOUBTFUL).any() or not is_accurate:
            now.doubts += 1
            now.must_rest = True
            return False
        now.doubts = 0
        if fitted is not None:
            self._count(*(np.asarray(each).reshape(-1, bits.shape[-1]) for each in (bits, fitted)))
        return True

    def _count(self, bits: np.ndarray, fitted: np.ndarray) -> None:
        """Note the models that NumPy would have previewed and fitted for these draws."""
        new = self._previews.note(bits)
        bits = bits[new]
        model, term = np.nonzero(np.unpackbits(bits | fitted[new], 1))
        flipped = bits[model]
        flipped[np.arange(model.size), term // 8] ^= (128 >> term % 8).astype(np.uint8)
        self._fits.note(np.vstack([bits, flipped]))

    def _with_room(self, terms: int) -> RefittedNeighbours:
        """In steps of four terms, so that there are few shapes."""
        room = min(4 * math.ceil(terms / 4), self.space.largest)
        least_surprise = self._least_surprise.copy()
        return RefittedNeighbours(
            self.scorer, self.space, least_surprise, self.rows, self._has_dependencies, room
        )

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
            self._compiled.form = None
        return bool(is_underrated.any())

    def more_careful(
        self, found: Diagnostics, starts: Masks, masks: Masks, rss: Array | None
    ) -> Neighbours | None:
        """Every fit is refined as it is made, so each block can stand."""
        if self._fits.is_full:
            self._fits.forget()
            self._previews.forget()
        return None

    @property
    def _rule(self) -> Rule:
        return self.scorer.rule

    @functools.cached_property
    def _has_dependencies(self) -> bool:
        """Among fewer columns than rows. Those of wide data seldom meet in one model."""
        data = np.asarray(self.scorer.factors)[0, :, : self.scorer.p]
        return self.scorer.p <= len(data) and NullSpace.of(data).nullity > 0

    @functools.cached_property
    def _compiled(self) -> _Compiled:
        return _Compiled()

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
        gain, is_exact = self._preview(masks, fits[:count], np.ones(self.space.p, bool))
        log_bf[:, :-1] = own[:, None] + gain
        log_bf[:, -1] = own
        notable = np.nonzero(is_exact & ~masks)
        log_bf[notable] = _log_bfs(self._fits(_flipped(masks, *notable)))
        if term.size:
            is_held = np.isin(np.arange(self.space.p), term)
            back = np.arange(term.size), is_held.cumsum()[term] - 1
            gain, is_exact = (each[back] for each in self._preview(smaller, fits[count:], is_held))
            log_bf[model, term] = without
            overrating[model, term] = np.where(is_exact, 0.0, without + gain - own[model])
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
        is_exact = is_fitted(log_gain, surprise, self._least_surprise[terms])
        return np.asarray(log_gain), np.asarray(is_exact)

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


def _keys(bits: UInt8[np.ndarray, "models bytes"]) -> list[bytes]:
    return np.ascontiguousarray(bits).view(f"V{bits.shape[1]}").ravel().tolist()


def _log_bfs(fits: list[_ScoredModel]) -> Float[np.ndarray, " models"]:
    return np.array([fit.log_bf for fit in fits], float)


def _flipped(masks: _Models, models: Int[np.ndarray, " flips"], terms: np.ndarray) -> _Models:
    flipped = masks[models]
    flipped[np.arange(models.size), terms] ^= True
    return flipped
