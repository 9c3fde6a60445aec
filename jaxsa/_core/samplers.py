"""Normal, exponential and Cauchy numbers, by formulas that a CPU can vectorise.

From a usual key they are those of `jax.random` to within rounding. From a key of the fast generator
they have the same distributions, by formulas that are cheaper still.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from jaxsa._core import streams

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
    if streams.rounds_of(key) == streams.FAST_ROUNDS:
        return _box_muller(key, shape)
    return normal_quantile(random.uniform(key, shape, dtype, -1 + 2**-24, 1))


def _sine(angle: Array) -> Array:
    """Taylor's series, which is exact in float32 up to a right angle, and exactly odd."""
    series = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(6)))
    return angle * _polynomial(series, angle * angle)


def _box_muller(key: Array, shape: tuple[int, ...]) -> Array:
    """Box and Muller's transform: a point at a random angle and radius has two normal coordinates.

    Half a turn changes only the sign of both, so a step is exactly as likely as its opposite.
    """
    size = math.prod(shape)
    half = (size + 1) // 2
    radius_key, angle_key = random.split(key)
    radius = jnp.sqrt(2 * lean_exponential(radius_key, (half,)))
    turn = random.uniform(angle_key, (half,), np.float32, -1 + 2**-23, 1 + 2**-23)[None]
    of_cosine = 0.5 - abs(turn)
    of_sine = jnp.where(turn < 0, abs(of_cosine) - 0.5, 0.5 - abs(of_cosine))
    is_cosine = lax.broadcasted_iota(np.int32, (2, half), 0) == 0
    both = radius[None] * _sine(np.float32(math.pi) * jnp.where(is_cosine, of_cosine, of_sine))
    return both.ravel()[:size].reshape(shape)


def cauchy(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """The tangent of a uniform angle. XLA's own tangent takes one number at a time."""
    if np.dtype(dtype) != np.float32:
        return random.cauchy(key, shape, dtype)
    uniform = random.uniform(key, shape, dtype, np.finfo(dtype).eps, 1)
    angle = np.float32(math.pi) * (uniform - 0.5)
    # The rest of a right angle is taken in two parts, to keep its digits where it is small.
    right = np.float32(math.pi / 2)
    rest = lax.max(right - abs(angle), np.float32(0)) + np.float32(math.pi / 2 - float(right))
    return _sine(angle) / _sine(rest)


def exponential(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Exp(1) numbers. They are finite, since 1 − u is exact and above zero."""
    if np.dtype(dtype) == np.float32 and streams.rounds_of(key) == streams.FAST_ROUNDS:
        return lean_exponential(key, shape)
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
