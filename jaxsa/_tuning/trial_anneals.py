"""Anneals in which every chain follows a schedule of its own, near a common one.

A candidate is an array of log T at each knot, with a second row of log σ if the move has a σ.
"""

import warnings
from typing import Any

import numpy as np

from jaxsa._core import checks
from jaxsa._core.tree import evolve
from jaxsa._engine.grid import Grid
from jaxsa._kernels.state import Slopes
from jaxsa._result import Result
from jaxsa._runner.progress import Progress
from jaxsa._runner.sweep import sweep
from jaxsa._tuning.statistic import Statistic, values_of
from jaxsa.schedules import knots
from jaxsa.schedules._curve import Curve

# The smallest drop of log T from one knot to the next, since a `Curve` needs a distinct temperature
# for each σ².
_LEAST_FALL = 0.01


def _rounded(values: np.ndarray) -> np.ndarray:
    """Round to four significant digits, so that a sweep file can hold exactly the same numbers."""
    return np.array([float(f"{value:.4g}") for value in values])


class TrialAnneals:
    """Runs trial anneals of a grid, each with a new seed.

    The seeds are derived from the grid's seed, and are never equal to it.
    """

    def __init__(self, grid: Grid, statistic: Statistic, count: int, progress: Progress) -> None:
        self.grid = grid
        self._statistic = statistic
        self._progress = progress
        # The knots crowd towards the end, where a good schedule often falls steeply.
        self.at = (1 - np.linspace(1, 0, count) ** 2).round(2 * len(str(count)) + 1)
        self.rows = 2 if grid.move.uses_sigma else 1
        self.rng = np.random.default_rng(int(grid.seed))
        self.runs = 0

    def falling(self, candidate: np.ndarray) -> np.ndarray:
        """Return the nearest candidate whose temperature falls and whose values fit the dtype."""
        from scipy.optimize import isotonic_regression

        limit = np.log(np.finfo(self.grid.dtype).max) * 0.9
        ramp = _LEAST_FALL * np.arange(len(self.at))
        heat = isotonic_regression(np.clip(candidate[0], -limit, limit) + ramp, increasing=False).x
        return np.array([heat - ramp, *np.clip(candidate[1:], -limit / 2, limit / 2)])

    def grid_of(self, candidate: np.ndarray) -> Grid:
        heat, *sigma = self.falling(candidate)
        temperatures = _rounded(np.exp(heat))
        changes: dict[str, Any] = {"schedule": knots(temperatures, self.at)}
        if sigma:
            changes["sigma2"] = Curve(temperatures, _rounded(np.exp(2 * sigma[0])))
        return self.grid.replace(**changes)

    def run(self, grid: Grid) -> tuple[np.ndarray, Result]:
        """Run a grid, and return the statistic, with the axes (instance, chain), and the result."""
        seed = (int(self.grid.seed) + int(self.rng.integers(1, 2**32))) % 2**32
        with warnings.catch_warnings():  # Many trial schedules are expected to be bad.
            warnings.simplefilter("ignore", checks.SweepWarning)
            result = sweep(evolve(grid, seed=np.uint32(seed)), progress=False)
        values = np.asarray(values_of(self._statistic, result), float)
        if values.shape != grid.shape:
            raise ValueError(f"the statistic must be one number for each chain, got {values.shape}")
        self.runs += 1
        if self.runs == 1:  # The first run waits for the compiler, so the rate leaves it out.
            self._progress.running(values.size * grid.steps)
        else:
            self._progress.add(values.size * grid.steps)
        return values.reshape(-1, grid.chains), result

    def run_each(self, centre: np.ndarray, candidates: np.ndarray) -> tuple[np.ndarray, Result]:
        """Like `run`, with one of these candidates for each chain."""
        shifts = (candidates - self.falling(centre)[None]).astype(self.grid.dtype)
        heat, *sigma = (tuple(row) for row in shifts.transpose(1, 2, 0))
        grid = evolve(self.grid_of(centre), shifts=Slopes(heat, sigma[0] if sigma else None))
        return self.run(grid)
