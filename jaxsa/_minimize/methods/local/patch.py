"""The energy as a function of the continuous coordinates, for one descent."""

import math
from collections.abc import Callable

import numpy as np

from jaxsa._minimize.context import Point, SearchContext

EPS = np.finfo(float).eps


class Spent(Exception):
    """A descent has used its allowance."""


class Patch:
    """A point `y` holds the coordinates that a descent may move. Those that wrap have no bounds.

    Attributes:
        y, energy: The lowest point so far.
    """

    def __init__(self, context: SearchContext, x: np.ndarray, evaluations: float) -> None:
        region, self.objective = context.region, context.objective
        self._region, self._x = region, self.objective.constraints.rounded(x)
        self._chosen = chosen = np.flatnonzero(region.continuous)
        self._end = context.budget.nfev + evaluations
        self._plain = len(chosen) == region.size and not region.wraps.any()
        self.low = np.where(region.wraps, -np.inf, region.low)[chosen]
        self.high = np.where(region.wraps, np.inf, region.high)[chosen]
        self.y, self.energy = self._x[chosen], math.inf

    @property
    def lowest(self) -> Point:
        return Point(self.points(self.y[None])[0], self.energy)

    def own(self, values: np.ndarray) -> np.ndarray:
        """From a value for every coordinate, those of the coordinates that move."""
        return np.asarray(values[self._chosen])

    def lengths(self) -> np.ndarray:
        return self.own(self._region.lengths(self.lowest.x))

    def resolution(self) -> np.ndarray:
        return self.own(self._region.resolution(self.lowest.x))

    def clip(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(np.minimum(np.maximum(rows, self.low), self.high))

    def arrive(self, origin: np.ndarray, step: np.ndarray) -> np.ndarray:
        """origin + step, and exactly on a bound that it misses only by rounding."""
        y, near = origin + step, 1e-12 * abs(step)
        return np.where(
            y <= self.low + near, self.low, np.where(y >= self.high - near, self.high, y)
        )

    def points(self, rows: np.ndarray) -> np.ndarray:
        if self._plain:
            return rows
        points = np.tile(self._x, (len(rows), 1))
        points[:, self._chosen] = rows
        return self._region.inside(points)

    def check_allowance(self) -> None:
        if self.objective.budget.nfev >= self._end:
            raise Spent

    def energies(self, rows: np.ndarray) -> np.ndarray:
        self.check_allowance()
        rows = self.clip(rows)
        energies = self.objective.values(self.points(rows))
        if energies[i := energies.argmin()] < self.energy:
            self.y, self.energy = rows[i], float(energies[i])
        return energies

    def energy_and_gradient(
        self, y: np.ndarray, *, feasible: bool = True
    ) -> tuple[float, np.ndarray]:
        self.check_allowance()
        x = self.points(y[None])[0]
        energy, gradient = self.objective.value_and_gradient(x, feasible=feasible)
        if feasible and energy < self.energy:
            self.y, self.energy = y, energy
        return energy, self.own(gradient)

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
