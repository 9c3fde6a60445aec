"""Temperatures and tolerances, measured from sampled changes of the energy."""

import math

import numpy as np

from jaxsa._minimize.context import SearchContext

ROUNDING = 64 * np.finfo(float).eps
# These are heuristics. A probe is a step in units, and the quantile to take of the changes.
_HOT_PROBE, _COLD_PROBE = (0.3, 0.75), (0.01, 0.25)
_LEAST_COOLING, _COLDEST = 30, 1e-12  # `cold` lies between `hot * _COLDEST` and `hot / 30`.


class Scales:
    """Only differences of energy enter, so an offset changes nothing and a factor scales all."""

    def __init__(self, context: SearchContext, starts: np.ndarray, energies: np.ndarray) -> None:
        self._context = context
        self.hot = self._typical_change(starts, energies, *_HOT_PROBE) or 1.0
        self.update()

    def update(self) -> None:
        """Make `cold` low enough to hold a chain in the best well so far."""
        budget, change = self._context.budget, 0.0
        if math.isfinite(budget.energy):
            change = self._typical_change(budget.x[None], np.array([budget.energy]), *_COLD_PROBE)
        self.cold = float(
            np.clip(change or math.inf, _COLDEST * self.hot, self.hot / _LEAST_COOLING)
        )
        share = 1e-8 if self._context.objective.constraints.parts else 1e-10
        self._resolution = share * min(change or math.inf, self.cold)

    @property
    def slack(self) -> float:
        """Energies near the best that differ by less than this are equal."""
        energy, noise = self._context.budget.energy, self._context.budget.noise
        return noise + self._resolution + ROUNDING * abs(energy) if math.isfinite(energy) else 0.0

    def _typical_change(
        self, points: np.ndarray, energies: np.ndarray, size: float, quantile: float
    ) -> float:
        """Return how much the energy changes when one coordinate moves `size` units, or 0."""
        region, random = self._context.region, self._context.random
        if not (count := sample_size(self._context) // 2):
            return 0.0
        moved = np.resize(points, (count, region.size))
        chosen = np.resize(random.permutation(np.flatnonzero(region.free)), count)
        signs = random.choice([-1, 1], count)
        moved[np.arange(count), chosen] += size * region.unit[chosen] * signs
        after = self._context.objective.probe(region.fold(moved))
        changes = abs(after - np.resize(energies, count))
        changes = changes[np.isfinite(changes) & (changes > 0)]
        return float(np.quantile(changes, quantile)) if len(changes) else 0.0


def sample_size(context: SearchContext) -> int:
    """Return how many points to spend on a first sample of the energy."""
    return max(min(context.budget.left // 16, 24 if context.objective.on_host else 64), 1)
