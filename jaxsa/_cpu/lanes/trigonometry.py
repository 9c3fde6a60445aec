"""Sines and cosines in vectors, for JAX 0.10, which calls the C library for each number.

Later versions of JAX vectorise them, so these rules can go when 0.10 does.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsa._cpu.lanes import sums
from jaxsa._cpu.lanes.values import Rule, Value


class _Precision(NamedTuple):
    """The constants for one floating-point type."""

    bits: int  # Of each of the first two parts of π/2.
    largest: int  # Beyond this angle, the products in `_reduced` would no longer be exact.
    powers: int  # Within π/4, the powers below this one give a sine or cosine to the last bit.


_PRECISIONS = {"float32": _Precision(11, 2**13, 11), "float64": _Precision(27, 2**20, 19)}


def _parts_of_a_right_angle(bits: int) -> list[float]:
    """Three numbers that add up to π/2. The cosine gives what `math.pi` itself has lost."""
    first = round(math.pi / 2 * 2 ** (bits - 1)) / 2 ** (bits - 1)
    second = round((math.pi / 2 - first) * 2 ** (2 * bits - 1)) / 2 ** (2 * bits - 1)
    return [first, second, math.pi / 2 - first - second + math.cos(math.pi / 2)]


def _reduced(angle: Array) -> tuple[Array, Array]:
    """The nearest number of right angles, and what is left, by Cody and Waite's method."""
    turns = lax.round(angle * (2 / math.pi), lax.RoundingMethod.TO_NEAREST_EVEN)
    for part in _parts_of_a_right_angle(_PRECISIONS[angle.dtype.name].bits):
        angle = angle - turns * part
    return turns.astype(jnp.int32), angle


def _series(square: Array, powers: range) -> Any:
    """Σₖ (−square)ᵏ / powers[k]!"""
    total: Any = 0.0
    for power in reversed(powers):
        total = 1 / math.factorial(power) - square * total
    return total


def _sine(angle: Array, right_angles: int) -> Array:
    """Of the angle plus so many right angles, by Taylor's series."""
    powers = _PRECISIONS[angle.dtype.name].powers
    turns, rest = _reduced(angle)
    turns, square = turns + right_angles, rest * rest
    sine = rest - rest * square * _series(square, range(3, powers, 2))
    value = jnp.where(turns & 1, _series(square, range(0, powers + 1, 2)), sine)
    return jnp.where(turns & 2, -value, value)


def _rule(equation: Any, inputs: list[Value], lanes: int) -> Array:
    angle, is_cosine = inputs[0].array, equation.primitive.name == "cos"

    def by_library(angle: Array) -> Array:
        return equation.primitive.bind(angle, **equation.params)  # type: ignore[no-any-return]

    if angle.dtype.name not in _PRECISIONS or not angle.size or any(equation.params.values()):
        return by_library(angle)

    largest = _PRECISIONS[angle.dtype.name].largest

    def with_large_angles(angle: Array) -> Array:
        """The small ones are treated as ever, so that no chain's rounding depends on another."""
        return jnp.where(abs(angle) > largest, by_library(angle), _sine(angle, is_cosine))

    large = sums.fold((abs(angle) > largest).astype(angle.dtype)).max() > 0
    value: Array = lax.cond(large, with_large_angles, lambda a: _sine(a, is_cosine), angle)
    return value


RULES: dict[str, Rule] = {"cos": _rule, "sin": _rule} if jax.__version_info__ < (0, 11) else {}
