"""Differential evolution, which suits narrow valleys that lie far apart, and integers.

A member moves towards one of the leaders, and along the difference of two others. The weight of
that step and the rate of crossover follow those that succeed, as in Zhang and Sanderson's JADE.
It is written out in whole arrays because SciPy's has no such adaptation, and is far slower.
"""

import numpy as np

from jaxsa._minimize.methods.base import GeneralMethod, start_spread
from jaxsa._minimize.state import Point
import os, json
K = dict(share=4, joins=4, near=3, stall=40, hope=5, pop=24) | json.loads(os.environ.get("K", "{}"))

_LEADERS = 3  # A small population restarts often, which finds more valleys than a large one.
_WEIGHT, _CROSSOVER = 0.6, 0.9  # The first means. Coordinates that act together need a high rate.
_SCATTER, _LEARNING = 0.1, 0.1  # How widely each is drawn about its mean, and how fast that moves.
_COLLAPSED = 1e-3  # A population that spans fewer units than this is left to a descent.
_NEAR, _ANEW = (0.05, 0.4), 0.3  # A run near the best spans so many units, or redraws a coordinate.


class DifferentialEvolution(GeneralMethod):
    """A feasible point beats an infeasible one, and a smaller violation a larger."""

    share = K["share"]
    restarts = True

    def is_ready(self) -> bool:
        return self.context.state.work >= K["joins"] * self.least_work

    def run(self, runs: int) -> list[Point]:
        context, region, random = self.context, self.context.region, self.context.random
        _MEMBERS = K["pop"]
        x, before = context.starts(_MEMBERS, start_spread(runs)), context.state.nfev
        self.restarts = not K["near"] or runs % K["near"] != K["near"] - 1
        if not self.restarts:
            spread = np.exp(random.uniform(*np.log(_NEAR))) * region.unit
            near = region.fold(context.state.best.x + spread * random.uniform(-1, 1, x.shape))
            x = np.where(random.random(region.size) < _ANEW, x, near)
        members, archive = context.objective.evaluate(x), x.copy()
        energies, violations, _ = members
        weight, crossover, medians = _WEIGHT, _CROSSOVER, list[float]()
        while (np.ptp(x, axis=0) > _COLLAPSED * region.lengths(x[0])).any():
            order = members.order
            medians.append(violations[middle := order[_MEMBERS // 2]] or energies[middle])
            if len(medians) > K["stall"]:
                change, height = medians[-K["stall"]] - energies.min(), energies.min() - context.state.best.energy
                if medians[-1] == medians[-K["stall"]] or K["hope"] * change < height or region.has_run_away(x[0]):
                    break
            weights = np.clip(weight + _SCATTER * random.standard_cauchy((_MEMBERS, 1)), 0.1, 1)
            rates = np.clip(random.normal(crossover, _SCATTER, (_MEMBERS, 1)), 0, 1)
            leaders = x[order[random.integers(_LEADERS, size=_MEMBERS)]]
            others = np.vstack([x, archive])[random.integers(2 * _MEMBERS, size=_MEMBERS)]
            mutants = region.fold(x + weights * (leaders - x + random.permutation(x) - others))
            draws = random.random(x.shape)
            trial = np.where(draws <= np.maximum(rates, draws.min(axis=1, keepdims=True)), mutants, x)
            tried, missed, _ = context.objective.evaluate(trial)
            if (won := (missed < violations) | ((missed == violations) & (tried < energies))).any():
                archive[won], x[won] = x[won], trial[won]
                energies[won], violations[won] = tried[won], missed[won]
                weight += _LEARNING * ((weights[won] ** 2).sum() / weights[won].sum() - weight)
                crossover += _LEARNING * (rates[won].mean() - crossover)
        found = Point(x[best := members.order[0]], float(energies[best]))
        return [self.descent.improve(found, (context.state.nfev - before) // 2)]
