"""Random numbers that a kernel makes for itself, and that are the same on NumPy and on any device.

Number i of a stream is a hash of the stream's key and of i, so it does not depend on how the work
is batched or padded. The hash is SplitMix64's (Steele, Lea and Flood, 2014). NumPy and JAX have no
generator in common.
"""

import sys

import numpy as np
import scipy.special
from jaxtyping import Float, Int, UInt64

from pepjax.execution.backend import Array, is_tracing, xp

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MULTIPLIERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_FRACTION_BITS = 52
"""With so many, the middle of each cell is a float64. So no number is 0 or 1."""


def new_keys(random: np.random.Generator, shape: int | tuple[int, ...]) -> UInt64[np.ndarray, "*"]:
    """The keys of independent streams."""
    return random.integers(0, 2**64, shape, np.uint64)


def hashed(key: UInt64[Array, "*shape"], index: Int[Array, "*shape"] | int) -> UInt64[Array, "*"]:
    """64 random bits, which may serve as a further key. The arguments broadcast."""
    bits = key + (xp.atleast_1d(xp.asarray(index)).astype(np.uint64) + np.uint64(1)) * _GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * _MULTIPLIERS[0]
    bits = (bits ^ (bits >> np.uint64(27))) * _MULTIPLIERS[1]
    return bits ^ (bits >> np.uint64(31))


def uniform(key: UInt64[Array, "*shape"], index: Int[Array, "*shape"] | int) -> Float[Array, "*"]:
    """Strictly between 0 and 1."""
    cell = hashed(key, index) >> np.uint64(64 - _FRACTION_BITS)
    return (cell.astype(np.int64) + 0.5) * 2.0**-_FRACTION_BITS


def normal_quantile(probability: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    special = sys.modules["jax.scipy.special"] if is_tracing() else scipy.special
    return xp.asarray(special.ndtri(probability))
