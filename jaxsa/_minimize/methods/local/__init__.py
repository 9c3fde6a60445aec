"""Local minimisation, which all methods share. It chooses the descent that suits the problem."""

import contextlib
import math

import numpy as np

from jaxsa._minimize.budget import POLISHING
from jaxsa._minimize.context import Iterates, Point, SearchContext, lowest
from jaxsa._minimize.methods.deferred import FEW, Deferred
from jaxsa._minimize.methods.lbfgs import LBFGS, polish_limit
from jaxsa._minimize.methods.local import newton
from jaxsa._minimize.methods.local.constrained import ConstrainedDescent
from jaxsa._minimize.methods.local.limited_memory import LARGEST_DIFFERENCED, Goal, Relaxation
from jaxsa._minimize.methods.local.patch import Patch, Spent
from jaxsa._minimize.scales import Scales

# These are heuristics.
_CHEAP_HESSIAN = 6  # With so few coordinates, every descent ends with second-order steps.
_NEARLY = 1e5  # In slacks. A descent this near above a known minimum need not finish.
_FAILURES, _THOROUGH_FAILURES = 1, 6


class LocalSearch:
    """Descends with SciPy's methods, and with the compiled L-BFGS once that is worth compiling.

    Attributes:
        exact: Whether the energy has a gradient, so that no differences are needed.
        usable: False where descents cannot work, as under heavy noise.
        scales: None until they have been measured.
    """

    def __init__(self, context: SearchContext) -> None:
        self._context, self.exact = context, context.objective.has_gradient
        self._size = size = int(context.region.continuous.sum())
        self.usable = size > 0 and (self.exact or size <= LARGEST_DIFFERENCED)
        self.scales: Scales | None = None
        compiles = self.usable and context.can_compile and (self.exact or size > FEW)
        self._lbfgs = (
            Deferred(context, LBFGS.for_polishing, at_once=size > FEW) if compiles else None
        )

    @property
    def _compiled(self) -> LBFGS | None:
        return None if self._lbfgs is None else self._lbfgs.get()

    @property
    def slack(self) -> float:
        return 0.0 if self.scales is None else self.scales.slack

    @property
    def lanes(self) -> int:
        """How many points one call of `polish` descends from."""
        return compiled.lanes if (compiled := self._compiled) else 1

    @property
    def cost(self) -> int:
        """The evaluations in one iteration of all lanes."""
        compiled = self._compiled
        return compiled.cost if compiled else 1 if self.exact else 2 * self._size + 1

    def improve(self, points: np.ndarray, energies: np.ndarray, evaluations: int) -> Point:
        """Polish with at most half the remaining budget, and return the lowest point of all."""
        reached = self.polish(points, min(evaluations, self._context.budget.left // 2))
        found = lowest(points, energies)
        return found if reached is None else lowest(reached.x, reached.energy, found)

    def polish(
        self, points: np.ndarray, evaluations: int, *, thorough: bool = False
    ) -> Iterates | None:
        """Descend from the first few points and record the minima, or return None if too costly."""
        budget = self._context.budget
        if not self.usable or min(evaluations, budget.left) < 3 * self.cost:
            return None
        budget.phase, record = POLISHING, budget.energy
        if (compiled := self._compiled) is None:
            return self._descend(points[0], evaluations, thorough)
        reached = compiled.polish(points, evaluations)
        if self._size <= FEW and reached.energy[i := reached.energy.argmin()] < record - self.slack:
            finished = self._descend(reached.x[i], evaluations, thorough)
            if finished.energy[0] <= reached.energy[i]:
                reached = Iterates(*map(np.array, reached))
                reached.x[i], reached.energy[i] = finished.x[0], finished.energy[0]
        return reached

    def _descend(self, x: np.ndarray, evaluations: int, thorough: bool) -> Iterates:
        context, record = self._context, self._context.budget.energy
        patch, done, slack = Patch(context, x, evaluations), False, self.slack

        def known() -> Point | None:
            """The recorded minimum that the descent has all but reached."""
            for one in context.minima.found if not thorough else ():
                is_level = 0 < patch.energy - one.energy <= _NEARLY * slack
                if is_level and context.minima.same(patch.lowest.x, one.x):
                    return Point(one.x, one.energy)
            return None

        def is_worth(energy: float, fall: float) -> bool:
            """`fall` is NaN after the first round, which says little of what is left."""
            if thorough or energy < record - slack:
                return True
            if energy <= record + slack:
                return False
            if math.isnan(fall):
                cheap = self.exact or self._size <= _CHEAP_HESSIAN or not context.budget.is_limited
                return cheap or energy < record + 1e8 * slack
            return 100 * fall > energy - record

        with contextlib.suppress(Spent):
            if context.objective.constraints.parts:
                done = ConstrainedDescent(patch).run()
            elif self._size <= FEW:
                done = newton.descend(
                    patch,
                    is_worth,
                    lambda: known() is not None,
                    _THOROUGH_FAILURES if thorough else _FAILURES,
                )
            else:
                start, goal = patch.y, Goal(polish_limit(self._size))
                done = Relaxation(patch, patch.lengths(), goal, central=True).run()
                done &= bool((patch.y != start).any())
        found = patch.lowest
        if (twin := known()) is not None:
            found, done = twin, True
        elif done:
            context.minima.add(*found)
        return Iterates(found.x[None], np.array([found.energy]), np.array([done]))
