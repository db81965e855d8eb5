"""The intrinsic Bayes factor B(y) · mean of 1/B(y*), over real training samples y*.

B is the Bayes factor under the Jeffreys prior. It needs no integral, only one fit a sample.
"""

import numpy as np
from jaxtyping import Float

from pepjax.execution import costs, work
from pepjax.execution.backend import Array, gammaln, logsumexp, xp
from pepjax.execution.costs import Cost
from pepjax.execution.pytrees import static
from pepjax.integration.scorer import ALL_AT_ONCE, Rule, Scorer, Summariser, Summary, exact_at_null
from pepjax.numerics.arrays import Estimate
from pepjax.numerics.logarithm import fast_log
from pepjax.numerics.projection import Projection
from pepjax.numerics.statistics import Statistics


def intrinsic_scorer(statistics: Statistics) -> Scorer:
    """Fits each model to the data, and then to every training sample."""
    reference = statistics.reference
    samples = statistics.samples
    assert samples is not None
    missing_rows = statistics.data.shape[0] - samples.shape[1]
    padded = xp.pad(samples, ((0, 0), (0, missing_rows), (0, 0)))
    factors = xp.concatenate([statistics.data[None], padded])
    rows = xp.append(reference.n, xp.full(len(samples), reference.n_star))
    reference_rss = (factors[:, :, -1] ** 2).sum(1)
    ratios = _JeffreysRatios(rows - reference.dimension, reference_rss, statistics.p)
    return Scorer(factors, ratios, _AsSummarised(len(factors)), statistics.p)


class _JeffreysRatios(Summariser):
    """Keeps the log Bayes factor itself."""

    freedom: Float[Array, " fits"]
    """ν: the rows, less the reference model's columns."""
    reference_rss: Float[Array, " fits"]
    p: int = static()

    def summarise(self, models: Projection) -> Summary:
        """B = Γ((ν − k)/2)/Γ(ν/2) · |G|^(−1/2) · RSS^(−(ν − k)/2) · RSS₀^(ν/2).

        It is a ratio of the paper's equation (11) at δ = 1, less the constants that cancel.
        """
        freedom = self.freedom[:, None]
        by_size = gammaln(xp.maximum(freedom - np.arange(self.p + 1), 1) / 2)
        by_size += freedom / 2 * xp.log(self.reference_rss[:, None]) - gammaln(freedom / 2)
        powers = (freedom - models.size) * fast_log(models.residual[:, 0, 0])
        log_b = by_size[:, models.size] - (models.log_det + powers) / 2
        correction = logsumexp(-log_b[1:], 0) - np.log(len(log_b) - 1)
        return super().summarise(models)._replace(detail=log_b[0] + correction)


class _AsSummarised(Rule):
    fits: int = static()

    def __call__(self, models: Summary) -> Estimate:
        assert models.detail is not None
        return exact_at_null(models, models.detail, xp.zeros_like(models.detail))

    @property
    def batch(self) -> int:
        return ALL_AT_ONCE

    @property
    def cost(self) -> Cost:
        return costs.TRAINING_SAMPLE * self.fits

    @property
    def work(self) -> float:
        return work.TRAINING_SAMPLE * self.fits
