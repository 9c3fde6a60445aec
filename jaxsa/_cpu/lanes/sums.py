"""Rules for sums, `any` and `all`. XLA vectorises a dot with ones, but not a reduction."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsa._cpu.lanes.values import Rule, Value

_SHORT = 4  # An axis this short is written out, so that it fuses with its neighbours.
_MANY = 128  # This many rows of terms no longer fit in the first-level cache.
_LONG = 1024  # A dot adds in order, so a longer sum would round its last terms away.


def _quartered(array: Array) -> Array:
    """Add the rows in groups of four, so that only a quarter as many go to memory."""
    count = len(array)
    size = -(-count // 4)
    last = array[count - size :]
    if twice := 4 * size - count:  # The last quarter overlaps the others by this many rows.
        last = jnp.where(lax.broadcasted_iota(jnp.int32, last.shape, 0) >= twice, last, 0)
    return sum((array[i * size : (i + 1) * size] for i in range(3)), last)


def _sum_rows(array: Array) -> Array:
    array = _quartered(array) if len(array) >= _MANY else array
    count, rest = len(array), array.shape[1:]
    if count <= _LONG:
        return jnp.tensordot(jnp.ones(count, array.dtype), array, 1, precision="highest")
    rows = math.isqrt(count)
    whole = count - count % rows  # Padding instead would keep the terms from being vectorised.
    groups = array[:whole].reshape(-1, rows, math.prod(rest))
    ones = jnp.ones(groups.shape[:2], array.dtype)
    sums = jnp.einsum("gk,gkc->gc", ones, groups, precision="highest").reshape(-1, *rest)
    return _sum_rows(jnp.concatenate([sums, array[whole:]]))


def fold(array: Array) -> Array:
    """The sum over all axes but the lanes."""
    rows = array.reshape(-1, array.shape[-1])
    return _sum_rows(_quartered(rows) if _SHORT**2 <= len(rows) < _MANY else rows)


def _slice_by_slice(combine: Callable[[Array, Array], Array], array: Array, axis: int) -> Array:
    """Reduce an axis in a loop over its slices.

    For a dot product, XLA would merge the other axes, and then compute the terms one at a time.
    """

    def add(i: Array, total: Array) -> Array:
        row = lax.dynamic_index_in_dim(array, i, axis, False, allow_negative_indices=False)
        return combine(total, row)

    first = lax.index_in_dim(array, 0, axis, False)
    return lax.fori_loop(1, array.shape[axis], add, first)  # type: ignore[no-any-return]


def _any_row(array: Array) -> Array:
    return _sum_rows(array.astype(jnp.float32)) > 0


def _reduction(combine: Callable[[Array, Array], Array], rows: Callable[[Array], Array]) -> Rule:
    def rule(equation: Any, inputs: list[Value], lanes: int) -> Array | None:
        array = inputs[0].array
        axes = sorted(equation.params.get("axes", range(array.ndim - 1)))
        long = [axis for axis in axes if array.shape[axis] > _SHORT]
        left = [axis for axis in range(array.ndim - 1) if axis in long or axis not in axes]
        plain = array.size and array.dtype in (bool, "float32", "float64")
        kept = math.prod(array.shape[axis] for axis in left if axis not in long)
        if (
            plain
            and axes == long
            and len(long) == 1
            and kept > _SHORT
            and array.shape[long[0]] <= _LONG
        ):
            return _slice_by_slice(combine, array, long[0])
        if not plain or long != left[: len(long)]:
            return None
        for axis in reversed([axis for axis in axes if axis not in long]):
            parts = (lax.index_in_dim(array, i, axis, False) for i in range(array.shape[axis]))
            array = functools.reduce(combine, parts)
        return rows(array.reshape(-1, *array.shape[len(long) :])) if long else array

    return rule


def _cumsum(equation: Any, inputs: list[Value], lanes: int) -> Array | None:
    """Add one row of lanes after another. XLA would sum a window for each number by itself."""
    array, axis = inputs[0].array, equation.params["axis"]
    if not _SHORT < array.shape[axis] <= _LONG or array.dtype.kind not in "if":
        return None
    rows, reverse = jnp.moveaxis(array, axis, 0), equation.params["reverse"]
    sums = lax.scan(lambda a, b: (a + b, a + b), jnp.zeros_like(rows[0]), rows, reverse=reverse)[1]
    return jnp.moveaxis(sums, 0, axis)


RULES: dict[str, Rule] = {
    "cumsum": _cumsum,
    "reduce_and": _reduction(lax.bitwise_and, lambda array: ~_any_row(~array)),
    "reduce_or": _reduction(lax.bitwise_or, _any_row),
    "reduce_sum": _reduction(lax.add, _sum_rows),
}
