"""A float64 logarithm that XLA can vectorise.

On the CPU, `jnp.log` inside a fused loop becomes one scalar library call an element, and
stops the rest of the loop from being vectorised too.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from pepjax.numerics.arrays import Array

_ONE = 0x3FF0000000000000
_ROOT_HALF = 0x3FE6A09E667F3BCD
_TWO_TO_52 = 0x4330000000000000
_SMALLEST_NORMAL = 2.0**-1022


@jax.custom_jvp
def fast_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log x to within 3 ulp; NaN unless x is positive, normal and finite.

    With x = 2^e·f and f in [1/√2, √2), log x = e·log 2 + 2·atanh((f − 1)/(f + 1)).
    """
    bits = lax.bitcast_convert_type(x, jnp.int64)
    biased = lax.shift_right_logical(bits + (_ONE - _ROOT_HALF), jnp.int64(52))
    fraction = lax.bitcast_convert_type(bits - (biased << 52) + _ONE, jnp.float64)
    # AVX2 cannot convert int64 to float64, so the exponent is written into a mantissa instead.
    exponent = lax.bitcast_convert_type(biased | _TWO_TO_52, jnp.float64) - (2.0**52 + 1023)
    ratio = (fraction - 1) / (fraction + 1)
    series = jnp.zeros_like(x)
    for power in range(19, 0, -2):
        series = series * (ratio * ratio) + 2 / power
    valid = (x >= _SMALLEST_NORMAL) & (x < jnp.inf)
    return jnp.where(valid, exponent * math.log(2) + ratio * series, jnp.nan)


fast_log.defjvps(lambda tangent, _, x: tangent / x)
