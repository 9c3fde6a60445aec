"""The limits of a search, and what it has spent and found. Neither record can be modified."""

import math
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

EPS = float(np.finfo(float).eps)
ROUNDING = 64 * EPS  # The relative error that we expect of an energy which sums many terms.
SAME_PLACE = 1e-3  # Points whose signatures differ by less than this are the same minimum.


def rounding_of(energy: float) -> float:
    """Return the rounding error of an energy.

    A value that float32 holds exactly was probably computed in float32, and gets its precision.
    """
    is_float32 = np.float32(energy).item() == energy
    return abs(energy) * (float(np.finfo(np.float32).eps) if is_float32 else EPS)


class Stop(Exception):
    """Ends the search from inside any method. `reason` becomes that of the result."""

    def __init__(self, reason: str, note: str = "") -> None:
        self.reason = reason
        self.note = note


class Limits(NamedTuple):
    """When the search must end. `deadline` is a time on the clock of `time.monotonic`."""

    maxfun: float = math.inf
    target: float = -math.inf
    deadline: float = math.inf
    stop: threading.Event | None = None

    def urgent_reason(self) -> str | None:
        """The reason to stop that does not depend on the evaluations, if there is one."""
        if self.stop is not None and self.stop.is_set():
            return "interrupted"
        return "time_limit" if time.monotonic() >= self.deadline else None


class Point(NamedTuple):
    """A flat point and its energy, which is +inf if it is undefined or infeasible."""

    x: np.ndarray
    energy: float


def lowest(points: np.ndarray, energies: np.ndarray, so_far: Point | None = None) -> Point:
    """Return the lowest of `points`, or `so_far` itself if none is lower."""
    i = np.argmin(energies)
    if so_far is not None and so_far.energy <= energies[i]:
        return so_far
    return Point(points[i].copy(), float(energies[i]))


class Minima(NamedTuple):
    """The lowest distinct minima, in order of energy.

    Two points are the same minimum if `signature` gives nearly the same numbers for both.
    """

    capacity: int
    signature: Callable[[np.ndarray], np.ndarray] = np.asarray
    points: tuple[Point, ...] = ()
    signatures: tuple[np.ndarray, ...] = ()

    def same(self, a: np.ndarray, b: np.ndarray) -> bool:
        return bool(abs(self.signature(a) - self.signature(b)).max() < SAME_PLACE)

    def including(self, new: Point, slack: float = math.inf) -> "Minima":
        """Return a copy that includes `new`, keeping only the lower of two copies of a minimum.

        Points whose energies differ by more than `slack` are always different minima.
        """
        signature = self.signature(new.x)
        entries = [(Point(new.x.copy(), float(new.energy)), signature)]
        for old, other in zip(self.points, self.signatures, strict=True):
            if abs(old.energy - new.energy) > slack or abs(other - signature).max() >= SAME_PLACE:
                entries.append((old, other))
            elif old.energy < new.energy:
                return self
        entries.sort(key=lambda entry: entry[0].energy)
        points, signatures = zip(*entries[: self.capacity], strict=True)
        return self._replace(points=points, signatures=signatures)


class SearchState(NamedTuple):
    """What a search has spent and found. Only the `Evaluator` replaces it with a new one.

    Attributes:
        best: The lowest feasible point. Until there is one, its `x` is the least infeasible point.
        work: The effort so far, in units of one call of a function in Python.
        gained: The `work` at the last real improvement.
        resolution: A difference of energy that is too small to be of interest.
        violation: The least violation of the constraints so far.
        first: The first feasible point and its value, even if that is NaN.
        varied, moved: Whether two finite values have ever differed, and whether their points have.
        by_descent: Whether a descent found the best point.
        samples: For a noisy function, how many values `best.energy` is the mean of; otherwise 0.
        noise: The standard deviation of those values.
        failures: How many evaluations have failed, and `failure` the message of the first.
    """

    minima: Minima
    best: Point = Point(np.empty(0), math.inf)
    nfev: int = 0
    njev: int = 0
    runs: int = 0
    work: float = 0.0
    gained: float = 0.0
    resolution: float = 0.0
    violation: float = math.inf
    first: Point | None = None
    varied: bool = False
    moved: bool = False
    by_descent: bool = False
    samples: int = 0
    noise: float = 0.0
    failures: int = 0
    failure: str = ""

    @property
    def standard_error(self) -> float:
        return self.noise / math.sqrt(self.samples) if self.samples else 0.0

    @property
    def slack(self) -> float:
        """Energies near the best that differ by less than this count as equal."""
        if self.best.energy == math.inf:
            return 0.0
        return self.noise + self.resolution + ROUNDING * abs(self.best.energy)

    @property
    def is_settled(self) -> bool:
        """Whether the best point is one of the minima, to within rounding."""
        found = self.minima.points
        return bool(found) and found[0].energy <= self.best.energy + self.slack

    def uncertainty(self, energy: float) -> float:
        """How far a single value of this size may be from the truth."""
        return self.noise + EPS * abs(energy)
