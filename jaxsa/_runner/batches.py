"""Between chains along one axis, on the host, and the tiles that one compiled call takes."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxsa._engine import plan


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


def split(chains: np.ndarray, tile: int, devices: int) -> list[Batch]:
    """Equal batches: enough to share out, but not so many that Python's overhead shows."""
    tiles = devices * min(max(math.ceil(len(chains) / tile) // 128, 1), 16)
    parts = np.split(chains, range(tiles * tile, len(chains), tiles * tile))
    return [Batch(plan.tiled(part, tile, tiles), len(part)) for part in parts]


def allocate(count: int, tiles: Any) -> Any:
    """Room on the host for `count` chains shaped like those of `tiles`."""
    return jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[2:]), leaf.dtype), tiles)
