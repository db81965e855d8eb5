"""The set of models that a search covers, with their normalised prior."""

import functools
import math

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import NDArray

from pepjax.errors import InputError
from pepjax.numerics.arrays import namespace
from pepjax.search.model_priors import Layout, ModelPrior


class ModelSpace(eqx.Module):
    """Subsets of p free terms, of up to `largest`. Any log weight may be −inf."""

    by_size: Float[Array, " sizes"]
    log_in: Float[Array, " p"]
    log_out: Float[Array, " p"]

    @classmethod
    def build(cls, model_prior: ModelPrior, layout: Layout) -> "ModelSpace":
        """The space, with the prior normalised over the models that it allows."""
        probability = model_prior.by_term(layout)
        with np.errstate(divide="ignore"):
            log_in, log_out = np.log(probability), np.log1p(-probability)
        by_size = model_prior.by_size(layout)
        total = _completions(by_size, log_in, log_out)[0, 0]
        if total == -np.inf:
            raise InputError(
                "The model prior gives probability 0 to every model that max_size allows. "
                "Raise max_size, or change the model prior."
            )
        return cls(by_size - total, log_in, log_out)

    @property
    def p(self) -> int:
        return self.log_in.shape[0]

    @property
    def largest(self) -> int:
        return self.by_size.shape[0] - 1

    @property
    def count(self) -> int:
        """The number of models, with those of prior 0."""
        return _count(self.p, self.largest)

    def log_size_prior(self, size: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The size's part of the log prior."""
        xp = namespace(self, size)
        return xp.append(self.by_size, -np.inf)[xp.minimum(size, self.largest + 1)]

    def log_prior(self, masks: Bool[Array, "*models p"]) -> Float[Array, "*models"]:
        """Each model's log prior probability."""
        terms = namespace(self, masks).where(masks, self.log_in, self.log_out).sum(-1)
        return terms + self.log_size_prior(masks.sum(-1))

    def prior_marginals(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The prior probability of each term, and of each size."""
        after = _completions(self.by_size, self.log_in, self.log_out)
        before = np.where(np.arange(self.largest + 1) == 0, 0.0, -np.inf)
        inclusion = np.empty(self.p)
        for term in range(self.p):
            taken = np.append(-np.inf, before[:-1] + self.log_in[term])
            inclusion[term] = np.exp(taken + after[term + 1]).sum()
            before = np.logaddexp(before + self.log_out[term], taken)
        return np.minimum(inclusion, 1.0), np.exp(before + self.by_size)


@functools.cache
def _count(p: int, largest: int) -> int:
    return 2**p if largest == p else sum(math.comb(p, size) for size in range(largest + 1))


def _completions(by_size: Array, log_in: Array, log_out: Array) -> NDArray[np.float64]:
    """Entry (j, k): the log weight of all ways to decide the terms from j on, with k already in."""
    rows = [np.asarray(by_size)]
    for take, skip in zip(log_in[::-1], log_out[::-1], strict=True):
        rows.append(np.logaddexp(rows[-1] + skip, np.append(rows[-1][1:], -np.inf) + take))
    return np.array(rows[::-1])
