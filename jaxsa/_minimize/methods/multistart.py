"""Descents from fresh starts, and from starts near the best point."""

import numpy as np

from jaxsa._minimize.context import Context
from jaxsa._minimize.descent.descent import Descent
from jaxsa._minimize.methods.base import GeneralMethod, start_spread
from jaxsa._minimize.state import Point

_DESCENTS = 4  # The number of descents in a run.
# The size of the sample from which starts are chosen. It doubles from the first to the largest.
_FIRST_SAMPLE, _LARGEST_SAMPLE = 16, 2048
_NEARBY = 8  # Along unbounded coordinates, starts return to near x0 after this many pairs of runs.
_NUMBERS = 2**18  # The most coordinates in a sample, over all of its points.
# The first run's allowance of iterations: a fixed part, and a part for each coordinate. It is small
# because descents crawl along a kink, and it grows over the next few runs.
_ITERATIONS, _ITERATIONS_EACH = 50, 5
# A descent among integers is costly and ends at one of many minima. So for each unit of patience, a
# search does the work of 4 descents for each integer coordinate, and of 100 at most.
_DESCENTS_EACH_INTEGER, _MOST_FOR_INTEGERS = 4, 100
# A guess may be wrong by a factor. The standard deviation of its logarithm is drawn from this
# range.
_FACTOR_WIDTHS = 0.3, 2.5
_WRONG_SIGN = 0.05  # The chance that a guess has the wrong sign.
# The share of the work for `StartsNearBest`. It gets a full share if there are constraints and
# either integers or no slopes to follow.
_NEAR_SHARE = 0.1
_STEPS = 0.7  # The chance that a start near the best changes integer coordinates, if there are any.
_STEP_OF_ONE = 0.7  # The chance that they then change by just 1.
_SHAKES = 0.3, 0.001  # The range of the fraction of the way to a random point that a shake goes.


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
        context = self.context
        ends = list[Point]()
        first_iterations = _ITERATIONS + _ITERATIONS_EACH * context.region.size
        iterations = first_iterations * min(runs + 1, _DESCENTS)
        allowance = self.descent.cost * iterations
        starts = self._starts(runs)
        end = context.state.nfev + allowance
        before = context.state.work
        for x in starts:
            if context.state.nfev < end:
                ends += self.descent.descend(x[None], allowance).points
        each = (context.state.work - before) / max(len(ends), 1)
        self.least_work = max(self.least_work, self._least_descents * each)
        return ends

    def _starts(self, runs: int) -> np.ndarray:
        context = self.context
        region = self.context.region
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
                signs = random.choice([-1, 1], len(chosen))
                point[chosen] += signs * random.geometric(_STEP_OF_ONE)
            elif kind < 0.5:
                point[chosen] = other[chosen]
            else:
                point += np.exp(random.uniform(*np.log(_SHAKES[::-1]))) * (other - point)
        return region.fold(points)

    def finish(self) -> None:
        """Try one integer up and another down, which a constraint on their sum may require."""
        context = self.context
        region = self.context.region
        before = np.inf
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
