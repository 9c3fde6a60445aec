"""The one walk over a jaxpr, which every interpreter in jaxsa builds on."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from jaxsa._core import jax_internals

T = TypeVar("T")

# These operations do nothing but call another jaxpr with their inputs.
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}


def called_jaxpr(equation: Any) -> Any:
    """The jaxpr that an equation calls, or None if the equation is not a plain call."""
    if equation.primitive.name not in _CALLS:
        return None
    return next(jax_internals.inner_jaxprs(equation.params))


def as_array(value: Any, atom: Any) -> Any:
    """A constant as it is, except that a number written into an equation gets its stated type."""
    return np.asarray(value, atom.aval.dtype) if jax_internals.is_literal(atom) else value


def interpret(
    closed: Any,
    inputs: Sequence[T],
    apply: Callable[[Any, list[T]], Sequence[T]],
    constant: Callable[[Any, Any], T] = as_array,
) -> list[T]:
    """Run a jaxpr on values of the caller's own kind, and return its outputs.

    Args:
        closed: A jaxpr, with its constants if it has any.
        inputs: A value for each of its inputs.
        apply: ``apply(equation, inputs)`` returns the outputs of one equation. To look inside a
            call, it runs `interpret` on the `called_jaxpr`.
        constant: ``constant(value, atom)`` converts a constant or a literal of the jaxpr.
    """
    jaxpr, constants = jax_internals.open_jaxpr(closed)
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    for variable, value in zip(jaxpr.constvars, constants, strict=True):
        values[variable] = constant(value, variable)

    def read(atom: Any) -> T:
        return constant(atom.val, atom) if jax_internals.is_literal(atom) else values[atom]

    for equation in jaxpr.eqns:
        outputs = apply(equation, [read(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]
