"""Runs of CMA-ES, which needs no gradient and sees a funnel under ripples that trap a descent."""

import collections
import math

import numpy as np

from jaxsa._minimize.descent.descent import Descent
from jaxsa._minimize.methods.base import GeneralMethod, start_spread
from jaxsa._minimize.methods.gaussian import CMAES, least_samples
from jaxsa._minimize.state import Point, lowest

_NUMBERS = 2**22  # One generation holds about this many coordinates at most.
# These lengths are in units.
_WIDE_SIGMA = 0.25  # The first step size of a run over the whole region.
_LARGEST_SPREAD = 0.35  # This limit keeps most samples within finite bounds.
_FINAL_SIGMA = 1e-7  # Finite differences cannot locate a kink any better than this.
_SETTLED_INTEGER = 0.1  # With this spread, an integer coordinate no longer changes.
# The first population is this many times the default, which would stop in a funnel's first ripple.
_FIRST_FACTOR = 4
_CENTRAL = 4  # A wide run starts at the mean of this many random points, and so away from bounds.
_MEANS = 128  # The ripples of a funnel average out over about this many generations.
_ROUNDINGS = 4  # A run has converged once its spread is at most this many times the resolution.
_OVERFLOW = 1e100  # A run is given up once its spread reaches this many units.
_UNCERTAINTIES = (
    5  # Energies within this many times the uncertainty of one value cannot be told apart.
)
_HOPE = 20  # A run goes on while this many times its recent decrease would beat the best point.
# A descent is tried at this generation, and again each time the count of generations has doubled or
# the spread has shrunk by the factor `_CONTRACTION`.
_FIRST_POLISH = 10
_CONTRACTION = 10
# A long run lets the other methods have a turn after `_TURN` times the minimum work, or after
# `_LONGEST_TURN` evaluations if that is sooner.
_TURN, _LONGEST_TURN = 2, 25_000
# A descent is put off until the samples have cost this many of its iterations.
_LEAST_ITERATIONS = 8


class CMAESRun:
    """One run, which lasts until the samples lie in one basin or stop improving.

    The population is `factor` times the default. `unit` takes the place of the region's.
    """

    def __init__(
        self,
        descent: Descent,
        centre: np.ndarray,
        sigma: float,
        factor: float = 1,
        unit: np.ndarray | None = None,
    ) -> None:
        self._descent = descent
        context = descent.context
        free = context.region.free
        self._context = context
        self._free = free
        self._unit = (context.region.unit if unit is None else unit)[free]
        least = least_samples(int(free.sum()))
        samples = min(least * factor, max(_NUMBERS / len(free), least))
        self._cma = CMAES(int(free.sum()), sigma, int(samples), context.random)
        self._centre = centre.copy()
        self._found = Point(centre, math.inf)
        self._medians: list[float] = []
        self._means = collections.deque[np.ndarray](maxlen=_MEANS)  # Those since the last descent.
        self._polished: Point | None = None
        self._sampled = 0  # The evaluations since the last descent.
        self._polish_cost = 0
        self._last_tried = _FIRST_POLISH // 2, sigma  # The generation and the spread.

    def advance(self, evaluations: float = math.inf, *, polishes: bool = True) -> list[Point]:
        """Return the end of the run, or an empty list if it is not over after `evaluations`."""
        cma = self._cma
        context = self._context
        ending = None
        pause = context.state.nfev + evaluations
        while not ending:
            if context.state.nfev >= pause:
                return []
            ending = self._ending(self._step())
            generation, spread = self._last_tried
            if (
                ending
                or cma.generation >= 2 * generation
                or _CONTRACTION * cma.spread.max() < spread
            ):
                self._last_tried = cma.generation, cma.spread.max()
                if polishes and self._is_in_one_basin():
                    return [self._found]
        # If single values are uncertain, the lowest sample may only be the luckiest.
        x = self._middle()
        middle = Point(x, float(context.objective.energies(x[None])[0]))
        luck = 2 * _UNCERTAINTIES * context.state.noise
        found = middle if middle.energy < self._found.energy + luck else self._found
        if ending == "converged" and found.energy <= context.state.best.energy:
            context.evaluator.record_minimum(Point(context.region.rounded(found.x), found.energy))
        return [found]

    def _middle(self) -> np.ndarray:
        """The average of the recent means."""
        means = list(self._means)[len(self._means) // 2 :] or [self._centre]
        return self._context.region.inside(np.mean(means, axis=0))

    def _step(self) -> float:
        """Run one generation, and return its lowest energy."""
        cma, region, free = self._cma, self._context.region, self._free
        asked = np.tile(self._centre, (cma.samples, 1))
        asked[:, free] += self._unit * cma.ask()
        points = region.inside(asked)
        energies, violations, _ = self._context.objective.evaluate(points)
        finite = np.sort(energies[energies < np.inf])
        # Samples beyond a bound pay a penalty that is about as curved as the energy, which keeps a
        # funnel's shape. Reflecting them would give a minimum near a bound a mirror image, and the
        # mean would settle between the two.
        beyond = (~region.wraps * (asked - points))[:, free] / (self._unit * cma.spread)
        penalty = (beyond**2).sum(axis=1) / math.sqrt(len(cma.mean))
        quartiles = finite[3 * len(finite) // 4] - finite[len(finite) // 4] if len(finite) else 0
        cma.tell(np.lexsort((penalty, energies + quartiles * penalty, violations)))
        cma.sigma /= max(cma.spread[region.closed[free]].max(initial=0) / _LARGEST_SPREAD, 1)
        self._found = lowest(points, energies, self._found)
        self._sampled += len(finite)
        # Only finite energies count, since beside a constraint half the samples may stay
        # infeasible.
        self._medians.append(finite[len(finite) // 2] if len(finite) else math.inf)
        # The origin follows the mean, so that a point is as precise as its own size allows.
        self._centre[free] += self._unit * cma.mean
        cma.mean = 0 * cma.mean
        self._means.append(self._centre.copy())
        return float(energies.min())

    def _ending(self, latest: float) -> str | None:
        """Return why the run ends, if it does. The windows are those of Hansen's tutorial."""
        cma, region, medians = self._cma, self._context.region, self._medians
        if cma.degenerate or region.has_run_away(self._centre) or not cma.spread.max() < _OVERFLOW:
            return "given up"
        least = np.where(
            region.integer, _SETTLED_INTEGER, _ROUNDINGS * region.resolution(self._found.x)
        )
        if (cma.spread * self._unit <= least[self._free]).all():
            return "converged"
        window = 10 + 30 * len(cma.mean) // cma.samples
        recent = [one for one in medians[-window:] if one < math.inf]
        if len(medians) < window or not recent:
            return "given up" if len(medians) >= 3 * window else None
        change = max(recent) - min(*recent, latest)
        state = self._context.state
        if not change > _UNCERTAINTIES * state.uncertainty(self._found.energy):
            return "converged"
        if _HOPE * change < self._found.energy - state.best.energy:
            return "given up"
        if len(medians) % window == 0 and len(medians) >= 100 + 4 * window:
            part = max(len(medians) // 5, 2 * window)
            if not np.median(medians[-part:]) < np.median(medians[-2 * part : -part]):
                return "given up"
        return None

    def _is_in_one_basin(self) -> bool:
        """Descend from the average of recent means, and return True if it ends as it did before.

        Under ripples, that finds the bottom of the funnel long before any sample does.
        """
        context = self._context
        descent = self._descent
        began = self._context.state.nfev
        # Finite differences are costly, and wasted where the energy is not smooth. So a descent
        # that needs them gets half the allowance.
        allowance = self._sampled // (1 if descent.cost == 1 else 2)
        if allowance < max(_LEAST_ITERATIONS * descent.cost, 2 * self._polish_cost):
            return False
        ends = descent.descend(self._middle()[None], allowance)
        before, self._polished = self._polished, ends.points[0]
        self._sampled = 0
        self._polish_cost = context.state.nfev - began
        self._means.clear()
        self._found = lowest(ends.x, ends.energy, self._found)
        if before is None or not ends.done[0]:
            return False
        is_level = abs(ends.energy[0] - before.energy) <= context.state.slack
        return is_level and context.state.minima.same(ends.x[0], before.x)


class RestartedCMAES(GeneralMethod):
    """This method restarts over the whole region, and doubles the population each time (IPOP)."""

    restarts = True
    least_runs = 2
    _run: CMAESRun | None = None

    def run(self, runs: int) -> list[Point]:
        if self._run is None:
            first = 1 if len(self.context.state.minima.points) == 1 else _FIRST_FACTOR
            spread = 1.0 if self.context.region.closed.all() else start_spread(runs)
            centre = self.context.starts(_CENTRAL, spread).mean(axis=0)
            factor = first * 2.0 ** min(runs, math.log2(_NUMBERS))
            self._run = CMAESRun(self.descent, centre, _WIDE_SIGMA * spread, factor)
        if ends := self._run.advance(min(_TURN * self.least_work, _LONGEST_TURN)):
            self._run = None
        return ends

    def finish(self) -> None:
        """Find the last digits, which a descent misses at a kink.

        Bounds such as ±1e30 make a unit far too long to finish with. So the run is repeated for as
        long as the lengths at the best point shrink.
        """
        region, unit = self.context.region, np.full(1, np.inf)
        while self.descent.follows_slopes and self.context.state.best.energy < math.inf:
            best = self.context.state.best.x
            if not (2 * region.lengths(best) < unit).any():
                break
            unit = region.lengths(best)
            CMAESRun(self.descent, best, _FINAL_SIGMA, unit=unit).advance(polishes=False)
