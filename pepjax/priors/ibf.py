"""Intrinsic Bayes factors (Berger and Pericchi, 1996), batched over training samples."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float, Int

from pepjax.errors import require_memory, whole_number
from pepjax.execution import costs, work
from pepjax.execution.backend import Array, gammaln, logsumexp, xp
from pepjax.execution.costs import Cost
from pepjax.execution.pytrees import static
from pepjax.integration.g_mixture import Unshrunk
from pepjax.integration.scorer import Rule, Scorer, Summariser, Summary, exact_at_null
from pepjax.numerics.arrays import Estimate
from pepjax.numerics.logarithm import fast_log
from pepjax.numerics.projection import Projection
from pepjax.numerics.statistics import Reference, Statistics
from pepjax.priors.base import MixturePrior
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
        assert statistics.samples is not None
        reference, samples = statistics.reference, statistics.samples
        missing = statistics.data.shape[0] - samples.shape[1]
        factors = xp.concatenate(
            [statistics.data[None], xp.pad(samples, ((0, 0), (0, missing), (0, 0)))]
        )
        rows = xp.append(reference.n, xp.full(len(samples), reference.n_star))
        totals = (factors[:, :, -1] ** 2).sum(1)
        ratios = _Ratios(rows - reference.dimension, totals, statistics.p)
        return Scorer(factors, ratios, _AsSummarised(len(factors)), statistics.p)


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
        return f"intrinsic Bayes factor (n* = {reference.n_star:.0f})"


class EIBF(_Trained):
    """BF = B(y) · mean of 1/B(y*): the mean of `IBF` over `samples` random training samples."""

    samples: int = static()

    def __init__(self, n_star: int | None = None, samples: int = 30) -> None:
        self.n_star, _ = read_training(n_star, None)
        self.samples = whole_number("samples", samples, 1)

    def training_rows(self, n: int, p: int, seed: int) -> Int[np.ndarray, "samples n_star"]:
        require_memory("samples", self.samples, 32 * (p + 2) ** 2)  # copies of each triangle
        return training_samples(n, self.n_star or p + 2, None, seed, self.samples)

    def describe(self, reference: Reference) -> str:
        return f"EIBF ({self.samples} training samples, n* = {reference.n_star:.0f})"


class _Ratios(Summariser):
    """Keeps the log Bayes factor itself, which needs no integral."""

    freedom: Float[Array, " factors"]
    totals: Float[Array, " factors"]
    p: int = static()

    def summarise(self, models: Projection) -> Summary:
        freedom = self.freedom[:, None]
        by_size = gammaln(xp.maximum(freedom - np.arange(self.p + 1), 1) / 2)
        by_size += freedom / 2 * xp.log(self.totals[:, None]) - gammaln(freedom / 2)
        powers = (freedom - models.size) * fast_log(models.residual[:, 0, 0])
        log_bf = by_size[:, models.size] - (models.log_det + powers) / 2
        correction = logsumexp(-log_bf[1:], 0) - np.log(len(log_bf) - 1)
        return super().summarise(models)._replace(detail=log_bf[0] + correction)


class _AsSummarised(Rule):
    fits: int = static()

    def __call__(self, models: Summary) -> Estimate:
        assert models.detail is not None
        return exact_at_null(models, models.detail, xp.zeros_like(models.detail))

    @property
    def batch(self) -> int:
        return 2**24

    @property
    def cost(self) -> Cost:
        return costs.TRAINING_SAMPLE * self.fits

    @property
    def work(self) -> float:
        return work.TRAINING_SAMPLE * self.fits
