"""Basin-hopping: walkers hop among local minima, and begin afresh when they stop gaining.

A walker's turn may run on any free core. The outcomes are taken in a fixed order, and each turn is
planned when that walker's last outcome is taken. So a seed fixes the search on any number of cores.
"""

import bisect
import collections
import dataclasses
import itertools
import math
from collections.abc import Callable

import numpy as np

from jaxsa._core.metropolis import accepts
from jaxsa._minimize.descent.descent import Descent
from jaxsa._minimize.descent.relaxation import DescentGoal, Ends, Relax
from jaxsa._minimize.methods.base import GeneralMethod
from jaxsa._minimize.state import ROUNDING, Point, lowest
from jaxsa._minimize.structures import geometry, proposals
from jaxsa._minimize.structures.proposals import BATCH, Turn
from jaxsa._minimize.structures.recognition import ParticleSystem

# Energies are measured in units of the typical gap between one minimum and the next.
_LOOSE = 1e-5  # The tolerance of a rough descent.
_EQUAL = 5e-4  # Minima whose energies are closer than this are equal.
_ROUGH_ROUNDING = 1e3 * ROUNDING  # The relative difference expected of rough descents to a minimum.
# A rough minimum may lie this fraction of the tolerance below its polished copy, and still match
# it.
_BELOW = 0.01
_TEMPERATURES = 0.15, 1.2  # Each walk draws one from this range, since none suits every problem.
_FAR = 3  # A start that settles this far above the best point is not relaxed any further.
_GAPS = 128  # The typical gap is the median of this many recent gaps.
# A walk ends after this many turns without a gain: for particles of one kind, for mixed kinds, and
# for other functions. After the survey, the number is multiplied by the walk's stamina and divided
# by its rank, which is about the fraction of the finished walks that got as low.
_PATIENCE, _MIXED_PATIENCE, _GENERAL_PATIENCE = 1.5, 6, 12
# The probability of each stamina. A few walks last far longer, for the roughest landscapes.
_STAMINA = {1: 0.85, 4: 0.12, 16: 0.03}
_LEAST_RANK = 0.06  # This floor on the rank makes even the lowest walk end eventually.
_SURVEY = 16  # This many short walks come first, so that later walks can be ranked against them.
_FIRST_WALKERS = 3  # Another joins whenever a walk ends, so the first walks are not spread thin.
_ITERATIONS, _ITERATIONS_EACH = 500, 10  # The limit of a rough descent: fixed, and per coordinate.
_FIRST_STEP, _LONGEST_STEP = 0.1, 0.4  # A particle's steps, in bond lengths.
_COLLAPSED = 1e-3  # If the bonds shrink by this factor, the particles have fallen into one point.
_KNOWN = 0.25  # This fraction of the walkers begin at the lowest minima that are known.
_FRESH_SPREAD = 0.15  # Unbounded particles start within this fraction of their extent from x0.
# The lowest 10 minima are polished to full precision, and one more for every 50 descents so far, up
# to 100.
_LISTED, _DESCENTS_PER_LISTED, MOST_LISTED = 10, 50, 100
_POLISHED = 2  # The most minima that one turn polishes.
_NUDGE = 0.005  # Before it is polished, a minimum is nudged by up to this many units.
_NEAR = 0.01  # Rough minima of equal energy are the same if they are within this many units.
_FIRST_RUN = 16  # A run makes at least this many descents.
_RUN_SHARE = 0.1  # It makes this fraction of all the descents so far, if that is more.


@dataclasses.dataclass
class _HoppingWalk:
    heat: float
    stamina: int
    now: Point  # The minimum that it has accepted. The energy is infinite before its start.
    lowest: Point
    stale: int = 0  # The turns since `lowest` last fell.


class Hopping(GeneralMethod):
    """Basin-hopping with several walkers.

    If it is the only method, `least_descents` sets the minimum work of the search, as a number of
    descents. Otherwise it is 0.
    """

    def __init__(
        self,
        descent: Descent,
        particles: ParticleSystem | None,
        walkers: int,
        least_descents: float,
    ) -> None:
        super().__init__(descent)
        self._particles = particles
        self._walkers = walkers
        self._least_descents = least_descents
        self._goal = DescentGoal(
            descent.limits, _ITERATIONS + _ITERATIONS_EACH * self.context.region.size
        )
        self._gaps = collections.deque[float](maxlen=_GAPS)
        self._gap = 0.0
        self._ends: list[float] = []  # The lowest energy of each finished walk, sorted.
        self._idle = collections.deque[_HoppingWalk]()
        self._descents = 0
        self._work = 0.0

    def is_ready(self) -> bool:
        return self.is_worth_compiling()

    def run(self, runs: int) -> list[Point] | None:
        before = self.context.state.work
        if not runs and not self._begin():
            return None
        end = self._descents + max(_FIRST_RUN, _RUN_SHARE * self._descents)
        begun = collections.deque[tuple[_HoppingWalk, Callable[[], Ends]]]()
        while begun or self._descents < end:
            while self._idle and self._descents < end:
                walk = self._continued(self._idle.popleft())
                begun.append((walk, self._begin_turn(walk)))
            walk, outcome = begun.popleft()
            self._take(walk, outcome())
            self._idle.append(walk)
        self._work += self.context.state.work - before
        if self._least_descents:
            self.least_work = self._least_descents * self._work / self._descents
        return [self.context.state.best]

    def _begin(self) -> bool:
        """Relax the first starts, and measure the problem. False if there is no slope to follow."""
        context = self.context
        particles = self._particles
        x0 = self.context.region.x0
        if particles is not None:
            self._measure_in(particles)
        elif not self.context.constraints:
            limits = self._goal.limits._replace(wraps=proposals.angles(context))
            self._goal = self._goal._replace(limits=limits)
        # In a wide box, the best point so far may be the only start whose particles hold together.
        known = [x for x in (x0, context.state.best.x) if x is not None and len(x)]
        starts = np.unique([*known, *self._fresh(BATCH - 1 if self._walkers > 2 else 1)], axis=0)
        goal = self._goal._replace(iterations=self.descent.iterations)
        moved = False
        ends = []
        for x in sorted(starts, key=lambda x: x0 is None or (x != x0).any()):
            allowance = self.descent.cost * goal.iterations
            reached = self.descent.start(lambda relax: relax(x[None], goal), allowance)()  # noqa: B023
            has_moved = bool((reached.x != x).any() and reached.energy[0] < math.inf)
            moved |= has_moved
            self._record(reached._replace(done=reached.done & has_moved))
            ends += reached.points
        ends.sort(key=lambda one: one.energy)
        for low, high in itertools.pairwise(ends):
            self._note_gap(high.energy - low.energy, low.energy)
        if particles is not None:
            bond = geometry.bond_length(
                ends[0].x.reshape(-1, particles.dimensions), particles.lattice
            )
            self._gap = self._gap or particles.depth
            self._particles = None
            if bond > _COLLAPSED * particles.bond:
                self._measure_in(dataclasses.replace(particles, bond=bond))
        self._starts, self._after_gain, self._hops = proposals.proposals_for(self._particles)
        self._idle.extend(
            map(self._new_walk, context.state.minima.points[: math.ceil(_KNOWN * self._walkers)])
        )
        self._walkers -= len(self._idle)
        for _ in range(_FIRST_WALKERS):
            self._add_walker()
        return moved

    def _measure_in(self, particles: ParticleSystem) -> None:
        """Adopt this particle system, and measure the steps of descents in its bond length."""
        self._particles = particles
        unit = np.full(self.context.region.size, particles.bond)
        limits = self._goal.limits._replace(unit=unit, first=_FIRST_STEP, longest=_LONGEST_STEP)
        self._goal = self._goal._replace(limits=limits)

    def _fresh(self, count: int) -> np.ndarray:
        return self.context.starts(count, 1 if self._particles is None else _FRESH_SPREAD)

    def _slack(self, energy: float) -> float:
        return _EQUAL * self._gap + _ROUGH_ROUNDING * abs(energy) if energy < math.inf else 0.0

    def _note_gap(self, gap: float, energy: float) -> None:
        if self._slack(energy) < abs(gap) < math.inf:
            self._gaps.append(float(abs(gap)))
            self._gap = sorted(self._gaps)[len(self._gaps) // 2]

    def _new_walk(self, start: Point | None = None) -> _HoppingWalk:
        random = self.context.random
        start = start or Point(self.context.state.best.x, math.inf)
        heat = math.exp(random.uniform(*np.log(_TEMPERATURES)))
        return _HoppingWalk(
            heat, random.choice(list(_STAMINA), p=list(_STAMINA.values())), start, start
        )

    def _add_walker(self) -> None:
        if self._walkers > 0:
            self._walkers -= 1
            self._idle.append(self._new_walk())

    def _continued(self, walk: _HoppingWalk) -> _HoppingWalk:
        """Return this walk, or its successor if it has gone too long without a gain."""
        particles, ends = self._particles, self._ends
        allowed: float = _GENERAL_PATIENCE
        if particles is not None:
            allowed = _MIXED_PATIENCE if particles.is_mixed else _PATIENCE
        level = walk.lowest.energy + self._slack(walk.lowest.energy)
        lower = bisect.bisect(ends, level)
        if len(ends) >= _SURVEY:
            allowed *= walk.stamina / max((lower + 1) / (len(ends) + 2), _LEAST_RANK)
        if walk.now.energy < math.inf and walk.stale < allowed:
            return walk
        if walk.now.energy < math.inf:
            self._add_walker()
            ends.insert(lower, walk.lowest.energy)
        return self._new_walk()

    def _begin_turn(self, walk: _HoppingWalk) -> Callable[[], Ends]:
        context, state, particles = self.context, self.context.state, self._particles
        if walk.now.energy == math.inf:
            choices, level = self._starts, state.best.energy + _FAR * self._gap
        else:
            choices = self._after_gain[walk.stale : walk.stale + 1] or self._hops
            level = walk.now.energy
        proposal = choices[context.random.integers(len(choices))]
        rough = self._goal._replace(tolerance=_LOOSE * self._gap)
        fresh = np.empty(0) if particles and particles.is_free else self._fresh(BATCH)
        given = walk.now.x, fresh, context.region, particles, context.random.spawn(1)[0]
        gap = self._gap
        ceiling = level + walk.heat * self._gap
        slack = self._slack(state.best.energy)
        listed = min(_LISTED + self._descents // _DESCENTS_PER_LISTED, MOST_LISTED)
        known = list(state.minima.points[:listed])
        wanted = known[-1].energy if len(known) == listed else math.inf
        precise = self._goal._replace(iterations=self.descent.iterations)

        def is_known(found: Point) -> bool:
            """Particles may have been rotated or renumbered, so only their energy is compared."""
            alike = (one.x for one in known if -_BELOW * slack < found.energy - one.energy < slack)
            near = _NEAR * context.region.unit
            return any(particles or (abs(found.x - x) < near).all() for x in alike)

        def task(relax: Relax) -> Ends:
            turn = Turn(*given, relax, rough, gap)
            starts = proposal(turn)
            x, energy, _ = relax(starts, rough._replace(ceiling=ceiling))
            polished = np.zeros(len(x), bool)
            for i in np.argsort(energy)[:_POLISHED]:
                if energy[i] < wanted and not is_known(Point(x[i], energy[i])):
                    # A symmetric start can end at a saddle point, which the nudge leaves.
                    nudge = _NUDGE * precise.limits.unit * turn.random.uniform(-1, 1, x.shape[1])
                    better = relax(turn.inside(x[i] + nudge)[None], precise)
                    x[i], energy[i], polished[i] = (part[0] for part in better)
                    known.append(Point(x[i], energy[i]))
            return Ends(x, energy, polished)

        return self.descent.start(task, self.descent.cost * 2 * BATCH * rough.iterations)

    def _record(self, reached: Ends) -> None:
        evaluator, slack = self.context.evaluator, math.inf
        self._descents += len(reached.x)
        if self._particles is not None:
            slack = self._slack(reached.energy.min())
            evaluator.set_resolution(_EQUAL * self._gap)
        for found in itertools.compress(reached.points, reached.done):
            evaluator.record_minimum(found, slack)
        evaluator.record_run(count=len(reached.x))
        evaluator.check()

    def _take(self, walk: _HoppingWalk, reached: Ends) -> None:
        """Accept or refuse the lowest new minimum of a turn, by Metropolis's rule."""
        self._record(reached)
        is_other = abs(reached.energy - walk.now.energy) > self._slack(walk.now.energy)
        found = lowest(reached.x, np.where(is_other, reached.energy, np.inf))
        change = found.energy - walk.now.energy
        self._note_gap(change, found.energy)
        walk.stale += 1
        if accepts(change, walk.heat * self._gap, self.context.random.exponential(), 0):
            walk.now = found
        if found.energy < walk.lowest.energy - self._slack(found.energy):
            walk.lowest, walk.stale = found, 0
