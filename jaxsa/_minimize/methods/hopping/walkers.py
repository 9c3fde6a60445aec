"""Walkers that hop among local minima, and begin afresh when they stop gaining.

A walker's turn runs on any free core or device. The outcomes are taken in a fixed order, and each
turn is planned when that walker's last outcome is taken. So a seed fixes the search, however many
cores there are.
"""

import collections
import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsa._core.metropolis import accepts
from jaxsa._minimize.budget import POLISHING, Stop
from jaxsa._minimize.context import Iterates, Point, SearchContext
from jaxsa._minimize.methods.hopping import geometry, proposals
from jaxsa._minimize.methods.hopping.allocation import Allocation
from jaxsa._minimize.methods.hopping.descent import Descents
from jaxsa._minimize.methods.hopping.pools import Descend, Pool
from jaxsa._minimize.methods.hopping.precision import float32_serves
from jaxsa._minimize.methods.hopping.proposals import BATCH, Proposal, Turn
from jaxsa._minimize.methods.hopping.trial import Particles
from jaxsa._minimize.methods.hopping.walks import Ends, Walk
from jaxsa._minimize.methods.lbfgs import polish_limit
from jaxsa._minimize.scales import ROUNDING

# All these constants are heuristics.
_WALKERS, _WALKERS_ON_HOST, _FIRST_WALKERS = 16, 2, 3
_LOOSE, _EQUAL = 1e-5, 5e-4  # The tolerances of a descent and of equal minima, in typical gaps.
_PATIENCE, _MIXED_PATIENCE, _GENERAL_PATIENCE = 1.5, 6, 12  # Turns; see `Ends.is_over`.
_ITERATIONS, _ITERATIONS_EACH = 500, 10  # The limit of a descent: fixed, and for each coordinate.
_POLISHED = 2  # The most minima that a turn takes to full precision.
_NEAR = 0.01  # In units. Rough minima of one energy that are this near are one.
_PLANNING = 60  # Making a proposal takes about as long as so many iterations.
_FAR = 3  # Typical gaps.
_GOOD_END = 0.2  # A start has paid if its walk ends among this share of the lowest.


class _Begun(NamedTuple):
    walk: Walk
    descend: Descend
    outcome: Callable[[], Iterates]  # In which only polished minima are `done`.


class Walkers:
    """`weight` is the work that one evaluation counts for.

    Attributes:
        descents: How many points have been relaxed.
        gained: The budget's `work` when a walker last found a new lowest minimum.
    """

    def __init__(self, context: SearchContext, pools: list[Pool], weight: float = 1.0) -> None:
        self._context, self._pools, self._weight = context, itertools.cycle(pools), weight
        self._all_pools, self._cost = pools, pools[0].cost
        self._iterations = _ITERATIONS + _ITERATIONS_EACH * context.region.size
        self._gaps: collections.deque[float] = collections.deque(maxlen=128)
        self._scale = 0.0  # The median of the gaps, each between one minimum and the next.
        self._particles: Particles | None = None
        self._ends, self._best, self._float32 = Ends(), math.inf, False
        self.descents, self.gained = 0, context.budget.gained

    def begin(self, particles: Particles | None) -> bool:
        """Relax the first starts, and measure the problem. False if there is no slope to follow."""
        context, budget, x0 = self._context, self._context.budget, self._context.region.x0
        budget.phase, pool = POLISHING, self._all_pools[0]
        self._use(particles)
        starts = self._fresh(1 if context.objective.on_host and x0 is not None else BATCH)
        if particles is not None:  # In a wide box, only the trial's shape may hold together.
            starts[-1] = budget.x
        starts[0] = starts[0] if x0 is None else x0
        if budget.left < self._cost:
            raise Stop("maxfun")
        descend = pool.descents(budget.left // self._cost)
        reached = pool.start(lambda: descend(starts, 4 * self._iterations, 0.0))()
        moved = (reached.x != starts).any(axis=1) & np.isfinite(reached.energy)
        self._record(descend, reached._replace(done=reached.done & moved))
        if not moved.any() and not self._has_slope(pool, starts[0]):
            return False
        for low, high in itertools.pairwise(np.sort(reached.energy)):
            self._note_gap(high - low, low)
        if particles is not None:
            best = reached.x[np.argmin(reached.energy)].reshape(-1, particles.dimensions)
            bond = geometry.bond_length(best, particles.lattice)
            apart = bond > 1e-3 * particles.bond  # Or else they have all fallen into one point.
            self._use(dataclasses.replace(particles, bond=bond) if apart else None)
            self._scale = self._scale or particles.depth
            self._float32 = self._float32_serves(pool, Point(best.ravel(), reached.energy.min()))
        openings, self._after_gain, hops = proposals.proposals_for(self._particles)
        self._starts, self._hops = Allocation(openings), Allocation(hops)
        wanted = context.options.chains or (
            _WALKERS_ON_HOST if context.objective.on_host else _WALKERS
        )
        count = max(min(wanted, budget.left // (self._cost * BATCH * self._iterations)), 1)
        known = context.minima.found[: -(-count // 4)]
        self._idle = collections.deque(Walk.new(context.random, one.x, one.energy) for one in known)
        self._waiting = count - len(known)
        for _ in range(_FIRST_WALKERS):
            self._add_walker()
        self._best = budget.energy
        return True

    def _add_walker(self) -> None:
        """One joins whenever a walk ends, so that the first walks are not spread thin."""
        if self._waiting:
            self._waiting -= 1
            self._idle.append(Walk.new(self._context.random))

    def _has_slope(self, pool: Pool, x: np.ndarray) -> bool:
        """Whether a descent moves from near x, which may itself be a minimum already."""
        region = self._context.region
        near = region.fold(x + 1e-3 * region.free * (self._fresh(1) - x))
        descend = pool.descents(min(self._context.budget.left // self._cost, 3))
        reached = pool.start(lambda: descend(near, 3, 0.0))()
        self._record(descend, reached._replace(done=np.array([False])))
        return bool((reached.x != near).any())

    def _float32_serves(self, pool: Pool, best: Point) -> bool:
        context, particles, whole = self._context, self._particles, self._iterations
        if particles is None or not pool.has_float32 or context.budget.left < 4 * whole:
            return False

        def relax(start: np.ndarray, limit: int, float32: bool) -> tuple[Point, int]:
            descend = pool.descents(whole, float32=float32)
            reached = pool.start(lambda: descend(start[None], limit, _LOOSE * self._scale))()
            self._record(descend, reached._replace(done=np.array([False])))
            return Point(reached.x[0], reached.energy[0]), descend.taken

        return float32_serves(context, relax, best.x, particles.bond, self._slack(best.energy))

    def _use(self, particles: Particles | None) -> None:
        self._particles = particles
        if particles is not None:
            self._context.minima.compare_by(particles.signature)
            for pool in self._all_pools:
                pool.measure_in(particles.bond)

    def _fresh(self, count: int) -> np.ndarray:
        return self._context.region.starts(count, 1 if self._particles is None else 0.15)

    def run(self, is_enough: Callable[[], bool]) -> None:
        """Take turns until `is_enough`, and then finish those that have begun."""
        budget, begun = self._context.budget, collections.deque[_Begun]()
        usual = 2 * BATCH * self._iterations + _POLISHED * polish_limit(self._context.region.size)
        while True:
            while self._idle and not is_enough():
                left = budget.left // self._cost - sum(one.descend.allowed for one in begun)
                if left < usual and begun:
                    break
                if left < 1:
                    raise Stop("maxfun")
                begun.append(self._begin_turn(self._next(self._idle.popleft()), min(left, usual)))
            if not begun:
                return
            self._take(turn := begun.popleft())
            self._idle.append(turn.walk)

    def _slack(self, energy: float) -> float:
        return _EQUAL * self._scale + 1e3 * ROUNDING * abs(energy) if energy < math.inf else 0.0

    def _next(self, walk: Walk) -> Walk:
        """This walk or its successor, with the proposal for its turn."""
        random, particles, slack = self._context.random, self._particles, self._slack(walk.lowest)
        patience = (
            _GENERAL_PATIENCE
            if particles is None
            else _MIXED_PATIENCE
            if particles.is_mixed
            else _PATIENCE
        )
        if walk.x is None or self._ends.is_over(walk, patience, slack):
            if walk.start is not None:
                self._starts.report(
                    walk.start, self._ends.rank(walk.lowest, slack) < _GOOD_END, walk.cost
                )
            if walk.x is not None:
                self._add_walker()
            walk = self._ends.after(walk, slack, random)
        if walk.x is None:
            walk.latest = walk.start = self._starts.draw(random)
        elif walk.stale < len(self._after_gain):
            walk.latest = self._after_gain[walk.stale]
        else:
            walk.latest = self._hops.draw(random)
        return walk

    def _begin_turn(self, walk: Walk, allowed: int) -> _Begun:
        context, pool, scale = self._context, next(self._pools), self._scale
        descend = pool.descents(allowed, float32=self._float32)
        free = self._particles and self._particles.is_free
        turn = Turn(
            context.budget.x if walk.x is None else walk.x,
            np.empty(0) if free else self._fresh(BATCH),
            scale,
            context.region,
            self._particles,
            np.random.default_rng(context.random.integers(2**63)),
            descend,
            pool.fill(),
        )
        proposal: Proposal = walk.latest
        # A start needs only to be settled roughly, unless it comes near the best.
        level = self._best + _FAR * scale if walk.x is None else walk.energy
        ceiling, wanted = level + walk.heat * scale, context.minima.highest_wanted
        known = [(one.x, one.energy) for one in context.minima.found]
        slack = self._slack(self._best)

        def is_known(x: np.ndarray, energy: float) -> bool:
            """Particles may have been turned or renumbered, so only their energy tells."""
            alike = (point for point, other in known if -slack / 100 < energy - other < slack)
            near = _NEAR * context.region.unit
            return any(turn.particles or (abs(x - point) < near).all() for point in alike)

        def task() -> Iterates:
            x, energy, _ = descend(proposal(turn), self._iterations, _LOOSE * scale, ceiling)
            polished = np.zeros(len(x), bool)
            for i in np.argsort(energy)[:_POLISHED]:
                if energy[i] < wanted and descend.taken < allowed and not is_known(x[i], energy[i]):
                    better = descend(x[i : i + 1], polish_limit(x.shape[1]), 0.0)
                    x[i], energy[i], polished[i] = (part[0] for part in better)
                    known.append((x[i], energy[i]))
            return Iterates(x, energy, polished)

        return _Begun(walk, descend, pool.start(task))

    def _record(self, descend: Descend, reached: Iterates) -> None:
        objective, budget, minima = (
            self._context.objective,
            self._context.budget,
            self._context.minima,
        )
        self.descents += len(reached.x)
        if self._particles is not None:
            minima.slack = self._slack(reached.energy.min())
        for i in np.flatnonzero(reached.done):
            minima.add(reached.x[i], reached.energy[i])
        if isinstance(descend, Descents):  # On the host, each call has been counted already.
            budget.spend(descend.taken * self._cost, self._weight)
            budget.njev += descend.gradients * objective.has_gradient
            self._context.compiled.report(reached.x, reached.energy)
        if minima.found and minima.found[0].energy <= budget.energy + ROUNDING * abs(budget.energy):
            budget.accept_near_target(self._slack(budget.energy))

    def _note_gap(self, gap: float, energy: float) -> None:
        if self._slack(energy) < abs(gap) < math.inf:
            self._gaps.append(float(abs(gap)))
            self._scale = sorted(self._gaps)[len(self._gaps) // 2]

    def _take(self, turn: _Begun) -> None:
        """Accept or refuse the lowest new minimum of a turn."""
        walk, reached = turn.walk, turn.outcome()
        self._record(turn.descend, reached)
        is_other = abs(reached.energy - walk.energy) > self._slack(walk.energy)
        others = np.where(is_other, reached.energy, np.inf)
        x, energy = reached.x[np.argmin(others)], float(others.min())
        slack, change = self._slack(energy), energy - walk.energy
        gains = energy < walk.lowest - slack
        self._note_gap(change, energy)
        if walk.x is not None and walk.stale >= len(self._after_gain):  # The hop was drawn.
            reward = gains * (1 - self._ends.rank(energy, slack)) ** 4
            self._hops.report(walk.latest, reward, turn.descend.taken + _PLANNING)
        walk.cost, walk.stale = walk.cost + turn.descend.taken, walk.stale + 1
        if accepts(change, walk.heat * self._scale, self._context.random.exponential(), 0):
            walk.x, walk.energy = x, energy
        if gains:
            walk.lowest_x, walk.lowest, walk.stale = x, energy, 0
        if energy < self._best - slack:
            self._best, self.gained = energy, self._context.budget.work
