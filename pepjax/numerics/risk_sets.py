"""Sums over the risk sets of survival times, with Efron's rule for ties.

Rows are in order of stratum, and then from the latest time to the earliest, with a time's events
last. A risk set is then a run of rows from its stratum's first, and its total risk Σ e^η is a
running sum. Of d tied events, the l-th has the denominator

    S = (l/d)·(the sum through the last of them) + (1 − l/d)·(the sum before the first).

Risks are scaled by the largest. Where a late risk set would underflow on that scale, as a far value
can make it, each row takes the scale of the largest so far.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

from pepjax.execution.backend import Array, is_tracing, only_if, select_items, set_at, xp
from pepjax.execution.pytrees import Module, static, tree_map
from pepjax.numerics.arrays import LOG_TINY
from pepjax.numerics.logarithm import fast_log

Result = TypeVar("Result")

_LEAST_TOTAL = 1e-250
"""A smaller share of the largest risk is near to the risks that underflow."""
_NODES = 8
"""Past twice so many tied events, each doubling of l has a Gauss rule of this size. A term's only
singularity is at l ≤ 0, so the rule is good to 1e-12, and a frequency of 10⁹ takes 230 terms."""
_SHORT_STRATUM = 64
"""If strata have fewer rows on average, NumPy's calls for each would outweigh their sums."""

_ByRow = Float[Array, "models n"]
_ByTerm = Float[Array, "models terms"]


class _Scaled(NamedTuple):
    risk: _ByRow
    """e^(η − level)."""
    level: _ByRow | None
    """None if it is the same in all of a model's rows."""
    term_level: Float[Array, "models #terms"]
    total: _ByTerm
    """S, on the scale of `term_level`."""


class RiskSets(Module):
    """A term is one denominator S, or stands for `count` of them."""

    depth: Int[Array, " n"]
    """How many rows of its stratum come before each."""
    last: Int[Array, " terms"]
    before: Int[Array, " terms"]
    """The last of a term's tied events, and the row before the first."""
    of_last: Float[Array, " terms"]
    of_before: Float[Array, " terms"]
    """The weights of the sums through those two rows."""
    count: Float[Array, " terms"]
    height: Int[Array, " terms"]
    """How many terms of its stratum come after each."""
    first_term: Int[Array, " n"]
    """The first whose `last` is at or after the row."""
    first_whole_term: Int[Array, " n"]
    """The first in its stratum whose `before` is; or −1."""
    longest: int = static()
    """A power of two, and at least the rows or the terms of any stratum."""
    is_stratified: bool = static()
    has_ties: bool = static()

    @classmethod
    def of(cls, stratum: np.ndarray, time: np.ndarray, events: np.ndarray) -> "RiskSets":
        """For rows in the order of `at_risk`. events: how many each row stands for."""
        depth = np.arange(time.size) - stratum.searchsorted(stratum)
        is_new_time = (depth == 0) | (np.diff(time, prepend=np.inf) != 0)
        rows = np.flatnonzero(events)
        group = is_new_time.cumsum()[rows]
        is_first = np.diff(group, prepend=0) > 0
        tied = np.add.reduceat(events[rows], np.flatnonzero(is_first))
        sizes, kind = np.unique(tied, return_inverse=True)
        rules = [_efron_rule(int(size)) for size in sizes]
        share, count = np.hstack([rules[each] for each in kind])
        terms = np.array([rule.shape[1] for rule in rules])[kind]
        first = rows[is_first].repeat(terms)
        last = rows[np.roll(is_first, -1)].repeat(terms)
        is_preceded = depth[first] > 0
        own = stratum[last]
        height = own.searchsorted(own, "right") - 1 - np.arange(own.size)
        whole = first.searchsorted(np.arange(time.size), "right")
        return cls(
            depth=depth,
            last=last,
            before=np.where(is_preceded, first - 1, last),
            of_last=share,
            of_before=(1 - share) * is_preceded,
            count=count,
            height=height,
            first_term=last.searchsorted(np.arange(time.size)),
            first_whole_term=np.where(np.append(own, -1)[whole] == stratum, whole, -1),
            longest=2 ** int(max(depth.max(), height.max())).bit_length(),
            is_stratified=bool(stratum[0] != stratum[-1]),
            has_ties=bool(sizes[-1] > 1),
        )

    @classmethod
    def of_single_rows(cls, time: Array, event: Array) -> "RiskSets":
        """In shapes that depend on n alone: one stratum, and a term for each row, event or not."""
        row = np.arange(time.size)
        last = xp.searchsorted(-time, -time, "right") - 1
        so_far = xp.append(0, event.cumsum()).astype(int)
        tied = so_far[last + 1] - so_far[xp.searchsorted(-time, -time)]
        first = last + 1 - tied
        share = xp.where(event > 0, (row - first + 1) / xp.maximum(tied, 1), 1.0)
        whole = xp.searchsorted(first, row, "right")
        return cls(
            depth=row,
            last=last,
            before=xp.where(first > 0, first - 1, last),
            of_last=share,
            of_before=(1 - share) * (first > 0),
            count=event,
            height=row[::-1],
            first_term=xp.searchsorted(last, row),
            first_whole_term=xp.where(whole < time.size, whole, -1),
            longest=2 ** time.size.bit_length(),
            is_stratified=False,
            has_ties=True,
        )

    def log_totals(self, eta: _ByRow) -> _ByTerm:
        """log S."""
        return self._on_a_safe_scale(self._log_totals, eta)

    def expected(self, eta: _ByRow) -> tuple[_ByTerm, _ByRow]:
        """log S; and each row's expected events, which are ∂/∂η of Σ count·log S."""

        def both(scaled: _Scaled) -> tuple[_ByTerm, _ByRow]:
            hazard = self.count / scaled.total
            cumulative = self._cumulative(hazard * self.of_last, scaled, self.first_term)
            if self.has_ties:
                whole = self.first_whole_term
                cumulative += self._cumulative(hazard * self.of_before, scaled, whole) * (
                    whole >= 0
                )
            return self._log_totals(scaled), scaled.risk * cumulative

        return self._on_a_safe_scale(both, eta)

    def mean_products(
        self, eta: _ByRow, design: Float[Array, "models d n"]
    ) -> Float[Array, "models d d"]:
        """Σ count·m·mᵀ, where m is a risk set's mean of the columns, weighted by the risks."""

        def products(scaled: _Scaled, design: Array) -> Array:
            level = None if scaled.level is None else scaled.level[:, None]
            means = self._totals(design * scaled.risk[:, None], level)
            means *= (xp.sqrt(self.count) / scaled.total)[:, None]
            return means @ means.mT

        return self._on_a_safe_scale(products, eta, design)

    def _on_a_safe_scale(self, function: Callable[..., Result], eta: _ByRow, *more: Any) -> Result:
        """`function` on one scale for each model; and again by rows, where that one fails."""

        def by_rows(given: tuple[Any, ...]) -> Result:
            eta, *more = given
            level = eta
            for shift in self._shifts:
                level = xp.where(
                    self.depth >= shift, xp.maximum(level, _later(level, shift)), level
                )
            risk = xp.exp(xp.maximum(eta - level, LOG_TINY))
            scaled = _Scaled(risk, level, level[:, self.last], self._totals(risk, level))
            return function(scaled, *more)

        top = eta.max(1, keepdims=True)
        risk = xp.exp(xp.maximum(eta - top, LOG_TINY))
        total = self._totals(risk, None)
        is_lost = total.min(1) < _LEAST_TOTAL
        found = function(_Scaled(risk, None, top, xp.maximum(total, _LEAST_TOTAL)), *more)
        if is_tracing():
            return select_items(is_lost, only_if(is_lost.any(), by_rows, (eta, *more)), found)
        if not is_lost.any():
            return found
        redone = by_rows(tuple(each[is_lost] for each in (eta, *more)))
        return tree_map(lambda old, new: set_at(old, is_lost, new), found, redone)

    @staticmethod
    def _log_totals(scaled: _Scaled) -> _ByTerm:
        return fast_log(scaled.total) + scaled.term_level

    def _totals(self, values: Float[Array, "*batch n"], level: Array | None) -> Array:
        """Each term's sum of values that are on the scale of `level`, on that of its last row."""
        sums = self._running(values, self.depth, level)
        through_last = xp.take(sums, self.last, -1)
        if not self.has_ties:
            return through_last
        of_before = self.of_before
        if level is not None:
            of_before = of_before * xp.exp(level[..., self.before] - level[..., self.last])
        return self.of_last * through_last + of_before * xp.take(sums, self.before, -1)

    def _cumulative(self, hazard: _ByTerm, scaled: _Scaled, start: Int[Array, " n"]) -> _ByRow:
        """For each row, the sum from a term to its stratum's end, on the inverse of its scale."""
        level = None if scaled.level is None else -scaled.term_level[:, ::-1]
        sums = self._running(hazard[:, ::-1], self.height[::-1], level)[:, ::-1][:, start]
        if scaled.level is None:
            return sums
        return sums * xp.exp(xp.minimum(scaled.level - scaled.term_level[:, start], 0.0))

    def _running(self, values: Array, depth: Array, level: Array | None) -> Array:
        """Σⱼ valuesⱼ·exp(levelⱼ − levelᵢ) over j ≤ i in the stratum, where the level never falls.

        In general that takes log₂ n passes, each of which doubles the rows that a sum covers.
        """
        if level is None and not self.is_stratified:
            return values.cumsum(-1)
        if level is None and not is_tracing() and (depth == 0).mean() < 1 / _SHORT_STRATUM:
            strata = np.split(values, np.flatnonzero(depth == 0)[1:], -1)
            return np.concatenate([each.cumsum(-1) for each in strata], -1)
        decay = 1.0 * (depth > 0)
        if level is not None:
            decay = decay * xp.exp(xp.minimum(_later(level, 1) - level, 0.0))
        for shift in self._shifts:
            values = values + decay * _later(values, shift)
            decay = decay * _later(decay, shift)
        return values

    @property
    def _shifts(self) -> list[int]:
        return [2**power for power in range(self.longest.bit_length() - 1)]


def at_risk(stratum: np.ndarray, time: np.ndarray, events: np.ndarray) -> Int[np.ndarray, " rows"]:
    """The rows that are in some event's risk set, in the order that `RiskSets` takes them."""
    first_event = np.full(stratum.max() + 1, np.inf)
    np.minimum.at(first_event, stratum[events > 0], time[events > 0])
    order = np.lexsort((events > 0, -time, stratum))
    return order[(time >= first_event[stratum])[order]]


def _later(values: Array, shift: int) -> Array:
    """Moved along the last axis. What wraps round is never in the same stratum's past."""
    return xp.roll(values, shift, -1)


@functools.lru_cache(1024)
def _efron_rule(tied: int) -> Float[np.ndarray, "2 terms"]:
    """The shares l/d, and the counts, of a rule for a sum over l = 1, …, d."""
    nodes = [np.arange(1.0, min(tied, 2 * _NODES) + 1)]
    counts = [np.ones(nodes[0].size)]
    done = nodes[0].size
    while done < tied:
        size = min(done, tied - done)
        # Golub and Welsch's method, for the polynomials that are orthogonal on `size` even points.
        k = np.arange(1.0, min(size, _NODES))
        beside = np.sqrt(k**2 * (float(size) ** 2 - k**2) / (16 * k**2 - 4))
        places, vectors = np.linalg.eigh(np.diag(beside, -1))
        nodes.append(done + (size + 1) / 2 + places)
        counts.append(size * vectors[0] ** 2)
        done += size
    return np.stack([np.concatenate(nodes) / tied, np.concatenate(counts)])
