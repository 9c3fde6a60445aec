"""Rules for operations that act on each element, or only rearrange them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsa._core import streams
from jaxsa._cpu.lanes.values import Rule, Value, store

_ELEMENTWISE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type cbrt ceil clamp
    convert_element_type copy cos cosh div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
    integer_pow is_finite le lgamma log log1p logistic lt max min mul mulhi ne neg not or pow rem
    round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt
    square stop_gradient sub tan tanh xor
"""
_WITHOUT_SCALARS = "add_any", "clamp", "select_n"  # These need all operands in the full shape.


def _shape(equation: Any, lanes: int) -> tuple[int, ...]:
    return *equation.outvars[0].aval.shape, lanes


def _elementwise(equation: Any, inputs: list[Value], lanes: int) -> Any:
    shape, name = _shape(equation, lanes), equation.primitive.name
    if name == "bitcast_convert_type" and inputs[0].array.shape != shape:
        return None  # Between types of different widths, which adds or drops an axis.

    def full(value: Value) -> Any:
        own = jnp.shape(value.array)
        if (own == shape and value.mapped) or (own == () and name not in _WITHOUT_SCALARS):
            return value.array
        axes = [*range(len(own) - value.mapped), *[len(shape) - 1] * value.mapped]
        return lax.broadcast_in_dim(value.array, shape, axes)

    return equation.primitive.bind(*map(full, inputs), **equation.params)


def _broadcast(equation: Any, inputs: list[Value], lanes: int) -> Array:
    shape = _shape(equation, lanes)
    axes = *equation.params["broadcast_dimensions"], len(shape) - 1
    return lax.broadcast_in_dim(inputs[0].array, shape, axes)


def _reshape(equation: Any, inputs: list[Value], lanes: int) -> Array:
    return lax.reshape(inputs[0].array, _shape(equation, lanes))


def _transpose(equation: Any, inputs: list[Value], lanes: int) -> Array:
    order = equation.params["permutation"]
    return lax.transpose(inputs[0].array, (*order, len(order)))


def _slice(equation: Any, inputs: list[Value], lanes: int) -> Array:
    begin, end = equation.params["start_indices"], equation.params["limit_indices"]
    strides = equation.params["strides"]
    return lax.slice(inputs[0].array, (*begin, 0), (*end, lanes), strides and (*strides, 1))


def _dynamic_slice(equation: Any, inputs: list[Value], lanes: int) -> Array | None:
    operand, *starts = inputs
    if not starts or any(start.mapped for start in starts):
        return None
    begin = *(start.array for start in starts), jnp.zeros_like(starts[0].array)
    sizes = *equation.params["slice_sizes"], lanes
    return lax.dynamic_slice(operand.array, begin, sizes, allow_negative_indices=False)


def _dynamic_update(equation: Any, inputs: list[Value], lanes: int) -> Array | None:
    operand, update, *starts = inputs
    if not starts or any(start.mapped for start in starts):
        return None
    begin = *(start.array for start in starts), jnp.zeros_like(starts[0].array)
    arrays = operand.spread(lanes), update.spread(lanes)
    return lax.dynamic_update_slice(*arrays, begin, allow_negative_indices=False)


def _concatenate(equation: Any, inputs: list[Value], lanes: int) -> Array:
    return lax.concatenate([value.spread(lanes) for value in inputs], equation.params["dimension"])


def _stack(equation: Any, inputs: list[Value], lanes: int) -> Array:
    return jnp.stack([value.spread(lanes) for value in inputs], equation.params["axis"])


def _random_bits(equation: Any, inputs: list[Value], lanes: int) -> Array | None:
    keys = inputs[0].array
    if keys.ndim != 1 or (rounds := streams.rounds_of(keys)) is None:
        return None
    # If the two words of each key were read where they lie, the last lanes would not be vectorised.
    words = store(jax.random.key_data(keys).T)
    return streams.bits(words, equation.params["bit_width"], equation.params["shape"], rounds)


RULES: dict[str, Rule] = {
    **dict.fromkeys(_ELEMENTWISE.split(), _elementwise),
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "random_bits": _random_bits,
    "reshape": _reshape,
    "slice": _slice,
    "squeeze": _reshape,
    "stack": _stack,
    "transpose": _transpose,
}
