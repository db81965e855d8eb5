"""Intrinsic Bayes factors (Berger and Pericchi, 1996), batched over training samples."""

from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Float, Int

from pepjax.errors import require_memory, whole_number
from pepjax.numerics.arrays import Array, Estimate, namespace, widen
from pepjax.numerics.logarithm import fast_log
from pepjax.numerics.projection import Projection
from pepjax.numerics.statistics import Reference, Statistics
from pepjax.priors.base import MixturePrior
from pepjax.priors.training import read_training, training_samples
from pepjax.scoring.g_mixture import Unshrunk
from pepjax.scoring.mixture import exact_at_null
from pepjax.scoring.quadrature import Effort
from pepjax.scoring.scorer import Reader, Rule, Scorer, Summary


class _Trained(MixturePrior):
    """B(y) · mean of 1/B(y*), where B is the Jeffreys Bayes factor and y* are real responses."""

    n_star: int | None = eqx.field(static=True)

    @property
    def row_axes(self) -> tuple[int, ...]:
        return (2,)

    def mixture(self, reference: Reference) -> Unshrunk:
        """The posterior within a model, on which the training samples leave no mark."""
        return Unshrunk(reference.n, reference.dimension)

    def scorer(
        self, statistics: Statistics, largest: int, many: bool, effort: Effort | None = None
    ) -> Scorer:
        assert statistics.samples is not None
        xp, reference, samples = namespace(statistics), statistics.reference, statistics.samples
        missing = statistics.data.shape[0] - samples.shape[1]
        factors = xp.concatenate(
            [statistics.data[None], xp.pad(samples, ((0, 0), (0, missing), (0, 0)))]
        )
        rows = xp.append(reference.n, xp.full(len(samples), reference.n_star))
        totals = (factors[:, :, -1] ** 2).sum(1)
        reader = _Ratios(rows - reference.dimension, totals, statistics.p)
        return Scorer(factors, reader, _AsRead(), statistics.p)

    def seconds(self, statistics: Statistics) -> float:
        assert statistics.samples is not None
        return 1.5e-8 * (1 + len(statistics.samples))


class IBF(_Trained):
    """The intrinsic Bayes factor from one training sample.

    n_star: its number of rows; by default the full model's minimal sample, p + 2.
    rows: its row numbers, counted from 0, in place of a random draw.
    """

    rows: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(self, n_star: int | None = None, rows: Iterable[int] | None = None) -> None:
        self.n_star, self.rows = read_training(n_star, rows)

    def training_rows(self, n: int, p: int, seed: int) -> Int[np.ndarray, "1 n_star"]:
        return training_samples(n, self.n_star or p + 2, self.rows, seed)

    def describe(self, reference: Reference) -> str:
        return f"intrinsic Bayes factor (n* = {reference.n_star:.0f})"


class EIBF(_Trained):
    """The mean of the intrinsic Bayes factors of `samples` random training samples."""

    samples: int = eqx.field(static=True)

    def __init__(self, n_star: int | None = None, samples: int = 30) -> None:
        self.n_star, _ = read_training(n_star, None)
        self.samples = whole_number("samples", samples, 1)

    def training_rows(self, n: int, p: int, seed: int) -> Int[np.ndarray, "samples n_star"]:
        require_memory("samples", self.samples, 32 * (p + 2) ** 2)  # copies of each triangle
        return training_samples(n, self.n_star or p + 2, None, seed, self.samples)

    def describe(self, reference: Reference) -> str:
        return f"EIBF ({self.samples} training samples, n* = {reference.n_star:.0f})"


class _Ratios(Reader):
    """Reads the log Bayes factor itself."""

    freedom: Float[Array, " factors"]
    totals: Float[Array, " factors"]
    p: int = eqx.field(static=True)

    def read(self, models: Projection) -> Summary:
        freedom = self.freedom[:, None]
        by_size = gammaln(jnp.maximum(freedom - np.arange(self.p + 1), 1) / 2)
        by_size += freedom / 2 * jnp.log(self.totals[:, None]) - gammaln(freedom / 2)
        powers = (freedom - models.size) * fast_log(models.residual[:, 0, 0])
        log_bf = by_size[:, models.size] - (models.log_det + powers) / 2
        correction = jax.nn.logsumexp(-log_bf[1:], 0) - np.log(len(log_bf) - 1)
        return super().read(models)._replace(detail=log_bf[0] + correction)


class _AsRead(Rule):
    def __call__(self, models: Summary) -> Estimate:
        assert models.detail is not None
        return exact_at_null(models, models.detail, jnp.zeros_like(models.detail))

    @property
    def batch(self) -> int:
        return widen(2**24)
