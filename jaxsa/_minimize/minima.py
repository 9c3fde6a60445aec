"""A record of the lowest distinct minima that a search has found."""

import dataclasses
from collections.abc import Callable

import numpy as np

_APART = 1e-3  # Points whose signatures differ by less are one minimum.


@dataclasses.dataclass
class Minimum:
    x: np.ndarray
    energy: float
    signature: np.ndarray


def cluster_signature(x: np.ndarray, site_size: int) -> np.ndarray:
    """Return the sorted radii, which do not change with rotation, shift or renumbering."""
    points = x.reshape(-1, site_size)
    radii = np.sort(np.linalg.norm(points - points.mean(axis=0), axis=1))
    return radii / (4 * radii.mean() or 1)


class Minima:
    def __init__(self, signature: Callable[[np.ndarray], np.ndarray], keep: int) -> None:
        self._signature, self._keep = signature, keep
        self.found: list[Minimum] = []  # The lowest first.
        self.slack = np.inf  # Points whose energies differ by more are never one minimum.

    def same(self, a: np.ndarray, b: np.ndarray) -> bool:
        return bool(abs(self._signature(a) - self._signature(b)).max() < _APART)

    def wanted(self, x: np.ndarray, energy: float) -> bool:
        """Return True if `add` would make a new entry for this point."""
        room = len(self.found) < self._keep or energy < self.found[-1].energy
        return room and bool(np.isfinite(energy)) and self._twin(self._signature(x), energy) is None

    def add(self, x: np.ndarray, energy: float) -> None:
        new = Minimum(x.copy(), float(energy), self._signature(x))
        twin = self._twin(new.signature, energy)
        if np.isfinite(energy) and (twin is None or energy <= twin.energy):
            others = [one for one in self.found if one is not twin]
            self.found = sorted([new, *others], key=lambda one: one.energy)[: self._keep]

    def correct_best(self, energy: float) -> None:
        """Give the lowest minimum the function's own value, which differs by rounding."""
        self.found = self.found if np.isfinite(energy) else []
        for i, one in enumerate(self.found):
            one.energy = max(one.energy, energy) if i else energy

    def _twin(self, signature: np.ndarray, energy: float) -> Minimum | None:
        level = (one for one in self.found if abs(one.energy - energy) <= self.slack)
        return next((one for one in level if abs(one.signature - signature).max() < _APART), None)
