"""The evaluator calls the function, keeps to the limits, and alone writes the search's state."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsa._minimize.evaluate.objective import Function, Objective, Request, Role, Values
from jaxsa._minimize.state import Limits, Minima, Point, SearchState, Stop, lowest

# Limits are checked between groups of this many points, so that the answer is the same however
# the points of a group are shared among workers.
_GROUP = 128
_MOVED = 1e-9  # Points with a smaller relative difference than this differ only by rounding.
_TARGET_ROUNDING = 1e-6  # The relative error of a target that is quoted to about six digits.
_TARGET_ERRORS = 3  # A mean must be this many standard errors below the target to have reached it.
# Infeasible points cost no evaluations. So that `maxfun` still ends a search that finds nothing
# else, it stops after this much work without an evaluation, plus 20 for each allowed evaluation.
_IDLE_WORK, _IDLE_WORK_EACH = 1000, 20


class Evaluator(Objective):
    """The innermost objective.

    Args:
        watched: The coordinates that must change before the search counts as having moved.
        on_best: Called with each new best point. It returns True to stop the search.
        on_tick: Called often, to report progress and to save.
    """

    def __init__(
        self,
        function: Function,
        limits: Limits,
        state: SearchState,
        watched: np.ndarray | slice = slice(None),
        on_best: Callable[[SearchState], bool] = lambda state: False,
        on_tick: Callable[[SearchState], None] = lambda state: None,
    ) -> None:
        self.function = function
        self.limits = limits
        self._state = state
        self._watched = watched
        self._on_best = on_best
        self._on_tick = on_tick
        self._reported = math.inf  # The last energy that `on_best` was given.
        self._idle_work = 0.0

    @property
    def state(self) -> SearchState:
        return self._state

    @property
    def left(self) -> float:
        """The evaluations that remain. Use this only to shorten a step that would not fit."""
        return self.limits.maxfun - self._state.nfev

    def evaluate(
        self, points: np.ndarray, role: Role = Role.CANDIDATE, *, gradient: bool = False
    ) -> Values:
        energies = list[float]()
        gradients = list[np.ndarray]() if gradient else None
        while len(energies) < len(points):
            self.check_clock()
            if self.left <= 0:
                raise Stop("maxfun")
            group = points[len(energies) :][: int(min(_GROUP, self.left))]
            call = Request(group, role is Role.PROBE, self._urgent_reason, [], gradients, [])
            try:
                self.function.values(call)
            finally:
                self._count(call, role)
            energies += call.values
            if role is not Role.SAMPLE:
                self.check()
        found = np.array(energies)
        found[~np.isfinite(found)] = np.inf
        return Values(found, np.zeros(len(found)), gradients[0] if gradients else None)

    def _count(self, call: Request, role: Role) -> None:
        count = len(call.values)
        function = self.function
        weight = function.value_work if call.gradients is None else function.gradient_work
        self.spend(count, len(call.gradients or ()), count * weight)
        if call.failures:
            first = self._state.failure or call.failures[0]
            self._update(failures=self._state.failures + len(call.failures), failure=first)
        if count and role is not Role.PROBE:
            self.record(call.points[:count], np.array(call.values), role)

    def spend(self, evaluations: int = 0, gradients: int = 0, work: float = 0.0) -> None:
        """Count what was done, here or in a compiled loop."""
        old = self._state
        self._idle_work = 0.0 if evaluations else self._idle_work + work
        self._update(nfev=old.nfev + evaluations, njev=old.njev + gradients, work=old.work + work)

    def record(self, points: np.ndarray, values: np.ndarray, role: Role) -> None:
        """Take note of the values at feasible points."""
        if self._state.first is None:
            first = Point(points[0].copy(), float(values[0]))
            self._update(first=first, best=Point(first.x, math.inf), violation=0.0)
        old, finite = self._state, np.isfinite(values)
        found = lowest(points, np.where(finite, values, np.inf), old.best)
        if not (old.varied and old.moved) and finite.any():
            known = old.best if old.best.energy < math.inf else found
            apart = ~np.isclose(points[finite], known.x, rtol=_MOVED, atol=0)[:, self._watched]
            varied = (values[finite] != known.energy).any()
            self._update(varied=old.varied or varied, moved=old.moved or apart.any())
        if found is not old.best and role is not Role.SAMPLE:
            self._update(best=found, by_descent=role is Role.DESCENT)

    def record_violations(self, points: np.ndarray, violations: np.ndarray, *, best: bool) -> None:
        """Take note of points that were refused. Each counts as work, but not as an evaluation."""
        self.spend(work=int(np.count_nonzero(violations)))
        nearest = lowest(points, violations)
        if best and (nearest.energy < self._state.violation or not len(self._state.best.x)):
            self._update(violation=nearest.energy, best=Point(nearest.x, math.inf))

    def record_minimum(self, found: Point, slack: float = math.inf) -> None:
        """Add a minimum, unless the function is noisy: single values cannot tell minima apart."""
        if found.energy < math.inf and not self._state.samples:
            self._update(minima=self._state.minima.including(found, slack))

    def record_mean(self, best: Point, samples: int, noise: float) -> None:
        """Make a mean of noisy values the best, even if a lucky value has been lower."""
        self._reported = self._reported if self._state.samples else math.inf
        self._update(best=best, samples=samples, noise=noise)
        self.reset_minima(self._state.minima.signature, ())

    def record_run(self, *, count: int = 1, gained: bool = False) -> None:
        old = self._state
        self._update(runs=old.runs + count, gained=old.work if gained else old.gained)

    def reset_minima(self, signature: Any, points: Any, slack: float = math.inf) -> None:
        """Replace the minima by these points, and tell minima apart by this signature."""
        self._update(minima=Minima(self._state.minima.capacity, signature))
        for point in points:
            self.record_minimum(point, slack)

    def set_resolution(self, resolution: float) -> None:
        self._update(resolution=resolution)

    def check(self) -> None:
        """Report a new best point, and raise `Stop` if the search must end."""
        state = self._state
        asked = False
        self._on_tick(state)
        if state.best.energy < self._reported:
            self._reported = state.best.energy
            asked = self._on_best(state)
        if self.has_reached_target:
            raise Stop("target")
        if asked:
            raise Stop("callback")
        if self.left <= 0 or self._idle_work > _IDLE_WORK + _IDLE_WORK_EACH * self.limits.maxfun:
            raise Stop("maxfun")
        if reason := self._urgent_reason():
            raise Stop(reason)

    def check_clock(self) -> None:
        """Check only the time limit and the stop event.

        Unlike `check`, this may be called at moments that depend on timing. It leaves alone every
        decision that the seed must fix.
        """
        self._on_tick(self._state)
        if reason := self._urgent_reason():
            raise Stop(reason)

    @property
    def has_reached_target(self) -> bool:
        """A minimum also counts if it misses the target only by the target's own rounding."""
        state, target = self._state, self.limits.target
        excess = state.best.energy + _TARGET_ERRORS * state.standard_error - target
        if 0 < excess < math.inf and state.is_settled:
            return excess <= min(state.slack, _TARGET_ROUNDING * max(abs(target), 1))
        return excess <= 0

    def _urgent_reason(self) -> str | None:
        """A search always evaluates one point, so that it has something to return."""
        return self.limits.urgent_reason() if len(self._state.best.x) else None

    def _update(self, **changes: Any) -> None:
        self._state = self._state._replace(**changes)
