"""A float64 logarithm that runs on a CPU's vector units.

Inside a fused loop XLA makes `log` one scalar library call an element, which stops the rest of
the loop from being vectorised too. NumPy's real logarithm is quick, but not its complex one.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Inexact

from pepjax.execution.backend import Array, is_tracing, xp

_ONE = 0x3FF0000000000000
_ROOT_HALF = 0x3FE6A09E667F3BCD
_TWO_TO_52 = 0x4330000000000000
_SMALLEST_NORMAL = 2.0**-1022


def fast_log(x: Inexact[Array, "*shape"] | float) -> Inexact[Array, "*shape"]:
    """log x to within 3 ulp. A real x must be positive, normal and finite, or it is not finite."""
    if is_tracing():
        return xp.log(x) if xp.iscomplexobj(x) else _vectorised()(xp.asarray(x))
    if not np.iscomplexobj(x):
        return np.log(x)
    result = np.empty_like(x)
    result.real = np.log(np.abs(x))
    result.imag = np.angle(x)
    return result


@functools.cache
def _vectorised() -> Callable[[Any], Any]:
    """With x = 2^e·f and f in [1/√2, √2), log x = e·log 2 + 2·atanh((f − 1)/(f + 1))."""
    import jax
    from jax import lax
    from jax import numpy as jnp

    @jax.custom_jvp
    def log(x: Any) -> Any:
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

    log.defjvps(lambda tangent, _, x: tangent / x)
    return log
