"""Save what a search has found as it goes, and go on from there."""

import contextlib
import functools
import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsa._core.paths import FileName, as_path
from jaxsa._minimize.constraints import Constraints
from jaxsa._minimize.context import Context
from jaxsa._minimize.descent.constrained import ConstrainedDescent
from jaxsa._minimize.descent.subproblem import Subproblem
from jaxsa._minimize.evaluate.evaluator import Evaluator
from jaxsa._minimize.evaluate.noise import REPEATS, repeat, vary
from jaxsa._minimize.evaluate.objective import Function
from jaxsa._minimize.region import Region
from jaxsa._minimize.state import Limits, Minima, Point, SearchState, lowest
from jaxsa.problems._problem import Problem

_COUNTS = "nfev", "njev", "runs", "work", "gained", "noise", "samples", "failures", "failure"
_SOON, _AT_LATEST = 1.0, 30.0  # The seconds between saves, with and without a new minimum.
_LEAST_SAVED = 10  # This many minima are saved even if fewer are reported, since walkers use them.
# A recomputed energy must match the stored one to this relative tolerance, or to within the change
# that moving the point by this relative amount causes.
_AGREEMENT = 1e-6
_NEAR_ZERO = 1e-3  # In that move, a coordinate near 0 counts as this fraction of its length.
_STANDARD_ERRORS = 6  # A stored mean must agree within this many standard errors.


class SearchCheckpoint:
    """The checkpoint file of one search. If `name` is None, nothing is read or saved.

    The exclusive right to write the file is held until `stack` closes.

    Attributes:
        doubts_minima: Whether the file's minima may include a point where a search was merely cut
            off. This is so for files that lack the entry `only_minima`.
    """

    def __init__(
        self, name: FileName | None, problem: Problem, keep: int, stack: contextlib.ExitStack
    ) -> None:
        self._name = name
        self._stored: Any = None
        self._keep = max(keep, _LEAST_SAVED)
        self._saved_at = -math.inf
        self._saved = list[float]()
        self._error: str | None = None
        self.doubts_minima = False
        if name is None:
            return
        from jaxsa._files import atomic, search  # Their libraries are slow to import.
        from jaxsa._results.settings import plain

        self._path = stack.enter_context(atomic.sole_writer(name))
        allowed = {"shapes": problem.space.shapes, "bounds": problem.bounds}
        self._problem = plain(allowed, "float64") | problem.particles.as_settings()
        if problem.space.domains:
            self._problem["domains"] = [one and repr(one) for one in problem.space.domains]
        if as_path(name).exists():
            self._stored = search.load(name)
            self._keep = max(self._keep, len(self._stored.x) - 1)
            self.doubts_minima = not self._stored.counts.get("only_minima")
            old, new = self._stored.problem, self._problem
            if keys := [key for key in {**old, **new} if old.get(key) != new.get(key)]:
                raise self._refusal(f"its {' and '.join(keys)} differ")

    @property
    def notes(self) -> list[str]:
        return [f"The checkpoint was not saved: {self._error}."] if self._error else []

    @property
    def fields(self) -> dict[str, bool]:
        return {} if self._name is None else {"saved": self._error is None and bool(self._saved)}

    def _refusal(self, fault: str) -> ValueError:
        return ValueError(
            f"{self._name} comes from another problem: {fault}. It is untouched; remove it, or "
            "give another name"
        )

    def reseeded(self, random: np.random.Generator) -> np.random.Generator:
        """Return a new generator for a resumed search, so that it does not repeat its steps."""
        if self._stored is None:
            return random
        return np.random.default_rng([int(random.integers(2**63)), self._stored.counts["nfev"]])

    def restored(
        self, blank: SearchState, function: Function, region: Region, constraints: Constraints
    ) -> SearchState:
        """Check the stored points with a separate evaluator, and return the state to resume."""
        if (stored := self._stored) is None:
            return blank
        checker = Evaluator(function, Limits(), blank)
        context = Context(checker, checker, region, constraints, np.random.default_rng(0))
        descents = (ConstrainedDescent(Subproblem(context, x, math.inf)) for x in stored.x)
        is_whole = np.array_equal(region.rounded(stored.x), stored.x)
        if not is_whole or (constraints and not all(one.holds() for one in descents)):
            raise self._refusal("its points do not meet the constraints or the integrality")
        counts = {name: value for name, value in stored.counts.items() if name in _COUNTS}
        first = Point(stored.x[0], stored.energy[0])
        state = blank._replace(first=first, violation=0.0, **counts)
        state = state._replace(nfev=max(state.nfev, blank.nfev))
        now = checker.energies(stored.x)
        pairs = zip(map(Point, stored.x, stored.energy), now, strict=True)
        wrong = [(old, new) for old, new in pairs if not _agrees(context, old, new)]
        if wrong or state.noise or state.samples:
            old, new = wrong[0] if wrong else (first, now[0])
            return self._restored_with_noise(state, old, repeat(checker, old.x, 2 * REPEATS, [new]))
        inside = ((stored.x >= region.low) & (stored.x <= region.high)).all(axis=1)
        if not inside.any():  # Earlier releases let atoms cross to the other side of a slab.
            return blank._replace(nfev=state.nfev)
        minima = tuple(map(Point, stored.x[1:][inside[1:]], now[1:][inside[1:]].tolist()))
        held = blank.minima._replace(capacity=max(blank.minima.capacity, self._keep))
        held = held._replace(points=minima, signatures=tuple(one.x for one in minima))
        best = lowest(stored.x[inside], now[inside])
        varied = bool(np.ptp(now) > 0)
        return state._replace(best=best, minima=held, varied=varied, moved=len(minima) > 1)

    def restored_exactly(self, blank: SearchState, energy: Callable[[Any], float]) -> SearchState:
        """As `restored`, for a discrete search, which has neither noise nor constraints."""
        if (stored := self._stored) is None:
            return blank
        best, *points = map(Point, stored.x, stored.energy.tolist())
        for old in best, *points:
            if not abs((now := energy(old.x)) - old.energy) <= _AGREEMENT * abs(old.energy):
                raise self._refusal(
                    f"a point had the energy {old.energy:.9g}, and now has {now:.9g}"
                )
        minima = blank.minima._replace(capacity=max(blank.minima.capacity, self._keep))
        counts = {name: value for name, value in stored.counts.items() if name in _COUNTS}
        minima = functools.reduce(Minima.including, points[::-1], minima)
        return blank._replace(first=best, best=best, minima=minima, **counts)

    def _restored_with_noise(self, state: SearchState, old: Point, now: list[float]) -> SearchState:
        """Resume a search whose function may be noisy. `now` has fresh values at the point `old`.

        A few values cannot prove that the function is the same, so the count of earlier work is
        reset. The earlier search may have been too short to notice the noise.
        """
        samples = state.samples or (REPEATS if state.noise else 1)
        mean = float(np.mean(now))
        noise = max(state.noise, float(np.std(now)))
        allowed = _STANDARD_ERRORS * noise * math.sqrt(
            1 / samples + 1 / len(now)
        ) + _AGREEMENT * abs(mean)
        if not abs(mean - old.energy) <= allowed or not math.isfinite(mean):
            raise self._refusal(f"a point had the energy {old.energy:.9g}, and now has {mean:.9g}")
        state = state._replace(work=0.0, gained=0.0)
        if not vary(now):
            return state._replace(best=Point(old.x, mean), noise=0.0, samples=0)
        if samples == 1:
            return state._replace(best=Point(old.x, mean), noise=noise, samples=len(now))
        return state._replace(best=Point(old.x, float(old.energy)), samples=samples)

    def save_if_due(self, state: SearchState) -> None:
        if self._name is not None and (age := time.monotonic() - self._saved_at) > _SOON:
            energies = [one.energy for one in (state.best, *state.minima.points[: self._keep])]
            if energies != self._saved or age > _AT_LATEST:
                self.save(state)

    def save(self, state: SearchState) -> None:
        if self._name is None or state.best.energy == math.inf:
            return
        from jaxsa._files import atomic, search

        x, energies = zip(state.best, *state.minima.points[: self._keep], strict=True)
        counts = {name: np.asarray(getattr(state, name)).item() for name in _COUNTS}
        counts["only_minima"] = not self.doubts_minima
        saved = search.SavedSearch(np.array(x), np.array(energies), counts, self._problem)
        try:
            atomic.replace(self._path, search.encode(saved))
            self._error = None
        except OSError as error:
            if self._error is None:
                warnings.warn(f"The search goes on unsaved: {error}", RuntimeWarning, stacklevel=2)
            self._error = error.strerror or str(error)
        self._saved_at, self._saved = time.monotonic(), list(energies)


def _agrees(context: Context, old: Point, new: float) -> bool:
    """Return whether a recomputed energy matches the stored one.

    Near an exact fit, rounding can change every digit of the energy. So a difference is also
    accepted if it is no larger than the change that a tiny move of the point causes.
    """
    if abs(new - old.energy) <= _AGREEMENT * abs(old.energy):
        return True
    region = context.region
    nudge = _AGREEMENT * (abs(old.x) + _NEAR_ZERO * region.lengths(old.x)) * region.continuous
    nudge *= context.random.choice([-1, 1], region.size)
    points = region.inside(np.array([old.x, old.x + nudge, old.x - nudge]))
    again, *nearby = context.objective.energies(points, context.probing)
    changes = [abs(one - new) for one in nearby if one < math.inf]
    return again == new and abs(new - old.energy) <= max(changes, default=0)
