"""Hints to the compiler, written as ordinary functions.

Each returns a sum or its own argument, so it is right under any transformation. `batching`
recognises a call by the name of its jitted function, and runs a faster form of it in lanes.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


@jax.jit
def _jaxsa_total(terms: Array) -> Array:
    summed: Array = lax.platform_dependent(terms, cpu=_dot_with_ones, default=jnp.sum)
    return summed


@jax.jit
def _jaxsa_folded(terms: Array) -> Array:
    return total(terms)


@jax.jit
def _jaxsa_stored(value: Array) -> Array:
    return value


@jax.jit
def _jaxsa_copied(value: Array) -> Array:
    same: Array = lax.platform_dependent(value, cpu=_over_ones, default=lambda value: value)
    return same


@jax.jit
def _jaxsa_rewritten(value: Array) -> Array:
    return value


TOTAL, FOLDED, STORED = "_jaxsa_total", "_jaxsa_folded", ("_jaxsa_stored", "_jaxsa_copied")
REWRITTEN = "_jaxsa_rewritten"


def mark_of(equation: Any) -> str | None:
    """The name of the function here that an equation calls, if it still means what it says.

    `jax.vmap` keeps the name of a function that it maps. A mapped sum must keep the mapped axes,
    and a mapped copy may put them elsewhere, so such a call is left to run as it is written.
    """
    name = equation.params["name"] if equation.primitive.name == "jit" else None
    if name in (TOTAL, FOLDED):
        return None if equation.outvars[0].aval.shape else name
    if name not in (*STORED, REWRITTEN):
        return None
    transposes = any(one.primitive.name == "transpose" for one in equation.params["jaxpr"].eqns)
    return None if transposes else name


def _dot_with_ones(terms: Array) -> Array:
    return jnp.dot(terms, jnp.ones(terms.shape[-1], terms.dtype), precision="highest").sum()


def _over_ones(value: Array) -> Array:
    """See `values.store`. These ones depend on `value`, so `jax.vmap` gives each chain its own."""
    ones = jnp.ones_like(value)
    return value / lax.optimization_barrier(lax.select(value > 0, ones, ones))


def total(terms: Array) -> Array:
    """The sum of all terms. On a CPU, XLA vectorises a dot with ones but not a fused `sum`."""
    summed: Array = terms.sum() if terms.shape[-1] < 8 else _jaxsa_total(terms)
    return summed


def folded_total(terms: Array) -> Array:
    """As `total`, but in lanes costly terms are added in fours before they go to memory."""
    summed: Array = _jaxsa_folded(terms)
    return summed


def stored(value: Array) -> Array:
    """The same floats, but in lanes they are computed once, not again for every use."""
    same: Array = _jaxsa_stored(value)
    return same


def copied(value: Array) -> Array:
    """Like `stored`, but it also works outside lanes.

    Use it on a slice that is read from an array, so that XLA can then update that array in place.
    """
    same: Array = _jaxsa_copied(value)
    return same


def updated(condition: Array, new: Array, old: Array) -> Array:
    """`jnp.where`, for a result that takes the place of `old` in memory. See `values.rewrite`."""
    chosen: Array = _jaxsa_rewritten(jnp.where(condition, new, old))
    return chosen
