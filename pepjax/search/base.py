"""What every search is given, and what it finds."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

from pepjax.execution.costs import Cost
from pepjax.fast.choice import quickest_way
from pepjax.fast.ways import Way
from pepjax.integration.scorer import Scorer
from pepjax.numerics.arrays import read_bits
from pepjax.numerics.forward import forward_selection
from pepjax.numerics.statistics import Statistics
from pepjax.search.neighbours import Neighbours
from pepjax.search.space import ModelSpace

DEFAULT_STANDARD_ERROR = 0.005
"""By default, chains run until every inclusion probability has a smaller standard error."""

WORST_R_HAT = 1.05
"""Above this, the chains are said to disagree."""

Progress = Callable[[int, int, str], None]
"""Told how much is done, of how much, and in what unit."""


@dataclasses.dataclass(frozen=True)
class Task:
    """A posterior over models, to be explored."""

    statistics: Statistics
    space: ModelSpace
    make_scorer: Callable[[Statistics, int], Scorer]
    """Makes the plain scorer, given the most columns in a model."""
    seed: int
    find_model: Callable[[Iterable[str]], Bool[np.ndarray, " p"]]
    """The mask of the terms of these names."""
    make_neighbours: Callable[["Task"], Neighbours]
    """What chains need of the family. They use `statistics` only to start."""
    whole: "Task | None" = None
    """The task that this one is a restriction of, whose table serves both."""

    @functools.cached_property
    def cost(self) -> Cost:
        """Of scoring one model. A search that refuses the task need not wait for `scorer`."""
        return self._way.cost(self.plain_scorer.rule)

    @functools.cached_property
    def work(self) -> float:
        """The same as a count of work, which is all that a search's answer may depend on."""
        return self._way.work(self.plain_scorer.rule)

    @property
    def is_rough(self) -> bool:
        """Whether a search's findings need `correction.run_corrected`."""
        return self.plain_scorer.rule.rough() is not None

    @functools.cached_property
    def scorer(self) -> Scorer:
        if self.whole is not None and self._way.is_table:
            return dataclasses.replace(self.plain_scorer, rule=self.whole.scorer.rule)
        return self._way.scorer(self.plain_scorer, self.statistics, self.space.slots)

    @functools.cached_property
    def forward(self) -> tuple[Int[np.ndarray, " columns"], int]:
        """What `forward_selection` gives."""
        return forward_selection(self.statistics)

    @functools.cached_property
    def plain_scorer(self) -> Scorer:
        return self.make_scorer(self.statistics, self.space.slots)

    @functools.cached_property
    def _way(self) -> Way:
        return quickest_way("search", self.plain_scorer.rule, self.statistics)

    def restricted(self, kept: Bool[np.ndarray, " p"]) -> "Task":
        """The task for the models within `kept`."""
        if kept.all():
            return self
        statistics = self.statistics.restricted(np.flatnonzero(self.space.columns(kept)))
        return dataclasses.replace(
            self,
            statistics=statistics,
            space=self.space.restricted(kept),
            find_model=lambda terms: self.find_model(terms)[kept],
            whole=self.whole or self,
        )


class Models(NamedTuple):
    """Scored models, with the model axis last."""

    mask: Bool[np.ndarray, "p models"]
    log_bf: Float[np.ndarray, " models"]
    rss: Float[np.ndarray, " models"]
    log_weight: Float[np.ndarray, " models"]
    """The log Bayes factor plus the log prior."""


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
    terms: Int[np.ndarray, " terms"]
    """They include every term that a draw holds."""
    inclusion: Float[np.ndarray, " p"]
    evidence_error: float | None
    """The standard error of `Findings.log_evidence`. Files of version 1 lack it."""
    is_cut_short: bool = False
    """Whether the run met the default cap on work before `DEFAULT_STANDARD_ERROR`."""
    missed: Bool[np.ndarray, " p"] | None = None
    """A model that outweighs what the chains found."""

    def holds(self, terms: Int[np.ndarray, " some"]) -> Bool[np.ndarray, "draws chains some"]:
        """Whether each draw holds each of these terms."""
        place = np.full(self.ess.size, -1)
        place[self.terms] = np.arange(self.terms.size)
        return read_bits(self.bits, place[terms])

    def sizes(
        self, terms: Int[np.ndarray, " some"] | None = None
    ) -> Int[np.ndarray, "draws chains"]:
        """How many of these terms each draw holds; by default, of all."""
        chosen = 255 if terms is None else np.packbits(np.isin(self.terms, terms))
        return np.bitwise_count(self.bits & chosen).sum(-1, dtype=int)

    def unpack(
        self, bits: UInt8[np.ndarray, "models bytes"], kept: Bool[np.ndarray, " p"] | None = None
    ) -> Bool[np.ndarray, "kept models"]:
        """Masks over all terms, or over some that include `terms`."""
        kept = np.ones(self.ess.size, bool) if kept is None else kept
        masks = np.zeros((kept.sum(), len(bits)), bool)
        masks[(kept.cumsum() - 1)[self.terms]] = np.unpackbits(bits, 1, self.terms.size).T
        return masks


class Correction(NamedTuple):
    """What the correction of rough scores adds to the findings."""

    bits: UInt8[np.ndarray, "models bytes"]
    weight: Float[np.ndarray, " models"]
    """Packed models, and their weights, which stand for the whole posterior."""
    standard_error: Float[np.ndarray, " kept"]
    ess: Float[np.ndarray, " kept"]
    """Of the best models' log Bayes factors."""
    inclusion_error: float
    """The most that the correction adds to any."""
    log_ratio: float
    """The log evidence, less that by the rough scores."""

    def masks(self, p: int) -> Bool[np.ndarray, "p models"]:
        return np.unpackbits(self.bits, axis=1, count=p).view(bool).T


class Findings(NamedTuple):
    """The posterior over the free terms."""

    pairwise: Float[np.ndarray, "covered covered"] | None
    """The probability that both of two covered terms are in; None after sampling."""
    inclusion_error: Float[np.ndarray, " p"]
    size: Float[np.ndarray, " sizes"]
    log_evidence: float
    """log Σ prior × Bayes factor."""
    best: Models
    """The most probable models, best first."""
    covered: Bool[np.ndarray, " p"]
    """The terms that the search let in."""
    chains: Chains | None
    met_deficient: bool
    """Whether rank-deficient models were met, and given no weight."""
    description: str
    correction: Correction | None = None

    @property
    def inclusion(self) -> Float[np.ndarray, " p"]:
        if self.chains is not None:
            return self.chains.inclusion
        assert self.pairwise is not None
        inclusion = np.zeros(self.covered.size)
        inclusion[self.covered] = np.diag(self.pairwise)
        return inclusion


class Search(abc.ABC):
    """A way through the model space."""

    @abc.abstractmethod
    def run(self, task: Task, progress: Progress) -> Findings:
        """Explore the posterior."""


class SingularTraining(Exception):
    """X* is singular for the model `mask`, or for one near it. The front explains it by name."""

    def __init__(self, mask: Bool[np.ndarray, " p"]) -> None:
        self.mask = mask
