"""Matrix factorisations, for NumPy or JAX input, that are safe under vmap.

On the CPU, jaxlib 0.10 hands a batch of LAPACK calls to its own thread pool and waits for them
on one of the pool's threads. Once every thread waits so, the process hangs. Here a batch is
taken one matrix at a time instead; other devices keep their batched kernels.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular

_Operation = Callable[[Any], Any]


def _in_turn(in_jax: _Operation, in_numpy: _Operation) -> _Operation:
    single = jax.custom_jvp(sequential_vmap(in_jax))
    single.defjvp(lambda primals, tangents: jax.jvp(in_jax, primals, tangents))

    def on_cpu(matrices: jax.Array) -> Any:
        if matrices.ndim == 2:
            return single(matrices)
        return jax.vmap(on_cpu)(matrices)

    def operation(matrices: Any) -> Any:
        if not isinstance(matrices, jax.Array):
            return in_numpy(matrices)
        return jax.lax.platform_dependent(matrices, cpu=on_cpu, default=in_jax)

    return operation


def _invert_upper(upper: jax.Array) -> jax.Array:
    return solve_triangular(upper, jnp.broadcast_to(jnp.eye(upper.shape[-1]), upper.shape))


qr = _in_turn(lambda a: tuple(jnp.linalg.qr(a)), np.linalg.qr)
r_factor = _in_turn(lambda a: jnp.linalg.qr(a, mode="r"), lambda a: np.linalg.qr(a, mode="r"))
cholesky = _in_turn(lambda a: jnp.linalg.cholesky(a), np.linalg.cholesky)
eigh = _in_turn(lambda a: tuple(jnp.linalg.eigh(a)), np.linalg.eigh)
singular_values = _in_turn(jnp.linalg.svdvals, np.linalg.svdvals)
invert = _in_turn(jnp.linalg.inv, np.linalg.inv)
invert_upper = _in_turn(_invert_upper, np.linalg.inv)
whitening = _in_turn(
    lambda a: _invert_upper(jnp.linalg.cholesky(a).mT).mT,
    lambda a: np.linalg.inv(np.linalg.cholesky(a)),
)
"""The inverse of the lower Cholesky factor."""
