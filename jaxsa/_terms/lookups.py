"""Reads from a known table at places that depend on the state, as in ``distances[x, y]``.

Each number that is read becomes one lookup, whose operands are its index along every axis.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsa._terms.elements import Constant, Elements, Ids, ScalarOperation, Value, is_known
from jaxsa._tracing.traced import digest_of

_LOOKUP = "lookup"
_CLIPPED = {"mode": lax.GatherScatterMode.CLIP, "fill_value": None}


def gather(elements: Elements, equation: Any, table: Value, indices: Value) -> Ids | None:
    params = equation.params
    numbers = equation.params["dimension_numbers"]
    sizes = params["slice_sizes"]
    indexed = numbers.start_index_map
    if numbers.operand_batching_dims or any(sizes[axis] != 1 for axis in indexed):
        return None
    counts = np.indices(equation.outvars[0].aval.shape, sparse=True)
    spanned = [axis for axis in range(len(sizes)) if axis not in numbers.collapsed_slice_dims]
    places: list[Value] = [Constant(np.zeros((), int))] * len(sizes)
    for axis, own in zip(spanned, numbers.offset_dims, strict=True):
        places[axis] = Constant(counts[own])
    starts = np.expand_dims(elements.ids(indices), numbers.offset_dims)
    for k, axis in enumerate(indexed):
        places[axis] = starts[..., k]
    return _read(elements, equation, table, places, {name: params[name] for name in _CLIPPED})


def dynamic_slice(elements: Elements, equation: Any, table: Value, *starts: Value) -> Ids | None:
    """Record a `dynamic_slice`, which is what JAX makes of indexing with scalars."""
    whole = equation.invars[0].aval.shape
    sizes = equation.params["slice_sizes"]
    places: list[Value] = []
    for start, length, size, count in zip(
        starts, whole, sizes, np.indices(sizes, sparse=True), strict=True
    ):
        if isinstance(start, Constant) and is_known(start):
            places.append(Constant(np.clip(start.value, 0, length - size) + count, start.origin))
        elif size == 1:
            places.append(elements.ids(start))
        else:
            return None
    return _read(elements, equation, table, places, _CLIPPED)


def _read(
    elements: Elements, equation: Any, table: Value, places: list[Value], ends: dict[str, Any]
) -> Ids | None:
    """Record the reads from a table, or return None if they cannot be followed.

    `places` holds the index along each axis. `ends` holds the `mode` and `fill_value` of
    `lax.gather`, which decide what an out-of-bounds index returns.
    """
    if not isinstance(table, Constant):
        ids = _among_lookups(elements, table, places, ends)
    elif is_known(table):
        dtype = equation.invars[1].aval.dtype
        typed = (
            one._replace(value=np.asarray(one.value, dtype)) if isinstance(one, Constant) else one
            for one in places
        )
        ids = elements.apply(_entry_of(table.value, ends), *typed)
    else:
        return None
    return None if ids is None else np.broadcast_to(ids, equation.outvars[0].aval.shape)


def _entry_of(table: Any, ends: dict[str, Any]) -> ScalarOperation:
    values = np.array(table)
    axes = tuple(range(values.ndim))
    one_number = lax.GatherDimensionNumbers((), axes, axes)

    def entry(*index: Any) -> Any:
        return lax.gather(values, jnp.stack(index), one_number, (1,) * values.ndim, **ends)

    key = ("table", digest_of(values)), ("shape", values.shape), ("ends", repr(ends))
    return ScalarOperation(_LOOKUP, values.dtype, key, entry)


def _among_lookups(
    elements: Elements, table: Ids, places: list[Value], ends: dict[str, Any]
) -> Ids | None:
    """Handle the second read in ``matrix[x][:, x]``, by merging it with the first into one lookup.

    This works only if the first read took whole rows along the axis that the second one indexes.
    """
    (kind, _, rows), *others = elements.by_kind(table.ravel())
    moving = [axis for axis, place in enumerate(places) if not isinstance(place, Constant)]
    params: dict[str, Any] = dict(kind.operation.params)
    if others or kind.name != _LOOKUP or len(moving) != 1 or params["ends"] != repr(ends):
        return None
    operands = kind.table[rows].reshape(*table.shape, -1)
    along = np.moveaxis(operands, moving[0], 0).reshape(
        table.shape[moving[0]], -1, operands.shape[-1]
    )
    varying = np.flatnonzero((along != along[:1]).any(axis=(0, 1)))
    if len(varying) != 1:
        return None
    k = varying[0]
    if not kind.operands[k].is_known:
        return None
    listed = kind.operands[k].table[along[..., k]]
    length = params["shape"][k]
    if len(listed) != length or (listed != np.arange(length)[:, None]).any():
        return None
    first = operands[tuple(one.value if isinstance(one, Constant) else 0 for one in places)]
    inputs: list[Value] = [one.ids(first[..., i]) for i, one in enumerate(kind.operands)]
    inputs[k] = places[moving[0]]
    return elements.apply(kind.operation, *inputs)
