"""Two particles of unlike species trade places."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, random

from jaxsa._core.space import Space, kinds_of
from jaxsa._core.tree import node
from jaxsa.moves._move import Move, Selection
from jaxsa.moves._permuting import below


@node
class Swap(Move):
    """A site keeps its species, so the choice of a pair ignores the state and is symmetric."""

    # A row for each movable site, by species: the site, and its species' first row and count.
    table: Any = None

    def fitted(self, space: Space, dtype: Any) -> Move:
        if space.species is None:
            raise ValueError(
                "swap has nothing to swap: give the problem species=[...], or a permutation"
            )
        kinds = kinds_of(space.species)[space.movable]
        order = np.argsort(kinds, kind="stable")
        _, first, count = np.unique(kinds[order], return_index=True, return_counts=True)
        if len(count) < 2:
            raise ValueError(
                "swap has nothing to swap: every particle that can move is of species "
                f"{space.species[space.movable[0]]!r}"
            )
        columns = space.movable[order], np.repeat(first, count), np.repeat(count, count)
        return Swap(np.stack(columns, axis=1).astype(np.int32))

    def draw_noise(self, key: Array, shape: tuple[int, int, int], dtype: Any) -> Any:
        """Draw a pair for each step: any particle, and any particle of another species."""
        table = jnp.asarray(self.table)
        uniform = random.uniform(key, (2, shape[0]), jnp.float32)

        site, first, count = (column[below(uniform[0], len(table))] for column in table.T)
        other = below(uniform[1], len(table) - count)
        return jnp.stack([site, table[:, 0][other + count * (other >= first)]], axis=1)

    def swapped(self, noise: Any) -> tuple[Array, Array]:
        return jnp.ones(noise.shape[:-1], bool), noise

    def make_proposal(self, memory: Any, noise: Any, selection: Selection) -> tuple[Array, Array]:
        rows = selection.values
        if selection.sites is not None:  # The kernel has put the pair first.
            new = jnp.concatenate([rows[1:2], rows[:1], rows[2:]])
        else:
            site = jnp.arange(len(rows), dtype=jnp.int32)[:, None]
            pair = rows[noise]
            new = jnp.where(site == noise[0], pair[1:], jnp.where(site == noise[1], pair[:1], rows))
        return new, jnp.zeros((), rows.dtype)

    @property
    def swaps(self) -> bool:
        return True

    @property
    def uses_sigma(self) -> bool:
        return False


def swap() -> Move:
    """Two items of a permutation, or two particles of unlike species, trade places.

    d and σ² do not apply, and frozen sites take no part. Particles need `species`: one is drawn
    uniformly, and the other among those of another species.

    >>> from jaxsa import moves
    >>> alloy = moves.mixture([moves.gaussian(), moves.swap()], [9, 1])
    """
    return Swap()
