"""A descent for few coordinates: rounds of SciPy's SLSQP, each begun with a measured Hessian.

SLSQP is BFGS within bounds, and takes the curvature to be 1 at first. In a `Frame` that is true,
so its first step is Newton's. The first round measures only the diagonal.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize

from jaxsa._minimize.methods.local import curvature
from jaxsa._minimize.methods.local.curvature import Frame
from jaxsa._minimize.methods.local.patch import Patch

# These are heuristics.
_ROUNDS = 200
_DEPTH = 1e-10  # A round ends once it expects less than this share of its first step's fall.
# When a round fails, the differences are tried with the next of these factors on the error: finer
# for a tightly bent valley, and then coarser for a function with fewer digits, as in float32.
_FACTORS = 1.0, 1e-2, 1e4, 1e8
# With so few coordinates, a step and the differences at its end are evaluated at once. Most steps
# are accepted, so little is wasted, and workers do not wait for a lone point.
_TOGETHER = 5
_LONGEST_DIFFERENCE = 1e-3  # As a share of `Region.lengths`.


class _Over(Exception):
    """The round can go no further in its frame."""


def descend(
    patch: Patch,
    is_worth: Callable[[float, float], bool],
    is_known: Callable[[], bool],
    failures: int,
) -> bool:
    """Return whether it ended at a minimum.

    Args:
        patch: It holds the start, and then the end.
        is_worth: Whether another round is worth its cost, from the energy and the last fall.
        is_known: Whether it has all but reached a minimum that is known already.
        failures: How many rounds may fall far short of what they promised, as at a kink.
    """
    patch.energies(patch.y[None])
    noise = patch.objective.budget.noise
    if patch.energy == math.inf or (frame := curvature.along_coordinates(patch)) is None:
        return False
    coarse, *untried = _FACTORS
    for number in range(_ROUNDS):
        before, error = patch.energy, frame.error(patch.energy) + noise
        converged = frame.fall <= error or _Round(patch, frame, coarse, not number).run(is_known)
        if is_known():
            return True
        fall = before - patch.energy
        failed = frame.fall > 100 * error and fall < frame.fall / 20
        if number and fall <= 10 * error and (not failed or not untried):
            return True
        failures -= failed
        if failures < 0 or not is_worth(patch.energy, fall if number else math.nan):
            return converged and not failed
        coarse = untried.pop(0) if failed and untried and number else coarse
        error = coarse * frame.error(patch.energy) + noise
        if (frame := curvature.in_full(patch, frame, error)) is None:
            return True
    return False


class _Round:
    """One run of SLSQP, in coordinates where Newton's step and its fall are both about 1."""

    def __init__(self, patch: Patch, frame: Frame, coarse: float, first: bool) -> None:
        self._patch, self._frame, self._coarse, self._first = patch, frame, coarse, first
        self._origin, self._level, self._unit = patch.y, patch.energy, frame.fall
        self._axes = frame.axes * math.sqrt(frame.fall)
        self._longest = _LONGEST_DIFFERENCE / (abs(frame.axes) / patch.lengths()).max(axis=1)
        self._exact = patch.objective.has_gradient
        self._latest: tuple[Any, float, Any] = np.zeros(len(patch.y)), patch.energy, None
        self._accepted, self._rises, self._is_first_try = math.inf, 0, False

    def run(self, is_known: Callable[[], bool]) -> bool:
        patch, aligned, size = self._patch, self._frame.aligned, len(self._origin)
        ends = np.array([patch.low - self._origin, patch.high - self._origin])
        bounds = np.where(
            aligned, np.sort(ends / self._axes.diagonal(), axis=0), [[-np.inf], [np.inf]]
        )
        bounds = np.where(abs(bounds) < 1e15, bounds, [[-np.inf], [np.inf]])
        norms = np.linalg.norm(self._axes, axis=0)
        normals = np.concatenate([self._axes.T, -self._axes.T]) / np.tile(norms, 2)[:, None]
        gaps = abs(ends / norms).ravel()
        near = np.tile(~aligned, 2) & (gaps < 1e4)
        normals, gaps = normals[near], gaps[near]
        walls = {"type": "ineq", "fun": lambda z: gaps + normals @ z, "jac": lambda z: normals}
        options = {
            "maxiter": 30 + 10 * size if self._first else 20 + 5 * size,
            "ftol": max(_DEPTH, self._error(self._level) / self._unit),
        }

        def gradient(z: np.ndarray) -> np.ndarray:
            if is_known():
                raise _Over
            return self._gradient(z)

        with contextlib.suppress(_Over):
            found = minimize(
                self._value,
                np.zeros(size),
                method="SLSQP",
                jac=gradient,
                bounds=bounds.T if np.isfinite(bounds).any() else None,
                constraints=walls if near.any() else (),
                options=options,
            )
            return bool(found.success)
        return False

    def _error(self, energy: float) -> float:
        return self._frame.error(energy) + self._patch.objective.budget.noise

    def _at(self, z: np.ndarray) -> np.ndarray:
        if not np.isfinite(step := z @ self._axes).all():
            raise _Over
        return self._patch.arrive(self._origin, step)

    def _value(self, z: np.ndarray) -> float:
        if (z != self._latest[0]).any():
            if self._exact:
                self._latest = z.copy(), *self._exactly(self._at(z))
            elif self._is_first_try and len(z) <= _TOGETHER:
                self._latest = z.copy(), *self._differences(self._at(z), None)
            else:
                self._latest = z.copy(), self._patch.energies(self._at(z)[None])[0], None
            self._is_first_try = False
        return min((self._latest[1] - self._level) / self._unit, 1e10)

    def _gradient(self, z: np.ndarray) -> np.ndarray:
        self._value(z)
        patch, y, (_, energy, gradient) = self._patch, self._at(z), self._latest
        self._rises += energy >= self._accepted
        at_new_wall = ((y <= patch.low) | (y >= patch.high)) & ~self._frame.aligned
        if energy > self._level or self._rises > 1 or at_new_wall.any():
            raise _Over
        self._accepted, self._is_first_try = energy, True
        if self._exact and gradient is None:
            gradient = self._exactly(y)[1]
        return np.asarray(self._differences(y, energy)[1] if gradient is None else gradient)

    def _exactly(self, y: np.ndarray) -> tuple[float, np.ndarray | None]:
        energy, gradient = self._patch.energy_and_gradient(y)
        useful = np.isfinite(gradient).all() and gradient.any()
        return energy, self._axes @ gradient / self._unit if useful else None

    def _differences(self, y: np.ndarray, energy: float | None) -> tuple[float, np.ndarray]:
        """The energy, which is evaluated too unless it is given, and the gradient."""

        def rises(rows: np.ndarray) -> np.ndarray:
            nonlocal energy
            if energy is not None:
                return self._patch.energies(rows) - energy
            values = self._patch.energies(np.vstack([y, rows]))
            energy = float(values[0])
            return values[1:] - energy

        error = self._coarse * self._error(self._accepted)
        sizes = np.minimum(math.sqrt((16 if self._first else 100) * error), self._longest)
        steps = sizes[:, None] * self._frame.axes
        slopes = self._patch.slopes(rises, y, 0.0, steps, central=not self._first) / sizes
        assert energy is not None
        return energy, np.where(np.isfinite(slopes), slopes, 0) / math.sqrt(self._unit)
