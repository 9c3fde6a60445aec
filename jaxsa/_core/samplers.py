"""`jax.random`'s normal and exponential numbers, to within rounding, in half the time.

Half of their cost is one `log1p`, whose care the uniform numbers behind them do not need.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

_FRACTION_BITS = int(np.finfo(np.float32).nmant)

# The polynomials of M. Giles, "Approximating the erfinv function" (GPU Computing Gems, 2011).
_CENTRE = (
    2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 0.00021858087,
    -0.00125372503, -0.00417768164, 0.246640727, 1.50140941,
)  # fmt: skip
_TAIL = (
    -0.000200214257, 0.000100950558, 0.00134934322, -0.00367342844, 0.00573950773,
    -0.0076224613, 0.00943887047, 1.00167406, 2.83297682,
)  # fmt: skip


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    value = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        value = value * x + coefficient
    return value


def normal_quantile(u: Array) -> Array:
    """√2 erf⁻¹(u), for float32 u strictly between −1 and 1. It is exactly odd."""
    w = -jnp.log((1 - u) * (1 + u))
    ratio = jnp.where(w < 5, _polynomial(_CENTRE, w - 2.5), _polynomial(_TAIL, jnp.sqrt(w) - 3))
    return math.sqrt(2) * u * ratio


def normal(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    if np.dtype(dtype) != np.float32:
        return random.normal(key, shape, dtype)
    return normal_quantile(random.uniform(key, shape, dtype, -1 + 2**-24, 1))


def exponential(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Exp(1) numbers. They are finite, since 1 − u is exact and above zero."""
    return -jnp.log(1 - random.uniform(key, shape, dtype))


def lean_exponential(key: Array, shape: tuple[int, ...]) -> Array:
    """`exponential` in float32 to within rounding, by a logarithm that has no special cases.

    With u = 2ᵉ m, and m between √½ and √2, log m is 2 artanh s for s = (m − 1) / (m + 1).
    """
    bits = lax.bitcast_convert_type(1 - random.uniform(key, shape, np.float32), np.int32)
    exponent = (bits - np.float32(math.sqrt(0.5)).view(np.int32)) >> _FRACTION_BITS
    m = lax.bitcast_convert_type(bits - (exponent << _FRACTION_BITS), np.float32)
    s = (m - 1) / (m + 1)
    series = _polynomial((2 / 9, 2 / 7, 2 / 5, 2 / 3, 2), s * s)
    return -math.log(2) * exponent.astype(np.float32) - s * series
