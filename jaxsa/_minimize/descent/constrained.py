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

from jaxsa._minimize.descent.subproblem import HIGHEST, Spent, Subproblem
from jaxsa._minimize.evaluate.objective import Role
from jaxsa._minimize.state import EPS

_REACH = 0.3  # The length of SLSQP's first step, as a share of `Region.lengths`.
_ROUNDS = 4  # SLSQP often stops early, and gets further when it is scaled afresh.
_ITERATIONS, _FEASIBILITY_ITERATIONS = 100, 25  # The first is SciPy's default.
_MET = 1e-12  # An equality is met within what this relative change of the point could cause.
_NEAR_ZERO = 1e-3  # For that, a coordinate near 0 counts as this share of its length.
# These falls are shares of the first step's. SLSQP stops at the first, a round that falls less than
# the second is the last, and one that falls more than the third shows that the last had not ended.
_TOLERANCE, _LAST_FALL, _REAL_FALL = 1e-13, 1e-10, 1e-6
_REPEATED = 1e-7  # An equality whose gradient is this near the span of the others' repeats them.
_ACTIVE = 1e-9  # A row is active if it is within this share of its size from a side.
_MARGINS = 0, *(EPS * 4.0 ** np.arange(1, 7))  # Ever further inside, until rounding agrees.
_BROKEN = 1e6  # The scaled value of a constraint that is infinite or undefined.
_NO_LOWER_POINT = 8  # SLSQP's status when its line search finds nothing lower.


class _Lost(Exception):
    """SLSQP has gone where the function or a constraint is undefined."""


class ConstrainedDescent:
    """`local.y` follows the descent. `local.energy` is finite only once that point is feasible."""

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
        local, best, done = self._local, self._local.lowest, False
        with contextlib.suppress(Spent):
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
        return bool((excess <= _MET * (self._sizes() if len(self._local.y) else 1)).all())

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
        """For each row, about the size of the terms that it sums."""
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
            raise _Lost
        if np.isfinite(gradient).all():
            return gradient
        return self._cached("gradient", y, lambda: self._local.derivative(self._probe, y, energy))

    def _solve(self, *, only_feasibility: bool) -> tuple[bool, float]:
        """Move the point. Return whether SLSQP converged, and the scale of the energy."""
        local, origin = self._local, self._local.y
        unit, level, scale = _REACH * local.lengths(), 0.0, 1.0

        def at(z: np.ndarray) -> np.ndarray:
            if not np.isfinite(z).all():
                raise _Lost
            return local.arrive(origin, z * unit)

        def value(z: np.ndarray) -> float:
            rise = 0.0 if only_feasibility else self._energy(at(z))[0] - level
            return min(rise / scale, HIGHEST)

        def gradient(z: np.ndarray) -> Any:
            slope = 0 * z if only_feasibility else self._gradient(at(z)) * unit / scale
            local.y = at(z)
            return slope

        iterations = _FEASIBILITY_ITERATIONS if only_feasibility else _ITERATIONS
        with contextlib.suppress(_Lost):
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
        """Each row is scaled by its gradient. SLSQP cannot take equalities that repeat others."""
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
        # Given as its own `bounds`, SLSQP would warn whenever it oversteps one by rounding.
        walls = self._local.walls(origin, np.diag(unit), HIGHEST)
        return [group(*one) for one in groups if len(one[1])] + walls

    def _project(self) -> None:
        """Take the shortest steps that put the active inequalities just inside their sides."""
        local, low, high = self._local, self._constraints.low, self._constraints.high
        lengths, sizes, jacobian = local.lengths(), self._sizes(), self._jacobian(local.y)
        y, best = local.y, (math.inf, local.y)
        for margin in _MARGINS:
            values = self._rows(y)
            excess = self._constraints.excess(values)
            miss = np.where(excess > 0, excess / sizes, 0)
            rank = miss.max() + _MET * miss[low < high].any()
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
