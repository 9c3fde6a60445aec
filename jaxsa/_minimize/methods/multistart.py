"""Descents from fresh starts, and from starts near the best point."""

import numpy as np

from jaxsa._minimize.context import Context
from jaxsa._minimize.descent.descent import Descent
from jaxsa._minimize.methods.base import GeneralMethod, start_spread
from jaxsa._minimize.state import Point

_DESCENTS = 4  # A run makes so many.
_FIRST_SAMPLE, _LARGEST_SAMPLE = 16, 2048  # The points to choose starts from. Their number doubles.
_NEARBY = 8  # On an open side, starts go back to lying near x0 after so many pairs of runs.
_NUMBERS = 2**18  # A sample holds at most so many coordinates.
# The first run's allowance of iterations: a fixed part, and a part for each coordinate. It is small
# because descents crawl along a kink, and it grows over the next few runs.
_ITERATIONS, _ITERATIONS_EACH = 50, 5
# A descent among integers is costly and ends at one of many minima. So for each unit of patience, a
# search does the work of 4 descents for each integer coordinate, and of 100 at most.
_DESCENTS_EACH_INTEGER, _MOST_FOR_INTEGERS = 4, 100
_FACTOR_WIDTHS = 0.3, 2.5  # A guess may be wrong by a factor of e to a power about this large.
_WRONG_SIGN = 0.05  # The chance that it has the wrong sign.
_NEAR_SHARE = 0.1  # The share of starts near the best, unless descents cannot do their work.
_STEPS, _STEP_OF_ONE = 0.7, 0.7  # The chance that such a start steps integers, and then by just 1.
_SHAKES = 0.3, 0.001  # A shake goes between these shares of the way to a random point.


class Multistart(GeneralMethod):
    """Every other run starts from the lowest of a sample, which grows from run to run."""

    share = 0.35  # In a box, CMA-ES solves more rugged functions than descents do.
    restarts = True
    descends = True
    least_runs = 1

    def __init__(self, descent: Descent) -> None:
        super().__init__(descent)
        if self.context.constraints or not self.context.region.closed.all():
            self.share *= 3  # Fits and constrained problems are mostly solved by descents.
        integers = int((self.context.region.integer & self.context.region.free).sum())
        self._least_descents = min(_DESCENTS_EACH_INTEGER * integers, _MOST_FOR_INTEGERS)

    def run(self, runs: int) -> list[Point]:
        context, ends = self.context, list[Point]()
        iterations = (_ITERATIONS + _ITERATIONS_EACH * context.region.size) * min(
            runs + 1, _DESCENTS
        )
        allowance = self.descent.cost * iterations
        starts, end = self._starts(runs), context.state.nfev + allowance
        before = context.state.work
        for x in starts:
            if context.state.nfev < end:
                ends += self.descent.descend(x[None], allowance).points
        each = (context.state.work - before) / max(len(ends), 1)
        self.least_work = max(self.least_work, self._least_descents * each)
        return ends

    def _starts(self, runs: int) -> np.ndarray:
        context, region = self.context, self.context.region
        count = min(_FIRST_SAMPLE << runs // 2, _LARGEST_SAMPLE, _NUMBERS // region.size)
        points = context.starts(
            max(count * (runs % 2), _DESCENTS), start_spread(runs // 2 % _NEARBY)
        )
        if region.x0 is not None and runs % 4 != 2:  # One run in four does not trust x0's sizes.
            points = _rescaled(context, region.x0, points)
        if len(points) == _DESCENTS:
            return points
        return points[context.objective.evaluate(points).order[:_DESCENTS]]


class StartsNearBest(Multistart):
    """A start is the best point with a few coordinates redrawn or stepped, or with all shaken."""

    restarts = False
    descends = False
    least_runs = 0

    def __init__(self, descent: Descent) -> None:
        super().__init__(descent)
        needed = self.context.region.has_integers or not descent.follows_slopes
        self.share = 1 if needed and self.context.constraints else _NEAR_SHARE

    def _starts(self, runs: int) -> np.ndarray:
        region, random, best = self.context.region, self.context.random, self.context.state.best.x
        points = np.tile(best, (_DESCENTS, 1))
        fresh = _rescaled(self.context, best, self.context.starts(_DESCENTS))
        integers = np.flatnonzero(region.free & region.integer)
        for point, other, kind in zip(points, fresh, random.random(_DESCENTS), strict=True):
            steps = len(integers) and random.random() < _STEPS
            among = integers if steps else np.flatnonzero(region.free)
            chosen = random.choice(among, min(random.geometric(0.5), len(among)), replace=False)
            if steps:
                point[chosen] += random.choice([-1, 1], len(chosen)) * random.geometric(
                    _STEP_OF_ONE
                )
            elif kind < 0.5:
                point[chosen] = other[chosen]
            else:
                point += np.exp(random.uniform(*np.log(_SHAKES[::-1]))) * (other - point)
        return region.fold(points)

    def finish(self) -> None:
        """Try one integer up and another down, which a constraint on their sum may require."""
        context, region, before = self.context, self.context.region, np.inf
        while context.constraints and context.state.best.energy < before - context.state.slack:
            best, before = context.state.best
            up = np.flatnonzero(region.integer & (best < region.high))
            down = np.flatnonzero(region.integer & (best > region.low))
            pairs = [(i, j) for i in up for j in down if i != j]
            for pair in context.random.permutation(pairs)[:_MOST_FOR_INTEGERS]:
                x = best.copy()
                x[pair] += 1, -1
                allowance = self.descent.cost * (_ITERATIONS + _ITERATIONS_EACH * region.size)
                context.objective.assess(self.descent.descend(x[None], allowance).points[0])


def _rescaled(context: Context, centre: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Draw the open coordinates as multiples of `centre`: a guess is often wrong by a factor."""
    region, random = context.region, context.random
    widths = random.uniform(*_FACTOR_WIDTHS, (len(points), 1))
    factors = np.exp(widths * random.standard_normal(points.shape))
    factors[random.random(points.shape) < _WRONG_SIGN] *= -1
    return region.fold(np.where(region.closed | (centre == 0), points, centre * factors))
