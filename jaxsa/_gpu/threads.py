"""Run staged operations inside a kernel, on the arrays of a team of threads."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array, lax

from jaxsa._core import ragged
from jaxsa._gpu import arithmetic, indexing, memory
from jaxsa._gpu.arithmetic import THREADS, vector
from jaxsa._gpu.staging import SMALL, Staged, StagedOperation, Unsupported, Variable, formula_of
from jaxsa._gpu.teams import At, Lazy, Team, held


def run(team: Team, staged: Staged, inputs: Sequence[Lazy], known: dict[int, Lazy]) -> list[Lazy]:
    """Run the staged operations on `inputs`, and return the outputs.

    `known` holds the shared arrays in memory and the variables of enclosing loops, by their `id`.
    """
    known = known | dict(zip(map(id, staged.inputs), inputs, strict=True))

    def read(value: Any) -> Lazy:
        if isinstance(value, Variable) or id(value) in known:
            return known[id(value)]
        return _constant(value)

    for operation in staged.operations:
        for value in *operation.inputs, *operation.outputs:
            arithmetic.check_type(value.dtype)
        given = list(map(read, operation.inputs))
        if operation.body is not None:
            outputs = _LOOPS[operation.name](team, operation, given, dict(known))
        else:
            outputs = _rule(operation.name)(team, operation, *given)
        outputs = outputs if isinstance(outputs, list) else [outputs]
        known.update(zip(map(id, operation.outputs), outputs, strict=True))
    return list(map(read, staged.outputs))


def _constant(array: np.ndarray) -> Lazy:
    """Embed a constant in the code. It must be small, or have a formula from `formula_of`."""
    if array.size <= SMALL:
        return held(array.shape, list(array.flat))
    first, strides = formula_of(array)  # type: ignore[misc]

    def at(at: At) -> Any:
        pairs = [(i, stride) for i, stride in zip(at, strides, strict=True) if stride]
        if all(isinstance(i, int) for i, _ in pairs):
            return array[tuple(i if isinstance(i, int) else 0 for i in at)]
        value: Any = sum(i * stride for i, stride in pairs) + int(first)
        return arithmetic.convert(value, array.dtype)

    return Lazy(array.shape, at)


def _rule(name: str) -> Callable[..., Any]:
    if name in arithmetic.RULES or name == "pow":
        return _elementwise
    if name in arithmetic.REDUCTIONS:
        return _reduce
    if name in indexing.PICKS:
        return _pick
    others: dict[str, Any] = {**indexing.RULES, "dot_general": _product, "cumsum": _running_sum}
    if name not in others:
        raise Unsupported(f"it has no rule for the operation {name}")
    return others[name]  # type: ignore[no-any-return]


def _pick(team: Team, operation: StagedOperation, *arrays: Lazy) -> Lazy:
    pick = indexing.PICKS[operation.name]
    return team.array(operation.outputs[0].shape, lambda at: pick(operation, at, *arrays), 0)


def _elementwise(team: Team, operation: StagedOperation, *arrays: Lazy) -> Lazy:
    params = {key: operation.params[key] for key in arithmetic.PARAMETERS & operation.params.keys()}

    def entry(at: At) -> Any:
        values = [
            one.at(tuple(i if size > 1 else 0 for i, size in zip(at, one.shape, strict=False)))
            for one in arrays
        ]
        if operation.name == "pow":
            return arithmetic.power(*values)
        return arithmetic.RULES[operation.name](*map(vector, values), **params)

    return team.array(operation.outputs[0].shape, entry)


def _merged(count: int, axes: Sequence[int], own: At, others: At) -> At:
    """An index that has `own` along `axes`, and `others` along the rest."""
    given = dict(zip(axes, own, strict=True))
    rest = iter(others)
    return tuple(given[axis] if axis in given else next(rest) for axis in range(count))


def _reduce(team: Team, operation: StagedOperation, array: Lazy) -> Lazy:
    axes = list(operation.params["axes"])
    output = operation.outputs[0]
    lengths = [array.shape[axis] for axis in axes]

    def entry(at: At) -> Array:
        def term(inner: At) -> Any:
            return array.at(_merged(len(array.shape), axes, inner, at))

        return team.reduce(operation.name, lengths, term, output.dtype)

    return team.array(output.shape, entry)


def _product(team: Team, operation: StagedOperation, left: Lazy, right: Lazy) -> Lazy:
    summed, shared = operation.params["dimension_numbers"]
    output = operation.outputs[0]
    batch = len(shared[0])
    split = len(left.shape) - len(summed[0])

    def entry(at: At) -> Array:
        def factor(k: int, array: Lazy, free: At, inner: At) -> Array:
            place = _merged(len(array.shape), (*shared[k], *summed[k]), (*at[:batch], *inner), free)
            return arithmetic.convert(vector(array.at(place)), output.dtype)

        def term(inner: At) -> Array:
            return factor(0, left, at[batch:split], inner) * factor(1, right, at[split:], inner)

        return team.reduce("reduce_sum", [left.shape[k] for k in summed[0]], term, output.dtype)

    return team.array(output.shape, entry)


def _running_sum(team: Team, operation: StagedOperation, array: Lazy) -> Lazy:
    axis = operation.params["axis"]
    dtype = operation.outputs[0].dtype

    def entry(at: At) -> Array:
        def term(inner: At) -> Array:
            counts = inner[0] >= at[axis] if operation.params["reverse"] else inner[0] <= at[axis]
            value = vector(array.at((*at[:axis], *inner, *at[axis + 1 :])))
            counts = vector(np.bool_(counts) if isinstance(counts, bool) else counts)
            return lax.select(counts, value, vector(dtype.type(0)))

        return team.reduce("reduce_sum", [array.shape[axis]], term, dtype)

    return team.array(array.shape, entry)


def _number(i: Array) -> Lazy:
    return held((), [lax.broadcast(i, (THREADS,))])


def _loop(team: Team, operation: StagedOperation, carry: list[Lazy], known: dict[int, Lazy]) -> Any:
    shapes = [output.shape for output in operation.outputs]
    length = operation.params["length"]

    def turn(i: Array, state: list[Any]) -> list[Any]:
        inputs = [_number(i), *map(held, shapes, state)]
        return [one.vectors() for one in run(team, operation.body, inputs, known)]  # type: ignore[arg-type]

    last = team.loop(0, length, turn, [one.vectors() for one in carry], length)
    return list(map(held, shapes, last))


def _ragged_sum(
    team: Team, operation: StagedOperation, count: list[Lazy], known: dict[int, Lazy]
) -> Any:
    """Sum a number of pieces that differs between chains, and is usually zero.

    Each warp loops as often as any of its chains needs.
    """
    (counts,) = count[0].vectors()
    output = operation.outputs[0]
    turns = memory.largest_in_warp(counts)
    zero = vector(output.dtype.type(0))

    def summed(places: list[At]) -> Any:
        def turn(i: Array, totals: list[Array]) -> list[Array]:
            (piece,) = run(team, operation.body, [_number(i)], known)  # type: ignore[arg-type]
            terms = (lax.select(i < counts, vector(piece.at(at)), zero) for at in places)
            return list(map(lax.add, totals, terms))

        return team.loop(0, turns, turn, [zero] * len(places), 0)

    if math.prod(output.shape) <= SMALL:
        return held(output.shape, summed(list(np.ndindex(*output.shape))))
    return team.lazy(output.shape, lambda at: summed([at])[0])


_LOOPS = {"loop": _loop, ragged.NAME: _ragged_sum}
