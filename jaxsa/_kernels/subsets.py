"""Subsets of exactly d of n sites, for a block of steps.

`jax.random.choice(replace=False)` sorts all n sites. The uniform subsets here have the same law
but come from draws with replacement.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax, random


def _high_word(a: Array, b: Array) -> Array:
    """The high word of a · b. JAX 0.10 cannot compile `lax.mulhi` for several devices."""
    (a_high, a_low), (b_high, b_low) = ((word >> 16, word & 0xFFFF) for word in (a, b))
    middle = a_high * b_low + (a_low * b_low >> 16)
    return a_high * b_high + (middle >> 16) + (a_low * b_high + (middle & 0xFFFF) >> 16)


def _below(key: Array, limits: Array, steps: int) -> Array:
    """(len(limits), steps) integers, each uniform below its limit to within limit / 2³⁰."""
    draws = random.choice(key, 2**30, (len(limits), steps)).astype(jnp.uint32)
    limits = jnp.broadcast_to(limits.astype(jnp.uint32)[:, None], draws.shape)
    return _high_word(draws << 2, limits).astype(jnp.int32)


def _in_order(key: Array, n: int, count: int, steps: int, weights: Array | None) -> Array:
    def one(key: Array) -> Array:
        return random.choice(key, n, (count,), replace=False, p=weights)

    return jax.vmap(one)(random.split(key, steps)).astype(jnp.int32)


def indices(key: Array, n: int, d: int, steps: int, weights: Array | None) -> Array:
    """The sites of each step, (steps, d)."""
    if d == n:
        return jnp.broadcast_to(jnp.arange(n, dtype=jnp.int32), (steps, n))
    if weights is not None and d == 1:
        return random.choice(key, n, (steps, 1), p=weights).astype(jnp.int32)
    if weights is not None:
        return _in_order(key, n, d, steps, weights)

    # Floyd's algorithm: draw k is uniform on 0..top, or is top itself if that site is taken.
    tops = jnp.arange(n - d, n, dtype=jnp.int32)

    def settle(draws: Array, k: Array) -> tuple[Array, None]:
        site = lax.dynamic_index_in_dim(draws, k, allow_negative_indices=False)
        taken = (draws == site) & (jnp.arange(d) > k)[:, None]
        return jnp.where(taken, tops[:, None], draws), None

    chosen: Array = lax.scan(settle, _below(key, tops + 1, steps), jnp.arange(d - 1))[0]
    return chosen.T


def masks_by_sorting(key: Array, n: int, d: Array, steps: int, weights: Array | None) -> Array:
    """(steps, n) masks for a traced d, with no loop over sites: the form for accelerators."""
    order = _in_order(key, n, n, steps, weights)
    if weights is None:
        return order < d  # The inverse of a uniform permutation is one too.
    return jnp.argsort(order, axis=1) < d


def masks_by_selection(key: Array, n: int, d: Array, steps: int) -> Array:
    """(steps, n) masks for a traced d, by selection sampling.

    Each site joins with the probability (sites still wanted) / (sites not yet visited).
    """

    def visit(wanted: Array, draw: Array) -> tuple[Array, Array]:
        joins = draw < wanted
        return wanted - joins, joins

    draws = _below(key, jnp.arange(n, 0, -1), steps)
    return lax.scan(visit, jnp.full(steps, d, jnp.int32), draws)[1].T
