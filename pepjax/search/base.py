"""What a search is, and what it is given. `findings.py` has what it gives back."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution.costs import Cost
from pepjax.fast.choice import quickest_way
from pepjax.fast.ways import Tabulated, Way
from pepjax.integration.scorer import Scorer
from pepjax.numerics.forward import forward_selection
from pepjax.numerics.statistics import Statistics
from pepjax.search.neighbours import Neighbours
from pepjax.search.space import ModelSpace

if TYPE_CHECKING:
    from pepjax.search.findings import Findings
    from pepjax.search.mc3.chains import MarkovChains
    from pepjax.search.mc3.target import Target

DEFAULT_STANDARD_ERROR = 0.005
"""By default, chains run until every inclusion probability has a smaller standard error."""

ACCEPTED_STANDARD_ERROR = 0.01
"""They stop at this one, with no warning, if going on would take long."""

WORST_R_HAT = 1.05
"""Above this, the chains are said to disagree."""

Progress = Callable[[int, int, str], None]
"""Told how much is done, of how much, and in what unit."""


def no_own_chains(*_: object) -> None:
    """The `Task.own_chains` of most families."""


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
    own_chains: Callable[["Task", "Target", int, np.random.Generator], "MarkovChains | None"] = (
        no_own_chains
    )
    """So many chains of the family's own kind, if it has a better one than `ModelChains`."""
    whole: "Task | None" = None
    """The task that this one is a restriction of, whose table serves both."""
    rank: int | None = None
    """No model of more columns has full rank."""

    @property
    def most_scored(self) -> int:
        """The most columns in a model whose score counts."""
        return self.space.slots if self.rank is None else min(self.space.slots, self.rank)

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
        return self._way.scorer(self.plain_scorer, self.statistics, self.most_scored)

    def scorer_down_to(self, least_rss: float) -> Scorer:
        """For chains on wide data. Most of a table's cost is in fits that they never reach."""
        if not isinstance(self._way, Tabulated):
            return self.scorer
        way = dataclasses.replace(self._way, least_rss=least_rss)
        return way.scorer(self.plain_scorer, self.statistics, self.most_scored)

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
        statistics = self.statistics.restricted(np.flatnonzero(kept[self.space.owners()]))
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


class Search(abc.ABC):
    """A way through the model space."""

    @abc.abstractmethod
    def run(self, task: Task, progress: Progress) -> "Findings":
        """Explore the posterior."""

    def keeping(self, count: int) -> tuple["Search", int | None]:
        """A search that keeps at least `count` of the best models, if that can save a second pass.

        With it comes the number that were asked for, or None if the search is left as it is.
        """
        return self, None


class SingularTraining(Exception):
    """X* is singular for the model `mask`, or for one near it. The front explains it by name."""

    def __init__(self, mask: Bool[np.ndarray, " p"]) -> None:
        self.mask = mask
