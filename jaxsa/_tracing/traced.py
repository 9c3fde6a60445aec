"""A function as it was at one moment: its jaxpr, with private copies of the data that it read.

JAX caches a compiled function by its identity, so it misses later edits. Compiled programs and
checkpoints are keyed on the contents of a `Traced` instead.
"""

import contextlib
import dataclasses
import functools
import hashlib
import re
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxsa._core import jax_internals
from jaxsa._core.tree import is_key, is_traced, node, static

# XLA can simplify around a constant that is compiled in, but a new value then recompiles. Larger
# arrays are passed as arguments. JAX 0.12 draws the same line.
_LARGEST_COMPILED_IN = 1024  # Bytes.
_PRODUCTS = ("dot_general", "conv_general_dilated", "ragged_dot_general")
_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
_ADDRESS = re.compile(r"0x[0-9a-f]+")


@dataclasses.dataclass(frozen=True)
class Code:
    """A jaxpr that compares equal to any other which computes the same."""

    digest: str
    objects: tuple[Hashable, ...]  # What no digest can describe, such as a callback.
    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    constants: tuple[Any, ...] = dataclasses.field(compare=False, repr=False)  # None if passed in.
    outputs: Any  # Their tree structure.


@node
class Traced:
    """A traced function. Call it with inputs of the traced shapes; its `args` are already bound."""

    code: Code = static()
    closure: tuple[Any, ...]  # Large arrays, and tracers, that the function read.
    args: tuple[Any, ...]

    def __call__(self, *inputs: Any) -> Any:
        return self.code.outputs.unflatten(self.run(self.code.jaxpr, inputs))

    def run(self, jaxpr: Any, inputs: Any) -> list[Any]:
        """The outputs of `jaxpr`, which is this function's or has the same inputs."""
        passed, given = iter(self.closure), [*jax.tree.leaves(inputs), *self.args]
        constants = [next(passed) if one is None else one for one in self.code.constants]
        variables = jaxpr.invars[len(jaxpr.invars) - len(given) :]
        return jax_internals.run_jaxpr(jaxpr, constants, list(map(_as_type_of, variables, given)))

    def bound(self, inputs: Any) -> dict[Any, Any]:
        """The value of each constant and input of the jaxpr, as it is."""
        passed, jaxpr = iter(self.closure), self.code.jaxpr
        constants = [next(passed) if one is None else one for one in self.code.constants]
        return dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs, *self.args], strict=True)
        )

    @property
    def digest(self) -> str:
        """A hash of the code and the data that it read, but not `args`; the same in any process."""
        return digest_of(self.code.digest, *self.closure)


def _as_type_of(variable: Any, value: Any) -> Any:
    """A function that runs only in float32 may be called from a search in float64."""
    if jax_internals.is_mutable(variable) or jax.typeof(value).dtype == variable.aval.dtype:
        return value
    return lax.convert_element_type(value, variable.aval.dtype)


def digest_of(*parts: Any) -> str:
    """A hash of strings and arrays. A tracer has no value yet, so only its type counts."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, str) or is_traced(part):
            digest.update((part if isinstance(part, str) else str(jax.typeof(part))).encode())
        else:
            array = np.ascontiguousarray(jax.random.key_data(part) if is_key(part) else part)
            digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def trace(function: Callable[..., Any], inputs: tuple[Any, ...], args: Any) -> tuple[Traced, bool]:
    """Trace ``function(inputs, args)`` now.

    Also returns whether one of JAX's caches holds a part of the trace, as it does when the user
    has applied `jax.jit`. Such a part may be out of date.
    """
    traced, parts = _trace_once(function, inputs, args)
    held = [part for ref in parts if (part := ref()) is not None]
    if jax_internals.forget_conversions([part for part in held if isinstance(part, np.ndarray)]):
        traced, parts = _trace_once(function, inputs, args)
        again = [part for ref in parts if isinstance(part := ref(), np.ndarray)]
        jax_internals.forget_conversions(again)
    return traced, any(map(jax_internals.is_jaxpr, held))


def _trace_once(
    function: Callable[..., Any], inputs: tuple[Any, ...], args: Any
) -> tuple[Traced, list["weakref.ref[Any]"]]:
    """Returns weak references to the parts of the trace, which die unless a cache holds them."""
    parts: list[weakref.ref[Any]] = []

    def copy(value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value
        parts.append(weakref.ref(value))
        return value.copy()

    def params(equation: Any) -> dict[str, Any]:
        inner = jax_internals.inner_jaxprs(equation.params)
        parts.extend(weakref.ref(one) for one in inner if not jax_internals.is_from_jax(one))
        return in_full_precision(equation)

    def jaxpr_of(function: Callable[..., Any]) -> tuple[Any, Any]:
        # A new lambda each time, since JAX would find the function itself in its cache.
        jaxpr, shapes = jax.make_jaxpr(lambda *both: function(*both), return_shape=True)(
            inputs, args
        )
        return jax_internals.rebuild_jaxpr(jaxpr, copy, params), jax.tree.structure(shapes)

    closed, outputs = jaxpr_of(function)
    jaxpr, constants = jax_internals.open_jaxpr(closed)
    closure = tuple(own_copy(one) for one in constants if _is_passed(one))
    kept = tuple(None if _is_passed(one) else one for one in constants)
    description = _Description(jaxpr, kept)
    if _has_own_derivative(jaxpr):  # Its rule is traced only on demand, and can be edited too.
        with contextlib.suppress(Exception):
            run = functools.partial(jax_internals.run_jaxpr, jaxpr, constants)
            gradient = jax.grad(lambda *both: run(jax.tree.leaves(both))[0].sum(), allow_int=True)
            description.add(jaxpr_of(gradient)[0])
    if hasattr(jaxpr, "with_consts"):  # So that no cache keeps the large arrays alive.
        jaxpr = jaxpr.with_consts(())
    code = Code(digest_of(*description.parts), tuple(description.objects), jaxpr, kept, outputs)
    return Traced(code, closure, tuple(map(own_copy, jax.tree.leaves(args)))), parts


def own_copy(value: Any) -> Any:
    """Copy a NumPy array, so that no cache of JAX's refers to it. Return other values as is."""
    return np.array(value) if isinstance(value, np.ndarray) else value


def _is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.generic | jax.Array | int | float | complex)


def _is_passed(constant: Any) -> bool:
    return is_traced(constant) or (_is_array(constant) and constant.nbytes > _LARGEST_COMPILED_IN)


def in_full_precision(equation: Any) -> dict[str, Any]:
    """By default a GPU multiplies matrices in TF32 and a TPU in bfloat16, which ruins a residual.

    A precision that the user chose, in the call or as JAX's default, is left alone.
    """
    if equation.primitive.name in _PRODUCTS and equation.params["precision"] is None:
        return {**equation.params, "precision": (lax.Precision.HIGHEST,) * 2}
    return dict(equation.params)


def _has_own_derivative(jaxpr: Any) -> bool:
    return any(
        not all(map(jax_internals.is_from_jax, jax_internals.inner_jaxprs(equation.params)))
        for equation in jax_internals.all_equations(jaxpr)
        if equation.primitive.name in _CUSTOM_RULES
    )


class _Description:
    """All that decides what a jaxpr computes. Its printed form leaves some of that out."""

    def __init__(self, jaxpr: Any, constants: Any) -> None:
        self.parts: list[Any] = []  # Strings and arrays.
        self.objects: list[Hashable] = []
        self._add_jaxpr(jaxpr, constants)

    def add(self, value: Any) -> None:
        if jax_internals.is_jaxpr(value):
            self._add_jaxpr(*jax_internals.open_jaxpr(value))
        elif isinstance(value, tuple | list):
            self.parts.append(f"({len(value)}")
            for part in value:
                self.add(part)
        elif value is None or isinstance(value, str | int):
            self.parts.append(f"{value!r},")
        elif _is_array(value) and not is_traced(value):
            self.parts += [f"{np.shape(value)}{getattr(value, 'dtype', '')}", value]
        else:
            self.parts.append(_ADDRESS.sub("", repr(value)))
            self.objects.append(_comparable(value))

    def _add_jaxpr(self, jaxpr: Any, constants: Any) -> None:
        numbers: dict[Any, int] = {}

        def add_atoms(atoms: Any) -> None:
            for atom in atoms:
                if jax_internals.is_literal(atom):
                    self.add(atom.val)
                else:
                    self.parts.append(f"#{numbers.setdefault(atom, len(numbers))}")
                self.parts.append(f":{atom.aval.str_short()}")

        self.add(constants)
        add_atoms([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            name, params = equation.primitive.name, equation.params
            if name in _CUSTOM_RULES:  # The other parameters are new objects in every trace.
                params = {"call": tuple(jax_internals.inner_jaxprs(params))}
            self.add((name, sorted(params.items())))
            add_atoms([*equation.invars, *equation.outvars])
        add_atoms(jaxpr.outvars)


def _comparable(value: Any) -> Any:
    """The value if it can be compared, or else something equal to nothing, which recompiles."""
    if jax_internals.is_tracer(value):
        return object()
    try:
        hash(value)
    except TypeError:
        return object()
    return value
