"""Basin-hopping: annealing over polished minima.

Chains descend side by side in compiled code. Between short calls, each that has arrived accepts
or refuses its new minimum and hops again, so none waits for the slowest.
"""

import dataclasses
import math

import numpy as np

from jaxsa._core.metropolis import accepts, difference
from jaxsa._minimize import descent
from jaxsa._minimize.hops import Mover
from jaxsa._minimize.kit import Kit
from jaxsa._minimize.ledger import Stop, check_default_budget
from jaxsa._minimize.polish import Polisher, Reached, differentiable
from jaxsa._minimize.scales import ROUNDING
from jaxsa.cooperation._cooperation import Meeting, ReplicaExchange

_ITERATIONS = 16  # Between looks at the chains.
# These are in units of the median change of energy that a shake brings.
_COLDEST, _HOTTEST = 0.03, 0.2
_LOOSE, _SQUEEZED, _EQUAL = 1e-5, 1e-2, 1e-3


@dataclasses.dataclass
class _Chain:
    x: np.ndarray  # The minimum that it has accepted.
    energy: float = math.inf
    binding: np.ndarray | None = None
    lowest: float = math.inf
    stale: int = 0  # Hops since then.
    size: float = 0.4  # Of its shakes.
    shaken: bool = False  # Whether this descent follows a shake.
    iterations: int = 0


class Hopping:
    def __init__(self, kit: Kit) -> None:
        self._kit, objective, region = kit, kit.objective, kit.region
        problem, exact = objective.problem, differentiable(objective)
        self._cluster = objective.is_cluster
        if self._cluster:  # No direction or particle is special.
            example = region.starts(1)[0] if region.x0 is None else region.x0
            region.unit[:] = np.ptp(example.reshape(problem.sites, -1), axis=0).max() or 1
        shape = kit.tiles(1, 1000 * descent.evaluations(problem, exact))
        starts = self._fresh(math.prod(shape))
        if region.x0 is not None:
            starts[: -(-len(starts) // 2)] = region.x0
        objective.energies(starts[:1])
        self._polisher = Polisher(kit, exact, shape, memory=6)
        self._mover = Mover(region, kit.random, problem.site_size if self._cluster else None)
        self._chains = [_Chain(x.copy()) for x in starts]
        self._orders = descent.Orders.to_polish(starts)
        self._ladder = ReplicaExchange(np.geomspace(_COLDEST, _HOTTEST, len(starts)), 1)
        self._on_rung = np.arange(len(starts))  # The chain on each.
        self._changes: list[float] = []
        self._scale, self._best, self._gained = 0.0, math.inf, 0

    def descends(self) -> bool:
        """Whether there is a gradient to follow."""
        reached = self._polisher.polish(self._orders.x, 3 * self._polisher.cost)
        return reached is not None and bool((reached.x != self._orders.x).any())

    def go(self, patience: float, *, capped: bool) -> None:
        """Until the hops since the last gain are `patience` times those before it."""
        ledger, orders, turn = self._kit.ledger, self._orders, 0
        least = max(16 * self._kit.objective.problem.sites, 8 * len(self._chains), 100)
        while ledger.runs < self._gained + patience * max(self._gained, least):
            iterations = min(_ITERATIONS, ledger.left // self._polisher.cost)
            if iterations < 1:
                raise Stop("maxfun")
            if capped:
                check_default_budget(ledger.runs, least, patience)
            reached = self._polisher.advance(orders, iterations)
            for i, chain in enumerate(self._chains):
                chain.iterations += iterations
                orders.restart[i] = reached.done[i] or chain.iterations > 500 + 20 * len(chain.x)
                if orders.restart[i]:
                    self._arrive(i, chain, reached)
            self._swap(turn := turn + 1)

    def _arrive(self, i: int, chain: _Chain, reached: Reached) -> None:
        """A hop is up to three descents: squeezed, free, and for a minimum to keep, exact."""
        orders, minima, ledger = self._orders, self._kit.minima, self._kit.ledger
        x, energy = reached.x[i], float(reached.energy[i])
        orders.x[i], chain.iterations = x, 0
        if orders.squeeze[i]:
            orders.squeeze[i], orders.tolerance[i] = 0, _LOOSE * self._scale
            return
        if self._cluster:
            minima.slack = self._slack(energy)
        if reached.done[i] and minima.wanted(x, energy):
            if orders.tolerance[i]:
                orders.tolerance[i] = 0
                return
            minima.add(x, energy)
        # Asked at every hop, since the best minimum may have come before the scale was known.
        if minima.found and minima.found[0].energy <= ledger.energy + ROUNDING * abs(ledger.energy):
            ledger.accept_near_target(_LOOSE * self._scale)
        ledger.runs += 1
        self._decide(i, chain, x, energy, reached.binding[i])
        self._hop(i, chain)

    def _slack(self, energy: float) -> float:
        return _EQUAL * self._scale + 1e3 * ROUNDING * abs(energy) if energy < math.inf else 0.0

    def _decide(
        self, i: int, chain: _Chain, x: np.ndarray, energy: float, binding: np.ndarray
    ) -> None:
        change, slack = float(difference(energy, chain.energy, np)), self._slack(energy)
        if chain.shaken and math.isfinite(change):
            # Shakes grow or shrink until three in ten fall back to where they began.
            chain.size = min(chain.size * math.exp(0.05 * ((abs(change) <= slack) - 0.3)), 1)
            if abs(change) > slack:
                self._changes = [*self._changes[-255:], abs(change)]
                self._scale = sorted(self._changes)[len(self._changes) // 2]
        temperature = self._scale * self._ladder.ladder[self._on_rung == i][0]
        if accepts(change, temperature, self._kit.random.exponential(), 0):
            chain.x, chain.energy, chain.binding = x, energy, binding
        chain.stale += 1
        if energy < chain.lowest - slack:
            chain.lowest, chain.stale = energy, 0
        if energy < self._best - slack:
            self._best, self._gained = energy, self._kit.ledger.runs

    def _hop(self, i: int, chain: _Chain) -> None:
        orders, random = self._orders, self._kit.random
        orders.tolerance[i], chain.shaken = _LOOSE * self._scale, False
        if chain.binding is None or chain.stale > 20 + 2 * self._kit.objective.problem.sites:
            orders.x[i] = self._fresh(1)[0]  # Stuck in one funnel: try for another.
            self._chains[i] = _Chain(chain.x, size=chain.size)
        elif self._cluster and random.random() < 0.5:
            orders.x[i] = self._mover.relocate(chain.x, chain.binding)
            return
        else:
            orders.x[i], chain.shaken = self._mover.shake(chain.x, chain.size), True
        # Pressure widens the funnels of compact shapes. Every fourth chain goes without.
        if self._cluster and i % 4 < 3 and (bond := self._mover.bond_length(chain.x)):
            orders.squeeze[i] = 5 * 0.25 ** random.random() * self._scale / bond**2
            orders.tolerance[i] = _SQUEEZED * self._scale

    def _fresh(self, count: int) -> np.ndarray:
        return self._kit.region.starts(count, 0.15 if self._cluster else 1)

    def _swap(self, turn: int) -> None:
        """Replica exchange, in which chains change rungs and keep their states."""
        energy = np.array([self._chains[i].energy for i in self._on_rung])
        draws = self._kit.random.exponential(size=len(energy))
        meeting = Meeting(energy, draws, self._scale, self._scale, turn)
        self._on_rung = self._on_rung[self._ladder.meet(meeting, np).source]
