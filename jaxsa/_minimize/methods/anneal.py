"""Simulated annealing from fresh starts, with chains that resample or swap along a ladder."""

import itertools
import math
from typing import Any

import numpy as np

from jaxsa._core.metropolis import accepts, difference
from jaxsa._minimize.context import SAMPLE
from jaxsa._minimize.descent.descent import Descent
from jaxsa._minimize.methods.base import GeneralMethod, start_spread
from jaxsa._minimize.state import Point, lowest
from jaxsa.cooperation._cooperation import Meeting, ReplicaExchange, population

# The first temperature is a typical change of energy over a long step from a random point, and the
# last is that over a short step from the best. Each pair is the step in units, and a quantile.
_HOT_PROBE, COLD_PROBE = (0.3, 0.75), (0.01, 0.25)
_LEAST_COOLING, _MOST_COOLING = 300, 1e12  # The range of the ratio of those temperatures.
_FIRST_VISITS = 64  # The steps for each site in the first run. Each later run doubles them.
_STAGES = 24  # The number of times in a run that the chains meet, to resample or swap.
_SWAP_EVERY = 64  # On the fast path, the number of steps between the swaps of a ladder.
_BUDGET_SHARE = 0.7  # A run too long for the budget is cut to this fraction, to allow a descent.
FIRST_STEP, JUMP = 0.1, 0.5  # In units. Half of the steps are jumps, which cross barriers.
# The factors on a step's length after it is accepted and after it is refused. They balance when 44%
# of the steps are accepted.
_GROW, _SHRINK = 1.6, 0.69


class Annealing(GeneralMethod):
    """With `ladder`, the chains keep their temperatures and swap states, in place of cooling."""

    restarts = True

    def __init__(self, descent: Descent, chains: int, *, ladder: bool) -> None:
        super().__init__(descent)
        self._chains = chains
        self._ladder = ladder

    def run(self, runs: int) -> list[Point] | None:
        context = self.context
        before = self.context.state.nfev
        hot = context.typical_change(context.starts(SAMPLE // 2), *_HOT_PROBE) or 1.0
        cold = context.typical_change(context.state.best.x[None], *COLD_PROBE) or math.inf
        cold = float(np.clip(cold, hot / _MOST_COOLING, hot / _LEAST_COOLING))
        chains = self._chains
        steps = _FIRST_VISITS * context.region.problem.sites << runs
        if chains * steps > context.evaluator.left:
            chains = int(np.clip(context.evaluator.left // steps, 1, chains))
            steps = min(steps, int(_BUDGET_SHARE * context.evaluator.left / chains))
        heat = np.geomspace(1, hot / cold if self._ladder else 1, chains)
        team = ReplicaExchange(heat, _SWAP_EVERY) if heat[-1] > 1 else population()
        starts = context.starts(chains, start_spread(runs))
        found = self.cool(starts, hot / heat[-1], cold, steps, team)
        if found is None:
            return None
        return [self.descent.improve(found, max(context.state.nfev - before, self.least_work))]

    def cool(self, x: np.ndarray, hot: float, cold: float, steps: int, team: Any) -> Point | None:
        """Take `steps` one-site steps in each chain, and return the lowest point of all."""
        context, region, random = self.context, self.context.region, self.context.random
        unit = (region.unit * region.free).reshape(region.problem.space.rows)
        own = np.arange(len(x))
        movable = np.flatnonzero(unit.any(axis=1))
        energy = context.objective.energies(x)
        lengths = np.full((len(x), len(unit)), FIRST_STEP)
        found = lowest(x, energy)
        heat = 1 if team.heat_factors is None else team.heat_factors
        cooling = itertools.pairwise(np.geomspace(hot, cold, _STAGES + 1))
        for number, (before, now) in enumerate(cooling):
            meeting = Meeting(energy, random.exponential(size=len(x)), before, now, number)
            source = team.meet(meeting, np).source
            x, energy, lengths = x[source], energy[source], lengths[source]
            for site in random.choice(movable, (steps // _STAGES, len(x))):
                jumps = random.random(len(x)) < 0.5
                shift = np.zeros((len(x), *unit.shape))
                reach = np.where(jumps, JUMP, lengths[own, site])[:, None] * unit[site]
                shift[own, site] = reach * random.uniform(-1, 1, reach.shape)
                trial = region.fold(x + shift.reshape(x.shape))
                tried = context.objective.energies(trial)
                draws = random.exponential(size=len(x))
                taken = accepts(difference(tried, energy, np), now * heat, draws, 0)
                x[taken], energy[taken] = trial[taken], tried[taken]
                factors = np.where(jumps, 1, np.where(taken, _GROW, _SHRINK))
                lengths[own, site] = np.minimum(factors * lengths[own, site], 1)
                found = lowest(trial, tried, found)
        return found
