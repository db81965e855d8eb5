"""Probabilities about several terms at once."""

import numpy as np
from jaxtyping import Float, Int

from pepjax.search.base import Findings

_MOST_NUMBERS = 2**22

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
    share, step = chains.weight.ravel() / chains.weight.sum(), _MOST_NUMBERS // (terms.size + 1) + 1
    blocks = (slice(start, start + step) for start in range(0, share.size, step))
    products = sum(holds[block].T * share[block] @ holds[block] for block in blocks)
    both[np.ix_(is_seen, is_seen)] = products - np.outer(*[np.diag(products)] * 2)
    both += np.outer(inclusion, inclusion)
    least = np.maximum(np.add.outer(inclusion, inclusion) - 1, 0.0)
    both = np.clip(both, least, np.minimum.outer(inclusion, inclusion))
    return np.where(terms == terms[:, None], inclusion, both)
