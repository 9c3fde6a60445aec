"""Ways out of a minimum."""

import numpy as np

from jaxsa._minimize.region import Region

_VACANCIES = 64


def _distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    a, b = a - b[0], b - b[0]  # The sums below would cancel far from the origin.
    squared = (a * a).sum(axis=1)[:, None] + (b * b).sum(axis=1) - 2 * a @ b.T
    return np.sqrt(np.maximum(squared, 0))


def _bond_length(points: np.ndarray) -> float:
    """The median distance from a particle to its nearest neighbour."""
    apart = _distances(points, points)
    np.fill_diagonal(apart, np.inf)
    return float(np.sort(apart.min(axis=1))[len(points) // 2])


class Mover:
    """`site_size` is that of a cluster's particles, or None for any other problem."""

    def __init__(self, region: Region, random: np.random.Generator, site_size: int | None) -> None:
        self._region, self._random, self._site_size = region, random, site_size

    def bond_length(self, x: np.ndarray) -> float:
        return _bond_length(x.reshape(-1, self._site_size or 1))

    def shake(self, x: np.ndarray, size: float) -> np.ndarray:
        """Move every coordinate by up to so many bond lengths, or else units."""
        length = self._region.unit
        if self._site_size is not None:
            x = self._centred(x)
            length = np.full_like(x, self.bond_length(x) or length[0])
        return self._region.fold(x + size * length * self._random.uniform(-1, 1, len(x)))

    def relocate(self, x: np.ndarray, binding: np.ndarray) -> np.ndarray:
        """Move one of the worst-bound particles to the best of some hollows on the surface."""
        random, points = self._random, self._centred(x).reshape(len(binding), -1)
        movable = np.flatnonzero(self._region.free.reshape(points.shape).any(axis=1))
        worst_first = movable[np.argsort(-binding[movable])]
        chosen = worst_first[min(random.geometric(0.5), len(movable)) - 1]
        bond, others = (
            _bond_length(points) or self._region.unit[0],
            np.delete(points, chosen, axis=0),
        )
        away = random.standard_normal((_VACANCIES, points.shape[1]))
        away *= bond / np.linalg.norm(away, axis=1, keepdims=True)
        places = others[random.integers(len(others), size=_VACANCIES)] + away
        apart = _distances(places, points) / bond
        # A hollow has many neighbours and touches none, not even the particle's old place.
        score = np.clip(1.6 - apart, 0, 0.5).sum(axis=1) - 100 * np.maximum(0.8 - apart, 0).sum(
            axis=1
        )
        points[chosen] = places[np.argmax(score)]
        return self._region.fold(points.ravel())

    def _centred(self, x: np.ndarray) -> np.ndarray:
        """A pair energy does not change with a shift, so keep the cluster off the walls."""
        region = self._region
        points, low, high = (
            a.reshape(-1, self._site_size or 1) for a in (x, region.low, region.high)
        )
        shift = ((low - points).max(axis=0) + (high - points).min(axis=0)) / 2
        return (points + np.where(np.isfinite(shift), shift, 0)).ravel()
