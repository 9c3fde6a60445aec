"""A coordinate scan searches along each axis through one point, and combines the gains."""

import numpy as np

from jaxsa._minimize.budget import ANNEALING
from jaxsa._minimize.context import Point, SearchContext, lowest
from jaxsa._minimize.methods.interface import Method, start_spread
from jaxsa._minimize.methods.local import LocalSearch
from jaxsa._minimize.scales import Scales

_NUMBERS = 2**18  # The points that are held at once have at most this many coordinates in all.
# These are heuristics. The values tried on each axis double after every third run.
_FIRST, _FIRST_IF_SEPARABLE, _MOST, _LEAST = 24, 128, 1024, 8


class CoordinateScan(Method):
    """This method scans from the best point so far, and polishes any gain.

    On a separable function a scan is a whole search, so one that gains nothing confirms the best.
    """

    share, least_runs = 0.05, 1

    def __init__(self, context: SearchContext, local: LocalSearch) -> None:
        super().__init__(context, local)
        self._first = _FIRST

    def run(self, runs: int, scales: Scales) -> Point | None:
        context, budget = self.context, self.context.budget
        if not runs and _is_separable(context):
            self._first, self.share, self.restarts = _FIRST_IF_SEPARABLE, 1, True
        count = min(
            self._first << min(runs // 3, 10), _MOST, budget.left // (2 * context.region.size)
        )
        if count < _LEAST:
            return None
        base, before = Point(budget.x, budget.energy), budget.nfev
        if (found := scan(context, base, count, start_spread(runs))) is base:
            return found
        return self.local.improve(
            found.x[None], np.array([found.energy]), 4 * (budget.nfev - before)
        )


def _is_separable(context: SearchContext) -> bool:
    """Whether two points can trade coordinates, and keep the sum of their energies."""
    a, b = context.region.starts(2)
    traded = context.random.permuted(np.tile(np.arange(len(a)) % 2 == 0, (3, 1)), axis=1)
    points = np.concatenate([[a], np.where(traded, a, b), [b], np.where(traded, b, a)])
    energies = context.objective.energies(points)
    return bool(np.ptp(energies.reshape(2, -1).sum(axis=0)) <= 1e-7 * np.ptp(energies) < np.inf)


def scan(context: SearchContext, base: Point, count: int, spread: float) -> Point:
    """Try `count` values of each coordinate, and then the best of many together.

    Where coordinates act apart, that puts each in its best well, for far fewer evaluations than
    chains need, since every chain must find every well for itself.
    """
    region, context.budget.phase = context.region, ANNEALING
    reach = np.where(region.closed, np.inf, spread * region.unit)
    sides = np.array(
        [np.maximum(base.x - reach, region.low), np.minimum(base.x + reach, region.high)]
    )
    values, levels = base.x.copy(), np.full(region.size, base.energy)
    free, at_once = np.flatnonzero(region.free), max(4 * _NUMBERS // (count * region.size), 1)
    for chosen in np.split(free, range(at_once, len(free), at_once)):
        values[chosen], levels[chosen] = _along_axes(context, base, chosen, sides[:, chosen], count)
    gains = int((levels < base.energy).sum())
    if not gains:
        return base
    rank = np.argsort(np.argsort(levels))
    sizes = np.unique(np.geomspace(1, gains, 8).round())
    combined = np.where(rank < sizes[:, None], values, base.x)
    return lowest(combined, context.objective.energies(combined), base)


def _along_axes(
    context: SearchContext, base: Point, chosen: np.ndarray, sides: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the best value found for each chosen coordinate, and the energy there."""
    own, (low, high) = np.arange(len(chosen)), sides[..., None]

    def energies_at(shares: np.ndarray) -> np.ndarray:
        points = np.tile(base.x, (*shares.shape, 1))
        points[own, :, chosen] = np.minimum(low + shares * (high - low), high)
        return context.objective.energies(points.reshape(-1, len(base.x))).reshape(shares.shape)

    whole = context.region.whole[chosen]
    count = min(count, int((high - low).max()) + 1) if whole.all() else count
    even = count if whole.all() else max(count // 6, 6)
    shares = np.tile(np.linspace(0, 1, even), (len(chosen), 1))
    shares[~whole, 1:-1] += context.random.uniform(-0.5, 0.5, ((~whole).sum(), 1)) / even
    levels = np.hstack([energies_at(shares), np.full(low.shape, base.energy)])
    shares = np.hstack([shares, (base.x[chosen, None] - low) / (high - low)])
    while (left := count + 1 - shares.shape[1]) > 0:
        order = np.argsort(shares, axis=1)
        shares, levels = (np.take_along_axis(one, order, axis=1) for one in (shares, levels))
        new = _most_promising(shares, levels, min(max(shares.shape[1] // 10, 2), left))
        shares, levels = np.hstack([shares, new]), np.hstack([levels, energies_at(new)])
    best = shares[own, levels.argmin(axis=1), None]
    return np.minimum(low + best * (high - low), high)[:, 0], levels.min(axis=1)


def _most_promising(t: np.ndarray, levels: np.ndarray, count: int) -> np.ndarray:
    """The next places to try in each sorted row, after Baudiš and Pošík's Brent-STEP (2015).

    Up to half are the bottoms of parabolas through three neighbours that promise a new best. The
    others halve the gaps in which the gentlest parabola could dip below the best.
    """
    heights = levels - levels.min(axis=1, keepdims=True)
    tallest = heights.max(axis=1, keepdims=True, where=np.isfinite(heights), initial=0)
    heights = np.where(np.isfinite(heights), heights, tallest)
    gain = 0.02 * np.quantile(heights, 0.5, axis=1, keepdims=True, method="lower")
    gaps, roots = np.diff(t), np.sqrt(heights + gain)
    ease = np.nan_to_num(gaps / (roots[:, 1:] + roots[:, :-1]), nan=0, posinf=0) + 1e-30 * gaps * (
        tallest == 0
    )
    halves = np.take_along_axis(t[:, 1:] - gaps / 2, np.argsort(-ease)[:, :count], axis=1)
    slopes = np.diff(heights) / gaps
    bend = np.diff(slopes) / (gaps[:, 1:] + gaps[:, :-1])
    shift = -(slopes[:, :-1] + bend * gaps[:, :-1]) / (2 * bend)
    bottom = heights[:, 1:-1] - bend * shift**2
    is_dip = (slopes[:, :-1] < 0) & (slopes[:, 1:] > 0) & (bottom < -1e-4 * gain)
    best = np.argsort(np.where(is_dip, bottom, np.inf))[:, : count // 2]
    vertices, wanted = (
        np.take_along_axis(one, best, axis=1) for one in (t[:, 1:-1] + shift, is_dip)
    )
    last = halves[:, ::-1][:, : count // 2]
    last[wanted] = vertices[wanted]
    return halves
