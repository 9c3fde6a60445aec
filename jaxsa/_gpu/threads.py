"""Run staged operations inside a kernel, with every small array unrolled into registers.

Such an array is a NumPy array of `Number`. Larger ones stay in memory, as a `View`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxsa._gpu import arithmetic
from jaxsa._gpu.arithmetic import vector
from jaxsa._gpu.memory import View
from jaxsa._gpu.staging import Operation, Staged, Unsupported, Variable

_MOST_NUMBERS = 256  # In one array. A thread has 255 registers.


@dataclasses.dataclass(frozen=True, eq=False)
class Number:
    """A NumPy scalar, or a vector with a value for each thread. The box hides it from NumPy."""

    value: Any


def unrolled(shape: Sequence[int], make: Callable[[tuple[int, ...]], Any]) -> np.ndarray:
    if math.prod(shape) > _MOST_NUMBERS:
        raise Unsupported(f"an array of shape {tuple(shape)} is too large for a thread's registers")
    return np.array([Number(make(at)) for at in np.ndindex(*shape)], object).reshape(shape)


def from_vectors(shape: Sequence[int], vectors: Sequence[Any]) -> np.ndarray:
    remaining = iter(vectors)
    return unrolled(shape, lambda _: next(remaining))


def in_registers(array: Any) -> np.ndarray:
    if isinstance(array, View):
        if array.stale:
            raise Unsupported("it cannot keep two versions of an array with an entry for each site")
        return unrolled(array.shape, lambda at: array.read(_flat(at, array.shape)))
    return array if array.dtype == object else unrolled(array.shape, array.__getitem__)  # type: ignore[no-any-return]


def vectors_of(array: Any) -> list[Any]:
    return [vector(number.value) for number in in_registers(array).flat]


def _flat(at: Sequence[Any], shape: Sequence[int]) -> Any:
    """The position in C order. Constants are added up first, to cost a thread nothing."""
    terms = [(i, math.prod(shape[k + 1 :])) for k, i in enumerate(at)]
    fixed = sum(int(i) * stride for i, stride in terms if isinstance(i, int | np.integer))
    return sum((i * stride for i, stride in terms if not isinstance(i, int | np.integer)), fixed)


def run(staged: Staged, inputs: Sequence[Any], known: dict[int, Any]) -> list[Any]:
    """`known` has, by `id`, the views of shared arrays and the variables of enclosing loops."""
    known = known | dict(zip(map(id, staged.inputs), inputs, strict=True))

    def read(value: Any) -> Any:
        return known[id(value)] if isinstance(value, Variable) else known.get(id(value), value)

    for operation in staged.operations:
        for value in *operation.inputs, *operation.outputs:
            arithmetic.check_type(value.dtype)
        given = list(map(read, operation.inputs))
        if operation.body is not None:
            outputs = _loop(operation, operation.body, given, known)
        elif (rule := _rule(operation.name)) is not None:
            outputs = rule(operation, *given)
        else:
            raise Unsupported(f"it has no rule for the operation {operation.name}")
        outputs = outputs if isinstance(outputs, list) else [outputs]
        known.update(zip(map(id, operation.outputs), outputs, strict=True))
    return list(map(read, staged.outputs))


def _rule(name: str) -> Callable[..., Any] | None:
    if name in arithmetic.RULES or name == "pow":
        return _elementwise
    if name in _MOVEMENTS:
        return lambda operation, *arrays: _MOVEMENTS[name](operation, *map(in_registers, arrays))
    return _reduce if name in arithmetic.REDUCTIONS else _OTHERS.get(name)


def _elementwise(operation: Operation, *inputs: Any) -> np.ndarray:
    shape = operation.outputs[0].shape
    arrays = [np.broadcast_to(in_registers(array), shape) for array in inputs]
    if operation.name == "pow":
        return unrolled(shape, lambda at: arithmetic.power(*(one[at].value for one in arrays)))
    params = {
        name: operation.params[name] for name in arithmetic.PARAMETERS & operation.params.keys()
    }
    rule = functools.partial(arithmetic.RULES[operation.name], **params)
    return unrolled(shape, lambda at: rule(*(vector(one[at].value) for one in arrays)))


def _reduce(operation: Operation, array: Any) -> np.ndarray:
    axes, shape = list(operation.params["axes"]), operation.outputs[0].shape
    rows = np.moveaxis(in_registers(array), axes, range(-len(axes), 0)).reshape(*shape, -1)
    if not rows.size:
        raise Unsupported("it cannot reduce an empty array")
    combine = arithmetic.REDUCTIONS[operation.name]
    return unrolled(shape, lambda at: functools.reduce(combine, vectors_of(rows[at])))


def _product(operation: Operation, *factors: Any) -> np.ndarray:
    (summed, shared), matrices = operation.params["dimension_numbers"], []
    for factor, inner, outer in zip(map(in_registers, factors), summed, shared, strict=True):
        free = [axis for axis in range(factor.ndim) if axis not in (*inner, *outer)]
        sizes = [math.prod(factor.shape[axis] for axis in axes) for axes in (outer, free, inner)]
        matrices.append(factor.transpose([*outer, *free, *inner]).reshape(sizes))
    (left, right), output = matrices, operation.outputs[0]

    def entry(at: tuple[int, ...]) -> Any:
        pairs = zip(vectors_of(left[at[:2]]), vectors_of(right[at[::2]]), strict=True)
        as_output = functools.partial(arithmetic.convert, new_dtype=output.dtype)
        return functools.reduce(lax.add, (as_output(a) * as_output(b) for a, b in pairs))

    return unrolled((*left.shape[:2], right.shape[1]), entry).reshape(output.shape)


def _clamped(index: Any, highest: int) -> Any:
    if isinstance(index, np.generic):
        return int(np.clip(index, 0, highest))
    return arithmetic.convert(lax.min(lax.max(index, 0 * index), 0 * index + highest), np.int32)


def _entry(array: Any, at: Sequence[Any]) -> Any:
    position = _flat(at, array.shape)
    if isinstance(array, View) and not array.stale:
        return array.read(position)
    numbers = in_registers(array).ravel()
    if isinstance(position, int):
        return numbers[position].value
    return arithmetic.select(position, *vectors_of(numbers))


def _dynamic_slice(operation: Operation, array: Any, *starts: Any) -> np.ndarray:
    sizes = operation.outputs[0].shape
    limits = np.subtract(array.shape, sizes).tolist()
    first = [
        _clamped(in_registers(i).item().value, top) if top else 0
        for i, top in zip(starts, limits, strict=True)
    ]
    return unrolled(
        sizes, lambda at: _entry(array, [a + b for a, b in zip(first, at, strict=True)])
    )


def _gather(operation: Operation, array: Any, indices: Any) -> np.ndarray:
    params, output, indices = operation.params, operation.outputs[0], in_registers(indices)
    numbers, limits = params["dimension_numbers"], np.subtract(array.shape, params["slice_sizes"])
    dropped = *numbers.collapsed_slice_dims, *numbers.operand_batching_dims
    sliced = [axis for axis in range(len(array.shape)) if axis not in dropped]

    def entry(at: tuple[int, ...]) -> Any:
        batch = tuple(i for axis, i in enumerate(at) if axis not in numbers.offset_dims)
        place: list[Any] = [0] * len(array.shape)
        inside = []
        for axis, start in zip(numbers.start_index_map, indices[batch], strict=True):
            place[axis] = _clamped(start.value, int(limits[axis]))
            inside.append(functools.partial(_within, start.value, int(limits[axis])))
        for axis, k in zip(
            numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True
        ):
            place[axis] = batch[k]
        for axis, k in zip(sliced, numbers.offset_dims, strict=True):
            place[axis] = place[axis] + at[k]
        value = _entry(array, place)
        for test in inside if params["mode"] == lax.GatherScatterMode.FILL_OR_DROP else ():
            filler = np.asarray(params["fill_value"], output.dtype)[()]
            value = lax.select(test(), vector(value), vector(filler))
        return value

    return unrolled(output.shape, entry)


def _within(index: Any, highest: int) -> Any:
    return (vector(index) >= 0) & (vector(index) <= highest)


def _scatter(operation: Operation, array: Any, indices: Any, updates: Any) -> View:
    """Write or add whole rows of an array in shared memory, in place."""
    of_rows = lax.ScatterDimensionNumbers(tuple(range(1, len(array.shape))), (0,), (0,))
    params, indices, updates = operation.params, in_registers(indices), in_registers(updates)
    own = isinstance(array, View) and isinstance(operation.inputs[0], Variable) and not array.stale
    promised = params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS
    if not own or not promised or params["dimension_numbers"] != of_rows:
        raise Unsupported("it cannot assign to the entries of an array, as x.at[i] does")
    for at in np.ndindex(updates.shape):
        row = _clamped(indices[at[0], 0].value, array.shape[0] - 1)
        position, value = _flat([row, *at[1:]], array.shape), vector(updates[at].value)
        array.write(position, array.read(position) + value if "add" in operation.name else value)
    written, array.stale = dataclasses.replace(array), True
    return written  # type: ignore[no-any-return]


def _loop(operation: Operation, body: Staged, carry: list[Any], known: dict[int, Any]) -> Any:
    shapes = [output.shape for output in operation.outputs]

    def turn(i: Any, state: list[Any]) -> list[Any]:
        number = from_vectors((), [lax.broadcast(i.astype(np.int32), (arithmetic.THREADS,))])
        return list(map(vectors_of, run(body, [number, *map(from_vectors, shapes, state)], known)))

    length = np.int32(operation.params["length"])
    last = lax.fori_loop(np.int32(0), length, turn, list(map(vectors_of, carry)))
    return list(map(from_vectors, shapes, last))


def _broadcast(operation: Operation, array: np.ndarray) -> np.ndarray:
    shape, sizes = operation.outputs[0].shape, iter(array.shape)
    kept = operation.params["broadcast_dimensions"]
    padded = [next(sizes) if axis in kept else 1 for axis in range(len(shape))]
    return np.broadcast_to(array.reshape(padded), shape)


def _reshape(operation: Operation, array: np.ndarray) -> np.ndarray:
    order = operation.params.get("dimensions") if operation.name == "reshape" else None
    return (array if order is None else array.transpose(order)).reshape(operation.outputs[0].shape)


def _slice(operation: Operation, array: np.ndarray) -> Any:
    begin, end, strides = map(operation.params.get, ("start_indices", "limit_indices", "strides"))
    return array[(*map(slice, begin, end, strides or [1] * array.ndim), ...)]  # type: ignore[arg-type]


def _split(operation: Operation, array: np.ndarray) -> list[np.ndarray]:
    axis = operation.params["axis"]
    sizes = operation.params.get("sizes", [1] * array.shape[axis])
    parts = np.split(array, np.cumsum(sizes)[:-1], axis)
    return [part.reshape(like.shape) for part, like in zip(parts, operation.outputs, strict=True)]


_MOVEMENTS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda op, *arrays: np.concatenate(arrays, op.params["dimension"]),
    "reshape": _reshape,
    "rev": lambda op, array: np.flip(array, op.params["dimensions"]),
    "slice": _slice,
    "split": _split,
    "squeeze": _reshape,
    "stack": lambda op, *arrays: np.stack(arrays, op.params["axis"]),
    "transpose": lambda op, array: array.transpose(op.params["permutation"]),
    "unstack": _split,
}
_OTHERS: dict[str, Callable[..., Any]] = {
    "dot_general": _product,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "scatter": _scatter,
    "scatter-add": _scatter,
}
