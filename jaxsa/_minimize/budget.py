"""The budget records what a search has spent and found, and says when it must stop."""

import dataclasses
import math
import time
from collections.abc import Callable

import numpy as np

ANNEALING, POLISHING = 0, 1  # The `context` of SciPy's `dual_annealing` callback.
UNLIMITED = 2**62  # Evaluations.
_MOST_REFUSED = 20  # A budget also ends after so many times as many infeasible points.
_TARGET_ROUNDING = 1e-6  # The relative error of a target that is quoted to a few places.


class Stop(Exception):
    """This exception ends the search from inside any method."""

    def __init__(self, reason: str, note: str | None = None) -> None:
        self.reason, self.note = reason, note


@dataclasses.dataclass
class Budget:
    """The limits of a search, its counts, and the best point that it has evaluated.

    Attributes:
        deadline: The time to stop, on the clock of `time.monotonic`.
        on_best: This is called with each new best, and returns True to stop the search.
        work: This is like `nfev`, but counts a change of a few terms as a fraction.
        gained: The `work` at the last gain.
        unconverged: The `work` when the search was last found to need more.
        x: The best point, flat. While `energy` is infinite, it is the first point tried.
        highest: The highest finite energy.
        unsettled: Points and energies that count only if the search is cut off.
        violation: The least violation of the constraints. While it is above 0, `x` has it.
        noise: The standard deviation of the function's values at `x`. If it is not 0, `energy` is
            a mean that `noise.Averages` sets, and `luckiest` has the lowest single value.
    """

    maxfun: int
    target: float
    deadline: float
    on_best: Callable[[], bool] = lambda: False
    on_tick: Callable[[], None] = lambda: None
    nfev: int = 0
    njev: int = 0
    runs: int = 0
    work: float = 0.0
    gained: float = 0.0
    unconverged: float = 0.0
    x: np.ndarray = dataclasses.field(default_factory=lambda: np.empty(0))
    energy: float = math.inf
    first_energy: float = math.nan
    highest: float = -math.inf
    unsettled: tuple[np.ndarray, np.ndarray] | None = None
    violation: float = math.inf
    noise: float = 0.0
    luckiest: tuple[np.ndarray, float] = np.empty(0), math.inf
    phase: int = ANNEALING
    _refused: int = 0
    _reported: float = math.inf

    @property
    def left(self) -> int:
        return self.maxfun - self.nfev

    @property
    def is_limited(self) -> bool:
        """Whether the user has set `maxfun`."""
        return self.maxfun < UNLIMITED // 2

    def spend(self, evaluations: int, weight: float = 1.0) -> None:
        self.nfev += evaluations
        self.work += evaluations * weight

    def note(self, x: np.ndarray, energy: float) -> None:
        if not len(self.x):
            self.x, self.first_energy = x.copy(), energy
        if self.highest < energy < math.inf:
            self.highest = energy
        if self.noise:
            if -math.inf < energy < self.luckiest[1]:
                self.luckiest = x.copy(), energy
        elif -math.inf < energy < self.energy:
            self.x, self.energy = x.copy(), energy

    def note_violations(self, points: np.ndarray, violations: np.ndarray) -> None:
        """An infeasible point counts as work, but not as an evaluation of the function."""
        least, refused = np.argmin(violations), int(np.count_nonzero(violations))
        self.work, self._refused = self.work + refused, self._refused + refused
        if not len(self.x) or (self.energy == math.inf and violations[least] < self.violation):
            self.x = points[least].copy()
        self.violation = min(self.violation, violations[least])

    def note_all(self, points: np.ndarray, energies: np.ndarray) -> None:
        finite = np.isfinite(energies)
        self.highest = float(energies.max(where=finite, initial=self.highest))
        lowest = np.argmin(np.where(finite, energies, np.inf))
        self.note(points[lowest], float(energies[lowest]))

    def correct(self, energy: float) -> None:
        """Replace the best energy by that of the function itself, at the same point."""
        flat = self.highest == self.energy
        self.energy = energy if math.isfinite(energy) else math.inf
        self.highest = self.energy if flat else self.highest

    def reason(self) -> str | None:
        """Return the reason to make no more evaluations, or None to go on."""
        if self.energy <= self.target:
            return "target"
        if self.left <= 0 or self._refused > _MOST_REFUSED * self.maxfun + 1000:
            return "maxfun"
        return "time_limit" if self.is_late else None

    @property
    def is_late(self) -> bool:
        return time.monotonic() >= self.deadline and len(self.x) > 0  # It must return some point.

    def accept_near_target(self, slack: float) -> None:
        """Stop if a polished minimum misses the target only by the target's rounding."""
        if self.energy <= self.target + min(slack, _TARGET_ROUNDING * max(abs(self.target), 1)):
            raise Stop("target")

    def check(self, *, paced: bool = False) -> None:
        """Report a new best, and raise `Stop` if the search must end.

        `paced` means that the clock chose this moment. Then only the time limit may stop the
        search, so that the seed decides everything else.
        """
        self.on_tick()
        if paced and not self.is_late:
            return
        asked = False
        if self.energy < self._reported:
            self._reported = self.energy
            asked = self.on_best()
        reason = self.reason()
        if asked and reason != "target":
            reason = "callback"
        if reason:
            raise Stop(reason)
