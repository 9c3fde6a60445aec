"""Notice a function whose values at one point vary, and judge its points by their means.

The lowest of many noisy values is far below the function's mean there. So a point becomes the best
only on repeated evaluations, and the value reported is the mean of fresh ones that played no part
in choosing the point. Repeats run in this process, since workers hold copies of one generator.
"""

import contextlib
import math
import time

import numpy as np

from jaxsa._minimize.budget import UNLIMITED, Stop
from jaxsa._minimize.context import Point, SearchContext
from jaxsa._minimize.objectives.host import HostObjective
from jaxsa._minimize.response_surface import refine

# These are heuristics.
_REPEATS, _MOST_FINAL = 8, 400
_LEAST_BUDGET = 32  # A smaller budget cannot pay for averaging.
_HELD = 0.35  # The share of a budget or a time limit that is held back for `conclude`.
_ROUNDING = 1e-10  # Values that agree to this share differ only as threaded sums do.


class Averages:
    """It does nothing unless the function is noisy.

    Attributes:
        error: The standard error of the best energy.
    """

    def __init__(self, context: SearchContext) -> None:
        self._context, self._budget, self.error = context, context.budget, 0.0
        self._limits = self._budget.maxfun, self._budget.deadline
        self.target, self._looked_at = self._budget.target, set[bytes]()
        self._values = list[float]()  # At the best point.

    def look_for_noise(self, at: Point | None = None) -> bool:
        """Evaluate a point again, by default the best. True if that is the first sign of noise."""
        budget, objective = self._budget, self._context.objective
        if not isinstance(objective, HostObjective) or objective.has_gradient or self._values:
            return False
        (x, first), best = at or (budget.x, budget.energy), budget.x
        if first == math.inf or budget.left < _LEAST_BUDGET or x.tobytes() in self._looked_at:
            return False
        self._looked_at.add(x.tobytes())
        budget.target = -math.inf  # A lucky value may have reached it.
        try:
            values = self._repeat(x, 2)
            if np.ptp([first, *values]) <= _ROUNDING * abs(first) and not budget.noise:
                return False
            values += self._repeat(x, _REPEATS)
        finally:
            budget.target = self.target
        if len(values) > 1 and np.ptp(values) > _ROUNDING * abs(first):
            self._begin(x, values)
            if at is not None:
                self.offer(best)
            return True
        if values and abs(first - values[0]) > 1e-7 * abs(first) and not objective.calling.is_plain:
            raise ValueError(
                f"the function gave {first:.9g} at a point that was evaluated among others, and "
                f"{values[0]:.9g} there alone. With workers, it may read data that was changed "
                "after import: pass that in args. With vectorized, it must keep the points apart"
            )
        return False

    def _repeat(self, x: np.ndarray, count: int) -> list[float]:
        """The finite ones of so many values. None of them is recorded as a best."""
        objective = self._context.objective
        assert isinstance(objective, HostObjective)
        return [one for _ in range(count) if (one := objective.again(x)) < math.inf]

    def _begin(self, x: np.ndarray, values: list[float]) -> None:
        budget, minima = self._budget, self._context.minima
        self._keep(x, values)
        budget.maxfun -= int(_HELD * budget.left) if budget.is_limited else 0
        if budget.deadline < math.inf:
            budget.deadline -= _HELD * max(budget.deadline - time.monotonic(), 0)
        minima.keep, minima.found = 0, []  # Single values cannot tell one minimum from another.

    def _keep(self, x: np.ndarray, values: list[float]) -> None:
        budget, self._values = self._budget, values
        budget.x, budget.energy = x, float(np.mean(values))
        spread = float(np.std(values, ddof=1))
        budget.noise = spread or budget.noise  # A few counts can be equal by chance.
        self.error = spread / math.sqrt(len(values))
        budget.target = self.target - 3 * self.error

    def offer(self, x: np.ndarray) -> float:
        """Make x the best point if its mean is lower, and return that mean."""
        if not self._values or not len(x):
            return math.inf
        objective = self._context.objective
        x = objective.constraints.rounded(x)
        if objective.violations(x[None])[0] > 0 and not np.array_equal(x, self._budget.luckiest[0]):
            return math.inf
        if len(values := self._repeat(x, _REPEATS)) < 2:
            return math.inf
        if np.mean(values) < self._budget.energy:  # The best may have been lucky, so try it again.
            self._keep(self._budget.x, self._values + self._repeat(self._budget.x, _REPEATS))
        if np.mean(values) < self._budget.energy:
            self._keep(x, values)
        elif np.mean(values) < self._budget.energy + 4 * self.error:
            self._keep(self._budget.x, self._values + self._repeat(self._budget.x, 2))
        return float(np.mean(values))

    def conclude(self, reason: str) -> str:
        """Refine the best point and measure its mean afresh. Return the reason to report."""
        budget = self._budget
        if not self._values:
            return reason
        (budget.maxfun, deadline), on_best = self._limits, budget.on_best
        target, self.target, budget.target = self.target, -math.inf, -math.inf
        budget.on_best = lambda: False
        final = min(max(budget.nfev // 16, 2 * _REPEATS), _MOST_FINAL, max(budget.left // 3, 2))
        try:
            if reason not in ("interrupted", "callback", "target"):
                spare = budget.left - final if budget.is_limited else UNLIMITED
                budget.deadline += 0.8 * (deadline - budget.deadline) if deadline < math.inf else 0
                self._refine(min(spare, budget.nfev // 2))
            budget.deadline, fresh = deadline, list[float]()
            with contextlib.suppress(Stop):
                for _ in range(final * (reason != "interrupted")):
                    fresh += self._repeat(budget.x, 1)
            if len(fresh) >= min(len(self._values), _REPEATS):
                self._keep(budget.x, fresh)
        finally:
            budget.target, budget.on_best, self._context.minima.keep = target, on_best, 1
        if reason in ("interrupted", "callback"):
            return reason
        return (
            "target" if budget.energy <= target else "converged" if reason == "target" else reason
        )

    def _refine(self, evaluations: int) -> None:
        budget, end = self._budget, self._budget.nfev + evaluations
        with contextlib.suppress(Stop):
            self.offer(budget.luckiest[0])
            x = refine(self._context, end - budget.nfev - _REPEATS)
            # It rests on far more evaluations than any mean, so only a clear loss rules it out.
            budget.deadline = self._limits[1]
            values = self._repeat(x, _REPEATS)
            if len(values) > 1 and np.mean(values) < budget.energy + 2 * budget.noise:
                self._keep(x, values)
