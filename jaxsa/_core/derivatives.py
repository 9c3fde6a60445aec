"""Give JAX the derivatives that we know, and make every other one an error.

Left alone, JAX would differentiate through the steps. That gives zero for anything counted, and a
biased figure for the rest.
"""

import re
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxsa._core.jax_internals import raising_primitive

Tangents = dict[str, Any]


def differentiable(
    value: Callable[[Any], Any],
    rule: Callable[[Any, Tangents], tuple[Any, Any]],
    known: str,
    advice: str,
) -> Callable[[Any], Any]:
    """`value`, with the derivative `rule(argument, tangents)` in the leaves whose paths are known.

    `known` is a regular expression for those paths. The rule gets the tangents that are not zero,
    by path, such as ".sigma2".
    """

    def jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
        moving = {
            jax.tree_util.keystr(path): tangent
            for path, tangent in jax.tree.leaves_with_path(tangents[0])
            if not isinstance(tangent, SymbolicZero)
        }
        for path in sorted(path for path in moving if not re.fullmatch(known, path)):
            hidden = "a value that one of your functions closes over"
            what = hidden if ".closure[" in path else f"grid{path}"
            raise NotImplementedError(
                f"jaxsa has no correct derivative with respect to {what}. {advice}"
            )
        return rule(primals[0], moving)

    guarded = jax.custom_jvp(value)
    guarded.defjvp(jvp, symbolic_zeros=True)
    return guarded


def forbidding(message: str) -> Callable[[Any], Any]:
    """An identity function that raises `message` if anything differentiates through it."""

    def refuse(primals: Any, tangents: Any) -> NoReturn:
        raise NotImplementedError(message)

    identity = jax.custom_jvp(lambda tree: tree)
    identity.defjvp(refuse)
    return identity


# It is placed before an estimate of a derivative, so that the estimate has none of its own.
first_order = forbidding(
    "jaxsa estimates first derivatives only: take finite differences of jax.grad, or use "
    "jaxsa.theory.predict, which has all orders"
)


def leaves_at(tree: Any, paths: tuple[str, ...]) -> dict[str, Any]:
    """The leaves of a pytree that have these paths."""
    found = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}
    return {path: found[path] for path in paths}


def with_leaves(tree: Any, leaves: dict[str, Any]) -> Any:
    """The pytree with other values for some of its leaves, which are given by path."""
    return jax.tree.map_with_path(
        lambda path, leaf: leaves.get(jax.tree_util.keystr(path), leaf), tree
    )


def unknown_tangent(like: Any, source: Any, message: str) -> Any:
    """A tangent for the array `like`, made from the tangent `source`, that raises if it is used."""
    if not jnp.issubdtype(jnp.result_type(like), jnp.inexact):
        return np.zeros(jnp.shape(like), jax.dtypes.float0)
    return raising_primitive().bind(
        source, shape=jnp.shape(like), dtype=jnp.result_type(like), message=message
    )
