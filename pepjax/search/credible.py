"""Credible sets: small sets of correlated terms, of which at least one is very probably in.

The idea is that of Wang, Sarkar, Carbonetto and Stephens (2020).
"""

import itertools

import numpy as np
from jaxtyping import Float, Int

from pepjax.search.base import Findings, Task
from pepjax.search.joint import any_of, pairwise

CORRELATIONS = 0.9, 0.7, 0.5
"""The least within a set. Tight sets are sought first, so that a loose one cannot split them."""
MOST_MEMBERS = 25

_MOST_CANDIDATES = 1000
_LEAST_INCLUSION = 1e-4

_Terms = Int[np.ndarray, " terms"]


def credible_sets(
    task: Task, findings: Findings, level: float, most_work: float = np.inf
) -> list[tuple[_Terms, float]]:
    """Disjoint sets of free terms with their probabilities, the most probable first.

    Each term in turn, by its inclusion, leads a set. That grows by whichever term adds most and is
    correlated with all its members. Once it reaches `level`, it sheds any that it can do without.

    most_work: as for `any_of`.
    """
    inclusion = findings.inclusion
    order = np.argsort(-inclusion, kind="stable")
    sets = [(term[None], inclusion[term]) for term in order[inclusion[order] >= level]]
    pool = order[len(sets) :][:_MOST_CANDIDATES]
    pool = pool[inclusion[pool] > _LEAST_INCLUSION]
    correlations, is_free = _correlations(task, pool), np.ones(pool.size, bool)
    leaders = np.flatnonzero(inclusion[pool] * MOST_MEMBERS >= level)
    for least, leader in itertools.product(CORRELATIONS, leaders):
        is_near = is_free & (correlations[leader] >= least) & (np.arange(pool.size) >= leader)
        if is_free[leader] and inclusion[pool[is_near]].sum() >= level:
            related = correlations[np.ix_(is_near, is_near)] >= least
            if found := _grown(task, findings, pool[is_near], related, level, most_work):
                sets.append(found)
                is_free &= ~np.isin(pool, found[0])
    return sorted(sets, key=lambda each: (-each[1], each[0].size))


def _grown(
    task: Task, findings: Findings, terms: _Terms, is_related: np.ndarray, level: float, most: float
) -> tuple[_Terms, float] | None:
    """The set that the first of these terms leads, if it reaches the level."""
    both, members = pairwise(findings, terms), [0]
    inclusion = np.diag(both)

    def reached(members: list[int]) -> float:
        """The set's probability, or 0 if a cheap bound shows that it falls short."""
        most_overlap = np.triu(both[np.ix_(members, members)], 1).max(0).sum()
        if inclusion[members].sum() - most_overlap < level:
            return 0.0
        if findings.chains is None and findings.correction is None:
            weight = np.exp(findings.best.log_weight - findings.log_evidence)
            if weight @ ~findings.best.mask[terms[members]].any(0) > 1 - level:
                return 0.0
        return any_of(task, findings, terms[members], most)

    while (probability := reached(members)) < level:
        gain = inclusion * (1 - both[members] / inclusion).clip(1e-12).prod(0)
        gain[members], is_open = 0.0, is_related[members].all(0)
        if len(members) == MOST_MEMBERS or not (gain * is_open).any():
            return None
        members.append(int((gain * is_open).argmax()))
    for member in sorted(members[:-1], reverse=True):
        if (without := reached(rest := [each for each in members if each != member])) >= level:
            members, probability = rest, without
    return terms[sorted(members)], probability


def _correlations(task: Task, terms: _Terms) -> Float[np.ndarray, "terms terms"]:
    """Given the reference model. For terms of several columns, the first canonical correlation."""
    widths = np.array(task.space.widths, int)
    first, data = np.cumsum(widths) - widths, np.asarray(task.statistics.data)
    single = data[:, first[terms]]
    found, wide = abs(single.T @ single), np.flatnonzero(widths[terms] > 1)
    bases = [np.linalg.qr(data[:, first[j] : first[j] + widths[j]])[0] for j in terms[wide]]
    for place, basis in zip(wide, bases, strict=True):
        found[place] = found[:, place] = np.linalg.norm(basis.T @ single, axis=0)
    for place, basis in zip(wide, bases, strict=True):
        found[place, wide] = [np.linalg.norm(basis.T @ other, 2) for other in bases]
    np.fill_diagonal(found, 1.0)
    return found
