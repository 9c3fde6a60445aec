"""Work that differs from chain to chain, and that most steps do not need at all.

Under `jax.vmap` a branch runs both of its sides, and a loop runs as long as its longest chain and
computes for all chains meanwhile. So a rare, costly case would make every chain pay for it.
`ragged_sum` runs the turns of one chain after those of another instead, so that only the turns that
are needed are run. `repaired` skips its work unless some chain needs it.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsa._core import jax_internals

NAME = "ragged_sum"
T = TypeVar("T")


def ragged_sum(count: Array, piece: Callable[[Array], Array]) -> Array:
    """``piece(0) + ... + piece(count - 1)``, or zeros if `count` is 0 or False."""
    turn = jax.ShapeDtypeStruct((), jnp.int32)
    jaxpr, read = jax_internals.open_jaxpr(jax.make_jaxpr(lambda k: piece(k))(turn))

    def with_all_inputs(k: Array, *read: Array) -> list[Array]:
        return jax_internals.run_jaxpr(jaxpr, read, [k])

    closed = jax.make_jaxpr(with_all_inputs)(turn, *read)
    summed: Array = _primitive().bind(count.astype(jnp.int32), *read, piece=closed)
    return summed


def repaired(needed: Array, repair: Callable[..., T], value: T, *inputs: Array) -> T:
    """Return ``repair(value, *inputs)`` if any chain needs it, and otherwise `value`.

    All chains of a batch are repaired together, so `repair` must do no harm where it is not needed.
    It runs in a loop of at most one turn, because a branch would copy `value`. The inputs are made
    to depend on the loop's carry, since XLA would otherwise do their work before the loop.
    """

    def once(state: tuple[Array, T]) -> tuple[Array, T]:
        held = (jnp.where(state[0], one, jnp.zeros_like(one)) for one in inputs)
        return state[0] & False, repair(state[1], *held)

    return lax.while_loop(lambda state: state[0], once, (_in_any_chain().bind(needed), value))[1]


@functools.cache
def _in_any_chain() -> Any:
    def batched(inputs: Any, _: Any) -> tuple[Array, None]:
        return _in_any_chain().bind(inputs[0].any()), None

    return jax_internals.new_primitive("in_any_chain", lambda one: one, lambda one: one, batched)


def _run(piece: Any, *inputs: Any) -> Array:
    value: Array = jax_internals.run_jaxpr(*jax_internals.open_jaxpr(piece), inputs)[0]
    return value


def _as_loop(count: Array, *read: Array, piece: Any) -> Array:
    """The loop is in a branch, or XLA would run its loop-invariant work even for a count of 0."""

    def zeros() -> Array:
        return jnp.zeros(piece.out_avals[0].shape, piece.out_avals[0].dtype)

    def add(k: Array, total: Array) -> Array:
        return total + _run(piece, k, *read)

    summed: Array = lax.cond(
        count > 0, lambda: lax.fori_loop(jnp.int32(0), count, add, zeros()), zeros
    )
    return summed


def _batched(inputs: Any, axes: Any, *, piece: Any) -> tuple[Array, int]:
    (counts, *read), (count_axis, *read_axes) = inputs, axes
    if count_axis is None:
        together = jax.vmap(functools.partial(_run, piece), (None, *read_axes))
        return ragged_sum(counts, lambda k: together(k, *read)), 0

    def of_one_chain(turn: Array) -> Array:
        ends = lax.associative_scan(jnp.add, counts)
        chain = (ends <= turn).sum(dtype=jnp.int32)
        own = [
            array if axis is None else lax.dynamic_index_in_dim(array, chain, axis, keepdims=False)
            for array, axis in zip(read, read_axes, strict=True)
        ]
        value = _run(piece, turn - (ends - counts)[chain], *own)
        chains = lax.broadcasted_iota(jnp.int32, (len(counts), *value.shape), 0)
        return jnp.where(chains == chain, value[None], 0)

    return ragged_sum(counts.sum(dtype=jnp.int32), of_one_chain), 0


@functools.cache
def _primitive() -> Any:
    return jax_internals.new_primitive(
        NAME, _as_loop, lambda *_, piece: piece.out_avals[0], _batched
    )
