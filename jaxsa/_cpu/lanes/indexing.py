"""Rules for gathers and scatters, which `jax.vmap` would wrap in transposes of the whole state."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsa._cpu.lanes.values import Rule, Value, rewrite, store

_SIMD = np.show_config("dicts").get("SIMD Extensions", {})
_AVX512 = bool({"AVX512F", "X86_V4"} & {*_SIMD.get("baseline", ()), *_SIMD.get("found", ())})
# If a chain's array has at most this many numbers, it is quicker to rewrite all of it in vectors
# than to write a few rows one lane at a time.
_FEW_NUMBERS = 128 if _AVX512 else 64
_FEW_FOR_MANY = 64  # The same limit, for more updates than `_FEW_UPDATES`.
_FEW_UPDATES = 8  # Up to this many updates are written in one pass over the array.
_COMBINE = {"scatter": lambda old, new: new, "scatter-add": jnp.add, "scatter-min": jnp.minimum}


def _gather(equation: Any, inputs: list[Value], lanes: int) -> Array | None:
    (operand, indices), options = inputs, dict(equation.params)
    numbers, sizes = options.pop("dimension_numbers"), options.pop("slice_sizes")
    if not indices.mapped:
        last = equation.outvars[0].aval.ndim
        numbers = numbers._replace(offset_dims=(*numbers.offset_dims, last))
        return lax.gather(operand.array, indices.array, numbers, (*sizes, lanes), **options)
    # Indices that are unique or sorted within each chain need not be so across the chains.
    options |= {"unique_indices": False, "indices_are_sorted": False}
    starts = jnp.swapaxes(indices.array, -1, -2)
    if operand.mapped:
        sizes = *sizes, 1
        numbers = numbers._replace(
            operand_batching_dims=(*numbers.operand_batching_dims, operand.array.ndim - 1),
            start_indices_batching_dims=(*numbers.start_indices_batching_dims, starts.ndim - 2),
        )
    taken = lax.gather(operand.array, starts, numbers, sizes, **options)
    # XLA gathers whole slices with the chain axis first. Storing them moves that axis only once.
    return store(taken) if max(sizes) > 1 and taken.dtype in ("float32", "float64") else taken


def _scatter(equation: Any, inputs: list[Value], lanes: int) -> Array | None:
    """This rule takes only writes of whole rows, at a list of indices that are in bounds."""
    params, (operand, indices, updates) = equation.params, (one.spread(lanes) for one in inputs)
    count, inner = len(updates), operand.shape[1:-1]
    of_rows = lax.ScatterDimensionNumbers(tuple(range(1, operand.ndim - 1)), (0,), (0,))
    if (
        params["dimension_numbers"] != of_rows
        or params["mode"] != lax.GatherScatterMode.PROMISE_IN_BOUNDS
        or indices.shape != (count, 1, lanes)
        or updates.shape != (count, *inner, lanes)
    ):
        return None
    # A scatter-add may be the derivative of a read beyond the ends, which must add nothing.
    if not inputs[1].mapped and count <= _FEW_UPDATES and equation.primitive.name == "scatter":
        return _row_by_row(operand, inputs[1].array, updates)
    rows = indices.astype(jnp.int32).reshape(count, lanes)
    if operand.size <= lanes * (_FEW_NUMBERS if count <= _FEW_UPDATES else _FEW_FOR_MANY):
        return _by_blending(_COMBINE[equation.primitive.name], operand, rows, updates)
    lane = lax.broadcasted_iota(jnp.int32, rows.shape, 1)
    if operand.size == len(operand) * lanes < 2**31:  # One index is quicker to follow than two.
        numbers = lax.ScatterDimensionNumbers((), (0,), (0,))
        places = rows * lanes + lane
        if count > _FEW_UPDATES and operand.size < 2**24:
            # Fused with the reshape, these would be worked out one at a time.
            places = store(places.astype(jnp.float32))
        flat = operand.ravel(), places.astype(jnp.uint32).reshape(-1, 1), updates.ravel()
        return _with_numbers(equation, numbers, *flat).reshape(operand.shape)
    # Naming every axis keeps XLA from transposing the operand to bring those named to the front.
    starts = jnp.stack([rows, *[0 * rows] * len(inner), lane], axis=-1).reshape(rows.size, -1)
    windows = jnp.moveaxis(updates, -1, 1).reshape(rows.size, 1, *inner, 1)
    axes = tuple(range(operand.ndim))
    numbers = lax.ScatterDimensionNumbers(tuple(axis + 1 for axis in axes), (), axes)
    return _with_numbers(equation, numbers, operand, starts, windows)


def _row_by_row(operand: Array, rows: Array, updates: Array) -> Array:
    """When all chains write to the same rows, each row is one contiguous piece of memory."""
    for k in range(len(updates)):
        operand = lax.dynamic_update_slice_in_dim(
            operand, updates[k : k + 1], rows[k, 0], 0, allow_negative_indices=False
        )
    return operand


def _by_blending(combine: Any, operand: Array, rows: Array, updates: Array) -> Array:
    """Write without a scatter: every row chooses between its old value and the update."""
    every = lax.broadcasted_iota(jnp.int32, operand.shape, 0)

    def blend(operand: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
        chosen = lax.broadcast_in_dim(entry[0], operand.shape, (operand.ndim - 1,))
        return jnp.where(every == chosen, combine(operand, entry[1][None]), operand), None

    if len(rows) > _FEW_UPDATES:
        return lax.scan(lambda *step: (rewrite(blend(*step)[0]), None), operand, (rows, updates))[0]
    floats = jnp.issubdtype(updates.dtype, jnp.floating)
    for entry in zip(rows, store(updates) if floats else updates, strict=True):
        operand = blend(operand, entry)[0]
    return rewrite(operand)


def _with_numbers(equation: Any, numbers: lax.ScatterDimensionNumbers, *arrays: Array) -> Array:
    params = {**equation.params, "dimension_numbers": numbers, "indices_are_sorted": False}
    written: Array = equation.primitive.bind(*arrays, **params)
    return written


RULES: dict[str, Rule] = {"gather": _gather, **dict.fromkeys(_COMBINE, _scatter)}
