"""Reads from a known table at places that depend on the state, as in ``distances[x, y]``."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsa._terms.elements import Constant, Elements, Ids, Operation, Value, is_known
from jaxsa._tracing.traced import digest_of

_LOOKUP = "lookup"


def gather(elements: Elements, equation: Any, table: Value, indices: Value) -> Ids | None:
    """Each output is one lookup, whose operands are its index along every axis of the table."""
    params, numbers = equation.params, equation.params["dimension_numbers"]
    shape, sizes = equation.outvars[0].aval.shape, params["slice_sizes"]
    whole, indexed = equation.invars[0].aval.shape, numbers.start_index_map
    if numbers.operand_batching_dims or any(sizes[axis] != 1 for axis in indexed):
        return None
    starts = np.expand_dims(elements.ids(indices), numbers.offset_dims)
    spanned = [axis for axis in range(len(whole)) if axis not in numbers.collapsed_slice_dims]
    counts = dict(
        zip(spanned, (np.indices(shape, sparse=True)[k] for k in numbers.offset_dims), strict=True)
    )
    if not isinstance(table, Constant):
        return _of_lookups(elements, equation, table, starts, counts)
    if not is_known(table):
        return None
    places: list[Value] = [
        starts[..., indexed.index(axis)]
        if axis in indexed
        else Constant(np.asarray(counts.get(axis, 0), equation.invars[1].aval.dtype))
        for axis in range(len(whole))
    ]
    return np.broadcast_to(elements.apply(_entry_of(table.value, params), *places), shape)


def _entry_of(table: Any, params: Any) -> Operation:
    values, shown = np.array(table), {name: params[name] for name in ("mode", "fill_value")}
    axes = tuple(range(values.ndim))
    one_number = lax.GatherDimensionNumbers((), axes, axes)

    def entry(*index: Any) -> Any:
        return lax.gather(values, jnp.stack(index), one_number, (1,) * values.ndim, **shown)

    key = ("table", digest_of(str(values.shape), values)), ("ends", repr(shown))
    return Operation(_LOOKUP, values.dtype, (*key, ("shape", values.shape)), entry)


def _of_lookups(
    elements: Elements, equation: Any, table: Ids, starts: Ids, counts: dict[int, Any]
) -> Ids | None:
    """The second read in ``matrix[x][:, x]``, which picks among whole rows that a first one read."""
    (kind, _, rows), *others = elements.by_kind(table.ravel())
    indexed = equation.params["dimension_numbers"].start_index_map
    if others or kind.name != _LOOKUP or len(indexed) != 1:
        return None
    operands = np.moveaxis(kind.table[rows].reshape(*table.shape, -1), indexed[0], -2)
    varying = np.flatnonzero(
        (operands != operands[..., :1, :]).reshape(-1, len(kind.operands)).any(0)
    )
    if len(varying) != 1 or not (along := kind.operands[varying[0]]).is_known:
        return None
    length = dict(kind.operation.params)["shape"][varying[0]]  # type: ignore[index]
    listed = along.table[operands[..., varying[0]]]
    same_ends = dict(kind.operation.params)["ends"] == repr(
        {name: equation.params[name] for name in ("mode", "fill_value")}
    )
    if listed.shape[-1] != length or (listed != np.arange(length)).any() or not same_ends:
        return None
    first = tuple(0 if axis in indexed else counts.get(axis, 0) for axis in range(table.ndim))
    chosen = kind.table[rows].reshape(*table.shape, -1)[first]
    places = [operand.ids(chosen[..., k]) for k, operand in enumerate(kind.operands)]
    places[varying[0]] = starts[..., 0]
    return np.broadcast_to(elements.apply(kind.operation, *places), equation.outvars[0].aval.shape)
