"""Split off the part of a traced function that depends only on its random key.

That part can then be computed for a whole block of steps at once, in vectors. Within a step, each
of a user's calls to `jax.random` would hash one number at a time.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax

from jaxsa._core import jax_internals
from jaxsa._core.interpreter import as_array
from jaxsa._tracing.traced import Traced


def _handed_over(traced: Traced, inputs: int, most: int) -> tuple[list[Any], list[Any]]:
    """The equations that need only the key, and those of their outputs that the others read."""
    jaxpr, compiled = traced.code.jaxpr, traced.code.constants
    variables = [*jaxpr.constvars, *jaxpr.invars]
    random = {variables[len(variables) - len(traced.args) - inputs]}
    known = random | {
        one for one, value in zip(variables, compiled, strict=False) if value is not None
    }
    early = []
    read = [one for one in jaxpr.outvars if not jax_internals.is_literal(one)]
    for equation in jaxpr.eqns:
        operands = [one for one in equation.invars if not jax_internals.is_literal(one)]
        if equation.effects or not known.issuperset(operands):
            read += operands
            continue
        early.append(equation)
        known.update(equation.outvars)
        random.update(equation.outvars if random.intersection(operands) else ())

    def is_worth_keeping(variable: Any) -> bool:
        is_key = jax.numpy.issubdtype(variable.aval.dtype, jax.dtypes.prng_key)
        return not is_key and math.prod(variable.aval.shape) <= most

    # What is too large to keep, such as a mask over all sites, is made again from smaller arrays.
    kept, needed = [], set(read)
    for equation in reversed(early):
        for variable in (one for one in equation.outvars if one in needed and one in random):
            if is_worth_keeping(variable):
                kept.append(variable)
            else:
                needed.update(one for one in equation.invars if not jax_internals.is_literal(one))
    return early, kept


def _run(equations: Sequence[Any], given: dict[Any, Any]) -> dict[Any, Any]:
    """Add the values of all variables to those that are `given`, which are not computed again."""
    values = dict(given)
    for equation in equations:
        outputs = jax_internals.run_equation(
            equation, [_value(values, one) for one in equation.invars]
        )
        values |= {
            one: value
            for one, value in zip(equation.outvars, outputs, strict=True)
            if one not in given
        }
    return values


def _value(values: dict[Any, Any], atom: Any) -> Any:
    return as_array(atom.val, atom) if jax_internals.is_literal(atom) else values[atom]


def drawn_ahead(traced: Traced, key: Any, inputs: int, most: int) -> list[Any]:
    """Compute the intermediate values that depend only on the random key.

    The function takes `inputs` inputs, of which the key is the first. Only arrays of at most
    `most` elements are returned.
    """
    early, kept = _handed_over(traced, inputs, most)
    values = _run(early, traced.bound([key, *[None] * (inputs - 1)]))
    return [values[one] for one in kept]


def finished(traced: Traced, drawn: list[Any], inputs: Sequence[Any], most: int) -> list[Any]:
    """Return the function's outputs, reusing the values from `drawn_ahead`.

    The operations that computed those values become dead code, which the compiler removes.
    """
    given = dict(zip(_handed_over(traced, len(inputs), most)[1], drawn, strict=True))
    values = _run(traced.code.jaxpr.eqns, traced.bound(inputs) | given)
    return [_value(values, one) for one in traced.code.jaxpr.outvars]
