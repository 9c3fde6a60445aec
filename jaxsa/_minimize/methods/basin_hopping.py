"""Basin-hopping, which anneals over local minima. It runs alone, with its own rule for stopping.

Chains run L-BFGS side by side in compiled code. Between short calls, each chain that has reached a
minimum accepts or refuses it and hops again, so none waits for the slowest.
"""

import dataclasses
import math

import numpy as np

from jaxsa._core.metropolis import accepts, difference
from jaxsa._minimize.budget import Stop
from jaxsa._minimize.context import SearchContext
from jaxsa._minimize.methods.lbfgs import LBFGS, Iterates, differentiable, iteration
from jaxsa._minimize.scales import ROUNDING
from jaxsa.cooperation._cooperation import Meeting, ReplicaExchange

# All these constants are heuristics. The energies are in units of a shake's median change.
_COLDEST, _HOTTEST = 0.03, 0.2  # The ends of the ladder of temperatures.
_LOOSE, _PRESSED, _EQUAL = 1e-5, 1e-2, 1e-3  # The tolerances of L-BFGS, and of equal minima.
_PRESSURE, _PRESSURE_RANGE = 5, 0.25  # The pressure is log-uniform from 1.25 to 5.
_FREE_EVERY = 4  # Every fourth chain goes without pressure, in case the best shape is not compact.
_ITERATIONS = 16  # The host looks at the chains after so many iterations of L-BFGS.
_STALE, _STALE_EACH = 20, 2  # A chain restarts after so many idle hops: fixed, and for each site.
_RETURNS, _ADAPTATION = 0.3, 0.05  # Shakes adapt at this rate until 0.3 of them fall back.
_VACANCIES, _NEAR, _TOUCHING = 64, 1.6, 0.8  # The places tried, and distances in bond lengths.


@dataclasses.dataclass
class _Chain:
    x: np.ndarray  # The minimum that it has accepted.
    energy: float = math.inf
    binding: np.ndarray | None = None
    lowest: float = math.inf
    stale: int = 0  # The hops since `lowest` last fell.
    size: float = 0.4  # The size of its shakes.
    shaken: bool = False  # True if this descent follows a shake.
    iterations: int = 0


class BasinHopping:
    """Chains of local minima on a ladder of temperatures, with one run of L-BFGS for each."""

    def __init__(self, context: SearchContext) -> None:
        self._context, objective, region = context, context.objective, context.region
        problem, exact = objective.problem, differentiable(objective)
        self._cluster = objective.is_cluster
        if self._cluster:  # No direction or particle is special.
            example = region.starts(1)[0] if region.x0 is None else region.x0
            region.unit[:] = np.ptp(example.reshape(problem.sites, -1), axis=0).max() or 1
        shape = context.tiles(1, 1000 * iteration.evaluations(problem, exact))
        starts = self._fresh(math.prod(shape))
        if region.x0 is not None:
            starts[: -(-len(starts) // 2)] = region.x0
        objective.energies(starts[:1])
        self._lbfgs = LBFGS(context, exact, shape, memory=6)
        self._chains = [_Chain(x.copy()) for x in starts]
        self._request = iteration.Request.start_at(starts)
        self._ladder = ReplicaExchange(np.geomspace(_COLDEST, _HOTTEST, len(starts)), 1)
        self._on_rung = np.arange(len(starts))  # The chain on each rung of the ladder.
        self._changes: list[float] = []
        self._scale, self._best, self._gained = 0.0, math.inf, 0

    def descends(self) -> bool:
        """Return True if the energy has a slope for L-BFGS to follow."""
        reached = self._lbfgs.polish(self._request.x, 3 * self._lbfgs.cost)
        return reached is not None and bool((reached.x != self._request.x).any())

    def search(self) -> None:
        """Hop until the hops since the last gain are `patience` times those before it."""
        context, budget, request, turn = self._context, self._context.budget, self._request, 0
        least = max(16 * context.objective.problem.sites, 8 * len(self._chains), 100)
        while budget.runs < self._gained + context.options.patience * max(self._gained, least):
            iterations = min(_ITERATIONS, budget.left // self._lbfgs.cost)
            if iterations < 1:
                raise Stop("maxfun")
            context.check_default_budget(budget.runs, least)
            reached = self._lbfgs.advance(request, iterations)
            for i, chain in enumerate(self._chains):
                chain.iterations += iterations
                request.restart[i] = reached.done[i] or chain.iterations > 500 + 20 * len(chain.x)
                if request.restart[i]:
                    self._arrive(i, chain, reached)
            self._swap(turn := turn + 1)

    def _arrive(self, i: int, chain: _Chain, reached: Iterates) -> None:
        """Handle the end of a descent. A hop has up to three: under pressure, free, and exact."""
        request, minima, budget = self._request, self._context.minima, self._context.budget
        x, energy = reached.x[i], float(reached.energy[i])
        request.x[i], chain.iterations = x, 0
        if request.pressure[i]:
            request.pressure[i], request.tolerance[i] = 0, _LOOSE * self._scale
            return
        if self._cluster:
            minima.slack = self._slack(energy)
        if reached.done[i] and minima.wanted(x, energy):
            if request.tolerance[i]:
                request.tolerance[i] = 0
                return
            minima.add(x, energy)
        # Every hop checks, since the best minimum may have come before the scale was known.
        if minima.found and minima.found[0].energy <= budget.energy + ROUNDING * abs(budget.energy):
            budget.accept_near_target(_LOOSE * self._scale)
        budget.runs += 1
        self._decide(i, chain, x, energy, reached.binding[i])
        self._hop(i, chain)

    def _slack(self, energy: float) -> float:
        return _EQUAL * self._scale + 1e3 * ROUNDING * abs(energy) if energy < math.inf else 0.0

    def _decide(
        self, i: int, chain: _Chain, x: np.ndarray, energy: float, binding: np.ndarray
    ) -> None:
        change, slack = float(difference(energy, chain.energy, np)), self._slack(energy)
        if chain.shaken and math.isfinite(change):
            returned = abs(change) <= slack
            chain.size = min(chain.size * math.exp(_ADAPTATION * (returned - _RETURNS)), 1)
            if abs(change) > slack:
                self._changes = [*self._changes[-255:], abs(change)]
                self._scale = sorted(self._changes)[len(self._changes) // 2]
        temperature = self._scale * self._ladder.ladder[self._on_rung == i][0]
        if accepts(change, temperature, self._context.random.exponential(), 0):
            chain.x, chain.energy, chain.binding = x, energy, binding
        chain.stale += 1
        if energy < chain.lowest - slack:
            chain.lowest, chain.stale = energy, 0
        if energy < self._best - slack:
            self._best, self._gained = energy, self._context.budget.runs

    def _hop(self, i: int, chain: _Chain) -> None:
        context, request = self._context, self._request
        random, problem = context.random, context.objective.problem
        request.tolerance[i], chain.shaken = _LOOSE * self._scale, False
        if chain.binding is None or chain.stale > _STALE + _STALE_EACH * problem.sites:
            request.x[i] = self._fresh(1)[0]  # The chain is stuck in one funnel, so it restarts.
            self._chains[i] = _Chain(chain.x, size=chain.size)
        elif self._cluster and random.random() < 0.5:
            request.x[i] = relocate(context, chain.x, chain.binding)
            return
        else:
            request.x[i], chain.shaken = shake(context, chain.x, chain.size), True
        pressed = self._cluster and (i + 1) % _FREE_EVERY  # Pressure favours compact shapes.
        if pressed and (bond := _bond_length(chain.x.reshape(problem.space.rows))):
            strength = _PRESSURE * _PRESSURE_RANGE ** random.random()
            request.pressure[i] = strength * self._scale / bond**2
            request.tolerance[i] = _PRESSED * self._scale

    def _fresh(self, count: int) -> np.ndarray:
        return self._context.region.starts(count, 0.15 if self._cluster else 1)

    def _swap(self, turn: int) -> None:
        """Try replica exchange, in which chains change rungs and keep their states."""
        energy = np.array([self._chains[i].energy for i in self._on_rung])
        draws = self._context.random.exponential(size=len(energy))
        meeting = Meeting(energy, draws, self._scale, self._scale, turn)
        self._on_rung = self._on_rung[self._ladder.meet(meeting, np).source]


def _distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    a, b = a - b[0], b - b[0]  # The sums below would cancel far from the origin.
    squared = (a * a).sum(axis=1)[:, None] + (b * b).sum(axis=1) - 2 * a @ b.T
    return np.sqrt(np.maximum(squared, 0))


def _bond_length(points: np.ndarray) -> float:
    """The median distance from a particle to its nearest neighbour."""
    apart = _distances(points, points)
    np.fill_diagonal(apart, np.inf)
    return float(np.sort(apart.min(axis=1))[len(points) // 2])


def shake(context: SearchContext, x: np.ndarray, size: float) -> np.ndarray:
    """Move every coordinate by up to `size` bond lengths in a cluster, or else `size` units."""
    length = context.region.unit
    if context.objective.is_cluster:
        points = _centred(context, x)
        x, length = points.ravel(), np.full(len(x), _bond_length(points) or length[0])
    return context.region.fold(x + size * length * context.random.uniform(-1, 1, len(x)))


def relocate(context: SearchContext, x: np.ndarray, binding: np.ndarray) -> np.ndarray:
    """Move one of the worst-bound particles to the best of some hollows on the surface."""
    random, region, points = context.random, context.region, _centred(context, x)
    movable = np.flatnonzero(region.free.reshape(points.shape).any(axis=1))
    worst_first = movable[np.argsort(-binding[movable])]
    chosen = worst_first[min(random.geometric(0.5), len(movable)) - 1]
    bond, others = _bond_length(points) or region.unit[0], np.delete(points, chosen, axis=0)
    away = random.standard_normal((_VACANCIES, points.shape[1]))
    away *= bond / np.linalg.norm(away, axis=1, keepdims=True)
    places = others[random.integers(len(others), size=_VACANCIES)] + away
    apart = _distances(places, points) / bond
    # A hollow has many neighbours and touches none, not even the particle's old place.
    neighbours, overlap = np.clip(_NEAR - apart, 0, 0.5), np.maximum(_TOUCHING - apart, 0)
    points[chosen] = places[np.argmax(neighbours.sum(axis=1) - 100 * overlap.sum(axis=1))]
    return region.fold(points.ravel())


def _centred(context: SearchContext, x: np.ndarray) -> np.ndarray:
    """Return the particles, shifted away from the walls. A shift leaves a pair energy as it is."""
    region, rows = context.region, context.objective.problem.space.rows
    points, low, high = (a.reshape(rows) for a in (x, region.low, region.high))
    shift = ((low - points).max(axis=0) + (high - points).min(axis=0)) / 2
    return points + np.where(np.isfinite(shift), shift, 0)
