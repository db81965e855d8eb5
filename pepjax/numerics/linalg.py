"""Factorisations of stacks of matrices. One that fails holds NaN, under NumPy as under JAX.

On the CPU, jaxlib 0.10 hands a batch of LAPACK calls to its own thread pool and waits for them
on one of the pool's threads. Once every thread waits so, the process hangs. Here a batch is
taken one matrix at a time instead; other devices keep their batched kernels.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from pepjax.execution.backend import is_tracing, tracing, xp
from pepjax.execution.pytrees import tree_map

_Operation = Callable[[Any], Any]


def _factorisation(operation: _Operation) -> _Operation:
    @functools.wraps(operation)
    def on_stack(matrices: Any) -> Any:
        return _in_turn(operation)(matrices) if is_tracing() else _forgiving(operation, matrices)

    return on_stack


def _forgiving(operation: _Operation, matrices: Any) -> Any:
    try:
        return operation(matrices)
    except np.linalg.LinAlgError:
        if matrices.ndim == 2:
            return tree_map(lambda part: part * np.nan, operation(np.eye(*matrices.shape)))
        each = (_forgiving(operation, matrix) for matrix in matrices)
        return tree_map(lambda *parts: np.stack(parts), *each)


@functools.cache
def _in_turn(operation: _Operation) -> _Operation:
    import jax

    whole = tracing()(operation)  # derivatives and batches are traced later, outside any kernel
    single = jax.custom_jvp(jax.custom_batching.sequential_vmap(whole))
    single.defjvp(lambda primals, tangents: jax.jvp(whole, primals, tangents))

    def on_cpu(matrices: Any) -> Any:
        return single(matrices) if matrices.ndim == 2 else jax.vmap(on_cpu)(matrices)

    return lambda stack: jax.lax.platform_dependent(xp.asarray(stack), cpu=on_cpu, default=whole)


def _invert_upper(upper: Any) -> Any:
    if not is_tracing():
        return np.linalg.inv(upper)
    from jax.scipy.linalg import solve_triangular

    return solve_triangular(upper, xp.broadcast_to(xp.eye(upper.shape[-1]), upper.shape))


qr = _factorisation(lambda a: tuple(xp.linalg.qr(a)))
complete_qr = _factorisation(lambda a: tuple(xp.linalg.qr(a, mode="complete")))
r_factor = _factorisation(lambda a: xp.linalg.qr(a, mode="r"))
cholesky = _factorisation(lambda a: xp.linalg.cholesky(a))
singular_values = _factorisation(lambda a: xp.linalg.svdvals(a))
invert = _factorisation(lambda a: xp.linalg.inv(a))
invert_upper = _factorisation(_invert_upper)
whitening = _factorisation(lambda a: _invert_upper(xp.linalg.cholesky(a).mT).mT)
"""The inverse of the lower Cholesky factor."""

_eigh = _factorisation(lambda a: tuple(xp.linalg.eigh(a)))


def eigh(matrices: Any) -> tuple[Any, Any]:
    """The eigenvalues, in rising order, and the eigenvectors."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0], xp.ones_like(matrices)
    return _eigh(matrices)
