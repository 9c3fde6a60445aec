"""Dynamic lattice search (Shao, Cheng and Cai 2004): the best places for the worst-bound particles.

They are lifted off, and their places and the vacant ones form a lattice. Many random fillings of
it are annealed at once, by counting contacts. So this needs no evaluation of the energy, and serves
any. Only the best few fillings are relaxed in full.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsa._core.lattice import Lattice
from jaxsa._minimize.methods.hopping import geometry

# All these constants are heuristics.
_SITES, _FILLINGS, _MOST_LIFTED = 256, 16, 48
_MOVES, _HEAT = 4, 0.5  # For each lifted particle; and the first temperature, in bonds.
_STEEPNESS = 4, 12  # The range of Morse's ρ, which is drawn afresh for each lattice.


def example() -> tuple[Any, Any]:
    """Arguments of the shapes that `fill` always gets, so that it is compiled once."""
    noise = np.zeros((_FILLINGS, _SITES + (_MOVES + 1) * _MOST_LIFTED + 1), np.float32)
    return (
        np.zeros((_SITES, _SITES), np.float32),
        np.zeros(_SITES, np.float32),
        np.int32(0),
    ), noise


def _lowest(score: Array) -> Array:
    """`argmin` along rows, to within 0.002. XLA vectorises `minimum`, so bits hold the place."""
    bits = lax.bitcast_convert_type(jnp.maximum(score + 64, 0), jnp.int32)
    packed = bits & -_SITES | lax.broadcasted_iota(jnp.int32, score.shape, 1)
    return functools.reduce(jnp.minimum, jnp.split(packed, 16, axis=1)).min(axis=1) & _SITES - 1


def fill(shared: tuple[Array, Array, Array], noise: Array) -> Array:
    """Add `count` particles, and then keep moving the worst to the best vacancy, ever less noisily.

    `pairs` is the energy between sites, and `field` that of each with the core.
    """
    pairs, field, count = shared
    site, steps = jnp.arange(_SITES, dtype=jnp.int32)[None], (_MOVES + 1) * count

    def toggle(state: tuple[Array, Array], score: Array, sign: Any) -> tuple[Array, Array]:
        chosen = _lowest(score)
        rows = pairs.at[chosen].get(mode="promise_in_bounds")
        return state[0] + sign * (site == chosen[:, None]), state[1] + sign * rows

    def step(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        heat = _HEAT * jnp.maximum(1 - 1.2 * i.astype(noise.dtype) / steps, 0.02)
        own, other = (heat * lax.dynamic_slice_in_dim(noise, i + k, _SITES, 1) for k in (0, 1))
        lifts = (i >= count).astype(noise.dtype)
        state = toggle(state, jnp.where(state[0] > 0, -state[1] - own, jnp.inf), -lifts)
        return toggle(state, jnp.where(state[0] > 0, jnp.inf, state[1] - other), 1)

    empty = jnp.zeros((len(noise), _SITES), noise.dtype)
    filled: Array = lax.fori_loop(np.int32(0), steps, step, (empty, empty + field[None]))[0]
    return filled > 0


def fill_on_host(shared: tuple[np.ndarray, np.ndarray, int], noise: np.ndarray) -> np.ndarray:
    """`fill` in NumPy."""
    pairs, field, count = shared
    filled, energy = np.zeros((len(noise), _SITES), bool), np.tile(field, (len(noise), 1))
    own, steps = np.arange(len(noise)), (_MOVES + 1) * int(count)
    for i in range(steps):
        heat = _HEAT * max(1 - 1.2 * i / steps, 0.02)
        if i >= count:
            worst = np.where(filled, energy + heat * noise[:, i : i + _SITES], -np.inf).argmax(1)
            filled[own, worst], energy = False, energy - pairs[worst]
        best = np.where(filled, np.inf, energy - heat * noise[:, i + 1 : i + 1 + _SITES]).argmin(1)
        filled[own, best], energy = True, energy + pairs[best]
    return filled


def rearranged(
    points: np.ndarray,
    movable: np.ndarray,
    lattice: Lattice | None,
    program: Callable[..., Any],
    random: np.random.Generator,
    count: int,
) -> list[np.ndarray]:
    """Up to `count` other arrangements of the points, which are in bonds; the likeliest first."""
    steepness, free = float(np.exp(random.uniform(*np.log(_STEEPNESS)))), np.flatnonzero(movable)
    binding = geometry.contacts(geometry.squared(points[free], points, lattice), steepness).sum(1)
    most = min(len(free), max(len(points) // 3, 1), _MOST_LIFTED)
    worst_first = np.argsort(-binding + 0.3 * random.standard_normal(len(free)))
    lifted = free[worst_first[: random.integers(-(-most // 4), most + 1)]]
    core = np.delete(points, lifted, axis=0)
    vacant = geometry.vacancies(points if random.random() < 0.6 else core, lattice)
    vacant = vacant[geometry.squared(vacant, points[lifted], lattice).min(axis=1) > 0.1]
    sites = np.concatenate([points[lifted], vacant])[:_SITES]
    size = len(sites)
    among, with_core = (
        geometry.contacts(geometry.squared(sites, one, lattice), steepness) for one in (sites, core)
    )
    np.fill_diagonal(among, 0)
    (pairs, field, _), noise = example()
    pairs[:size, :size], field[:size], field[size:] = among, with_core.sum(axis=1), 1e6
    noise[:] = -np.log(random.standard_exponential(noise.shape, np.float32) + 1e-9)
    filled = np.asarray(program((pairs, field, np.int32(len(lifted))), noise))[:, :size]
    filled = filled[filled[:, len(lifted) :].any(axis=1)]
    chosen = np.nonzero(filled)[1].reshape(len(filled), len(lifted))

    # A metal's energy goes as the root of its contacts, so half of the rankings count that way.
    own = among[chosen[:, :, None], chosen[:, None]].sum(axis=2) + field[chosen]
    inner = geometry.contacts(geometry.squared(core, core, lattice), steepness).sum(axis=1) - 3
    bonds = -np.concatenate([own, inner + with_core[chosen].sum(axis=1)], axis=1).astype(float)
    score = -(np.sign(bonds) * abs(bonds) ** random.choice([0.5, 1])).sum(axis=1)
    found = []
    for filling in chosen[np.unique(score.round(2), return_index=True)[1][:count]]:
        moved, arrived = np.delete(lifted, filling[filling < len(lifted)]), filling >= len(lifted)
        found.append(points.copy())
        found[-1][random.permutation(moved)] = sites[filling[arrived]]
    return found
