"""A descent for many coordinates, by SciPy's L-BFGS-B."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from jaxsa._minimize.methods.lbfgs.iteration import SPACING
from jaxsa._minimize.methods.local.patch import EPS, Patch

LARGEST_DIFFERENCED = 1000  # Differences hold 2n points at once.
_FIRST_STEP, _IDLE, _MEMORY = 0.1, 3, 20  # In units; iterations; pairs. These are heuristics.


class Goal(NamedTuple):
    """When a descent ends, and what is added to the energy meanwhile.

    Attributes:
        tolerance: From the energy, the least fall that is progress.
        penalty: From a whole point, its value and gradient.
        longest: The most that a step may move a coordinate, in units.
    """

    iterations: int
    tolerance: Callable[[float], float] = lambda energy: 0.0
    penalty: Callable[[np.ndarray], tuple[float, np.ndarray]] | None = None
    longest: float = math.inf


class Relaxation:
    """One descent. Without a gradient it takes differences, `central` or forward.

    Attributes:
        y, energy: The lowest point so far, with any penalty counted.
        taken: The gradients so far.
    """

    def __init__(self, patch: Patch, unit: np.ndarray, goal: Goal, *, central: bool) -> None:
        self._patch, self._unit, self._goal, self._central = patch, unit, goal, central
        self.y, self.energy, self.taken, self._idle = patch.y, math.inf, 0, 0
        self._gradient = np.zeros(len(unit))

    def run(self) -> bool:
        """Return whether it ended at a minimum. A line search can fail early, so it tries again."""
        with contextlib.suppress(StopIteration):
            self._evaluate(self.y)
            while self._gradient.any():
                before = self.energy
                self._from_the_lowest()
                if not self._is_progress(before - self.energy):
                    break
        return self.energy < math.inf and self.taken < self._goal.iterations

    def _is_progress(self, fall: float) -> bool:
        return fall > max(4 * EPS * abs(self.energy), self._goal.tolerance(self.energy))

    def _evaluate(self, y: np.ndarray) -> tuple[float, np.ndarray]:
        patch, penalty = self._patch, self._goal.penalty
        if self.taken >= self._goal.iterations:
            raise StopIteration
        self.taken += 1
        if patch.objective.has_gradient:
            energy, gradient = patch.energy_and_gradient(y)
        elif (energy := float(patch.energies(y[None])[0])) < math.inf:
            sizes = SPACING * self._unit + 1e3 * EPS * abs(y)
            gradient = patch.slopes(
                patch.energies, y, energy, np.diag(sizes), central=self._central
            )
            gradient /= sizes
        if energy == math.inf:
            return energy, np.zeros(len(y))
        if penalty is not None:
            more, slope = penalty(patch.points(y[None])[0])
            energy, gradient = energy + more, gradient + patch.own(slope)
        gradient = np.where(np.isfinite(gradient), gradient, 0)
        if energy < self.energy:
            self.y, self.energy, self._gradient = y, energy, gradient
        return energy, gradient

    def _from_the_lowest(self) -> None:
        patch, origin, level = self._patch, self.y, self.energy
        unit, first, previous = _FIRST_STEP * self._unit, self._gradient, self.energy
        scale = float(abs(first * unit).max())

        def scaled(z: np.ndarray) -> tuple[float, np.ndarray]:
            if not np.isfinite(z).all():
                raise StopIteration
            y, energy, gradient = patch.arrive(origin, z * unit), level, first
            if (abs(y - self.y) > self._goal.longest * self._unit).any():
                energy = math.inf  # L-BFGS-B has no limit of its own, so it is shown a wall.
            elif z.any():
                energy, gradient = self._evaluate(y)
            if energy > level + 1e3 * scale:  # A wall would make the next step far too short.
                return level / scale + 1, np.zeros(len(z))
            return energy / scale, gradient * unit / scale

        def after_each(intermediate_result: Any) -> None:
            nonlocal previous
            self._idle = 0 if self._is_progress(previous - self.energy) else self._idle + 1
            previous = self.energy
            if self._idle >= _IDLE:
                raise StopIteration

        bounds = np.stack([patch.low - origin, patch.high - origin], axis=1) / unit[:, None]
        options = {"ftol": 0, "gtol": 0, "maxcor": _MEMORY, "maxiter": 2**30, "maxfun": 2**30}
        given = {"jac": True, "bounds": bounds, "callback": after_each, "options": options}
        minimize(scaled, np.zeros(len(origin)), method="L-BFGS-B", **given)
        if self._idle >= _IDLE:
            raise StopIteration
