"""Batches: the tiles of chains that one compiled call takes, and their places on the host."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxsa._engine import plan

_BATCHES = 128  # A large group is cut into about this many, so that threads share it evenly.
_MOST_TILES = 16  # This limit per device keeps each compiled call short.


@dataclasses.dataclass(frozen=True)
class Batch:
    tiles: np.ndarray  # Positions in the flattened grid, as (tiles, tile).
    count: int  # How many of them are real; the rest is filler.

    def take(self, whole: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[self.tiles], whole)

    def store(self, whole: Any, tiles: Any) -> None:
        positions = self.tiles.ravel()[: self.count]
        for target, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(tiles), strict=True):
            target[positions] = leaf.reshape(self.tiles.size, *leaf.shape[2:])[: self.count]


def split(chains: np.ndarray, tile: int, devices: int, tiles: int | None = None) -> list[Batch]:
    """Split chains into equal batches: enough to share out, but too few for overhead to show.

    `tiles` sets the number of tiles in a batch, to fit a program that is already compiled.
    """
    tiles = tiles or devices * min(max(math.ceil(len(chains) / tile) // _BATCHES, 1), _MOST_TILES)
    parts = np.split(chains, range(tiles * tile, len(chains), tiles * tile))
    return [Batch(plan.tiled(part, tile, tiles), len(part)) for part in parts]


def allocate(count: int, tiles: Any) -> Any:
    """Allocate host arrays for `count` chains shaped like those of `tiles`."""
    return jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[2:]), leaf.dtype), tiles)
