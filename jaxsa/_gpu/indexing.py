"""Operations that only pick entries of arrays, as maps from an index of the output to the input."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxsa._gpu.arithmetic import vector
from jaxsa._gpu.staging import SMALL, StagedOperation, Unsupported
from jaxsa._gpu.teams import At, Lazy, Team, clamped, flat, plus, unflat


def _shape(operation: StagedOperation) -> tuple[int, ...]:
    return operation.outputs[0].shape


def _chosen(condition: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    """Select between two values. If the condition is a constant, only one of them is computed."""
    if isinstance(condition, bool | np.bool_):
        return if_true() if condition else if_false()
    return lax.select(condition, vector(if_true()), vector(if_false()))


def _within(indices: Sequence[Any], highest: Sequence[int]) -> Any:
    tests = [(i >= 0) & (i <= top) for i, top in zip(indices, highest, strict=True)]
    known = all(one for one in tests if isinstance(one, bool | np.bool_))
    others = [one for one in tests if not isinstance(one, bool | np.bool_)]
    return functools.reduce(lax.bitwise_and, others) if known and others else known


def _broadcast(operation: StagedOperation, at: At, array: Lazy) -> Any:
    pairs = zip(operation.params["broadcast_dimensions"], array.shape, strict=True)
    return array.at(tuple(at[axis] if size > 1 else 0 for axis, size in pairs))


def _reshaped(array: Lazy, at: At, shape: Sequence[int]) -> Any:
    long = [(i, size) for i, size in zip(at, shape, strict=True) if size > 1]
    if [size for _, size in long] != [size for size in array.shape if size > 1]:
        return array.at(unflat(flat(at, shape), array.shape))
    indices = (i for i, _ in long)
    return array.at(tuple(next(indices) if size > 1 else 0 for size in array.shape))


def _reshape(operation: StagedOperation, at: At, array: Lazy) -> Any:
    if operation.name == "reshape" and (order := operation.params.get("dimensions")) is not None:
        shape = tuple(array.shape[axis] for axis in order)
        array = Lazy(shape, functools.partial(_transposed, array, order))
    return _reshaped(array, at, _shape(operation))


def _transposed(array: Lazy, order: Sequence[int], at: At) -> Any:
    return array.at(tuple(at[k] for k in np.argsort(order)))


def _reversed(operation: StagedOperation, at: At, array: Lazy) -> Any:
    axes = operation.params["dimensions"]
    return array.at(tuple(array.shape[k] - 1 - i if k in axes else i for k, i in enumerate(at)))


def _slice(operation: StagedOperation, at: At, array: Lazy) -> Any:
    strides = operation.params["strides"] or [1] * len(at)
    axes = zip(at, operation.params["start_indices"], strides, strict=True)
    return array.at(tuple(plus(i if by == 1 else i * int(by), int(first)) for i, first, by in axes))


def _with(at: At, axis: int, index: Any) -> At:
    return *at[:axis], index, *at[axis + 1 :]


def _concatenate(operation: StagedOperation, at: At, first: Lazy, *rest: Lazy) -> Any:
    axis = operation.params["dimension"]
    if not rest:
        return first.at(at)
    size = first.shape[axis]
    left = sum(one.shape[axis] for one in rest)
    return _chosen(
        size > 0 and (not left or at[axis] < size),
        lambda: first.at(_with(at, axis, clamped(at[axis], size - 1))),
        lambda: _concatenate(operation, _with(at, axis, clamped(at[axis] - size, left - 1)), *rest),
    )


def _stack(operation: StagedOperation, at: At, *arrays: Lazy) -> Any:
    axis = operation.params["axis"]
    inner = *at[:axis], *at[axis + 1 :]

    def from_array(k: int) -> Any:
        is_here = k == len(arrays) - 1 or at[axis] == k
        return _chosen(is_here, lambda: arrays[k].at(inner), lambda: from_array(k + 1))

    return from_array(0)


def _divided(index: Any, by: int) -> tuple[Any, Any]:
    """The quotient and the remainder of an index that is not negative."""
    if isinstance(index, int) or by == 1:
        return (index, 0) if by == 1 else divmod(index, by)
    return lax.div(index, vector(np.int32(by))), lax.rem(index, vector(np.int32(by)))


def _tile(operation: StagedOperation, at: At, array: Lazy) -> Any:
    return array.at(tuple(_divided(i, size)[1] for i, size in zip(at, array.shape, strict=True)))


def _pad(operation: StagedOperation, at: At, array: Lazy, filler: Lazy) -> Any:
    place = []
    tested = []
    highest = []
    for i, size, widths in zip(at, array.shape, operation.params["padding_config"], strict=True):
        low, _, between = map(int, widths)
        offset = plus(i, -low)
        last = (size - 1) * (between + 1)
        index, rest = _divided(clamped(offset, last), between + 1)
        place.append(index)
        tested += [offset, rest]
        highest += [last, 0]
    return _chosen(_within(tested, highest), lambda: array.at(tuple(place)), lambda: filler.at(()))


def _starts(array: Lazy, sizes: Sequence[int], starts: Sequence[Lazy]) -> list[Any]:
    highest = np.subtract(array.shape, sizes).astype(int).tolist()
    return [clamped(one.at(()), top) for one, top in zip(starts, highest, strict=True)]


def _dynamic_slice(operation: StagedOperation, at: At, array: Lazy, *starts: Lazy) -> Any:
    return array.at(tuple(map(plus, _starts(array, _shape(operation), starts), at)))


@dataclasses.dataclass(frozen=True)
class _Windows:
    """Maps an index of a gather's output, or of a scatter's updates, to an index of the array.

    The fields are XLA's dimension numbers, in their order.
    """

    # The axes of the output or updates that run along a window. The rest pick a row of the indices.
    window_axes: Sequence[int]
    dropped_axes: Sequence[int]  # The array's axes of which a window takes a single entry.
    indexed_axes: Sequence[int]
    batch_axes: Sequence[int]
    batch_axes_of_indices: Sequence[int]

    def place(self, at: At, array: Lazy, indices: Lazy, shape: Sequence[int]) -> tuple[At, Any]:
        """Return the index, clamped to the array, and a function that tests if it was in bounds."""
        batch = tuple(i for axis, i in enumerate(at) if axis not in self.window_axes)
        others = *self.dropped_axes, *self.batch_axes
        sliced = (axis for axis in range(len(array.shape)) if axis not in others)
        windows = dict(zip(sliced, self.window_axes, strict=True))
        place: list[Any] = [at[windows[k]] if k in windows else 0 for k in range(len(array.shape))]
        starts = [indices.at((*batch, k)) for k in range(len(self.indexed_axes))]
        sizes = [shape[windows[axis]] if axis in windows else 1 for axis in self.indexed_axes]
        highest = [array.shape[k] - size for k, size in zip(self.indexed_axes, sizes, strict=True)]
        for axis, start, top in zip(self.indexed_axes, starts, highest, strict=True):
            place[axis] = plus(clamped(start, top), place[axis])
        for axis, k in zip(self.batch_axes, self.batch_axes_of_indices, strict=True):
            place[axis] = batch[k]
        return tuple(place), functools.partial(_within, starts, highest)


def _drops(operation: StagedOperation) -> bool:
    return bool(operation.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP)


def _gather(operation: StagedOperation, at: At, array: Lazy, indices: Lazy) -> Any:
    windows = _Windows(*operation.params["dimension_numbers"])
    place, is_inside = windows.place(at, array, indices, _shape(operation))
    if not _drops(operation):
        return array.at(place)
    filler = np.asarray(operation.params["fill_value"], operation.outputs[0].dtype)[()]
    return _chosen(is_inside(), lambda: array.at(place), lambda: filler)


# Each takes the operation, an index of its output, and its inputs.
PICKS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "pad": _pad,
    "reshape": _reshape,
    "rev": _reversed,
    "slice": _slice,
    "squeeze": _reshape,
    "stack": _stack,
    "tile": _tile,
    "transpose": lambda op, at, array: _transposed(array, op.params["permutation"], at),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Patched(Lazy):
    """The array `base` with a few entries replaced.

    If this is a chain's new state, only the replaced entries need to be written to memory.
    """

    base: Lazy
    writes: tuple[tuple[Any, Any], ...]  # Positions in C order, with their values.

    @classmethod
    def of(cls, array: Lazy, place: At, value: Any) -> "Patched":
        base, writes = (array.base, array.writes) if isinstance(array, Patched) else (array, ())
        position = flat(place, array.shape)

        def at(at: At) -> Any:
            return _chosen(flat(at, array.shape) == position, lambda: value, lambda: array.at(at))

        return cls(array.shape, at, base, (*writes, (position, value)))


def _every_index(updates: Lazy) -> Any:
    if math.prod(updates.shape) > SMALL:
        raise Unsupported(f"it can assign to at most {SMALL} entries of an array at once")
    return np.ndindex(*updates.shape)


def _held_if_small(team: Team, array: Lazy) -> Lazy:
    return array if math.prod(array.shape) > SMALL else team.array(array.shape, array.at)


def _scatter(
    team: Team, operation: StagedOperation, array: Lazy, indices: Lazy, updates: Lazy
) -> Lazy:
    windows = _Windows(*operation.params["dimension_numbers"])
    if operation.name == "scatter" and operation.params["update_jaxpr"] is not None:
        raise Unsupported("it cannot apply a function to entries, as x.at[i].apply does")
    combine = {"scatter-add": lax.add, "scatter-mul": lax.mul}.get(operation.name)
    for at in _every_index(updates):
        place, is_inside = windows.place(at, array, indices, updates.shape)
        old = functools.partial(array.at, place)
        value = vector(updates.at(at))
        value = combine(vector(old()), value) if combine else value
        if _drops(operation):
            value = _chosen(is_inside(), functools.partial(vector, value), old)
        array = Patched.of(array, place, value)
    return _held_if_small(team, array)


def _update_slice(
    team: Team, _: StagedOperation, array: Lazy, updates: Lazy, *starts: Lazy
) -> Lazy:
    first = _starts(array, updates.shape, starts)
    for at in _every_index(updates):
        array = Patched.of(array, tuple(map(plus, first, at)), updates.at(at))
    return _held_if_small(team, array)


def _split(team: Team, operation: StagedOperation, array: Lazy) -> list[Lazy]:
    axis = operation.params["axis"]
    outputs = operation.outputs
    sizes = [int(size) for size in operation.params.get("sizes", [1] * len(outputs))]

    def entry(first: int, at: At) -> Any:
        if operation.name == "unstack":
            return array.at((*at[:axis], first, *at[axis:]))
        return array.at(_with(at, axis, plus(at[axis], first)))

    pairs = zip(outputs, itertools.accumulate(sizes, initial=0), strict=False)
    return [team.array(one.shape, functools.partial(entry, first), 0) for one, first in pairs]


# Each takes the team, the operation and its inputs, and gives whole outputs.
RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("scatter", "scatter-add", "scatter-mul"), _scatter),
    **dict.fromkeys(("split", "unstack"), _split),
    "dynamic_update_slice": _update_slice,
}
