"""Credible sets: small sets of correlated terms, of which at least one is very probably in.

The idea is that of Wang, Sarkar, Carbonetto and Stephens (2020).
"""

import bisect
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pepjax.search.base import Progress, Task
from pepjax.search.findings import Findings

CORRELATIONS = 0.9, 0.7, 0.5
"""The least within a set. Tight sets are sought first, so that a loose one cannot split them."""

_MOST_CANDIDATES = 2048
"""Their pairs are held in about four matrices at once, and then take half the budget."""
_LEAST_INCLUSION = 1e-4
"""A hundred such terms would add under 0.01 to a set."""

_Terms = Int[np.ndarray, " terms"]


def credible_sets(
    task: Task, findings: Findings, level: float, progress: Progress, most_work: float = np.inf
) -> list[tuple[_Terms, float]]:
    """Disjoint sets of free terms with their probabilities, the most probable first.

    Each term in turn, by its inclusion, leads a set. That grows by whichever term adds most and is
    correlated with all its members. Once it reaches `level`, it sheds any that it can do without.

    most_work: as for `Findings.any_of`.
    """
    any_of = functools.partial(findings.any_of, task, progress=progress, most_work=most_work)
    inclusion = findings.inclusion
    order = np.argsort(-inclusion, kind="stable")
    sets = [(term[None], inclusion[term]) for term in order[inclusion[order] >= level]]
    pool = order[len(sets) :][:_MOST_CANDIDATES]
    pool = pool[inclusion[pool] > _LEAST_INCLUSION]
    correlations = _correlations(task, pool)

    def near(leader: int, least: float) -> _Terms:
        """The places of the terms that may join it, which are less probable, from its own on."""
        return leader + np.flatnonzero(correlations[leader, leader:] >= least)

    loosest = {leader: near(leader, min(CORRELATIONS)) for leader in range(pool.size)}
    leaders = [each for each, places in loosest.items() if inclusion[pool[places]].sum() >= level]
    is_free = np.zeros(pool.size, bool)
    for leader in leaders:
        is_free[loosest[leader]] = True
    both = findings.pairwise(pool[is_free]) if leaders else np.zeros((0, 0))
    place_in_both = is_free.cumsum() - 1

    for least, leader in itertools.product(CORRELATIONS, leaders):
        places = near(leader, least)
        places = places[is_free[places]]
        if not is_free[leader] or inclusion[pool[places]].sum() < level:
            continue
        members, bounds = _in_order_of_gain(
            _Among(both, place_in_both[places]), _Among(correlations, places), least, level
        )
        members = places[members]
        found = _smallest(
            findings, any_of, pool[members], _Among(both, place_in_both[members]), bounds, level
        )
        if found is not None:
            terms, probability = found
            is_member = np.isin(pool, terms)
            sets.append((pool[is_member], probability))
            is_free &= ~is_member
    return sorted(sets, key=lambda each: (-each[1], each[0].size))


class _Among(NamedTuple):
    """Some rows and columns of a matrix, which are read without copying them all."""

    matrix: Float[np.ndarray, "all all"]
    places: _Terms

    def row(self, place: int) -> Float[np.ndarray, " terms"]:
        return self.matrix[self.places[place], self.places]

    def diagonal(self) -> Float[np.ndarray, " terms"]:
        return self.matrix[self.places, self.places]


def _in_order_of_gain(
    both: _Among, correlations: _Among, least: float, level: float
) -> tuple[list[int], list[float]]:
    """The members that the first term can gather, in turn, and Hunter's bound after each.

    That upper bound on the set's probability grows by P(new) − max P(new and member). The list
    ends early if even all the terms that may still join could not bring it to the level.
    """
    inclusion = both.diagonal()
    may_join = np.ones(inclusion.size, bool)
    overlap = np.zeros(inclusion.size)
    gain = inclusion.copy()  # P(term in, and no member), were the members independent given it
    members = [0]
    bounds = [inclusion[0]]
    while True:
        with_latest = both.row(members[-1])
        may_join &= correlations.row(members[-1]) >= least
        may_join[members[-1]] = False
        overlap = np.maximum(overlap, with_latest)
        gain *= (1 - with_latest / inclusion).clip(1e-12)
        if not may_join.any() or bounds[-1] + (inclusion - overlap) @ may_join < level:
            return members, bounds
        members.append(int(np.where(may_join, gain, -1).argmax()))
        bounds.append(bounds[-1] + inclusion[members[-1]] - overlap[members[-1]])


def _smallest(
    findings: Findings,
    any_of: Callable[[_Terms], float],
    terms: _Terms,
    both: _Among,
    bounds: list[float],
    level: float,
) -> tuple[_Terms, float] | None:
    """The shortest run of these terms that reaches the level, less any that it can do without."""

    def reached(members: _Terms) -> float:
        """The set's probability, or 0 if a quick bound shows that it falls short."""
        return any_of(terms[members]) if findings.any_of_at_most(terms[members]) >= level else 0.0

    of_first = functools.cache(lambda count: reached(np.arange(count)))
    count = 1 + bisect.bisect_left(bounds, level)
    if count > terms.size:
        return None
    if of_first(count) < level:
        if of_first(terms.size) < level:
            return None
        count = bisect.bisect_left(range(terms.size), level, count + 1, key=of_first)

    probability = of_first(count)
    is_member = np.arange(terms.size) < count
    for member in reversed(range(count - 1)):
        is_member[member] = False
        with_member = both.row(member)
        least_loss = with_member[member] - with_member @ is_member  # by Bonferroni's bound
        without = reached(np.flatnonzero(is_member)) if probability - least_loss >= level else 0.0
        if without >= level:
            probability = without
        else:
            is_member[member] = True
    return terms[is_member], probability


def _correlations(task: Task, terms: _Terms) -> Float[np.ndarray, "terms terms"]:
    """Given the reference model. For terms of several columns, the first canonical correlation."""
    widths = np.array(task.space.widths, int)
    first = np.cumsum(widths) - widths
    data = np.asarray(task.statistics.data)
    single = data[:, first[terms]]
    found = abs(single.T @ single)
    wide = np.flatnonzero(widths[terms] > 1)
    bases = [np.linalg.qr(data[:, first[j] : first[j] + widths[j]])[0] for j in terms[wide]]
    for place, basis in zip(wide, bases, strict=True):
        found[place] = found[:, place] = np.linalg.norm(basis.T @ single, axis=0)
    for place, basis in zip(wide, bases, strict=True):
        found[place, wide] = [np.linalg.norm(basis.T @ other, 2) for other in bases]
    np.fill_diagonal(found, 1.0)
    return found
