"""Intrinsic Bayes factors (Berger and Pericchi, 1996), from real training samples."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Int

from pepjax.errors import require_memory, whole_number
from pepjax.execution.memory import NUMBER
from pepjax.execution.pytrees import static
from pepjax.integration.scorer import Scorer
from pepjax.integration.training_samples import intrinsic_scorer
from pepjax.messages import Description
from pepjax.numerics.statistics import Reference, Statistics
from pepjax.priors.base import MixturePrior
from pepjax.priors.closed_form import Unshrunk
from pepjax.priors.training import read_training, training_samples


class _Trained(MixturePrior):
    """B(y) · mean of 1/B(y*), where B is the Jeffreys Bayes factor and y* are real responses."""

    n_star: int | None = static()

    @property
    def row_axes(self) -> tuple[int, ...]:
        return (2,)

    def mixture(self, reference: Reference) -> Unshrunk:
        """The posterior within a model, on which the training samples leave no mark."""
        return Unshrunk(reference.n, reference.dimension)

    def scorer(self, statistics: Statistics, largest: int, effort: int = 0) -> Scorer:
        return intrinsic_scorer(statistics)


class IBF(_Trained):
    """BF = B(y)/B(y*): the intrinsic Bayes factor, from one training sample y* of the data.

    B is the Bayes factor under the improper prior 1/σ², whose arbitrary constant cancels.

    n_star: its number of rows; by default the full model's minimal sample, p + 2.
    rows: its row numbers, counted from 0, in place of a random draw.
    """

    rows: tuple[int, ...] | None = static()

    def __init__(self, n_star: int | None = None, rows: Iterable[int] | None = None) -> None:
        self.n_star, self.rows = read_training(n_star, rows)

    def training_rows(self, n: int, p: int, seed: int) -> Int[np.ndarray, "1 n_star"]:
        return training_samples(n, self.n_star or p + 2, self.rows, seed)

    def describe(self, reference: Reference) -> str:
        return Description("intrinsic Bayes factor", f"n* = {reference.n_star:.0f}")


class EIBF(_Trained):
    """BF = B(y) · mean of 1/B(y*): the mean of `IBF` over `samples` random training samples."""

    samples: int = static()

    def __init__(self, n_star: int | None = None, samples: int = 30) -> None:
        self.n_star, _ = read_training(n_star, None)
        self.samples = whole_number("samples", samples, 1)

    def training_rows(self, n: int, p: int, seed: int) -> Int[np.ndarray, "samples n_star"]:
        triangle = NUMBER * (p + 2) ** 2
        require_memory("samples", self.samples, 4 * triangle)  # scoring makes a few copies
        return training_samples(n, self.n_star or p + 2, None, seed, self.samples)

    def describe(self, reference: Reference) -> str:
        return Description("EIBF", f"{self.samples} training samples, n* = {reference.n_star:.0f}")
