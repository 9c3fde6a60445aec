"""Temperatures, and the smallest difference that counts, from the energy's own changes."""

import math

import numpy as np

from jaxsa._minimize.kit import Kit

ROUNDING = 64 * np.finfo(float).eps


class Scales:
    """Only differences of energy enter, so an offset changes nothing and a factor scales all."""

    def __init__(self, kit: Kit, starts: np.ndarray, energies: np.ndarray) -> None:
        self._kit = kit
        self.hot = self._typical_change(starts, energies, 0.3, 0.75) or 1.0
        self.update()

    def update(self) -> None:
        """Make `cold` low enough to hold a chain in the best well so far."""
        ledger, change = self._kit.ledger, 0.0
        if math.isfinite(ledger.energy):
            change = self._typical_change(ledger.x[None], np.array([ledger.energy]), 0.01, 0.25)
        self.cold = float(np.clip(change or math.inf, 1e-12 * self.hot, self.hot / 30))
        self._resolution = 1e-10 * min(change or math.inf, self.cold)

    @property
    def slack(self) -> float:
        """Energies near the best that differ by less than this are equal."""
        energy = self._kit.ledger.energy
        return self._resolution + ROUNDING * abs(energy) if math.isfinite(energy) else 0.0

    def _typical_change(
        self, points: np.ndarray, energies: np.ndarray, size: float, quantile: float
    ) -> float:
        """Of the energy, when one coordinate moves by so many units. Zero if it never changes."""
        region, random, count = self._kit.region, self._kit.random, sample_size(self._kit) // 2
        if not count:
            return 0.0
        moved = np.resize(points, (count, region.size))
        chosen = np.resize(random.permutation(np.flatnonzero(region.free)), count)
        moved[np.arange(count), chosen] += (
            size * region.unit[chosen] * random.choice([-1, 1], count)
        )
        changes = abs(self._kit.objective.energies(region.fold(moved)) - np.resize(energies, count))
        changes = changes[np.isfinite(changes) & (changes > 0)]
        return float(np.quantile(changes, quantile)) if len(changes) else 0.0


def sample_size(kit: Kit) -> int:
    """How many points to spend on a first look."""
    return max(min(kit.ledger.left // 16, 64 if kit.objective.relay is None else 24), 1)
