"""Wrappers that notice a function whose values at one point vary, and that average those values.

The lowest of many noisy values is far below the function's mean there. So a point becomes the best
only on repeated evaluations, and the value reported is the mean of fresh ones that played no part
in choosing the point. Repeats run in this process, since workers hold copies of one generator.
"""

import contextlib
import math
import time
from collections.abc import Callable

import numpy as np

from jaxsa._minimize.evaluate.evaluator import Evaluator
from jaxsa._minimize.evaluate.objective import Objective, ObjectiveWrapper, Role, Values
from jaxsa._minimize.state import Limits, Point, Stop, lowest

REPEATS = 8  # A mean of this many values has about a third of the noise of one.
_RESERVE = 4 * REPEATS  # Enough evaluations to compare two points, and then to take a final mean.
_THREADED_SUMS = 1e-10  # A smaller relative difference is the rounding of threaded sums, not noise.
_OTHER_FUNCTION = 1e-7  # A larger relative difference means that two functions are not the same.
_FIRST_LOOK, _LOOK_GROWTH = 8, 4  # Points are repeated after 8 evaluations, after 32, and so on.
_HELD_BACK = 0.35  # This fraction of a budget or a time limit is kept for locating the minimum.
_LOCATING = 0.8  # Locating may use this fraction of the time left. The rest is for the final mean.
_FINAL_SHARE = 1 / 16  # The final mean takes this fraction of all the evaluations.
_MOST_FINAL = 400  # The usual upper limit on the number of values in that mean.
_CLEAR_LOSS = 2  # A mean that is this many standard deviations above the best is surely worse.


class NoiseFound(Exception):
    """The search must begin again, with `Averaging`. The arguments are a point and its values."""


def repeat(objective: Objective, x: np.ndarray, count: int, values: list[float]) -> list[float]:
    """Evaluate a feasible point `count` times, and append the finite values to `values`."""
    for _ in range(count):
        if (value := float(objective.energies(x[None], Role.SAMPLE)[0])) < math.inf:
            values.append(value)
    return values


def vary(values: list[float]) -> bool:
    return len(values) > 1 and bool(np.ptp(values) > _THREADED_SUMS * abs(values[0]))


class NoiseWatch(ObjectiveWrapper):
    """Detects noise by evaluating some points again, and raises `NoiseFound` if they vary.

    It repeats each new best point, and now and then a point of high energy. If the function returns
    counts, high ones are less likely to be equal by chance.

    `shared` says that batches are evaluated differently from single points: by workers, or in a
    vectorised call.
    """

    def __init__(self, evaluator: Evaluator, *, shared: bool) -> None:
        super().__init__(evaluator)
        self._evaluator = evaluator
        self._shared = shared
        self._next_look = evaluator.state.nfev + _FIRST_LOOK
        self._confirmed = math.inf  # The best energy when it was last repeated.

    def evaluate(
        self, points: np.ndarray, role: Role = Role.CANDIDATE, *, gradient: bool = False
    ) -> Values:
        found = self.inner.evaluate(points, role, gradient=gradient)
        nfev = self._evaluator.state.nfev
        if nfev >= self._next_look and role is not Role.PROBE and found.energies.min() < math.inf:
            self._next_look = _LOOK_GROWTH * nfev
            highest = np.argmax(np.where(found.energies < math.inf, found.energies, -math.inf))
            self._test_for_noise(Point(points[highest], found.energies[highest]), 1)
        return found

    def assess(self, found: Point) -> Point:
        state = self._evaluator.state
        if state.best.energy < self._confirmed - state.slack:
            self._confirmed = state.best.energy
            self._test_for_noise(state.best, 1)
        return found

    def confirm(self) -> None:
        """Test the best point for noise once more.

        A value with few digits may be a count, which can repeat by chance, so it gets more repeats.
        """
        best = self._evaluator.state.best
        if best.energy < math.inf:
            with contextlib.suppress(Stop):
                self._test_for_noise(
                    best, 2 * REPEATS if float(f"{best.energy:.6g}") == best.energy else 1
                )

    def _test_for_noise(self, point: Point, count: int) -> None:
        values = [point.energy]
        with contextlib.suppress(Stop):  # The evaluator raises it again at the next evaluation.
            if vary(repeat(self.inner, point.x, count, values)):
                repeat(self.inner, point.x, REPEATS, values)
        is_steady = len(values) > REPEATS and not vary(values[1:])
        if is_steady and self._shared and abs(values[1] / values[0] - 1) > _OTHER_FUNCTION:
            raise ValueError(
                f"the function gave {values[0]:.9g} at a point that was evaluated among others, "
                f"and {values[1]:.9g} there alone. With workers, it may read data that was changed "
                "after import: pass that in args. With vectorized, it must keep the points apart"
            )
        if vary(values) and not (is_steady and self._shared):
            best = self._evaluator.state.best
            if best.energy < point.energy:  # The search goes on from there, if that is possible.
                with contextlib.suppress(Stop):
                    point, values = best, repeat(self.inner, best.x, REPEATS, []) or [best.energy]
            raise NoiseFound(point.x, values)


class Averaging(ObjectiveWrapper):
    """Judges points by the means of repeated values, and ends the search early to `conclude`.

    It begins with the values that showed the noise at x, if there are any.
    """

    def __init__(self, evaluator: Evaluator, x: np.ndarray, values: list[float]) -> None:
        super().__init__(evaluator)
        self._evaluator = evaluator
        self._values: list[float] = []  # Those that this search has taken at the best point.
        self._luckiest = evaluator.state.best
        self._limits = self._part_of_limits(1 - _HELD_BACK, 1 - _HELD_BACK)
        self._keep(x, values)

    def _part_of_limits(self, evaluations: float, seconds: float) -> Limits:
        """Return limits that allow these fractions of the evaluations and the time that remain."""
        evaluator = self._evaluator
        now = time.monotonic()
        return Limits(
            maxfun=evaluator.state.nfev + evaluations * evaluator.left,
            deadline=now + seconds * (evaluator.limits.deadline - now),
        )

    def evaluate(
        self, points: np.ndarray, role: Role = Role.CANDIDATE, *, gradient: bool = False
    ) -> Values:
        state = self._evaluator.state
        if state.samples and (reason := self._limits.urgent_reason()):
            raise Stop(reason)
        if state.samples and state.nfev + len(points) > self._limits.maxfun:
            raise Stop("maxfun")
        if role is Role.PROBE:
            return self.inner.evaluate(points, role, gradient=gradient)
        if not state.samples and len(points) > 1:  # A small budget must still end with a mean.
            energies = np.concatenate([self.energies(x[None]) for x in points])
            return Values(energies, np.zeros(len(points)))
        found = self.inner.evaluate(points, Role.SAMPLE, gradient=gradient)
        self._luckiest = lowest(points, found.energies, self._luckiest)
        if not state.samples and found.energies[0] < math.inf:
            self.assess(self._luckiest)
        return found

    def assess(self, found: Point) -> Point:
        """Make the point the best if its mean is lower, and return it with that mean."""
        state = self._evaluator.state
        values = list[float]()
        if found.energy == math.inf or (state.samples and self._evaluator.left < _RESERVE):
            return found
        try:
            repeat(self.inner, found.x, REPEATS, values)
        finally:
            if not state.samples:
                self._keep(found.x, [found.energy, *values])
        mean = np.mean(values) if len(values) > 1 else math.inf
        best = self._evaluator.state.best
        if mean < best.energy or not self._values:  # The best may have been unlucky.
            self._keep(best.x, repeat(self.inner, best.x, REPEATS, self._values))
        elif mean < best.energy + self._evaluator.state.noise:  # Or it may have been lucky.
            self._keep(best.x, repeat(self.inner, best.x, 2, self._values))
        if mean < self._evaluator.state.best.energy:
            self._keep(found.x, values)
        self._evaluator.check()
        return Point(found.x, float(mean))

    def _keep(self, x: np.ndarray, values: list[float]) -> None:
        if values:
            self._values = values
            spread = float(np.std(values, ddof=1)) if len(values) > 1 else 0.0
            noise = spread or self._evaluator.state.noise  # A few counts can be equal by chance.
            self._evaluator.record_mean(Point(x, float(np.mean(values))), len(values), noise)

    def conclude(self, reason: str, locate: Callable[[int], np.ndarray]) -> None:
        """Refine the best point with `locate`, which is given a budget, and take a fresh mean."""
        evaluator = self._evaluator
        fresh = list[float]()
        state = evaluator.state
        if reason == "interrupted" or not state.samples:
            return
        final = np.clip(_FINAL_SHARE * state.nfev, 2 * REPEATS, _MOST_FINAL)
        final = int(min(final, max(evaluator.left // 3, REPEATS)))
        self._limits = self._part_of_limits(1, _LOCATING)
        with contextlib.suppress(Stop):
            spare = int(min(evaluator.left - final, state.nfev // 2)) - _RESERVE
            if reason not in ("callback", "target") and spare > 0:
                self.assess(self._luckiest)
                # The new point rests on many evaluations, so only a clear loss rules it out.
                x = locate(spare)
                values = repeat(self.inner, x, REPEATS, [])
                if values and np.mean(values) < state.best.energy + _CLEAR_LOSS * state.noise:
                    self._keep(x, values)
        with contextlib.suppress(Stop):
            count = min(evaluator.left, 2 * _MOST_FINAL) if reason == "maxfun" else final
            repeat(self.inner, evaluator.state.best.x, int(count), fresh)
        if len(fresh) >= min(evaluator.state.samples, REPEATS):
            self._keep(evaluator.state.best.x, fresh)
