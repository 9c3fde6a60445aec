"""What a search has spent and found, and whether it must stop."""

import dataclasses
import math
import time
from collections.abc import Callable

import numpy as np

ANNEALING, POLISHING = 0, 1  # The `context` of SciPy's `dual_annealing` callback.
_CAPPED = "That is the default budget, for a search that keeps gaining: give maxfun to change it."


class Stop(Exception):
    """Ends the search from wherever it is."""

    def __init__(self, reason: str, note: str | None = None) -> None:
        self.reason, self.note = reason, note


def check_default_budget(done: float, least: float, patience: float) -> None:
    """End a search that never stops gaining, as on a noisy function."""
    if done > 100 * least * max(patience / 3, 1):
        raise Stop("maxfun", _CAPPED)


@dataclasses.dataclass
class Ledger:
    maxfun: int
    target: float
    deadline: float  # On the clock of `time.monotonic`.
    on_best: Callable[[], bool] = lambda: False  # Returns True to stop.
    on_tick: Callable[[], None] = lambda: None
    nfev: int = 0
    njev: int = 0
    runs: int = 0
    work: float = 0.0  # As `nfev`, with a change of a few terms counted as a fraction.
    x: np.ndarray = dataclasses.field(default_factory=lambda: np.empty(0))  # Flat.
    energy: float = math.inf  # While it is, `x` is the first point tried.
    first_energy: float = math.nan
    highest: float = -math.inf  # Of the finite energies.
    unsettled: tuple[np.ndarray, np.ndarray] | None = None  # Counts only if the search is cut off.
    context: int = ANNEALING
    _reported: float = math.inf

    @property
    def left(self) -> int:
        return self.maxfun - self.nfev

    def spend(self, evaluations: int, weight: float = 1.0) -> None:
        self.nfev += evaluations
        self.work += evaluations * weight

    def note(self, x: np.ndarray, energy: float) -> None:
        if not len(self.x):
            self.x, self.first_energy = x.copy(), energy
        if self.highest < energy < math.inf:
            self.highest = energy
        if -math.inf < energy < self.energy:
            self.x, self.energy = x.copy(), energy

    def note_all(self, points: np.ndarray, energies: np.ndarray) -> None:
        finite = np.isfinite(energies)
        self.highest = float(energies.max(where=finite, initial=self.highest))
        lowest = np.argmin(np.where(finite, energies, np.inf))
        self.note(points[lowest], float(energies[lowest]))

    def correct(self, energy: float) -> None:
        """Replace the best energy by that of the function itself, at the same point."""
        flat, self.energy = (
            self.highest == self.energy,
            energy if math.isfinite(energy) else math.inf,
        )
        self.highest = self.energy if flat else self.highest

    def reason(self) -> str | None:
        """Why no more evaluations should be made, if so."""
        if self.energy <= self.target:
            return "target"
        if self.left <= 0:
            return "maxfun"
        return "time_limit" if self._late else None

    @property
    def _late(self) -> bool:
        return time.monotonic() >= self.deadline and len(self.x) > 0  # It must return some point.

    def accept_near_target(self, slack: float) -> None:
        """At a polished minimum. A target quoted to a few places can lie just below the truth."""
        if self.energy <= self.target + min(slack, 1e-6 * max(abs(self.target), 1)):
            raise Stop("target")

    def check(self, *, paced: bool = False) -> None:
        """Between compiled calls: report a new best, and stop if anything says so.

        Where the clock chose the moment, only the clock may act, so that the seed decides the rest.
        """
        self.on_tick()
        if paced and not self._late:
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
