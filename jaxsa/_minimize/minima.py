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


class Minima:
    """Points with one `signature` are one minimum."""

    def __init__(self, signature: Callable[[np.ndarray], np.ndarray], keep: int) -> None:
        self._signature, self.keep = signature, keep
        self.found: list[Minimum] = []  # The lowest first.
        self.slack = np.inf  # Points whose energies differ by more are never one minimum.
        self._has_dropped = False

    def compare_by(self, signature: Callable[[np.ndarray], np.ndarray]) -> None:
        self._signature = signature
        for one in self.found:
            one.signature = signature(one.x)

    def same(self, a: np.ndarray, b: np.ndarray) -> bool:
        return bool(abs(self._signature(a) - self._signature(b)).max() < _APART)

    @property
    def is_single(self) -> bool:
        """Whether exactly one minimum has been seen."""
        return len(self.found) == 1 and not self._has_dropped

    @property
    def highest_wanted(self) -> float:
        """A new minimum is kept only if it lies below this."""
        return self.found[-1].energy if len(self.found) >= max(self.keep, 1) else np.inf

    def add(self, x: np.ndarray, energy: float) -> None:
        new = Minimum(x.copy(), float(energy), self._signature(x))
        twin = self._twin(new.signature, energy)
        if np.isfinite(energy) and (twin is None or energy <= twin.energy):
            others = [one for one in self.found if one is not twin]
            self._has_dropped |= len(others) >= self.keep
            self.found = sorted([new, *others], key=lambda one: one.energy)[: self.keep]

    def restore(self, points: np.ndarray, energies: np.ndarray) -> None:
        """Take minima that are known to be distinct."""
        known = (
            Minimum(x, float(energy), self._signature(x))
            for x, energy in zip(points, energies, strict=True)
        )
        self.found = sorted(known, key=lambda one: one.energy)

    def correct_best(self, energy: float) -> None:
        """Give the lowest minimum the function's own value, which differs by rounding."""
        self.found = self.found if np.isfinite(energy) else []
        for i, one in enumerate(self.found):
            one.energy = max(one.energy, energy) if i else energy

    def _twin(self, signature: np.ndarray, energy: float) -> Minimum | None:
        level = (one for one in self.found if abs(one.energy - energy) <= self.slack)
        return next((one for one in level if abs(one.signature - signature).max() < _APART), None)
