"""The paper's four Monte-Carlo estimates of a PEP marginal likelihood.

    (1)  y* ~ m(y* | y)    averages  m(y)·m₀(y*)/m(y*)
    (2)  y* ~ m(y* | y)    averages  m₀(y)·[m(y | y*)/m₀(y | y*)]·[m₀(y* | y)/m(y* | y)]
    (3)  y* ~ m₀(y*)       averages  m(y | y*)
    (4)  y* ~ m₀(y* | y)   averages  m₀(y)·m(y | y*)/m₀(y | y*)

Schemes (3) and (4) are our reconstruction. All models share their random numbers, so a
model's estimate is one fixed number for a given key, wherever it is computed.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jax.scipy.special import ndtri
from jaxtyping import Bool, Float, PRNGKeyArray

from pepjax.errors import require_memory
from pepjax.numerics import linalg
from pepjax.numerics.arrays import Array, Estimate, Scalar, widen
from pepjax.numerics.gamma import TRIES, log_gamma
from pepjax.numerics.spectrum import triangle
from pepjax.numerics.statistics import Statistics
from pepjax.priors.imaginary import BaselineModel, Imaginary, LeastSquares, Posterior
from pepjax.priors.pep import PEP, Baseline
from pepjax.scoring.scorer import Rule, Summary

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
    scheme: int = eqx.field(static=True)

    @classmethod
    def draw(
        cls,
        key: PRNGKeyArray,
        statistics: Statistics,
        prior: PEP,
        largest: int,
        scheme: int,
        draws: int,
    ) -> "MonteCarloRule":
        """The rule for models of at most `largest` terms."""
        reference, sizes = statistics.reference, np.arange(largest + 1.0)
        d0, baseline = reference.dimension, prior.simulated_baseline(reference)
        if baseline is not None:
            shape = baseline.a + (0 if scheme == 3 else reference.n / 2) + 0 * sizes
        else:
            shape = (reference.n - d0 - (0 if scheme == 4 else 1) * sizes) / 2
        axes = 2 if statistics.training is None else d0 + largest
        require_memory("draws", draws, 8 * (axes + 3 * sizes.size))
        noise = _noise(key, shape, reference.n_star - d0 - sizes, d0, axes, draws)
        return cls(statistics, prior.power(reference), baseline, noise, scheme)

    def __call__(self, models: Summary) -> Estimate:
        value = self.estimate(models).value
        return Estimate(value, jnp.zeros_like(value))

    @property
    def batch(self) -> int:
        return max(widen(2**18) >> self.noise.normal.size.bit_length() + 1, 1)

    def estimate(self, models: Summary) -> MonteCarloEstimate:
        """The estimates with their errors; the standard error is the delta method's."""
        log_weights = jax.vmap(self.log_weights, -1)(models)
        shift = log_weights.max(1)
        weights = jnp.exp(log_weights - shift[:, None])
        draws = weights.shape[1]
        ess = weights.sum(1) ** 2 / (weights**2).sum(1)
        return MonteCarloEstimate(
            value=shift + jnp.log(weights.mean(1)),
            standard_error=jnp.sqrt(jnp.maximum(draws / ess - 1, 0) / (draws - 1)),
            ess=ess,
        )

    def log_weights(self, summary: Summary) -> Float[Array, " draws"]:
        """Each draw's estimate of one model's log Bayes factor."""
        size = jnp.minimum(summary.size, self.noise.residual.shape[0] - 1)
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
        return jnp.where(size == 0, 0.0, ratio)

    def _source(self, model: BaselineModel, null: BaselineModel) -> Posterior:
        """The law of (θ, σ²) that y* is drawn under."""
        if self.scheme <= 2:
            return model.given_data()
        source = null.given_data()
        if self.scheme == 3 and self.prior is not None:
            g, a, b = self.prior
            source = Posterior(0 * source.mean, g * jnp.eye(source.mean.shape[0]), a, b)
        slopes = (0, model.fit.mean.shape[0] - source.mean.shape[0])
        return source._replace(
            mean=jnp.pad(source.mean, slopes), variance=jnp.pad(source.variance, slopes)
        )

    def _imaginary(self, source: Posterior, size: Array, normal: Array) -> Imaginary:
        log_variance = jnp.log(source.scale) - self.noise.log_gamma[size]
        sigma = jnp.exp(jnp.minimum(log_variance, _LOG_HUGE_VARIANCE) / 2)
        root = linalg.cholesky(source.variance + self.delta * jnp.eye(normal.shape[0]))
        return Imaginary(
            source.mean[:, None] + sigma * (root @ normal),
            self.delta * sigma**2 * self.noise.residual[size],
        )

    def _on_all_rows(self, size: Array, rss: Array) -> tuple[LeastSquares, LeastSquares, Array]:
        """Four axes: along and across the reference model's fitted values, and the slopes'."""
        reference, noise = self.statistics.reference, self.noise
        has_slopes = jnp.minimum(size, 1).astype(float)
        explained = jnp.sqrt(jnp.maximum(1 - rss, 0))
        mean = jnp.array([jnp.linalg.norm(reference.mean), 0, explained, 0])
        multiplicity = jnp.array([1, reference.dimension - 1, has_slopes, size - has_slopes])
        normal = [noise.normal[0], noise.other_reference, noise.normal[1], noise.other_slopes[size]]
        return (
            LeastSquares(mean, jnp.eye(4), multiplicity, rss),
            LeastSquares(mean[:2], jnp.eye(2), multiplicity[:2], 1.0),
            jnp.stack(normal),
        )

    def _on_training_rows(
        self, size: Array, mask: Bool[Array, " p"]
    ) -> tuple[LeastSquares, LeastSquares, Array]:
        """One axis a coefficient, padded to the largest model."""
        statistics, reference = self.statistics, self.statistics.reference
        d0, largest = reference.dimension, self.noise.residual.shape[0] - 1
        assert statistics.training is not None
        used = jnp.arange(largest) < size
        data, training = (
            triangle(f, mask, largest) for f in (statistics.data, statistics.training)
        )
        slopes = training @ linalg.invert_upper(data[:largest, :largest])
        loadings = jnp.concatenate([data[:largest, largest + 1 :].T, slopes])
        multiplicity = jnp.concatenate([jnp.ones(d0), used.astype(float)])
        fit = LeastSquares(
            mean=jnp.pad(reference.mean, (0, largest)) + loadings @ data[:largest, largest],
            variance=block_diag(reference.variance, jnp.zeros((largest, largest)))
            + loadings @ loadings.T,
            multiplicity=multiplicity,
            rss=data[largest, largest] ** 2,
        )
        null_fit = LeastSquares(reference.mean, reference.variance, jnp.ones(d0), 1.0)
        return fit, null_fit, self.noise.normal * multiplicity[:, None]


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _noise(
    key: PRNGKeyArray,
    shape: Float[Array, " sizes"],
    residual_freedom: Float[Array, " sizes"],
    d0: int,
    axes: int,
    draws: int,
) -> Noise:
    normal_key, gamma_key = jax.random.split(key)
    sizes = jnp.arange(shape.shape[0])
    shapes = jnp.stack([shape, residual_freedom / 2, (sizes - 1) / 2, 0 * shape + (d0 - 1) / 2])

    # All sizes share their noise. Their draws then move together, which steadies comparisons.
    uniform = jax.random.uniform(gamma_key, (4, 1, draws, 2 * TRIES + 1), minval=2.0**-54)
    shapes = shapes[..., None]
    logs = log_gamma(
        jnp.where(shapes > 0, shapes, 1.0), ndtri(uniform[..., :TRIES]), uniform[..., TRIES:]
    )
    logs = jnp.where(shapes > 0, logs, -jnp.inf)
    chi_square = 2 * jnp.exp(logs)
    normal = jax.random.normal(normal_key, (axes, draws))
    return Noise(
        normal, logs[0], chi_square[1], jnp.sqrt(chi_square[2]), jnp.sqrt(chi_square[3, 0])
    )
