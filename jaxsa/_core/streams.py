"""Random keys, derived from (seed, cell, chain, step) and nothing else.

The generator is JAX's own Threefry-2x32-20 (Salmon et al., SC 2011). It is spelt out here because
JAX runs its rounds as a loop over memory on a CPU, which is three to four times slower than
letting them fuse, and makes one 32-bit number of the two that each hash gives.

The fast generator makes its keys in the same way, and its numbers with 13 rounds. That is the
fewest in which the authors' tests found no flaw (threefry.h of their library, Random123).
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from jaxsa._core.tree import is_traced

ROUNDS, FAST_ROUNDS = 20, 13
_ROTATIONS = np.array([[13, 15, 26, 6], [17, 29, 16, 24]], np.uint32)
# The functions of `lax` are several times faster to trace than the operators of an array.
_IN_JAX = lax.add, lax.bitwise_xor, lax.bitwise_or, lax.shift_left, lax.shift_right_logical
_IN_NUMPY = np.add, np.bitwise_xor, np.bitwise_or, np.left_shift, np.right_shift


def _mix(a: Any, b: Any, rotations: Any, words: Any, i: Any) -> tuple[Any, Any]:
    """Four rounds and the i-th injection of the key, or fewer rounds alone; in NumPy or JAX."""
    operations: Any = _IN_NUMPY if isinstance(a, np.ndarray) else _IN_JAX
    add, xor, join, up, down = operations
    for rotation in rotations:
        a = add(a, b)
        b = xor(a, join(up(b, rotation), down(b, 32 - rotation)))
    if len(rotations) < 4:
        return a, b
    return add(a, words[0]), add(b, add(words[1], i))


def _schedule(key: Any) -> list[Any]:
    return [key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)] * 3


def _unrolled(key: Any, high: Any, low: Any, rounds: int = ROUNDS) -> tuple[Any, Any]:
    words = _schedule(key)
    a, b = high + words[0], low + words[1]
    for i, done in enumerate(range(0, rounds, 4), start=1):
        a, b = _mix(a, b, _ROTATIONS[(i - 1) % 2, : rounds - done], words[i:], np.uint32(i))
    return a, b


def _rolled(key: Any, high: Any, low: Any) -> tuple[Any, Any]:
    """The rounds as a loop. It carries the key and state in one array, which compiles fastest."""

    def turn(i: Array, state: Array) -> Array:
        a, b, spent, *words = state
        rotations = [jnp.where(i % 2 == 1, odd, even) for odd, even in _ROTATIONS.T]
        return jnp.stack([*_mix(a, b, rotations, words, i.astype(jnp.uint32)), *words, spent])

    state = jnp.stack(jnp.broadcast_arrays(high + key[0], low + key[1], *_schedule(key)[:3]))
    state = lax.fori_loop(np.uint32(1), np.uint32(6), turn, state)
    return state[0], state[1]


# These are jitted, so that each is traced once for each shape.
_MANY = {rounds: jax.jit(partial(_unrolled, rounds=rounds)) for rounds in (ROUNDS, FAST_ROUNDS)}


@jax.jit
def _few(key: Any, high: Any, low: Any) -> Any:
    """Hash keys and single draws, which XLA may fuse into a loop along which they do not vary.

    LLVM's vectoriser takes exponential time over such rounds. A loop keeps them apart.
    """
    return lax.platform_dependent(key, high, low, cpu=_rolled, default=_unrolled)


def _counted(key: Array, shape: tuple[int, ...], rounds: Any) -> Any:
    counts = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape + (1,) * (key.ndim - 1))
    return rounds(key.reshape(2, *[1] * len(shape), *key.shape[1:]), np.uint32(0), counts)


def _joined(key: Array, count: int, many: Any) -> Array:
    return jnp.stack(_counted(key, (count,), many))


def _in_memory(function: Callable[[Array], Array], operand: Array) -> Array:
    """``function(operand)``, from a branch that XLA cannot fuse with whatever reads it."""

    def never(operand: Array) -> Array:
        return jnp.zeros_like(jax.eval_shape(function, operand))

    held: Array = lax.cond(lax.optimization_barrier(True), function, never, operand)
    return held


def _joined_in_one_pass(key: Array, count: int, many: Any) -> Array:
    """XLA's CPU loops have one output, so both words of a hash leave as one complex number."""

    def pack(key: Array) -> Array:
        return lax.complex(*(word.view(jnp.float32) for word in _counted(key, (count,), many)))

    def unpack(pairs: Array) -> Array:
        first = lax.broadcasted_iota(jnp.int32, (2, *pairs.shape), 0) == 0
        a, b = (part.view(jnp.uint32)[None] for part in (pairs.real, pairs.imag))
        return jnp.where(first, a, b)

    pairs = _in_memory(pack, key)
    # Along the last axis, a loop that chose between the two words would not be vectorised.
    return unpack(pairs) if key.ndim > 1 else _in_memory(unpack, pairs)


def bits(key: Array, width: int, shape: tuple[int, ...], rounds: int = ROUNDS) -> Array:
    """Random bits from key data of shape (2,), or (2, chains) for a trailing axis of chains.

    Counter i gives two words: number i of 64 bits, or numbers i and i + half of 32.
    """
    size, chains, many = math.prod(shape), key.shape[1:], _MANY[rounds]
    if width == 64:
        a, b = _counted(key, shape, many if size > 1 else _few)
        return (a.astype(jnp.uint64) << np.uint64(32)) | b.astype(jnp.uint64)
    if size <= 2:
        words = jnp.stack(_counted(key, (1,), _few))
    else:
        count = (size + 1) // 2
        cpu = partial(_joined_in_one_pass, count=count, many=many)
        default = partial(_joined, count=count, many=many)
        words = lax.platform_dependent(key, cpu=cpu, default=default)
    return words.reshape(-1, *chains)[:size].reshape(shape + chains).astype(f"uint{width}")


def derive(key: Array, high: Any, low: Any) -> Array:
    """Key data, of shape (2,), for the stream that two counters name within another."""
    counters = (jnp.asarray(counter).astype(jnp.uint32) for counter in (high, low))
    return jnp.stack(_few(key, *counters))


def _implementation(rounds: int, name: str, tag: str) -> Any:
    return jax.extend.random.define_prng_impl(
        key_shape=(2,),
        seed=lambda seed: jnp.stack([jnp.zeros((), jnp.uint32), seed.astype(jnp.uint32)]),
        split=lambda key, shape: jnp.stack(_counted(key, shape, _few), axis=-1),
        random_bits=partial(bits, rounds=rounds),
        fold_in=lambda key, data: derive(key, 0, data),
        name=name,
        tag=tag,
    )


_IMPLEMENTATIONS = {
    ROUNDS: _implementation(ROUNDS, "jaxsa_threefry", "jsa"),
    FAST_ROUNDS: _implementation(FAST_ROUNDS, "jaxsa_threefry13", "jsa13"),
}


def fused_key(data: Array, *, fast: bool = False) -> Array:
    """A key for `jax.random` whose rounds XLA can fuse."""
    return random.wrap_key_data(data, impl=_IMPLEMENTATIONS[FAST_ROUNDS if fast else ROUNDS])


def rounds_of(key: Array) -> int | None:
    """The rounds of a `fused_key`, or None for any other kind of key."""
    own = random.key_impl(key)
    return next((rounds for rounds, kind in _IMPLEMENTATIONS.items() if own == kind), None)


def standard_key(data: Array) -> Array:
    """The kind of key that users' functions get, since not all of `jax.random` takes others."""
    return random.wrap_key_data(data, impl="threefry2x32")


def chain_streams(seed: Any, i: np.ndarray, j: np.ndarray, chain: np.ndarray) -> tuple[Any, Any]:
    """Key data for the steps, and for the start, of chains at these places in a grid.

    This uses NumPy unless the seed is traced, since compiling would take longer than NumPy does.
    """
    xp, rounds = (jnp, _few) if is_traced(seed) else (np, _unrolled)
    i, j, chain = (index.astype(np.uint32) for index in (i, j, chain))
    zero = np.zeros_like(i)
    cell = rounds((zero, zero + xp.asarray(seed, np.uint32)), i, j)
    return xp.stack(rounds(cell, zero, chain), -1), xp.stack(rounds(cell, zero + 1, chain), -1)
