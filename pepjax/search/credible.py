"""Credible sets: small sets of correlated terms, of which at least one is very probably in.

The idea is that of Wang, Sarkar, Carbonetto and Stephens (2020).
"""

import functools
import itertools
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.search.base import Progress, Task
from pepjax.search.findings import Findings

CORRELATIONS = 0.9, 0.7, 0.5
"""The least within a set. Tight sets are sought first, so that a loose one cannot split them."""
MOST_MEMBERS = 25
"""A larger set would tell a reader little."""

_MOST_CANDIDATES = 1000
"""Their correlations are held as a matrix."""
_LEAST_INCLUSION = 1e-4
"""A whole set of such terms would add under 0.003."""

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
    is_free = np.ones(pool.size, bool)
    leaders = np.flatnonzero(inclusion[pool] * MOST_MEMBERS >= level)
    for least, leader in itertools.product(CORRELATIONS, leaders):
        is_near = is_free & (correlations[leader] >= least) & (np.arange(pool.size) >= leader)
        if is_free[leader] and inclusion[pool[is_near]].sum() >= level:
            related = correlations[np.ix_(is_near, is_near)] >= least
            found = _grown(findings, any_of, pool[is_near], related, level)
            if found is not None:
                sets.append(found)
                is_free &= ~np.isin(pool, found[0])
    return sorted(sets, key=lambda each: (-each[1], each[0].size))


def _grown(
    findings: Findings,
    any_of: Callable[[_Terms], float],
    terms: _Terms,
    is_related: Bool[np.ndarray, "terms terms"],
    level: float,
) -> tuple[_Terms, float] | None:
    """The set that the first of these terms leads, if it reaches the level."""
    both = findings.pairwise(terms)
    inclusion = np.diag(both)

    def reached(members: list[int]) -> float:
        """The set's probability, or 0 if a quick bound shows that it falls short."""
        overlap = np.triu(both[np.ix_(members, members)], 1).max(0).sum()
        hunters_bound = inclusion[members].sum() - overlap
        if hunters_bound < level or findings.any_of_at_most(terms[members]) < level:
            return 0.0
        return any_of(terms[members])

    members = [0]
    while (probability := reached(members)) < level:
        # P(term in, and no member), were the members independent given the term.
        gain = inclusion * (1 - both[members] / inclusion).clip(1e-12).prod(0)
        gain[members] = 0.0
        gain *= is_related[members].all(0)
        if len(members) == MOST_MEMBERS or not gain.any():
            return None
        members.append(int(gain.argmax()))
    for member in sorted(members[:-1], reverse=True):
        rest = [each for each in members if each != member]
        without = reached(rest)
        if without >= level:
            members = rest
            probability = without
    return terms[sorted(members)], probability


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
