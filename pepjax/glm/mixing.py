"""The density of `LPEP`, which is a mixture of normal laws along the constant model's t.

With G = XᵀNX/ΣN and the precision λ(t) = c·v(t), where c = ΣN/(δ + 1),

    π(β) = |G|^(1/2) · ∫ √v(t) · (λ/2π)^(d/2) · exp(−λ·(β − t·e₀)ᵀG(β − t·e₀)/2) dt.

The columns are centred, so the quadratic form is (α − t)² + q, for the intercept α and the slopes'
part q. All models share the nodes in t, and the integrand's logarithm is one matrix product.
"""

import math

import numpy as np
from jaxtyping import Float

from pepjax.execution.backend import Array, Scalar, xp
from pepjax.execution.pytrees import Module, static
from pepjax.glm.family import Family
from pepjax.glm.likelihood import Coefficients
from pepjax.glm.newton import Pull
from pepjax.glm.observations import Columns, Observations

_REACH = 20
"""Nodes go this far past 0 and the intercept, which serves coefficients of up to 10,000."""

_GROWTH = 0.25
"""Near a spike, each gap between nodes is this much wider than the last."""


class Mixing(Module):
    """With large counts the integrand is a spike at t = α, of width λ^(−1/2), beside a shoulder."""

    family: Family
    centre: Scalar
    precision: Scalar
    """c."""
    reach: int = static()
    narrowing: int = static()
    """The logarithm of the spike's narrowness, rounded up."""

    @classmethod
    def build(cls, data: Observations, delta: Scalar) -> "Mixing":
        precision = data.n / (delta + 1)
        ridge = precision * float(data.family.moments(np.array(data.intercept))[2])
        narrowing = max(math.ceil(math.log(ridge) / 2 + 0.5), 0)
        reach = _REACH + 4 * math.ceil(math.fabs(data.intercept) / 4)
        return cls(data.family, data.intercept, precision, reach, narrowing)

    def pull(self, columns: Columns, beta: Coefficients) -> Pull:
        """log π(β) without |G|, and its gradient."""
        slopes = xp.einsum("mij,mj->mi", columns.gram[:, 1:, 1:], beta[:, 1:])
        q, d = (slopes * beta[:, 1:]).sum(1), columns.is_used.sum(1)
        gap, ridge, shift, terms = self._terms(beta[:, 0], q, d, beta.shape[1])
        total, first, second = xp.stack([xp.ones_like(gap), ridge, ridge * gap]) @ terms
        return Pull(shift + xp.log(total), first / total, (second + first * self.centre) / total)

    def log_density(self, beta: Float[Array, "*draws d"]) -> Float[Array, "*draws"]:
        """log π(β), on orthonormal columns."""
        d = beta.shape[-1]
        flat = beta.reshape(-1, d)
        q = xp.einsum("mi,mi->m", flat[:, 1:], flat[:, 1:])
        _, _, shift, terms = self._terms(flat[:, 0], q, xp.full(len(q), d), d)
        return (shift + xp.log(terms.sum(0))).reshape(beta.shape[:-1])

    def log_most(self, d: Array) -> Array:
        """An upper bound on log π(β) without |G|. For a binary response, ∫ √v dt = π."""
        most = self.precision * self.family.most_variance
        return d / 2 * np.log(most / (2 * np.pi)) + np.log(np.pi)

    def _terms(self, alpha: Array, q: Array, d: Array, slots: int) -> tuple[Array, ...]:
        """The nodes' t − centre and λ; and the integral's terms, scaled by exp(−shift)."""
        gap, log_weight = self._nodes(slots)
        variance = self.family.moments(self.centre + gap)[2]
        ridge, log_ridge = (
            self.precision * variance,
            xp.log(self.precision * variance / (2 * np.pi)),
        )
        constant = log_weight + (xp.log(variance) - ridge * gap**2) / 2
        alpha = alpha - self.centre
        by_node = xp.stack([constant, log_ridge / 2, ridge * gap, -ridge / 2], 1)
        logs = by_node @ xp.stack([xp.ones_like(q), d, alpha, alpha**2 + q])
        shift = logs.max(0)
        return gap, ridge, shift, xp.exp(xp.maximum(logs - shift, -700.0))

    def _nodes(self, slots: int) -> tuple[np.ndarray, np.ndarray]:
        """They are evenly spaced far from the centre, and close in on it geometrically."""
        step = 1.1 / math.sqrt(4 * -(-slots // 8) + 2.5)
        scale, slope = step / _GROWTH, math.exp(-self.narrowing)
        count = math.ceil(self.reach / step + self.narrowing / _GROWTH)
        s = _GROWTH * np.arange(-count, count + 1)
        inner = slope * np.sinh(s)
        return scale * np.arcsinh(inner), np.log(step * slope * np.cosh(s) / np.hypot(1, inner))
