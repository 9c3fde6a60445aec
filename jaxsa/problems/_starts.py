"""Random starts that jaxsa supplies. Unlike closures, two equal ones share a compilation."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsa._core.lattice import Lattice
from jaxsa.problems._box import read_bounds


@dataclasses.dataclass(frozen=True)
class UniformStart:
    """Draws a start in a centred cube."""

    shape: tuple[int, ...]
    half_side: float

    def __call__(self, key: Array) -> Array:
        cube = jax.random.uniform(key, self.shape, minval=-self.half_side, maxval=self.half_side)
        return self._from_cube(cube)  # type: ignore[no-any-return]

    def sample(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Draw `count` starts with NumPy."""
        cubes = random.uniform(-self.half_side, self.half_side, (count, *self.shape))
        return np.asarray(self._from_cube(cubes))

    def _from_cube(self, points: Any) -> Any:
        return points

    def fits(self, low: np.ndarray, high: np.ndarray) -> bool:
        return bool((low <= -self.half_side).all() and (high >= self.half_side).all())


@dataclasses.dataclass(frozen=True)
class CellStart(UniformStart):
    """Draws a start in a periodic cell. Along open directions it spans the centred cube."""

    lattice: Lattice

    def _from_cube(self, points: Any) -> Any:
        vectors = self.lattice.vectors
        across = np.linalg.svd(vectors)[2][len(vectors) :]
        edges = np.concatenate([vectors / (2 * self.half_side), across]).astype(points.dtype)
        middle = np.broadcast_to(vectors.sum(axis=0) / 2, points.shape).astype(points.dtype)
        return middle + sum(points[..., k, None] * edge[None] for k, edge in enumerate(edges))

    def fits(self, low: np.ndarray, high: np.ndarray) -> bool:
        size = self.shape[1]
        corners = self._from_cube(
            self.half_side * (2.0 * np.indices([2] * size) - 1).T.reshape(-1, size)
        )
        low, high = (np.resize(side, self.shape) for side in (low, high))
        return bool((low <= corners.min(axis=0)).all() and (high >= corners.max(axis=0)).all())


def with_start(start: UniformStart, options: dict[str, Any]) -> dict[str, Any]:
    """Add a default start, unless the user's bounds cut into it: then start inside those."""
    if options.get("x0") is not None:
        return options
    if options.get("bounds") is not None and not start.fits(*read_bounds(options["bounds"])):
        return options
    return {**options, "x0": start}
