"""A coordinate scan searches along each axis through one point, and combines the gains."""

import numpy as np

from jaxsa._minimize.context import Context
from jaxsa._minimize.methods.base import GeneralMethod, start_spread
from jaxsa._minimize.state import Point, lowest

_NUMBERS = 2**20  # The points that are held at once have at most this many coordinates in all.
# How many values are tried on each axis. The number doubles after every third run.
_FIRST, _FIRST_IF_SEPARABLE, _MOST = 24, 128, 1024
_EVEN = 6  # One value in this many lies on an even grid. The others go where they promise most.
_COMBINATIONS = 8  # The best k changes are tried together, for up to this many values of k.
_DESCENT_SHARE = 4  # The descent after a scan may cost this many times as much as the scan.
_SEPARABLE = 1e-7  # Sums that agree to this fraction of the energy's range differ only by rounding.
_ROUNDS = 10  # Each round adds a tenth to the values tried, which keeps the batches large.
_LEAST_DIP = 1e-4  # A parabola is tried if it promises this fraction of the gain that is wanted.
_WANTED_GAIN = 0.02  # That gain is this fraction of the median height above the lowest energy.


class CoordinateScan(GeneralMethod):
    """This method scans from the best point so far, and descends after any gain.

    On a separable function a scan is a whole search, so one that gains nothing confirms the best.
    """

    share = 0.05  # Unless the function is separable, a scan seldom gains.
    least_runs = 1

    def run(self, runs: int) -> list[Point]:
        context = self.context
        before = self.context.state.nfev
        if not runs and _is_separable(context):
            self.share, self.restarts = 1, True
        count = min((_FIRST_IF_SEPARABLE if self.restarts else _FIRST) << runs // 3, _MOST)
        if count * context.region.size > context.evaluator.left:
            count = max(int(context.evaluator.left) // (2 * context.region.size), _EVEN)
        base = context.state.best
        if (found := scan(context, base, count, start_spread(runs))) is base:
            return [found]
        return [self.descent.improve(found, _DESCENT_SHARE * (context.state.nfev - before))]


def _is_separable(context: Context) -> bool:
    """Test whether two points keep the sum of their energies when they trade coordinates."""
    a, b = context.starts(2)
    traded = context.random.permuted(np.tile(np.arange(len(a)) % 2 == 0, (3, 1)), axis=1)
    points = np.concatenate([[a], np.where(traded, a, b), [b], np.where(traded, b, a)])
    energies = context.objective.energies(points)
    return bool(
        np.ptp(energies.reshape(2, -1).sum(axis=0)) <= _SEPARABLE * np.ptp(energies) < np.inf
    )


def scan(context: Context, base: Point, count: int, spread: float) -> Point:
    """Try `count` values of each coordinate, and then the best of many together.

    If the coordinates are independent, this puts each in its best well. It takes far fewer
    evaluations than annealing, in which every chain must find every well for itself.
    """
    region = context.region
    reach = np.where(region.closed, np.inf, spread * region.unit)
    sides = np.clip([base.x - reach, base.x + reach], region.low, region.high)
    values = base.x.copy()
    levels = np.full(region.size, base.energy)
    free = np.flatnonzero(region.free)
    at_once = max(_NUMBERS // (count * region.size), 1)
    for chosen in np.split(free, range(at_once, len(free), at_once)):
        values[chosen], levels[chosen] = _along_axes(context, base, chosen, sides[:, chosen], count)
    gains = int((levels < base.energy).sum())
    if not gains:
        return base
    rank = np.argsort(np.argsort(levels))
    sizes = np.unique(np.geomspace(1, gains, _COMBINATIONS).round())
    combined = np.where(rank < sizes[:, None], values, base.x)
    return lowest(combined, context.objective.energies(combined), base)


def _along_axes(
    context: Context, base: Point, chosen: np.ndarray, sides: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the best value found for each chosen coordinate, and the energy there."""
    own = np.arange(len(chosen))
    low, high = sides[..., None]

    def energies_at(shares: np.ndarray) -> np.ndarray:
        points = np.tile(base.x, (*shares.shape, 1))
        points[own, :, chosen] = np.minimum(low + shares * (high - low), high)
        return context.objective.energies(points.reshape(-1, len(base.x))).reshape(shares.shape)

    integer = context.region.integer[chosen]
    count = min(count, int((high - low).max()) + 1) if integer.all() else count
    even = count if integer.all() else max(count // _EVEN, _EVEN)
    shares = np.tile(np.linspace(0, 1, even), (len(chosen), 1))
    shares[~integer, 1:-1] += context.random.uniform(-0.5, 0.5, ((~integer).sum(), 1)) / even
    levels = np.hstack([energies_at(shares), np.full(low.shape, base.energy)])
    shares = np.hstack([shares, (base.x[chosen, None] - low) / (high - low)])
    while (left := count + 1 - shares.shape[1]) > 0:
        order = np.argsort(shares, axis=1)
        shares, levels = (np.take_along_axis(one, order, axis=1) for one in (shares, levels))
        new = _most_promising(shares, levels, min(max(shares.shape[1] // _ROUNDS, 2), left))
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
    gain = _WANTED_GAIN * np.quantile(heights, 0.5, axis=1, keepdims=True, method="lower")
    gaps = np.diff(t)
    roots = np.sqrt(heights + gain)
    ease = np.nan_to_num(gaps / (roots[:, 1:] + roots[:, :-1]), nan=0, posinf=0)
    ease = np.where(tallest == 0, gaps, ease)
    halves = np.take_along_axis(t[:, 1:] - gaps / 2, np.argsort(-ease)[:, :count], axis=1)
    slopes = np.diff(heights) / gaps
    bend = np.diff(slopes) / (gaps[:, 1:] + gaps[:, :-1])
    shift = -(slopes[:, :-1] + bend * gaps[:, :-1]) / (2 * bend)
    bottom = heights[:, 1:-1] - bend * shift**2
    is_dip = (slopes[:, :-1] < 0) & (slopes[:, 1:] > 0) & (bottom < -_LEAST_DIP * gain)
    best = np.argsort(np.where(is_dip, bottom, np.inf))[:, : count // 2]
    vertices = np.take_along_axis(t[:, 1:-1] + shift, best, axis=1)
    wanted = np.take_along_axis(is_dip, best, axis=1)
    last = halves[:, ::-1][:, : count // 2]
    last[wanted] = vertices[wanted]
    return halves
