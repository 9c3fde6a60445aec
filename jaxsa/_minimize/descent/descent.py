"""The one descent that all methods share. It chooses the steps that suit the problem."""

import contextlib
import functools
import math
from collections.abc import Callable

import numpy as np

from jaxsa._minimize.context import Context
from jaxsa._minimize.descent import integers, newton
from jaxsa._minimize.descent.constrained import ConstrainedDescent
from jaxsa._minimize.descent.lbfgs import StepLimits, iteration_limit
from jaxsa._minimize.descent.relaxation import CompiledRelaxer, DescentGoal, Ends, Relaxer, Task
from jaxsa._minimize.descent.subproblem import AllowanceSpent, Subproblem
from jaxsa._minimize.evaluate.compiled import CompiledFunction
from jaxsa._minimize.evaluate.evaluator import Evaluator
from jaxsa._minimize.state import ROUNDING, Point

_LARGEST_HESSIAN = 64  # With more coordinates, a Hessian's n² evaluations no longer pay.
_LARGEST_DIFFERENCED = 1000  # Differences hold 2n points at once.
_FIRST_STEP, _LONGEST_STEP = 0.05, 0.25  # In units. The second applies only within closed bounds.
# Clusters are well conditioned, so a short memory saves time. Other functions gain from a long one.
_MEMORY_PARTICLES, _MEMORY = 6, 16
_NUDGE = 1e-3  # In units. This is enough to leave a saddle point, and too little to leave a well.


class Descent:
    """Descends with Newton's steps, L-BFGS or SLSQP, and also steps any integer coordinates.

    For particles, `axes` is the number of spatial dimensions, and L-BFGS replaces Newton's steps.
    With `slopes=False`, as under heavy noise, it does not try to go downhill.

    Attributes:
        follows_slopes: If False, a descent only looks for a feasible point, and evaluates that.
        is_compiled: Whether L-BFGS runs in a compiled loop, where an iteration is cheap.
        cost: The approximate number of evaluations in one iteration.
        iterations: The most iterations that a descent to full precision may take.
    """

    def __init__(self, context: Context, *, axes: int = 0, slopes: bool = True) -> None:
        region, function = context.region, context.evaluator.function
        size = int(region.continuous.sum())
        self.context = context
        self.follows_slopes = slopes and (function.has_gradient or size <= _LARGEST_DIFFERENCED)
        is_plain = isinstance(context.objective, Evaluator) and function.has_gradient
        self.is_compiled = is_plain and isinstance(function, CompiledFunction)
        self.cost = (1 if function.has_gradient else 2 * size + 1) + 2 * int(region.integer.sum())
        self.iterations = iteration_limit(size)
        longest = _LONGEST_STEP if region.closed.all() else math.inf
        box = region.low, region.high, region.wraps, region.unit
        self.limits = StepLimits(*box, _FIRST_STEP, longest)
        self._uses_newton = size <= _LARGEST_HESSIAN and not axes
        self._memory = _MEMORY_PARTICLES if axes else _MEMORY
        self._axes = axes or 1

    @functools.cached_property
    def relaxer(self) -> Relaxer:
        """Reading this begins any compiling that L-BFGS needs."""
        function = self.context.evaluator.function
        if self.is_compiled and isinstance(function, CompiledFunction):
            return CompiledRelaxer(self.context, self._memory, self._axes, function)
        return Relaxer(self.context, self._memory)

    def descend(self, points: np.ndarray, allowance: float, *, thorough: bool = False) -> Ends:
        """Descend from each point, with at most `allowance` evaluations, and record the minima.

        Unless `thorough`, a descent may end early once it is clear that it will not beat the best.
        """
        ends = []
        for x in points:
            end = self.context.state.nfev + allowance
            found, done = self._with_integers(self.context.objective.adjusted(x), end, thorough)
            if done and thorough and self.follows_slopes:
                found, done = self._unless_saddle(found, end)
            if done:
                self.context.evaluator.record_minimum(found)
            self.context.evaluator.check()
            ends.append((*found, done))
        return Ends.of(ends)

    def _unless_saddle(self, found: Point, end: float) -> tuple[Point, bool]:
        """Descend again after a small nudge, since a symmetric start can end at a saddle point."""
        region, random = self.context.region, self.context.random
        nudge = (
            _NUDGE
            * region.continuous
            * region.lengths(found.x)
            * random.uniform(-1, 1, region.size)
        )
        other, done = self._continuous(region.fold(found.x + nudge), end, False)
        is_lower = other.energy < found.energy - ROUNDING * abs(found.energy)
        if is_lower and not self.context.state.minima.same(other.x, found.x):
            return other, done
        return found, True

    def improve(self, start: Point, allowance: float) -> Point:
        """Return the end of a descent from a point, or the point itself if that is no higher."""
        found = self.descend(start.x[None], allowance).points[0]
        return found if found.energy < start.energy else start

    def start(self, task: Task, allowance: float) -> Callable[[], Ends]:
        """Begin a task that makes rough descents, and return a function that gives its outcome."""
        if self.context.constraints or self.context.region.has_integers or not self.follows_slopes:
            return lambda: task(lambda points, goal: self.descend(points, allowance))
        return self.relaxer.start(task, allowance)

    def _with_integers(self, x: np.ndarray, end: float, thorough: bool) -> tuple[Point, bool]:
        """Move the continuous coordinates and the integers in turn, until neither can gain."""
        context = self.context
        reach = 1.0
        if not (context.region.integer & context.region.free).any():
            return self._continuous(x, end, thorough)
        found, done = self._continuous(integers.repaired(context, x), end, thorough)
        with contextlib.suppress(AllowanceSpent):
            while found.energy < math.inf and self.follows_slopes:
                for x, next_reach in integers.steps(context, found, end, reach):
                    other, settled = self._continuous(x, end, thorough)
                    if other.energy < found.energy:
                        found, done = other, settled
                        reach = next_reach
                        break
                else:
                    return found, done and context.state.nfev < end
        return found, False

    def _continuous(self, x: np.ndarray, end: float, thorough: bool) -> tuple[Point, bool]:
        context = self.context
        local = Subproblem(context, x, end)
        moves = self.follows_slopes and len(local.y) > 0
        with contextlib.suppress(AllowanceSpent):
            if context.constraints or not moves:
                solver = ConstrainedDescent(local)
                solver.reach_feasibility()
                done = local.energy < math.inf and (solver.descend() if moves else not len(local.y))
            elif self._uses_newton:
                done = newton.descend(local, thorough=thorough)
            else:
                goal = DescentGoal(self.limits, self.iterations)
                allowance = end - context.state.nfev
                allowance = min(allowance, self.cost * self.iterations)
                ends = self.relaxer.start(lambda relax: relax(x[None], goal), allowance)()
                # A descent that never moved had no slope to follow, and may be anywhere.
                return ends.points[0], bool(ends.done[0] and (ends.x[0] != x).any())
            return local.lowest, done
        return local.lowest, False
