"""What every search is given, and what it finds."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pepjax.numerics.statistics import Statistics
from pepjax.priors.scorer import Scorer
from pepjax.search.space import ModelSpace

Progress = Callable[[int, int], None]
"""Told how much is done, and of how much."""


class Task(NamedTuple):
    """A posterior over models, to be explored."""

    statistics: Statistics
    space: ModelSpace
    scorer: Callable[[], Scorer]
    """Builds the scorer, which a search that refuses the task need not wait for."""
    seconds: float
    """A rough cost of scoring one model."""
    seed: int


class Models(NamedTuple):
    """Scored models, with the model axis last."""

    mask: Bool[np.ndarray, "p models"]
    log_bf: Float[np.ndarray, " models"]
    log_rss: Float[np.ndarray, " models"]
    log_weight: Float[np.ndarray, " models"]
    """The log Bayes factor plus the log prior."""


class Findings(NamedTuple):
    """The posterior over the free terms."""

    pairwise: Float[np.ndarray, "p p"]
    """The probability that both terms are in; the diagonal holds the inclusion probabilities."""
    inclusion_error: Float[np.ndarray, " p"]
    size: Float[np.ndarray, " sizes"]
    log_evidence: float
    """log Σ prior × Bayes factor, over the models that the search met."""
    best: Models
    """The most probable models, best first."""
    deficient: int
    """How many rank-deficient models were met, and given no weight."""
    description: str


class Search(abc.ABC):
    """A way through the model space."""

    @abc.abstractmethod
    def run(self, task: Task, progress: Progress) -> Findings:
        """Explore the posterior."""


class SingularTraining(Exception):
    """X* is singular for the model `mask`. The front, which knows the names, explains it."""

    def __init__(self, mask: Bool[np.ndarray, " p"]) -> None:
        self.mask = mask
