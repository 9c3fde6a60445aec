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
from jaxsa._core.interpreter import called_jaxpr, interpret
from jaxsa._tracing.traced import in_full_precision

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
    outputs = interpret(closed, inputs, _apply, lambda constant, _: constant)
    return _in_narrow_types(outputs, jax_internals.open_jaxpr(closed)[0].outvars)


def _in_narrow_types(values: list[Any], atoms: Any) -> list[Any]:
    return [_cast(one, _narrow(atom.aval.dtype)) for one, atom in zip(values, atoms, strict=True)]


def _apply(equation: Any, inputs: list[Any]) -> list[Any]:
    if (inner := called_jaxpr(equation)) is not None:
        return _run(inner, *_in_narrow_types(inputs, equation.invars))
    if equation.primitive.name in _NARROWED | _CONTROL_FLOW and not _has_complex(equation):
        params = {key: _param(one) for key, one in in_full_precision(equation).items()}
        narrowed = _in_narrow_types(inputs, equation.invars)
        return jax_internals.run_equation(equation.replace(params=params), narrowed)
    pairs = zip(inputs, equation.invars, strict=True)
    return jax_internals.run_equation(
        equation, [_cast(one, atom.aval.dtype) for one, atom in pairs]
    )


def _has_complex(equation: Any) -> bool:
    atoms = *equation.invars, *equation.outvars
    return any(jnp.issubdtype(atom.aval.dtype, np.complexfloating) for atom in atoms)


def _param(value: Any) -> Any:
    if jax_internals.is_jaxpr(value):
        return _narrowed(value)
    if isinstance(value, tuple) and any(jax_internals.inner_jaxprs(value)):
        return tuple(map(_param, value))
    return _narrow(value)
