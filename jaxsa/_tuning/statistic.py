"""Per-chain statistics of a result, whose means are differentiated or tuned."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsa._core import checks
from jaxsa._core.tree import is_traced
from jaxsa._engine.grid import Grid
from jaxsa._result import Result

Statistic = Callable[[Result], Any]
_FIELDS = "best_energy", "energy", "acceptance", "jump_distance", "error", "success"


def read_statistic(statistic: Any, grid: Any) -> Statistic:
    """Return the function of a result that `statistic` names, or `statistic` if it is callable."""
    if not isinstance(grid, Grid):
        raise TypeError(f"expected a jaxsa.Grid, got {grid!r}")
    if callable(statistic):
        return statistic  # type: ignore[no-any-return]
    name = checks.one_of("statistic", statistic, (*_FIELDS, *grid.observe))
    if name in grid.observe:
        return lambda result: result.observed[name]
    if name == "error" and grid.problem.minimum is None:
        raise ValueError(f'the minimum of {grid.problem.name} is not known: use "best_energy"')
    if name != "success":
        return lambda result: getattr(result, name)
    if grid.target is None:
        raise ValueError('"success" is to reach the target: give the grid target=<an energy>')
    return lambda result: result.target_step < np.inf


def values_of(statistic: Statistic, result: Result) -> Array:
    """Evaluate the statistic for each chain, and check that it depends on that chain alone.

    The check replaces some chains by copies of others, in several ways, which must leave the
    values of the rest unchanged. Under `jax.jit` a failed check gives NaN instead of an error.
    """
    shape = result.energy.shape
    values = statistic(result)
    if np.shape(values)[: len(shape)] != shape:
        raise ValueError(
            f"the statistic must give a value for each chain, in an array that leads with the axes "
            f"{shape} as result.best_energy does, but it gave the shape {np.shape(values)}"
        )
    values = jnp.asarray(values)
    values = values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float)
    is_own = jnp.asarray(True)
    own = np.arange(math.prod(shape))
    for sources in 0 * own, own - own % 2, np.minimum(own | 1, own[-1]):
        other = statistic(jax.tree.map(functools.partial(_copies, shape, sources), result))
        kept = np.unravel_index(own[sources == own], shape)
        is_own &= jnp.allclose(jnp.asarray(other)[kept], values[kept], 1e-4, 0, equal_nan=True)
    if not is_traced(is_own) and not is_own:
        raise ValueError(
            "the statistic of a chain must depend on that chain alone, and this one changes with "
            "the others: take any minimum or mean over chains from an earlier run"
        )
    return values + jnp.where(is_own, 0, jnp.nan)


def _copies(shape: tuple[int, ...], sources: np.ndarray, leaf: Any) -> Any:
    """Give each chain the entries of its source, if the array has entries for each chain."""
    if np.shape(leaf)[: len(shape)] != shape:
        return leaf
    return leaf[np.unravel_index(sources, shape)].reshape(leaf.shape)
