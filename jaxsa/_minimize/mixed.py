"""The move of a search: one-site steps, long jumps, and moves along correlated directions.

It is one move and not a `mixture`, so that a step draws a handful of numbers whatever the size of
the problem, and all three kinds share one compilation.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, random

from jaxsa._core.space import Space
from jaxsa._core.tree import node
from jaxsa.moves._move import Move, Outcome, Selection

_FITTED, _ALONG = 0.25, 0.2  # Shares of the steps. The rest are long jumps.
_SHORTEST_JUMP = 0.04


@node
class Mixed(Move):
    """With an `archive` of recent states it picks its own sites; without, it moves the one given.

    The difference of two recent states lies along the valley that the chains fill, and a whole
    difference leads from well to well, as in differential evolution.
    """

    unit: Any  # Rows.
    archive: Any

    def init_memory(self, space: Space, dtype: Any) -> Any:
        return np.full(space.sites, 0.1, dtype)  # Each site's step, in units.

    def draw_noise(self, key: Array, shape: tuple[int, int, int], dtype: Any) -> Any:
        return random.uniform(key, (shape[0], 3 + shape[2]), jnp.float32)

    def make_proposal(self, memory: Any, noise: Any, selection: Selection) -> tuple[Array, Array]:
        (kind, pick, size), x = noise[:3], selection.values
        length = jnp.where(kind < _FITTED, selection.take(memory), _SHORTEST_JUMP**size)
        shift = length[:, None] * selection.take(self.unit) * (2 * noise[None, 3:] - 1)
        if self.archive is not None:
            count = len(self.archive)
            first = _index(pick, count)
            second = (first + 1 + _index(noise[3], count - 1)) % count
            multiple = (0.2 / math.sqrt(x.size)) ** jnp.maximum(1.25 * size - 0.25, 0)
            along = multiple * (self.archive[first] - self.archive[second])
            one_site = jnp.where(_chosen(pick, len(x))[:, None], shift, 0)
            shift = jnp.where(kind < 1 - _ALONG, one_site, along)
        return x + shift, jnp.zeros((), x.dtype)

    def update_memory(self, memory: Any, noise: Any, selection: Selection, outcome: Outcome) -> Any:
        """These factors balance where about 0.44 of the steps are accepted."""
        now, fitted = selection.take(memory), noise[0] < _FITTED
        if self.archive is not None:
            fitted &= _chosen(noise[1], len(now))
        then = jnp.minimum(now * jnp.where(outcome.accepted, 1.6, 0.69), 1)
        return selection.add(memory, jnp.where(fitted, then - now, 0))


def _index(uniform: Array, count: int) -> Array:
    return jnp.minimum((uniform * count).astype(jnp.int32), count - 1)


def _chosen(uniform: Array, sites: int) -> Array:
    return jnp.arange(sites) == _index(uniform, sites)
