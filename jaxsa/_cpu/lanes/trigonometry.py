"""Sines and cosines in vectors, for JAX 0.10, which calls the C library for each number.

Later versions of JAX vectorise them, so these rules can go when 0.10 does.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsa._cpu.lanes import sums
from jaxsa._cpu.lanes.values import Rule, Value

_LARGEST = 2**13  # Beyond this angle, the products in `_reduced` would no longer be exact.


def _parts_of_a_right_angle() -> list[float]:
    """Three numbers that add up to π/2. The first two have 11 bits each."""
    first = round(math.pi / 2 * 2**10) / 2**10
    second = round((math.pi / 2 - first) * 2**21) / 2**21
    return [first, second, math.pi / 2 - first - second]


def _reduced(angle: Array) -> tuple[Array, Array]:
    """The nearest number of right angles, and what is left, by Cody and Waite's method."""
    turns = lax.round(angle * (2 / math.pi), lax.RoundingMethod.TO_NEAREST_EVEN)
    for part in _parts_of_a_right_angle():
        angle = angle - turns * part
    return turns.astype(jnp.int32), angle


def _series(square: Array, powers: range) -> Any:
    """Σₖ (−square)ᵏ / powers[k]!"""
    total: Any = 0.0
    for power in reversed(powers):
        total = 1 / math.factorial(power) - square * total
    return total


def _sine(angle: Array, right_angles: int) -> Array:
    """Of the angle plus so many right angles. Within π/4, these Taylor series fill float32."""
    turns, rest = _reduced(angle)
    turns, square = turns + right_angles, rest * rest
    sine = rest - rest * square * _series(square, range(3, 11, 2))
    value = jnp.where(turns & 1, _series(square, range(0, 12, 2)), sine)
    return jnp.where(turns & 2, -value, value)


def _rule(equation: Any, inputs: list[Value], lanes: int) -> Array:
    angle, is_cosine = inputs[0].array, equation.primitive.name == "cos"

    def by_library(angle: Array) -> Array:
        return equation.primitive.bind(angle, **equation.params)  # type: ignore[no-any-return]

    if angle.dtype != np.float32 or not angle.size or any(equation.params.values()):
        return by_library(angle)

    def with_large_angles(angle: Array) -> Array:
        """The small ones are treated as ever, so that no chain's rounding depends on another."""
        return jnp.where(abs(angle) > _LARGEST, by_library(angle), _sine(angle, is_cosine))

    large = sums.fold((abs(angle) > _LARGEST).astype(angle.dtype)).max() > 0
    value: Array = lax.cond(large, with_large_angles, lambda a: _sine(a, is_cosine), angle)
    return value


RULES: dict[str, Rule] = {"cos": _rule, "sin": _rule} if jax.__version_info__ < (0, 11) else {}
