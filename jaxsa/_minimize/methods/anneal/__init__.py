"""Simulated annealing from fresh starts, with cooperating chains.

This file holds the cooling. The steps are in `kernels`, which are those of `sweep`, and in `host`.
"""

import abc
import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxsa._minimize.budget import ANNEALING
from jaxsa._minimize.context import Point, SearchContext
from jaxsa._minimize.methods.cma_es import CMAESRun
from jaxsa._minimize.methods.interface import Method, start_spread
from jaxsa._minimize.methods.local import LocalSearch
from jaxsa._minimize.scales import Scales
from jaxsa.cooperation._cooperation import Meeting, ReplicaExchange, population

GROW, SHRINK = 1.6, 0.69  # These factors balance where about 0.44 of the steps are accepted.
# The rest are heuristics.
FITTED, ALONG = 0.25, 0.2  # The shares of learnt steps and of differences. The rest are jumps.
FIRST_STEP, SHORTEST_JUMP, _REFINING_SIGMA = 0.1, 0.04, 1e-3  # In units.
_STAGES, ARCHIVE = 24, 64  # A run has so many temperatures, and remembers so many states.
_FIRST_VISITS = 64  # The steps for each site in the first run. Each later run doubles them.
_MOST_STEPS = 2**29  # The kernels count the steps of a run in 32 bits.
_BUDGET_SHARE = 0.7  # A run leaves the rest of the budget for the polish.


class Stage(NamedTuple):
    """Steps at one temperature, before which chain k takes the state of chain `source[k]`."""

    number: int
    steps: int
    temperature: float
    heat: np.ndarray  # Each chain's factor on the temperature.
    source: np.ndarray
    archive: np.ndarray  # Recent states.


class Annealing(Method):
    """This method cools a population that resamples, or for "exchange", swaps along a ladder."""

    restarts = True

    def __init__(self, context: SearchContext, local: LocalSearch, chains: int) -> None:
        super().__init__(context, local)
        self._wanted, self._sites = (
            context.options.chains or chains,
            context.objective.problem.sites,
        )
        self.count = self.affordable_chains()
        self.asked_for = context.options.method in ("population", "exchange")

    def affordable_chains(self) -> int:
        return max(min(self._wanted, self.context.budget.left // (50 * self._sites)), 1)

    @abc.abstractmethod
    def new_chains(self, x: np.ndarray, energy: np.ndarray) -> Any:
        """They have the arrays `x`, `energy`, `best_x` and `best_energy`."""

    @abc.abstractmethod
    def walk(self, chains: Any, stage: Stage) -> Any: ...

    def cost(self, steps: int) -> int:
        """The evaluations of so many steps."""
        return self.count * steps

    def run(self, runs: int, scales: Scales) -> Point | None:
        budget = self.context.budget
        before, record = budget.nfev, budget.energy
        scales.update()
        visits = _FIRST_VISITS * 2.0 ** min(runs, 40)
        if (annealed := self.cool(scales.hot, scales.cold, visits, start_spread(runs))) is None:
            return None
        found = self.local.improve(*annealed, budget.nfev - before)
        if found.energy < record - scales.slack:  # At a kink, only CMA-ES can refine it.
            refined = CMAESRun(self, scales, found.x, _REFINING_SIGMA).run()
            found = min(found, refined, key=lambda one: one.energy)
        return found

    def cool(
        self, hot: float, cold: float, visits: float, spread: float
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Take `visits` steps a site, and return each chain's best state and energy, lowest first.

        The run is shortened to fit the budget. If too little is left, the result is None.
        """
        context, random, count = self.context, self.context.random, self.count
        total = min(
            visits * self._sites, _BUDGET_SHARE * context.budget.left / count - 1, _MOST_STEPS
        )
        if (stages := int(min(_STAGES, total // 8))) < 2:
            return None
        steps, ladder = int(total / stages), context.options.method == "exchange" and count > 1
        context.budget.phase = ANNEALING
        x, archive = context.region.starts(count, spread), context.region.starts(ARCHIVE, spread)
        chains = self.new_chains(x, context.objective.energies(x))
        heat = np.geomspace(1, hot / cold if ladder else 1, count)
        team = ReplicaExchange(heat, 1) if ladder else population()
        cooling = np.geomspace(cold if ladder else hot, cold, stages + 1)
        for number, (before, now) in enumerate(itertools.pairwise(cooling)):
            if self.cost(steps) > context.budget.left:
                break
            draws = random.exponential(size=count)
            trade = team.meet(Meeting(chains.energy, draws, before, now, number), np)
            chains = self.walk(chains, Stage(number, steps, now, heat, trade.source, archive))
            recent = random.permutation(chains.x.reshape(x.shape))[: ARCHIVE // 2]
            archive = np.concatenate([recent, archive])[:ARCHIVE]
        order = np.argsort(chains.best_energy, kind="stable")
        return chains.best_x.reshape(x.shape)[order], chains.best_energy[order]
