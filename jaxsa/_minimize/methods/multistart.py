"""Descents from fresh starts, and from starts near the best point."""

import math

import numpy as np

from jaxsa._minimize.budget import ANNEALING
from jaxsa._minimize.context import Point, SearchContext, lowest
from jaxsa._minimize.methods.interface import Method, start_spread
from jaxsa._minimize.methods.local import LocalSearch
from jaxsa._minimize.scales import Scales

# These are heuristics.
_DESCENTS = 4  # In one run.
_LARGEST_SAMPLE, _NUMBERS = 2048, 2**18  # The points to choose starts from, and their coordinates.
_AGREEING = 8  # For each unit of patience, so many descents to one point make it the only minimum.
_PARTS = 12  # A run takes about one part in so many of what is left of a budget, at most.
_ALLOWANCE = 200  # Iterations of a descent, and 20 more for each coordinate.


class Multistart(Method):
    """Every other run starts from the lowest of a sample, which grows from run to run."""

    share, restarts, least_runs = 0.35, True, 1

    def __init__(self, context: SearchContext, local: LocalSearch) -> None:
        super().__init__(context, local)
        self._ends: list[float] | None = []  # None once two descents have ended apart.
        if context.objective.constraints.parts or not context.region.closed.all():
            self.share *= 3

    @staticmethod
    def suits(context: SearchContext, local: LocalSearch) -> bool:
        return local.usable

    def run(self, runs: int, scales: Scales) -> Point | None:
        context, local, found = self.context, self.local, None
        context.budget.phase = ANNEALING
        starts = self._starts(runs)
        share = max(context.budget.left // _PARTS, min(context.budget.left // 2, 40 * local.cost))
        allowed = min(local.cost * (_ALLOWANCE + 20 * context.region.size), share)
        end = context.budget.nfev + allowed
        while len(starts) and context.budget.nfev < end:
            taken, starts = np.split(starts, [local.lanes])
            if (reached := local.polish(taken, allowed)) is None:
                break
            found = lowest(reached.x, reached.energy, found)
            if self._ends is not None:
                self._ends += np.where(reached.done, reached.energy, math.inf).tolist()
                self._ends = self._ends if self._agree(scales) else None
        return found

    def _agree(self, scales: Scales) -> bool:
        level = self.context.budget.energy + 1e3 * scales.slack
        return self._ends is not None and max(self._ends, default=math.inf) <= level < math.inf

    @property
    def is_promising(self) -> bool:
        return self._ends is not None

    def is_sure(self, scales: Scales) -> bool:
        enough = len(self._ends or ()) >= _AGREEING * self.context.options.patience
        return enough and self._agree(scales) and self.context.minima.is_single

    def _starts(self, runs: int) -> np.ndarray:
        context, region = self.context, self.context.region
        most = min(_LARGEST_SAMPLE, _NUMBERS // region.size, context.budget.left // 32)
        count = max(min(16 << min(runs // 2, 10), most) * (runs % 2), _DESCENTS)
        points = region.starts(count, start_spread(runs // 2 % 8))
        if region.x0 is not None and runs % 4 != 2:
            points = _rescaled(context, region.x0, points)
        if count == _DESCENTS:
            return points
        return points[np.lexsort(context.objective.judge(points))[:_DESCENTS]]


class StartsNearBest(Multistart):
    """A start is the best point with a few coordinates redrawn or stepped, or all shaken.

    The first of each run is the middle of the lowest minima.
    """

    share, restarts, least_runs = 0.1, False, 0

    def __init__(self, context: SearchContext, local: LocalSearch) -> None:
        super().__init__(context, local)
        self._ends = None
        self.share = 0.5 if context.region.whole.any() else self.share

    def _starts(self, runs: int) -> np.ndarray:
        region, random, best = self.context.region, self.context.random, self.context.budget.x
        points, free = np.tile(best, (_DESCENTS, 1)), np.flatnonzero(region.free)
        fresh = _rescaled(self.context, best, region.starts(_DESCENTS))
        for point, other in zip(points, fresh, strict=True):
            among = free
            if steps := region.whole[free].any() and random.random() < 0.7:
                among = free[region.whole[free]]
            chosen = random.choice(among, min(random.geometric(0.5), len(among)), replace=False)
            if steps:
                point[chosen] += random.choice([-1, 1], len(chosen)) * random.geometric(0.7)
            elif random.random() < 0.7:
                point[chosen] = other[chosen]
            else:
                point += 0.3 * 0.05 ** random.random() * (other - point)
        if len(known := self.context.minima.found) > 2:  # Ripples often lie around the minimum.
            points[0] = np.mean(
                [one.x for one in known[: random.integers(3, len(known) + 1)]], axis=0
            )
        return region.fold(points)


def _rescaled(context: SearchContext, centre: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Draw the open coordinates as multiples of `centre`: a guess is often wrong by a factor."""
    region, random = context.region, context.random
    widths = random.uniform(0.3, 2.5, (len(points), 1))
    factors = np.exp(widths * random.standard_normal(points.shape))
    factors[random.random(points.shape) < 0.05] *= -1
    return region.fold(np.where(region.closed | (centre == 0), points, centre * factors))
