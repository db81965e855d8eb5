"""Probabilities about several terms at once."""

from contextlib import closing

import numpy as np
from jaxtyping import Float, Int

from pepjax.execution import memory, work
from pepjax.execution.batches import blocks
from pepjax.execution.runtime import computing
from pepjax.progress import ProgressBar
from pepjax.search.base import Findings, Task
from pepjax.search.enumeration.pruning import NEGLIGIBLE
from pepjax.search.enumeration.schedule import Schedule
from pepjax.search.enumeration.search import Enumerate

PROMPT_WORK = 0.02 * work.SECOND
"""The most that a printed summary spends on one enumeration."""

_Terms = Int[np.ndarray, " terms"]


def pairwise(findings: Findings, terms: _Terms) -> Float[np.ndarray, "terms terms"]:
    """The probability that both of two free terms are in.

    After sampling it is the kept draws' covariance, about the better estimates of the margins.
    """
    inclusion, both = findings.inclusion[terms], np.zeros((terms.size, terms.size))
    if findings.pairwise is not None:
        is_covered = findings.covered[terms]
        places = (np.cumsum(findings.covered) - 1)[terms[is_covered]]
        both[np.ix_(is_covered, is_covered)] = findings.pairwise[np.ix_(places, places)]
        return both
    chains = findings.chains
    assert chains is not None
    is_seen = np.isin(terms, chains.terms)
    holds = chains.holds(terms[is_seen]).reshape(chains.weight.size, is_seen.sum())
    share = chains.weight.ravel() / chains.weight.sum()
    step = memory.how_many(memory.NUMBER * terms.size)
    products = sum(
        holds[block].T * share[block] @ holds[block] for block in blocks(share.size, step)
    )
    both[np.ix_(is_seen, is_seen)] = products - np.outer(*[np.diag(products)] * 2)
    both += np.outer(inclusion, inclusion)
    least = np.maximum(np.add.outer(inclusion, inclusion) - 1, 0.0)
    both = np.clip(both, least, np.minimum.outer(inclusion, inclusion))
    return np.where(terms == terms[:, None], inclusion, both)


def any_of(task: Task, findings: Findings, terms: _Terms, most_work: float = np.inf) -> float:
    """The probability that at least one of some distinct free terms is in.

    most_work: if an enumeration would take more work, a lower bound is given instead.
    """
    terms = terms[findings.inclusion[terms] > 0]
    inclusion = findings.inclusion[terms]
    least, most = inclusion.max(initial=0.0), min(inclusion.sum(), 1.0)
    if least == most:
        return float(most)
    if (chains := findings.chains) is not None:
        count, weight = chains.sizes(terms).ravel(), chains.weight.ravel()
    elif terms.size == 2:
        return float(np.clip(inclusion.sum() - pairwise(findings, terms)[0, 1], least, most))
    elif (correction := findings.correction) is not None:
        count, weight = correction.masks(task.space.p)[terms].sum(0), correction.weight
    else:
        return float(np.clip(_enumerated(task, findings, terms, most_work), least, most))
    # The mean count is known better than the draws tell it, so it serves as a control variate.
    share, is_hit = weight / weight.sum(), count > 0
    gap = count - share @ count
    slope = (share * gap) @ is_hit / spread if (spread := share @ gap**2) > 1e-12 else ~is_hit.any()
    return float(np.clip(share @ is_hit + slope * (inclusion.sum() - share @ count), least, most))


def _enumerated(task: Task, findings: Findings, terms: _Terms, most_work: float) -> float:
    """From the kept models if they hold all the mass, or else from the models without the terms."""
    weight = np.exp(findings.best.log_weight - findings.log_evidence)
    listed = weight @ findings.best.mask[terms].any(0)
    if weight.sum() > 1 - NEGLIGIBLE:
        return listed
    is_gone = ~findings.covered | np.isin(np.arange(task.space.p), terms)
    rest = task.restricted(~task.space.with_dependants(is_gone))
    if not (rest.space.log_size_mass() > -np.inf).any():
        return 1.0
    if Schedule.of(rest).work > most_work:
        both = pairwise(findings, terms)
        return max(listed, np.trace(both) - np.triu(both, 1).sum())
    with computing(), closing(ProgressBar(None)) as bar:
        without = Enumerate(keep=1, max_hours=1e300).run(rest, bar).log_evidence
    return max(listed, -np.expm1(without - findings.log_evidence))
