"""The integral over the variance ratio: BF = ∫ π₀(x)·BF(x) dx.

Here π₀ is the reference model's posterior of the place x, and BF(x) an ordinary Bayes factor of the
whitened data. With many clusters the integrand is a spike, which each model has at another place,
so it takes many nodes. But log BF(x) is smooth. So each model is fitted at only a few Chebyshev
*points*, and log BF is interpolated from those to the Gauss-Legendre *nodes*.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import eval_legendre, logsumexp, roots_legendre

from pepjax.execution.backend import Array, Scalar, stop_gradient, xp
from pepjax.families.clustered.sums import ClusterSums
from pepjax.integration.scorer import TOLERANCE
from pepjax.numerics import chebyshev
from pepjax.numerics.arrays import LOG_TINY, Estimate

FARTHEST = 40.0
"""Of a place. The means of the clusters are then scaled by 2e-9, and near rounding."""

_NODES_A_WIDTH = 2.25
"""Nodes for each sd of x in the interval. They are then at most 0.7 sd apart, at which the error
estimate of a normal curve is 1e-8."""
_NODES_AT_ZERO = 2.0
"""exp(−J·x/2), as when J clusters do not differ, takes this times √(J × the interval) nodes."""
_NODE_STEP = 16
"""Nodes come in multiples of this, and points in pairs, so that there are few shapes to compile."""
_TAIL_SHARE = 1 / 12
"""An interval spans at least 12 sds, or 12 e-folds. So the mass beyond its end is under the
density there times this share of its length."""
_LEAST_WIDENING = 0.5
_LEAST_AMPLITUDE = 1000
"""In place of a smaller n. With few spare rows, a law of g adds bends of its own to log BF."""

MOST_CANCELLATION = 100
"""Of a variance that is averaged with `point_weights`: the sum of its terms' sizes, over their sum.
Unlike log BF, a variance can change by many orders over the interval."""

_AtPoints = Float[Array, "points models"]


class RatioGrid(NamedTuple):
    """Points and nodes on one interval of x."""

    lower: Scalar
    upper: Scalar
    points: Float[Array, " points"]
    nodes: Float[Array, " nodes"]
    interpolation: Float[Array, "nodes points"]
    tail: Float[Array, "2 points"]
    """Weights that give the error of interpolating."""
    log_weight: Float[Array, " nodes"]
    """Of the rule, times π₀."""
    sums: Float[Array, "4 nodes"]
    """Weights for the terms: ones; two that give the last Legendre coefficients of the integrand;
    and one that bounds the mass outside the interval."""

    @classmethod
    def between(
        cls, data: ClusterSums, lower: float, upper: float, count: int = 0, density: int = 1
    ) -> "RatioGrid":
        """count: the least number of points. density: a multiple of the nodes that should do."""
        length = upper - lower
        count = max(_points_needed(float(data.n), length), count + count % 2)
        unit, weight = roots_legendre(density * _nodes_needed(data, length, lower == 0))
        points, nodes = (lower + length * (x + 1) / 2 for x in (chebyshev.points(count), unit))
        log_weight = np.log(weight) + data.log_reference(nodes)

        degrees = unit.size - np.array([[1], [2]])
        last = np.sqrt(2 * degrees + 1) * eval_legendre(degrees, unit)
        outside = np.zeros(unit.size)
        outside[[0, -1]] = np.array([lower > 0, True]) * 2 * _TAIL_SHARE / weight[0]
        return cls(
            lower,
            upper,
            points,
            nodes,
            np.asarray(chebyshev.interpolation(unit, count)),
            chebyshev.tail(count),
            log_weight - logsumexp(log_weight),
            np.vstack([np.ones(unit.size), last, outside]),
        )

    def finer(self, data: ClusterSums) -> "RatioGrid":
        """Wider, and with more points and nodes for its width."""
        widening = max(float(self.upper - self.lower) / 2, _LEAST_WIDENING)
        lower = max(float(self.lower) - widening, 0.0)
        upper = min(float(self.upper) + widening, FARTHEST)
        return self.between(data, lower, upper, self.points.size * 3 // 2, density=2)

    def without_interpolation(self) -> "RatioGrid":
        """With a point at every node, so that no weight is negative."""
        count = self.nodes.size
        return self._replace(
            points=self.nodes, interpolation=np.eye(count), tail=np.zeros((2, count))
        )

    def terms(self, log_bf: _AtPoints) -> tuple[Float[Array, " models"], Array]:
        """A log scale, and each model's terms at the nodes, divided by that scale."""
        log_terms = self.interpolation @ log_bf + self.log_weight[:, None]
        shift = stop_gradient(log_terms.max(0))
        return shift, xp.exp(xp.maximum(log_terms - shift, LOG_TINY))

    def integral(self, log_bf: _AtPoints) -> Estimate:
        """The log Bayes factors. A Gauss rule errs by about the square of its last coefficients."""
        shift, terms = self.terms(log_bf)
        total, last, before, outside = self.sums @ terms
        quadrature = (last**2 + before**2) / total**2 + outside / total
        interpolation = xp.abs(self.tail @ (log_bf - log_bf[:1])).sum(0)
        return Estimate(shift + xp.log(total), quadrature + interpolation)

    def posterior(self, log_bf: _AtPoints) -> Float[Array, "nodes models"]:
        """Each model's posterior of x."""
        _, terms = self.terms(log_bf)
        return terms / terms.sum(0)

    def point_weights(self, log_bf: _AtPoints) -> _AtPoints:
        """The posterior mean of a smooth f(x) is Σ weight·f(point). Some weights are negative."""
        return self.interpolation.T @ self.posterior(log_bf)


def _points_needed(n: float, length: float) -> int:
    """log BF is like (n/2)·log(1 + eˣ), whose k-th Chebyshev coefficient is at most 2n/(k·ρᵏ).

    That ρ is of the Bernstein ellipse which fills the strip |Im x| < π.
    """
    strip = 2 * math.pi / length
    rate = strip + math.hypot(1, strip)
    count = 4
    while 2 * max(n, _LEAST_AMPLITUDE) / (count - 1) * rate ** (1 - count) > TOLERANCE / 2:
        count += 2
    return count


def _nodes_needed(data: ClusterSums, length: float, starts_at_zero: bool) -> int:
    """J clusters carry at most the information min(J, n − J)/2 about x."""
    clusters = float(data.counts.sum())
    informative = min(clusters, float(data.n) - clusters)
    count = _NODES_A_WIDTH * length * math.sqrt(informative / 2 + 1)
    if starts_at_zero:
        count = max(count, _NODES_AT_ZERO * math.sqrt(informative * length))
    return _NODE_STEP * (1 + round(count / _NODE_STEP))
