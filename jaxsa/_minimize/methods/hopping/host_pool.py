"""The descents of basin-hopping for a function on the host, by SciPy's L-BFGS-B."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxsa._minimize.context import Iterates, Point, SearchContext
from jaxsa._minimize.methods.hopping import lattice_search
from jaxsa._minimize.methods.hopping.descent import HOPELESS, LONGEST_STEP, Pressure
from jaxsa._minimize.methods.lbfgs import iteration
from jaxsa._minimize.methods.local.limited_memory import Goal, Relaxation
from jaxsa._minimize.methods.local.patch import Patch

T = TypeVar("T")


class HostPool:
    """It stands in for `pools.CompiledPool`, and compiles nothing."""

    has_float32 = False

    def __init__(self, context: SearchContext) -> None:
        self._context, self._unit, self._longest = context, context.region.unit, math.inf
        self.cost = iteration.evaluations(context.objective.problem, context.objective.has_gradient)

    def fill(self) -> Any:
        return lattice_search.fill_on_host

    def measure_in(self, bond: float) -> None:
        self._unit, self._longest = np.full(len(self._unit), bond), LONGEST_STEP

    def descents(self, allowed: int, *, float32: bool = False) -> "HostDescents":
        return HostDescents(self._context, self._unit, self._longest, allowed)

    def start(self, task: Callable[[], T]) -> Callable[[], T]:
        """The task runs only when its outcome is wanted."""
        return task


@dataclasses.dataclass
class HostDescents:
    """As `descent.Descents`. Only a descent to full precision pays for central differences."""

    context: SearchContext
    unit: np.ndarray
    longest: float
    allowed: int
    taken: int = 0

    def __call__(
        self,
        starts: np.ndarray,
        iterations: int,
        tolerance: float,
        ceiling: float = np.inf,
        pressure: Pressure | None = None,
    ) -> Iterates:
        ends, done = list[Point](), list[bool]()
        for x in starts:
            goal = Goal(
                min(iterations, self.allowed - self.taken),
                lambda energy: max(tolerance, HOPELESS * (energy - ceiling)),
                None if pressure is None else lambda x: pressure.at(x, np),
                self.longest,
            )
            patch = Patch(self.context, x, math.inf)
            relaxation = Relaxation(patch, patch.own(self.unit), goal, central=not tolerance)
            done.append(relaxation.run())
            self.taken += relaxation.taken
            ends.append(Point(patch.points(relaxation.y[None])[0], relaxation.energy))
        x, energy = map(np.array, zip(*ends, strict=True))
        return Iterates(x, energy, np.array(done))
