"""Gamma variables from given noise. JAX's own sampler loops, and is slow to compile and to run."""

import jax.numpy as jnp
from jaxtyping import Float

from pepjax.numerics.arrays import Array
from pepjax.numerics.logarithm import fast_log

TRIES = 5
"""All of them fail less than once in 10⁷ draws, which then get a central value."""


def log_gamma(
    shape: Float[Array, "*draws"],
    normal: Float[Array, "*draws TRIES"],
    uniform: Float[Array, "*draws TRIES+1"],
) -> Float[Array, "*draws"]:
    """The log of a gamma variable, by the method of Marsaglia and Tsang (2000)."""
    centre = (shape + 2 / 3)[..., None]
    cube = jnp.maximum(1 + normal / jnp.sqrt(9 * centre), 1e-100) ** 3
    logs, log_cube = fast_log(uniform), fast_log(cube)
    accepted = logs[..., 1:] < normal**2 / 2 + centre * (1 - cube + log_cube)
    chosen = jnp.zeros(cube.shape[:-1])
    for attempt in range(TRIES):
        chosen = jnp.where(accepted[..., attempt], log_cube[..., attempt], chosen)
    return jnp.log(centre[..., 0]) + chosen + logs[..., 0] / shape
