"""Differential evolution, which suits narrow valleys that lie far apart, and integers.

A member moves towards one of the leaders, and along the difference of two others. The weight of
that step and the rate of crossover follow those that succeed, as in Zhang and Sanderson's JADE.
It is written out in whole arrays because SciPy's has no such adaptation, and is far slower.
"""

import numpy as np

from jaxsa._minimize.methods.base import GeneralMethod, start_spread
from jaxsa._minimize.state import Point

_MEMBERS = 24  # A small population restarts often, and so finds more valleys.
_LEADERS = 3  # Each member moves towards one of this many best members.
# The initial means of the weight and of the crossover rate. Coupled coordinates need a high rate.
_WEIGHT, _CROSSOVER = 0.6, 0.9
_SCATTER = 0.1  # How widely the weights and rates are drawn about their means.
_LEARNING = 0.1  # How fast those means move towards the values that succeed.
_COLLAPSED = 1e-3  # A population that spans fewer units than this is left to a descent.
# A run goes on while `_HOPE` times its decrease over `_WINDOW` generations would beat the best.
_WINDOW = 40
_HOPE = 5
_NEAR_EVERY = 3  # Every third run starts near the best point, since good valleys often lie close.
_NEAR = 0.05, 0.4  # The range from which such a run draws its spread, in units.
_REDRAW_CHANCE = 0.3  # The chance that such a run takes a coordinate from fresh starts instead.
# This method waits for this many times the minimum work, in which CMA-ES solves most functions.
_JOINS = 4


class DifferentialEvolution(GeneralMethod):
    """A feasible point beats an infeasible one, and a smaller violation a larger."""

    share = 4  # It joins late, when the others have shown that the function is hard for them.
    restarts = True

    def is_ready(self) -> bool:
        return self.context.state.work >= _JOINS * self.least_work

    def run(self, runs: int) -> list[Point]:
        context, region, random = self.context, self.context.region, self.context.random
        x = context.starts(_MEMBERS, start_spread(runs))
        before = context.state.nfev
        self.restarts = (runs + 1) % _NEAR_EVERY != 0
        if not self.restarts:
            spread = np.exp(random.uniform(*np.log(_NEAR))) * region.unit
            near = region.fold(context.state.best.x + spread * random.uniform(-1, 1, x.shape))
            x = np.where(random.random(region.size) < _REDRAW_CHANCE, x, near)
        return [self.descent.improve(self._evolve(x), (context.state.nfev - before) // 2)]

    def _evolve(self, x: np.ndarray) -> Point:
        context, region, random = self.context, self.context.region, self.context.random
        members = context.objective.evaluate(x)
        archive = x.copy()
        energies, violations, _ = members
        weight = _WEIGHT
        crossover = _CROSSOVER
        medians = list[float]()
        while (np.ptp(x, axis=0) > _COLLAPSED * region.lengths(x[0])).any():
            order = members.order
            middle = order[_MEMBERS // 2]
            medians.append(violations[middle] or energies[middle])
            if self._is_hopeless(medians, Point(x[0], energies.min())):
                break
            weights = weight + _SCATTER * random.standard_cauchy((_MEMBERS, 1))
            weights = np.clip(weights, _SCATTER, 1)
            rates = np.clip(random.normal(crossover, _SCATTER, (_MEMBERS, 1)), 0, 1)
            leaders = x[order[random.integers(_LEADERS, size=_MEMBERS)]]
            others = np.vstack([x, archive])[random.integers(2 * _MEMBERS, size=_MEMBERS)]
            mutants = region.fold(x + weights * (leaders - x + random.permutation(x) - others))
            draws = random.random(x.shape)
            crossed = draws <= np.maximum(rates, draws.min(axis=1, keepdims=True))
            trial = np.where(crossed, mutants, x)
            tried, missed, _ = context.objective.evaluate(trial)
            won = (missed < violations) | ((missed == violations) & (tried < energies))
            if won.any():
                archive[won], x[won] = x[won], trial[won]
                energies[won], violations[won] = tried[won], missed[won]
                weight += _LEARNING * ((weights[won] ** 2).sum() / weights[won].sum() - weight)
                crossover += _LEARNING * (rates[won].mean() - crossover)
        best = members.order[0]
        return Point(x[best], float(energies[best]))

    def _is_hopeless(self, medians: list[float], leader: Point) -> bool:
        if len(medians) <= _WINDOW:
            return False
        fall = medians[-_WINDOW] - leader.energy
        is_slow = _HOPE * fall < leader.energy - self.context.state.best.energy
        is_still = medians[-1] == medians[-_WINDOW]
        return is_slow or is_still or self.context.region.has_run_away(leader.x)
