"""A descent for few coordinates: rounds of SciPy's SLSQP, each begun with a measured Hessian.

SLSQP is BFGS within bounds, and starts from the identity as its Hessian. That is correct in the
coordinates of `ScaledAxes`, so its first step is Newton's. The first round measures only the
diagonal.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize

from jaxsa._minimize.descent import curvature
from jaxsa._minimize.descent.curvature import ScaledAxes
from jaxsa._minimize.descent.subproblem import HIGHEST, Subproblem

_ROUNDS = 200  # The hardest of NIST's fits need several dozen.
# The limit of a round's iterations: a fixed part, and a part for each coordinate. The first round
# gets more, because it knows only the diagonal of the Hessian.
_FIRST_ITERATIONS, _ITERATIONS = (30, 10), (20, 5)
_WALL_REACH = 1e4  # Bounds more than this many Newton steps away are not passed to SLSQP.
_NO_FALL = 10  # A decrease of at most this many times the energy's error counts as none.
_CLEAR_FALL = 100  # A predicted decrease of more than this many times that error is surely real.
# The step of a forward or a central difference raises the energy by about this many errors.
_FORWARD, _CENTRAL = 16, 100
_DEPTH = 1e-10  # SLSQP's tolerance, as a fraction of the decrease predicted for its first step.
_POOR = 1 / 20  # A round has failed if it achieves less than this fraction of that decrease.
# When a round fails, the differences are tried with the next of these factors on the error: finer
# for a tightly bent valley, and then coarser for a function with fewer digits, as in float32.
_FACTORS = 1.0, 1e-2, 1e4, 1e8
_FAILURES, _THOROUGH_FAILURES = 1, 6  # After more failed rounds, as at a kink, a descent gives up.
# A descent goes on while this many times the last round's decrease would beat the best point.
_HOPE = 100
# A costly Hessian is measured only if the first round ends within this many times
# `SearchState.slack` of the best energy.
_FIRST_HOPE = 1e8
_CHEAP_HESSIAN = 6  # Up to this many coordinates, a Hessian costs no more than a few gradients.
# A descent that is at a known minimum, and within this many times the slack of its energy, need not
# finish.
_KNOWN = 1e5
# Up to this many coordinates, a step and the differences at its end are evaluated in one batch.
# Most steps are accepted, so little is wasted, and workers do not wait for a single point.
_TOGETHER = 5
_LONGEST_DIFFERENCE = 1e-3  # As a fraction of `Region.lengths`.


class _RoundOver(Exception):
    """The round can go no further in its frame."""


def descend(local: Subproblem, *, thorough: bool) -> bool:
    """Move `local` downhill, and return whether it ended at a minimum.

    Unless `thorough`, it stops as soon as it is clear that it will not beat the best point.
    """
    state = local.context.state

    def is_known() -> bool:
        """Whether the descent has almost reached a known minimum. If so, it jumps there."""
        for one in () if thorough else state.minima.points:
            is_level = 0 <= local.energy - one.energy <= _KNOWN * state.slack
            if is_level and state.minima.same(local.lowest.x, one.x):
                local.jump_to(one)
                return True
        return False

    local.energies(local.y[None])
    if local.energy == math.inf or (frame := curvature.along_coordinates(local)) is None:
        return False
    # With open bounds the problem may be a fit, whose first round says little about how much lower
    # its valley goes. So the full Hessian is then measured even if it is costly.
    is_cheap = local.has_gradient or len(local.y) <= _CHEAP_HESSIAN
    is_hessian_wanted = is_cheap or not local.context.region.closed.all()
    coarse, *untried = _FACTORS
    failures = _THOROUGH_FAILURES if thorough else _FAILURES
    for number in range(_ROUNDS):
        before, error = local.energy, frame.error(local.energy) + state.noise
        converged = frame.fall <= error or _Round(local, frame, coarse, not number).run(is_known)
        fall, height = before - local.energy, local.energy - state.best.energy
        failed = frame.fall > _CLEAR_FALL * error and fall < _POOR * frame.fall
        if is_known() or (number and fall <= _NO_FALL * error and not (failed and untried)):
            return True
        failures -= failed
        first_hope = math.inf if is_hessian_wanted else _FIRST_HOPE * state.slack
        hope = _HOPE * fall if number else first_hope
        is_hopeless = abs(height) <= state.slack or hope < height
        if failures < 0 or (is_hopeless and not thorough):
            return converged and not failed
        coarse = untried.pop(0) if failed and untried and number else coarse
        error = coarse * frame.error(local.energy) + state.noise
        if (frame := curvature.in_full(local, frame, error)) is None:
            return True
    return False


class _Round:
    """One run of SLSQP, in coordinates where Newton's step and its fall are both about 1."""

    def __init__(self, local: Subproblem, frame: ScaledAxes, coarse: float, first: bool) -> None:
        self._local = local
        self._frame = frame
        self._coarse = coarse
        self._first = first
        self._origin, self._level = local.y, local.energy
        self._axes = frame.axes * math.sqrt(frame.fall)
        self._longest = _LONGEST_DIFFERENCE / (abs(frame.axes) / local.lengths()).max(axis=1)
        self._latest: tuple[Any, float, Any] = np.zeros(len(local.y)), local.energy, None
        self._accepted = math.inf  # The energy at the last step that SLSQP accepted.
        self._rises = 0
        self._is_first_try = False

    def run(self, is_known: Callable[[], bool]) -> bool:
        local, size = self._local, len(self._origin)
        walls = local.walls(self._origin, self._axes, _WALL_REACH)
        fixed, each = _FIRST_ITERATIONS if self._first else _ITERATIONS
        tolerance = max(_DEPTH, self._error(self._level) / self._frame.fall)
        options = {"maxiter": fixed + each * size, "ftol": tolerance}

        def gradient(z: np.ndarray) -> np.ndarray:
            if is_known():
                raise _RoundOver
            return self._gradient(z)

        with contextlib.suppress(_RoundOver):
            given = {"jac": gradient, "constraints": walls, "options": options}
            return bool(minimize(self._value, np.zeros(size), method="SLSQP", **given).success)
        return False

    def _error(self, energy: float) -> float:
        return self._frame.error(energy) + self._local.context.state.noise

    def _at(self, z: np.ndarray) -> np.ndarray:
        if not np.isfinite(step := z @ self._axes).all():
            raise _RoundOver
        return self._local.arrive(self._origin, step)

    def _value(self, z: np.ndarray) -> float:
        if (z != self._latest[0]).any():
            if self._local.has_gradient:
                self._latest = z.copy(), *self._exact_gradient(self._at(z))
            elif self._is_first_try and len(z) <= _TOGETHER:
                self._latest = z.copy(), *self._differences(self._at(z), None)
            else:
                self._latest = z.copy(), self._local.energies(self._at(z)[None])[0], None
            self._is_first_try = False
        return min((self._latest[1] - self._level) / self._frame.fall, HIGHEST)

    def _gradient(self, z: np.ndarray) -> np.ndarray:
        self._value(z)
        local, y, (_, energy, gradient) = self._local, self._at(z), self._latest
        self._rises += energy >= self._accepted
        at_new_wall = ((y <= local.low) | (y >= local.high)) & ~self._frame.aligned
        if energy > self._level or self._rises > 1 or at_new_wall.any():
            raise _RoundOver
        self._accepted, self._is_first_try = energy, True
        if self._local.has_gradient and gradient is None:
            gradient = self._exact_gradient(y)[1]
        return np.asarray(self._differences(y, energy)[1] if gradient is None else gradient)

    def _exact_gradient(self, y: np.ndarray) -> tuple[float, np.ndarray | None]:
        energy, gradient = self._local.energy_and_gradient(y)
        useful = np.isfinite(gradient).all() and gradient.any()
        return energy, self._axes @ gradient / self._frame.fall if useful else None

    def _differences(self, y: np.ndarray, energy: float | None) -> tuple[float, np.ndarray]:
        """The energy, which is evaluated too unless it is given, and the gradient."""

        def rises(rows: np.ndarray) -> np.ndarray:
            nonlocal energy
            if energy is not None:
                return self._local.energies(rows) - energy
            values = self._local.energies(np.vstack([y, rows]))
            energy = float(values[0])
            return values[1:] - energy

        error = self._coarse * self._error(self._accepted)
        sizes = np.minimum(
            math.sqrt((_FORWARD if self._first else _CENTRAL) * error), self._longest
        )
        steps = sizes[:, None] * self._frame.axes
        slopes = self._local.slopes(rises, y, 0.0, steps, central=not self._first) / sizes
        assert energy is not None
        return energy, np.where(np.isfinite(slopes), slopes, 0) / math.sqrt(self._frame.fall)
