"""The steps of annealing in NumPy, with the same mixture of moves as `kernels.AnnealMove`."""

import math
from typing import NamedTuple

import numpy as np

from jaxsa._core.metropolis import accepts, difference
from jaxsa._minimize.context import SearchContext
from jaxsa._minimize.methods.anneal import (
    ALONG,
    FIRST_STEP,
    FITTED,
    GROW,
    SHORTEST_JUMP,
    SHRINK,
    Annealing,
    Stage,
)
from jaxsa._minimize.methods.local import LocalSearch
from jaxsa._minimize.scales import Scales

_CHAINS = 4  # At least; a compiled objective takes a whole batch at the same cost.


class Chains(NamedTuple):
    x: np.ndarray
    energy: np.ndarray
    best_x: np.ndarray
    best_energy: np.ndarray
    length: np.ndarray  # The learnt step of each site, in units.


class HostAnnealing(Annealing):
    """Its runs are long for a function in Python, so unless asked for it waits for the others."""

    def __init__(self, context: SearchContext, local: LocalSearch) -> None:
        super().__init__(context, local, max(_CHAINS, context.objective.batch))
        self.share = 1 if self.asked_for else 0.25

    @staticmethod
    def suits(context: SearchContext, local: LocalSearch) -> bool:
        return not context.can_compile and Annealing.suits(context, local)

    def is_ready(self, scales: Scales) -> bool:
        return self.asked_for or self.context.budget.work > 4 * self.context.least_work

    def new_chains(self, x: np.ndarray, energy: np.ndarray) -> Chains:
        return Chains(
            x, energy, x.copy(), energy.copy(), np.full((len(x), self._sites), FIRST_STEP)
        )

    def walk(self, chains: Chains, stage: Stage) -> Chains:
        region, random, own = self.context.region, self.context.random, np.arange(self.count)
        x, energy, length = (
            part[stage.source] for part in (chains.x, chains.energy, chains.length)
        )
        unit = (region.unit * region.free).reshape(self._sites, -1)
        shape, archive = (stage.steps, self.count), stage.archive
        kinds, sizes = random.random((2, *shape))
        sites = random.choice(np.flatnonzero(unit.any(axis=1)), shape)
        multiples = (0.2 / math.sqrt(region.size)) ** np.maximum(1.25 * sizes - 0.25, 0)
        pairs = random.integers(len(archive), size=(stage.steps, 2, self.count))
        for kind, size, site, multiple, (a, b) in zip(
            kinds, sizes, sites, multiples, pairs, strict=True
        ):
            fitted, shift = kind < FITTED, np.zeros((self.count, *unit.shape))
            reach = np.where(fitted, length[own, site], SHORTEST_JUMP**size)
            shift[own, site] = (
                reach[:, None] * unit[site] * random.uniform(-1, 1, shift[:, 0].shape)
            )
            along = multiple[:, None] * (archive[a] - archive[b])
            trial = region.fold(
                x + np.where(kind[:, None] < 1 - ALONG, shift.reshape(x.shape), along)
            )
            tried, draws = (
                self.context.objective.energies(trial),
                random.exponential(size=self.count),
            )
            taken = accepts(difference(tried, energy, np), stage.temperature * stage.heat, draws, 0)
            x[taken], energy[taken] = trial[taken], tried[taken]
            learnt = np.minimum(reach * np.where(taken, GROW, SHRINK), 1)
            length[own[fitted], site[fitted]] = learnt[fitted]
            lower = tried < chains.best_energy
            chains.best_x[lower], chains.best_energy[lower] = trial[lower], tried[lower]
        return chains._replace(x=x, energy=energy, length=length)
