"""Run a float64 function in float32, which is faster.

Nothing here judges whether float32 is accurate enough. The caller must try that.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsa._core import jax_internals
from jaxsa._tracing.traced import in_full_precision

_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call"}
_CONTROL_FLOW = {"cond", "scan", "while"}
# Any other operation stays in float64, since it may depend on the bits, as a callback does.
_NARROWED = {
    *"""
    abs acos add add_any asin atan atan2 broadcast_in_dim cbrt ceil clamp concatenate
    convert_element_type copy cos cosh cumsum div dot_general dynamic_slice dynamic_update_slice eq
    erf erfc exp exp2 expm1 floor gather ge gt integer_pow iota is_finite le log log1p logistic lt
    max min mul ne neg optimization_barrier pad pow reduce_max reduce_min reduce_prod reduce_sum rem
    reshape rev round rsqrt select_n sign sin sinh slice split sqrt square squeeze stack
    stop_gradient sub tan tanh tile transpose unstack
    """.split()  # noqa: SIM905
}


def in_float32(function: Callable[..., Any], *args: Any) -> Any:
    """``function(*args)``, with results of the usual types. It cannot be differentiated.

    A function that cannot be converted runs as it is.
    """
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    try:
        narrowed = _narrowed(jaxpr)
    except Exception:  # It has been traced already, so whatever fails is the conversion.
        return function(*args)
    inputs = zip(jax.tree.leaves(args), narrowed.in_avals, strict=True)
    outputs = jax_internals.run_jaxpr(
        *jax_internals.open_jaxpr(narrowed), [_cast(one, aval.dtype) for one, aval in inputs]
    )
    typed = (_cast(one, aval.dtype) for one, aval in zip(outputs, jaxpr.out_avals, strict=True))
    return jax.tree.unflatten(jax.tree.structure(shapes), typed)


def _narrow(dtype: Any) -> Any:
    return np.dtype("float32") if isinstance(dtype, np.dtype) and dtype == np.float64 else dtype


def _cast(value: Any, dtype: Any) -> Any:
    if jax.typeof(value).dtype == dtype:
        return value
    if isinstance(value, jax.Array):
        return lax.convert_element_type(value, dtype)
    with np.errstate(all="ignore"):
        return np.asarray(value, dtype)


def _narrowed(closed: Any) -> Any:
    """The jaxpr with float32 for its float64 inputs, outputs and arithmetic."""
    avals = (one.aval for one in jax_internals.open_jaxpr(closed)[0].invars)
    shapes = (jax.ShapeDtypeStruct(one.shape, _narrow(one.dtype)) for one in avals)
    return jax.make_jaxpr(functools.partial(_run, closed))(*shapes)


def _run(closed: Any, *inputs: Any) -> list[Any]:
    jaxpr, constants = jax_internals.open_jaxpr(closed)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any, *, narrow: bool = True) -> Any:
        value = atom.val if jax_internals.is_literal(atom) else values[atom]
        return _cast(value, _narrow(atom.aval.dtype) if narrow else atom.aval.dtype)

    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, in_full_precision(equation)
        if name in _CALLS:
            outputs = _run(next(jax_internals.inner_jaxprs(params)), *map(read, equation.invars))
        elif name in _NARROWED | _CONTROL_FLOW and not _has_complex(equation):
            narrowed = equation.replace(params={key: _param(one) for key, one in params.items()})
            outputs = jax_internals.run_equation(narrowed, map(read, equation.invars))
        else:
            given = (read(atom, narrow=False) for atom in equation.invars)
            outputs = jax_internals.run_equation(equation, given)
        values.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _has_complex(equation: Any) -> bool:
    atoms = *equation.invars, *equation.outvars
    return any(jnp.issubdtype(atom.aval.dtype, np.complexfloating) for atom in atoms)


def _param(value: Any) -> Any:
    if jax_internals.is_jaxpr(value):
        return _narrowed(value)
    if isinstance(value, tuple) and any(jax_internals.inner_jaxprs(value)):
        return tuple(map(_param, value))
    return _narrow(value)
