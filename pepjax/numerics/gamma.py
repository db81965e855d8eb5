"""Gamma variables from given noise. JAX's own sampler loops, and is slow to compile and to run."""

from jaxtyping import Float

from pepjax.execution.backend import Array, xp
from pepjax.numerics.logarithm import fast_log

TRIES = 5
"""All of them fail less than once in 10⁷ draws, which then get a central value."""


def log_gamma(
    shape: Float[Array, "*draws"],
    normal: Float[Array, "TRIES *draws"],
    uniform: Float[Array, "TRIES+1 *draws"],
) -> Float[Array, "*draws"]:
    """The log of a gamma variable, by the method of Marsaglia and Tsang (2000)."""
    centre = shape + 2 / 3
    root = xp.maximum(1 + normal / xp.sqrt(9 * centre), 1e-100)
    cube = root * root * root
    logs = fast_log(uniform)
    log_cube = fast_log(cube)
    accepted = logs[1:] < normal**2 / 2 + centre * (1 - cube + log_cube)
    chosen = xp.zeros(cube.shape[1:])
    for attempt in range(TRIES):
        chosen = xp.where(accepted[attempt], log_cube[attempt], chosen)
    return xp.log(centre) + chosen + logs[0] / shape
