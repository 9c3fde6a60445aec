"""A coordinate scan searches along each axis through one point, and combines the gains."""

from typing import Any

import numpy as np

from jaxsa._minimize.budget import ANNEALING
from jaxsa._minimize.context import Point, SearchContext, lowest
from jaxsa._minimize.methods.interface import Method, start_spread
from jaxsa._minimize.scales import Scales

_NUMBERS = 2**18  # The points that are held at once have at most this many coordinates in all.
_FIRST, _DOUBLINGS = 32, 5  # The values tried on each axis double from run to run: a heuristic.
_PER_DIP = 8  # One dip is refined for every so many values, so a scan needs at least this many.


class CoordinateScan(Method):
    """This method scans from the best point so far, and polishes any gain."""

    share = 0.25

    def run(self, runs: int, scales: Scales) -> Point | None:
        budget, size = self.context.budget, self.context.region.size
        count = min(_FIRST * 2 ** min(runs, _DOUBLINGS), budget.left // (3 * size))
        if count < _PER_DIP:
            return None
        base, before = Point(budget.x, budget.energy), budget.nfev
        if (found := scan(self.context, base, count, start_spread(runs))) is base:
            return found
        return self.lbfgs.improve(
            found.x[None], np.array([found.energy]), 2 * (budget.nfev - before)
        )


def scan(context: SearchContext, base: Point, count: int, spread: float) -> Point:
    """Try `count` evenly spread values of each coordinate, then the best of many together.

    Where coordinates act apart, that puts each in its best well, for far fewer evaluations than
    chains need, since every chain must find every well for itself.
    """
    region, context.budget.phase = context.region, ANNEALING
    reach = np.where(region.closed, np.inf, spread * region.unit)
    sides = np.maximum(base.x - reach, region.low), np.minimum(base.x + reach, region.high)
    values, levels = base.x.copy(), np.full(region.size, base.energy)
    free, at_once = np.flatnonzero(region.free), max(_NUMBERS // (count * region.size), 1)
    for chosen in np.split(free, range(at_once, len(free), at_once)):
        values[chosen], levels[chosen] = _along_axes(context, base.x, chosen, sides, count)
    gains = int((levels < base.energy).sum())
    if not gains:
        return base
    rank = np.argsort(np.argsort(levels))
    sizes = np.unique(np.geomspace(1, gains, 8).round())
    combined = np.where(rank < sizes[:, None], values, base.x)
    return lowest(combined, context.objective.energies(combined), base)


def _along_axes(
    context: SearchContext, x: np.ndarray, chosen: np.ndarray, sides: Any, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the best value found for each chosen coordinate, and the energy there."""
    low, high = (side[chosen, None] for side in sides)
    own, spacing = np.arange(len(chosen)), (high - low) / count

    def energies_at(tried: np.ndarray) -> np.ndarray:
        points = np.tile(x, (*tried.shape, 1))
        points[own, :, chosen] = tried
        return context.objective.energies(points.reshape(-1, len(x))).reshape(tried.shape)

    coarse = np.minimum(low + spacing * (np.arange(count) + context.random.random(low.shape)), high)
    levels = energies_at(coarse)
    # A coarse point seldom beats a polished one, even in a deeper well: look closer at the dips.
    padded = np.pad(levels, ((0, 0), (1, 1)), constant_values=np.inf)
    dips = np.where((levels <= padded[:, :-2]) & (levels <= padded[:, 2:]), levels, np.inf)
    centres = np.take_along_axis(coarse, np.argsort(dips)[:, : count // _PER_DIP], axis=1)
    fine = centres[..., None] + spacing[..., None] * np.array([-0.4, -0.2, 0.2, 0.4])
    fine = np.clip(fine.reshape(len(chosen), -1), low, high)
    tried, levels = np.hstack([coarse, fine]), np.hstack([levels, energies_at(fine)])
    return tried[own, levels.argmin(axis=1)], levels.min(axis=1)
