"""Run a traced function on ids in place of numbers, to record how its value is made."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxsa._core import jax_internals
from jaxsa._core.interpreter import called_jaxpr, interpret
from jaxsa._core.tree import is_key, is_traced
from jaxsa._terms import combining, moving, obstacle
from jaxsa._terms.costs import cost_of
from jaxsa._terms.elements import (
    Constant,
    Elements,
    Ids,
    Origin,
    ScalarOperation,
    Value,
    conversion,
    is_known,
)
from jaxsa._terms.obstacle import OWN_CHANGE, Obstacle

# Only these primitives are treated as elementwise.
_ELEMENTWISE = {
    *"""
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp
    complex conj convert_element_type cos cosh digamma div eq eq_to erf erf_inv erfc exp exp2 expm1
    floor ge gt igamma igammac imag integer_pow is_finite le le_to lgamma log log1p log2 logistic lt
    lt_to max min mul ne neg nextafter not or polynomial pow real rem round rsqrt select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square sub tan tanh xor
    """.split()  # noqa: SIM905
}
# JAX would compile each operation on constants separately, so the ones that commonly build indices
# and masks run in NumPy instead.
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "and": np.bitwise_and,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "le": np.less_equal,
    "lt": np.less,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "sub": np.subtract,
}
# A call on constants with more equations than this is faster to compile whole than to interpret one
# equation at a time.
_MOST_INLINED = 8
_ADVICE = {
    "bcoo_dot_general": "use the dense matrix, whose zeros cost nothing; or jaxsa.problems.graph",
    "cumsum": "make the partial sums the state, and take their differences with `jnp.diff`",
    "sort": f"compare all pairs in place of sorting; or {OWN_CHANGE}",
    "triangular_solve": "invert the constant matrix beforehand, and multiply by the inverse",
    "while": "use `lax.fori_loop` with fixed limits, or operations on whole arrays",
}


@dataclasses.dataclass(frozen=True)
class Reading:
    """The record of one function."""

    elements: Elements
    value: Ids  # The one element that it returns.
    cost: float  # The cost of one evaluation, in the units of `costs`.
    largest: int  # The size of the largest array that it makes from the state.


def read(jaxpr: Any, constants: Sequence[Constant], inputs: Sequence[Any], dtype: Any) -> Reading:
    """Record a jaxpr, whose `constants` are given apart, or raise an `Obstacle`.

    Each of its `inputs` is a `Constant`, or the shape of the next coordinates of the state. The
    engine holds those as floats, so integer inputs begin with a conversion.
    """
    sizes = [_size(one) for eq in jax_internals.all_equations(jaxpr) for one in eq.outvars]
    if sum(sizes) > obstacle.MOST_NUMBERS:
        raise obstacle.too_many_numbers()
    if len(sizes) > obstacle.MOST_OPERATIONS:
        raise obstacle.too_many_operations()
    reader = _Reader()
    shapes = [one for one in inputs if not isinstance(one, Constant)]
    counts = list(map(math.prod, shapes))
    leaves = iter(np.split(reader.elements.coordinates(sum(counts), dtype), np.cumsum(counts)))
    values = [one if isinstance(one, Constant) else next(leaves).reshape(one) for one in inputs]
    for k, variable in enumerate(jaxpr.invars[len(jaxpr.invars) - len(values) :]):
        if not isinstance(values[k], Constant) and variable.aval.dtype.kind == "i":
            values[k] = reader.elements.apply(conversion(variable.aval.dtype), values[k])
    closed = jax_internals.close_jaxpr(jaxpr, [one.value for one in constants])
    given = dict(zip(jax_internals.open_jaxpr(closed)[0].constvars, constants, strict=True))
    (value,) = interpret(
        closed,
        values,
        functools.partial(reader.apply, None),
        lambda value, atom: _constant(value, atom, given),
    )
    return Reading(reader.elements, reader.elements.ids(value).ravel(), reader.cost, reader.largest)


def _size(atom: Any) -> int:
    return math.prod(getattr(atom.aval, "shape", ()))


def _constant(value: Any, atom: Any, given: dict[Any, Constant] | None = None) -> Constant:
    own = given and not jax_internals.is_literal(atom) and given[atom]
    return typed(value, atom, own.origin if own else Origin.COMPILED)


def typed(value: Any, atom: Any, origin: Origin) -> Constant:
    """A constant in the type of a variable, and in NumPy if NumPy can hold it."""
    if is_traced(value):
        return Constant(
            value.astype(atom.aval.dtype) if not is_key(value) else value, Origin.UNKNOWN
        )
    with np.errstate(over="ignore"):
        return Constant(value if is_key(value) else np.asarray(value, atom.aval.dtype), origin)


class _Reader:
    def __init__(self) -> None:
        self.elements = Elements()
        self.cost = 0.0
        self.largest = 0
        self._operations = 0

    def apply(self, call: Any, equation: Any, inputs: list[Value]) -> Sequence[Value]:
        """The outputs of an equation. Inside a function of JAX's own, `call` is the user's call."""
        self._operations += 1
        if self._operations > obstacle.MOST_OPERATIONS:
            raise obstacle.too_many_operations()
        locate = functools.partial(jax_internals.source_line, call or equation)
        try:
            if equation.effects:
                raise Obstacle(f"`{equation.primitive.name}` has a side effect", "leave it out")
            if all(isinstance(value, Constant) for value in inputs):
                return self._of_constants(equation, inputs)  # type: ignore[arg-type]
            return self._of_the_state(call, equation, inputs, locate)
        except Obstacle as found:
            found.where = found.where or locate()
            raise

    def _run(self, call: Any, jaxpr: Any, inputs: Sequence[Value]) -> list[Value]:
        """Interpret a nested jaxpr.

        JAX caches the traces of its own functions, so their source lines may belong to an earlier
        caller. Inside those functions, the line of the user's `call` is reported instead.
        """
        call = call if jax_internals.is_from_jax(jaxpr) else None
        return interpret(jaxpr, inputs, functools.partial(self.apply, call), _constant)

    def _of_constants(self, equation: Any, inputs: list[Constant]) -> Sequence[Value]:
        name = equation.primitive.name
        params = equation.params
        arrays = [a for a, _ in inputs]
        origin = max((one.origin for one in inputs), default=Origin.COMPILED)
        avals = [atom.aval for atom in (*equation.invars, *equation.outvars)]
        plain = origin != Origin.UNKNOWN and all(
            isinstance(one.dtype, np.dtype) and one.dtype.kind in "biuf" for one in avals
        )
        inner = called_jaxpr(equation)
        if plain and inner is not None and len(inner.eqns) <= _MOST_INLINED:
            return self._run(None, inner, inputs)
        outputs: Any
        if plain and name in moving.RULES:
            outputs = _moved(equation, [*arrays, *_filler(equation)])
        elif plain and name in _IN_NUMPY and params.get("out_dtype") is None:
            with np.errstate(all="ignore"):
                outputs = [_IN_NUMPY[name](*arrays)]
        elif plain and name == "convert_element_type" and _converts_plainly(*avals):
            outputs = arrays
        elif plain and name == "iota":
            counts = np.indices(params["shape"], params["dtype"], sparse=True)[params["dimension"]]
            outputs = [np.broadcast_to(counts, params["shape"])]
        elif is_traced(arrays):
            outputs = jax_internals.run_equation(equation, arrays)
        else:
            with jax.ensure_compile_time_eval():
                outputs = jax_internals.run_equation(equation, arrays)
        return [typed(*pair, origin) for pair in zip(outputs, equation.outvars, strict=True)]

    def _of_the_state(
        self, call: Any, equation: Any, inputs: list[Value], locate: Callable[[], str]
    ) -> Sequence[Value]:
        name = equation.primitive.name
        elements = self.elements
        if (inner := called_jaxpr(equation) or jax_internals.written_out(equation)) is not None:
            return self._run(call or equation, inner, inputs)
        if name == "cond":
            return self._cond(call or equation, equation, *inputs)
        if name == "scan":
            return self._scan(call or equation, equation, inputs)
        self._count(equation)
        indices = range(len(inputs))[moving.INDICES.get(name, slice(0))]
        unknown = [inputs[i] for i in indices if not is_known(inputs[i])]
        if name in moving.RULES and not unknown:
            values = [*inputs, *map(Constant, _filler(equation))]
            arrays = [a[0] if i in indices else elements.ids(a) for i, a in enumerate(values)]
            return _moved(equation, arrays)
        same_shape = equation.invars[0].aval.shape == equation.outvars[0].aval.shape
        if name in _ELEMENTWISE or (name == "bitcast_convert_type" and same_shape):
            return [elements.apply(_operation(equation, locate), *inputs)]
        rule = combining.RULES.get(name)
        if rule and (ids := rule(elements, equation, *inputs)) is not None:
            return [ids.reshape(equation.outvars[0].aval.shape)]
        if unknown:
            raise combining.unknown_indices(unknown[0])
        shown = ((call and call.params.get("name")) or name).lstrip("_")
        advice = _ADVICE.get(name, f"write the energy as a sum without it; or {OWN_CHANGE}")
        raise Obstacle(f"jaxsa cannot follow the state through `{shown}`", advice)

    def _count(self, equation: Any) -> None:
        name = equation.primitive.name
        size = max(map(_size, equation.outvars))
        self.largest = max(self.largest, size)
        if name == "dot_general":
            summed = equation.params["dimension_numbers"][0][0]
            size *= math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
        elif name == "conv_general_dilated":
            size *= _size(equation.invars[1])
        elif name in combining.RULES and name not in moving.RULES:
            size = max(map(_size, equation.invars))
        self.cost += size * cost_of(name)

    def _cond(self, call: Any, equation: Any, which: Value, *inputs: Value) -> Sequence[Value]:
        branches = equation.params["branches"]
        if isinstance(which, Constant) and is_known(which):
            return self._run(call, branches[np.clip(which.value, 0, len(branches) - 1)], inputs)
        cases = zip(*(self._run(call, branch, inputs) for branch in branches), strict=True)
        return [
            self.elements.apply(
                ScalarOperation("select_n", atom.aval.dtype, (), jax.lax.select_n), which, *choices
            )
            for atom, choices in zip(equation.outvars, cases, strict=True)
        ]

    def _scan(self, call: Any, equation: Any, inputs: list[Value]) -> list[Value]:
        """Unroll the loop."""
        params = equation.params
        fixed, carried = jax_internals.scan_counts(equation)
        if params["length"] * len(params["jaxpr"].eqns) > obstacle.MOST_OPERATIONS:
            raise obstacle.too_many_operations()
        carry, rows = inputs[fixed : fixed + carried], inputs[fixed + carried :]
        stacks = [np.empty(atom.aval.shape, np.int64) for atom in equation.outvars[carried:]]
        for i in range(params["length"])[:: -1 if params["reverse"] else 1]:
            row = [_row_of(one, i) for one in rows]
            outputs = self._run(call, params["jaxpr"], [*inputs[:fixed], *carry, *row])
            carry = outputs[:carried]
            for stack, output in zip(stacks, outputs[carried:], strict=True):
                stack[i] = self.elements.ids(output)
        return [*carry, *stacks]


def _row_of(value: Value, i: int) -> Value:
    if isinstance(value, Constant):
        return Constant(value.value[i, ...], value.origin)
    return value[i, ...]


def _converts_plainly(before: Any, after: Any) -> bool:
    """Whether NumPy can do this cast. It differs from XLA on floats too large for an integer."""
    return bool(before.dtype.kind != "f" or after.dtype.kind == "f")


def _filler(equation: Any) -> list[np.ndarray]:
    """The fill value, which the rule for a gather in `moving` takes as an extra input."""
    if equation.primitive.name != "gather":
        return []
    value = equation.params["fill_value"]
    return [np.asarray(0 if value is None else value, equation.outvars[0].aval.dtype)]


def _moved(equation: Any, arrays: list[Any]) -> list[np.ndarray]:
    rule = moving.RULES[equation.primitive.name]
    outputs = rule(equation.params, equation.outvars[0].aval.shape, *arrays)
    return list(map(np.asarray, outputs if isinstance(outputs, list) else [outputs]))


def _operation(equation: Any, locate: Callable[[], str]) -> ScalarOperation:
    def run(*inputs: Any) -> Any:
        return jax_internals.run_equation(equation, inputs)[0]

    params = tuple(sorted(item for item in equation.params.items() if item[1] is not None))
    return ScalarOperation(
        equation.primitive.name, equation.outvars[0].aval.dtype, params, run, locate
    )
