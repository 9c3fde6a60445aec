"""Split a traced function of one chain into what all chains share and what each must compute.

The shared part is evaluated at once, by XLA. The rest becomes a flat list of operations.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsa._core import jax_internals, ragged
from jaxsa._core.interpreter import as_array, called_jaxpr, interpret
from jaxsa._core.tree import is_traced
from jaxsa._cpu.lanes import marks

SMALL = 16  # An array with at most this many elements is held in registers.


class Unsupported(ValueError):
    """The fused kernel cannot run a grid. `reason` is the clause that follows "because"."""

    def __init__(self, reason: str) -> None:
        super().__init__(
            f'the fused kernel cannot run this grid, because {reason}: use kernel="local", or '
            '"indexed" for a full energy, which takes the same steps and can continue a fused run'
        )
        self.reason = reason


@dataclasses.dataclass(frozen=True, eq=False)
class Variable:
    """An array that differs between chains, or between the iterations of a loop."""

    shape: tuple[int, ...]
    dtype: Any

    @classmethod
    def like(cls, atom: Any) -> "Variable":
        return cls(tuple(atom.aval.shape), atom.aval.dtype)


@dataclasses.dataclass(frozen=True)
class StagedOperation:
    name: str
    params: dict[str, Any]
    # Each is a `Variable` or an array that all chains share. A shared array is a NumPy array if its
    # value is known while tracing, and a tracer otherwise.
    inputs: list[Any]
    outputs: list[Variable]
    body: "Staged | None" = None  # A loop's body, which takes the iteration number and any carry.


@dataclasses.dataclass(frozen=True)
class Staged:
    inputs: list[Variable]
    operations: list[StagedOperation]
    outputs: list[Any]

    def tables(self) -> Iterator[Any]:
        """The shared arrays that a thread must read from memory."""
        inputs = [value for operation in self.operations for value in operation.inputs]
        for value in *inputs, *self.outputs:
            if isinstance(value, Variable):
                continue
            if is_traced(value) or (value.size > SMALL and formula_of(value) is None):
                yield value
        for operation in self.operations:
            yield from operation.body.tables() if operation.body else ()

    def longest_sum(self) -> int:
        """Return the longest loop that a team can divide: a summed axis, or an array to rewrite."""
        lengths = [1]
        kept = set(map(id, self.outputs))
        for operation in self.operations:
            if not operation.name.startswith(("scatter", "dynamic_update")):
                lengths += [math.prod(one.shape) for one in operation.outputs if id(one) in kept]
            if operation.name == "loop" and operation.body is not None:
                lengths.append(operation.body.longest_sum())
            elif math.prod(operation.outputs[0].shape) > SMALL:
                continue
            elif operation.name.startswith("reduce_"):
                lengths += [operation.inputs[0].shape[k] for k in operation.params["axes"]]
            elif operation.name == "dot_general":
                summed = operation.params["dimension_numbers"][0][0]
                lengths += [operation.inputs[0].shape[k] for k in summed]
        return max(lengths)


def formula_of(array: np.ndarray) -> tuple[Any, list[int]] | None:
    """Return the first entry and the stride along each axis, or None if they do not fit.

    They fit if the entries are an affine function of the index, as those of `arange` are.
    """
    first = array.flat[0]
    if (array == first).all():
        return first, [0] * array.ndim
    if array.dtype.kind != "i" or abs(array).max() >= 2**30:
        return None
    strides = [int(np.diff(array, axis=k).ravel()[:1].sum()) for k in range(array.ndim)]
    fitted = first + np.tensordot(strides, np.indices(array.shape), 1)
    return (first, strides) if (array == fitted).all() else None


def stage(traced: Any) -> Staged:
    """Flatten a traced function into a list of operations, with a variable for each input."""
    own = [Variable.like(var) for var in jax_internals.open_jaxpr(traced)[0].invars]
    operations: list[StagedOperation] = []
    return Staged(own, operations, _inline(traced, own, operations))


def _known(value: Any) -> Any:
    return value if isinstance(value, Variable) or is_traced(value) else np.asarray(value)


def _inline(traced: Any, inputs: Sequence[Any], operations: list[StagedOperation]) -> list[Any]:
    def apply(equation: Any, values: list[Any]) -> list[Any]:
        return _apply(equation, list(map(_known, values)), operations)

    def constant(value: Any, atom: Any) -> Any:
        return _known(as_array(value, atom))

    return list(map(_known, interpret(traced, inputs, apply, constant)))


def _evaluate(equation: Any, inputs: list[Any]) -> list[Any]:
    if is_traced(inputs) or equation.primitive.name == "platform_index":
        return jax_internals.run_equation(equation, inputs)
    with jax.ensure_compile_time_eval():
        return jax_internals.run_equation(equation, inputs)


def _apply(equation: Any, inputs: list[Any], operations: list[StagedOperation]) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    if equation.effects:
        raise Unsupported(f"it cannot have side effects, as {name} does")
    if marks.mark_of(equation) in (*marks.STORED, marks.REWRITTEN):
        return inputs
    if not any(isinstance(value, Variable) for value in inputs):
        return _evaluate(equation, inputs)
    if marks.mark_of(equation) in (marks.TOTAL, marks.FOLDED):
        name, params = "reduce_sum", {"axes": range(len(inputs[0].shape))}
    elif (inner := called_jaxpr(equation)) is not None:
        return _inline(inner, inputs, operations)
    elif name in ("copy", "optimization_barrier", "stop_gradient"):
        return inputs
    outputs = list(map(Variable.like, equation.outvars))
    if name == "cond":  # As under `vmap`, every branch is evaluated.
        cases = [_inline(branch, inputs[1:], operations) for branch in params["branches"]]
        for output, *choices in zip(outputs, *cases, strict=True):
            operations.append(StagedOperation("select_n", {}, [inputs[0], *choices], [output]))
    elif name == ragged.NAME:
        turn = Variable((), np.dtype("int32"))
        piece = list[StagedOperation]()
        results = _inline(params["piece"], [turn, *inputs[1:]], piece)
        operations.append(
            StagedOperation(name, {}, inputs[:1], outputs, Staged([turn], piece, results))
        )
    elif name == "scan":
        operations.append(_loop(equation, inputs, outputs))
    else:
        operations.append(StagedOperation(name, dict(params), inputs, outputs))
    return outputs


def _loop(equation: Any, inputs: list[Any], outputs: list[Variable]) -> StagedOperation:
    """Stage a scan that stacks no outputs, such as the one that `lax.fori_loop` makes."""
    body = equation.params["jaxpr"]
    length = equation.params["length"]
    fixed, carried = jax_internals.scan_counts(equation)
    if carried < len(outputs) or equation.params["reverse"]:
        raise Unsupported("a loop in it can neither run backwards nor stack its outputs")
    rows, carry = inputs[fixed + carried :], inputs[fixed : fixed + carried]
    turn = Variable((), np.dtype("int32"))
    operations = list[StagedOperation]()
    picked = []
    for array in rows:
        example = jax.ShapeDtypeStruct(array.shape, array.dtype), jnp.int32(0)
        pick = jax.make_jaxpr(lambda a, i: lax.dynamic_index_in_dim(a, i, keepdims=False))
        picked += _inline(pick(*example), [array, turn], operations)
    state = [Variable(output.shape, output.dtype) for output in outputs]
    results = _inline(body, [*inputs[:fixed], *state, *picked], operations)
    staged = Staged([turn, *state], operations, results)
    return StagedOperation("loop", {"length": length}, carry, outputs, staged)
