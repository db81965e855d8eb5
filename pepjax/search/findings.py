"""What a search finds: the posterior over models, and the questions that it answers.

An enumeration holds exact sums, and its best models. Chains add their draws, and the correction of
rough scores its weighted models. A caller need not know which it has.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

from pepjax.execution import memory, work
from pepjax.execution.batches import blocks, pieces
from pepjax.execution.runtime import computing
from pepjax.numerics.arrays import read_bits
from pepjax.numerics.streams import stream
from pepjax.search.base import Models, Progress, Task
from pepjax.search.enumeration.schedule import Schedule
from pepjax.search.enumeration.sums import log_evidence_of, priority_sample
from pepjax.search.mc3.batch_means import batch_numbers, variance_of_sum
from pepjax.search.models import NEGLIGIBLE, ModelSample, pack

MOST_MODELS = 2**15
"""In an average. A sample of this many stands for more, to about 0.005 of any quantity's sd."""

PROMPT_WORK = 0.02 * work.SECOND
"""The most that a printed summary spends on one enumeration."""

_SPARSE_TERMS = 256
_SPARSE_SHARE = 0.05
"""With more terms, of which draws hold a smaller share, sparse products repay their import."""

_Terms = Int[np.ndarray, " terms"]
_Mask = Bool[np.ndarray, " p"]


class Chains(NamedTuple):
    """What a sampler adds to its findings: diagnostics, and an even thinning of its draws."""

    r_hat: Float[np.ndarray, " p"]
    ess: Float[np.ndarray, " p"]
    renormalised: Float[np.ndarray, " p"]
    """Inclusion probabilities over the visited models, by their exact weights."""
    log_visited: float
    """log Σ prior × Bayes factor, over the visited models."""
    iteration: Int[np.ndarray, " draws"]
    bits: UInt8[np.ndarray, "draws chains bytes"]
    """The models over `terms`, as `numpy.packbits` leaves them."""
    weight: Float[np.ndarray, "draws chains"]
    """Posterior means are means over the draws with these weights."""
    log_weight: Float[np.ndarray, "draws chains"]
    """The models' log Bayes factors plus their log priors."""
    terms: _Terms
    """They include every term that a draw holds."""
    inclusion: Float[np.ndarray, " p"]
    evidence_standard_error: float | None
    """Of `Findings.log_evidence`. Files of version 1 lack it."""
    is_cut_short: bool = False
    """Whether the run met the default cap on work before `ACCEPTED_STANDARD_ERROR`."""
    missed: _Mask | None = None
    """A model that outweighs what the chains found."""

    def draws(self) -> ModelSample:
        """Of all chains together, over `terms`."""
        bits = self.bits.reshape(self.weight.size, -1)
        return ModelSample(bits, self.weight.ravel() / self.weight.sum(), self.terms.size)

    def models(self, kept: _Mask, seed: int) -> ModelSample:
        """The distinct draws over `kept`; or of more than `MOST_MODELS`, a systematic sample."""
        models, _ = self.draws().distinct()
        if models.weight.size > MOST_MODELS:
            offset = stream(seed, "thinning").random()
            models = models.thinned((np.arange(MOST_MODELS) + offset) / MOST_MODELS)
        models = models.among(models.weight > 0)
        bits = [
            pack(self.unpack(some, kept))
            for some in pieces(models.bits, memory.how_many(kept.size))
        ]
        return ModelSample(np.vstack(bits), models.weight, int(kept.sum()))

    def holds(self, terms: _Terms) -> Bool[np.ndarray, "draws chains terms"]:
        """Whether each draw holds each of these terms."""
        place = np.full(self.ess.size, -1)
        place[self.terms] = np.arange(self.terms.size)
        return read_bits(self.bits, place[terms])

    def products(self, terms: _Terms) -> Float[np.ndarray, "terms terms"]:
        """The share of the weight on the draws that hold both of two of these terms."""
        place = np.full(self.ess.size, -1)
        place[self.terms] = np.arange(self.terms.size)
        draws, _ = self.draws().distinct()
        products = np.zeros((terms.size, terms.size))
        for some in blocks(draws.weight.size, memory.how_many(memory.NUMBER * terms.size)):
            holds = read_bits(draws.bits[some], place[terms])
            if terms.size > _SPARSE_TERMS and holds.mean() < _SPARSE_SHARE:
                from scipy.sparse import csr_array

                sparse = csr_array(holds, dtype=float)
                products += ((sparse.T * draws.weight[some]) @ sparse).toarray()
            else:
                products += holds.T * draws.weight[some] @ holds
        return products

    def sizes(self, terms: _Terms | None = None) -> Int[np.ndarray, "draws chains"]:
        """How many of these terms each draw holds; by default, of all."""
        chosen = 255 if terms is None else np.packbits(np.isin(self.terms, terms))
        return np.bitwise_count(self.bits & chosen).sum(-1, dtype=int)

    def unpack(
        self, bits: UInt8[np.ndarray, "models bytes"], kept: _Mask | None = None
    ) -> Bool[np.ndarray, "kept models"]:
        """Masks over all terms, or over some that include `terms`."""
        kept = np.ones(self.ess.size, bool) if kept is None else kept
        masks = np.zeros((kept.sum(), len(bits)), bool)
        masks[(kept.cumsum() - 1)[self.terms]] = np.unpackbits(bits, 1, self.terms.size).T
        return masks

    def batch_shares(self, kinds: Int[np.ndarray, " draws*chains"], count: int) -> Any:
        """The share of all the weight that each batch has on each kind of draw, held sparsely."""
        from scipy.sparse import csc_array

        batch = batch_numbers(*self.weight.shape).ravel()
        return csc_array((self.draws().weight, (batch, kinds)), (batch.max() + 1, count))


class Correction(NamedTuple):
    """What the correction of rough scores adds to the findings."""

    models: ModelSample
    """They stand for the whole posterior."""
    standard_error: Float[np.ndarray, " kept"]
    ess: Float[np.ndarray, " kept"]
    """Of the best models' log Bayes factors."""
    inclusion_standard_error: float
    """The most that the correction adds to any."""
    log_ratio: float
    """The log evidence, less that by the rough scores."""


class Findings(NamedTuple):
    """The posterior over the free terms.

    A question that takes the `task` may enumerate its models again, since few of them are kept.
    """

    covered_pairs: Float[np.ndarray, "covered covered"] | None
    """The probability that both of two covered terms are in; None after sampling."""
    inclusion_standard_error: Float[np.ndarray, " p"]
    size: Float[np.ndarray, " sizes"]
    log_evidence: float
    """log Σ prior × Bayes factor."""
    best: Models
    """The most probable models, best first."""
    covered: _Mask
    """The terms that the search let in."""
    chains: Chains | None
    met_deficient: bool
    """Whether rank-deficient models were met, and given no weight."""
    description: str
    correction: Correction | None = None

    @property
    def is_exact(self) -> bool:
        """Whether it has no Monte-Carlo error of its own."""
        return self.chains is None and self.correction is None

    @property
    def inclusion(self) -> Float[np.ndarray, " p"]:
        if self.chains is not None:
            return self.chains.inclusion
        assert self.covered_pairs is not None
        inclusion = np.zeros(self.covered.size)
        inclusion[self.covered] = np.diag(self.covered_pairs)
        return inclusion

    @property
    def renormalised(self) -> Float[np.ndarray, " p"]:
        """The inclusion probabilities among the models that were visited."""
        return self.inclusion if self.chains is None else self.chains.renormalised

    @property
    def best_probability(self) -> Float[np.ndarray, " kept"]:
        return np.exp(self.best.log_weight - self.log_evidence)

    @property
    def log_correction(self) -> float:
        """The log evidence, less that by any rough scores."""
        return 0.0 if self.correction is None else self.correction.log_ratio

    @property
    def held(self) -> _Mask:
        """The terms that `models` may hold."""
        if self.chains is None:
            return self.covered
        return np.isin(np.arange(self.covered.size), self.chains.terms)

    def size_standard_error(self) -> Float[np.ndarray, " sizes"]:
        """The chains' part of it, by batch means."""
        if self.chains is None:
            return np.zeros(self.size.size)
        shares = self.chains.batch_shares(self.chains.sizes().ravel(), self.size.size).toarray()
        return np.sqrt(variance_of_sum(shares - shares.sum(1)[:, None] * shares.sum(0)))

    def models(self, task: Task, kept: _Mask, progress: Progress) -> ModelSample:
        """Every model that matters; or, of more than `MOST_MODELS`, a sample that stands for all.

        kept: the terms that the masks are over. They include `held`.
        """
        if self.correction is not None:
            models = self.correction.models
            return ModelSample.of(models.masks_at(slice(None))[kept], models.weight)
        if self.chains is not None:
            return self.chains.models(kept, task.seed)
        weight = self.best_probability
        if weight.sum() > 1 - NEGLIGIBLE:
            return ModelSample.of(self.best.mask[kept], weight / weight.sum())
        with computing():
            within = task.restricted(self.covered)
            models = priority_sample(within, self.log_evidence, MOST_MODELS, progress)
        return models.spread(self.covered[kept], kept.sum())

    def pairwise(self, terms: _Terms) -> Float[np.ndarray, "terms terms"]:
        """The probability that both of two terms are in.

        After sampling it is the kept draws' covariance, about the better estimates of the margins.
        """
        both = np.zeros((terms.size, terms.size))
        if self.covered_pairs is not None:
            is_covered = self.covered[terms]
            places = (np.cumsum(self.covered) - 1)[terms[is_covered]]
            both[np.ix_(is_covered, is_covered)] = self.covered_pairs[np.ix_(places, places)]
            return both

        chains = self.chains
        assert chains is not None
        is_seen = np.isin(terms, chains.terms)
        products = chains.products(terms[is_seen])
        means = np.diag(products)
        both[np.ix_(is_seen, is_seen)] = products - np.outer(means, means)
        inclusion = self.inclusion[terms]
        both += np.outer(inclusion, inclusion)
        both = within_frechet_bounds(both, inclusion)
        return np.where(terms == terms[:, None], inclusion, both)

    def any_of(
        self, task: Task, terms: _Terms, progress: Progress, most_work: float = np.inf
    ) -> float:
        """The probability that at least one of some distinct terms is in.

        most_work: if an enumeration would take more, a lower bound is given instead.
        """
        terms = terms[self.inclusion[terms] > 0]
        inclusion = self.inclusion[terms]
        least = inclusion.max(initial=0.0)
        most = min(inclusion.sum(), 1.0)
        if least == most:
            return float(most)
        if self.chains is not None:
            count = self.chains.sizes(terms).ravel()
            found = _share_hit(count, self.chains.draws().weight, inclusion.sum())
        elif terms.size == 2:
            found = inclusion.sum() - self.pairwise(terms)[0, 1]
        elif self.correction is not None:
            models = self.correction.models
            found = _share_hit(read_bits(models.bits, terms).sum(1), models.weight, inclusion.sum())
        else:
            found = self._any_by_enumerating(task, terms, progress, most_work)
        return float(np.clip(found, least, most))

    def any_of_at_most(self, terms: _Terms) -> float:
        """A quick upper bound on `any_of`: the exact weights of the best models rule some out."""
        if not self.is_exact:
            return 1.0
        return float(1 - self.best_probability @ ~self.best.mask[terms].any(0))

    def _any_by_enumerating(
        self, task: Task, terms: _Terms, progress: Progress, most_work: float
    ) -> float:
        """From the best models if they hold all the mass, or else from those without the terms."""
        weight = self.best_probability
        listed = weight @ self.best.mask[terms].any(0)
        if weight.sum() > 1 - NEGLIGIBLE:
            return listed
        is_gone = ~self.covered | np.isin(np.arange(task.space.p), terms)
        rest = task.restricted(~task.space.with_dependants(is_gone))
        if not (rest.space.log_size_mass() > -np.inf).any():
            return 1.0
        if Schedule.of(rest).work > most_work:
            both = self.pairwise(terms)
            return max(listed, np.trace(both) - np.triu(both, 1).sum())  # Bonferroni's bound
        with computing():
            log_without = log_evidence_of(rest, progress)
        return max(listed, -np.expm1(log_without - self.log_evidence))


def within_frechet_bounds(
    both: Float[np.ndarray, "p p"], inclusion: Float[np.ndarray, " p"]
) -> Float[np.ndarray, "p p"]:
    """P(j and k), held between P(j) + P(k) − 1 and the less of the two."""
    held = np.add.outer(inclusion, inclusion)  # the one new matrix, since they can be large
    held -= 1
    np.maximum(held, both, out=held)
    np.clip(held, 0.0, inclusion, out=held)
    return np.minimum(held, inclusion[:, None], out=held)


def _share_hit(count: Int[np.ndarray, " draws"], share: np.ndarray, mean_count: float) -> float:
    """P(count > 0). The mean count is known better than the draws tell it: a control variate."""
    is_hit = count > 0
    centred = count - share @ count
    variance = share @ centred**2
    # If no draw has any of the terms, whatever mean they have is taken to come one term at a time.
    slope = (share * centred) @ is_hit / variance if variance > 1e-12 else ~is_hit.any()
    return share @ is_hit + slope * (mean_count - share @ count)
