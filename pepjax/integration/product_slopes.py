"""How one slope is integrated and drawn, under the moment prior and the inverse moment prior.

The bare numbers here only shape a change of variable. Its Jacobian is exact, so they set the
variance of the importance weights, and never their mean.
"""

import math
from typing import Any

from pepjax.execution.backend import Array, Scalar, xp
from pepjax.execution.pytrees import static
from pepjax.integration.product import SlopePrior


class MomentSlope(SlopePrior):
    """The factor is (x²/τ)^r / ((2r − 1)·√(2πτ)), for r = 1 or 2."""

    tau: Scalar
    r: int = static()

    @property
    def precision(self) -> Scalar:
        return 1 / self.tau

    def outline(self, variance: Array) -> tuple[int, Array]:
        return self.r, variance

    def magnitude(self, t: Array, sd: Array, e: Array) -> tuple[Array, Array, Any]:
        """z is normal, just above the mode of z^(2r)·exp(−z²/2)·cosh(t·z). Below 0 it is void."""
        pull = t * xp.tanh(1.5 * t)
        centre = (pull + xp.sqrt(pull**2 + (8 * self.r + 2))) / 2
        width = centre / xp.sqrt(centre**2 + 2 * self.r)
        z = centre + width * e
        constant = (sd**2 / self.tau) ** self.r / ((2 * self.r - 1) * xp.sqrt(math.tau * self.tau))
        return abs(z), (xp.maximum(z, 0.0) ** 2) ** self.r * width * constant, 0.0


class InverseMomentSlope(SlopePrior):
    """The factor is √(τ/π)·x⁻²·exp(−τ/x²)."""

    tau: Scalar

    @property
    def precision(self) -> Scalar:
        return 0.0

    def outline(self, variance: Array) -> tuple[int, Array]:
        return -1, self.tau + variance

    def magnitude(self, t: Array, sd: Array, e: Array) -> tuple[Array, Array, Any]:
        """w = z − κ/z is normal, with κ = √(2τ)/sd, since exp(−w²/2) has both of z's tails.

        Its log density is t·z − w²/2 − log(z² + κ). Two steps lead near enough to the mode.
        """
        kappa = xp.sqrt(2 * self.tau) / sd
        pull = t * xp.tanh(t * xp.sqrt(xp.minimum(kappa, kappa**2) + 0.3))
        w = 0.75 * pull
        for _ in range(2):
            root = xp.sqrt(w**2 + 4 * kappa)
            w = (pull - 2 / root) * (w + root) / (2 * root)
        width = 1 / xp.sqrt(xp.maximum(1 - 2 * kappa * pull / (root * root**2), 0.6))
        w = w + width * e
        root = xp.sqrt(w**2 + 4 * kappa)
        larger = (abs(w) + root) / 2
        z = xp.where(w > 0, larger, kappa / larger)
        constant = xp.sqrt(self.tau / math.pi) / sd**2
        return z, width * constant / (z * root), -((kappa / z) ** 2) / 2
