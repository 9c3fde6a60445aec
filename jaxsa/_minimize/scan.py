"""Long one-site jumps from one point, all at once, with the gains combined."""

import numpy as np

from jaxsa._minimize.kit import Found, Kit, lowest
from jaxsa._minimize.ledger import ANNEALING

_NUMBERS = 2**18  # In the points held at once.


def scan(kit: Kit, base: Found, count: int, spread: float) -> Found:
    """Try `count` evenly spread values of each coordinate, then the best of many together.

    Where coordinates act apart, that puts each in its best well, for far fewer evaluations than
    chains need, since every chain must find every well for itself.
    """
    region, reach = kit.region, np.where(kit.region.closed, np.inf, spread * kit.region.unit)
    kit.ledger.context = ANNEALING
    sides = np.maximum(base.x - reach, region.low), np.minimum(base.x + reach, region.high)
    values, levels = base.x.copy(), np.full(region.size, base.energy)
    free, at_once = np.flatnonzero(region.free), max(_NUMBERS // (count * region.size), 1)
    for chosen in np.split(free, range(at_once, len(free), at_once)):
        low, high = (side[chosen, None] for side in sides)
        values[chosen], levels[chosen] = _along_axes(kit, base.x, chosen, low, high, count)
    gains = int((levels < base.energy).sum())
    if not gains:
        return base
    rank = np.argsort(np.argsort(levels))
    sizes = np.unique(np.geomspace(1, gains, 8).round())
    combined = np.where(rank < sizes[:, None], values, base.x)
    return lowest(combined, kit.objective.energies(combined), base)


def _along_axes(
    kit: Kit, x: np.ndarray, chosen: np.ndarray, low: np.ndarray, high: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The best value found for each chosen coordinate, and the energy there."""
    own, spacing = np.arange(len(chosen)), (high - low) / count

    def energies_at(tried: np.ndarray) -> np.ndarray:
        points = np.tile(x, (*tried.shape, 1))
        points[own, :, chosen] = tried
        return kit.objective.energies(points.reshape(-1, len(x))).reshape(tried.shape)

    coarse = np.minimum(low + spacing * (np.arange(count) + kit.random.random(low.shape)), high)
    levels = energies_at(coarse)
    # A coarse point seldom beats a polished one, even in a deeper well: look closer at the dips.
    padded = np.pad(levels, ((0, 0), (1, 1)), constant_values=np.inf)
    dips = np.where((levels <= padded[:, :-2]) & (levels <= padded[:, 2:]), levels, np.inf)
    centres = np.take_along_axis(coarse, np.argsort(dips)[:, : count // 8], axis=1)
    fine = centres[..., None] + spacing[..., None] * np.array([-0.4, -0.2, 0.2, 0.4])
    fine = np.clip(fine.reshape(len(chosen), -1), low, high)
    tried, levels = np.hstack([coarse, fine]), np.hstack([levels, energies_at(fine)])
    return tried[own, levels.argmin(axis=1)], levels.min(axis=1)
