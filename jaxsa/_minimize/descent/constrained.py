"""A descent under constraints, by SciPy's SLSQP.

It first finds a feasible point, for which it needs only the constraints. SLSQP ends a little to
either side of an active constraint, so a last small step takes the point to the feasible side.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import qr
from scipy.optimize import minimize

from jaxsa._minimize.descent.subproblem import HIGHEST, AllowanceSpent, Subproblem
from jaxsa._minimize.evaluate.objective import Role
from jaxsa._minimize.state import EPS

_REACH = 0.3  # The length of SLSQP's first step, as a fraction of `Region.lengths`.
_ROUNDS = 4  # SLSQP often stops early, and gets further when it is rescaled and restarted.
_ITERATIONS = 100  # This is SciPy's default.
_FEASIBILITY_ITERATIONS = 25  # The limit while SLSQP is only looking for a feasible point.
# An equality counts as met if it misses by less than this relative change of the point could cause.
_EQUALITY_TOLERANCE = 1e-12
_NEAR_ZERO = 1e-3  # In that test, a coordinate near 0 counts as this fraction of its length.
# The next three are decreases in energy, as fractions of the decrease expected of the first step.
_TOLERANCE = 1e-13  # SLSQP stops at this.
_LAST_FALL = 1e-10  # A round that gains less than this is the last.
_REAL_FALL = 1e-6  # A round that gains more shows that the previous round had not converged.
# An equality is redundant if its normalised gradient is this close to the span of the others'.
_REPEATED = 1e-7
_ACTIVE = 1e-9  # A constraint is active if it is within this fraction of its size from a limit.
# Projection aims ever further inside the limits, until the point is feasible despite rounding.
_MARGINS = 0, *(EPS * 4.0 ** np.arange(1, 7))
_BROKEN = 1e6  # The scaled value that stands in for a constraint that is infinite or undefined.
_NO_LOWER_POINT = 8  # SLSQP's status when its line search finds nothing lower.


class _Undefined(Exception):
    """SLSQP has gone where the function or a constraint is undefined."""


class ConstrainedDescent:
    """Moves the point `local.y`. `local.energy` is finite only once that point is feasible."""

    def __init__(self, local: Subproblem) -> None:
        self._local = local
        self._constraints = local.context.constraints
        self._cache: dict[str, tuple[bytes, Any]] = {}

    def reach_feasibility(self) -> None:
        """Move to a nearby feasible point if one is found, and evaluate it."""
        if self._constraints.violations(self._local.lowest.x[None])[0] > 0 and len(self._local.y):
            self._solve(only_feasibility=True)
            self._project()
        self._local.energy = self._energy_if_feasible()

    def descend(self) -> bool:
        """Go downhill from a feasible point, and return whether it ended at a minimum."""
        local = self._local
        best = self._local.lowest
        done = False
        with contextlib.suppress(AllowanceSpent):
            for _ in range(_ROUNDS):
                converged, scale = self._solve(only_feasibility=False)
                self._project()
                local.energy = self._energy_if_feasible()
                fall = best.energy - local.energy
                done = (converged and local.energy < math.inf) or (
                    done and not fall > _REAL_FALL * scale
                )
                best = local.lowest if fall > 0 else best
                if not fall > _LAST_FALL * scale:
                    break
        local.jump_to(best)
        return done

    def holds(self) -> bool:
        """Whether the point meets the constraints, as nearly as rounding may allow."""
        excess = self._constraints.excess(self._rows(self._local.y))
        return bool(
            (excess <= _EQUALITY_TOLERANCE * (self._sizes() if len(self._local.y) else 1)).all()
        )

    def _energy_if_feasible(self) -> float:
        objective, x = self._local.context.objective, self._local.lowest.x[None]
        found = objective.evaluate(x)
        if found.violations[0] > 0 and self.holds():
            found = objective.evaluate(x, Role.DESCENT)
        return float(found.energies[0])

    def _cached(self, name: str, y: np.ndarray, compute: Callable[[], Any]) -> Any:
        if name not in self._cache or self._cache[name][0] != y.tobytes():
            self._cache[name] = y.tobytes(), compute()
        return self._cache[name][1]

    def _rows(self, y: np.ndarray) -> Any:
        return self._cached("rows", y, lambda: self._local.constraint_values(y[None])[0])

    def _jacobian(self, y: np.ndarray) -> Any:
        values = self._local.constraint_values
        return self._cached("jacobian", y, lambda: self._local.derivative(values, y, self._rows(y)))

    def _sizes(self) -> np.ndarray:
        """Estimate the size of the terms that each constraint sums, which sets its rounding."""
        y = self._local.y
        terms = abs(self._jacobian(y)) @ (abs(y) + _NEAR_ZERO * self._local.lengths())
        return np.asarray(terms + np.nan_to_num(abs(self._rows(y)), posinf=0))

    def _probe(self, rows: np.ndarray) -> np.ndarray:
        return self._local.energies(rows, Role.PROBE)

    def _energy(self, y: np.ndarray) -> Any:
        """The energy, and the gradient if the function has one."""
        if self._local.has_gradient:
            return self._cached("energy", y, lambda: self._local.energy_and_gradient(y, Role.PROBE))
        return self._cached("energy", y, lambda: (self._probe(y[None])[0], np.nan))

    def _gradient(self, y: np.ndarray) -> Any:
        energy, gradient = self._energy(y)
        if energy == math.inf:
            raise _Undefined
        if np.isfinite(gradient).all():
            return gradient
        return self._cached("gradient", y, lambda: self._local.derivative(self._probe, y, energy))

    def _solve(self, *, only_feasibility: bool) -> tuple[bool, float]:
        """Move the point. Return whether SLSQP converged, and the scale of the energy."""
        local = self._local
        origin = self._local.y
        unit = _REACH * local.lengths()
        level = 0.0
        scale = 1.0

        def at(z: np.ndarray) -> np.ndarray:
            if not np.isfinite(z).all():
                raise _Undefined
            return local.arrive(origin, z * unit)

        def value(z: np.ndarray) -> float:
            rise = 0.0 if only_feasibility else self._energy(at(z))[0] - level
            return min(rise / scale, HIGHEST)

        def gradient(z: np.ndarray) -> Any:
            slope = 0 * z if only_feasibility else self._gradient(at(z)) * unit / scale
            local.y = at(z)
            return slope

        iterations = _FEASIBILITY_ITERATIONS if only_feasibility else _ITERATIONS
        with contextlib.suppress(_Undefined):
            if not only_feasibility:
                level = self._energy(origin)[0]
                scale = float(np.linalg.norm(self._gradient(origin) * unit)) or 1.0
            found = minimize(
                value,
                np.zeros(len(origin)),
                method="SLSQP",
                jac=gradient,
                constraints=self._for_slsqp(at, unit, origin),
                options={"maxiter": iterations, "ftol": _TOLERANCE},
            )
            local.y = at(found.x)
            return found.status in (0, _NO_LOWER_POINT), scale
        return False, scale

    def _for_slsqp(self, at: Any, unit: np.ndarray, origin: np.ndarray) -> list[dict[str, Any]]:
        """Return the constraints and the bounds in the form that SLSQP takes.

        Each row is divided by the norm of its gradient. Redundant equalities are dropped, because
        SLSQP cannot handle them.
        """
        low, high = self._constraints.low, self._constraints.high
        jacobian = self._jacobian(self._local.y) * unit
        norms = np.linalg.norm(jacobian, axis=1)
        norms = np.where(norms > 0, norms, 1)
        if len(equal := np.flatnonzero(low == high)):
            triangle, order = qr((jacobian / norms[:, None])[equal].T, mode="r", pivoting=True)
            equal = equal[order[: np.count_nonzero(abs(triangle.diagonal()) > _REPEATED)]]

        def group(kind: str, rows: np.ndarray, side: np.ndarray, sign: int) -> dict[str, Any]:
            factor = sign / norms[rows]
            finite = functools.partial(np.nan_to_num, nan=-_BROKEN, posinf=_BROKEN, neginf=-_BROKEN)
            return {
                "type": kind,
                "fun": lambda z: finite((self._rows(at(z)) - side)[rows] * factor),
                "jac": lambda z: self._jacobian(at(z))[rows] * unit * factor[:, None],
            }

        above, below = (np.flatnonzero(np.isfinite(side) & (low < high)) for side in (low, high))
        groups = ("eq", equal, low, 1), ("ineq", above, low, 1), ("ineq", below, high, -1)
        # If these were passed as `bounds`, SLSQP would warn whenever rounding oversteps one.
        walls = self._local.walls(origin, np.diag(unit), HIGHEST)
        return [group(*one) for one in groups if len(one[1])] + walls

    def _project(self) -> None:
        """Take the shortest steps that put the active inequalities just inside their limits."""
        local = self._local
        low = self._constraints.low
        high = self._constraints.high
        lengths = local.lengths()
        sizes = self._sizes()
        jacobian = self._jacobian(local.y)
        y = local.y
        best = (math.inf, local.y)
        for margin in _MARGINS:
            values = self._rows(y)
            excess = self._constraints.excess(values)
            miss = np.where(excess > 0, excess / sizes, 0)
            rank = miss.max() + _EQUALITY_TOLERANCE * miss[low < high].any()
            best = min(best, (rank, y), key=lambda one: one[0])
            if not EPS * (low == high).any() < rank < math.inf:
                break
            gap = np.minimum(max(margin, 2 * EPS) * sizes, (high - low) / 2)
            active = (np.minimum(values - low, high - values) < _ACTIVE * sizes) & (sizes > 0)
            wanted = np.clip(values, low + gap, high - gap) - values
            moving = lengths * ((y > local.low) & (y < local.high))
            matrix = (jacobian * moving / sizes[:, None])[active]
            step = np.linalg.lstsq(matrix, (wanted / sizes)[active], rcond=_ACTIVE)[0]
            y = local.clip(y + moving * step)
        local.y = best[1]
