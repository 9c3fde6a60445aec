"""The energy as a function of some of its coordinates, for one descent."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsa._minimize.context import Context
from jaxsa._minimize.evaluate.objective import Role, Values
from jaxsa._minimize.state import EPS, Point

_SPACING = 1e-6  # The relative step of a central difference: about the cube root of the precision.
_LEAST_SIZE = 1e-2  # A coordinate near 0 is stepped as if it were this fraction of its length.
LEAST_STEP = 1e3 * EPS  # A smaller relative step would be mostly rounding.
_ON_BOUND = 1e-12  # A step that ends within this fraction of its length of a bound ends on it.
HIGHEST = 1e10  # SLSQP cannot take infinity, so a scaled value that is higher is cut to this.
_CONSTRAINT_WORK = 1 / 2  # Constraints are usually quicker to evaluate than the function.


class AllowanceSpent(Exception):
    """A descent has used its allowance of evaluations."""


class Subproblem:
    """The point `y` of a descent, which holds only the coordinates that may move.

    By default those are the continuous ones. Periodic coordinates have no bounds here. Once `nfev`
    has reached `end`, any further evaluation raises `AllowanceSpent`.

    Attributes:
        y, energy: The lowest point so far.
    """

    def __init__(
        self, context: Context, x: np.ndarray, end: float, moving: np.ndarray | None = None
    ) -> None:
        region = context.region
        self.context = context
        self.has_gradient = context.evaluator.function.has_gradient
        self.moving = np.flatnonzero(region.continuous if moving is None else moving)
        self.low = np.where(region.wraps, -np.inf, region.low)[self.moving]
        self.high = np.where(region.wraps, np.inf, region.high)[self.moving]
        self._end = end
        self._is_plain = len(self.moving) == region.size and not region.wraps.any()
        self.jump_to(Point(x, math.inf))

    def jump_to(self, point: Point) -> None:
        self._x = point.x
        self.y, self.energy = point.x[self.moving], point.energy

    @property
    def lowest(self) -> Point:
        return Point(self.points(self.y[None])[0], self.energy)

    def lengths(self) -> np.ndarray:
        return self.context.region.lengths(self.lowest.x)[self.moving]

    def resolution(self) -> np.ndarray:
        return self.context.region.resolution(self.lowest.x)[self.moving]

    def clip(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(np.minimum(np.maximum(rows, self.low), self.high))

    def arrive(self, origin: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Return origin + step, and exactly on any bound that it misses only by rounding."""
        y, near = origin + step, _ON_BOUND * abs(step)
        y = np.where(y >= self.high - near, self.high, y)
        return np.where(y <= self.low + near, self.low, y)

    def walls(self, origin: np.ndarray, axes: np.ndarray, reach: float) -> list[dict[str, Any]]:
        """The bounds within `reach`, as SLSQP's constraints on z in y = origin + z @ axes."""
        norms = np.tile(np.linalg.norm(axes, axis=0), 2)
        normals = np.concatenate([axes.T, -axes.T]) / norms[:, None]
        gaps = np.concatenate([origin - self.low, self.high - origin]) / norms
        normals, gaps = normals[gaps < reach], gaps[gaps < reach]
        walls = {"type": "ineq", "fun": lambda z: gaps + normals @ z, "jac": lambda z: normals}
        return [walls] if len(gaps) else []

    def points(self, rows: np.ndarray) -> np.ndarray:
        """Return the full points whose moving coordinates have the values in these rows."""
        if self._is_plain:
            return rows
        points = np.tile(self._x, (len(rows), 1))
        points[:, self.moving] = rows
        return self.context.region.inside(points)

    def energies(self, rows: np.ndarray, role: Role = Role.DESCENT) -> np.ndarray:
        return self._evaluate(self.clip(rows), role, gradient=False).energies

    def energy_and_gradient(
        self, y: np.ndarray, role: Role = Role.DESCENT
    ) -> tuple[float, np.ndarray]:
        energies, _, gradient = self._evaluate(y[None], role, gradient=True)
        return float(energies[0]), np.nan * y if gradient is None else gradient[self.moving]

    def _evaluate(self, rows: np.ndarray, role: Role, *, gradient: bool) -> Values:
        if self.context.state.nfev >= self._end:
            raise AllowanceSpent
        found = self.context.objective.evaluate(self.points(rows), role, gradient=gradient)
        if role is not Role.PROBE:
            i = found.energies.argmin()
            if found.energies[i] < self.energy:
                self.y, self.energy = rows[i], float(found.energies[i])
        return found

    def constraint_values(self, rows: np.ndarray) -> np.ndarray:
        self.context.evaluator.spend(work=_CONSTRAINT_WORK * len(rows))
        self.context.evaluator.check_clock()
        return self.context.constraints.values(self.points(rows))

    def derivative(
        self, function: Callable[[np.ndarray], np.ndarray], y: np.ndarray, value: Any
    ) -> np.ndarray:
        """The gradient or Jacobian by central differences. An integer coordinate steps by 1."""
        lengths = self.lengths()
        sizes = _SPACING * np.clip(abs(y), _LEAST_SIZE * lengths, lengths) + LEAST_STEP * abs(y)
        sizes[self.context.region.integer[self.moving]] = 1
        return np.asarray(self.slopes(function, y, value, np.diag(sizes), central=True) / sizes)

    def slopes(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        y: np.ndarray,
        value: float | np.ndarray,
        steps: np.ndarray,
        *,
        central: bool,
    ) -> np.ndarray:
        """The change of a function along each row of `steps`, from its `value` at y.

        At a bound, or where the function is undefined, the difference is taken on the other side.
        """
        outside = ((y + steps < self.low) | (y + steps > self.high)).any(axis=1)
        steps = np.where(outside[:, None], -steps, steps)
        rows = self.clip(y + (np.concatenate([steps, -steps]) if central else steps))
        own = np.tile(abs(steps).argmax(axis=1), 1 + central)
        asked = steps[np.arange(len(rows)) % len(steps), own]
        taken = (rows[np.arange(len(rows)), own] - y[own]) / asked  # After rounding and clipping.
        rises = (function(rows) - value).T
        taken = np.where(np.isfinite(rises), taken, 0)
        rises = np.where(np.isfinite(rises), rises, 0)
        if central:
            count = len(steps)
            rises, taken = (one[..., :count] - one[..., count:] for one in (rises, taken))
        return np.where(abs(taken) > 0, rises / np.where(outside, -taken, taken), 0)
