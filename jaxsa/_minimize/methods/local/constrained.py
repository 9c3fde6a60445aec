"""A descent under constraints, by SciPy's SLSQP.

It first finds a feasible point, for which it needs only the constraints. SLSQP ends a little to
either side of an active constraint, so a last small step takes the point to the feasible side.
"""

import contextlib
import math
from typing import Any

import numpy as np
from scipy.optimize import minimize

from jaxsa._minimize.methods.local.patch import EPS, Patch, Spent

# These are heuristics. Lengths are shares of `Region.lengths`.
_REACH, _ROUNDS, _ITERATIONS = 0.3, 4, 100
_SPACING = 1e-6
_MET = 1e-12  # An equality is met within what this relative change of the point could cause.


class _Lost(Exception):
    """SLSQP has gone where the function or a constraint is undefined."""


class ConstrainedDescent:
    """`patch.y` follows the descent. `patch.energy` is finite only once that point is feasible."""

    def __init__(self, patch: Patch) -> None:
        self._patch, self._objective = patch, patch.objective
        self._constraints = patch.objective.constraints
        self._known: dict[str, tuple[bytes, Any]] = {}

    def run(self) -> bool:
        """Return whether it ended at a feasible minimum."""
        patch, done = self._patch, False
        if self._objective.violations(patch.points(patch.y[None]))[0] > 0:
            self._solve(only_feasibility=True)
            self._project()
        best = patch.y, self._accept()
        with contextlib.suppress(Spent):
            for _ in range(_ROUNDS if best[1] < math.inf else 0):
                converged, scale = self._solve(only_feasibility=False)
                self._project()
                fall = best[1] - (energy := self._accept())
                best = (patch.y, energy) if fall > 0 else best
                patch.y, done = best[0], done or (converged and energy < math.inf)
                if not fall > 1e-10 * scale:
                    break
        patch.y, patch.energy = best
        return done

    def holds(self) -> bool:
        """Whether the point meets the constraints, as nearly as rounding may allow."""
        excess = self._constraints.excess(self._rows(self._patch.y))
        return bool((excess <= _MET * (self._sizes() if len(self._patch.y) else 1)).all())

    def _accept(self) -> float:
        x = self._patch.points(self._patch.y[None])
        feasible = self._objective.violations(x)[0] == 0 or self.holds()
        allowed = feasible and self._constraints.may_evaluate(x)[0]
        return float(self._objective.values(x)[0]) if allowed else math.inf

    def _cached(self, name: str, y: np.ndarray, compute: Any) -> Any:
        if self._known.get(name, (None,))[0] != y.tobytes():
            self._known[name] = y.tobytes(), compute()
        return self._known[name][1]

    def _many(self, rows: np.ndarray) -> np.ndarray:
        self._objective.budget.work += len(rows) / 2
        self._objective.budget.check(paced=True)
        return self._constraints.values(self._patch.points(rows))

    def _rows(self, y: np.ndarray) -> Any:
        return self._cached("rows", y, lambda: self._many(y[None])[0])

    def _differences(self, function: Any, y: np.ndarray, value: Any) -> np.ndarray:
        lengths = self._patch.lengths()
        sizes = _SPACING * np.clip(abs(y), 1e-2 * lengths, lengths) + 1e3 * EPS * abs(y)
        return self._patch.slopes(function, y, value, np.diag(sizes), central=True) / sizes

    def _jacobian(self, y: np.ndarray) -> Any:
        return self._cached("jacobian", y, lambda: self._differences(self._many, y, self._rows(y)))

    def _sizes(self) -> np.ndarray:
        """For each row, about the size of the terms that it sums."""
        y = self._patch.y
        terms = abs(self._jacobian(y)) @ (abs(y) + 1e-3 * self._patch.lengths())
        return np.asarray(terms + np.nan_to_num(abs(self._rows(y)), posinf=0))

    def _probe(self, rows: np.ndarray) -> np.ndarray:
        self._patch.check_allowance()
        return self._objective.probe(self._patch.points(rows))

    def _energy(self, y: np.ndarray) -> tuple[float, Any]:
        def compute() -> tuple[float, Any]:
            allowed = self._constraints.may_evaluate
            if self._objective.has_gradient and allowed(self._patch.points(y[None]))[0]:
                return self._patch.energy_and_gradient(y, feasible=False)
            return self._probe(y[None])[0], None

        found: tuple[float, Any] = self._cached("energy", y, compute)
        return found

    def _gradient(self, y: np.ndarray) -> Any:
        energy, gradient = self._energy(y)
        if energy == math.inf:
            raise _Lost
        if gradient is not None and np.isfinite(gradient).all():
            return gradient
        return self._cached("gradient", y, lambda: self._differences(self._probe, y, energy))

    def _solve(self, *, only_feasibility: bool) -> tuple[bool, float]:
        """Move `patch.y`. Return whether SLSQP converged, and the scale of the energy."""
        patch, origin = self._patch, self._patch.y
        unit, level, scale = _REACH * patch.lengths(), 0.0, 1.0

        def at(z: np.ndarray) -> np.ndarray:
            if not np.isfinite(z).all():
                raise _Lost
            return patch.arrive(origin, z * unit)

        def value(z: np.ndarray) -> float:
            return 0.0 if only_feasibility else min((self._energy(at(z))[0] - level) / scale, 1e10)

        def gradient(z: np.ndarray) -> Any:
            slope = 0 * z if only_feasibility else self._gradient(at(z)) * unit / scale
            patch.y = at(z)
            return slope

        bounds = np.stack([patch.low - origin, patch.high - origin], axis=1) / unit[:, None]
        with contextlib.suppress(_Lost):
            if not only_feasibility:
                level = self._energy(origin)[0]
                scale = float(np.linalg.norm(self._gradient(origin) * unit)) or 1.0
            found = minimize(
                value,
                np.zeros(len(origin)),
                method="SLSQP",
                jac=gradient,
                bounds=np.where(abs(bounds) < 1e10, bounds, [-np.inf, np.inf]),
                constraints=self._for_slsqp(at, unit),
                options={"maxiter": _ITERATIONS // (1 + 3 * only_feasibility), "ftol": 1e-13},
            )
            patch.y = at(found.x)
            return found.status in (0, 8), scale  # 8: no lower point along its direction.
        return False, scale

    def _for_slsqp(self, at: Any, unit: np.ndarray) -> list[dict[str, Any]]:
        """Each row is scaled by its gradient. SLSQP cannot take equalities that repeat others."""
        from scipy.linalg import qr

        low, high = self._constraints.low, self._constraints.high
        jacobian = self._jacobian(self._patch.y) * unit
        norms = np.linalg.norm(jacobian, axis=1)
        norms = np.where(norms > 0, norms, 1)
        if len(equal := np.flatnonzero(low == high)):
            triangle, order = qr((jacobian / norms[:, None])[equal].T, mode="r", pivoting=True)
            equal = equal[order[: np.count_nonzero(abs(triangle.diagonal()) > 1e-7)]]

        def group(kind: str, rows: np.ndarray, side: np.ndarray, sign: int) -> dict[str, Any]:
            factor = sign / norms[rows]
            return {
                "type": kind,
                "fun": lambda z: np.nan_to_num(
                    (self._rows(at(z)) - side)[rows] * factor, nan=-1e6, posinf=1e6, neginf=-1e6
                ),
                "jac": lambda z: self._jacobian(at(z))[rows] * unit * factor[:, None],
            }

        above, below = (np.flatnonzero(np.isfinite(side) & (low < high)) for side in (low, high))
        groups = ("eq", equal, low, 1), ("ineq", above, low, 1), ("ineq", below, high, -1)
        return [group(*one) for one in groups if len(one[1])]

    def _project(self) -> None:
        """Take the shortest steps that put the active inequalities just inside their sides."""
        patch, low, high = self._patch, self._constraints.low, self._constraints.high
        lengths, sizes, jacobian = patch.lengths(), self._sizes(), self._jacobian(patch.y)
        y, best = patch.y, (math.inf, patch.y)
        for margin in 0, *(EPS * 4.0 ** np.arange(1, 7)):
            values = self._rows(y)
            excess = self._constraints.excess(values)
            miss = np.where(excess > 0, excess / sizes, 0)
            rank = miss.max() + _MET * miss[low < high].any()
            best = min(best, (rank, y), key=lambda one: one[0])
            if not EPS * (low == high).any() < rank < math.inf:
                break
            gap = np.minimum(max(margin, 2 * EPS) * sizes, (high - low) / 2)
            active = (np.minimum(values - low, high - values) < 1e-9 * sizes) & (sizes > 0)
            wanted = np.clip(values, low + gap, high - gap) - values
            moving = lengths * ((y > patch.low) & (y < patch.high))
            matrix = (jacobian * moving / sizes[:, None])[active]
            step = np.linalg.lstsq(matrix, (wanted / sizes)[active], rcond=1e-9)[0]
            y = patch.clip(y + moving * step)
        patch.y = best[1]
