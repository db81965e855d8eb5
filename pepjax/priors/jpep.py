"""J-PEP: the PEP prior on the independence Jeffreys baseline."""

from collections.abc import Callable, Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from pepjax.numerics.arrays import Scalar
from pepjax.numerics.logarithm import fast_log
from pepjax.numerics.quadrature import line_nodes
from pepjax.numerics.statistics import Reference
from pepjax.priors.mixture import Mixture, Nodes
from pepjax.priors.path import Ridged
from pepjax.priors.pep import PEP


class JPEP(PEP):
    """The PEP prior with the baseline 1/σ². It does not depend on y's origin or units.

    n_star: the number of rows of X*, drawn from the seed. By default X* = X.
    delta: the power δ; n* by default, which gives the prior the weight of one observation.
    rows: the row numbers of X*, counted from 0, in place of a random draw.
    """

    def __init__(
        self,
        n_star: int | None = None,
        delta: Scalar | None = None,
        rows: Iterable[int] | None = None,
    ) -> None:
        self._set_training(n_star, delta, rows)

    def mixture(self, reference: Reference) -> Mixture:
        power = self.power(reference)
        return JeffreysMixture(reference.n, reference.n_star, power, reference.dimension)

    def conjugate(self, reference: Reference) -> None:
        return None

    def describe(self, reference: Reference) -> str:
        return f"J-PEP (n* = {reference.n_star:.0f}, δ = {self.power(reference):g})"

    def cautions(self, reference: Reference, rss: float) -> list[str]:
        if reference.n_star < reference.n:
            return []
        return self._saturation(
            reference, rss, "Check with JPEP(n_star=...) well below n, which does not saturate."
        )


class JeffreysMixture(Mixture):
    """BF = E[ε^(k/2)·exp(L(ε)/2)·S(ε)^(−(n − d₀)/2)], with ε = u/δ.

    Here u ~ Beta(m/2, m/2) and m = n* − k − d₀: a mixture of g-priors with g = δ/u.
    """

    n: Scalar
    n_star: Scalar
    delta: Scalar
    d0: int = eqx.field(static=True)

    def ridge(self, u: Float[Array, "*shape"] | float) -> Float[Array, "*shape"]:
        return u / self.delta

    def log_likelihood(self, fit: Ridged, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return fit.log_det / 2 - (self.n - self.d0) / 2 * fast_log(fit.rss)

    def log_reference(self, null: Ridged) -> Scalar:
        return 0.0

    def nodes(self, size: Scalar, fit: Callable[[Array], Ridged], effort: int) -> Nodes:
        shape = (self.n_star - size - self.d0) / 2
        constant = gammaln(2 * shape) - 2 * gammaln(shape) - size / 2 * jnp.log(self.delta)

        def log_integrand(logit: Array) -> Array:
            log_u, log_rest = jax.nn.log_sigmoid(logit), jax.nn.log_sigmoid(-logit)
            likelihood = self.log_likelihood(fit(self.ridge(jnp.exp(log_u))), jnp.zeros(()))
            return (shape + size / 2) * log_u + shape * log_rest + likelihood

        logits, log_weights = line_nodes(log_integrand, 64 * 2**effort + 1)
        log_terms = jax.vmap(log_integrand)(logits) + log_weights + constant
        log_terms = jnp.pad(log_terms, (1, 0), constant_values=-jnp.inf)[:, None]
        return Nodes(jnp.pad(jax.nn.sigmoid(logits), (1, 0)), jnp.zeros_like(log_terms), log_terms)

    def measure(self) -> Mixture:
        return self

    def flat_fit(self) -> Ridged:
        return Ridged(jnp.zeros(()), jnp.ones(()), jnp.zeros(self.d0), jnp.ones(self.d0))
