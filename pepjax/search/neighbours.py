"""The contract between a sampler and a family of models.

A chain asks one thing: the log Bayes factors of its model, and of the models that differ from it by
one term. `MaskNeighbours` answers from any function that scores masks. A family may answer more
quickly, as the Gaussian does by sweeps. No sampler knows which it has.
"""

import abc
import enum
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

from pepjax.errors import AccuracyError
from pepjax.execution import work
from pepjax.execution.backend import Array, xp
from pepjax.execution.costs import Cost
from pepjax.execution.pytrees import Module

STEERING_TOLERANCE = 1e-4
"""In a log Bayes factor that steers a chain. It is far below any sampling error."""

Masks = Bool[Array, "chains p"]
State = Any
"""A tree of arrays, whose first axis is the chain."""


class Fault(enum.IntFlag):
    """What a neighbour was. A chain cannot go to one with any fault but the first."""

    DOUBTFUL = 1
    """Too nearly collinear for the arithmetic in use."""
    FULL = 2
    """Too large for the state's shapes."""
    DEFICIENT = 4
    SINGULAR_TRAINING = 8

    def where(self, is_met: Bool[Array, "*shape"]) -> UInt8[Array, "*shape"]:
        return is_met * np.uint8(self.value)


class Scores(NamedTuple):
    """Of each chain's neighbours, and last of its own model."""

    log_bf: Float[Array, "chains flips+1"]
    error: Float[Array, "chains flips+1"]
    faults: UInt8[Array, "chains flips"]
    rss: Float[Array, " chains"]
    """1 − R² of the chain's own model, or the family's like of it."""
    overrating: Float[Array, "chains flips"] | None = None
    """Asked for all flips, a family may approximate those that add a term. It then tells, for each
    term that is in, by how much the model without it overrates adding it, in the log."""
    fitted: Bool[Array, "chains flips"] | None = None
    """If it `tells_fits`: the additions that it did not approximate."""


class Diagnostics(NamedTuple):
    """What went wrong, as data, by neighbour."""

    error: Float[Array, "chains flips"]
    """The numerical error of a log Bayes factor, as far as it can change the next flip."""
    faults: UInt8[Array, "chains flips"]
    fitted: Bool[Array, "chains flips"] | None = None
    """As in `Scores`, for one step."""

    def worst(self, other: "Diagnostics") -> "Diagnostics":
        return Diagnostics(xp.maximum(self.error, other.error), self.faults | other.faults)

    def has(self, fault: Fault) -> Bool[Array, " chains"]:
        return np.asarray((self.faults & fault.value).any(-1))


class Neighbours(Module):
    """Log Bayes factors, as chains need them. Masks are over terms.

    `init`, `masks`, `flip` and `scores` run inside a kernel. The others run on NumPy, between its
    calls.
    """

    least_seconds: ClassVar[float] = 0.0
    """The least that a default run should spend, in units of `work.SECOND`. Very short ones
    understate their errors."""
    tells_fits: ClassVar[bool] = False
    """Whether its scores of all flips have `fitted`."""
    steps_a_flip: ClassVar[float] = 1.0
    """On a GPU, in units of `costs.GPU_STEP`."""

    @abc.abstractmethod
    def init(self, masks: Masks) -> State:
        """The state at models of full rank."""

    @abc.abstractmethod
    def masks(self, state: State) -> Masks:
        """The state's models."""

    @abc.abstractmethod
    def flip(self, state: State, terms: Int[Array, " chains"]) -> State:
        """Take a term in or out. The term −1 changes nothing. The old state is used up."""

    @abc.abstractmethod
    def scores(self, state: State, terms: Int[Array, "chains flips"] | None) -> Scores:
        """Score each model with each of `terms` flipped (by default, all), and as it is."""

    @abc.abstractmethod
    def exact(self, masks: Masks) -> tuple[np.ndarray, np.ndarray]:
        """`log_bf` and `rss` of any models of full rank, to full accuracy."""

    @abc.abstractmethod
    def has_rank(self, masks: Masks) -> Bool[np.ndarray, " chains"]:
        """Which of any models have full rank."""

    @abc.abstractmethod
    def cost(self, scored: int, flips: int) -> Cost:
        """To one chain, of this many scores and flips. Timings choose only the engine."""

    def work(self, scored: int, flips: int) -> float:
        """The count of work, by which a run is planned. A shipped class has its own."""
        return work.declared(self.cost(scored, flips))

    def audit(self, mask: Bool[np.ndarray, " p"]) -> bool:
        """Check any approximations near a good model, and mend them. Tells if one needed it."""
        return False

    def sized_for(self, masks: Masks) -> "Neighbours":
        """Itself, or a copy whose shapes suit chains at these models."""
        return self

    def compiled_form(self, masks: Masks) -> "Neighbours | None":
        """What makes the same moves from these models in compiled code. None leaves it to NumPy."""
        return self

    def accepts(self, found: Diagnostics, bits: Array, fitted: Array | None) -> bool:
        """Whether a block of `compiled_form` can stand for its own. If not, that is asked again.

        bits, fitted: as in `Trace`.
        """
        return True

    def more_careful(
        self, found: Diagnostics, starts: Masks, masks: Masks, rss: Array | None
    ) -> "Neighbours | None":
        """What to run a block again with, or None if it can stand.

        starts: the models that it began at, and that it will begin at again.
        masks, rss: of its last draws, to check for drift; `rss` is None after a very short block.
        """
        if not found.error.max() <= STEERING_TOLERANCE:
            raise AccuracyError(
                "Some log Bayes factors could not be computed accurately. Standardise y, and "
                "use hyper-parameters nearer to their defaults."
            )
        return None


class ModelScores(NamedTuple):
    """Of any models. Those of the rank-deficient ones may be anything."""

    log_bf: Float[Array, " models"]
    error: Float[Array, " models"]
    rss: Float[Array, " models"]
    deficient: Bool[Array, " models"]


class MaskNeighbours(Neighbours):
    """Scores every neighbour from scratch, so that the state is the masks alone."""

    @abc.abstractmethod
    def score_models(self, masks: Bool[Array, "models p"]) -> ModelScores:
        """Inside a kernel: score any models, even those a term larger than the space allows."""

    def init(self, masks: Masks) -> Masks:
        return masks

    def masks(self, state: Masks) -> Masks:
        return state

    def flip(self, state: Masks, terms: Int[Array, " chains"]) -> Masks:
        return state ^ (xp.arange(state.shape[1]) == terms[:, None])

    def scores(self, state: Masks, terms: Int[Array, "chains flips"] | None) -> Scores:
        chains, p = state.shape
        terms = xp.arange(p)[None] if terms is None else terms
        flips = xp.pad(terms, ((0, 0), (0, 1)), constant_values=-1)[..., None] == xp.arange(p)
        found = self.score_models((state[:, None] ^ flips).reshape(-1, p))
        log_bf, error, rss, deficient = (each.reshape(chains, -1) for each in found)
        return Scores(log_bf, error, Fault.DEFICIENT.where(deficient[:, :-1]), rss[:, -1])

    def exact(self, masks: Masks) -> tuple[np.ndarray, np.ndarray]:
        found = self.score_models(masks)
        return np.asarray(found.log_bf), np.asarray(found.rss)

    def has_rank(self, masks: Masks) -> Bool[np.ndarray, " chains"]:
        return ~np.asarray(self.score_models(masks).deficient)
