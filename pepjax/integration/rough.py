"""The contract of a Bayes factor that is too slow to compute accurately for every model.

Searches use a rough score. The models that then matter, and any that a user asks for, are
estimated by importance sampling. `search/correction.py` knows no more of a prior than this.
"""

import abc

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.errors import AccuracyError
from pepjax.execution.work import Sampling
from pepjax.integration.monte_carlo import MonteCarloEstimate
from pepjax.integration.scorer import Rule
from pepjax.numerics.streams import stream

STANDARD_ERROR = 0.004
"""What a reported log Bayes factor aims at. The promise is 0.02."""

WORST_ERROR = 0.007
"""Past this standard error, that promise is in doubt."""

FEWEST_DRAWS = 16
"""Enough for a standard error, which is then itself known to about a fifth."""

_FIRST_DRAWS = 2**11
"""They reach `STANDARD_ERROR` if the weights' coefficient of variation is under 0.18."""

_FEWEST_EFFECTIVE = 500
"""With fewer effective draws, a small standard error may only mean that no large weight was met."""

_MOST_DRAWS = 2**22
_MOST_IN_ALL = 2**27
"""For one model, which is seconds; and for one request, which is minutes."""


class RoughRule(Rule):
    """A rule whose values only approximate the log Bayes factors.

    Its `error` tells of a numerical failure, and not of the approximation. Errors of a few tenths
    cost nothing. Larger ones cost draws, and a model that is underrated by several units may be
    missed.
    """

    @abc.abstractmethod
    def sample(
        self,
        masks: Bool[np.ndarray, "columns models"],
        draws: Int[np.ndarray, " models"],
        random: np.random.Generator,
    ) -> MonteCarloEstimate:
        """Estimate models of full rank, with about these numbers of draws, `FEWEST_DRAWS` or more.

        exp(value) must be unbiased, and the models' errors independent. An exact value has the
        standard error 0 and an infinite `ess`.
        """

    def sampling_work(self, mask: Bool[np.ndarray, " columns"]) -> Sampling:
        """Of `sample`, for models like this one. With none, a correction meets its aims."""
        return Sampling(0.0, 0.0)

    def slowdown(self) -> float:
        """How many times its `work` a typical rough score takes on these data. It may fit a few."""
        return 1.0

    def fitting_slowdown(self, masks: Bool[np.ndarray, "columns models"]) -> float:
        """How many plain fits a rough score takes, for models of full rank like these."""
        return 1.0

    def rough(self) -> "RoughRule":
        return self

    def traced(self, effort: int) -> Rule:
        """The best rule that is one pure function. Its `error` may be a standard error."""
        return self

    def estimate(
        self, masks: np.ndarray, draws: np.ndarray, random: np.random.Generator
    ) -> MonteCarloEstimate:
        """`sample`, checked."""
        found = self.sample(masks, draws, random)
        is_bad = ~np.isfinite(found.value + found.standard_error)
        if is_bad.any():
            raise AccuracyError(
                f"Importance sampling failed for a model of {masks[:, is_bad.argmax()].sum()} "
                "columns. Drop nearly collinear columns, and use hyper-parameters nearer to their "
                "defaults."
            )
        return found


def draws_needed(
    found: MonteCarloEstimate, draws: Int[np.ndarray, " models"], most: int
) -> Int[np.ndarray, " models"]:
    """How many draws should reach `STANDARD_ERROR`; `draws` where these have, or are the `most`."""
    short = np.maximum((found.standard_error / STANDARD_ERROR) ** 2, _FEWEST_EFFECTIVE / found.ess)
    # At least double, so that the rounds are few; at most 16 times, since `short` is itself noisy.
    more = draws * np.where(short > 1, np.clip(short, 2, 16), 1)
    return np.maximum(np.minimum(more, most), draws).astype(int)


def settle(
    rule: RoughRule, masks: Bool[np.ndarray, "columns models"], seed: int
) -> MonteCarloEstimate:
    """Each model to `STANDARD_ERROR`, unless that takes minutes. Equal models get equal values."""
    masks, which = np.unique(masks, axis=1, return_inverse=True)
    count = masks.shape[1]
    random = stream(seed, "importance sampling")
    most = max(min(_MOST_DRAWS, _MOST_IN_ALL // max(count, 1)), FEWEST_DRAWS)
    found: Float[np.ndarray, "3 models"] = np.zeros((3, count))
    draws = np.zeros(count, int)
    wanted = np.full(count, min(_FIRST_DRAWS, most))
    while (wanted > draws).any():
        pending = wanted > draws
        found[:, pending] = rule.estimate(masks[:, pending], wanted[pending], random)
        draws = wanted
        wanted = draws_needed(MonteCarloEstimate(*found), draws, most)
    return MonteCarloEstimate(*found[:, which.ravel()])
