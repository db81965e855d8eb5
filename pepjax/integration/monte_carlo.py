"""The paper's four Monte-Carlo estimates of a PEP marginal likelihood.

    (1)  y* ~ m(y* | y)    averages  m(y)·m₀(y*)/m(y*)
    (2)  y* ~ m(y* | y)    averages  m₀(y)·[m(y | y*)/m₀(y | y*)]·[m₀(y* | y)/m(y* | y)]
    (3)  y* ~ m₀(y*)       averages  m(y | y*)
    (4)  y* ~ m₀(y* | y)   averages  m₀(y)·m(y | y*)/m₀(y | y*)

Scheme (1) is equation (27) of Fouskakis, Ntzoufras and Draper (2015), and scheme (2) is (28).
Schemes (3) and (4) are our reconstruction. All models share their random numbers, so a
model's estimate is one fixed number for a given key, wherever it is computed. The keys
are JAX's, so the schemes are always compiled.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pepjax.errors import require_memory
from pepjax.execution import costs, memory, work
from pepjax.execution.backend import Array, Key, Scalar, unfused, xp
from pepjax.execution.batches import in_jax
from pepjax.execution.costs import Cost
from pepjax.execution.pytrees import Module, static
from pepjax.integration.imaginary import (
    Baseline,
    BaselineModel,
    Imaginary,
    LeastSquares,
    NormalInverseGamma,
)
from pepjax.integration.scorer import Rule, Summary
from pepjax.numerics import linalg
from pepjax.numerics.arrays import Estimate, block_diagonal, slots
from pepjax.numerics.gamma import TRIES, log_gamma
from pepjax.numerics.spectrum import triangle
from pepjax.numerics.statistics import Statistics

# A vague prior draws variances beyond float64. Long before this one, they get a weight of 0.
_LOG_HUGE_VARIANCE = 300.0


class MonteCarloEstimate(NamedTuple):
    """Log Bayes factors, their standard errors, and the effective numbers of draws."""

    value: Float[Array, " models"]
    standard_error: Float[Array, " models"]
    ess: Float[Array, " models"]


class Noise(NamedTuple):
    """The random numbers behind the draws of y*, for each model size."""

    normal: Float[Array, "axes draws"]
    log_gamma: Float[Array, "sizes draws"]
    """Of σ²'s shape."""
    residual: Float[Array, "sizes draws"]
    """χ² on n* − d degrees of freedom."""
    other_slopes: Float[Array, "sizes draws"]
    """χ on k − 1."""
    other_reference: Float[Array, " draws"]
    """χ on d₀ − 1."""


class MonteCarloRule(Rule):
    """One scheme, vmapped over models and vectorised over draws."""

    statistics: Statistics
    delta: Scalar
    prior: Baseline | None
    noise: Noise
    scheme: int = static()

    @classmethod
    def draw(
        cls,
        key: Key,
        statistics: Statistics,
        delta: Scalar,
        baseline: Baseline | None,
        largest: int,
        scheme: int,
        draws: int,
    ) -> "MonteCarloRule":
        """The rule for models of at most `largest` terms."""
        reference = statistics.reference
        sizes = np.arange(largest + 1.0)
        d0 = reference.dimension
        if baseline is not None:
            shape = baseline.a + (0 if scheme == 3 else reference.n / 2) + 0 * sizes
        else:
            shape = (reference.n - d0 - (0 if scheme == 4 else 1) * sizes) / 2
        axes = 2 if statistics.training is None else d0 + largest
        require_memory("draws", draws, memory.NUMBER * (axes + 3 * sizes.size))
        wanted = _Wanted(shape, reference.n_star - d0 - sizes, d0, axes, draws)
        noise = in_jax(_noise, wanted, key)
        return cls(statistics, delta, baseline, noise, scheme)

    def __call__(self, models: Summary) -> Estimate:
        value = self.estimate(models).value
        return Estimate(value, xp.zeros_like(value))

    @property
    def batch(self) -> int:
        """A model's largest array is like `noise.normal`."""
        return max(memory.CACHE // memory.NUMBER >> self.noise.normal.size.bit_length(), 1)

    @property
    def cost(self) -> Cost:
        each = costs.DRAW if self.statistics.training is None else costs.DRAW_ON_SUBSAMPLE
        return each * self.noise.normal.shape[1]

    @property
    def work(self) -> float:
        each = work.DRAW if self.statistics.training is None else work.DRAW_ON_SUBSAMPLE
        return each * self.noise.normal.shape[1]

    def estimate(self, models: Summary) -> MonteCarloEstimate:
        """The estimates with their errors; the standard error is the delta method's."""
        import jax

        log_weights = jax.vmap(self.log_weights, -1)(models)
        shift = log_weights.max(1)
        weights = xp.exp(log_weights - shift[:, None])
        draws = weights.shape[1]
        ess = weights.sum(1) ** 2 / (weights**2).sum(1)
        return MonteCarloEstimate(
            value=shift + xp.log(weights.mean(1)),
            standard_error=xp.sqrt(xp.maximum(draws / ess - 1, 0) / (draws - 1)),
            ess=ess,
        )

    def log_weights(self, summary: Summary) -> Float[Array, " draws"]:
        """Each draw's estimate of one model's log Bayes factor.

        It is a term of equation (27) under scheme 1, and of (28) under scheme 2, over m₀(y).
        """
        size = xp.minimum(summary.size, self.noise.residual.shape[0] - 1)
        if summary.detail is None:
            fit, null_fit, normal = self._on_all_rows(size, summary.rss)
        else:
            fit, null_fit, normal = self._on_training_rows(size, summary.detail)
        model, null = (
            BaselineModel(each, self.statistics.reference, self.delta, self.prior)
            for each in (fit, null_fit)
        )
        draws = self._imaginary(self._source(model, null), size, normal)
        null_draws = draws.restricted(null_fit.mean.shape[0])
        if self.scheme == 1:
            ratio = model.data() - null.data() + null.imaginary(null_draws) - model.imaginary(draws)
        elif self.scheme == 3:
            ratio = model.data_given_imaginary(draws) - null.data()
        else:
            ratio = model.data_given_imaginary(draws) - null.data_given_imaginary(null_draws)
        if self.scheme == 2:
            ratio += null.imaginary_given_data(null_draws) - model.imaginary_given_data(draws)
        return xp.where(size == 0, 0.0, ratio)

    def _source(self, model: BaselineModel, null: BaselineModel) -> NormalInverseGamma:
        """The law of (θ, σ²) that y* is drawn under."""
        if self.scheme <= 2:
            return model.given_data()
        source = null.given_data()
        if self.scheme == 3 and self.prior is not None:
            g, a, b = self.prior
            source = NormalInverseGamma(0 * source.mean, g * xp.eye(source.mean.shape[0]), a, b)
        slopes = (0, model.fit.mean.shape[0] - source.mean.shape[0])
        return source._replace(
            mean=xp.pad(source.mean, slopes), variance=xp.pad(source.variance, slopes)
        )

    def _imaginary(self, source: NormalInverseGamma, size: Array, normal: Array) -> Imaginary:
        log_variance = xp.log(source.scale) - self.noise.log_gamma[size]
        sigma = xp.exp(xp.minimum(log_variance, _LOG_HUGE_VARIANCE) / 2)
        root = linalg.cholesky(source.variance + self.delta * xp.eye(normal.shape[0]))
        return Imaginary(
            source.mean[:, None] + sigma * (root @ normal),
            self.delta * sigma**2 * self.noise.residual[size],
        )

    def _on_all_rows(self, size: Array, rss: Array) -> tuple[LeastSquares, LeastSquares, Array]:
        """Four axes: along and across the reference model's fitted values, and the slopes'."""
        reference = self.statistics.reference
        noise = self.noise
        has_slopes = xp.minimum(size, 1).astype(float)
        explained = xp.sqrt(xp.maximum(1 - rss, 0))
        mean = xp.array([xp.linalg.norm(reference.mean), 0, explained, 0])
        multiplicity = xp.array([1, reference.dimension - 1, has_slopes, size - has_slopes])
        normal = [noise.normal[0], noise.other_reference, noise.normal[1], noise.other_slopes[size]]
        return (
            LeastSquares(mean, xp.eye(4), multiplicity, rss),
            LeastSquares(mean[:2], xp.eye(2), multiplicity[:2], 1.0),
            xp.stack(normal),
        )

    def _on_training_rows(
        self, size: Array, mask: Bool[Array, " p"]
    ) -> tuple[LeastSquares, LeastSquares, Array]:
        """One axis a coefficient, padded to the largest model."""
        statistics = self.statistics
        reference = self.statistics.reference
        d0 = reference.dimension
        largest = self.noise.residual.shape[0] - 1
        assert statistics.training is not None
        used = xp.arange(largest) < size
        data, training = (
            triangle(factor, slots(mask, largest)[0], statistics.p)
            for factor in (statistics.data, statistics.training)
        )
        slopes = training @ linalg.invert_upper(data[:largest, :largest])
        loadings = xp.concatenate([data[:largest, largest + 1 :].T, slopes])
        multiplicity = xp.concatenate([xp.ones(d0), used.astype(float)])
        fit = LeastSquares(
            mean=xp.pad(reference.mean, (0, largest)) + loadings @ data[:largest, largest],
            variance=block_diagonal(reference.variance, xp.zeros((largest, largest)))
            + loadings @ loadings.T,
            multiplicity=multiplicity,
            rss=data[largest, largest] ** 2,
        )
        null_fit = LeastSquares(reference.mean, reference.variance, xp.ones(d0), 1.0)
        return fit, null_fit, self.noise.normal * multiplicity[:, None]


class _Wanted(Module):
    shape: Float[Array, " sizes"]
    residual_freedom: Float[Array, " sizes"]
    d0: int = static()
    axes: int = static()
    draws: int = static()


def _noise(wanted: _Wanted, key: Key) -> Noise:
    import jax
    from jax.scipy.special import ndtri

    shape = wanted.shape
    residual_freedom = wanted.residual_freedom
    d0 = wanted.d0
    axes = wanted.axes
    draws = wanted.draws
    if key.dtype == np.uint32 and key.shape == (2,):
        key = jax.random.wrap_key_data(key, impl="threefry2x32")
    normal_key, gamma_key = jax.random.split(key)
    sizes = xp.arange(shape.shape[0])
    shapes = xp.stack([shape, residual_freedom / 2, (sizes - 1) / 2, 0 * shape + (d0 - 1) / 2])

    # All sizes share their noise. Their draws then move together, which steadies comparisons.
    # The generator compiles many times as quickly on one axis, and on its own.
    count = 4 * draws * (2 * TRIES + 1)
    uniform = unfused(lambda key: jax.random.uniform(key, (count,), minval=2.0**-54), gamma_key)
    shapes = shapes[..., None]
    uniform = xp.moveaxis(uniform.reshape(4, 1, draws, -1), -1, 0)
    logs = log_gamma(xp.where(shapes > 0, shapes, 1.0), ndtri(uniform[:TRIES]), uniform[TRIES:])
    logs = xp.where(shapes > 0, logs, -xp.inf)
    chi_square = 2 * xp.exp(logs)
    normal = jax.random.normal(normal_key, (axes, draws))
    return Noise(normal, logs[0], chi_square[1], xp.sqrt(chi_square[2]), xp.sqrt(chi_square[3, 0]))
