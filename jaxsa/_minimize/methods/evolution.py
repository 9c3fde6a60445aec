"""SciPy's differential evolution, for problems with constraints or whole numbers."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint, differential_evolution

from jaxsa._minimize.budget import ANNEALING
from jaxsa._minimize.context import Point, SearchContext
from jaxsa._minimize.methods.interface import Method, start_spread
from jaxsa._minimize.methods.local import LocalSearch
from jaxsa._minimize.scales import Scales

# These are heuristics.
_STRATEGIES = ("best1bin", 0.7), ("rand1bin", 0.9), ("randtobest1bin", 0.3)  # With crossover.
_MEMBERS, _NUMBERS = 6, 2**18  # For each coordinate in the first runs; coordinates in all.
_PATIENCE = 25  # Generations without a gain, and one more for each coordinate.


class DifferentialEvolution(Method):
    """A feasible point beats an infeasible one, and a smaller violation a larger."""

    share, restarts, least_runs = 1, True, 1

    @staticmethod
    def suits(context: SearchContext, local: LocalSearch) -> bool:
        constraints = context.objective.constraints
        return constraints.has_whole or (
            bool(constraints) and not (constraints.has_equalities and local.usable)
        )

    def run(self, runs: int, scales: Scales) -> Point:
        context, objective, region = self.context, self.context.objective, self.context.region
        budget, before, whole = context.budget, context.budget.work, region.whole[region.free]
        count = min(_MEMBERS * region.size * 1.3 ** min(runs, 20), _NUMBERS / region.size)
        members = region.starts(max(int(min(count, budget.left / 50)), 8), start_spread(runs))
        span = np.maximum(np.ptp(members, axis=0), whole.any())
        low = np.maximum(region.low, np.where(region.closed, -np.inf, members.min(axis=0) - span))
        high = np.minimum(region.high, np.where(region.closed, np.inf, members.max(axis=0) + span))
        record, idle = (math.inf, math.inf), 0
        latest = record

        def points(columns: np.ndarray) -> np.ndarray:
            full = np.tile(members[0], (columns.size // len(whole), 1))
            full[:, region.free] = columns.T
            return objective.constraints.rounded(np.clip(full, region.low, region.high))

        def energies(columns: np.ndarray) -> np.ndarray:
            nonlocal latest
            budget.phase = ANNEALING
            found = objective.values(points(columns)) if columns.size else np.empty(0)
            latest = min(latest, (0, found.min(initial=math.inf)))
            return found

        def violations(columns: np.ndarray) -> np.ndarray:
            nonlocal latest
            found = objective.violations(points(columns))
            latest = min(latest, (found.min(), math.inf))
            return np.minimum(found, 1e300).reshape(1, *columns.shape[1:])

        def has_stalled(xk: Any, convergence: float) -> bool:
            nonlocal record, idle
            gains = latest[0] < 0.99 * record[0] or latest[1] < record[1] - 1e4 * scales.slack
            record, idle = (latest, 0) if gains else (record, idle + 1)
            return idle > _PATIENCE + region.size

        strategy, crossover = _STRATEGIES[runs % len(_STRATEGIES)]
        constraints = [NonlinearConstraint(violations, -np.inf, 0)]
        with _original_errors():
            found = differential_evolution(
                energies,
                np.stack([low, high], axis=1)[region.free],
                strategy=strategy,
                recombination=crossover,
                init=members[:, region.free],
                tol=0,
                atol=(1e6 if self.local.usable else 1) * scales.slack,
                seed=context.random,
                callback=has_stalled,
                polish=False,
                updating="deferred",
                vectorized=True,
                integrality=whole,
                constraints=constraints if objective.constraints.parts else (),
            )
        best = points(found.x), np.array([found.fun])
        return self.local.improve(*best, int(budget.work - before))


@contextlib.contextmanager
def _original_errors() -> Iterator[None]:
    """SciPy takes a TypeError or ValueError of the function for a fault of its own caller."""
    try:
        yield
    except RuntimeError as error:
        if error.__cause__ is None or not str(error).startswith("The map-like callable"):
            raise
        raise error.__cause__ from error.__cause__.__cause__
