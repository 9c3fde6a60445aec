"""Bounded L-BFGS, the local method. This file drives the compiled `iteration` from the host."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsa._core.tree import evolve
from jaxsa._minimize.budget import POLISHING
from jaxsa._minimize.context import Point, SearchContext, lowest
from jaxsa._minimize.methods.lbfgs import iteration
from jaxsa._minimize.objective import Objective
from jaxsa._runner.chunk_sizer import ChunkSizer

_LARGEST_DIFFERENCED = 1000  # Differences hold 2n points at once.
# The rest are heuristics.
_LONGEST_STEP = 0.25  # In units. It applies within closed bounds and to clusters.
_LANES, _LANES_BUDGET = 4, 2000  # With this budget and a gradient, so many points descend at once.
_ITERATIONS, _ITERATIONS_EACH = 1000, 300  # The limit of a polish: fixed, and for each coordinate.


class Iterates(NamedTuple):
    """The point that each run of L-BFGS has reached."""

    x: np.ndarray
    energy: np.ndarray  # +inf if not finite.
    done: np.ndarray
    binding: np.ndarray


def differentiable(objective: Objective) -> bool:
    problem = objective.problem
    if objective.host is not None:
        return objective.host.has_gradient
    try:
        jax.eval_shape(jax.grad(problem.energy_of_rows), np.ones(problem.space.rows))
    except Exception:  # It has been traced already, so whatever fails is the derivative.
        return False
    return True


class LBFGS:
    """Runs in `shape` = (tiles, width). Without an `exact` gradient they use differences.

    `cost` is the number of evaluations in one iteration of all the runs.
    """

    def __init__(
        self, context: SearchContext, exact: bool, shape: tuple[int, int], *, memory: int
    ) -> None:
        (tiles, width), objective, region = shape, context.objective, context.region
        self._objective, self._region, self._minima = objective, region, context.minima
        self.exact, self.lanes, self._width = exact, tiles * width, width
        self.cost = self.lanes * iteration.evaluations(objective.problem, exact)
        self.usable = exact or region.size <= _LARGEST_DIFFERENCED
        blank = iteration.blank(objective.problem, width, memory)
        self._states, self._sizer = [blank] * tiles, ChunkSizer(1)
        limited = region.closed.all() or objective.is_cluster
        longest = np.float64(_LONGEST_STEP if limited else np.inf)
        box = region.low, region.high, region.unit  # The units can change, but only in place.
        self._shared = iteration.BoundedProblem(objective.shared, *box, longest)
        if self.usable:
            example = (self._shared, np.int32(1)), (blank, iteration.Request.start_at(blank.x))
            self._program = objective.compile(iteration.iterate_all, (exact,), *example)

    @classmethod
    def for_polishing(cls, context: SearchContext) -> "LBFGS":
        """Build the instance that the scheduled methods share."""
        exact = differentiable(context.objective)
        compiled = exact and context.objective.host is None
        lanes = _LANES if compiled and context.budget.left >= _LANES_BUDGET else 1
        return cls(context, exact, (1, lanes), memory=min(max(2 * context.region.size, 8), 32))

    def improve(self, points: np.ndarray, energies: np.ndarray, evaluations: int) -> Point:
        """Polish with at most half the remaining budget, and return the lowest point of all."""
        reached = self.polish(points, min(evaluations, self._objective.budget.left // 2))
        found = lowest(points, energies)
        return found if reached is None else lowest(reached.x, reached.energy, found)

    def polish(self, points: np.ndarray, evaluations: int) -> Iterates | None:
        """Descend from the first few points and record the minima, or return None if too costly."""
        iterations = min(evaluations, self._objective.budget.left) / self.cost
        if iterations < 3 or not self.usable:
            return None
        starts = np.resize(points, (self.lanes, self._region.size))
        request = iteration.Request.start_at(starts)
        left, stride = int(min(iterations, _ITERATIONS + _ITERATIONS_EACH * self._region.size)), 8
        while left > 0:
            reached = self.advance(request, min(stride, left))
            request = evolve(request, restart=np.zeros(self.lanes, bool))
            left, stride = 0 if reached.done.all() else left - stride, min(2 * stride, 512)
        # A run that never moved had no gradient to follow, and may be anywhere.
        for i in np.flatnonzero(reached.done & (reached.x != starts).any(axis=1)):
            self._minima.add(reached.x[i], reached.energy[i])
        return reached

    def advance(self, request: iteration.Request, iterations: int) -> Iterates:
        """Take so many iterations, in calls that are short enough to interrupt."""
        objective = self._objective
        objective.budget.phase = POLISHING
        program = self._program()

        def call(i: int) -> tuple[iteration.LBFGSState, Any]:
            own = slice(i * self._width, (i + 1) * self._width)
            tile = self._states[i], jax.tree.map(lambda leaf: leaf[own], request)
            state, taken = program(shared, tile)
            seen = state.x, state.energy, state.done, state.binding, taken
            return state, [np.asarray(part) for part in seen]

        while True:
            steps = min(self._sizer.stop_after(0), iterations)
            shared, tiles = (self._shared, np.int32(steps)), len(self._states)
            outcomes, seconds = objective.on_cores(call, tiles)
            states, seen = zip(*outcomes, strict=True)
            *parts, taken = zip(*seen, strict=True)
            self._states, (x, energy, done, binding) = list(states), map(np.concatenate, parts)
            objective.charge(int(sum(taken)) * self.cost // tiles)
            objective.budget.njev += int(sum(taken)) * self._width * self.exact
            ends = (iterations := iterations - steps) <= 0 or done.all()
            true = np.where(request.pressure == 0, energy, np.nan)
            # A run can rise by rounding, so points that the clock picked must not count.
            objective.budget.unsettled = None if ends else (x, true)
            objective.report(x, true if ends else np.nan * true, paced=not ends)
            self._sizer.learn(max(int(max(taken)), 1), seconds, tiles)
            if ends:
                return Iterates(x, np.where(np.isfinite(energy), energy, np.inf), done, binding)
            request = evolve(request, restart=np.zeros(self.lanes, bool))
