"""Try a user's energy-change function against the full energy before trusting it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random

from jaxsa._core.cache import bounded_jit
from jaxsa._core.streams import fused_key
from jaxsa._core.tree import is_traced
from jaxsa.problems._box import Box
from jaxsa.problems._problem import Problem

_TRIALS = 48


def _trials(d: int, problem: Problem, box: Box | None, sigmas: Array) -> tuple[Array, ...]:
    n, structure = problem.sites, problem.structure
    assert structure is not None

    def nudge(key: Array, rows: Array, sigma: Array) -> Array:
        moved = rows + sigma * random.normal(key, rows.shape, rows.dtype)
        return moved if box is None else jnp.clip(moved, box.low, box.high)

    def trial(i: Array) -> tuple[Array, ...]:
        keys, sigma = (
            random.split(fused_key(jnp.full(2, i, jnp.uint32)), 4),
            sigmas[i % len(sigmas)],
        )
        x = nudge(
            keys[0], problem.first_state(random.key_data(keys[1]), box).astype(sigma.dtype), sigma
        )
        # Mistakes hide at the ends and among neighbours, so half of the trials go there.
        in_a_row = (i - d + jnp.arange(d)) % n
        anywhere = random.choice(keys[2], n, (d,), replace=False)
        sites = jnp.where(i < _TRIALS // 2, in_a_row, anywhere).astype(jnp.int32)
        new = nudge(keys[3], x, sigma)[sites]
        change = structure.change(x, sites, x[sites], new)
        return (
            sites,
            change,
            problem.energy_of_rows(x),
            problem.energy_of_rows(x.at[sites].set(new)),
        )

    return jax.lax.map(trial, jnp.arange(_TRIALS))


def check_change(problem: Problem, box: Box | None, d: int, sigmas: np.ndarray) -> None:
    trials = bounded_jit(_trials, static=1)(d, problem, box, sigmas)
    if is_traced(trials):
        return
    sites, change, before, after = map(np.asarray, trials)
    finite = np.isfinite(before) & np.isfinite(after)
    if not finite.any():
        return
    sites, change, before, after = sites[finite], change[finite], before[finite], after[finite]
    size, eps = np.maximum(abs(before), abs(after)), np.finfo(change.dtype).eps
    tolerance = 1e-3 * abs(after - before) + 200 * eps * (size + np.median(size))
    for i in np.flatnonzero(~(abs(change - (after - before)) <= tolerance))[:1]:
        raise ValueError(
            f"change disagrees with the energy: moving sites {sites[i].tolist()} takes the energy "
            f"from {before[i]:.7g} to {after[i]:.7g}, a change of {after[i] - before[i]:.7g}, but "
            f"it returned {change[i]:.7g}. It must be for all {d} sites moving at once; "
            'kernel="indexed" runs without it'
        )
