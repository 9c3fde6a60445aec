"""Bounded L-BFGS in a compiled loop. This file drives the `iteration` from the host."""

import time

import numpy as np

from jaxsa._core.tree import evolve
from jaxsa._minimize.context import Iterates, SearchContext
from jaxsa._minimize.methods.lbfgs import iteration
from jaxsa._minimize.objectives import is_pairwise
from jaxsa._runner.chunk_sizer import ChunkSizer

# These are heuristics.
LONGEST_STEP = 0.25  # In units. It applies within closed bounds and to particles.
_LANES, _LANES_BUDGET = 4, 2000  # With this budget and a gradient, so many points descend at once.
_ITERATIONS, _ITERATIONS_EACH = 1000, 300  # The limit of a polish: fixed, and for each coordinate.


def polish_limit(size: int) -> int:
    """The most iterations of a descent to full precision."""
    return _ITERATIONS + _ITERATIONS_EACH * size


class LBFGS:
    """So many runs descend at once. Without an `exact` gradient they use differences.

    `cost` is the number of evaluations in one iteration of all the runs.
    """

    def __init__(self, context: SearchContext, exact: bool, lanes: int, *, memory: int) -> None:
        objective, region = context.compiled, context.region
        self._objective, self._region, self._minima = objective, region, context.minima
        self.exact, self.lanes = exact, lanes
        self.cost = lanes * iteration.evaluations(objective.problem, exact)
        self._blank, self._sizer = iteration.blank(objective.problem, lanes, memory), ChunkSizer(1)
        limited = region.closed.all() or is_pairwise(objective.problem)
        longest = np.float64(LONGEST_STEP if limited else np.inf)
        box = region.low, region.high, region.unit  # The units can change, but only in place.
        self._shared = iteration.BoundedProblem(objective.shared, *box, longest)
        example = (self._shared, np.int32(1)), self._blank
        self._program = objective.compile(iteration.iterate_all, (exact,), *example)

    @classmethod
    def for_polishing(cls, context: SearchContext) -> "LBFGS":
        """Build the instance that the scheduled methods share."""
        exact = context.objective.has_gradient
        lanes = _LANES if exact and context.budget.left >= _LANES_BUDGET else 1
        return cls(context, exact, lanes, memory=min(max(2 * context.region.size, 8), 32))

    def polish(self, points: np.ndarray, evaluations: int) -> Iterates:
        """Descend from the first few points and record the minima."""
        iterations = min(evaluations, self._objective.budget.left) / self.cost
        starts = np.resize(points, (self.lanes, self._region.size))
        state = evolve(self._blank, x=starts)
        left, stride = int(min(iterations, polish_limit(self._region.size))), 8
        while left > 0:
            state, reached = self._advance(state, min(stride, left))
            left, stride = 0 if reached.done.all() else left - stride, min(2 * stride, 512)
        # A run that never moved had no gradient to follow, and may be anywhere.
        for i in np.flatnonzero(reached.done & (reached.x != starts).any(axis=1)):
            self._minima.add(reached.x[i], reached.energy[i])
        return reached

    def _advance(
        self, state: iteration.LBFGSState, iterations: int
    ) -> tuple[iteration.LBFGSState, Iterates]:
        """Take so many iterations, in calls that are short enough to interrupt."""
        objective = self._objective
        program = self._program()
        while True:
            steps, began = min(self._sizer.stop_after(0), iterations), time.perf_counter()
            state, taken = program((self._shared, np.int32(steps)), state)
            x, energy, done = map(np.asarray, (state.x, state.energy, state.done))
            self._sizer.learn(max(int(taken), 1), [time.perf_counter() - began], 1)
            objective.budget.spend(int(taken) * self.cost)
            objective.budget.njev += int(taken) * self.lanes * self.exact
            ends = (iterations := iterations - steps) <= 0 or done.all()
            # A run can rise by rounding, so points that the clock picked must not count.
            objective.budget.unsettled = None if ends else (x, energy)
            objective.report(x, energy if ends else np.nan * energy, paced=not ends)
            if ends:
                return state, Iterates(x, np.where(np.isfinite(energy), energy, np.inf), done)
