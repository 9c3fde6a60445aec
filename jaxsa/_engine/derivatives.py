"""Give JAX the derivatives that we know, and make every other one an error.

Left alone, JAX would differentiate through the steps. That gives zero for anything counted, and a
biased figure for the rest.
"""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxsa._tree import is_traced

Tangents = dict[str, Any]


def differentiable(
    value: Callable[[Any], Any],
    rule: Callable[[Any, Tangents], tuple[Any, Any]],
    known: set[str],
    advice: str,
) -> Callable[[Any], Any]:
    """`value`, with the derivative `rule(argument, tangents)` in the leaves whose paths are known.

    The rule gets the tangents that are not zero, by path, such as ".sigma2".
    """

    def call(argument: Any) -> Any:
        # What a user's function closes over is an input too, though no argument shows it.
        hidden = [const for const in jax.make_jaxpr(value)(argument).consts if is_traced(const)]
        return guarded(argument, hidden)

    @jax.custom_jvp
    def guarded(argument: Any, hidden: list[Any]) -> Any:
        return value(argument)

    def jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
        if not all(isinstance(tangent, SymbolicZero) for tangent in tangents[1]):
            _refuse(f"a value that one of your functions closes over. {advice}")
        moving = {
            jax.tree_util.keystr(path): tangent
            for path, tangent in jax.tree.leaves_with_path(tangents[0])
            if not isinstance(tangent, SymbolicZero)
        }
        for path in moving.keys() - known:
            _refuse(f"grid{path.replace('._', '.')}. {advice}")
        return rule(primals[0], moving)

    guarded.defjvp(jvp, symbolic_zeros=True)
    return call


def _refuse(what: str) -> NoReturn:
    raise NotImplementedError(f"jaxsa has no correct derivative with respect to {what}")


@jax.custom_jvp
def first_order(tree: Any) -> Any:
    """The identity, placed before an estimate of a derivative so that it has none of its own."""
    return tree


@first_order.defjvp
def _no_second_order(primals: Any, tangents: Any) -> NoReturn:
    raise NotImplementedError(
        "jaxsa estimates first derivatives only: take finite differences of jax.grad, or use "
        "jaxsa.theory.predict, which has all orders"
    )


# A tangent that raises when it is used, and costs nothing when it is not.
_unknown = Primitive("unknown_derivative")


def _raise(*arguments: Any, message: str, **parameters: Any) -> NoReturn:
    raise NotImplementedError(message)


def _transpose(cotangent: Any, tangent: Any, **parameters: Any) -> list[None]:
    return [None] if isinstance(cotangent, ad.Zero) else _raise(**parameters)


def _batch(arguments: Any, axes: Any, *, shape: tuple[int, ...], **rest: Any) -> tuple[Any, int]:
    size = arguments[0].shape[axes[0]]
    return _unknown.bind(arguments[0], shape=(size, *shape), **rest), 0


_unknown.def_impl(_raise)
_unknown.def_abstract_eval(lambda _, *, shape, dtype, message: jax.core.ShapedArray(shape, dtype))
mlir.register_lowering(_unknown, _raise)
ad.primitive_transposes[_unknown] = _transpose
batching.primitive_batchers[_unknown] = _batch


def unknown_tangent(like: Any, source: Any, message: str) -> Any:
    """A tangent for the array `like`, made from the tangent `source`, that raises if it is used."""
    if not jnp.issubdtype(jnp.result_type(like), jnp.inexact):
        return np.zeros(jnp.shape(like), jax.dtypes.float0)
    return _unknown.bind(
        source, shape=jnp.shape(like), dtype=jnp.result_type(like), message=message
    )
